"""The model runs that each driver takes on the published problems, to be judged in sum.

Usage: python examples/benchmarks/design_runs.py [part of a driver's name ...]
"""

import runpy
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import rbdo_mdao as rb
from rbdo_mdao import problems

OPTIMA = runpy.run_path(str(Path(__file__).parents[2] / "tests" / "reference_values.py"))["OPTIMA"]
DRIVERS = (rb.SAPDriver, rb.SORADriver, rb.SingleLoopDriver, rb.VerifiedDriver, rb.MPSSDriver)
OF_COST = 0.01


def trial(case):
    """Return the runs, and whether the design is a success at the reference's cost."""
    driver, number, derivatives = case
    row = OPTIMA[number]
    prob = problems.load(row.name, **row.options, derivatives=derivatives)
    prob.driver = driver(disp=False)
    with warnings.catch_warnings(action="ignore"):
        success = prob.setup().run_driver().success
    best = row.true_cost if driver in (rb.VerifiedDriver, rb.MPSSDriver) else row.form_cost
    cost, runs = prob["cost"].item(), prob.model.rel.calls.values
    solved = success and (best is None or abs(cost / best - 1) < OF_COST)
    print(driver.__name__, row, derivatives, runs, solved, f"{cost:.6g}", file=sys.stderr)
    return runs, solved


def main(*names):
    print("| driver | solved | runs with derivatives | without |")
    with ProcessPoolExecutor(2) as pool:
        for driver in DRIVERS:
            if names and not any(name.lower() in driver.__name__.lower() for name in names):
                continue
            kinds = (False,) if driver is rb.MPSSDriver else (True, False)
            trials = list(pool.map(trial, product([driver], range(len(OPTIMA)), kinds)))
            sums = [f"{sum(n for n, _ in trials[i :: len(kinds)]):,}" for i in range(len(kinds))]
            solved = f"{sum(solved for _, solved in trials)} of {len(trials)}"
            print(f"| {' | '.join([driver.__name__, solved, *['', *sums][-2:]])} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
