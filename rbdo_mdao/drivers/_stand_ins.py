"""Cheap stand-ins for the outputs of an analysis, valid near the design of their last refresh."""

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.drivers._local_model import LocalModel, Sample
from rbdo_mdao.reliability._estimate import Estimate, Value
from rbdo_mdao.reliability._limit_state import Response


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
    """An entry that its own method analyses at each refresh."""

    def __init__(self) -> None:
        self._index, self._beta, self._quantile = Extrapolated(), Extrapolated(), Extrapolated()

    def learn(self, p: Array, estimate: Estimate) -> None:
        self._index.learn(p, estimate.index)
        self._beta.learn(p, estimate.beta)
        if estimate.quantile:
            self._quantile.learn(p, estimate.quantile)

    def estimate(self, response: Response) -> Estimate:
        p = response.p
        return Estimate(
            self._index.at(p), true_index=self._beta.at(p), quantile=self._quantile.at(p)
        )
