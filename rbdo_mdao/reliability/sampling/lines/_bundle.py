"""A fixed set of lines toward one design point, whose sum is smooth in the design."""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm
from scipy.special import ndtr

from rbdo_mdao._arrays import Array, Indices, Mask
from rbdo_mdao.reliability._limit_state import LimitState
from rbdo_mdao.reliability._noise import WITHIN
from rbdo_mdao.reliability.sampling._anchors import NEGLIGIBLE, Anchor
from rbdo_mdao.reliability.sampling._estimate import weighted_rows
from rbdo_mdao.reliability.sampling._limits import Runs
from rbdo_mdao.reliability.sampling._points import REPLICATES, normal_density, replicated_points
from rbdo_mdao.reliability.sampling._roots import Brackets, Roots, find_roots, scan
from rbdo_mdao.reliability.sampling.lines._lines import Lines

_SPACING = 0.5  # of a scan, which can miss an interval that is shorter
_TOL = 1e-6  # A secant step leaves far less, so that differences of pf agree with its partials.
_JUMP = 1e-3  # If g is this far from zero beside a root, in units of its slope, it jumps there.
_BATCH_ENTRIES = 2**20


@dataclass(frozen=True)
class _Crossings:
    """Where some lines enter an event (sign 1) and leave it (-1), in order of line and distance."""

    starts_inside: Mask
    #: The line of each crossing.
    which: Indices
    signs: Array
    roots: Roots


