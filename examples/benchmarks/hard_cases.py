"""Limit states that mislead a design-point search, each with an answer known independently.

Every function takes standard normal points as rows and fails below zero. The answers are closed
forms or one-dimensional integrals, except for two published problems.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import openmdao.api as om
from scipy import stats
from scipy.special import log_ndtr, ndtr

import rbdo_mdao as rb
from rbdo_mdao import problems
from rbdo_mdao.reliability.measurement._measurement import measured
from rbdo_mdao.reliability.measurement._question import Effort, Question


@dataclass(frozen=True)
class Case:
    """A function that builds a Problem, the mode to verify, and that mode's true probability."""

    build: Callable[[], om.Problem]
    pf: float
    mode: str = "g"

    def limit(self):
        """Return the mode's limit state, on a model that has not been analysed yet."""
        prob = self.build().setup()
        prob.final_setup()
        analysis = prob.model.rel._analysis
        design = analysis.layout.pack({name: prob.get_val(name) for name in analysis.layout})
        return analysis.modes[self.mode].entries[0].limit(analysis.response(design))

    def measure(self, rtol=0.05, runs=100_000, negligible=1e-12, **effort):
        """Return verify()'s answer and its runs, unaided by an analysis or a guess at the index."""
        limit = self.limit()
        before = limit.response.runs
        found = measured(Question(limit, 3.0, negligible), Effort(rtol, **effort), runs)
        return found, limit.response.runs - before


def standard_problem(g, size, kind="series"):
    """Return a Problem for g of `size` standard normals. Several columns make a system."""
    shape = np.shape(g(np.zeros((1, size))))[1:]
    model = rb.FunctionModel(lambda u: {"y": g(u)}, {"y": shape}, vectorized=True)
    rel = rb.ReliabilityGroup(model)
    rel.add_random("u", rb.Normal(mean=np.zeros(size), std=1))
    rel.add_failure_mode("members" if shape else "g", output="y")
    if shape:
        rel.add_failure_system("g", ["members"], kind=kind)
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    return prob


def case(g, size, pf, **options):
    return Case(partial(standard_problem, g, size, **options), float(pf))


def mean(f):
    """Return the mean of a function of one standard normal, by the midpoint rule."""
    v = np.arange(-9, 9, 1e-4) + 5e-5
    return 1e-4 * np.sum(f(v) * stats.norm.pdf(v))


def union(*probabilities):
    """Return the probability of at least one of these independent events."""
    return -np.expm1(np.sum(np.log1p(-np.array(probabilities))))


def turned(g, size):
    """Return g in oblique axes, which changes no probability but hides the regions from probes."""
    rotation = stats.ortho_group.rvs(size, random_state=size)
    return lambda u: g(u @ rotation)


def diagonal(u):
    return u.sum(axis=1) / np.sqrt(u.shape[1])


def four_branches(u):
    t, v = diagonal(u), (u[:, 0] - u[:, 1]) / np.sqrt(2)
    return np.minimum(3 + 0.2 * v**2 - abs(t), np.sqrt(2) * (3.5 - abs(v)))


def false_lead(u):
    """The steepest way down from the centre leads to the less likely of two regions."""
    x, y = u.T
    return np.minimum(
        np.where(x <= 3.5, 0.85 - 0.1 * x, 4 - x), np.where(y <= 2, 2.3 - y, 0.5 - 0.1 * y)
    )


def crashing(u):
    return np.where(u[:, 1] > 3.2, np.nan, 3 - u[:, 0])


def bounded(u):
    """A sum of three uniform variables, which fails in a corner of their cube."""
    return ndtr(u).sum(axis=1) - 0.1


def stripes(u):
    return np.maximum(2.5 - u[:, 0], -np.cos(8 * (u[:, 0] - 2.5)))


def chi2_mean(f, degrees):
    return mean(lambda v: f(stats.chi2.isf(ndtr(np.clip(v, -8, 8)), degrees)))


tail = stats.norm.sf
_STRIPE_ENDS = 2.5 + np.pi / 16 * np.r_[0, 1:60:2]
_MEMBERS = np.r_[3.0, 3.2, 3.5, np.linspace(6, 12, 27)]

