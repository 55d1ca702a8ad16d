"""What every reliability method is given, and what it must do."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Integral, Real
from typing import ClassVar

import numpy as np

from rbdo_mdao import protocols
from rbdo_mdao._arrays import Indices
from rbdo_mdao.reliability._estimate import Estimate
from rbdo_mdao.reliability._limit_state import LimitState, Response, SystemLimit
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability._two_sided import either_side
from rbdo_mdao.reliability.moments._weighted import Moments


@dataclass(frozen=True)
class Task:
    """A limit state to analyse, its required index if there is one, and its past."""

    limit: LimitState
    target: float | None
    memory: Memory
    #: The strictest target among the systems that it belongs to.
    system_target: float | None = None
    #: Whether it matters only as a member of series systems.
    in_union: bool = False


class Method(ABC):
    """Base class of the reliability methods, which are immutable sets of options."""

    #: Which of pf, beta and quantile the method estimates.
    _outputs: ClassVar[tuple[str, ...]] = ("pf", "beta")
    _needs_target: ClassVar[bool] = False
    #: Whether it must move smoothly through u, which a table of samples does not allow.
    _needs_smooth_law: ClassVar[bool] = True
    #: Whether `_analyse_all` wants the tasks of all modes at once.
    _shares_runs: ClassVar[bool] = False
    _gives_moments: ClassVar[bool] = False

    def analyse(self, limit: protocols.LimitState, target: float | None) -> protocols.Answer:
        """Analyse the limit state that a method of your own was given, to build on this one."""
        name = type(self).__name__
        if not isinstance(limit, LimitState):
            raise TypeError(f"{name}: limit={limit!r} is not one that your method was given.")
        if "beta" not in self._outputs:
            raise ValueError(f"{name} gives no reliability index; use FORM or sampling.")
        [found] = self._analyse_all([Task(limit, target, Memory())])
        beta, trusted = found.beta, found.status.trusted
        return protocols.Answer(
            beta.value, beta.derivative, trusted, found.message, found.u, found.standard_error
        )

    def _analyse_all(self, tasks: Sequence[Task]) -> list[Estimate]:
        """Return an estimate for each task at one design."""
        searches = [partial(self._analyse_any, t.limit, t.target, t.memory) for t in tasks]
        return tasks[0].limit.response.evaluator.together(searches) if tasks else []

    def _analyse_any(self, limit: LimitState, target: float | None, memory: Memory) -> Estimate:
        if not isinstance(limit, SystemLimit):
            return self._analyse(limit, target, memory)
        if limit.exclusive:
            return self._analyse_range(limit, target, memory)
        return self._analyse_system(limit, target, memory)

    @abstractmethod
    def _analyse(self, limit: LimitState, target: float | None, memory: Memory) -> Estimate:
        """Return the estimate for `limit`; `target` is the required index, if there is one."""

    def _analyse_system(
        self, system: SystemLimit, target: float | None, memory: Memory
    ) -> Estimate:
        """Return the estimate for a system. By default it is one more limit state."""
        return self._analyse(system, target, memory)

    def _analyse_range(self, sides: SystemLimit, target: float | None, memory: Memory) -> Estimate:
        """Return the estimate for the two sides of a safe range, analysed one by one."""
        origin = np.zeros(sides.size)
        near, far = sorted((0, 1), key=lambda i: sides.members[i].value(origin))
        first = self._analyse(sides.members[near], target, memory.part(near))
        # Without a target, the near side says how far out the far one can still matter.
        reach = max(first.beta.value, 1.0) if target is None else target
        return either_side(first, self._analyse(sides.members[far], reach, memory.part(far)))

    def _moments(self, response: Response, rows: Indices, memory: Memory) -> Moments:
        """Return the moments of some outputs, if the method `_gives_moments`."""
        raise NotImplementedError

    def _require_count(self, option: str, least: int) -> None:
        value = getattr(self, option)
        if not isinstance(value, Integral) or isinstance(value, bool) or value < least:
            raise self._refusal(option, f"a whole number of at least {least}")

    def _require_between(self, option: str, low: float, high: float) -> None:
        value = getattr(self, option)
        if not isinstance(value, Real) or not low <= float(value) <= high:
            raise self._refusal(option, f"a number from {low:g} to {high:g}")

    def _require_choice(self, option: str, *choices: object) -> None:
        if getattr(self, option) not in choices:
            raise self._refusal(option, f"one of {', '.join(map(repr, choices))}")

    def _refusal(self, option: str, wanted: str) -> ValueError:
        value = getattr(self, option)
        return ValueError(f"{type(self).__name__}: {option}={value!r} is not valid; give {wanted}.")
