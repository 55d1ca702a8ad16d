"""The marginals of many variables, evaluated one family at a time.

A slot is one parameter of one entry whose value is an input. Derivatives are found per slot;
summing the slots of each input gives derivatives in p.
"""

from collections.abc import Callable, Hashable, Mapping
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from rbdo_mdao._arrays import Array, Indices, Layout, Shape
from rbdo_mdao._errors import suggest
from rbdo_mdao.probability.distributions._parameters import Distribution
from rbdo_mdao.probability.marginals._closed_forms import Marginal


class Batch:
    """Variables of one family in which the same parameters are inputs."""

    def __init__(self, members: Mapping[str, Distribution], layout: Layout, inputs: Layout) -> None:
        self.layout, self.inputs = layout, inputs
        self.family = next(iter(members.values()))
        self.entries = np.concatenate([layout.indices(name) for name in members])
        self.columns = as_slice(self.entries)
        self.numbers: dict[str, Array] = {}
        self.positions: dict[str, Indices] = {}
        for parameter, example in self.family._given.items():
            parts = [self._spread(name, parameter, members[name]) for name in members]
            table = self.positions if isinstance(example, str) else self.numbers
            table[parameter] = np.concatenate(parts)
        self.fixed = None if self.positions else BatchAt(self, self.numbers)

    def at(self, p: Array) -> "BatchAt":
        """Return the batch with the inputs' values."""
        if self.fixed is not None:
            return self.fixed
        return self.checked(self.numbers | {name: p[at] for name, at in self.positions.items()})

    def checked(self, values: dict[str, Array]) -> "BatchAt":
        if violation := self.family._violation(values):
            rule, entry = violation
            found = ", ".join(
                f"{name}={values[name][entry]:.10g}{self._origin(name, entry)}"
                for name in rule.parameters
            )
            variable = entry_name(self.layout, self.entries[entry])
            raise ValueError(f"Random variable {variable!r}: {rule.requirement}, but {found}.")
        return BatchAt(self, values)

    def _origin(self, parameter: str, entry: int) -> str:
        if parameter not in self.positions:
            return ""
        return f" (input {entry_name(self.inputs, self.positions[parameter][entry])!r})"

    def _spread(self, variable: str, parameter: str, distribution: Distribution) -> NDArray:
        """Return a parameter's value, or its position in p, for each entry of a variable."""
        given = distribution._given[parameter]
        source: NDArray
        if isinstance(given, str):
            if given not in self.inputs.shapes and given not in self.inputs.views:
                raise ValueError(
                    f"Random variable {variable!r}: {parameter}={given!r} names no input. "
                    + suggest(given, self.inputs)
                )
            source = self.inputs.places(given)
            label = f"{parameter} (input {given!r})"
        else:
            source, label = np.asarray(given), parameter
        shape: Shape = self.layout.shapes[variable]
        try:
            return np.full(shape, source.item() if source.size == 1 else source).ravel()
        except ValueError:
            raise ValueError(
                f"Random variable {variable!r} has shape {shape}, but its {label} has shape "
                f"{source.shape}. Give one value, or one for each entry."
            ) from None


class BatchAt:
    """A batch at one value of the inputs."""

    def __init__(self, batch: Batch, values: dict[str, Array]) -> None:
        self.family, self.values, self.referenced = batch.family, values, list(batch.positions)
        self.columns, self.size = batch.columns, next(iter(values.values())).size
        self.marginal = self.family._marginal(*self.family._native(values))

    @cached_property
    def jacobian(self) -> list[list[Array]]:
        """Derivatives of the native parameters in each referenced one, exact by complex step."""
        rows = []
        for name in self.referenced:
            value = self.values[name]
            step = 1e-30 * np.where(np.isfinite(value) & (value != 0), np.abs(value), 1.0)
            native = self.family._native(self.values | {name: value + 1j * step})
            rows.append([np.imag(parameter) / step for parameter in native])
        return rows

    def mean(self) -> Array:
        return self.values.get("mean", self.marginal.expectation(self.size))

    def mean_tangents(self) -> list[Array]:
        return self.chain(self.marginal.expectation_tangents(self.size)) if self.referenced else []

    def moves_support(self) -> list[NDArray[np.bool_]]:
        """Return whether each referenced parameter moves a finite end of each entry's support."""
        flags = self.marginal.moves_support()
        return [
            np.any([flag & (rate != 0) for flag, rate in zip(flags, row, strict=True)], axis=0)
            for row in self.jacobian
        ]

    def chain(self, by_native: list[Array]) -> list[Array]:
        """Turn derivatives in the native parameters into ones in the referenced parameters."""
        zero = np.zeros(by_native[0].shape)
        return [
            sum((d * rate for d, rate in zip(by_native, row, strict=True) if rate.any()), zero)
            for row in self.jacobian
        ]


