"""The search for the worst case of one limit state, by any method that gives its derivatives."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from openmdao.core.analysis_error import AnalysisError

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._estimate import Estimate, Status, WorstCase
from rbdo_mdao.reliability._limit_state import LimitState, OutputLimit, Response
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability._method import Method, Task
from rbdo_mdao.reliability.methods._surrogate_method import SurrogateMethod
from rbdo_mdao.reliability.surrogates._surrogate import SurrogateResponse
from rbdo_mdao.reliability.worst_case import _intervals as intervals
from rbdo_mdao.reliability.worst_case._cases import Cases, memory_of
from rbdo_mdao.reliability.worst_case._tangents import change_of_index, level_for, planes_at

_MOST_CASES, _MOST_STEPS, _MEMBERS = 4, 15, 5
_SAME_CASE, _UNMOVED = 0.1, 0.01
# Tolerances of a case, in an interval and at a confidence. The index errs by under their square.
_FINEST, _OF_A_FIT, _OF_A_SURROGATE = 2e-3, 0.02, 0.05
_SAME_SCAN = 0.2  # The relative change of the design over which a plain scan still holds.
_CLEAR = 1.5  # In the index. Another way to fail that is this far behind is not looked for again.


class CaseSearch:
    """At one design. It starts from the cases in `memory`, and leaves its own there.

    Parameters
    ----------
    task
        Returns the limit state, with its target, on a response and with a memory.
    """

    def __init__(
        self,
        task: Callable[[Response, Memory], Task],
        guide: Method,
        response: Response,
        memory: Memory,
        confidence: float | None,
    ) -> None:
        self._task, self._guide, self._response, self._memory = task, guide, response, memory
        self._unknowns, self._cases = response.unknowns, memory.state(Cases)
        self._confidence = confidence if self._unknowns.fits else None
        self._tol = max(float(np.sqrt(getattr(guide, "tol", _OF_A_SURROGATE**2))), _FINEST)
        self._known: dict[bytes, Estimate] = {}
        self._reached = True

    def worst(self) -> Estimate:
        """Return the guide's estimate at the worst case."""
        cases, unknowns = self._cases, self._unknowns
        is_new, starts = not cases.values, cases.values or [unknowns.usual]
        starts = [self._foreseen(starts[0]), *starts[1:]]
        first = self._at(starts[0], 0).index.value
        if is_new and unknowns.ranged.size:
            starts = [self._lower_case(starts[0], [starts[0]])]
        found = self._distinct([self._settled(case, i) for i, case in enumerate(starts)])
        if unknowns.ranged.size and self._needs_scan():
            lower = self._lower_case(found[0], found)
            if lower is not found[0]:
                found = self._distinct([*found, self._settled(lower, len(found))])
        if self._confidence and (u := self._at(found[0], 0).u) is not None:
            slopes = self._slopes(found[0], 0)
            cases.level = level_for(self._limit(found[0]), u, slopes, self._confidence)
            found[0] = self._settled(found[0], 0)
        cases.values, cases.slopes = found, self._slopes(found[0], 0)

        worst, *rivals = (replace(self._at(case, 0), worst=WorstCase(case)) for case in found)
        cases.ended_at = None if worst.u is None else (self._response.p, found[0], worst.u)
        to_best = partial(self._to_best_estimate, found[0], worst.u)
        fall = first - worst.index.value
        worst = replace(worst, worst=WorstCase(found[0], (*rivals,), fall, to_best))
        if self._reached or not worst.status.trusted:
            return worst
        message = "the search for the worst case of the intervals and fits did not settle"
        return replace(worst, status=Status.DOUBTFUL, message=message)

    def _foreseen(self, case: Array) -> Array:
        """Return the case at the confidence on one tangent plane, if the last may be far off.

        That takes one point, and spares a search or two.
        """
        limit, last, u = self._limit(case), self._cases.ended_at, np.zeros(self._response.size)
        if not (
            self._confidence and isinstance(limit, OutputLimit) and self._guide._needs_smooth_law
        ):
            return case
        if last and last[1] is case and self._response.moved_from(last[0]) > _UNMOVED:
            u = last[2]
        elif self._cases.values:
            return case
        planes, memory = planes_at(limit.response, u, limit.rows), Memory()
        with suppress(AnalysisError):
            for _ in range(_MOST_STEPS):
                task = self._task(SurrogateResponse(self._response.given(case), planes), memory)
                slopes = self._guide._analyse_all([task])[0].index.derivative()
                before, slopes = case, self._response.of_unknowns(slopes)
                case = self._unknowns.at_confidence(case, slopes, self._confidence)
                if self._unknowns.distance(before, case) < _OF_A_FIT / 4:
                    break
        return case

    def _at(self, case: Array, number: int) -> Estimate:
        if (key := case.tobytes()) not in self._known:
            task = self._task(self._response.given(case), memory_of(self._memory, number))
            [self._known[key]] = self._guide._analyse_all([task])
        return self._known[key]

    def _limit(self, case: Array) -> LimitState:
        return self._task(self._response.given(case), self._memory).limit

    def _slopes(self, case: Array, number: int) -> Array:
        return self._response.of_unknowns(self._at(case, number).index.derivative())

    def _settled(self, case: Array, number: int) -> Array:
        """Return the nearest case that is worst in the intervals, and at the confidence."""
        unknowns, pace, last = self._unknowns, 1.0, np.inf

        def index(at: Array) -> tuple[float, Array]:
            return self._at(at, number).index.value, self._slopes(at, number)

        for _ in range(_MOST_STEPS):
            if unknowns.ranged.size:
                case, reached = intervals.descend(unknowns, case, index, self._tol)
                self._reached &= reached
            if not self._confidence:
                return case
            level = max(self._cases.level, self._confidence)
            wanted = unknowns.at_confidence(case, self._slopes(case, number), level)
            if (step := unknowns.distance(case, wanted)) < max(self._tol, _OF_A_FIT):
                return case
            pace, last = pace / 2 if step > 0.9 * last else pace, step
            case = case + pace * (wanted - case)
        self._reached &= last < _SAME_CASE
        return case

    def _distinct(self, cases: list[Array]) -> list[Array]:
        kept: list[Array] = []
        for case in sorted(cases, key=lambda case: self._at(case, 0).index.value):
            if all(self._unknowns.distance(case, other) > _SAME_CASE for other in kept):
                kept.append(case)
        return kept[:_MOST_CASES]

    def _needs_scan(self) -> bool:
        last = self._cases.scanned_at
        if last is None:
            return True
        return self._response.moved_from(last) > (_SAME_SCAN if self._cases.plain else 0.0)

    def _lower_case(self, case: Array, known: list[Array]) -> Array:
        """Return a case elsewhere in the intervals that seems worse, or else the same one."""
        unknowns, estimate, slopes = self._unknowns, self._at(case, 0), self._slopes(case, 0)
        limit, index = self._limit(case), estimate.index.value
        others: list[tuple[float, Array]] = []
        if (u := estimate.u) is None:
            change = lambda at: self._at(at, _MOST_CASES).index.value - index  # noqa: E731
        else:
            change = intervals.change_at(limit, u)
            slopes = self._response.of_unknowns(limit.sensitivity(u))
            slopes /= np.linalg.norm(limit.gradient(u)) or limit.scale or 1.0
            # The other side of a range, or another member of a system, may have its own worst case.
            far = intervals.opposite(unknowns, intervals.corner(unknowns, case, slopes))
            others.append((intervals.change_at(limit, -u, u)(far), far))
        for member in sorted(estimate.members, key=lambda each: each.value)[1:_MEMBERS]:
            own = self._response.of_unknowns(member.derivative())
            far = intervals.corner(unknowns, case, own)
            others.append((member.value + float(own @ (far - case)) - index, far))
        found = intervals.scan(unknowns, case, slopes, change)
        ahead = [(change(found.lower), found.lower)] if found.lower is not None else []
        others = [
            each
            for each in others
            if all(unknowns.distance(each[1], other) > _SAME_CASE for other in known)
        ]
        self._cases.plain = found.plain and all(gap > _CLEAR for gap, _ in others)
        # A scan from the middle is made again from the worst case, unless all is plain.
        final = self._cases.plain or not np.array_equal(
            case[unknowns.ranged], unknowns.usual[unknowns.ranged]
        )
        self._cases.scanned_at = self._response.p if final else None
        ahead += [each for each in others if each[0] < _CLEAR / 3]
        return (
            min(ahead, key=lambda each: np.nan_to_num(each[0], nan=-np.inf))[1] if ahead else case
        )

    def _to_best_estimate(self, case: Array, u: Array | None) -> float | None:
        if not self._confidence:
            return None
        best, fitted = case.copy(), self._unknowns.fitted
        best[fitted] = self._unknowns.usual[fitted]
        if not isinstance(guide := self._guide, SurrogateMethod):
            return None if u is None else change_of_index(self._limit(case), u, best)
        here, there = (self._task(self._response.given(at), self._memory) for at in (case, best))
        return guide._estimate(there).beta.value - guide._estimate(here).beta.value
