"""Speed-up on two workers, and memory while sampling and caching. Run it on an idle machine.

``--quick`` does a tenth of the work. Memory is the peak of a fresh process, on Linux or macOS.
"""

import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import openmdao.api as om

import rbdo_mdao as rb


def quick_model(loads, strength):
    return {"g": strength - (loads**2).sum(axis=-1)}


def costly_model(loads, strength):
    end = time.process_time() + 0.05  # Real work: a sleeping model would need no second core.
    while time.process_time() < end:
        pass
    return quick_model(loads, strength)


def problem(model, method, strength, executor=None):
    rel = rb.ReliabilityGroup(model, method, executor)
    rel.add_random("loads", rb.Normal(mean=np.ones(9), std=0.2))
    rel.add_random("strength", rb.Lognormal(mean="mean", cov=0.1))
    rel.add_failure_mode("g")
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    prob.setup()
    prob.set_val("mean", strength)
    prob.final_setup()
    return prob


def seconds(method, executor):
    """Return the time of one analysis, the start of the workers included, and its answer."""
    prob = problem(rb.FunctionModel(costly_model, {"g": ()}), method, 10.5, executor)
    start = time.perf_counter()
    prob.run_model()
    prob.cleanup()
    return time.perf_counter() - start, prob.get_val("g:pf").item()


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def sampling_memory(samples):
    model = rb.FunctionModel(quick_model, "g", vectorized=True)
    problem(model, rb.MonteCarlo(samples=samples), 15.0).run_model()
    return peak_megabytes()


def cache_memory(designs):
    """Return the runs so far and the peak memory, at each quarter of a sweep of designs."""

    def wide_model(loads, strength):  # 16 kB of outputs for each run
        return quick_model(loads, strength) | {"field": np.full(2000, strength)}

    rel = rb.ReliabilityGroup(rb.FunctionModel(wide_model, ["g", "field"]))
    rel.add_random("loads", rb.Normal(mean=np.ones(9), std=0.2))
    rel.add_random("strength", rb.Lognormal(mean="mean", cov=0.1))
    rel.add_moments("field")
    prob = om.Problem(rel, reports=False).setup()
    marks = []
    for quarter in np.array_split(np.linspace(14, 16, designs), 4):
        for mean in quarter:
            prob.set_val("mean", mean)
            prob.run_model()
        marks.append((rel.calls.values, peak_megabytes()))
    return marks


def in_fresh_process(function, size):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, size).result()


def main(share):
    # The first analysis pays for imports.
    problem(rb.FunctionModel(quick_model, "g"), rb.MonteCarlo(samples=64), 10.5).run_model()
    for method in (rb.MonteCarlo(samples=max(int(640 * share), 64)), rb.FORM()):
        (serial, pf), (parallel, same) = seconds(method, None), seconds(method, 2)
        print(
            f"{type(method).__name__}, 50 ms a run: {serial:.1f} s alone, {parallel:.1f} s on two "
            f"workers, {serial / parallel:.2f} times faster; identical: {pf == same}"
        )
    samples = int(1e7 * share)
    print(f"{samples:,} samples of 10 inputs: {in_fresh_process(sampling_memory, samples):.0f} MB")
    for runs, megabytes in in_fresh_process(cache_memory, int(200 * share)):
        print(f"{runs:,} cached runs, {runs * 0.016:.0f} MB of outputs: {megabytes:.0f} MB")


if __name__ == "__main__":
    main(0.1 if "--quick" in sys.argv else 1.0)
