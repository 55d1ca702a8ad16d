"""How the design point moves with the design, for methods that build on it."""

from dataclasses import dataclass, replace

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._curvature import Curvature
from rbdo_mdao.reliability._limit_state import LimitState
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability._search import NearestOnSurface, Point, search, visit

_SHIFT = 2e-3


def design_point_adjoint(limit: LimitState, u: Array, weights: Array, memory: Memory) -> Array:
    """Return the derivative in p of ``weights @ u``, where `u` is the design point of `limit`.

    Let V(p, e) be half the squared distance from the point ``e * weights`` to the limit state. Then
    dV/de is ``-weights @ u`` and dV/dp is the multiplier times dg/dp, so their mixed derivative
    gives the answer from one short search with a shifted origin, however many entries p has. It is
    good to about 0.1%, and NaN where the model fails.
    """
    size = float(np.linalg.norm(weights))
    if size == 0:
        return np.zeros(limit.response.p.size)
    here = visit(limit, u)
    assert here is not None
    if here.downhill @ u < 0:  # The origin fails.
        limit, here, memory = limit.flipped(), here.flipped(), memory.complement
    if here.radius < 10 * _SHIFT:  # So near the origin, the limit state is as good as flat.
        return (weights @ here.downhill) * limit.sensitivity(u) / here.slope

    shifted = _Shifted(limit, _SHIFT * weights / size)
    last = memory.footprints.get("surface")
    curvature = last.curvature if last else Curvature.zero(limit.size)
    start = replace(here, u=u - shifted.origin)
    there = search(shifted, NearestOnSurface(np.inf), start, curvature, 1e-3 * _SHIFT, 30).point
    return -size * (_distance_slope(shifted, there) - _distance_slope(limit, here)) / _SHIFT


def _distance_slope(limit: "LimitState | _Shifted", point: Point) -> Array:
    return (point.radius + point.g / point.slope) / point.slope * limit.sensitivity(point.u)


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
