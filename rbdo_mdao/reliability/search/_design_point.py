"""Finding design points: where the local searches start, and how their answers are challenged."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.linalg import norm

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._limit_state import LimitState
from rbdo_mdao.reliability._noise import WITHIN
from rbdo_mdao.reliability.search._bands import find_band
from rbdo_mdao.reliability.search._curvature import Curvature
from rbdo_mdao.reliability.search._local import (
    LONGEST_STEP,
    Goal,
    LowestInBall,
    NearestOnSurface,
    Point,
    Search,
    Stop,
    learn,
    search,
    visit,
)

_OFF_AXIS = 0.02  # Radians by which a first guess is turned aside.
_ON_THE_LIMIT = 1e-6  # in u
_SLOPED = 6.0  # A radius at which bounded variables still have a slope to follow.
_ELSEWHERE = 0.4  # Directions this far apart may lead to different design points.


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
class Finder:
    """The design-point searches of one limit state at one design.

    The centre, u = 0, is run at every design. It gives the index its sign and the margin its
    scale, and it shows when the last design point has gone stale. All modes share that run.
    """

    limit: LimitState
    centre: Point
    last: Footprint | None
    tol: float
    maxiter: int
    seed: int

    @classmethod
    def start(cls, limit: LimitState, tol: float, maxiter: int, seed: int) -> "Finder":
        origin = np.zeros(limit.size)
        aside = 1e-4 * random_direction(limit.size, seed)  # for a model singular at the centre
        for u in (origin, aside, -aside):
            if centre := visit(limit, u):
                return cls(limit, centre, None, tol, maxiter, seed)
        raise limit.response.failure(origin)

    def flipped(self) -> "Finder":
        """Return the finder of the complementary event."""
        return replace(self, limit=self.limit.flipped(), centre=self.centre.flipped(), last=None)

    def footprint(self, found: Search) -> Footprint:
        return Footprint(
            self.limit.response.p, self.centre, found.point, found.curvature, found.hollow
        )

    def after(self, found: Search) -> "Finder":
        """Return a finder whose searches continue from `found`."""
        return replace(self, last=self.footprint(found))

    def at_centre(self) -> Search:
        """Return a search that ended where it began."""
        return Search(self.centre, Stop.CONVERGED, Curvature.zero(self.limit.size))

    def expected_index(self) -> float:
        """Return the centre's linear estimate of the index, corrected as it last needed to be."""
        if self.centre.slope == 0:
            return np.copysign(np.inf, self.centre.g)
        linear = self.centre.g / self.centre.slope
        last = self._usable_last()
        if last and linear > 0 and last.centre.g > 0:
            before = last.centre.g / last.centre.slope
            index = last.point.radius + last.point.g / last.point.slope
            if index > 0:
                return linear * (index / before) ** min(1.0, linear / before)
        return linear

    def lowest(self, radius: float, enough: float = -np.inf) -> Search:
        """Return the lowest g within `radius` of the origin, or the first below `enough`."""
        goal = LowestInBall(radius, self.centre.g, enough)
        found = self.at_centre()
        if self.centre.slope > 0:
            last = self._usable_last()
            if last and last.fits(self.limit.response.p, radius):
                found = self._descend(goal, last.point.u)
            else:
                found = self._descend(goal, radius * self._first_direction())
            if found.point.g > self.centre.g:
                found = search(self.limit, goal, self.centre, found.curvature, *self._limits)
        if found.stop is Stop.LEFT:
            return found

        rivals = [radius * direction for direction in self._rivals(found)]
        if found.point.radius < 0.99 * radius and found.stop is not Stop.BLOCKED:
            # A hollow or a plateau says nothing about what lies beyond it.
            rivals += self._scout(radius, found.point.g)
        for u in rivals:
            if self.limit.value(u) < found.point.g or self._is_saddle(found, u):
                other = self._descend(goal, u, warm=False)
                found = other if other.point.g < found.point.g else found
        inside = found.stop is Stop.CONVERGED and found.point.radius < 0.99 * radius
        return replace(found, hollow=inside)

    def nearest(self, reach: float) -> tuple[Search, bool]:
        """Return the nearest point of g = 0 and True, for a safe centre.

        If nothing fails within `reach`, return the lowest g there and False.
        """
        goal = NearestOnSurface(reach, g_centre=self.centre.g, round_off=self._round_off())
        found, on_surface = self._nearest(goal)
        radius, linear = found.point.radius, self.expected_index()
        if self.last or radius < 5 or abs(radius - linear) < 0.01 * radius or linear == np.inf:
            return found, on_surface
        # A first search that ends so far out may have strode over a band of failure.
        failed = find_band(
            self.limit.values, min(0.9 * radius, 6) * self.centre.downhill, 0.8, self.centre.noise
        )
        if failed is not None and (here := visit(self.limit, failed)):
            nearer = search(self.limit, goal, here, Curvature.zero(failed.size), *self._limits)
            if nearer.stop is not Stop.CONVERGED or nearer.point.radius > here.radius:
                nearer = Search(here, Stop.STALLED, nearer.curvature)
            return nearer, True
        return found, on_surface

    def _round_off(self) -> float:
        """Return g at the centre if that all but lies on the surface, as a long step confirms."""
        centre = self.centre
        if centre.g > _ON_THE_LIMIT * centre.slope:
            return 0.0
        fall = centre.g - self.limit.value(0.1 * centre.downhill)
        return centre.g if centre.g < 100 * _ON_THE_LIMIT * abs(fall) else 0.0

    def _nearest(self, goal: NearestOnSurface) -> tuple[Search, bool]:
        reach = goal.reach
        if self._was_beyond(reach):
            return self._by_radius(goal, reach)
        finder, radius = self, min(_SLOPED, reach)
        if not goal.outside(self.centre):
            # A direct search that takes long is cycling, so the slower, surer one takes over.
            patience = replace(self, maxiter=min(self.maxiter, 15 + 2 * self.limit.size))
            found = patience._descend(goal, self._first_guess(goal))
            if found.stop is Stop.CONVERGED and found.point.radius <= reach:
                return self._challenged(goal, found), True
            if abs(found.point.g) < self.centre.g:
                finder = self.after(found)
                if found.stop is Stop.BLOCKED:
                    return found, False
                if found.stop is not Stop.LEFT or found.point.slope * reach > found.point.g:
                    radius = min(found.point.radius, reach)
        return finder._by_radius(goal, radius)

    def _by_radius(self, goal: NearestOnSurface, radius: float) -> tuple[Search, bool]:
        """Find the radius at which the lowest g is zero. That g only falls as the radius grows."""
        finder, safe, unsafe = self, 0.0, np.inf
        for _ in range(40):
            tol = self.tol if radius == goal.reach else max(self.tol, 1e-3)
            low = replace(finder, tol=tol).lowest(radius, enough=-0.05 * self.centre.g)
            finder, point = self.after(low), low.point
            if point.g > 0 and (radius == goal.reach or low.stop is Stop.BLOCKED):
                return low, False
            slope = min(point.slope, 10 * self.centre.g)
            if point.gap < 1e-2 * slope or low.stop is Stop.MAXITER:
                found = search(self.limit, goal, point, low.curvature, *self._limits)
                if found.stop is Stop.CONVERGED:
                    return self._challenged(goal, found), True
                if point.gap < 1e-4 * slope or low.stop is Stop.MAXITER:
                    break
            safe, unsafe = (radius, unsafe) if point.g > 0 else (safe, min(radius, point.radius))
            if unsafe - safe < 1e-4:
                break
            newton = point.radius + point.g / slope if slope else np.inf
            if unsafe < np.inf:
                trusted = (
                    safe < newton < unsafe and -point.g < self.centre.g and slope == point.slope
                )
                radius = newton if trusted else (safe + unsafe) / 2
            elif low.hollow or point.slope * radius < 1e-2 * (self.centre.g - point.g):
                radius = goal.reach  # g has levelled off.
            else:
                radius = min(max(newton, 1.2 * radius), 2 * radius, goal.reach)
        return replace(low, stop=Stop.MAXITER if low.stop is Stop.MAXITER else Stop.STALLED), True

    @property
    def _limits(self) -> tuple[float, int]:
        return self.tol, self.maxiter

    def _descend(self, goal: Goal, guess: Array, *, warm: bool = True) -> Search:
        """Search from `guess`, drawn toward the centre if the model fails or g overshoots."""
        here = None
        for _ in range(12):
            g = self.limit.value(guess)
            overshot = isinstance(goal, NearestOnSurface) and abs(g) > self.centre.g > 0
            if not overshot and (here := visit(self.limit, guess)):
                break
            guess = guess * (max(self.centre.g / (self.centre.g - g), 0.5) if g < 0 else 0.5)
        here = here or self.centre

        last = self._usable_last() if warm and here.slope > 0 else None
        if last and last.hollow:
            curvature = last.curvature.scaled(last.point.slope / here.slope)
        elif last and last.point.slope / last.centre.slope > 0.01 * here.slope / self.centre.slope:
            curvature = last.curvature
        else:
            curvature = learn(Curvature.zero(self.limit.size), self.centre, here)
        return search(self.limit, goal, here, curvature, *self._limits)

    def _usable_last(self) -> Footprint | None:
        """Return the last footprint, unless the limit state has turned too far since."""
        last = self.last
        if last is None or 0 in (last.point.radius, last.point.slope, last.centre.slope):
            return None
        return last if norm(last.centre.downhill - self.centre.downhill) < _ELSEWHERE else None

    def _first_direction(self) -> Array:
        """Return the last design point's direction, turned as the gradient at the centre has."""
        direction, last = self.centre.downhill, self._usable_last()
        if last:
            outward = last.point.u / last.point.radius
            side = 1.0 if outward @ last.point.downhill >= 0 else -1.0
            direction = side * outward + self.centre.downhill - last.centre.downhill
        moved = self.limit.response.moved_from(last.p) if last else 1.0
        return turned_aside(direction, moved, self.seed)

    def _first_guess(self, goal: NearestOnSurface) -> Array:
        last = self._usable_last()
        same_design = last and np.array_equal(last.p, self.limit.response.p)
        if last and same_design and goal.residual(last.point) <= self.tol:
            return last.point.u
        farthest = max(LONGEST_STEP, 1.5 * last.point.radius if last else 0)
        return min(self.expected_index(), farthest) * self._first_direction()

    def _was_beyond(self, reach: float) -> bool:
        last = self._usable_last()
        if last is None or last.point.g <= 0 or last.point.radius < 0.999 * reach:
            return False
        return self.centre.g * last.centre.slope > 0.8 * last.centre.g * self.centre.slope

    def _rivals(self, found: Search) -> Iterator[Array]:
        """Yield other directions in which a design point may lie."""
        own = found.point.u / (found.point.radius or 1.0)
        directions = [self.centre.downhill]
        if self.last and self.last.point.radius > 0:
            directions.append(self.last.point.u / self.last.point.radius)
        if (mirror := self._mirror(found.point.u)) is not None:
            directions.append(mirror / found.point.radius)
        return (d for d in directions if d.any() and norm(d - own) > _ELSEWHERE)

    def _mirror(self, u: Array) -> Array | None:
        """Return the image of a point far off the centre's gradient, on the other side of that.

        A search that has slid off a saddle might as well have slid the other way.
        """
        axis = self.centre.downhill
        if not u.any() or norm(u / norm(u) - axis) <= _ELSEWHERE:
            return None
        return 2 * (u @ axis) * axis - u

    def twin(self, u: Array, reach: float) -> Search | None:
        """Return the search for another design point opposite `u`, if there is one within reach."""
        own, mirror = visit(self.limit, u), self._mirror(u)
        if own is None or mirror is None:
            return None
        if not self.limit.value(mirror) < 2 * (reach - own.radius) * own.slope:
            return None
        found = self._descend(NearestOnSurface(reach, g_centre=self.centre.g), mirror, warm=False)
        apart = norm(found.point.u - u) > _ELSEWHERE * own.radius
        near = found.stop is Stop.CONVERGED and found.point.radius < reach
        return found if apart and near else None

    def _challenged(self, goal: Goal, found: Search) -> Search:
        """Return `found`, or a nearer design point if a rival direction fails sooner."""
        for direction in self._rivals(found):
            u = found.point.radius * direction
            if self.limit.value(u) < -1e-6 * self.centre.g - WITHIN * found.point.noise.value:
                other = self._descend(goal, u, warm=False)
                if other.stop is not Stop.LEFT and other.point.radius < found.point.radius:
                    found = other
        return found

    def _scout(self, radius: float, g_best: float) -> list[Array]:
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

    def _is_saddle(self, found: Search, u: Array) -> bool:
        """Return whether a search that never left a flat centre should try from uphill."""
        return found.point is self.centre and self.limit.value(u) > self.centre.g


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
