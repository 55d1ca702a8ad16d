"""A model whose inputs are computed from other variables, or whose outputs have moving limits."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from math import prod
from typing import Protocol

import numpy as np
from openmdao.utils.units import is_compatible, unit_conversion
from scipy import sparse

from rbdo_mdao._arrays import Array, Indices, Mask
from rbdo_mdao.evaluation._cache import Cache, point_key
from rbdo_mdao.evaluation._dispatcher import Calls
from rbdo_mdao.evaluation._model import BoundModel, Derived, Layer, Piece, Runs, Variable

_SEARCH_BATCH = 1000  # A larger batch is a sample, whose points do not come again.


class Computed(Protocol):
    """Some inputs of the model, as a function of the new input vector."""

    names: tuple[str, ...]

    def values(self, x: Array) -> Array:
        """Return their entries at each row of x."""

    def pullback(self, x: Array, slopes: Array) -> Array:
        """Turn rows of derivatives in those entries into ones in x, at one point."""


class Recast(Layer):
    """Another bound model behind new `inputs`.

    Parameters
    ----------
    places
        Where the value of each name goes in the model's inputs, be it `computed` or one of the new
        inputs. Entries that get none keep their defaults.
    excesses
        Each adds an output: that of this position less a limit, which is another output's position
        or the name of an input, old or new.
    """

    def __init__(
        self,
        model: BoundModel,
        inputs: list[Variable],
        places: Mapping[str, Indices],
        computed: Sequence[Computed],
        excesses: Sequence[tuple[int, int | str]],
    ) -> None:
        super().__init__(model, inputs)
        self._excesses = excesses
        self._computed = [(each, _joined(places[n] for n in each.names)) for each in computed]
        made = {name for each in computed for name in each.names}
        passed = [name for name in places if name in self.layout.shapes and name not in made]
        self._passed = _joined(places[n] for n in passed), _joined(map(self.layout.indices, passed))
        self._defaults = model.layout.pack({each.name: each.default for each in model.inputs})
        #: What was asked for and not run, as it differed only in what the model does not take.
        self.saved = Calls()
        self._known: Cache[tuple[Array, str]] = Cache(2**25)
        named = {limit for _, limit in excesses if isinstance(limit, str)}
        self._repeats = bool(named - set(model.layout)) or (not made and len(passed) < len(inputs))
        self._take_outputs()

    def inner(self, x: Array) -> Array:
        """Return the model's own input vector for each row of x."""
        inner = np.tile(self._defaults, (len(x), 1))
        inner[:, self._passed[0]] = x[:, self._passed[1]]
        for each, positions in self._computed:
            inner[:, positions] = each.values(x)
        return inner

    def outer(self, x: Array, y: Array) -> Array:
        """Return all outputs, from the model's own at each row of x."""
        if not self._excesses:
            return y
        matrix, offsets = self._less_limits
        return np.c_[y, (matrix @ np.c_[y, self.inner(x), x].T).T - offsets]

    def stream(self, x: Array) -> Iterator[Piece]:
        inner, new = self.inner(x), np.ones(len(x), dtype=bool)
        few = self._repeats and len(x) <= _SEARCH_BATCH
        for row in range(len(x) if few else 0):
            if old := self._known.get(point_key(inner[row])):
                (y, reason), new[row] = old, False
                self.saved += Calls(1, 0, int(not np.isfinite(y).all()))
                yield np.array([row]), self.outer(x[[row]], y[None]), {0: reason} if reason else {}
        places = np.flatnonzero(new)
        for rows, found, reasons in self._model.stream(inner[new]) if places.size else ():
            if few:
                self._keep(inner[places[rows]], found, reasons)
            yield places[rows], self.outer(x[places[rows]], found), reasons

    def passed_over(self) -> tuple[Array, Array]:
        if self._passed[1].size < self.layout.size:  # A stored run does not show the new inputs.
            return super().passed_over()
        inner, y = self._model.passed_over()
        x = inner[:, self._passed[0][np.argsort(self._passed[1])]]
        ours = (self.inner(x) == inner).all(axis=1)
        return x[ours], self.outer(x[ours], y[ours])

    def lacking(self, x: Array) -> Mask:
        own = self._model.lacking(self._defaults)
        if not own.any():
            return np.zeros(x.size, dtype=bool)
        return np.isnan(self._pulled(x, np.where(own, np.nan, 0.0)[None])[0])

    def probe(self, x: Array) -> Runs | None:
        runs = self._model.probe(self.inner(x[None])[0])
        self.shapes_known = True
        self._take_outputs()
        if runs is None:
            return None
        self._keep(self.inner(x[None]), *runs)
        return self.outer(x[None], runs[0]), runs[1]

    def jacobians(self, x: Array, weights: Sequence[Array | None]) -> Derived:
        split = [None if each is None else self._split_weights(each) for each in weights]
        own = [parts[0] if parts else None for parts in split]
        for row, found in self._model.jacobians(self.inner(x), own):
            if isinstance(found, Exception):
                yield row, found
            elif parts := split[row]:
                yield row, self._pulled(x[row], found + parts[1]) + parts[2]
            else:
                yield row, self._chained(x[row], found)

    def _split_weights(self, weights: Array) -> tuple[Array, Array, Array]:
        own, added = np.split(weights, [self._model.output_size], axis=1)
        by_output, by_inner, by_outer = self._split(added @ self._less_limits[0])
        return own + by_output, by_inner, by_outer

    def _keep(self, inner: Array, y: Array, reasons: dict[int, str]) -> None:
        for i, point in enumerate(inner):
            self._known.put(point_key(point), (y[i].copy(), reasons.get(i, "")), y[i].nbytes)

    def _chained(self, x: Array, jacobian: Array) -> Array:
        by_output, by_inner, by_outer = self._split(self._less_limits[0])
        whole = self._pulled(x, np.vstack([jacobian, by_output @ jacobian + by_inner.toarray()]))
        whole[len(jacobian) :] += by_outer.toarray()
        return whole

    def _split(self, matrix: sparse.csr_array) -> tuple[sparse.csr_array, ...]:
        first = self._model.output_size
        last = first + self._model.layout.size
        return matrix[:, :first], matrix[:, first:last], matrix[:, last:]

    def _pulled(self, x: Array, slopes: Array) -> Array:
        total = np.zeros((len(slopes), x.size))
        total[:, self._passed[1]] = slopes[:, self._passed[0]]
        for each, positions in self._computed:
            total += each.pullback(x, slopes[:, positions])
        return total

    def _take_outputs(self) -> None:
        own = self._model.outputs
        self.outputs = own + [
            replace(own[at], name=f"{own[at].name} - {n if isinstance(n, str) else own[n].name}")
            for at, n in self._excesses
        ]

    @cached_property
    def _less_limits(self) -> tuple[sparse.csr_array, Array]:
        """The added outputs are this matrix times (y, the model's x, the new x), less offsets."""
        own, inner = self._model.outputs, self._model.inputs
        every = [*own, *inner, *self.inputs]
        starts = np.cumsum([0, *(prod(variable.shape) for variable in every)])
        blocks, offsets = [sparse.csr_array((0, starts[-1]))], [np.zeros(0)]
        for at, limit in self._excesses:
            if isinstance(limit, str):
                limit = len(own) + [each.name for each in every[len(own) :]].index(limit)
            factor, offset = _conversion(every[limit], own[at])
            size = prod(own[at].shape)
            columns = starts[limit] + _paired(every[limit], own[at])
            rows, entries = np.tile(np.arange(size), 2), np.repeat([1.0, -factor], size)
            where = rows, np.r_[starts[at] + np.arange(size), columns]
            blocks.append(sparse.csr_array((entries, where), shape=(size, starts[-1])))
            offsets.append(np.full(size, factor * offset))
        return sparse.csr_array(sparse.vstack(blocks)), np.concatenate(offsets)

    def check_limits(self) -> None:
        """Raise if a limit does not suit its output; their shapes must be known."""
        _ = self._less_limits


def _joined(positions: Iterable[Indices]) -> Indices:
    return np.concatenate([np.zeros(0, dtype=np.intp), *map(np.ravel, positions)])


def _conversion(limit: Variable, output: Variable) -> tuple[float, float]:
    if not (limit.units and output.units):
        return 1.0, 0.0
    if not is_compatible(limit.units, output.units):
        raise ValueError(
            f"{limit.name!r} is in {limit.units!r}, so it cannot limit {output.name!r}, which is "
            f"in {output.units!r}."
        )
    return unit_conversion(limit.units, output.units)


def _paired(limit: Variable, output: Variable) -> Indices:
    """Return the entry of a limit that goes with each of an output's."""
    entries = np.arange(size := prod(limit.shape))
    if size in (1, prod(output.shape)):
        return np.resize(entries, prod(output.shape))
    try:
        return np.broadcast_to(entries.reshape(limit.shape), output.shape).ravel()
    except ValueError:
        raise ValueError(
            f"{limit.name!r} has shape {limit.shape}, so it cannot limit {output.name!r}, of shape "
            f"{output.shape}; give one value, or one for each entry."
        ) from None
