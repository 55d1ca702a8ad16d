"""The measurement of entries, each of which may have several worst cases."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from rbdo_mdao.components.analysis._mode import Entry
from rbdo_mdao.components.analysis._worst_cases import RIVAL, seen_by, with_rivals
from rbdo_mdao.reliability._estimate import Estimate
from rbdo_mdao.reliability._limit_state import LimitState, Response
from rbdo_mdao.reliability.measurement._measurement import Measurement
from rbdo_mdao.reliability.measurement._question import Effort, Question, Verified
from rbdo_mdao.reliability.methods._quantile import nearer_side

Key = TypeVar("Key")


class Measurements(Generic[Key]):
    """A `Measurement` that answers, for each key, with the likeliest of its questions."""

    def __init__(self, questions: Mapping[Key, list[Question]], effort: Effort) -> None:
        self._questions = questions
        self._whole = Measurement([each for own in questions.values() for each in own], effort)

    def predicted(self) -> dict[Key, Verified]:
        return self._by_key(self._whole.predicted())

    def verified(self, budget: int) -> dict[Key, Verified]:
        return self._by_key(self._whole.verified(budget))

    def _by_key(self, answers: list[Verified]) -> dict[Key, Verified]:
        each = iter(answers)
        return {key: _likeliest([next(each) for _ in own]) for key, own in self._questions.items()}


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
