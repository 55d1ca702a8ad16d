"""VerifiedDriver on generated designs whose load is known only by intervals, or by 15 tests.

The intervals end at the load's true mean and scatter, so the optimum stays where it was. With
tests, the truth is the share of the load's posterior for which the nearest mode meets its target.

Usage: python examples/benchmarks/unknown_designs.py [first seed] [seeds] [variant]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from generated_designs import Design
from scipy import optimize, special, stats

import rbdo_mdao as rb

TESTS, CONFIDENCE = 15, 0.9


def solve(design, load=None, confidence=None):
    prob = design.problem(rb.VerifiedDriver(disp=False), load, confidence)
    with warnings.catch_warnings(action="ignore"):
        success = prob.setup().run_driver().success
    return success, design.found(prob), prob.model.rel.calls.values


def true_confidence(design, d, data):
    """Return the least share, over the modes, of the normal laws that the data allow and pass."""
    loads, shares = design.critical_loads(d), []
    for level in (np.arange(40) + 0.5) / 40:
        std = data.std(ddof=1) * np.sqrt((TESTS - 1) / stats.chi2.ppf(level, TESTS - 1))
        # Given the spread, a mode passes if the mean is below one value.
        means = [
            optimize.brentq(partial(excess, design, own, std), -9, 9, xtol=1e-4) for own in loads
        ]
        shares.append(stats.norm.cdf(means, data.mean(), std / np.sqrt(TESTS)))
    return np.mean(shares, axis=0).min()


def excess(design, loads, std, mean):
    return special.ndtr((mean - loads) / std) @ design.masses - design.target


def trial(variant, seed):
    """Return, with intervals and with tests, whether it succeeds, how true it is, and its cost."""
    design = Design(seed, variant)
    unit, cov, family = design.units[-1], design.covs[-1], getattr(rb, design.families[-1])
    load = family(mean=rb.Interval(0.8 * unit, unit), cov=rb.Interval(cov / 2, cov))
    (success, d, runs), plain = solve(design, load), solve(design)[2]
    ratio = design.pf(d).max() / design.target
    found = [success and abs(ratio - 1) <= 0.03 and design.prices @ d <= 1.005, ratio, runs / plain]

    data = stats.norm(1, cov).rvs(TESTS, random_state=seed)
    load = rb.fit(unit * data, "Normal")
    (success, d, runs), plain = solve(design, load, CONFIDENCE), solve(design, load)[2]
    found += [success, true_confidence(design, d, data), runs / plain]
    print(design, np.round(found, 3), file=sys.stderr, flush=True)
    return found


def main(first=1000, count=30, variant="clean"):
    with ProcessPoolExecutor(2) as pool:
        seeds = range(int(first), int(first) + int(count))
        found = np.array(list(pool.map(partial(trial, variant), seeds)), dtype=float)
    for name, truth, (solved, true, runs) in zip(
        ("intervals", "tests"), ("pf over target", "confidence"), np.split(found.T, 2), strict=True
    ):
        true = true[solved > 0]
        print(
            f"{name}: {solved.sum():.0f} of {count} solved; {truth} {true.min():.3f} to "
            f"{true.max():.3f}; times the runs: median {np.median(runs):.2f}, most {runs.max():.2f}"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
