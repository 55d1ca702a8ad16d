"""The measurement of an entry that may have several worst cases."""

from dataclasses import replace
from typing import Any

import numpy as np

from rbdo_mdao.components._mode import Entry
from rbdo_mdao.components._worst_cases import RIVAL, seen_by, with_rivals
from rbdo_mdao.reliability._estimate import Estimate
from rbdo_mdao.reliability._limit_state import LimitState, Response
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability.methods._quantile import nearer_side
from rbdo_mdao.reliability.verification._estimator import Measurement
from rbdo_mdao.reliability.verification._sampled import Verified
from rbdo_mdao.reliability.worst_case._cases import memory_of


class Measurements:
    """A `Measurement`, with these options, of the likeliest of some limit states."""

    def __init__(self, limits: list[LimitState], memory: Memory, **options: Any) -> None:
        self._each = [
            Measurement(limit, memory=memory_of(memory, i), **options)
            for i, limit in enumerate(limits)
        ]

    def predict(self, runs: int, reserve: int) -> Verified | None:
        found = [each.predict(runs // len(self._each), reserve) for each in self._each]
        return likeliest([*filter(None, found)]) if all(found) else None

    def verify(self, runs: int, budget: int) -> Verified:
        share = runs // len(self._each)
        return likeliest([each.verify(share, budget) for each in self._each])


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


def likeliest(found: list[Verified]) -> Verified:
    """Return what some measurements say of the greatest of their probabilities."""
    lower, upper = np.max([each.interval for each in found], axis=0)
    short = next((each for each in found if not each.reached), None)
    worst = max(found, key=lambda each: each.pf)
    worst = replace(worst, reached=False, message=short.message) if short else worst
    return replace(worst, interval=(lower, upper))
