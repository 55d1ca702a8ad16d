"""First-order estimates from a design point, shared by FORM, PMA and AdaptiveFORM."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from openmdao.core.analysis_error import AnalysisError

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._conditional import Conditional
from rbdo_mdao.reliability._estimate import MAX_INDEX, Estimate, Status, Value
from rbdo_mdao.reliability._limit_state import LimitState, SystemLimit, sides_of
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability._method import Method, Task
from rbdo_mdao.reliability._noise import WITHIN
from rbdo_mdao.reliability._two_sided import either_side
from rbdo_mdao.reliability.first_order._entries import Entries
from rbdo_mdao.reliability.first_order._screening import (
    FEW_ENTRIES,
    Screen,
    as_output,
    constant_index,
)
from rbdo_mdao.reliability.first_order._systems import first_order_system
from rbdo_mdao.reliability.search._design_point import Finder
from rbdo_mdao.reliability.search._local import Search, Stop

# Models tend to break far out, where the exact index decides nothing.
_BEYOND_TARGET = 9.0
_BLURRED = 0.05  # The share of an index by which noise may move it before it is doubtful.
_LEAST_TWIN = 0.05  # The density at a second design point, over that at the first.
_FIRST_REACH = 12.0  # Without a target, a search goes on from here only if it expects the limit.


@dataclass(frozen=True, kw_only=True)
class SearchMethod(Method):
    """A method that starts from a design point, and the options of its search."""

    tol: float = 1e-6
    maxiter: int = 100
    seed: int = 0
    screen: bool = True

    def __post_init__(self) -> None:
        self._require_between("tol", 1e-14, 0.1)
        self._require_count("maxiter", 1)
        self._require_count("seed", 0)
        self._require_choice("screen", True, False)

    def _analyse_all(self, tasks: Sequence[Task]) -> list[Estimate]:
        if len(tasks) == 1 or isinstance(tasks[0].limit, Conditional):  # The rest takes ranges.
            return super()._analyse_all(tasks)
        found = self._without_targets(tasks) if tasks[0].target is None else self._targeted(tasks)
        if all(estimate.constant for estimate in found):
            return found
        # Beside entries that do scatter, one that does not is no sign of a mistake.
        message = "no random variable moves this entry"
        return [
            replace(
                each, status=Status.CERTAIN if each.exact_pf else Status.IMPOSSIBLE, message=message
            )
            if each.constant
            else each
            for each in found
        ]

    def _targeted(self, tasks: Sequence[Task]) -> list[Estimate]:
        targets = [task.target or 0.0 for task in tasks]
        if min(targets) <= 0 or len(tasks) <= FEW_ENTRIES or not self.screen:
            return super()._analyse_all(tasks)
        screen = Screen(tasks[0].limit.response, max(targets), max(targets))
        screened = [screen.estimate(task.limit, task.target or 0.0, task.memory) for task in tasks]
        near = [task for task, found in zip(tasks, screened, strict=True) if found is None]
        searched = iter(super()._analyse_all(near))
        return [found or next(searched) for found in screened]

    def _without_targets(self, tasks: Sequence[Task]) -> list[Estimate]:
        entries = Entries(
            lambda side, memory: self._analyse(side, None, memory),
            tasks[0].system_target,
            as_union=tasks[0].in_union,
            screening=self.screen,
        )
        groups = [[(s, t.memory.part(j)) for j, s in enumerate(sides_of(t.limit))] for t in tasks]
        return [reduce(either_side, sides) for sides in entries.estimates(groups)]

    def _analyse_system(
        self, system: SystemLimit, target: float | None, memory: Memory
    ) -> Estimate:
        return first_order_system(self._analyse, system, target, memory, screening=self.screen)

    def _finder(self, limit: LimitState, memory: Memory) -> Finder:
        finder = Finder.start(limit, self.tol, self.maxiter, self.seed)
        memory.first_size = memory.first_size or abs(finder.centre.g)
        return finder


def reliability_index(finder: Finder, target: float | None, memory: Memory) -> Estimate:
    """Return the signed distance from the origin to the limit state (Hasofer and Lind 1974)."""
    if finder.centre.g < 0:
        estimate = reliability_index(
            finder.flipped(), target and -target, memory.complement
        ).flipped()
        if target is None or target <= 0:
            return estimate
        return steepened(estimate, finder, memory)

    if finder.centre.g == 0 and finder.centre.slope > 0:
        return _on_surface(finder.limit, finder.at_centre())
    if finder.centre.g == 0 and finder.lowest(_FIRST_REACH / 2).point.g == 0:
        return constant_index(finder.limit, finder.centre.u, target or 0.0, memory)
    most = min(finder.limit.reach, MAX_INDEX if target is None else abs(target) + _BEYOND_TARGET)
    for reach in (min(_FIRST_REACH, most) if target is None else most, most):
        found, on_surface = memory.resume(finder, "surface").nearest(reach)
        memory.keep(finder, "surface", found)
        point, drop = found.point, finder.centre.g - found.point.g
        expected = point.g < (most - reach) * max(point.slope, drop / reach)
        if on_surface or found.failed_at is not None or not expected:
            break
    if found.failed_at is not None:
        if not target or found.point.radius <= target:
            raise finder.limit.response.failure(found.failed_at)
        return _short_of_failed_runs(finder, found, target, memory)
    if on_surface:
        return _on_surface(finder.limit, found)

    estimate = secant_index(finder, found, reach, target or 0.0, memory)
    if estimate.status is not Status.CONVERGED:
        return estimate
    if found.hollow or found.point.slope * reach <= 1e-4 * (finder.centre.g - found.point.g):
        message = "no value of the random variables brings the output across its limit"
        return Estimate(estimate.index, Status.IMPOSSIBLE, message, exact_pf=0.0)
    message = f"the limit lies beyond an index of {reach:g}; the index given is extrapolated"
    return replace(estimate, status=Status.OUT_OF_RANGE, message=message)


def twin_of(estimate: Estimate, finder: Finder) -> Estimate | None:
    """Return the estimate at a design point that mirrors this one, if one counts beside it."""
    if estimate.status is not Status.CONVERGED or estimate.u is None or finder.centre.g <= 0:
        return None
    found = finder.twin(estimate.u, np.sqrt(estimate.beta.value**2 - 2 * np.log(_LEAST_TWIN)))
    return None if found is None else _on_surface(finder.limit, found)


def performance_measure(finder: Finder, target: float, memory: Memory) -> Estimate:
    """Return the lowest g within the target index of the origin (Tu, Choi and Park 1999)."""
    if target < 0:
        return performance_measure(finder.flipped(), -target, memory.complement).flipped()

    radius = target or 1.0  # At a target of 0 any radius gives an index of the right sign.
    limit, centre = finder.limit, finder.centre
    bottomless = min(centre.g - 1e4 * max(abs(centre.g), radius * centre.slope), 0)
    found = memory.resume(finder, "ball").lowest(radius, bottomless if centre.slope else -np.inf)
    memory.keep(finder, "ball", found)
    if found.failed_at is not None and found.point.g >= 0:
        raise finder.limit.response.failure(found.failed_at)

    point = found.point if target else centre
    estimate = replace(
        secant_index(finder, found, radius, target, memory),
        quantile=as_output(limit, Value(point.g, lambda: limit.sensitivity(point.u))),
    )
    hidden = found.stop in (Stop.BLOCKED, Stop.LEFT)
    if hidden:
        cause = "failed model runs hide" if found.stop is Stop.BLOCKED else "a pole hides"
        message = f"the target is missed, but {cause} the worst case: the quantile is too kind"
        estimate = replace(estimate, status=Status.UNCONVERGED, message=message)
    if hidden or centre.g < 0:
        # The secant now rewards scatter, or means nothing. The way to safety is what guides.
        try:
            index = reliability_index(finder, target, memory).index
        except AnalysisError:
            return estimate
        return replace(estimate, index=index) if index.value < target else estimate
    return estimate


def index_has_pole(limit: LimitState, target: float) -> bool:
    """Return whether a bounded variable can make the index shoot to infinity near the target.

    It then does so within a sliver of the design space, which no optimizer can follow. PMA's
    margin has the same zero and no such pole.
    """
    return limit.response.transform.saturates(abs(target) + 2)


def secant_index(
    finder: Finder, found: Search, radius: float, target: float, memory: Memory
) -> Estimate:
    """Return the radius at which g would vanish if it fell on as it does from centre to `found`.

    This is the exact index for a linear g, exceeds `radius` exactly when g is positive at `found`,
    has no units, and needs only first derivatives for its own derivative.
    """
    limit, centre, point = finder.limit, finder.centre, found.point
    drop = centre.g - point.g
    if drop <= 1e-13 * max(abs(centre.g), limit.scale):
        return constant_index(limit, centre.u, target, memory)

    def derivative() -> Array:
        d_centre, d_point = limit.sensitivity(centre.u), limit.sensitivity(point.u)
        return radius * (centre.g / drop * d_point - point.g / drop * d_centre) / drop

    estimate = _estimate(found, Value(radius + radius * point.g / drop, derivative))
    return replace(estimate, rate=radius * point.slope / drop)


def steepened(estimate: Estimate, finder: Finder, memory: Memory) -> Estimate:
    """Return an estimate whose `index` keeps a slope however badly the centre fails.

    When a design is far too weak, the nearest safe point is the one where the loads vanish, and the
    index no longer responds to the design. Below -2, the logarithm of the shortfall is phased in.
    """
    index, centre = estimate.index, finder.centre
    phase = min((-2 - index.value) / 4, 1.0)
    if phase <= 0 or (estimate.exact_pf is not None and estimate.status is Status.DOUBTFUL):
        return estimate
    weight, growth = phase**2 * (3 - 2 * phase), 1.5 * phase * (1 - phase)
    scale = 1e-4 * (memory.first_size or -centre.g)
    log = np.log1p(-centre.g / scale)

    def derivative() -> Array:
        d_log = finder.limit.sensitivity(centre.u) / (centre.g - scale)
        return (1 + growth * log) * index.derivative() - weight * d_log

    guide = Value(index.value - weight * log, derivative)
    return replace(estimate, index=guide, true_index=index)


def _on_surface(limit: LimitState, found: Search) -> Estimate:
    point = found.point
    slope = point.slope or np.inf
    index = point.radius + point.g / slope if found.stop is Stop.CONVERGED else point.radius
    return _estimate(found, Value(index, lambda: limit.sensitivity(point.u) / slope))


def _short_of_failed_runs(finder: Finder, found: Search, target: float, memory: Memory) -> Estimate:
    """Return an index from the target's sphere, where failed runs lie only beyond it."""
    inner = finder.lowest(abs(target))
    if inner.failed_at is not None:
        raise finder.limit.response.failure(inner.failed_at)
    return replace(
        secant_index(finder, inner, abs(target), target, memory),
        status=Status.UNCONVERGED,
        message=f"the model fails at an index of {found.point.radius:.3g}, short of the limit; "
        f"the index given is extrapolated from {abs(target):g}",
    )


def _estimate(found: Search, index: Value) -> Estimate:
    point = found.point
    # A search that ends at an angle to the true design point overstates the index.
    blur = WITHIN * point.blur.value + point.radius * point.blur.slope**2
    estimate = Estimate(index, u=point.u, downhill=point.downhill, blur=blur)
    if found.stop is Stop.CONVERGED and blur > _BLURRED * max(abs(index.value), 1.0):
        message = (
            f"the model's noise may have moved the index by {blur:.1g}; use Kriging, which smooths "
            "over it, or verify"
        )
        return replace(estimate, status=Status.DOUBTFUL, message=message)
    if found.stop is Stop.CONVERGED:
        return estimate
    message = (
        "the design-point search ran out of iterations; raise maxiter"
        if found.stop is Stop.MAXITER
        else "the design-point search stalled; the output may have a kink or a jump there, or the "
        "model's step may be too short for its noise. Use verify, Kriging or LineSampling"
    )
    return replace(estimate, status=Status.UNCONVERGED, message=message)
