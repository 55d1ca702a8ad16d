"""The model runs that a driver may still make, and how they are shared among its checks."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from rbdo_mdao._errors import BudgetEndedError
from rbdo_mdao.components._analysis import Analysis
from rbdo_mdao.drivers._sequential import NotSolvedError
from rbdo_mdao.drivers._watch import CLEAR, Watch
from rbdo_mdao.reliability.first_order._screening import FEW_ENTRIES
from rbdo_mdao.reliability.verification._checking import LEAST_CHECKS

_AMPLE = 5  # Times the fewest runs that can check a design, below which a budget is short.


class Budget:
    """`total` runs over some analyses, those of their setup and of a study's start included."""

    def __init__(self, total: float, analyses: Sequence[Analysis]) -> None:
        self.total, self._evaluators = int(min(total, 1e15)), [a.evaluator for a in analyses]
        self._before = sum(analysis.evaluator.runs - analysis.lead_in for analysis in analyses)
        for analysis in analyses:
            analysis.lead_in = 0

    @property
    def used(self) -> int:
        return sum(evaluator.runs for evaluator in self._evaluators) - self._before

    @property
    def left(self) -> int:
        return max(self.total - self.used, 0)

    @property
    def ended(self) -> str:
        return f"the budget of {self.total} model runs ended before the design was verified"

    def is_short(self, watches: Sequence[Watch]) -> bool:
        return self.left < max(_AMPLE * fewest_checks(watches), self.used / 3)

    def share(self, watch: Watch, later: Sequence[Watch]) -> int:
        """Return the runs that one check may take, so as to leave enough for those to come."""
        own, rest = fewest_checks([watch]), fewest_checks(later)
        fair = max(self.left * rest // (own + rest), min(LEAST_CHECKS * len(later), rest))
        return max(self.left - min(2 * rest, fair), min(self.left, LEAST_CHECKS))

    @contextmanager
    def enforced(self) -> Iterator[None]:
        """Give up before a batch of runs that would exceed it."""
        try:
            with ExitStack() as stack:
                for evaluator in self._evaluators:
                    stack.enter_context(evaluator.within(lambda: self.left))
                yield
        except BudgetEndedError:
            raise NotSolvedError(f"{self.ended}; raise max_calls or rtol.") from None


def fewest_checks(watches: Sequence[Watch]) -> int:
    """Return the fewest runs that can check these entries. Many are bounded all at once."""
    own = watches if len(watches) <= FEW_ENTRIES else [w for w in watches if w.margin < CLEAR]
    return sum(LEAST_CHECKS * (2 if watch.active else 1) for watch in own)
