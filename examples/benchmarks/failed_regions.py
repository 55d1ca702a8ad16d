"""verify() on generated models that do not run in some region, with pf by quadrature.

Usage: python examples/benchmarks/failed_regions.py [first seed] [seeds] [rtol]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import openmdao.api as om

import rbdo_mdao as rb

KINDS = ("plane", "two planes", "bowl", "corner", "just past the limit", "band", "pocket")
GRID = np.linspace(-8, 8, 2401) + 1e-3


def drawn(kind, rng):
    """Return g of two standard normals. The region lies about as far out as the limit."""
    index, bend = rng.uniform(2, 3.8), rng.uniform(-0.08, 0.08)
    edge, depth, width = index + rng.uniform(-0.4, 0.7), rng.uniform(-1, 1), rng.uniform(0.15, 1)
    turns = np.cumsum([rng.uniform(0.2, 2), rng.uniform(0.3, 1.2)])

    def g(a, b):
        first, second = (np.cos(turn) * a + np.sin(turn) * b - edge for turn in turns)
        aside, margin = np.cos(turns[0]) * b - np.sin(turns[0]) * a, index - a + bend * b**2
        fails = {
            "plane": first > 0,
            "two planes": abs(first + edge) > edge,
            "bowl": first > 0.12 * depth * aside**2,
            "corner": np.maximum(first, second) > 0,
            "just past the limit": margin < -width / 3,
            "band": (first > -0.3) & (first < width - 0.3),
            "pocket": (first > -0.4) & (abs(aside) < 2 * width),
        }
        return np.where(fails[kind], np.nan, margin)

    return g


def trial(kind, rtol, seed):
    """Return pf over the truth, whether the interval holds that, and all the runs."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    size, g = int(np.exp(rng.uniform(np.log(2), np.log(13)))), drawn(kind, rng)
    plane, weights = np.linalg.qr(rng.standard_normal((size, 2)))[0], np.exp(-(GRID**2) / 2)
    pf = weights @ ~(g(GRID[:, None], GRID) >= 0) @ weights / weights.sum() ** 2
    model = rb.FunctionModel(lambda u: {"g": g(*(u @ plane).T)}, "g", vectorized=True)
    rel = rb.ReliabilityGroup(model)
    rel.add_random("u", rb.Normal(mean=np.zeros(size), std=1))
    rel.add_failure_mode("g", pf=pf)
    try:
        with warnings.catch_warnings(action="ignore"):
            found = rb.verify(om.Problem(rel, reports=False).setup(), rtol=rtol, seed=seed)["g"]
    except om.AnalysisError as error:  # The mode's own search, which comes first, may be stuck.
        print(f"{kind}, seed {seed}: {error}", file=sys.stderr)
        return np.nan, False, rel.calls.values
    return found.pf / pf, found.interval[0] <= pf <= found.interval[1], rel.calls.values


def main(first=1000, count=20, rtol=0.05):
    seeds = range(int(first), int(first) + int(count))
    print("| region | within 10% | covered | median runs | least and greatest pf over the truth |")
    with ProcessPoolExecutor(2) as pool:
        for kind in KINDS:
            trials = pool.map(partial(trial, kind, float(rtol)), seeds)
            ratios, covered, runs = np.transpose(list(trials))
            print(
                f"| {kind} | {np.sum(abs(ratios - 1) <= 0.1)} | {covered.sum():.0f} "
                f"| {np.median(runs):.0f} | {np.nanmin(ratios):.2f} to {np.nanmax(ratios):.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
