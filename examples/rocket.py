"""The rocket of rocket_deterministic.py, which may pass its limit in one flight of a thousand.

Give "collocation", "solve_segments" or "shooting" as an argument. It needs the extra "studies".
"""

import sys
from functools import partial

from rocket_deterministic import make_problem

import rbdo_mdao as rb


def build(how="collocation", segments=8, driver=None):
    study = rb.ReliabilityProblem(partial(make_problem, how, segments), driver)
    study.add_random("burn.parameters:thrust", rb.Normal(cov=0.03))
    study.add_random("burn.parameters:drag", rb.Lognormal(cov=0.08))
    study.add_random("burn.parameters:density", rb.Normal(cov=0.03))
    study.require("burn.q[path]", pf=1e-3)
    study.nominal_only("motor.impulse")  # A motor that burns harder is not cut off sooner.
    if how == "collocation":
        study.solve_for("*states:*", "*defects:*")
    return study


if __name__ == "__main__":
    study = build(*sys.argv[1:]).setup()
    study.run_driver()
    print(study.driver.verification, study.calls, sep="\n")
    flight = study.nominal()
    print("thrust", flight.get_val("burn.parameters:thrust", "kN"), "kN")
    print("apogee", flight.get_val("burn.timeseries.apogee", "km")[-1], "km")
