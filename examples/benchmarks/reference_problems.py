"""Every reference problem's result and points, beside the recomputed answer and the paper's count.

Usage: python examples/benchmarks/reference_problems.py [part of a name ...]
"""

import argparse
import runpy
import warnings
from pathlib import Path

from scipy.special import ndtr

import rbdo_mdao as rb
from rbdo_mdao import problems

REFERENCE = runpy.run_path(str(Path(__file__).parents[2] / "tests" / "reference_values.py"))
COUNTS = REFERENCE["PUBLISHED_COUNTS"] | {
    "three-constraint": REFERENCE["THREE_CONSTRAINT_COUNTS"]["normal", 0.3, 3],
    "short-column": {
        method: min(counts)
        for method, counts in REFERENCE["SHORT_COLUMN_COUNTS"]["normal", 3].items()
    },
}
# The variant shown, of those problems that have several.
VARIANTS = {
    "frame-three-bay-five-storey": {"truncated": True},
    "three-constraint": {"marginal": "normal", "std": 0.3, "beta": 3},
    "three-constraint-correlated": {"rho": 0.4},
    "short-column": {"loads": "A", "marginal": "normal", "cov": 0.05, "beta": 3},
    "twenty-one-bar-truss": {"case": 1},
}
# The paper's nearest counterpart of each strategy: the first of these that it reports.
COUNTERPARTS = {
    "FORM": ["FORM"],
    "Univariate": ["univariate"],
    "double loop": ["PMA", "FORM"],
    "SAPDriver": ["SAP", "FORM"],
    "VerifiedDriver": ["univariate", "GPCE order 4", "GPCE, fewest", "case 1 GPCE"],
}
DRIVERS = {"double loop": None, "SAPDriver": rb.SAPDriver, "VerifiedDriver": rb.VerifiedDriver}


def analysed(row, strategy, derivatives):
    method = getattr(rb, strategy)()
    prob = problems.load(row.name, **row.options, method=method, derivatives=derivatives).setup()
    prob.run_model()
    return prob["g:pf"].item(), prob.model.rel.calls.values, True


def optimized(row, strategy, derivatives):
    prob = problems.load(row.name, **row.options, derivatives=derivatives)
    if driver := DRIVERS[strategy]:
        prob.driver = driver(disp=False)
    success = prob.setup().run_driver().success
    return prob["cost"].item(), prob.model.rel.calls.values, success


def line(row, strategy, solve, reference, digits):
    """Return a row of the table. Its result is that of the run with derivatives."""
    results, counts = [], []
    for derivatives in (True, False):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", rb.ReliabilityWarning)
            result, points, success = solve(row, strategy, derivatives)
        note = " (warns)" * any(issubclass(w.category, rb.ReliabilityWarning) for w in caught)
        results.append(result)
        if abs(result / results[0] - 1) > 2e-3:
            note += f" (gives {result:.{digits}g})"
        counts.append(f"{points:,}{note if success else ' (fails)'}")
    printed = COUNTS.get(row.name, {})
    papers = [f"{printed[name]:,} ({name})" for name in COUNTERPARTS[strategy] if name in printed]
    values = (f"{value:.{digits}g}" for value in (results[0], reference))
    return f"| {' | '.join([row.name, strategy, *values, *counts, *(papers or [''])[:1]])} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[""])
    parts = parser.parse_args().names

    def chosen(rows):
        named = (row for row in rows if any(part in row.name for part in parts))
        return [row for row in named if row.options == VARIANTS.get(row.name, {})]

    print("| problem | strategy | result | reference | points | without derivatives | paper |")
    print("|---|---|---|---|---|---|---|")
    for row in chosen(REFERENCE["ANALYSES"]):
        print(line(row, "FORM", analysed, ndtr(-row.form_beta), 4), flush=True)
        print(line(row, "Univariate", analysed, row.true_pf, 4), flush=True)
    for row in chosen(REFERENCE["OPTIMA"]):
        for strategy in DRIVERS:
            reference = row.true_cost if strategy == "VerifiedDriver" else row.form_cost
            print(line(row, strategy, optimized, reference, 5), flush=True)


if __name__ == "__main__":
    main()
