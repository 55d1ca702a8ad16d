"""A turbojet of least fuel consumption at its cruise design point, in pyCycle.

Newton's method sizes the airflow for the thrust, the fuel for the turbine's inlet temperature, and
the turbine for the compressor's power. The pressure ratio and that temperature are designed, within
limits on the airflow and on the heat at the compressor's exit. Nothing here is random.

om-pycycle 4.4 runs on NumPy 2.2 and earlier, and fails on NumPy 2.4.
"""

from itertools import pairwise

import openmdao.api as om
import pycycle.api as pyc

VALUES = {
    "flight.alt": (10e3, "m"),
    "flight.MN": (0.8, None),
    "thrust": (20.0, "kN"),
    "T4": (1400.0, "degK"),
    "inlet.MN": (0.55, None),
    "inlet.ram_recovery": (0.99, None),
    "compressor.PR": (14.0, None),
    "compressor.eff": (0.85, None),
    "compressor.MN": (0.2, None),
    "burner.dPqP": (0.04, None),
    "burner.MN": (0.1, None),
    "turbine.eff": (0.88, None),
    "turbine.MN": (0.4, None),
    "nozzle.Cv": (0.985, None),
    "speed": (9000.0, "rpm"),
}
GUESSES = {
    "balance.W": (28.0, "kg/s"),
    "balance.FAR": (0.022, None),
    "balance.PR": (3.0, None),
    "flight.balance.Pt": (40.0, "kPa"),
    "flight.balance.Tt": (252.0, "degK"),
}


class Turbojet(pyc.Cycle):
    def setup(self):
        self.options.set(thermo_method="TABULAR", thermo_data=pyc.AIR_JETA_TAB_SPEC)
        spool = {"promotes_inputs": [("Nmech", "speed")]}
        self.add_subsystem("flight", pyc.FlightConditions())
        self.add_subsystem("inlet", pyc.Inlet())
        self.add_subsystem(
            "compressor", pyc.Compressor(map_data=pyc.AXI5, map_extrap=True), **spool
        )
        self.add_subsystem("burner", pyc.Combustor(fuel_type="FAR"))
        self.add_subsystem("turbine", pyc.Turbine(map_data=pyc.LPT2269), **spool)
        self.add_subsystem("nozzle", pyc.Nozzle(nozzType="CD", lossCoef="Cv"))
        self.add_subsystem("shaft", pyc.Shaft(num_ports=2), **spool)
        self.add_subsystem("performance", pyc.Performance(num_nozzles=1, num_burners=1))
        balance = self.add_subsystem(
            "balance", om.BalanceComp(), promotes=[("rhs:W", "thrust"), ("rhs:FAR", "T4")]
        )
        balance.add_balance("W", units="lbm/s", eq_units="lbf", lower=1.0)
        balance.add_balance("FAR", eq_units="degR", lower=1e-3, upper=0.05)
        balance.add_balance("PR", eq_units="hp", lower=1.01, upper=10.0, rhs_val=0.0)

        self.pyc_connect_flow("flight.Fl_O", "inlet.Fl_I", connect_w=False)
        gas_path = ["inlet", "compressor", "burner", "turbine", "nozzle"]
        for upstream, downstream in pairwise(gas_path):
            self.pyc_connect_flow(f"{upstream}.Fl_O", f"{downstream}.Fl_I")
        for source, target in [
            ("balance.W", "inlet.Fl_I:stat:W"),
            ("balance.FAR", "burner.Fl_I:FAR"),
            ("balance.PR", "turbine.PR"),
            ("performance.Fn", "balance.lhs:W"),
            ("burner.Fl_O:tot:T", "balance.lhs:FAR"),
            ("shaft.pwr_net", "balance.lhs:PR"),
            ("compressor.trq", "shaft.trq_0"),
            ("turbine.trq", "shaft.trq_1"),
            ("flight.Fl_O:stat:P", "nozzle.Ps_exhaust"),
            ("inlet.Fl_O:tot:P", "performance.Pt2"),
            ("compressor.Fl_O:tot:P", "performance.Pt3"),
            ("inlet.F_ram", "performance.ram_drag"),
            ("burner.Wfuel", "performance.Wfuel_0"),
            ("nozzle.Fg", "performance.Fg_0"),
        ]:
            self.connect(source, target)
        self.set_input_defaults("speed", 9000.0, units="rpm")

        self.nonlinear_solver = om.NewtonSolver(
            solve_subsystems=True, max_sub_solves=100, maxiter=20, atol=1e-7, rtol=1e-99
        )
        self.nonlinear_solver.options["reraise_child_analysiserror"] = False
        self.linear_solver = om.DirectSolver()
        super().setup()


def make_problem():
    driver = om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False)
    prob = om.Problem(Turbojet(), driver, reports=False)
    prob.model.add_design_var("compressor.PR", lower=6, upper=30, ref=15)
    prob.model.add_design_var("T4", lower=1100, upper=1700, ref=1400, units="degK")
    prob.model.add_objective("performance.TSFC")
    prob.model.add_constraint("balance.W", upper=30, ref=30, units="kg/s", alias="airflow")
    prob.model.add_constraint("compressor.Fl_O:tot:T", upper=650, ref=650, units="degK", alias="T3")
    prob.setup()
    prob.set_solver_print(-1)
    for name, (value, units) in (VALUES | GUESSES).items():
        prob.set_val(name, value, units=units)
    prob.run_model()
    return prob


if __name__ == "__main__":
    prob = make_problem()
    prob.run_driver()
    print(prob["compressor.PR"], prob.get_val("T4", "degK"), prob["performance.TSFC"])