class Bundle:
    """The lines toward anchor `j`, through the event where ``side * g < 0``."""

    def __init__(
        self, limit: LimitState, anchors: list[Anchor], j: int, count: int, seed: int, side: float
    ) -> None:
        self._limit, self._j, self._side, self._anchor = limit, j, side, anchors[j]
        ways = np.array([anchor.direction for anchor in anchors])
        radii = np.array([anchor.radius for anchor in anchors])
        chunks = list(replicated_points(count, limit.size, seed))
        self._replicates = np.concatenate([np.full(len(u), replicate) for replicate, u in chunks])
        self._through, ratio = self._anchor.widened(np.vstack([u for _, u in chunks]))
        self._weights = ratio / ratio.sum()  # A sum of 1 keeps a flat limit state exact.
        # One more line passes through the anchor itself. It is a trial, and is not counted.
        self._lines = Lines(ways, radii, j, np.vstack([self._through, 0 * ways[j]]))
        self.runs, self._noise = Runs(limit), limit.noise(self._lines.feet[0]).value
        #: The lines on which a run failed.
        self._broken = np.zeros(count + 1, dtype=bool)
        slope = abs(np.nan_to_num(limit.gradient(self._anchor.u) @ ways[j]))
        slope = slope or abs(np.nan_to_num(limit.value(0 * ways[j]))) or 1.0
        self._found = found = self._cross(count, slope)
        self._abrupt = ~(abs(found.roots.last_g) < _JUMP * slope + 2 * WITHIN * self._noise)
        tails = ndtr(-found.roots.t) * self._weights[found.which]
        self.masses = found.starts_inside * ndtr(-self._lines.start[:count]) * self._weights
        self.masses += np.bincount(found.which, found.signs * tails, count)
        self.abrupt_mass = float(tails[self._abrupt].sum())
        thin = (np.diff(found.which) == 0) & (np.diff(found.roots.t) < _SPACING)
        self.thin_mass = -float(np.diff(tails)[thin].sum())
        self.failed_mass = float(tails[self._abrupt & self._broken[found.which]].sum())

    def by_replicate(self, terms: Array) -> Array:
        """Return the sum of one row for each line, in equal parts but for their sampling error."""
        total = terms.sum(axis=0)
        parts = np.tile(total / REPLICATES, (REPLICATES, 1))
        np.add.at(parts, self._replicates, terms - np.outer(self._weights, total))
        return parts

    def _cross(self, count: int, slope: float) -> _Crossings:
        """Find the crossings, by a scan of every line only if a few trials show the need."""
        radius = self._anchor.radius
        reach = np.sqrt(radius**2 + NEGLIGIBLE) + _SPACING
        start = np.clip(self._lines.start, -reach, 2 * reach)
        end = np.maximum(start, reach)

        def scanned(which: Indices) -> Brackets:
            low, high = start[which, None], end[which, None]
            first, last = (low.min() - radius) // _SPACING, (high.max() - radius) // _SPACING
            t = np.clip(radius + _SPACING * (np.arange(first - 1, last + 2) + 0.1), low, high)
            return Brackets.of_grid(which, t, scan(self._along, which, t))

        outermost = np.argsort(norm(self._lines.feet, axis=1))[-2:]
        trial = scanned(np.unique(np.r_[0, 1, outermost, count]))
        if (trial.signs < 0).any() or not (count in trial.lines or trial.starts_inside[-1]):
            every = scanned(np.arange(count))
            roots = every.refined(self._along, _TOL, self._noise)
            return _Crossings(every.starts_inside, every.lines, every.signs, roots)
        # Each line is taken to enter the event once, if at all.
        ones, start, end = np.ones(count), start[:count], end[:count]
        roots = find_roots(
            self._along, radius * ones, slope * ones, (start, end), _TOL, self._noise
        )
        inside = (roots.t == start) & ((roots.last_g < 0) | (start < end))
        which = np.flatnonzero((start < roots.t) & (roots.t < end))
        return _Crossings(inside, which, np.ones(which.size), roots[which])

    def _along(self, which: Indices, t: Array) -> Array:
        rows = max(_BATCH_ENTRIES // self._limit.size, 1)
        parts = (slice(first, first + rows) for first in range(0, max(t.size, 1), rows))
        g = np.concatenate([self.runs.at(self._lines.points(t[s], which[s])) for s in parts])
        self._broken[which[np.isneginf(g)]] = True
        return self._side * np.where(g == 0, np.finfo(float).tiny, g)

    def slope(self) -> tuple[Array, Array]:
        """Return the probability's derivative in p, by replicate, and in each anchor's position."""
        limit, j, way, lines = self._limit, self._j, self._anchor.direction, self._lines
        found = self._found
        ways, radii = lines.ways, lines.radii
        by_line = np.zeros((self._weights.size, limit.response.p.size))
        by_way, by_radius = np.zeros(ways.shape), np.zeros(len(ways))

        # Each root moves so that g stays zero.
        by_root = -found.signs * normal_density(found.roots.t) * self._weights[found.which]
        used = ~self._abrupt & (abs(by_root) > 1e-6 * abs(by_root).sum())
        if used.any():
            which, t, by_root = found.which[used], found.roots.t[used], by_root[used]
            u, through = lines.points(found.roots.last_t[used], which), self._through[which]
            gradients = weighted_rows(limit, limit.gradient, u, np.ones(t.size))
            by_value = -by_root / np.where(gradients @ way, gradients @ way, np.inf)
            np.add.at(by_line, which, weighted_rows(limit, limit.sensitivity, u, by_value))
            by_way[j] = by_root @ through + (by_value * (t - through @ way)) @ gradients

        # So does the border with a neighbour, on lines that start inside the event.
        which = np.flatnonzero(found.starts_inside & np.isfinite(lines.start[:-1]))
        k = lines.borders[which].argmax(axis=1)
        t = lines.start[which]
        through = self._through[which]
        by_border = -normal_density(t) * self._weights[which] / (1 - ways[k] @ way)
        np.add.at(by_way, k, by_border[:, None] * lines.points(t, which))
        np.add.at(by_radius, k, -by_border)
        by_way[j] += (by_border * (t - through @ way)) @ ways[k]
        by_way[j] -= (by_border * (ways[k] @ way)) @ through
        by_radius[j] += by_border.sum()

        # Close to the origin, a small step of an anchor does not turn its direction.
        turn = by_way - np.sum(by_way * ways, axis=1, keepdims=True) * ways
        arms = np.where(radii > 0.02, radii, np.inf)
        return self.by_replicate(by_line), turn / arms[:, None] + by_radius[:, None] * ways
