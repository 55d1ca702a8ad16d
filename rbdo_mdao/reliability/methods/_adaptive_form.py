"""The general approach of Tu, Choi and Park (1999), between the reliability index and PMA."""

from dataclasses import dataclass, replace

import numpy as np

from rbdo_mdao.reliability._estimate import Estimate, Status
from rbdo_mdao.reliability._limit_state import LimitState
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability.first_order._estimates import (
    SearchMethod,
    index_has_pole,
    performance_measure,
    reliability_index,
    secant_index,
)
from rbdo_mdao.reliability.search._design_point import Finder
from rbdo_mdao.reliability.search._local import Stop


@dataclass(frozen=True, kw_only=True)
class AdaptiveFORM(SearchMethod):
    """Judge a constraint from a point between the design points of `FORM` and `PMA`.

    All three accept the same designs. This one gives a margin only, since its point is in general
    neither on the limit state nor at the target.

    Parameters
    ----------
    factor : float or None
        The adaptive factor of Tu, Choi and Park (1999): 0 is `FORM` and 1 is `PMA`. None takes the
        nearer of the two points: `FORM` while the target is missed and `PMA` once it is met. Both
        margins are zero where they hand over. With a variable that is bounded near the target the
        index can be infinite, and every factor acts as 1.
    tol, maxiter, seed, screen
        As for `FORM`.
    """

    factor: float | None = None

    _outputs = ()
    _needs_target = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.factor is not None:
            self._require_between("factor", 0, 1)

    def _analyse(self, limit: LimitState, target: float | None, memory: Memory) -> Estimate:
        assert target is not None
        finder = memory.resume(self._finder(limit, memory), "ball")
        if self.factor == 1 or target <= 0 or index_has_pole(limit, target):
            return performance_measure(finder, target, memory)
        if self.factor is None:
            return _nearer_of_the_two(finder, target, memory)
        if self.factor == 0 or finder.centre.g < 0:
            return reliability_index(finder, target, memory)
        return _between(finder, target, self.factor, memory)


def _nearer_of_the_two(finder: Finder, target: float, memory: Memory) -> Estimate:
    """Guess which side of the target the design is on, and search again if that was wrong."""
    expect_met = finder.guesses.expected_index() >= target
    first, second = performance_measure, reliability_index
    if not expect_met:
        first, second = second, first
    estimate = first(finder, target, memory)
    if (estimate.index.value >= target) == expect_met:
        return estimate
    return second(finder, target, memory)


def _between(finder: Finder, target: float, factor: float, memory: Memory) -> Estimate:
    """Solve ``radius = (1 - factor) * index + factor * target`` (eq. 14b) by Newton's method.

    The paper's index is unknown without a full FORM analysis, so the secant index from the same
    radius stands in. The radius lies between it and the target, which keeps the verdict exact.
    """
    least, most = factor * target, target + 2

    def wanted(index: float) -> float:
        return (1 - factor) * index + least

    radius = float(np.clip(wanted(finder.guesses.expected_index()), least, most))
    for _ in range(30):
        found = finder.lowest(radius)
        if found.stop is not Stop.CONVERGED:
            return performance_measure(finder, target, memory)
        finder = finder.after(found)
        memory.keep(finder, "ball", found)
        estimate = secant_index(finder, found, radius, target, memory)
        index = estimate.index.value
        if estimate.status is not Status.CONVERGED:
            return estimate

        # The lowest g falls with the radius at the rate of its slope.
        drop = finder.centre.g - found.point.g
        rate = index * (1 / radius - found.point.slope / drop)
        gain = 1 / max(1 - (1 - factor) * rate, 1e-3)
        step = gain * (wanted(index) - radius)
        if not least < wanted(index) < most and radius in (least, most):
            if (radius == least) == (step <= 0):
                return estimate
        elif abs(step) <= finder.tol * radius:
            # The radius follows the design too, which amplifies the derivative by the gain.
            offset = (1 - gain) * index + rate * step
            return replace(estimate, index=estimate.index.affine(gain, offset))
        least_next, most_next = max(least, radius / 2), min(most, radius * 2)
        radius = float(np.clip(radius + step, least_next, most_next))
    return replace(estimate, status=Status.UNCONVERGED, message="the radius did not settle")
