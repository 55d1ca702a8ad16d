"""Outputs with a notch, a stall or a table's dip in some direction, and their true probabilities.

Usage: python examples/benchmarks/shaped_cases.py {verify,misses} [--first 0] [--count 140]

The output is a + bump(b), for two orthonormal combinations a and b of standard normal inputs, and
its limit is the index that it would have without the bump. `verify` compares pf with quadrature.
`misses` compares the chance of a miss that results state with the share that do miss.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np
import openmdao.api as om
from scipy import optimize, stats

import rbdo_mdao as rb

#: Each takes the distance beyond the feature's middle, in standard deviations.
SHAPES = {
    "none": lambda d: 0 * d,
    "notch": lambda d: 1.0 * (abs(d) < 0.5),
    "narrow notch": lambda d: 1.0 * (abs(d) < 0.2),
    "stall": lambda d: (d > 0) * np.exp(-abs(d)),
    "snap-through": lambda d: np.clip(d + 1, 0, 1) * (d < 0),
    "table": lambda d: np.interp(d, [-0.8, -0.1, 0.3, 0.6, 2], [0, 1, 0.2, 0.5, 0]),
    "transition": lambda d: (1 + np.tanh(6 * d)) / 2,
}
_B = np.arange(-9, 9, 2e-4) + 1e-4


@dataclass
class Shaped:
    kind: str
    index: float
    place: float
    height: float
    axes: np.ndarray

    @classmethod
    def drawn(cls, seed):
        """Return one whose bump raises pf by a factor of 1.5 to 10."""
        rng, kind = np.random.default_rng(seed), list(SHAPES)[seed % len(SHAPES)]
        size, index = rng.choice([2, 3, 6, 12, 30]), rng.uniform(2.7, 4.5)
        axes = np.linalg.qr(rng.standard_normal((size, 2)))[0]
        at = partial(cls, kind, index, rng.uniform(0.45, 0.7) * index, axes=axes)
        wanted = rng.uniform(1.5, 10 if index > 3.5 else 3) * stats.norm.sf(index)
        return at(0.0 if kind == "none" else optimize.brentq(lambda h: at(h).pf - wanted, 0, 30))

    @property
    def pf(self):
        return 2e-4 * stats.norm.pdf(_B) @ stats.norm.sf(self.index - self._bump(_B))

    def _bump(self, b):
        return self.height * SHAPES[self.kind](b - self.place)

    def verified(self, **options):
        """Return what verify finds, and all runs with those of the FORM analysis."""

        def model(u):
            a, b = (u @ self.axes).T
            return {"y": np.exp((a + self._bump(b)) / 10)}

        rel = rb.ReliabilityGroup(rb.FunctionModel(model, {"y": ()}, vectorized=True))
        rel.add_random("u", rb.Normal(mean=np.zeros(len(self.axes)), std=1))
        rel.add_failure_mode("y", upper=np.exp(self.index / 10))
        prob = om.Problem(rel, reports=False).setup()
        prob.run_model()
        return rb.verify(prob, **options)["y"], rel.calls.values


def verified(seed):
    case = Shaped.drawn(seed)
    found, runs = case.verified(max_calls=30_000, seed=seed)
    (lower, upper), ratio = found.interval, found.pf / case.pf
    return abs(ratio - 1) < 0.1, lower <= case.pf <= upper, ratio < 0.8, runs


def missed(budget, seed):
    """Return the stated chance, and whether the hardest notch that it speaks of went unseen."""
    drawn = Shaped.drawn(seed)
    case = Shaped("notch", drawn.index, 0.85 * drawn.index, drawn.index / 2, drawn.axes)
    found, _ = case.verified(max_calls=budget, seed=seed)
    return found.miss, found.converged and found.pf < case.pf / 1.25


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=["verify", "misses"])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=140)
    options = parser.parse_args()
    seeds = np.arange(options.first, options.first + options.count)
    with ProcessPoolExecutor(2) as pool:
        if options.job == "verify":
            print(
                "| shape | within 10% | covered | a fifth too low | median runs |\n"
                + "|---" * 5
                + "|"
            )
            rows = np.array([*pool.map(verified, seeds.tolist())])
            for number, kind in enumerate(SHAPES):
                own = rows[seeds % len(SHAPES) == number]
                counts = " | ".join(f"{count:.0f}" for count in own[:, :3].sum(axis=0))
                print(f"| {kind}, of {len(own)} | {counts} | {np.median(own[:, 3]):.0f} |")
            return
        print("| `max_calls` | stated, when it missed | missed |\n" + "|---" * 3 + "|")
        for budget in (32, 64, 30_000):
            stated, miss = np.transpose([*pool.map(partial(missed, budget), seeds.tolist())])
            said = f"{stated[miss > 0].mean():.1%}" if miss.any() else "-"
            print(f"| {budget} | {said} | {miss.mean():.1%} |", flush=True)


if __name__ == "__main__":
    main()
