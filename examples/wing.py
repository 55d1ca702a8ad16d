"""An aerostructural wing of least fuel burn, sized three ways.

The spar is sized by a safety factor, to first order, and to a verified probability. Each design is
then measured on the true model. It needs the extra "studies", and writes wing.png.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from wing_deterministic import make_problem
from wing_figure import draw
from wing_physics import STRENGTH

import rbdo_mdao as rb

ALLOY = rb.Weibull(mean=STRENGTH, cov=0.06)


class Design(NamedTuple):
    span: np.ndarray  # m, at the middle of each element
    thickness: np.ndarray  # mm
    fuel: float  # t
    runs: int  # to find the design
    spar: rb.VerifiedMode


def build(driver, panels, controls, strength=ALLOY, confidence=None):
    """The spar must survive the hardest pull-up of its life with a reliability index of 3."""
    study = rb.ReliabilityProblem(partial(make_problem, panels, controls), driver)
    study.add_random("pull_up.load_factor", rb.Gumbel(mean=2.2, cov=0.08))
    study.add_random("pull_up.strength", strength, units="MPa")
    study.add_random("pull_up.modulus", rb.Lognormal(cov=0.05))
    study.add_random("thickness", rb.Normal(cov=0.05))
    study.correlate(["thickness"], 0.5)
    study.require("spar", beta=3, confidence=confidence)
    study.nominal_only("trim")
    return study.setup()


def optimized(prob):
    if not prob.run_driver().success:
        raise RuntimeError(f"{type(prob.driver).__name__} found no design.")
    return prob


def design_of(study, runs, verification):
    wing = study.nominal()
    nodes = -wing.get_val("cruise.wing.nodes", units="m")[:, 1]
    thickness = wing.get_val("cruise.wing.thickness", units="mm").ravel()
    fuel = wing.get_val("fuel", units="t").item()
    return Design((nodes[1:] + nodes[:-1]) / 2, thickness, fuel, runs, verification["spar"])


def three_designs(panels=6, controls=3):
    designs = {}

    # The safety factor knows no probabilities, so its design is measured in a study.
    sized, study = optimized(make_problem(panels, controls)), build(None, panels, controls)
    for name in ["twist", "thickness"]:
        study.set_val(name, sized.get_val(name))
    designs["safety factor"] = design_of(study, sized.driver.result.model_evals, rb.verify(study))

    study = optimized(build(rb.SAPDriver(tol=1e-4), panels, controls))
    designs["first order"] = design_of(study, study.calls.values, rb.verify(study))

    study = optimized(build(rb.VerifiedDriver(tol=1e-4), panels, controls))
    designs["verified"] = design_of(study, study.calls.values, study.driver.verification)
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
    report(three_designs())
