"""VerifiedDriver's runs, its own time and memory, and its speed-up on workers.

Usage: python examples/benchmarks/verified_designs.py [published] [generated] [workers]
"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import openmdao.api as om
from scipy.special import ndtr

import rbdo_mdao as rb
from rbdo_mdao import problems

PUBLISHED = ("three-constraint", "cantilever", "ten-bar-rbdo", "twenty-one-bar-truss")
SEEDS = range(100, 110)
TARGET = ndtr(-2.5)


def solved(prob, seed, batch=1):
    """Return whether it succeeds, and the processor time."""
    prob.driver = rb.VerifiedDriver(disp=False, seed=seed, batch=batch)
    start = time.process_time()
    return prob.setup().run_driver().success, time.process_time() - start


def published_trial(name, derivatives, seed):
    prob = problems.load(name, derivatives=derivatives, num_nodes=64)
    success, seconds = solved(prob, seed)
    runs, design = prob.model.rel.calls.values, prob.driver.verification
    true = rb.verify(prob, rtol=0.005, seed=seed + 1, learn=False, max_calls=400_000)
    active = [name for name, mode in design.items() if mode.pf > 0.9 * mode.target]
    return success, runs, seconds, max(abs(true[m].pf / true[m].target - 1) for m in active)


def published():
    print("| problem | derivatives | verified | median runs | most | worst error | seconds |")
    with ProcessPoolExecutor(2) as pool:
        for name in PUBLISHED:
            for derivatives in (True, False):
                trials = pool.map(partial(published_trial, name, derivatives), SEEDS)
                success, runs, seconds, errors = np.transpose(list(trials))
                print(
                    f"| {name} | {derivatives} | {success.sum():.0f} | {np.median(runs):.0f} "
                    f"| {runs.max():.0f} | {errors.max():.1%} | {seconds.max():.1f} |",
                    flush=True,
                )


class Stresses:
    """Ten limits on products of powers of nine sizes and three loads, which take `wait` seconds."""

    def __init__(self, seed, wait=0.0):
        rng, self.wait = np.random.default_rng(seed), wait
        self.powers = -rng.uniform(0, 1.3, (2, 9, 10)) * (rng.random((2, 9, 10)) < 0.35)
        self.powers[0, np.arange(10) % 9, np.arange(10)] -= 1
        self.shares = rng.dirichlet(np.ones(3), (2, 10)).transpose(0, 2, 1) / 2

    def terms(self, sizes, loads):
        return np.exp(np.log(sizes) @ self.powers), loads @ self.shares

    def __call__(self, sizes, loads):
        time.sleep(self.wait)
        return {"stress": np.sum(np.prod(self.terms(sizes, loads), axis=0), axis=0)}

    def jacobian(self, sizes, loads):
        by_size, by_load = self.terms(sizes, loads)
        return {
            ("stress", "sizes"): np.einsum("km,kim->mi", by_size * by_load, self.powers) / sizes,
            ("stress", "loads"): np.einsum("km,kim->mi", by_size, self.shares),
        }


def sizing(model, derivatives, executor=None):
    function = rb.FunctionModel(model, {"stress": 10}, model.jacobian if derivatives else None)
    rel = rb.ReliabilityGroup(function, executor=executor)
    rel.add_random("sizes", rb.Lognormal(mean="d", cov=np.full(9, 0.04)))
    rel.add_random("loads", rb.Gumbel(mean=np.ones(3), cov=0.12))
    rel.add_failure_mode("stress", upper=1, pf=TARGET)
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    prob.model.add_subsystem("mass", om.ExecComp("m = sum(d)", d=np.ones(9)), promotes=["*"])
    prob.model.set_input_defaults("d", np.full(9, 1.5))
    prob.model.add_design_var("d", lower=0.5, upper=5)
    prob.model.add_objective("m")
    return prob


def sampled_pf(model, d, count=8_000_000):
    rng, sigma, failed = np.random.default_rng(0), np.sqrt(np.log1p(0.04**2)), 0
    scale = 0.12 * np.sqrt(6) / np.pi
    for _ in range(count // 100_000):
        sizes = d * rng.lognormal(-(sigma**2) / 2, sigma, (100_000, 9))
        loads = rng.gumbel(1 - np.euler_gamma * scale, scale, (100_000, 3))
        failed += np.sum(model(sizes, loads)["stress"] > 1, axis=0)
    return failed / count


def generated_trial(derivatives, seed):
    model = Stresses(seed)
    success, seconds = solved(prob := sizing(model, derivatives), seed)
    ratios = sampled_pf(model, prob.get_val("d")) / TARGET
    active = ratios > 0.9
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    error = abs(ratios[active] - 1).max()
    return success, prob.model.rel.calls.values, active.sum(), error, seconds, megabytes


def generated():
    print("| derivatives | verified | median runs | active modes | worst error | seconds | MB |")
    with ProcessPoolExecutor(2) as pool:
        for derivatives in (True, False):
            trials = pool.map(partial(generated_trial, derivatives), SEEDS)
            success, runs, active, errors, seconds, megabytes = np.transpose(list(trials))
            print(
                f"| {derivatives} | {success.sum():.0f} | {np.median(runs):.0f} "
                f"| {np.median(active):.0f} | {errors.max():.1%} | {np.median(seconds):.0f}, "
                f"at most {seconds.max():.0f} | {megabytes.max():.0f} |",
                flush=True,
            )


def workers():
    for derivatives in (True, False):
        times, designs = [], []
        for executor in (None, 16):  # The model sleeps, so they need no cores.
            prob, start = sizing(Stresses(SEEDS[0], 0.5), derivatives, executor), time.time()
            solved(prob, 0, batch=16)
            prob.cleanup()
            times.append(time.time() - start)
            designs.append(prob.get_val("d"))
        print(
            f"derivatives {derivatives}, 0.5 s a run: {times[0]:.0f} s alone, {times[1]:.0f} s on "
            f"16 workers, {times[0] / times[1]:.2f} times; identical: {np.array_equal(*designs)}"
        )


if __name__ == "__main__":
    for part in sys.argv[1:] or ["published", "generated", "workers"]:
        {"published": published, "generated": generated, "workers": workers}[part]()
