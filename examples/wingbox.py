"""The wingbox of wingbox_deterministic.py, which may fail in one life of ten thousand."""

from functools import partial

from wingbox_deterministic import make_problem

import rbdo_mdao as rb

TARGET = 1e-4


def make_study(aggregated=True, small=False, driver=None):
    study = rb.ReliabilityProblem(partial(make_problem, aggregated, small), driver)
    # The hardest pull-up of a life. The other entry is that of cruise.
    study.add_random("load_factor", rb.Gumbel(mean=2.2, cov=0.08), indices=[1])
    study.add_random("strength", rb.Weibull(mean=480, cov=0.06))  # two arguments of make_problem
    study.add_random("modulus", rb.Lognormal(cov=0.05))
    for wall in ["wing.skin_thickness", "wing.spar_thickness"]:  # which splines compute
        study.add_random(wall, rb.Normal(cov=0.05))
        study.correlate([wall], 0.5)
    study.add_random("cruise.CD", rb.Normal(cov=0.05))  # the error of the drag model
    study.require("stress", pf=TARGET)
    # Each aircraft takes the fuel that it burns, and pulls up at the angle that gives its load.
    study.solve_for(["alpha", "fuel"], ["trim", "fuel_gap"])
    study.nominal_only("cruise.CL")  # The twist is chosen for the wing as drawn.
    return study
