"""The most probable point at which several limit states all fail."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize, nnls

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._limit_state import LimitState
from rbdo_mdao.reliability._noise import WITHIN
from rbdo_mdao.reliability.search._local import Point, visit


def joint_design_point(
    limits: Sequence[LimitState], start: Array, origin: Array | None = None
) -> list[Point] | None:
    """Return every limit state at the nearest point where all fail, or None if none is found."""
    centre = np.zeros_like(start) if origin is None else origin
    first = [visit(limit, start) for limit in limits]
    slopes = np.array([point.slope if point else 0.0 for point in first])
    if not slopes.all():
        return None

    blur = max(point.blur.value for point in first if point)

    def failing(u: Array) -> Array:
        # A failed run is far from feasible, so that the line search steps back.
        return np.nan_to_num(-np.array([limit.value(u) for limit in limits]) / slopes, nan=-1e3)

    def jacobian(u: Array) -> Array:
        return np.nan_to_num(-np.array([limit.gradient(u) for limit in limits])) / slopes[:, None]

    found = minimize(
        lambda u: ((u - centre) @ (u - centre) / 2, u - centre),
        start,
        jac=True,
        method="SLSQP",
        bounds=[(-37, 37)] * start.size,
        constraints={"type": "ineq", "fun": failing, "jac": jacobian},
        options={"ftol": 1e-11 + WITHIN * blur, "maxiter": 50},
    )
    points = [point for limit in limits if (point := visit(limit, found.x)) and point.slope]
    if len(points) < len(limits) or any(p.g > 0 and not _is_active(p) for p in points):
        return None
    play = np.linalg.norm(found.x - centre) * max(point.play for point in points)
    return points if multipliers(points, centre)[1] < 1e-2 + play else None


def multipliers(points: list[Point], origin: Array) -> tuple[Array, float]:
    """Return the multipliers of the active limit states, and the error of optimality."""
    columns = [point.downhill * (point.g > 0 or _is_active(point)) for point in points]
    weights, error = nnls(np.transpose(columns), points[0].u - origin)
    return weights / [point.slope for point in points], error


def _is_active(point: Point) -> bool:
    return point.gap <= 1e-4 * point.slope
