"""An aerostructural wing of least fuel burn, whose spar bears 1.5 times its stress at 2.5 g."""

import numpy as np
import openmdao.api as om
from wing_physics import STRENGTH, Cruise, PullUp


def make_problem(panels=6, controls=3):
    prob = om.Problem(driver=om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False), reports=False)
    model = prob.model
    model.add_subsystem(
        "cruise", Cruise(panels, controls), promotes=["twist", "thickness", "fuel", "trim"]
    )
    model.add_subsystem(
        "pull_up", PullUp(panels, controls), promotes=["twist", "thickness", "fuel"]
    )
    model.set_input_defaults("twist", np.full(controls, 4.0), units="deg")
    model.set_input_defaults("thickness", np.full(controls, 0.04), units="m")
    model.add_design_var("twist", lower=-10, upper=15, ref=10)
    model.add_design_var("thickness", lower=0.003, upper=0.15, ref=0.05)
    model.add_objective("fuel", ref=1e5)
    model.add_constraint("trim", equals=0)
    model.add_constraint("pull_up.usage", upper=1, alias="spar")
    prob.setup()
    prob.set_val("pull_up.load_factor", 2.5)
    prob.set_val("pull_up.strength", STRENGTH / 1.5)
    return prob
