"""Methods that correct FORM's index for the shape of the limit state around the design point."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._estimate import Estimate, Status, Value
from rbdo_mdao.reliability._limit_state import LimitState
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability._two_sided import either_side
from rbdo_mdao.reliability.corrections._shape_derivative import ShapeDerivative
from rbdo_mdao.reliability.corrections._tangent_plane import TangentPlane
from rbdo_mdao.reliability.first_order._estimates import (
    SearchMethod,
    index_has_pole,
    performance_measure,
    reliability_index,
    twin_of,
)
from rbdo_mdao.reliability.sampling._points import normal_density
from rbdo_mdao.reliability.search._design_point import Finder
from rbdo_mdao.reliability.search._local import visit


@dataclass(frozen=True)
class Correction:
    """A corrected index, as a function of FORM's index and of the limit state's shape."""

    index: float
    by_beta: float
    #: The derivative in p that comes through the shape.
    through_shape: Callable[[], Array]
    #: The offsets or curvatures measured, which show when that derivative has gone stale.
    shape: Array
    doubt: str = ""
    index_error: float | None = None


@dataclass(frozen=True, kw_only=True)
class CorrectedMethod(SearchMethod):
    """A method that measures the limit state around FORM's design point."""

    _max_size: ClassVar[int]

    @abstractmethod
    def _correct(self, plane: TangentPlane) -> Correction:
        """Return the correction, for a limit state that depends on two variables or more."""

    def _analyse(self, limit: LimitState, target: float | None, memory: Memory) -> Estimate:
        if limit.size > self._max_size:
            raise ValueError(
                f"{type(self).__name__} takes at most {self._max_size} random variables, not "
                f"{limit.size}. Use LineSampling or FORM."
            )
        finder = self._finder(limit, memory)
        first = reliability_index(finder, target, memory)
        estimate, shift = self._around(first, limit, memory)
        if twin := twin_of(first, finder):
            estimate = either_side(estimate, self._around(twin, limit, memory.part("twin"))[0])
            shift = estimate.beta + -first.beta
        if target is None or not index_has_pole(limit, target):
            return estimate
        return _without_pole(estimate, shift, finder, target, memory)

    def _around(self, first: Estimate, limit: LimitState, memory: Memory) -> tuple[Estimate, Value]:
        """Return the estimate for one design point, and what it adds to FORM's index."""
        if first.status is Status.CONVERGED and first.u is not None:
            point = visit(limit, first.u)
            assert point is not None
            whole = TangentPlane.at(limit, point, first.beta.value, memory)
            if (plane := whole.without_unused()).used.size > 1 or plane.probes.size:
                return self._corrected(first, plane, whole)
        elif first.exact_pf is None:
            first = replace(first, message=f"{first.message}; it is first-order only")
        return first, Value(0.0, lambda: np.zeros(limit.response.p.size))

    def _corrected(
        self, first: Estimate, plane: TangentPlane, whole: TangentPlane
    ) -> tuple[Estimate, Value]:
        """Return the corrected estimate, and what it adds to FORM's index."""
        beta = first.beta
        if plane.used.size > 1:
            found = self._correct(plane)
        else:
            found = Correction(beta.value, 1.0, lambda: 0 * beta.derivative(), np.zeros(0))

        kept = plane.memory.state(ShapeDerivative)
        kept.trials += 1

        def through_shape() -> Array:
            return (self._correct(whole) if plane.unused_may_wake() else found).through_shape()

        @cache
        def derivative() -> Array:
            along = beta.derivative()
            if plane.point.noise:  # It hides how the shape changes.
                return (found.by_beta - 1) * along
            return (found.by_beta - 1) * along + kept.get(through_shape, found.shape, plane, along)

        shift = Value(found.index - beta.value, derivative)
        index = Value(found.index, lambda: beta.derivative() + derivative())
        estimate = replace(first, index=index, true_index=None)
        if first.true_index:
            estimate = replace(estimate, index=_faded(first, shift), true_index=index)
        if found.index_error is not None:
            error = float(found.index_error * normal_density(found.index))
            estimate = replace(estimate, standard_error=error)
        if found.doubt:
            estimate = replace(estimate, status=Status.DOUBTFUL, message=found.doubt)
        return estimate, shift


def _faded(first: Estimate, shift: Value) -> Value:
    """Return FORM's guide for a design that is far too weak, with the shift phased out.

    It is gone at an index of -4. Farther out the shape is erratic and would only mislead.
    """
    phase = float(np.clip((first.beta.value + 4) / 2, 0.0, 1.0))
    if phase == 0:
        return first.index
    weight, growth = phase**2 * (3 - 2 * phase), 3 * phase * (1 - phase)

    def derivative() -> Array:
        fading = growth * shift.value * first.beta.derivative()
        return first.index.derivative() + weight * shift.derivative() + fading

    return Value(first.index.value + weight * shift.value, derivative)


def _without_pole(
    estimate: Estimate, shift: Value, finder: Finder, target: float, memory: Memory
) -> Estimate:
    """Return the estimate with PMA's index as its guide; see `index_has_pole`.

    The corrected index meets the target when FORM's reaches the target less the shift, so PMA is
    run at that radius.
    """
    radius, centre = target - shift.value, finder.centre
    if radius <= 0 or centre.g <= 0:
        return estimate
    inverse = performance_measure(finder, radius, memory)
    agree = (inverse.index.value >= radius) == (estimate.beta.value >= target)
    if not (agree and inverse.status.trusted and inverse.u is not None):
        return estimate
    worst = visit(finder.limit, inverse.u)
    assert worst is not None
    steepness = -(worst.gradient @ worst.u) / (centre.g - worst.g)
    by_radius = inverse.index.value / radius * (1 - steepness)
    guide = Value(
        inverse.index.value + shift.value,
        lambda: inverse.index.derivative() + (1 - by_radius) * shift.derivative(),
    )
    return replace(estimate, index=guide, true_index=estimate.beta)
