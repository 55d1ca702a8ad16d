"""The first-order reliability method."""

from dataclasses import dataclass, replace

from rbdo_mdao.reliability._estimate import Estimate, Status
from rbdo_mdao.reliability._limit_state import LimitState
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability.first_order._estimates import (
    SearchMethod,
    index_has_pole,
    performance_measure,
    reliability_index,
    twin_of,
)
from rbdo_mdao.reliability.search._design_point import Finder


@dataclass(frozen=True, kw_only=True)
class FORM(SearchMethod):
    """The reliability index: the distance in u to the nearest point of the limit state.

    The index is negative when the median inputs fail. ``pf = Phi(-beta)`` is exact for a limit
    state that is flat in u, and misses curvature and any second failure region.

    Parameters
    ----------
    tol : float
        Allowed error of the design point in u, relative to its distance. The index is accurate to
        about its square, and the partials to about `tol`.
    maxiter : int
        Most steps in one search.
    seed : int
        Seed of the small turn that keeps a search off saddle points.
    screen : bool
        In an array mode of more than 20 entries with a target, estimate the entries that are well
        clear of it without a search. False searches every one.
    """

    def _analyse(self, limit: LimitState, target: float | None, memory: Memory) -> Estimate:
        finder = self._finder(limit, memory)
        estimate = self._first_order(finder, target, memory)
        if not (twin := twin_of(estimate, finder)):
            return estimate
        message = (
            f"a second design point, at an index of {twin.beta.value:.3g}, is not in pf; use SORM, "
            "which adds the two, or verify"
        )
        return replace(estimate, status=Status.DOUBTFUL, message=message)

    def _first_order(self, finder: Finder, target: float | None, memory: Memory) -> Estimate:
        estimate = reliability_index(finder, target, memory)
        if target is None or not index_has_pole(finder.limit, target):
            return estimate
        inverse = performance_measure(finder, target, memory)
        agree = (inverse.index.value >= target) == (estimate.beta.value >= target)
        if not (agree and inverse.status.trusted):
            return estimate
        return replace(estimate, index=inverse.index, true_index=estimate.beta)
