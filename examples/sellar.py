"""The drivers compared on the coupled Sellar problem with uncertain inputs.

The two coupled disciplines and their solvers are the model; they run once for each point that the
reliability analysis asks for. The cost is a discipline of its own, evaluated at the nominal design.
It needs the extra "plot", and writes sellar.png.
"""

import numpy as np
import openmdao.api as om

import rbdo_mdao as rb

DRIVERS = ["SLSQP", "SORA", "SAP", "single-loop", "unilevel", "verified"]


class Sellar(om.Group):
    """The two disciplines of Sellar, Batill and Renaud (1996), each with an error in its model."""

    def setup(self):
        z = {"val": np.array([5.0, 2.0])}
        first = om.ExecComp(
            "y1 = z[0]**2 + z[1] + x - 0.2*y2 + bias1", z=z, bias1=0.0, do_coloring=False
        )
        second = om.ExecComp(
            "y2 = y1**0.5 + z[0] + z[1] + bias2", z=z, bias2=0.0, do_coloring=False
        )
        self.add_subsystem("first", first, promotes=["*"])
        self.add_subsystem("second", second, promotes=["*"])
        self.nonlinear_solver = om.NonlinearBlockGS(atol=1e-12, rtol=1e-12, maxiter=50, iprint=-1)
        self.linear_solver = om.DirectSolver()


def build(method=None, start=(5.0, 2.0)):
    rel = rb.ReliabilityGroup(Sellar, method)
    rel.add_random("z", rb.Normal(mean="z", std=0.05))
    rel.add_random("bias1", rb.Normal(mean=0, std=0.1))
    rel.add_random("bias2", rb.Uniform(lower=-0.3, upper=0.3))
    rel.add_parameter("x")
    rel.correlate(["z"], 0.4)
    rel.add_failure_mode("y1_low", output="y1", lower=3.16, beta=3)
    rel.add_failure_mode("y2_high", output="y2", upper=24, beta=3)

    cost = om.ExecComp(
        "cost = x**2 + z[1] + y1 + exp(-y2)", z=np.array([5.0, 2.0]), do_coloring=False
    )
    prob = om.Problem(reports=False, group_by_pre_opt_post=False)
    prob.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False)
    prob.model.add_subsystem("nominal", Sellar(), promotes=["x", "z", "y1", "y2"])
    prob.model.add_subsystem("cost", cost, promotes=["*"])
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    prob.model.set_input_defaults("z", np.array(start))
    prob.model.add_design_var("z", lower=[-10, 0], upper=10)
    prob.model.add_design_var("x", lower=0, upper=10)
    prob.model.add_objective("cost")
    return prob


def study(drivers=DRIVERS, start=(5.0, 2.0)):
    rows = rb.compare(lambda: build(start=start), drivers=drivers)
    print(rows)
    rb.plot_comparison(rows).savefig("sellar.png", dpi=130)
    return rows


if __name__ == "__main__":
    study()