CASES = {
    "even odds": case(lambda u: u[:, 0] + u[:, 1] ** 3, 2, 0.5),
    "failed mean": case(
        lambda u: 0.3 * u[:, 1] ** 2 - 0.5 - u[:, 0], 2, mean(lambda v: tail(0.3 * v**2 - 0.5))
    ),
    "failed mean, rare, 100 variables": case(
        lambda u: 0.1 * np.sum(u[:, 1:] ** 2, axis=1) - 4.5 - u[:, 0],
        100,
        chi2_mean(lambda s: tail(0.1 * s - 4.5), 99),
    ),
    "plane, 100 variables": case(lambda u: 5.2 - diagonal(u), 100, tail(5.2)),
    "paraboloid, 100 variables": case(
        lambda u: 4.5 - u[:, 0] - 0.01 * np.sum(u[:, 1:] ** 2, axis=1),
        100,
        chi2_mean(lambda s: tail(4.5 - 0.01 * s), 99),
    ),
    "two sides, 100 variables": case(lambda u: 3.5 - abs(diagonal(u)), 100, 2 * tail(3.5)),
    "sum of 20 exponentials": case(
        lambda u: -log_ndtr(u).sum(axis=1) - 8.951, 20, stats.gamma.cdf(8.951, 20)
    ),
    "two design points": case(
        lambda u: 5 - u[:, 1] - 0.5 * (u[:, 0] - 0.1) ** 2,
        2,
        mean(lambda v: tail(5 - 0.5 * (v - 0.1) ** 2)),
    ),
    "three oblique regions": case(
        turned(lambda u: np.min([3.2, 3.4, 3.6] - u[:, :3], axis=1), 10),
        10,
        union(*tail([3.2, 3.4, 3.6])),
    ),
    "four branches": case(
        four_branches, 2, mean(lambda v: np.where(abs(v) > 3.5, 1, 2 * tail(3 + 0.2 * v**2)))
    ),
    "four corners, flat centre": case(
        lambda u: 12.5 - abs(u[:, 0] * u[:, 1]), 2, mean(lambda v: 2 * tail(12.5 / abs(v)))
    ),
    "saddle, flat centre": case(
        lambda u: 3 - u[:, 0] * u[:, 1], 2, mean(lambda v: tail(3 / abs(v)))
    ),
    "false lead": case(false_lead, 2, union(tail(4), tail(5))),
    "steep second region": case(
        turned(lambda u: np.minimum(3 - u[:, 0], 20 * (3.1 - u[:, 1])), 6),
        6,
        union(tail(3), tail(3.1)),
    ),
    "outside a sphere": case(lambda u: 36 - np.sum(u**2, axis=1), 10, stats.chi2.sf(36, 10)),
    "island": case(
        lambda u: (u[:, 0] - 3) ** 2 + (u[:, 1] - 1) ** 2 - 0.25, 2, stats.ncx2.cdf(0.25, 2, 10)
    ),
    "kink": case(lambda u: 3 - u[:, 0] + 2 * abs(u[:, 1]), 2, mean(lambda v: tail(3 + 2 * abs(v)))),
    "corner of five planes": case(lambda u: np.max(1.2 - u, axis=1), 5, tail(1.2) ** 5),
    "pass or fail": case(lambda u: np.where(diagonal(u) > 3, -1.0, 1.0), 4, tail(3)),
    "wavy surface": case(
        lambda u: 3.5 - u[:, 0] + np.sin(5 * u[:, 1]), 2, mean(lambda v: tail(3.5 + np.sin(5 * v)))
    ),
    "stripes": case(stripes, 2, np.sum(tail(_STRIPE_ENDS[:-1:2]) - tail(_STRIPE_ENDS[1::2]))),
    "thin band at a pole": case(lambda u: 1 - 0.05 / (3 - diagonal(u)), 3, tail(2.95) - tail(3)),
    "failed runs": case(crashing, 3, union(tail(3), tail(3.2))),
    "bounded variables": case(bounded, 3, 0.1**3 / 6),
    "series of 30": case(lambda u: _MEMBERS - u, 30, union(*tail(_MEMBERS))),
    "parallel pair": case(lambda u: 3 - u, 2, tail(3) ** 2, kind="parallel"),
    # Both by a separate, much larger importance sample, with a standard error of 0.4%.
    "truncated frame": Case(partial(problems.frame, num_nodes=64), 2.61e-4),
    "eccentric column": Case(
        partial(problems.eccentric_column, start=(0.096511, 0.005), num_nodes=64), 1.159e-4, "g1"
    ),
}
