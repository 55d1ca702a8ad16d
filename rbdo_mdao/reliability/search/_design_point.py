"""Finding design points: which local searches are made, and how their answers are challenged."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.linalg import norm

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._limit_state import LimitState
from rbdo_mdao.reliability._noise import WITHIN
from rbdo_mdao.reliability.search._bands import find_band
from rbdo_mdao.reliability.search._curvature import Curvature
from rbdo_mdao.reliability.search._guesses import ELSEWHERE, Footprint, Guesses, random_direction
from rbdo_mdao.reliability.search._local import (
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

_ON_THE_LIMIT = 1e-6  # in u
_SLOPED = 6.0  # A radius at which bounded variables still have a slope to follow.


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

    @property
    def guesses(self) -> Guesses:
        return Guesses(self.limit, self.centre, self.last, self.seed)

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

    def lowest(self, radius: float, enough: float = -np.inf) -> Search:
        """Return the lowest g within `radius` of the origin, or the first below `enough`."""
        goal = LowestInBall(radius, self.centre.g, enough)
        found = self.at_centre()
        if self.centre.slope > 0:
            last = self.guesses.usable_last()
            if last and last.fits(self.limit.response.p, radius):
                found = self._descend(goal, last.point.u)
            else:
                found = self._descend(goal, radius * self.guesses.first_direction())
            if found.point.g > self.centre.g:
                found = search(self.limit, goal, self.centre, found.curvature, *self._limits)
        if found.stop is Stop.LEFT:
            return found

        rivals = [radius * direction for direction in self.guesses.rivals(found)]
        if found.point.radius < 0.99 * radius and found.stop is not Stop.BLOCKED:
            # A hollow or a plateau says nothing about what lies beyond it.
            rivals += self.guesses.scout(radius, found.point.g)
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
        radius, linear = found.point.radius, self.guesses.expected_index()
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
        if self.guesses.was_beyond(reach):
            return self._by_radius(goal, reach)
        finder, radius = self, min(_SLOPED, reach)
        if not goal.outside(self.centre):
            # A direct search that takes long is cycling, so the slower, surer one takes over.
            patience = replace(self, maxiter=min(self.maxiter, 15 + 2 * self.limit.size))
            found = patience._descend(goal, self.guesses.first_guess(goal, self.tol))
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

        last = self.guesses.usable_last() if warm and here.slope > 0 else None
        if last and last.hollow:
            curvature = last.curvature.scaled(last.point.slope / here.slope)
        elif last and last.point.slope / last.centre.slope > 0.01 * here.slope / self.centre.slope:
            curvature = last.curvature
        else:
            curvature = learn(Curvature.zero(self.limit.size), self.centre, here)
        return search(self.limit, goal, here, curvature, *self._limits)

    def twin(self, u: Array, reach: float) -> Search | None:
        """Return the search for another design point opposite `u`, if there is one within reach."""
        own, mirror = visit(self.limit, u), self.guesses.mirror(u)
        if own is None or mirror is None:
            return None
        if not self.limit.value(mirror) < 2 * (reach - own.radius) * own.slope:
            return None
        found = self._descend(NearestOnSurface(reach, g_centre=self.centre.g), mirror, warm=False)
        apart = norm(found.point.u - u) > ELSEWHERE * own.radius
        near = found.stop is Stop.CONVERGED and found.point.radius < reach
        return found if apart and near else None

    def _challenged(self, goal: Goal, found: Search) -> Search:
        """Return `found`, or a nearer design point if a rival direction fails sooner."""
        for direction in self.guesses.rivals(found):
            u = found.point.radius * direction
            if self.limit.value(u) < -1e-6 * self.centre.g - WITHIN * found.point.noise.value:
                other = self._descend(goal, u, warm=False)
                if other.stop is not Stop.LEFT and other.point.radius < found.point.radius:
                    found = other
        return found

    def _is_saddle(self, found: Search, u: Array) -> bool:
        """Return whether a search that never left a flat centre should try from uphill."""
        return found.point is self.centre and self.limit.value(u) > self.centre.g
