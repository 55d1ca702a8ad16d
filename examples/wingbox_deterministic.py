"""A wingbox of least fuel burn, which bears 1.5 times its stress at 2.5 g."""

import openmdao.api as om
from wingbox_physics import Wingbox, surface_of

MODULUS = 73.1  # GPa
ALLOWABLE = 420.0  # MPa


def make_problem(aggregated=True, small=False, modulus=MODULUS, strength=ALLOWABLE / 1.5):
    """The constraint "stress" is the smooth maximum (KS) of the stresses, or else all of them."""
    panels, controls = (4, 2) if small else (10, 6)
    driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-7, maxiter=300, disp=False)
    prob = om.Problem(driver=driver, reports=False)
    model = prob.model
    surface = surface_of(panels, controls, modulus, strength, aggregated)
    model.add_subsystem("aircraft", Wingbox(surface), promotes=["*"])
    model.add_design_var("twist", lower=-15, upper=15, ref=10)
    model.add_design_var("t_over_c", lower=0.07, upper=0.2, ref=0.1)
    model.add_design_var("skin", lower=0.003, upper=0.1, ref=0.01)
    model.add_design_var("spar", lower=0.003, upper=0.1, ref=0.01)
    model.add_design_var("alpha", lower=-15, upper=15, ref=10)
    model.add_design_var("fuel", lower=1e4, upper=2e5, ref=1e5)
    model.add_objective("fuel_burn", ref=1e5)
    model.add_constraint("cruise.CL", equals=0.5)
    model.add_constraint("trim", equals=0)
    model.add_constraint("fuel_gap", equals=0)
    model.add_constraint("filled", upper=1)
    model.add_constraint("pull_up.wing_perf.failure", upper=0, alias="stress")
    return prob.setup()
