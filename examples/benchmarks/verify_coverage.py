"""How often the interval from verify() holds the true probability, and at what cost.

Usage: python examples/benchmarks/verify_coverage.py [--seeds 40] [--rtol 0.05] [part of a name ...]
"""

import argparse
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from hard_cases import CASES

from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability.verification._estimator import verify_limit


def verify_afresh(name, rtol, learn, seed):
    """Return verify()'s answer for one mode and its runs, unaided by an earlier analysis."""
    limit, options = CASES[name].limit(), {"rtol": rtol, "seed": seed, "learn": learn}
    return verify_limit(limit, max_calls=100_000, memory=Memory(), **options), limit.response.runs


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

    print("| case | true pf | covered | worst error | median runs | usual estimator ", end="")
    print("| `learn=False`: covered | worst error | median runs |\n" + "|---" * 9 + "|")
    rows = []
    with ProcessPoolExecutor(2) as pool:
        for name, case in CASES.items():
            if not any(part in name for part in options.names):
                continue
            learnt, sampled = (
                measured(pool.map(partial(verify_afresh, name, options.rtol, on), seeds), case.pf)
                for on in (True, False)
            )
            rows.append([*learnt[:3], *sampled[:3]])
            cells = ["{:.0%} | {:.1%} | {:.0f}".format(*each[:3]) for each in (learnt, sampled)]
            print(f"| {name} | {case.pf:.2e} | {cells[0]} | {learnt[3]} | {cells[1]} |", flush=True)
    lowest, middle = np.min(rows, axis=0), np.median(rows, axis=0)
    print(f"\nLowest coverage {lowest[0]:.0%}; median of the runs {middle[2]:.0f}.", end=" ")
    print(f"Without learning, {lowest[3]:.0%} and {middle[5]:.0f}.")


if __name__ == "__main__":
    main()
