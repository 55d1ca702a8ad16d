"""The runs that `dry_run` foresees, against those that the study then takes.

Usage: python examples/benchmarks/forecasts.py [first seed] [seeds]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
from generated_designs import Design
from verified_designs import Stresses, sizing

import rbdo_mdao as rb
from rbdo_mdao import problems

PUBLISHED = ("three-constraint", "cantilever", "ten-bar-rbdo", "twenty-one-bar-truss")


def trial(case):
    driver, (kind, which, derivatives) = case
    if kind == "published":
        prob = problems.load(which, derivatives=derivatives)
    elif kind == "ten stresses":
        prob = sizing(Stresses(which), derivatives)
    else:
        prob = Design(which, kind).problem(None)
    prob.driver = driver(disp=False)
    with warnings.catch_warnings(action="ignore"):
        found = rb.dry_run(prob)
        prob.run_driver()
    return found.runs, found.likely_runs, prob.model.rel.calls.values


def main(first=1000, count=20):
    seeds = range(int(first), int(first) + int(count))
    families = {
        "generated": [("clean", seed, False) for seed in seeds],
        "generated, rounded": [("rounded", seed, False) for seed in seeds],
        "ten stresses": [*product(["ten stresses"], seeds[:2], (True, False))],
        "published": [*product(["published"], PUBLISHED, (True, False))],
    }
    print("| problems | driver | most runs of the check | runs over forecast | within 3 times |")
    with ProcessPoolExecutor(2) as pool:
        for (name, cases), driver in product(families.items(), (rb.SAPDriver, rb.VerifiedDriver)):
            own, likely, true = np.transpose(list(pool.map(trial, product([driver], cases))))
            ratios = true / likely
            print(
                f"| {name} | {driver.__name__} | {own.max()} | {np.median(ratios):.2f} "
                f"({ratios.min():.2f} to {ratios.max():.1f}) "
                f"| {np.sum(abs(np.log(ratios)) <= np.log(3))} of {ratios.size} |",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
