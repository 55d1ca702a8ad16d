"""Inputs of the model that are no variables of the analysis, but follow from some."""

from collections.abc import Mapping

import numpy as np

from rbdo_mdao._arrays import Array, Layout
from rbdo_mdao.components.declaring._checks import per_entry
from rbdo_mdao.components.declaring._statements import Statements
from rbdo_mdao.evaluation._model import BoundModel, Variable
from rbdo_mdao.evaluation._recast import Computed, Recast
from rbdo_mdao.evaluation._tested import Tested
from rbdo_mdao.probability.dependence._fields import Field
from rbdo_mdao.probability.distributions._parameters import Distribution
from rbdo_mdao.probability.joint._batches import Marginals
from rbdo_mdao.probability.joint._law import Law


def amplitudes_of(field: Field) -> str:
    return f"{'+'.join(field.names)} (modes)"


class FieldValues:
    """A field, from the amplitudes of its modes and from the inputs that its laws name."""

    def __init__(
        self, field: Field, laws: Mapping[str, Distribution], variables: Layout, x: Layout
    ) -> None:
        self.names, self.field, self.variables = field.names, field, variables
        self._law, self._columns = Law(laws, variables, x), x.slices[amplitudes_of(field)]
        self._named = np.unique(Marginals(laws, variables, x).slot_inputs)

    def values(self, x: Array) -> Array:
        normals = x[:, self._columns] @ self.field.modes.T
        _, firsts, kinds = np.unique(x[:, self._named], True, True, axis=0)
        for kind, first in enumerate(firsts):
            rows = kinds.ravel() == kind
            try:
                normals[rows] = self._law.at(x[first]).to_x(normals[rows])
            except ValueError:  # A surrogate has varied a parameter too far, so the run fails.
                normals[rows] = np.nan
        return normals

    def pullback(self, x: Array, slopes: Array) -> Array:
        law, normals = self._law.at(x), self.field.modes @ x[self._columns]
        total = law.pullback_inputs(normals, slopes)
        total[:, self._columns] = law.pullback(normals, slopes) @ self.field.modes
        return total


class IntervalValue:
    """``shift + scale * value``, where each of the three is the name of a variable, or None."""

    def __init__(
        self, name: str, size: int, x: Layout, value: str, shift: str | None, scale: str | None
    ) -> None:
        self.names: tuple[str, ...] = (name,)
        self._value, self._shift, self._scale = (
            np.resize(x.indices(each), size) if each else None for each in (value, shift, scale)
        )

    def values(self, x: Array) -> Array:
        scaled = x[:, self._value] * (1.0 if self._scale is None else x[:, self._scale])
        return scaled + (0.0 if self._shift is None else x[:, self._shift])

    def pullback(self, x: Array, slopes: Array) -> Array:
        total, scale = (
            np.zeros((x.size, len(slopes))),
            1.0 if self._scale is None else x[self._scale],
        )
        rates = (self._value, scale), (self._shift, 1.0), (self._scale, x[self._value])
        for columns, rate in rates:
            if columns is not None:
                np.add.at(total, columns, (slopes * rate).T)
        return total.T


class Constant:
    def __init__(self, variable: Variable, value: Array) -> None:
        self.names: tuple[str, ...] = (variable.name,)
        self._value = per_entry(value, variable.shape, "its value in a test", repr(variable.name))

    def values(self, x: Array) -> Array:
        return self._value

    def pullback(self, x: Array, slopes: Array) -> Array:
        return np.zeros((len(slopes), x.size))


def with_tests(declared: Statements, model: BoundModel, known: Mapping[str, Variable]) -> Tested:
    """Return the model with the outputs of its tests. Its further inputs are among the `known`."""
    named = (
        to for test in declared.tests.values() for to in test.at.values() if isinstance(to, str)
    )
    inputs = [
        *model.inputs,
        *(known[n] for n in dict.fromkeys(named) if n not in model.layout.shapes),
    ]
    x, varied = Layout({v.name: v.shape for v in inputs}), {each.name for each in declared.varied}

    def setting(own: Variable, to: Array | str) -> Computed:
        other = known[to] if isinstance(to, str) else own
        if own.computed or other.computed or not (own.has_value or own.name in varied):
            raise ValueError(
                f"A test sets {own.name!r} to {to!r}, but one is computed, or it has no value in "
                "service. Declare an independent input with add_random or add_parameter."
            )
        if (
            other.default.size not in (1, own.default.size)
            or (other.units or own.units) != own.units
        ):
            raise ValueError(f"A test sets {own.name!r} to {to!r}; give both one shape and units.")
        if isinstance(to, str):
            return IntervalValue(own.name, own.default.size, x, to, None, None)
        return Constant(own, to)

    own, places = {v.name: v for v in model.inputs}, {n: x.indices(n) for n in model.layout}
    settings = [
        [],
        *([setting(own[n], to) for n, to in t.at.items()] for t in declared.tests.values()),
    ]
    cases = [Recast(model, inputs, places, each, [], repeats=True) for each in settings]
    return Tested(cases, [[None, *declared.tests].index(each.test) for each in declared.outputs])
