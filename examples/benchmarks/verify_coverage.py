"""How often the interval from verify() holds the true probability, and at what cost.

Usage: python examples/benchmarks/verify_coverage.py [--seeds 40] [--rtol 0.05] [part of a name ...]
"""

import argparse
from collections import Counter

import numpy as np
from hard_cases import CASES

from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability.verification._estimator import verify_limit


def verify_afresh(case, rtol, seed):
    """Return verify()'s answer for one mode and its runs, unaided by an earlier analysis."""
    limit = case.limit()
    found = verify_limit(limit, rtol=rtol, max_calls=100_000, seed=seed, memory=Memory())
    return found, limit.response.evaluator.calls.values


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--rtol", type=float, default=0.05)
    options = parser.parse_args()

    print("| case | true pf | covered | worst error | median runs | usual estimator |")
    print("|---|---|---|---|---|---|")
    costs, coverages = [], []
    for name, case in CASES.items():
        if not any(part in name for part in options.names):
            continue
        trials = [verify_afresh(case, options.rtol, seed) for seed in range(options.seeds)]
        found, runs = zip(*trials, strict=True)
        coverages.append(np.mean([f.interval[0] <= case.pf <= f.interval[1] for f in found]))
        costs.append(np.median(runs))
        worst = max(abs(f.pf / case.pf - 1) for f in found)
        [(usual, _)] = Counter(f.estimator for f in found).most_common(1)
        print(
            f"| {name} | {case.pf:.2e} | {coverages[-1]:.0%} | {worst:.1%} | {costs[-1]:.0f} "
            f"| {usual} |",
            flush=True,
        )
    print(f"\nLowest coverage {min(coverages):.0%}; median of the runs {np.median(costs):.0f}.")


if __name__ == "__main__":
    main()
