"""Runs, time and memory as a problem grows, each answer checked by a closed form.

Usage: python examples/benchmarks/growth.py [part of a name ...]

Each size runs in a process of its own. The time is processor time, set-up included, and the memory
is the rise of the process's peak. Linux only.
"""

import argparse
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import openmdao.api as om
from scipy.special import logsumexp, ndtr

import rbdo_mdao as rb

BETA = 3.0


def problem(rel):
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    return prob


def optimized(rel, driver, weights):
    """Return the least weighted sum of the design variables "d"."""
    prob, start = problem(rel), np.full(weights.size, 3.0)
    constant = {"val": weights, "constant": True}
    cost = om.ExecComp("cost = dot(w, d)", d=start, w=constant, do_coloring=False)
    prob.model.add_subsystem("cost", cost, promotes=["*"])
    prob.model.set_input_defaults("d", start)
    prob.model.add_design_var("d", lower=0.1, upper=10)
    prob.model.add_objective("cost")
    prob.driver = driver(optimizer="SLSQP", disp=False)
    if not prob.setup().run_driver().success:
        raise RuntimeError("The optimization failed.")
    return prob["cost"].item()


def random_variables(size):
    """FORM on a sum of equal lognormal variables, whose design point lies on the diagonal."""
    sigma = np.sqrt(np.log1p(0.1**2))
    capacity = size * np.exp(sigma * BETA / np.sqrt(size) - sigma**2 / 2)
    slopes = {("load", "x"): np.ones(size)}
    rel = rb.ReliabilityGroup(
        rb.FunctionModel(lambda x: {"load": x.sum()}, "load", lambda x: slopes)
    )
    rel.add_random("x", rb.Lognormal(mean=np.ones(size), cov=0.1))
    rel.add_failure_mode("load", upper=capacity)
    prob = problem(rel).setup()
    prob.run_model()
    return prob["load:beta"].item() / BETA, rel


def failure_modes(driver, size):
    """Size five members under ten loads. Each member has a fifth of the stresses."""
    rng = np.random.default_rng(0)
    influence = rng.random((size, 10)) * rng.uniform(0.02, 0.2, (size, 1))
    member = np.arange(size) % 5

    def stress(load, d):
        return {"stress": influence @ load / d[member]}

    def jacobian(load, d):
        by_area = -np.eye(5)[member] * (influence @ load / d[member] ** 2)[:, None]
        return {("stress", "load"): influence / d[member, None], ("stress", "d"): by_area}

    rel = rb.ReliabilityGroup(rb.FunctionModel(stress, {"stress": size}, jacobian))
    rel.add_random("load", rb.Normal(mean=np.ones(10), std=0.2))
    rel.add_parameter("d", np.ones(5))
    rel.add_failure_mode("stress", upper=1.0, beta=BETA)
    needed = influence.sum(axis=1) + BETA * 0.2 * np.linalg.norm(influence, axis=1)
    return optimized(rel, driver, np.ones(5)) / needed.reshape(-1, 5).max(axis=0).sum(), rel


def design_variables(driver, size):
    """Size springs in series, under a random load, for a limit on their total extension."""
    lengths = np.linspace(0.5, 1.5, size) / size

    def jacobian(load, d):
        return {("tip", "load"): np.sum(lengths / d), ("tip", "d"): -load * lengths / d**2}

    model = rb.FunctionModel(lambda load, d: {"tip": load * np.sum(lengths / d)}, "tip", jacobian)
    rel = rb.ReliabilityGroup(model)
    rel.add_random("load", rb.Normal(mean=1, std=0.2))
    rel.add_parameter("d", np.ones(size))
    rel.add_failure_mode("tip", upper=1.0, beta=BETA)
    exact = (1 + 0.2 * BETA) * np.sqrt(lengths).sum() ** 2
    return optimized(rel, driver, np.ones(size)) / exact, rel


