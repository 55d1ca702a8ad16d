"""How often the interval from verify() holds the true probability, and at what cost.

Usage: python examples/benchmarks/verify_coverage.py [--seeds 40] [--rtol 0.05] [part of a name ...]
"""

import argparse
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from hard_cases import CASES


def verify_afresh(name, rtol, seed):
    return CASES[name].measure(rtol, seed=seed)


def measured(trials, pf):
    """Return the coverage, the worst error, the median of the runs and the usual estimator."""
    found, runs = zip(*trials, strict=True)
    covered = np.mean([f.interval[0] <= pf <= f.interval[1] for f in found])
    [(usual, _)] = Counter(f.estimator for f in found).most_common(1)
    return covered, max(abs(f.pf / pf - 1) for f in found), np.median(runs), usual


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--first", type=int, default=100, help="the first seed")
    parser.add_argument("--rtol", type=float, default=0.05)
    options = parser.parse_args()
    seeds = range(options.first, options.first + options.seeds)

    print("| case | true pf | covered | worst error | median runs | usual estimator |")
    print("|---" * 6 + "|")
    rows = []
    with ProcessPoolExecutor(2) as pool:
        for name, case in CASES.items():
            if any(part in name for part in options.names):
                trials = pool.map(partial(verify_afresh, name, options.rtol), seeds)
                covered, error, runs, usual = measured(trials, case.pf)
                rows.append((covered, runs))
                cells = f"{case.pf:.2e} | {covered:.0%} | {error:.1%} | {runs:.0f} | {usual}"
                print(f"| {name} | {cells} |", flush=True)
    covered, runs = np.transpose(rows)
    print(f"\nCovered {covered.mean():.1%}, and {covered.min():.0%} at the lowest.", end=" ")
    print(f"Median of the runs {np.median(runs):.0f}.")


if __name__ == "__main__":
    main()
