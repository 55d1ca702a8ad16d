"""The performance measure approach."""

from dataclasses import dataclass

from rbdo_mdao.reliability._estimate import Estimate
from rbdo_mdao.reliability._limit_state import LimitState
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability.first_order._estimates import SearchMethod, performance_measure


@dataclass(frozen=True, kw_only=True)
class PMA(SearchMethod):
    """Inverse FORM: the worst output within the target index (Tu, Choi and Park 1999).

    It accepts the same designs as `FORM` and usually needs fewer model runs, since it never
    searches beyond the target. It gives a quantile of the output, and no probability. The
    options are those of `FORM`.
    """

    _outputs = ("quantile",)
    _needs_target = True

    def _analyse(self, limit: LimitState, target: float | None, memory: Memory) -> Estimate:
        assert target is not None
        return performance_measure(self._finder(limit, memory), target, memory)
