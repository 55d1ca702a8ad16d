"""A large, weighted set of lines on which a fitted surface stands in for the model."""

import numpy as np
from numpy.linalg import norm
from scipy.special import logsumexp, ndtr, ndtri, stdtrit

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.reliability._limit_state import LimitState
from rbdo_mdao.reliability.sampling._points import sobol_normals
from rbdo_mdao.reliability.sampling.lines._lines import Lines, Territories, beyond
from rbdo_mdao.reliability.sampling.lines._surface import Basis, fit

_PARTS = 8  # independent scrambles, whose differences give the pool's own error
_MOST_ENTRIES = 2**24
_SHARES = np.array([0.25, 0.375, 0.375])  # of lines spread narrowly, normally and widely
_ONE_BUNDLE = 0.4  # Cosine of the angle within which planes share one direction of lines.
_FACING = 0.2
_START = -5.0  # Lines begin here if no other region cuts them short.


def error_of_parts(parts: Array) -> float:
    """Return the 95% half-width of the mean of independent estimates."""
    return float(stdtrit(len(parts) - 1, 0.975) * parts.std(ddof=1) / np.sqrt(len(parts)))


def bundled(planes: Array) -> Array:
    """Return a point on each of a few lines that cross all these planes at a steep angle.

    A plane is given by its point nearest the origin, and the nearest plane comes first.
    """
    indices = norm(planes, axis=1)
    normals, weights = planes / indices[:, None], np.exp((indices[0] ** 2 - indices**2) / 2)
    points, left = [], np.ones(len(planes), dtype=bool)
    while left.any():
        bundle = left & (normals @ normals[np.argmax(left)] > _ONE_BUNDLE)
        direction = weights[bundle] @ normals[bundle]
        direction /= norm(direction)
        points.append(direction * _crossing(planes, np.zeros((1, direction.size)), direction))
        left &= ~bundle
    return np.array(points)


def _crossing(planes: Array, across: Array, direction: Array) -> Array:
    """Return the distance along each line at which it first crosses a plane that faces it."""
    facing = planes[planes @ direction > _FACING * norm(planes, axis=1)]
    return np.min((np.sum(facing**2, axis=1) - across @ facing.T) / (facing @ direction), axis=1)