class Marginals:
    """The marginals of some variables, whose entries lie end to end in the order given."""

    def __init__(
        self, distributions: Mapping[str, Distribution], variables: Layout, inputs: Layout
    ) -> None:
        self.layout = Layout({name: variables.shapes[name] for name in distributions})
        families: dict[Hashable, dict[str, Distribution]] = {}
        for name, distribution in distributions.items():
            referenced = tuple(reference.parameter for reference in distribution.references)
            families.setdefault((distribution._family(), referenced), {})[name] = distribution
        self.batches = [Batch(members, self.layout, inputs) for members in families.values()]
        slots = [(b.entries, where) for b in self.batches for where in b.positions.values()]
        self.slot_entries, self.slot_inputs = np.hstack([np.empty((2, 0), np.intp), *slots])

    def at(self, p: Array) -> "MarginalsAt":
        return MarginalsAt([batch.at(p) for batch in self.batches])


class MarginalsAt:
    """Marginals at one value of the inputs. Arguments have shape (points, entries)."""

    def __init__(self, batches: list[BatchAt]) -> None:
        self.batches = batches
        self.size = sum(batch.size for batch in batches)

    def to_x(self, z: Array) -> Array:
        return self._per_entry(lambda marginal: marginal.to_x, z)

    def to_z(self, x: Array) -> Array:
        return self._per_entry(lambda marginal: marginal.to_z, x)

    def slope(self, z: Array) -> Array:
        """Return dx/dz."""
        return self._per_entry(lambda marginal: marginal.slope, z)

    def tangents(self, z: Array) -> Array:
        """Return, for each slot, the derivative of its entry's x at fixed z."""
        return self._per_slot(lambda marginal: marginal.tangents, z)

    def scores(self, z: Array) -> Array:
        """Return, for each slot, the derivative of its entry's log density at fixed x."""
        return self._per_slot(lambda marginal: marginal.scores, z)

    @cached_property
    def mean(self) -> Array:
        mean = np.empty(self.size)
        for batch in self.batches:
            mean[batch.columns] = batch.mean()
        return mean

    @cached_property
    def mean_tangents(self) -> Array:
        """For each slot, the derivative of its entry's mean."""
        return np.concatenate([np.zeros(0), *(t for b in self.batches for t in b.mean_tangents())])

    def support(self) -> Array:
        """Return the lower and upper ends, with shape (2, entries)."""
        ends = np.empty((2, self.size))
        for batch in self.batches:
            ends[0, batch.columns], ends[1, batch.columns] = batch.marginal.support()
        return ends

    def moves_support(self) -> NDArray[np.bool_]:
        """Return whether each slot moves a finite end of its entry's support."""
        moves = (each for batch in self.batches for each in batch.moves_support())
        return np.concatenate([np.zeros(0, dtype=bool), *moves])

    def _per_entry(self, pick: Callable[[Marginal], Callable[[Array], Array]], z: Array) -> Array:
        result = np.empty(z.shape)
        for batch in self.batches:
            result[:, batch.columns] = pick(batch.marginal)(z[:, batch.columns])
        return result

    def _per_slot(
        self, pick: Callable[[Marginal], Callable[[Array], list[Array]]], z: Array
    ) -> Array:
        columns = [np.empty((len(z), 0))]
        for batch in self.batches:
            if batch.referenced:
                columns += batch.chain(pick(batch.marginal)(z[:, batch.columns]))
        return np.hstack(columns)


def as_slice(indices: Indices) -> Indices | slice:
    """Return consecutive indices as a slice, which selects without copying."""
    if indices.size and np.all(np.diff(indices) == 1):
        return slice(int(indices[0]), int(indices[-1]) + 1)
    return indices


def entry_name(layout: Layout, position: int) -> str:
    """Return the name of one entry, such as ``load[2]``, for a message."""
    name, where = next(item for item in layout.slices.items() if position < item[1].stop)
    if where.stop - where.start == 1:
        return name
    index = np.unravel_index(position - where.start, layout.shapes[name])
    return f"{name}[{', '.join(map(str, index))}]"