def stations(driver, rho, size):
    """Size each station of a beam, for its own stress or, with `rho`, for their KS function."""
    arms, each, usage = np.linspace(1, 0.2, size), np.full(size, 3.0), np.ones(size)

    def make_problem():
        prob = om.Problem(reports=False)
        formula, shapes = "stress = load / strength * arm / d", {"stress": each, "d": each}
        stress = om.ExecComp(formula, has_diag_partials=True, arm=arms, **shapes)
        prob.model.add_subsystem("stress", stress, promotes=["*"])
        prob.model.add_subsystem("mass", Mass(size=size), promotes=["*"])
        if rho:
            prob.model.add_subsystem("worst", om.KSComp(width=size, rho=rho))
            prob.model.connect("stress", "worst.g", om.slicer[:], flat_src_indices=True)
        prob.model.add_design_var("d", lower=0.05, upper=10)
        prob.model.add_objective("mass")
        prob.model.add_constraint("worst.KS" if rho else "stress", upper=1, alias="limit")
        return prob

    study = rb.ReliabilityProblem(make_problem, driver(disp=False))
    study.add_random("load", rb.Lognormal(mu=0, sigma=0.12))
    study.add_random("strength", rb.Lognormal(mu=0, sigma=0.05))
    study.require("limit", beta=BETA, each=True)
    if not study.setup().run_driver().success:
        raise RuntimeError("The optimization failed.")
    # At the optimum, each station's weight in KS goes as its mass over its stress.
    for _ in range(50 if rho else 0):
        weights = np.log(arms / usage**2)
        usage = 1 + (weights - logsumexp(weights)) / rho
    return study["mass"].item() / np.sum(np.exp(0.13 * BETA) * arms / usage), study


class Mass(om.ExplicitComponent):
    def initialize(self):
        self.options.declare("size", types=int)

    def setup(self):
        self.add_input("d", np.full(self.options["size"], 3.0))
        self.add_output("mass")
        self.declare_partials("mass", "d", val=1.0)

    def compute(self, inputs, outputs):
        outputs["mass"] = inputs["d"].sum()


def samples(size):
    """Monte Carlo on a vectorized sum of ten normal variables."""
    model = rb.FunctionModel(lambda x: {"load": x.sum(axis=1)}, "load", vectorized=True)
    rel = rb.ReliabilityGroup(model, method=rb.MonteCarlo(samples=size))
    rel.add_random("x", rb.Normal(mean=np.zeros(10), std=1))
    rel.add_failure_mode("load", upper=2 * np.sqrt(10))
    prob = problem(rel).setup()
    prob.run_model()
    return prob["load:pf"].item() / ndtr(-2), rel


# Each job returns its answer over the exact one, and what has counted its runs.
SIZES = 10, 100, 1000
JOBS = {
    "random variables, FORM": (random_variables, (1000, 10_000)),
    "failure modes, SLSQP": (partial(failure_modes, om.ScipyOptimizeDriver), (100, 1000)),
    "failure modes, SAPDriver": (partial(failure_modes, rb.SAPDriver), SIZES),
    "design variables, SLSQP": (partial(design_variables, om.ScipyOptimizeDriver), (20, 200)),
    "design variables, SAPDriver": (partial(design_variables, rb.SAPDriver), SIZES),
    "stations, SAPDriver": (partial(stations, rb.SAPDriver, None), SIZES),
    "stations under KS, VerifiedDriver": (partial(stations, rb.VerifiedDriver, 100), (10, 100)),
    "samples, MonteCarlo": (samples, (1_000_000, 10_000_000)),
}


def measure(job, size):
    samples(1000)  # Pay for imports and first calls beforehand.
    start, before = time.process_time(), peak_megabytes()
    ratio, rel = job(size)
    seconds, memory = time.process_time() - start, peak_megabytes() - before
    return f"{size:,} | {rel.calls.values:,} | {seconds:.3g} | {memory:.0f} | {abs(ratio - 1):.0e}"


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[""])
    parts = parser.parse_args().names
    print("| growth in | size | points | seconds | MiB | relative error |")
    print("|---|---|---|---|---|---|")
    for name, (job, sizes) in JOBS.items():
        if any(part in name for part in parts):
            for size in sizes:
                with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                    print(f"| {name} | {pool.submit(measure, job, size).result()} |", flush=True)


if __name__ == "__main__":
    main()
