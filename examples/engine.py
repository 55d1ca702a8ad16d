"""The turbojet of engine_deterministic.py, with scatter in its components and in the weather.

It needs the extra "studies", and NumPy 2.2 or earlier.
"""

from engine_deterministic import make_problem

import rbdo_mdao as rb


def build(driver=None):
    study = rb.ReliabilityProblem(make_problem, driver)
    study.add_random("compressor.eff", rb.Normal(std=0.01))
    study.add_random("turbine.eff", rb.Normal(std=0.01))
    study.add_random("burner.dPqP", rb.Lognormal(cov=0.2))
    study.add_random("flight.dTs", rb.Normal(std=7.0), units="degR")
    study.require(["airflow", "T3"], pf=1e-2, each=True)
    return study


if __name__ == "__main__":
    study = build().setup()
    study.run_driver()
    print(study.driver.verification, study.calls, sep="\n")
    print(study["compressor.PR"], study.get_val("T4", "degK"), study["performance.TSFC"])
