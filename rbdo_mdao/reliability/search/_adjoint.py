"""How a design point moves with the design, for methods that build on it.

Let V(p, e) be half the squared distance from the point ``e * weights`` to the failure region. Then
dV/de is ``-weights @ u``, and dV/dp is the multipliers times dg/dp. So their mixed derivative gives
that of ``weights @ u`` in p from one short search with a shifted origin, however many entries p
has. It is good to about 0.1%.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._limit_state import LimitState
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability._noise import Noise
from rbdo_mdao.reliability.search._curvature import Curvature
from rbdo_mdao.reliability.search._joint_point import joint_design_point, multipliers
from rbdo_mdao.reliability.search._local import NearestOnSurface, Point, search, visit

_SHIFT = 2e-3


def design_point_adjoint(limit: LimitState, u: Array, weights: Array, memory: Memory) -> Array:
    """Return the derivative in p of ``weights @ u`` at a design point; NaN if the model fails."""
    if not weights.any():
        return np.zeros(limit.response.p.size)
    here = visit(limit, u)
    assert here is not None
    if here.downhill @ u < 0:  # The origin fails.
        limit, here, memory = limit.flipped(), here.flipped(), memory.complement
    # So near the origin the limit state is as good as flat, and noise would hide how it bends.
    if here.radius < 10 * _SHIFT or here.noise:
        return (weights @ here.downhill) * limit.sensitivity(u) / here.slope

    last = memory.footprints.get("surface")
    curvature = last.curvature if last else Curvature.zero(limit.size)

    def distance_slope(origin: Array) -> Array:
        shifted, point = _Shifted(limit, origin), replace(here, u=u - origin)
        if origin.any():
            goal = NearestOnSurface(np.inf)
            point = search(shifted, goal, point, curvature, 1e-3 * _SHIFT, 30).point
        return (point.radius + point.g / point.slope) / point.slope * shifted.sensitivity(point.u)

    return _mixed_derivative(distance_slope, weights)


def joint_adjoint(limits: Sequence[LimitState], points: list[Point], weights: Array) -> Array:
    """Return the same at the joint point of several limit states; 0 if that cannot be followed."""
    u, zero = points[0].u, np.zeros(limits[0].response.p.size)

    def distance_slope(origin: Array) -> Array:
        moved = joint_design_point(limits, u, origin) if origin.any() else points
        if moved is None:
            return zero + np.nan
        slopes = np.array([limit.sensitivity(moved[0].u) for limit in limits])
        return multipliers(moved, origin)[0] @ slopes

    if np.linalg.norm(weights) <= 1e-6 or not u.any() or any(p.noise for p in points):
        return zero
    return np.nan_to_num(_mixed_derivative(distance_slope, weights))


def _mixed_derivative(distance_slope: Callable[[Array], Array], weights: Array) -> Array:
    """Return the answer, given dV/dp as a function of the origin."""
    size = float(np.linalg.norm(weights))
    return -size * (distance_slope(_SHIFT * weights / size) - distance_slope(0 * weights)) / _SHIFT


@dataclass(frozen=True)
class _Shifted:
    """A limit state seen from another origin."""

    inner: LimitState
    origin: Array

    def value(self, u: Array) -> float:
        return self.inner.value(u + self.origin)

    def gradient(self, u: Array) -> Array:
        return self.inner.gradient(u + self.origin)

    def sensitivity(self, u: Array) -> Array:
        return self.inner.sensitivity(u + self.origin)

    def noise(self, u: Array) -> Noise:
        return self.inner.noise(u + self.origin)
