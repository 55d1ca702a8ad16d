"""The wingbox of wingbox_deterministic.py, which may fail in one life of ten thousand."""

from functools import partial

from wingbox_deterministic import make_problem

import rbdo_mdao as rb

TARGET = 1e-4


def make_study(aggregated=True, small=False, driver=None):
    study = rb.ReliabilityProblem(partial(make_problem, aggregated, small), driver)
    study.add_random("load_factor", rb.Gumbel(mean=2.2, cov=0.08))  # the hardest pull-up of a life
    study.add_random("strength", rb.Weibull(mean=480, cov=0.06), units="MPa")
    study.add_random("modulus", rb.Lognormal(cov=0.05))
    for wall in ["skin", "spar"]:
        study.add_random(wall, rb.Normal(cov=0.05))
        study.correlate([wall], 0.5)
    study.require("stress", pf=TARGET)
    study.solve_for("alpha", "trim")  # Every pull-up is flown at the angle that gives its load.
    study.nominal_only(["cruise.CL", "fuel_gap"])  # The mission is planned for the wing as drawn.
    return study
