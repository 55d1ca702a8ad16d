"""Where a learned limit state fails, how doubtful that is, and where runs would settle it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.linalg import norm
from scipy.special import ndtr

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.reliability.learning._learned import Belief, Learned
from rbdo_mdao.reliability.sampling._points import sobol_normals
from rbdo_mdao.reliability.sampling.importance._mixture import (
    Component,
    drawn,
    likelihood_ratios,
    rescaled,
)

_STARTS, _STEPS, _LONGEST, _FADING = 24, 16, 2.0, 0.8  # of the searches for design points
_MOST_POINTS, _APART = 24, 0.8
_MINOR = 14.0  # Where the squared radius exceeds the least by this much, density is 1e-3 as high.
#: The half-thickness in u of the layer of points that stands for the surface.
LAYER = 0.15
_CANDIDATES = 160


@dataclass(frozen=True)
class Outlook:
    """A weighted sample of v, dense where a learned limit state fails or comes nearest to it."""

    learned: Learned
    #: The design points in u, nearest first; or, if none is within reach, the lowest points.
    points: Array
    v: Array
    weights: Array

    @classmethod
    def around(
        cls, learned: Learned, points: Array, count: int, spread: float, rng: np.random.Generator
    ) -> "Outlook":
        """`spread` is the standard deviation of the deterministic parameters in v."""
        radii, size = norm(points, axis=1), points.shape[1]
        shares = np.exp((radii.min() ** 2 - radii**2) / 4) + 0.05
        wider = 1 + 0.4 / np.sqrt(size)
        around = [Component.round(s, u, wider) for s, u in zip(shares, points, strict=True)]
        # These serve a region that surrounds the centre or is yet unknown, and a failing centre.
        everywhere = Component.round(0.3, np.zeros(size), np.sqrt(1 + radii.min() ** 2 / size))
        mixture = [*rescaled(around, 0.65), everywhere, Component.round(0.05, np.zeros(size), 1.0)]
        u = drawn(mixture, count, rng)
        others = spread * rng.standard_normal((count, learned.evidence.frame.size - size))
        return cls(learned, points, np.c_[u, others], likelihood_ratios(mixture, u) / count)

    @cached_property
    def g(self) -> Array:
        return self.learned.values(self.v)

    @cached_property
    def pf(self) -> float:
        return min(float(self.weights @ (self.g < 0)), 1.0)

    @cached_property
    def belief(self) -> Belief:
        return self.learned.belief(self.v)

    @cached_property
    def doubts(self) -> Array:
        """Each point's part of the probability that is expected to be on the wrong side.

        Few points lie within a small error of the surface, so its part is spread over a layer.
        """
        widening = np.hypot(1, LAYER / np.maximum(self.belief.blur, 1e-12))
        return self.weights * ndtr(-abs(self.belief.score) / widening) / widening

    @cached_property
    def stray_doubt(self) -> float:
        """The part of the doubts that lies away from the surface, where no check would find it."""
        return float(self.doubts[abs(self.belief.score) * self.belief.blur > 4 * LAYER].sum())

    def next_runs(self, count: int, rng: np.random.Generator) -> Array:
        """Return the points whose runs would remove most doubt, each given those before it."""
        chosen, copies = np.unique(resampled(self.doubts, _CANDIDATES, rng), return_counts=True)
        v = self.v[chosen]
        near = abs(self.belief.score[chosen]) * self.belief.blur[chosen] < 4 * LAYER
        v[near] = projected(self.learned, v[near], 2)
        covariance = self.learned.covariance(v, self.belief.side[chosen])
        sizes = np.sqrt(np.maximum(np.diag(covariance), 1e-12 * abs(covariance).max() + 1e-300))
        # Round-off can leave a nearly exact process with negative variances.
        values, vectors = np.linalg.eigh(np.clip(covariance / np.outer(sizes, sizes), -1, 1))
        covariance = (vectors * np.maximum(values, 0)) @ vectors.T
        best: list[int] = []
        for _ in range(min(count, len(v))):
            variances = np.maximum(np.diag(covariance), 0) + 1e-4
            gains = covariance**2 @ copies / variances
            gains[best] = -1.0
            best.append(int(np.argmax(gains)))
            column = covariance[best[-1]]
            covariance = covariance - np.outer(column, column) / variances[best[-1]]
        return v[best]


def design_points(learned: Learned, known: Array, reach: float, rng: np.random.Generator) -> Array:
    """Return the design points of a learned limit state, or else its lowest points within reach.

    All searches advance together, from the `known` points, the runs nearest failure, and others.
    """
    evidence, size = learned.evidence, known.shape[1]
    g = learned.of_runs(evidence.x, evidence.y[:, np.searchsorted(evidence.rows, learned.rows)])
    radii = norm(evidence.v, axis=1)
    ran = evidence.v[np.argsort(np.where(g < 0, radii, 1e3 + g))[: _STARTS // 2], :size]
    others = sobol_normals(_STARTS, size, rng)
    others *= min(reach, 4.0) / norm(others, axis=1, keepdims=True)
    edges = [evidence.frame.locate(edge.points[-1:])[:, :size] for edge in learned.edges]
    u = _within(np.vstack([np.zeros(size), known, ran, others, *edges]), reach)
    for step in range(_STEPS):
        # Hasofer and Lind's step. Its part along the surface fades, so as to settle in a corner.
        g, slopes = learned.tangents(u)
        normals = slopes / (np.sum(slopes**2, axis=1, keepdims=True) + 1e-200)
        aside = u - np.sum(u * slopes, axis=1, keepdims=True) * normals
        move = _within(g[:, None] * normals, _LONGEST) + _within(aside, _LONGEST) * _FADING**step
        u = _within(u - move, reach)
    u = _within(projected(learned, u, 2), reach)
    g, slopes = learned.tangents(u)
    radii = norm(u, axis=1)
    if (found := abs(g) < LAYER * norm(slopes, axis=1)).any():
        found &= radii**2 < radii[found].min() ** 2 + _MINOR
        u = u[found][np.argsort(radii[found])]
    else:
        u = u[np.argsort(g * np.sign(np.median(g)))[: _STARTS // 2]]
    kept = [u[0]]
    for point in u[1:]:
        kept += [point] if norm(np.array(kept) - point, axis=1).min() > _APART else []
    return np.array(kept[:_MOST_POINTS])


def projected(learned: Learned, v: Array, steps: int, level: float = 0.0) -> Array:
    """Return points moved toward ``g = level`` by a few short Newton steps."""
    v = v.copy()
    for _ in range(steps if len(v) else 0):
        g, slopes = learned.tangents(v)
        move = ((level - g) / (np.sum(slopes**2, axis=1) + 1e-200))[:, None] * slopes
        v[:, : slopes.shape[1]] += _within(move, 4 * LAYER)
    return v


def resampled(weights: Array, count: int, rng: np.random.Generator) -> Indices:
    """Return a stratified draw of positions, each as often as its weight deserves."""
    ends = np.cumsum(weights + 1e-300)
    marks = (np.arange(count) + rng.random(count)) / count
    return np.minimum(np.searchsorted(ends / ends[-1], marks), weights.size - 1)


def _within(u: Array, radius: float) -> Array:
    return u * (radius / np.maximum(norm(u, axis=1, keepdims=True), radius))
