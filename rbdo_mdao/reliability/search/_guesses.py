"""Where searches for a design point start: by the centre's slope and the last design's answer."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._limit_state import LimitState
from rbdo_mdao.reliability.search._curvature import Curvature
from rbdo_mdao.reliability.search._local import LONGEST_STEP, NearestOnSurface, Point, Search

#: Directions this far apart may lead to different design points.
ELSEWHERE = 0.4
_OFF_AXIS = 0.02  # Radians by which a first guess is turned aside.


@dataclass(frozen=True)
class Footprint:
    """What a search leaves for the next one, at another design."""

    p: Array
    centre: Point
    point: Point
    curvature: Curvature
    hollow: bool

    def fits(self, p: Array, radius: float) -> bool:
        """Return whether the point itself is the best first guess for the lowest g in a ball."""
        if self.hollow:
            return self.point.radius < radius
        return np.array_equal(p, self.p) and abs(self.point.radius - radius) < 1e-9 * radius


@dataclass(frozen=True)
class Guesses:
    limit: LimitState
    centre: Point
    last: Footprint | None
    seed: int

    def expected_index(self) -> float:
        """Return the centre's linear estimate of the index, corrected as it last needed to be."""
        if self.centre.slope == 0:
            return np.copysign(np.inf, self.centre.g)
        linear = self.centre.g / self.centre.slope
        last = self.usable_last()
        if last and linear > 0 and last.centre.g > 0:
            before = last.centre.g / last.centre.slope
            index = last.point.radius + last.point.g / last.point.slope
            if index > 0:
                return linear * (index / before) ** min(1.0, linear / before)
        return linear

    def usable_last(self) -> Footprint | None:
        """Return the last footprint, unless the limit state has turned too far since."""
        last = self.last
        if last is None or 0 in (last.point.radius, last.point.slope, last.centre.slope):
            return None
        return last if norm(last.centre.downhill - self.centre.downhill) < ELSEWHERE else None

    def first_direction(self) -> Array:
        """Return the last design point's direction, turned as the gradient at the centre has."""
        direction, last = self.centre.downhill, self.usable_last()
        if last:
            outward = last.point.u / last.point.radius
            side = 1.0 if outward @ last.point.downhill >= 0 else -1.0
            direction = side * outward + self.centre.downhill - last.centre.downhill
        moved = self.limit.response.moved_from(last.p) if last else 1.0
        return turned_aside(direction, moved, self.seed)

    def first_guess(self, goal: NearestOnSurface, tol: float) -> Array:
        last = self.usable_last()
        same_design = last and np.array_equal(last.p, self.limit.response.p)
        if last and same_design and goal.residual(last.point) <= tol:
            return last.point.u
        farthest = max(LONGEST_STEP, 1.5 * last.point.radius if last else 0)
        return min(self.expected_index(), farthest) * self.first_direction()

    def was_beyond(self, reach: float) -> bool:
        last = self.usable_last()
        if last is None or last.point.g <= 0 or last.point.radius < 0.999 * reach:
            return False
        return self.centre.g * last.centre.slope > 0.8 * last.centre.g * self.centre.slope

    def rivals(self, found: Search) -> Iterator[Array]:
        """Yield other directions in which a design point may lie."""
        own = found.point.u / (found.point.radius or 1.0)
        directions = [self.centre.downhill]
        if self.last and self.last.point.radius > 0:
            directions.append(self.last.point.u / self.last.point.radius)
        if (mirror := self.mirror(found.point.u)) is not None:
            directions.append(mirror / found.point.radius)
        return (d for d in directions if d.any() and norm(d - own) > ELSEWHERE)

    def mirror(self, u: Array) -> Array | None:
        """Return the image of a point far off the centre's gradient, on the other side of that.

        A search that has slid off a saddle might as well have slid the other way.
        """
        axis = self.centre.downhill
        if not u.any() or norm(u / norm(u) - axis) <= ELSEWHERE:
            return None
        return 2 * (u @ axis) * axis - u

    def scout(self, radius: float, g_best: float) -> list[Array]:
        """Return the most promising of a few points on the sphere."""
        size = self.limit.size
        direction = random_direction(size, self.seed)
        points = radius * np.array([direction, -direction])
        values = self.limit.values(points)
        hollow_before = (
            self.last is not None and self.last.hollow and self.last.p is not self.limit.response.p
        )
        if not (values < g_best).any() and size <= 50 and not hollow_before:
            axes = radius * np.vstack([np.eye(size), -np.eye(size)])
            # Off the axes a little, for the same reason as a first guess.
            axes += _OFF_AXIS * points[0]
            axes *= radius / norm(axes, axis=1, keepdims=True)
            points, values = np.vstack([points, axes]), np.r_[values, self.limit.values(axes)]
        values = np.where(values == self.centre.g, np.nan, values)
        return [] if np.isnan(values).all() else [points[np.nanargmin(values)]]


def turned_aside(direction: Array, moved: float = 1.0, seed: int = 0) -> Array:
    """Return a unit vector near `direction`; the nearer, the less the design has `moved`.

    A search that starts on an axis of symmetry stays on it, and would take a saddle there for the
    design point.
    """
    direction = direction + _OFF_AXIS * moved * random_direction(direction.size, seed)
    return direction / norm(direction)


def random_direction(size: int, seed: int) -> Array:
    """Return a unit vector none of whose entries is near zero."""
    rng = np.random.default_rng(seed)
    direction = rng.uniform(0.5, 1.5, size) * rng.choice([-1.0, 1.0], size)
    return direction / norm(direction)
