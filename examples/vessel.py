"""A pressure vessel that is proof tested, so that the weak ones never enter service.

It trades the proof pressure, the share that is rejected and the mass, and checks each design by
quadrature.
"""

import numpy as np
import openmdao.api as om
from scipy import integrate, stats

import rbdo_mdao as rb

TARGET = 1e-5
RADIUS = 300.0  # mm


def make_problem():
    prob = om.Problem(reports=False)
    shell = om.ExecComp(
        [f"usage = pressure * {RADIUS} / wall / strength", "mass = 10.4 * wall"],
        pressure={"val": 10.0, "units": "MPa"},
        strength={"val": 500.0, "units": "MPa"},
        wall={"val": 11.0, "units": "mm"},
        mass={"units": "kg"},
        do_coloring=False,
    )
    prob.model.add_subsystem("shell", shell, promotes=["*"])
    prob.model.add_design_var("wall", lower=4, upper=20, ref=10)
    prob.model.add_objective("mass", ref=100)
    prob.model.add_constraint("usage", upper=1)
    return prob.setup()


def make_study(rejected=None, driver=None):
    """Without a share that may be `rejected`, there is no test."""
    study = rb.ReliabilityProblem(make_problem, driver or rb.VerifiedDriver(disp=False))
    study.add_random("pressure", rb.Gumbel(cov=0.05))  # the highest of a life
    study.add_random("strength", rb.Weibull(cov=0.08))
    study.add_random("wall", rb.Normal(cov=0.02))
    study.require("usage", pf=TARGET)
    if rejected:
        study.add_test("proof", "usage", upper=1, at={"pressure": "proof_pressure"}, pf=rejected)
        study.model.add_design_var("proof_pressure", lower=10, upper=25, ref=10)
    study.setup()
    if rejected:
        study.set_val("proof_pressure", 12)
    return study


def by_quadrature(wall, proof):
    """Return the chance of a burst in service among those that pass, and that of a rejection."""
    scale = 0.5 * np.sqrt(6) / np.pi
    pressure = stats.gumbel_r(10 - np.euler_gamma * scale, scale)
    strength = stats.weibull_min(15.3482, scale=500 / stats.weibull_min(15.3482).mean())
    nodes, weights = np.polynomial.hermite_e.hermegauss(21)

    def bursts_below(p):
        return weights @ strength.cdf(p * RADIUS / (wall * (1 + 0.02 * nodes))) / weights.sum()

    rejected = bursts_below(proof)
    joint = integrate.quad(
        lambda p: pressure.pdf(p) * (bursts_below(p) - rejected), max(proof, 8), 30, epsabs=0
    )
    return joint[0] / (1 - rejected), rejected


if __name__ == "__main__":
    print("rejected  proof (MPa)  mass (kg)  runs  verified pf  by quadrature  rejected, by that")
    for rejected in (None, 0.001, 0.01, 0.05):
        study = make_study(rejected)
        assert study.run_driver().success, study.driver.message
        proof = study.get_val("proof_pressure").item() if rejected else 0.0
        pf, share = by_quadrature(study.get_val("wall").item(), proof)
        print(
            f"{rejected or 0:8.1%}  {proof:11.2f}  {study.get_val('mass').item():9.1f}  "
            f"{study.calls.values:4}  {study.driver.verification['usage'].pf:11.3e}  {pf:13.3e}  "
            f"{share:17.3%}"
        )
