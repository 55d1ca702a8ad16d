"""Sparing a search for those of many limit states that are plainly far from their target."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._design_point import random_direction
from rbdo_mdao.reliability._estimate import Estimate, Status, Value
from rbdo_mdao.reliability._limit_state import LimitState, OutputLimit, Response, sides_of
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability._two_sided import either_side

#: A mode with no more entries than this has every one searched.
FEW_ENTRIES = 20
_CLEARANCE = 0.5  # By how much of an index a screened limit state must clear its target.
_KEPT_WITHIN = 1e-3  # Over so small a change of design the fall of g is kept, for smooth partials.


@dataclass(frozen=True)
class _Fall:
    """How fast g fell per unit of index, toward the point `u`, at the design `p`."""

    p: Array
    rate: float
    u: Array


class Screen:
    """Estimates from the tangent plane at the centre, and four runs that test it.

    The runs put every variable at the target index at once, in two opposite pairs of corners. That
    is farther out than any worst case, so what the plane misses there is a cautious allowance.
    """

    def __init__(self, response: Response, target: float) -> None:
        self._response, self._radius = response, target + _CLEARANCE
        self._origin = np.zeros(response.size)
        self._centre = response.model_inputs(self._origin)[: response.size]
        first = np.sign(random_direction(response.size, 0))
        second = first * (-1.0) ** np.arange(response.size)
        corners = target * np.array([first, -first, second, -second])
        self._moves = response.transform.to_x(corners) - self._centre
        self._outputs = response.values(corners)

    def estimate(self, limit: LimitState, target: float, memory: Memory) -> Estimate | None:
        """Return an estimate if the limit state needs no search."""
        estimates = []
        for i, side in enumerate(sides_of(limit)):
            if (fall := self._fall(side, memory.part(("screen", i)))) is None:
                return None
            estimates.append(self._estimate(side, fall, target))
        return reduce(either_side, estimates)

    def _fall(self, limit: OutputLimit, memory: Memory) -> _Fall | None:
        response, g = self._response, limit.value(self._origin)
        if not g > 0:
            return None
        slopes = limit.sign * response.random_gradient(self._origin, limit.row)
        gradient = response.transform.pullback(self._origin, slopes)
        if not gradient.any() or not np.isfinite(gradient).all():
            return None
        u = -self._radius * gradient / np.linalg.norm(gradient)
        drop = float(slopes @ (self._centre - response.transform.to_x(u)))
        missed = np.max(g + self._moves @ slopes - limit.of_outputs(self._outputs), initial=0.0)
        if not (drop > 0 and g > 1.1 * drop + missed):  # A failed run makes this False too.
            return None
        fall = memory.notes.get("fall")
        if fall is None or response.moved_from(fall.p) > _KEPT_WITHIN:
            fall = memory.notes["fall"] = _Fall(response.p, drop / self._radius, u)
        return fall

    def _estimate(self, limit: OutputLimit, fall: _Fall, target: float) -> Estimate:
        g = Value(limit.value(self._origin), lambda: limit.sensitivity(self._origin))
        estimate = Estimate(
            g.affine(1 / fall.rate, 0.0),
            Status.OUT_OF_RANGE,
            "well clear of the target, so estimated from the centre without a search",
            downhill=fall.u / self._radius,
        )
        quantile = g.affine(limit.sign, limit.bound - limit.sign * target * fall.rate)
        return replace(estimate, quantile=quantile)
