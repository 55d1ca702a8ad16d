"""The measurement of entries, each of which may have several worst cases."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from rbdo_mdao.components.analysis._mode import Entry
from rbdo_mdao.components.analysis._worst_cases import RIVAL, seen_by, with_rivals
from rbdo_mdao.reliability._conditional import Conditional, Evidence
from rbdo_mdao.reliability._estimate import Estimate
from rbdo_mdao.reliability._limit_state import LimitState, Response
from rbdo_mdao.reliability.measurement._measurement import Measurement
from rbdo_mdao.reliability.measurement._question import SMALLEST, Effort, Question, Verified
from rbdo_mdao.reliability.methods._quantile import nearer_side

Key = TypeVar("Key")


class Measurements(Generic[Key]):
    """A `Measurement` that answers, for each key, with the likeliest of its questions."""

    def __init__(self, questions: Mapping[Key, list[Question]], effort: Effort) -> None:
        self._questions = questions
        asked = [each for own in questions.values() for each in own]
        self._tests = [
            q.limit.evidence if isinstance(q.limit, Conditional) else None for q in asked
        ]
        if any(each and each.measurements for each in self._tests):  # Both errors then count.
            effort = replace(effort, rtol=effort.rtol / 2**0.5)
        index = max(each.index for each in asked)
        self._passing = {e: _Passing(e, index, effort) for e in dict.fromkeys(self._tests) if e}
        scaled = (
            self._passing[e].joint(q) if e else q for e, q in zip(self._tests, asked, strict=True)
        )
        self._whole = Measurement([*scaled], effort)

    def predicted(self) -> dict[Key, Verified]:
        return self._by_key(self._whole.predicted())

    def verified(self, budget: int) -> dict[Key, Verified]:
        for each in self._passing.values():
            [each.found] = each.measurement.verified(budget)
        return self._by_key(self._whole.verified(budget))

    def _by_key(self, answers: list[Verified]) -> dict[Key, Verified]:
        pairs = zip(self._tests, answers, strict=True)
        each = (self._passing[test].divided(own) if test else own for test, own in pairs)
        return {key: _likeliest([next(each) for _ in own]) for key, own in self._questions.items()}


class _Passing:
    """The chance of some evidence, measured by the rarer of passing and rejection."""

    def __init__(self, evidence: Evidence, index: float, effort: Effort) -> None:
        self._evidence = evidence
        for self._passes in (True,) if evidence.measurements else (False, True):
            negligible = SMALLEST if self._passes else effort.rtol / 4
            question = Question(evidence.event(self._passes), index, negligible, None, True)
            self.measurement = Measurement([question], effort)
            [self.found] = self.measurement.predicted()
            if self.found.pf < 0.5:
                break

    @property
    def _chance(self) -> float:
        return self.found.pf if self._passes else 1 - self.found.pf

    def joint(self, question: Question) -> Question:
        """Return the question of a failure together with the evidence."""
        aim, share = question.aim, self._chance or 1.0
        return replace(question, negligible=share * question.negligible, aim=aim and share * aim)

    def divided(self, joint: Verified) -> Verified:
        if not (self._chance or self.found.reached):
            return replace(self.found, interval=(0.0, 1.0))
        self._evidence.require_possible(chance := self._chance)
        off = max(abs(end - self.found.pf) for end in self.found.interval) / chance
        below, above = np.hypot(np.subtract(joint.interval, joint.pf), off * joint.pf)
        pf, lower, upper = np.clip((joint.pf + np.array([0, -below, above])) / chance, 0, 1)
        short = joint if self.found.reached or not joint.reached else self.found
        own = {name: getattr(short, name) for name in ("reached", "message", "wanting")}
        return replace(joint, pf=float(pf), interval=(float(lower), float(upper)), **own)


def limits_to_measure(entry: Entry, estimate: Estimate, response: Response) -> list[LimitState]:
    """Return the limit state at each case that may be the worst. A quantile is its own bound."""
    limits: list[LimitState] = []
    for each in with_rivals(estimate):
        if each.index.value <= estimate.index.value + RIVAL:
            limit = entry.limit(seen_by(each, response))
            if entry.tail is not None and estimate.quantile:
                limit = replace(nearer_side(limit), bound=estimate.quantile.value)
            limits.append(limit)
    return limits


def _likeliest(found: list[Verified]) -> Verified:
    """Return what some measurements say of the greatest of their probabilities."""
    lower, upper = np.max([each.interval for each in found], axis=0)
    short = next((each for each in found if not each.reached), None)
    worst = max(found, key=lambda each: each.pf)
    worst = (
        replace(worst, reached=False, message=short.message, wanting=short.wanting)
        if short
        else worst
    )
    return replace(worst, interval=(lower, upper))
