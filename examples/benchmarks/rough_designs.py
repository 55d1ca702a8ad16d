"""VerifiedDriver or SAPDriver, with default options, on generated designs that misbehave.

Usage: python examples/benchmarks/rough_designs.py [verified|sap] [first seed] [seeds]
"""

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from generated_designs import VARIANTS, Design
from scipy.special import ndtr

import rbdo_mdao as rb

OF_TARGET, OF_COST = 0.03, 0.005


class Trial(NamedTuple):
    success: bool
    #: The greatest pf over its target: the true one or, for SAPDriver, that of first order.
    ratio: float
    cost: float
    runs: int
    seconds: float
    message: str

    @property
    def false(self):
        return self.success and self.ratio > 1 + OF_TARGET

    def solved(self, verified):
        near = abs(self.ratio - 1) <= OF_TARGET and self.cost <= 1 + OF_COST
        return self.success and (near if verified else not self.false)


def trial(verified, case):
    design = Design(*case)
    prob = design.problem((rb.VerifiedDriver if verified else rb.SAPDriver)(disp=False))
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        success = prob.setup().run_driver().success
    seconds, d = time.process_time() - start, design.found(prob)
    pf = design.pf(d).max() if verified else ndtr(-design.first_order_index(d))
    runs, cost = prob.model.rel.calls.values, design.prices @ d
    found = Trial(success, pf / design.target, cost, runs, seconds, prob.driver.message)
    if not found.solved(verified):
        print(f"{design}: {found}", file=sys.stderr, flush=True)
    return found


def table(trials, verified):
    """Print a row for each variant, from the trials of each seed in the order of `VARIANTS`."""
    print("| variant | solved | false successes | median runs | times clean: median | in all |")
    clean = np.array([each.runs for each in trials[:: len(VARIANTS)]])
    for i, variant in enumerate(VARIANTS):
        own = trials[i :: len(VARIANTS)]
        runs = np.array([each.runs for each in own])
        print(
            f"| {variant} | {sum(each.solved(verified) for each in own)} of {len(own)} "
            f"| {sum(each.false for each in own)} | {np.median(runs):.0f} "
            f"| {np.median(runs / clean):.2f} | {runs.sum() / clean.sum():.2f} |"
        )


def main(driver="verified", first=1000, count=60):
    verified, seeds = driver == "verified", range(int(first), int(first) + int(count))
    with ProcessPoolExecutor(2) as pool:
        table(list(pool.map(partial(trial, verified), product(seeds, VARIANTS))), verified)


if __name__ == "__main__":
    main(*sys.argv[1:])
