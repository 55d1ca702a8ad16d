"""Cheap stand-ins for the outputs of an analysis, valid near the design of their last refresh."""

from dataclasses import replace
from functools import reduce

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.components._mode import Entry
from rbdo_mdao.components._worst_cases import seen_by, with_rivals
from rbdo_mdao.drivers._local_model import LocalModel, Sample
from rbdo_mdao.reliability._estimate import Estimate, Value, WorstCase
from rbdo_mdao.reliability._limit_state import Response
from rbdo_mdao.reliability.worst_case._cases import Cases

_SHARPNESS = 4000.0  # Two equal indices give a least one that is lower by 2e-4.


class Extrapolated:
    """Any value of an analysis, extended to nearby designs by a local model in p."""

    def __init__(self) -> None:
        self._model: LocalModel | None = None

    def learn(self, p: Array, value: Value) -> None:
        sample, spread = Sample(p, value.value, np.nan_to_num(value.derivative())), np.zeros(p.size)
        model = self._model
        self._model = model.including(sample, spread) if model else LocalModel([sample], spread)

    def at(self, p: Array) -> Value:
        model = self._model
        if model is None:  # Nothing that the driver sees depends on this value.
            return Value(0.0, lambda: np.zeros(p.size))
        found = model.at(p)
        return Value(found.value, lambda: found.gradient)


class ExtrapolatedEntry:
    """An entry that its own method analyses at each refresh, at each of its worst cases."""

    def __init__(self, entry: Entry) -> None:
        self._cases, self._models = entry.memory.state(Cases), [_AtCase()]

    def learn(self, response: Response, estimate: Estimate) -> None:
        earlier, self._models = self._models, []
        for each in with_rivals(estimate):
            seen = seen_by(each, response)
            model = _nearest(earlier, seen) if earlier else _AtCase()
            earlier = [other for other in earlier if other is not model]
            model.learn(seen.p, each)
            self._models.append(model)

    def estimate(self, response: Response) -> Estimate:
        if not self._cases.values:
            return self._models[0].at(response.p)
        found = []
        for case in self._cases.values:
            seen = response.given(case)
            found.append(replace(_nearest(self._models, seen).at(seen.p), worst=WorstCase(case)))
        first, *rivals = sorted(found, key=lambda each: each.index.value)
        assert first.worst is not None
        return replace(reduce(worse, found), worst=WorstCase(first.worst.case, (*rivals,)))


class _AtCase:
    def __init__(self) -> None:
        self._index, self._beta, self._quantile = Extrapolated(), Extrapolated(), Extrapolated()
        self.p: Array | None = None

    def learn(self, p: Array, estimate: Estimate) -> None:
        self.p = p
        self._index.learn(p, estimate.index)
        self._beta.learn(p, estimate.beta)
        if estimate.quantile:
            self._quantile.learn(p, estimate.quantile)

    def at(self, p: Array) -> Estimate:
        return Estimate(
            self._index.at(p), true_index=self._beta.at(p), quantile=self._quantile.at(p)
        )


def _nearest(models: list[_AtCase], seen: Response) -> _AtCase:
    def distance(model: _AtCase) -> float:
        own = seen.p if model.p is None else model.p
        return seen.unknowns.distance(seen.of_unknowns(own), seen.of_unknowns(seen.p))

    return min(models, key=distance)


def worse(first: Estimate, second: Estimate) -> Estimate:
    """Return the estimate with the lower index, the corner between the two rounded off."""
    low, high = sorted((first, second), key=lambda estimate: estimate.index.value)
    a, b = low.index, high.index
    odds = np.exp(_SHARPNESS * (a.value - b.value))
    if odds < 1e-12:
        return low
    index = Value(
        a.value - np.log1p(odds) / _SHARPNESS,
        lambda: (a.derivative() + odds * b.derivative()) / (1 + odds),
    )
    return replace(low, index=index)
