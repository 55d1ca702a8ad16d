"""A model that is run in service, and again under the conditions of each test."""

from collections.abc import Iterator, Sequence
from math import prod

import numpy as np

from rbdo_mdao._arrays import Array, Mask
from rbdo_mdao.evaluation._dispatcher import Calls
from rbdo_mdao.evaluation._model import Derived, Layer, Piece, Runs
from rbdo_mdao.evaluation._recast import Recast


class Tested(Layer):
    """The `cases` have the same inputs, and each output is that of the case numbered in `owners`.

    The first case is the service.
    """

    def __init__(self, cases: Sequence[Recast], owners: Sequence[int]) -> None:
        super().__init__(cases[0], cases[0].inputs)
        self._cases, self._owners, self._more = cases, owners, Calls()

    @property
    def saved(self) -> Calls:
        """What was asked for and not run, less the further runs of the tests."""
        return sum((case.saved for case in self._cases), Calls()) - self._more

    def stream(self, x: Array) -> Iterator[Piece]:
        yield np.arange(len(x)), *self.completed(x, self._model.run(x))

    def completed(self, x: Array, service: Runs) -> Runs:
        """Return runs in service with the outputs of the tests."""
        y, reasons = service[0].copy(), service[1]
        for number, case in enumerate(self._cases[1:], 1):
            found, failed = case.run(x)
            y[:, self._rows(number)], reasons = found[:, self._rows(number)], failed | reasons
            self._more += Calls(values=len(x))
        return y, reasons

    def probe(self, x: Array) -> Runs | None:
        runs, self.shapes_known = self._model.probe(x), True
        self.outputs = self._model.outputs
        for case in self._cases:
            case.outputs = self.outputs
        return runs and self.completed(x[None], runs)

    def jacobians(self, x: Array, weights: Sequence[Array | None]) -> Derived:
        for row, (point, own) in enumerate(zip(x, weights, strict=True)):
            parts: list[Array] = []
            try:
                # Backward, since the model still stands at the last.
                for number, case in [*enumerate(self._cases)][::-1]:
                    if own is None:
                        parts.append(np.where(self._rows(number)[:, None], case.jacobian(point), 0))
                    elif (share := own * self._rows(number)).any() or not (parts or number):
                        parts.append(case.jacobian(point, share))
            except Exception as error:
                yield row, error
            else:
                self._more += Calls(gradients=len(parts) - 1)
                yield row, np.sum(parts, axis=0)

    def lacking(self, x: Array) -> Mask:
        return np.any([case.lacking(x) for case in self._cases], axis=0)

    def _rows(self, number: int) -> Mask:
        return np.repeat(self._owners, [prod(each.shape) for each in self.outputs]) == number
