"""The exact probability along each of many parallel lines, and its derivative."""

import numpy as np
from numpy.linalg import norm
from scipy.special import ndtr

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.reliability._limit_state import LimitState
from rbdo_mdao.reliability.sampling._anchors import NEGLIGIBLE, Anchor
from rbdo_mdao.reliability.sampling._estimate import FailedRuns, weighted_rows
from rbdo_mdao.reliability.sampling._limits import performance_at
from rbdo_mdao.reliability.sampling._points import (
    REPLICATES,
    normal_density,
    replicated_points,
)
from rbdo_mdao.reliability.sampling._roots import SPACING, Brackets, march, refine, scan

_BATCH_ENTRIES = 2**20


class Bundle:
    """The lines toward one anchor.

    A point belongs to the anchor whose tangent plane it lies farthest beyond, so that nothing is
    counted twice. A line therefore starts where it enters its own anchor's territory.
    """

    def __init__(
        self, limit: LimitState, anchors: list[Anchor], j: int, count: int, seed: int, side: float
    ) -> None:
        self._limit, self._j, self._side, self._anchor = limit, j, side, anchors[j]
        self._ways = np.array([anchor.direction for anchor in anchors])
        self._radii = np.array([anchor.radius for anchor in anchors])
        way, chunks = self._ways[j], list(replicated_points(count, limit.size, seed))
        self._replicates = np.concatenate([np.full(len(u), replicate) for replicate, u in chunks])
        self._through, ratio = self._anchor.widened(np.vstack([u for _, u in chunks]))
        self._weights = ratio / ratio.sum()  # A sum of 1 keeps a flat limit state exact.
        # One more line passes through the anchor itself. It is a trial, and is not counted.
        self._feet = np.vstack([self._through - np.outer(self._through @ way, way), 0 * way])
        self.runs, self.failed_runs = 0, 0
        self.failed_at: Array | None = None

        self._gaps = np.where(np.arange(len(anchors)) == j, 1.0, 1 - self._ways @ way)
        borders = (self._feet @ self._ways.T + self._radii[j] - self._radii) / self._gaps
        borders[:, j] = -np.inf
        self._neighbours, self._starts = borders[:count].argmax(axis=1), borders.max(axis=1)
        slope = abs(np.nan_to_num(limit.gradient(self._anchor.u) @ way))
        slope = slope or abs(np.nan_to_num(limit.value(0 * way))) or 1.0
        brackets = self._brackets(count, slope)
        self._lines, self._roots = brackets.lines, refine(self._along, brackets, slope)
        self._signs = np.where(brackets.h[0] < 0, -1.0, 1.0)  # 1 where a line enters the event
        self._started = np.flatnonzero(brackets.starts_inside)

        tails = ndtr(-self._roots.t) * self._weights[self._lines]
        self.masses = brackets.starts_inside * ndtr(-self._starts[:count]) * self._weights
        self.masses += np.bincount(self._lines, self._signs * tails, count)
        self.abrupt_mass = float(tails[self._roots.abrupt].sum())
        thin = (np.diff(self._lines) == 0) & (np.diff(self._roots.t) < SPACING)
        self.thin_mass = -float(np.diff(tails)[thin].sum())
        self.failed_mass = float(tails[np.isinf(brackets.h).any(axis=0)].sum())

    def by_replicate(self, terms: Array) -> Array:
        """Return the sum of one row for each line, in equal parts but for their sampling error."""
        total = terms.sum(axis=0)
        parts = np.tile(total / REPLICATES, (REPLICATES, 1))
        np.add.at(parts, self._replicates, terms - np.outer(self._weights, total))
        return parts

    def _points(self, lines: Indices, t: Array) -> Array:
        return self._feet[lines] + t[:, None] * self._anchor.direction

    def _along(self, lines: Indices, t: Array) -> Array:
        g, rows = np.empty(t.size), max(_BATCH_ENTRIES // self._limit.size, 1)
        for first in range(0, t.size, rows):
            u = self._points(lines[first : first + rows], t[first : first + rows])
            g[first : first + rows] = performance_at(self._limit, u)
        broken = np.isneginf(g)
        self.runs, self.failed_runs = self.runs + g.size, self.failed_runs + int(broken.sum())
        if broken.any():
            self.failed_at = self._points(lines[broken][:1], t[broken][:1])[0]
        return self._side * np.where(g == 0, np.finfo(float).tiny, g)

    def _brackets(self, count: int, slope: float) -> Brackets:
        """Return the crossings, by a scan of every line only if a few trials show the need."""
        radius = self._anchor.radius
        reach = np.sqrt(radius**2 + NEGLIGIBLE) + SPACING
        start = np.clip(self._starts, -reach, 2 * reach)
        end = np.maximum(start, reach)
        outermost = np.argsort(norm(self._feet, axis=1))[-2:]
        trials = np.unique(np.r_[0, 1, outermost, count])
        trial = scan(self._along, trials, start[trials], end[trials], radius)
        if (trial.h[0] < 0).any() or not (count in trial.lines or trial.starts_inside[-1]):
            return scan(self._along, np.arange(count), start[:count], end[:count], radius)
        return march(self._along, start[:count], end[:count], radius, slope)

    def slope(self) -> tuple[Array, Array]:
        """Return the probability's derivative in p, by replicate, and in each anchor's position."""
        limit, j, way = self._limit, self._j, self._anchor.direction
        by_line = np.zeros((self._weights.size, limit.response.p.size))
        by_way, by_radius = np.zeros(self._ways.shape), np.zeros(len(self._ways))

        # Each root moves so that g stays zero.
        by_root = -self._signs * normal_density(self._roots.t) * self._weights[self._lines]
        used = ~self._roots.abrupt & (abs(by_root) > 1e-6 * abs(by_root).sum())
        if used.any():
            lines, t, by_root = self._lines[used], self._roots.t[used], by_root[used]
            u, through = self._points(lines, self._roots.last_run[used]), self._through[lines]
            gradients = weighted_rows(limit, limit.gradient, u, np.ones(t.size))
            by_value = -by_root / np.where(gradients @ way, gradients @ way, np.inf)
            terms = weighted_rows(limit, limit.sensitivity, u, by_value)
            np.add.at(by_line, lines, terms)
            by_way[j] = by_root @ through + (by_value * (t - through @ way)) @ gradients

        # So does the border with a neighbour, on lines that start inside the event.
        lines = self._started[np.isfinite(self._starts[self._started])]
        k, t, through = self._neighbours[lines], self._starts[lines], self._through[lines]
        by_border = -normal_density(t) * self._weights[lines] / self._gaps[k]
        np.add.at(by_way, k, by_border[:, None] * self._points(lines, t))
        np.add.at(by_radius, k, -by_border)
        by_way[j] += (by_border * (t - through @ way)) @ self._ways[k]
        by_way[j] -= (by_border * (self._ways[k] @ way)) @ through
        by_radius[j] += by_border.sum()

        # Close to the origin, a small step of an anchor does not turn its direction.
        turn = by_way - np.sum(by_way * self._ways, axis=1, keepdims=True) * self._ways
        arms = np.where(self._radii > 0.02, self._radii, np.inf)
        return self.by_replicate(by_line), turn / arms[:, None] + by_radius[:, None] * self._ways


def failed_runs_of(bundles: list[Bundle]) -> FailedRuns:
    return FailedRuns(
        sum(bundle.failed_runs for bundle in bundles),
        sum(bundle.runs for bundle in bundles),
        sum(bundle.failed_mass for bundle in bundles),
        next((b.failed_at for b in bundles if b.failed_at is not None), None),
    )
