"""From a point that fails, or nearly does, to the most probable point of its failure region."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm
from openmdao.core.analysis_error import AnalysisError

from rbdo_mdao._arrays import Array
from rbdo_mdao._errors import BudgetEndedError
from rbdo_mdao.reliability.sampling._budget import Metered, fails
from rbdo_mdao.reliability.search._curvature import Curvature
from rbdo_mdao.reliability.search._local import NearestOnSurface, Point, Stop, search, visit

#: Sampling needs only a rough design point.
TOL = 0.02
_SAME = 0.95  # Cosine of the angle within which two design points stand for one region.
_DEEP = 0.3  # From this share of g at the centre below zero, a climb first goes back to the limit.
_GAIN = 0.98  # A salvage goes on while it brings its point in to this share of the distance.


def search_runs(limit: Metered) -> int:
    """Return the runs after which one search is given up."""
    return 40 + 12 * limit.gradient_cost


def is_near(u: Array, known: list[Array]) -> bool:
    """Return whether `u` lies in nearly the same direction as a known point."""
    return any(u @ other > _SAME * norm(u) * norm(other) for other in known)


def joins(limit: Metered, failing: Array, known: list[Array]) -> bool:
    """Return whether failure goes on from a point halfway round to the nearest design point."""
    if not known or is_near(failing, known):
        return bool(known)
    nearest = max(known, key=lambda u: u @ failing / norm(u))
    between = failing / norm(failing) + nearest / norm(nearest)
    radius = max(float(norm(failing)), float(norm(nearest)) + 0.5)
    return not limit.value(between * radius / (norm(between) or 1.0)) >= 0


def foot(point: Point) -> Array:
    """Return the point of the tangent plane that is nearest the origin."""
    if not point.slope:
        return point.u
    return (point.downhill @ point.u + point.g / point.slope) * point.downhill


@dataclass(frozen=True)
class _NewDesignPoint(NearestOnSurface):
    """A search that ends as soon as it is plainly bound for a known design point."""

    known: list[Array]

    def outside(self, here: Point) -> bool:
        return self.bound_for_known(here) or abs(here.g) >= 10 * self.reach * here.slope

    def bound_for_known(self, here: Point) -> bool:
        if not here.slope:
            return False
        distance = here.downhill @ here.u + here.g / here.slope
        return is_near(here.downhill, [u for u in self.known if distance > 0.8 * norm(u)])


def climb(
    limit: Metered, start: Array, centre_g: float, known: list[Array], reach: float
) -> Array | None:
    """Return the design point that `start` leads to by gradients.

    It is empty if that point is known already, and None if gradients lead nowhere.
    """
    goal = _NewDesignPoint(reach, known)
    with suppress(AnalysisError, BudgetEndedError):
        if not limit.value(start) > -_DEEP * centre_g:
            start = _boundary(limit, start, 4)
        if here := visit(limit, start):
            found = search(limit, goal, here, Curvature.zero(limit.size), TOL, 15)
            if found.stop is Stop.CONVERGED:
                return foot(found.point)
            if goal.bound_for_known(found.point):
                return np.zeros(0)
    return None


def salvage(
    limit: Metered, trail: list[tuple[Array, float]], known: list[Array], rng: np.random.Generator
) -> Array | None:
    """Return a rough design point from the nearest failure on a search's trail, if there is one.

    It uses signs alone, so kinks, jumps and failed runs do not stop it. Each round scatters points
    about the boundary and moves to the mean of those that fail.
    """
    failures = [u for u, g in trail if u.any() and not g >= 0]
    if not failures:
        return None
    best = _boundary(limit, min(failures, key=norm), 6)
    count, spread, idle = min(8 + 2 * limit.size, 64), 0.5, 0
    for _ in range(20):
        radius = float(norm(best))
        if idle == 3 or is_near(best, [u for u in known if norm(u) < radius]):
            break
        steps = rng.standard_normal((count // 2, limit.size))
        trials = best + spread * radius / np.sqrt(limit.size) * np.vstack([steps, -steps])
        trials *= radius / norm(trials, axis=1, keepdims=True)
        failed = trials[fails(limit.values(trials))]
        if len(failed):
            mean = failed.mean(axis=0)
            mean *= radius / norm(mean)
            best = _boundary(limit, failed[0] if limit.value(mean) >= 0 else mean, 6, 0.5)
        gained = norm(best) < _GAIN * radius
        spread, idle = (spread, 0) if gained else (spread / 2, idle + 1)
    return best


def _boundary(limit: Metered, failing: Array, halvings: int, inner: float = 0.0) -> Array:
    """Return a failing point near the boundary, on the ray from the centre to `failing`."""
    outer = 1.0
    for _ in range(halvings):
        middle = (inner + outer) / 2
        inner, outer = (middle, outer) if limit.value(middle * failing) >= 0 else (inner, middle)
    return outer * failing
