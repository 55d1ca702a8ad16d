"""verify() on generated problems with known answers: how often it is right, and at what cost.

Usage: python examples/benchmarks/verify_generated.py [--first 1000] [--count 100] [--no-learning]
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from generated_cases import KINDS, generated

import rbdo_mdao as rb


def trial(kind, learn, seed):
    """Return the size, the error, whether the interval holds the truth, and all the runs."""
    case, size = generated(kind, seed)
    prob = case.build().setup()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rb.ReliabilityWarning)  # FORM's, about the second region
        found = rb.verify(prob, seed=seed, learn=learn)["g"]
    covered = found.interval[0] <= case.pf <= found.interval[1]
    return size, abs(found.pf / case.pf - 1), covered, prob.model.rel.calls.values


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--count", type=int, default=100, help="problems of each kind")
    parser.add_argument("--no-learning", action="store_true")
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.count)

    print(
        "| kind | within 10% | covered | worst error | median runs, up to 8 variables | 10 to 20 |"
    )
    print("|---|---|---|---|---|---|")
    with ProcessPoolExecutor(2) as pool:
        for kind in KINDS:
            trials = pool.map(partial(trial, kind, not options.no_learning), seeds)
            sizes, errors, covered, runs = np.transpose(list(trials))
            groups = runs[sizes <= 8], runs[sizes > 8]
            few, many = (f"{np.median(own):.0f}" if own.size else "" for own in groups)
            shares = f"{np.mean(errors <= 0.1):.0%} | {covered.mean():.0%} | {errors.max():.1%}"
            print(f"| {kind} | {shares} | {few} | {many} |", flush=True)


if __name__ == "__main__":
    main()