class Pool:
    """Lines parallel to each design point, with weights that sum their probabilities to pf.

    The surface is fitted as a departure from the `planes` of a union's members, if there are any,
    and otherwise from the tangent plane of each region.
    """

    def __init__(
        self,
        limit: LimitState,
        points: Array,
        planes: Array | None,
        rtol: float,
        rng: np.random.Generator,
    ) -> None:
        self._limit, self._planes, self._rng, self._rtol = limit, planes, rng, rtol
        self.points, self.territories = points, Territories.around(points)
        self.indices, self.directions = self.territories.radii, self.territories.directions
        #: Lines are cut where what lies beyond is a small part of the error allowed.
        self.end = float(-ndtri(max(ndtr(-self.indices.min()) * rtol * 1e-5, 1e-300)))
        self._bases = []
        for k, direction in enumerate(self.directions):
            centres = self.territories.lines(1.5 * sobol_normals(32, limit.size, rng), k).feet
            self._bases.append(Basis(limit.response.transform, points[k], direction, centres))
        self._coefficients: dict[int, Array] = {}
        self._lowest = -np.inf
        self._fill(max(2 ** int(np.log2(2**17 / max(limit.size, 32))) // _PARTS, 32))

    def _fill(self, each: int) -> None:
        """Draw `each` lines for every part of every region."""
        size = self._limit.size
        self._base = np.vstack([sobol_normals(each, size, self._rng) for _ in range(_PARTS)])
        # Wide lines reach where a concave surface comes back in, and narrow ones serve a corner.
        spreads = (1 + min(1.2, 1.5 / np.sqrt(max(size - 1, 1)))) ** np.array([-1.0, 0, 1])
        self._base *= np.tile(np.repeat(spreads, (_SHARES * each).astype(int)), _PARTS)[:, None]

        self.region = np.repeat(np.arange(len(self.points)), len(self._base))
        self._features, weights, starts, orders, squares = [], [], [], [], []
        self._unfitted = np.empty((len(self.points), len(self._base)))
        for k, direction in enumerate(self.directions):
            lines = self.territories.lines(self._base, k)
            across = lines.feet
            squares.append(np.sum(across**2, axis=1))
            logs = np.outer(squares[k], 1 - spreads**-2) / 2 - (size - 1) * np.log(spreads)
            weights.append(np.exp(-logsumexp(logs, b=_SHARES, axis=1)) / len(across))
            self._unfitted[k] = self._first_guess(across, k)
            starts.append(np.maximum(lines.start, _START))
            self._features.append(np.hstack(self._bases[k](across), dtype=np.float32))
            orders.append(across[:, np.argmin(abs(direction))])
        self.weight, self.start = np.concatenate(weights), np.concatenate(starts)
        self._order = np.lexsort((np.concatenate(orders), self.region))
        # No line fails much nearer to the origin than the nearest design point.
        nearest = norm(self.points if self._planes is None else self._planes, axis=1).min()
        room = (0.9 * nearest) ** 2 - np.concatenate(squares)
        self._nearest = np.where(room > 0, np.sqrt(abs(room)), -np.inf)
        self._predict()

    def _predict(self) -> None:
        """Set `root`, the distance at which the fitted surface has each line start to fail."""
        roots = self._unfitted.copy()
        for k, coefficients in self._coefficients.items():
            roots[k] += self._features[k] @ coefficients.astype(np.float32)
        # A polynomial runs wild away from its data.
        self.root = np.clip(roots.ravel(), np.maximum(self._nearest, self._lowest), self.end)

    def lines(self, chosen: Indices) -> Lines:
        return self.territories.lines(self._base[chosen % len(self._base)], self.region[chosen])

    @property
    def predicted(self) -> Array:
        """The probability along each line, by the fitted surface."""
        return beyond(self.root, self.start, self.end)

    def sums(self, probability: Array) -> Array:
        """Return each independent part's estimate of each region's probability."""
        terms = (self.weight * probability).reshape(len(self.points), _PARTS, -1)
        return _PARTS * terms.sum(axis=2).T

    def choose(self, count: int, rng: np.random.Generator) -> tuple[Indices, Array]:
        """Return a stratified draw of lines, and the chance that one draw gives each.

        Most go where an error of the surface would matter most. The rest go everywhere, in case
        the surface is wrong about that.
        """
        t = np.clip(np.maximum(self.root, self.start), _START, self.end)
        likely = np.exp((self.indices.min() ** 2 - t**2) / 2)
        share = np.exp((self.indices.min() ** 2 - self.indices**2) / 4)[self.region]
        mixture = [self.weight * likely, np.sqrt(self.weight * likely), self.weight * share, share]
        chance = sum(f * m / m.sum() for f, m in zip((0.45, 0.3, 0.1, 0.15), mixture, strict=True))
        assert isinstance(chance, np.ndarray)
        marks = (np.arange(count) + rng.random(count)) / count
        places = np.searchsorted(np.cumsum(chance[self._order]), marks)
        chosen = self._order[np.minimum(places, len(chance) - 1)]
        return chosen, chance[chosen]

    def learn(self, surface: Array, earlier: Array) -> None:
        """Fit each region to points of the failure surface, at this design and `earlier` ones."""
        u = np.vstack([earlier, surface, self.points])
        old = np.arange(len(u)) < len(earlier)
        region = self.territories.owner(u)
        distance = np.sum(u * self.directions[region], axis=1)
        for k in range(len(self.points)):
            if (own := region == k).sum() > 3:
                across = self.territories.lines(u[own], k).feet
                rise, groups = distance[own] - self._first_guess(across, k), self._bases[k](across)
                trust = 1 / (1 + np.maximum(rise, 0) ** 2 + np.maximum(-rise - 1, 0))
                self._coefficients[k] = fit(groups, rise, trust, old[own])
        self._lowest = distance.min() - 1 if self._planes is None else -np.inf
        self._predict()
        most = _MOST_ENTRIES * (1 if self._planes is None else 4)
        # More lines cost no model runs, so the pool grows until its own error hardly matters.
        while 4 * sum(features.size for features in self._features) <= most:
            parts = self.sums(self.predicted).sum(axis=1)
            if error_of_parts(parts) <= 0.3 * self._rtol * parts.mean():
                break
            self._fill(4 * len(self._base) // _PARTS)

    def moved(self, earlier: Array) -> Array:
        """Return points of an earlier design's surface, moved by the mean shift to this one."""
        region, moved = self.territories.owner(earlier), earlier.copy()
        for k in set(region) & set(self._coefficients):
            own, direction = region == k, self.directions[k]
            across = self.territories.lines(earlier[own], k).feet
            features = np.hstack(self._bases[k](across))
            roots = self._first_guess(across, k) + features @ self._coefficients[k]
            moved[own] += np.median(roots - earlier[own] @ direction) * direction
        return moved

    def _first_guess(self, across: Array, k: int) -> Array:
        if self._planes is None:
            return np.full(len(across), self.indices[k])
        return _crossing(self._planes, across, self.directions[k])
