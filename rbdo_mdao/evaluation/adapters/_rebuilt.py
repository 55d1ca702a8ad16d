"""A model that is built anew for each value of some arguments of its factory."""

import gc
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from time import perf_counter
from typing import Any

import numpy as np

from rbdo_mdao._arrays import Array, Layout, Mask
from rbdo_mdao.evaluation._cache import point_key
from rbdo_mdao.evaluation._failures import failure_reason
from rbdo_mdao.evaluation._model import BoundModel, Layer, Piece, Request, Runs, resolve_argument

Values = Mapping[str, Any]

_KEPT = 4  # builds, beside the first
_TIDYING = 0.2  # The share of the time that may go into freeing old builds.


class Rebuilt(Layer):
    """`first` was built for the `defaults`, and takes those `inputs` that are no arguments."""

    def __init__(
        self,
        first: BoundModel,
        build: Callable[[Values], BoundModel],
        inputs: Sequence[Request],
        defaults: Values,
    ) -> None:
        own = {variable.name: variable for variable in first.inputs}
        variables = [own.get(r.name) or resolve_argument(r, defaults[r.name]) for r in inputs]
        super().__init__(first, variables)
        self.derivatives, self.has_run = first.derivatives if own else "fd", first.has_run
        self.external_codes, self.warnings = first.external_codes, first.warnings
        self._build, self._tidy_at = build, 0.0
        self._arguments = Layout({v.name: v.shape for v in variables if v.name not in own})
        self._columns = self.layout.pack({name: name not in own for name in self.layout}) > 0
        self._usual: bytes | None = None
        if all(np.array_equal(v.default, defaults[v.name]) for v in variables if v.name not in own):
            self._usual = point_key(self._arguments.pack(defaults))
        self._builds: dict[bytes, BoundModel] = {}

    def stream(self, x: Array) -> Iterator[Piece]:
        alike, self.has_run = defaultdict(list), True
        for row, point in enumerate(x):
            alike[point_key(point[self._columns])].append(row)
        for rows in map(np.array, alike.values()):
            if isinstance(model := self._at(x[rows[0]]), str):
                y = np.full((rows.size, self.output_size), np.nan)
                yield rows, y, dict.fromkeys(range(rows.size), model)
            else:
                pieces = model.stream(x[rows][:, ~self._columns])
                yield from ((rows[places], y, reasons) for places, y, reasons in pieces)

    def jacobian(self, x: Array, weights: Array | None = None) -> Array:
        found = np.zeros((self.output_size if weights is None else len(weights), x.size))
        model = self._at(x)
        own = np.nan if isinstance(model, str) else model.jacobian(x[~self._columns], weights)
        found[:, ~self._columns] = own
        return found

    def lacking(self, x: Array) -> Mask:
        return self._columns

    def input_named(self, name: str, outputs: Collection[str]) -> str | None:
        return name if name in self._arguments.shapes else self._model.input_named(name, outputs)

    def held(self) -> Iterator[tuple[str, object, str | None]]:
        return self._model.held()

    def open_equalities(self, inputs: Collection[str], ignored: Sequence[str]) -> list[str]:
        return self._model.open_equalities(inputs, ignored)

    def run_with(self, equalities: Sequence[str], x: Array) -> tuple[Runs, list[Array]]:
        if isinstance(model := self._at(x), str):
            return (np.full((1, self.output_size), np.nan), {0: model}), []
        return model.run_with(equalities, x[~self._columns])

    def _at(self, x: Array) -> BoundModel | str:
        """Return the model for a point's arguments, or why it cannot be built."""
        if (key := point_key(x[self._columns])) == self._usual:
            return self._model
        try:
            model = self._builds.pop(key, None) or self._new(x[self._columns])
        except Exception as error:
            if reason := failure_reason(error):
                return reason
            error.add_note(f"The factory was given {self._arguments.describe(x[self._columns])}.")
            raise
        self._builds[key] = model
        return model

    def _new(self, values: Array) -> BoundModel:
        if len(self._builds) >= _KEPT:
            del self._builds[next(iter(self._builds))]
            # A Problem is full of cycles, and the collector does not see how large its arrays are.
            if (began := perf_counter()) >= self._tidy_at:
                gc.collect()
                self._tidy_at = began + (perf_counter() - began) / _TIDYING
        model, first = self._build(as_arguments(self._arguments.unpack(values))), self._model
        for new, old in zip(*([*m.inputs, *m.outputs] for m in (model, first)), strict=True):
            if (new.shape, new.units) != (old.shape, old.units):
                raise ValueError(
                    f"An argument of the factory changes the shape or the units of {old.name!r}, "
                    f"to {new.shape} and {new.units!r}; only one that leaves them can vary."
                )
        model.carry_on_from(first)
        return model


def as_arguments(values: Mapping[str, Array]) -> Values:
    """Return copies, with a single number as a float, which an option's type may demand."""
    return {name: value.copy() if value.ndim else float(value) for name, value in values.items()}
