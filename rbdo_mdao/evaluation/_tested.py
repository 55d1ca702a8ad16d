"""A model that is run in service, and again under the conditions of each test."""

from collections.abc import Iterator, Sequence
from math import prod

import numpy as np

from rbdo_mdao._arrays import Array, Indices, Mask
from rbdo_mdao.evaluation._dispatcher import Calls
from rbdo_mdao.evaluation._model import BoundModel, Derived, Layer, Piece, Runs, Variable


class Tested(Layer):
    """Each output is that of the case numbered in `owners`. The first case is the service.

    For each case, `sources` has the place of each of the model's inputs among the new `inputs`,
    which the `constants` follow.
    """

    def __init__(
        self,
        model: BoundModel,
        inputs: list[Variable],
        sources: Indices,
        constants: Array,
        owners: Sequence[int],
    ) -> None:
        super().__init__(model, inputs)
        self._sources, self._constants, self._owners = sources, constants, owners
        #: Less than nothing: the further runs of the tests.
        self.saved = Calls()

    def stream(self, x: Array) -> Iterator[Piece]:
        yield np.arange(len(x)), *self.completed(x, self._model.run(self._inner(x, 0)))

    def completed(self, x: Array, service: Runs) -> Runs:
        """Return runs in service with the outputs of the tests."""
        y, reasons = service[0].copy(), service[1]
        for case in range(1, len(self._sources)):
            found, failed = self._model.run(self._inner(x, case))
            y[:, self._rows(case)], reasons = found[:, self._rows(case)], failed | reasons
            self.saved -= Calls(values=len(x))
        return y, reasons

    def probe(self, x: Array) -> Runs | None:
        runs = self._model.probe(self._inner(x[None], 0)[0])
        self.outputs, self.shapes_known = self._model.outputs, True
        return runs and self.completed(x[None], runs)

    def jacobians(self, x: Array, weights: Sequence[Array | None]) -> Derived:
        totals: list[Array | Exception] = [np.zeros(())] * len(x)
        for case in range(len(self._sources))[::-1]:  # The model still stands at the last.
            mask, spread = self._rows(case), self._sources[case, :, None] == np.arange(x.shape[1])
            own = [each if each is None else each * mask for each in weights]
            for row, found in self._model.jacobians(self._inner(x, case), own):
                if isinstance(found, Exception):
                    totals[row] = found
                elif not isinstance(total := totals[row], Exception):
                    found = np.where(mask[:, None], found, 0.0) if own[row] is None else found
                    totals[row] = total + found @ spread
            self.saved -= Calls(gradients=len(x) * bool(case))
        return enumerate(totals)

    def lacking(self, x: Array) -> Mask:
        return np.isin(
            np.arange(x.size), self._sources[:, self._model.lacking(x[self._sources[0]])]
        )

    def _inner(self, x: Array, case: int) -> Array:
        return np.c_[x, np.tile(self._constants, (len(x), 1))][:, self._sources[case]]

    def _rows(self, case: int) -> Mask:
        return np.repeat(self._owners, [prod(each.shape) for each in self.outputs]) == case
