"""An aerostructural wing of least fuel burn, sized three ways.

The spar is sized by a safety factor, to first order, and to a verified probability. Each design is
then measured on the true model. It needs the extra "studies", and writes wing.png.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import openmdao.api as om
from wing_figure import draw
from wing_physics import MODULUS, STRENGTH, Cruise, PullUp

import rbdo_mdao as rb


class Design(NamedTuple):
    span: np.ndarray  # m, at the middle of each element
    thickness: np.ndarray  # mm
    fuel: float  # t
    runs: int  # of the pull-up, to find the design
    spar: rb.VerifiedMode


def trimmed_wing(driver, panels, controls):
    """Return the ordinary part of the problem: least fuel, with lift equal to weight."""
    prob = om.Problem(driver=driver, reports=False, group_by_pre_opt_post=False)
    model = prob.model
    model.add_subsystem(
        "cruise", Cruise(panels, controls), promotes=["twist", "thickness", "fuel", "trim"]
    )
    model.set_input_defaults("twist", np.full(controls, 4.0), units="deg")
    model.set_input_defaults("thickness", np.full(controls, 0.04), units="m")
    model.add_design_var("twist", lower=-10, upper=15, ref=10)
    model.add_design_var("thickness", lower=0.003, upper=0.15, ref=0.05)
    model.add_objective("fuel", ref=1e5)
    model.add_constraint("trim", equals=0)
    return prob


def with_safety_factor(panels, controls):
    """The spar must bear 1.5 times its stress at 2.5 g."""
    prob = trimmed_wing(om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False), panels, controls)
    pull_up = PullUp(panels, controls)
    prob.model.add_subsystem("pull_up", pull_up, promotes=["twist", "thickness", "fuel"])
    prob.model.add_constraint("pull_up.usage", upper=1)
    prob.setup()
    prob.set_val("pull_up.load_factor", 2.5)
    prob.set_val("pull_up.strength", STRENGTH / 1.5)
    return prob


def with_reliability(driver, panels, controls):
    """The spar must survive the hardest pull-up of its life with a reliability index of 3."""
    rel = rb.ReliabilityGroup(model=partial(PullUp, panels, controls))
    rel.add_random("load_factor", rb.Gumbel(mean=2.2, cov=0.08))
    rel.add_random("modulus", rb.Lognormal(mean=MODULUS, cov=0.05), units="GPa")
    rel.add_random("strength", rb.Weibull(mean=STRENGTH, cov=0.06), units="MPa")
    rel.add_random("thickness", rb.Normal(mean="thickness", cov=0.05), units="m")
    rel.correlate(["modulus", "strength"], 0.4)
    rel.correlate(["thickness"], 0.5)
    rel.add_parameter("twist")
    rel.add_parameter("fuel")
    rel.add_failure_mode("spar", output="usage", upper=1, beta=3)

    prob = trimmed_wing(driver, panels, controls)
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    return prob.setup()


def optimized(prob):
    if not prob.run_driver().success:
        raise RuntimeError(f"{type(prob.driver).__name__} found no design.")
    return prob


def design_of(prob, runs, verification):
    nodes = -prob.get_val("cruise.wing.nodes", units="m")[:, 1]
    thickness = prob.get_val("cruise.wing.thickness", units="mm").ravel()
    fuel = prob.get_val("fuel", units="t").item()
    return Design((nodes[1:] + nodes[:-1]) / 2, thickness, fuel, runs, verification["spar"])


def study(panels=6, controls=3):
    designs = {}

    # The safety factor knows no probabilities, so its design is measured in the other problem.
    sized = optimized(with_safety_factor(panels, controls))
    prob = with_reliability(None, panels, controls)
    for name in ["twist", "thickness"]:
        prob.set_val(name, sized.get_val(name))
    prob.run_model()
    runs = sized.model.pull_up.worst.iter_count
    designs["safety factor"] = design_of(prob, runs, rb.verify(prob))

    prob = optimized(with_reliability(rb.SAPDriver(tol=1e-4), panels, controls))
    runs = prob.model.rel.calls.values
    designs["first order"] = design_of(prob, runs, rb.verify(prob))

    prob = optimized(with_reliability(rb.VerifiedDriver(tol=1e-4), panels, controls))
    runs = prob.model.rel.calls.values
    designs["verified"] = design_of(prob, runs, prob.driver.verification)
    return designs


def report(designs):
    print("design          fuel (t)  true pf   95% interval          verdict   runs")
    for label, design in designs.items():
        spar = design.spar
        print(
            f"{label:14}  {design.fuel:8.2f}  {spar.pf:.2e}  {spar.interval[0]:.2e} to "
            f"{spar.interval[1]:.2e}  {spar.verdict:8}  {design.runs:4}"
        )
    draw(designs).savefig("wing.png", dpi=130)


if __name__ == "__main__":
    designs = study()
    report(designs)
