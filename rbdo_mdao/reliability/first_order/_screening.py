"""Sparing a search for those of many limit states that are plainly far from their target."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._estimate import Estimate, Status, Value
from rbdo_mdao.reliability._limit_state import LimitState, OutputLimit, Response, sides_of
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability._two_sided import either_side
from rbdo_mdao.reliability.search._guesses import random_direction

#: A mode with no more entries than this has every one searched.
FEW_ENTRIES = 20
_CLEARANCE = 0.5  # By how much of an index a screened limit state must clear its target.
_RETREAT = 0.6  # toward the centre, from a corner at which the model fails
_KEPT_WITHIN = 1e-3  # Over so small a change of design the fall of g is kept, for smooth partials.


def constant_index(limit: LimitState, u: Array, target: float, memory: Memory) -> Estimate:
    """Return the estimate for an output that no random variable moves; `u` is the centre."""
    g = Value(limit.value(u), lambda: limit.sensitivity(u))
    memory.first_size = memory.first_size or abs(g.value)
    return Estimate(
        g.affine(1 / (limit.scale or memory.first_size or 1.0), target),
        Status.DOUBTFUL,
        "no random variable moved the output toward its limit at any point tried, so it is "
        "treated as deterministic",
        quantile=as_output(limit, g),
        exact_pf=float(g.value < 0),
        constant=True,
    )


def as_output(limit: LimitState, g: Value) -> Value:
    return g.affine(limit.sign, limit.bound) if isinstance(limit, OutputLimit) else g


@dataclass(frozen=True)
class _Fall:
    """How fast g fell per unit of index, toward the point `u`, at the design `p`."""

    p: Array
    rate: float
    u: Array


@dataclass
class _Kept:
    fall: _Fall | None = None


class Screen:
    """Estimates from the tangent plane at the centre, and four runs that test it.

    The runs put every variable at the index `corner` at once, in two opposite pairs of corners.
    That is farther out than any worst case, so what the plane misses there is a cautious allowance.
    """

    def __init__(self, response: Response, target: float, corner: float) -> None:
        self._response, self._radius = response, target + _CLEARANCE
        self._origin = np.zeros(response.size)
        self._centre = response.model_inputs(self._origin)[: response.size]
        first = np.sign(random_direction(response.size, 0))
        second = first * (-1.0) ** np.arange(response.size)
        signs, self._corners = np.array([first, -first, second, -second]), np.full((4, 1), corner)
        self._corners[np.isnan(response.values(corner * signs)).all(axis=1)] *= _RETREAT
        self._moves = response.transform.to_x(self._corners * signs) - self._centre
        self._outputs = response.values(self._corners * signs)
        self._target = target

    def bend(self, limit: OutputLimit) -> float:
        """Return the most that the plane overestimates g at a corner, per squared index."""
        slopes = limit.sign * self._response.random_gradient(self._origin, limit.row)
        plane = limit.value(self._origin) + self._moves @ slopes
        missed = (plane - limit.of_outputs(self._outputs)) / self._corners[:, 0] ** 2
        return float(np.max(missed, initial=0.0))

    def estimate(self, limit: LimitState, target: float, memory: Memory) -> Estimate | None:
        """Return an estimate if the limit state needs no search."""
        estimates = []
        for i, side in enumerate(sides_of(limit)):
            if self._is_constant(side):
                estimates.append(constant_index(side, self._origin, target, memory))
            elif (fall := self._fall(side, memory.part(("screen", i)))) is None:
                return None
            else:
                estimates.append(self._estimate(side, fall, target))
        return reduce(either_side, estimates)

    def _is_constant(self, limit: OutputLimit) -> bool:
        same = (limit.of_outputs(self._outputs) == limit.value(self._origin)).all()
        return bool(same) and not limit.gradient(self._origin).any()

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
        missed = self.bend(limit) * self._target**2
        if not (drop > 0 and g > 1.1 * drop + missed):  # A failed run makes this False too.
            return None
        kept = memory.state(_Kept)
        if kept.fall is None or response.moved_from(kept.fall.p) > _KEPT_WITHIN:
            kept.fall = _Fall(response.p, drop / self._radius, u)
        return kept.fall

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
