"""Joint laws known only by their samples: measurements, or draws from a user's sampler."""

import inspect
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from rbdo_mdao._arrays import Array, Layout
from rbdo_mdao._errors import suggest
from rbdo_mdao.probability._labels import as_column, columns_of, labels_for
from rbdo_mdao.probability.dependence._statements import as_names, listing

_DRAWN_ENTRIES = 2**23  # 64 MiB
_MOST_DRAWS = 2**21
_FEWEST_ROWS = 10


class Joint:
    """Equally likely rows of values for some variables, each optionally scaled and then shifted.

    `shift` and `scale` map a variable to the name of an input.
    """

    def __init__(
        self,
        names: Iterable[str],
        source: Any,
        shift: Mapping[str, str] | None = None,
        scale: Mapping[str, str] | None = None,
    ) -> None:
        self.names = as_names(names)
        self.label = f"The joint law of {listing(self.names)}"
        self.shift, self.scale = self._inputs("shift", shift), self._inputs("scale", scale)
        rows = self._drawn(source) if hasattr(source, "rvs") else self._measured(source)
        self.rows = rows[:, None] if rows.ndim == 1 else rows
        if self.rows.ndim != 2 or len(self.rows) < _FEWEST_ROWS:
            raise ValueError(
                f"{self.label} has samples of shape {rows.shape}; give a row for each of at least "
                f"{_FEWEST_ROWS} samples and a column for each variable."
            )
        for row in np.flatnonzero(~np.isfinite(self.rows).all(axis=1))[:1]:
            raise ValueError(
                f"{self.label} has the values {self.rows[row]} in row {row}; drop or fill the rows "
                "that are not finite."
            )

    def _inputs(self, option: str, given: Mapping[str, str] | None) -> dict[str, str]:
        given = {} if given is None else given
        if not isinstance(given, Mapping) or not all(isinstance(v, str) for v in given.values()):
            raise TypeError(f"{self.label}: {option}={given!r} must map variables to input names.")
        for name in set(given) - set(self.names):
            raise ValueError(f"{self.label}: {option} names {name!r}. {suggest(name, self.names)}")
        return dict(given)

    def _measured(self, table: Any) -> Array:
        if columns := columns_of(table):
            found = [labels_for(name, list(columns)) for name in self.names]
            if not all(found) and len(self.names) > 1:
                missing = self.names[found.index([])]
                raise ValueError(
                    f"{self.label} has no column {missing!r}. {suggest(missing, columns)}"
                )
            # One array takes all the columns, whatever they are called.
            labels = [label for each in found for label in each] or list(columns)
            parts = [as_column(columns[label], label, self.label) for label in labels]
            if len({part.shape[:1] for part in parts}) > 1 or not all(part.ndim for part in parts):
                sizes = ", ".join(f"{n!r}: {p.shape}" for n, p in zip(labels, parts, strict=True))
                raise ValueError(f"{self.label} needs columns of one length, but has {sizes}.")
            return np.hstack([part.reshape(len(part), -1) for part in parts])
        with suppress(TypeError, ValueError):
            return np.array(table, dtype=float)
        with suppress(ValueError):
            cells = np.array(table, dtype=object)
            for number, column in enumerate(cells.T if cells.ndim == 2 else ()):
                as_column(column, str(number), self.label)
        raise TypeError(
            f"{self.label} must be an array or DataFrame of numbers, or an object with a "
            f"method rvs(size=, random_state=), not {type(table).__name__}."
        )

    def _drawn(self, law: Any) -> Array:
        parameters = inspect.signature(law.rvs).parameters
        seed = "rng" if "rng" in parameters and "random_state" not in parameters else "random_state"

        def draw(count: int) -> Array:
            return np.array(law.rvs(size=count, **{seed: np.random.default_rng(0)}), dtype=float)

        return draw(min(_DRAWN_ENTRIES // draw(2)[0].size, _MOST_DRAWS))


class JointBlock:
    """A `Joint` as a block of a law. The first of its entries of u picks the row."""

    copula = None

    def __init__(self, joint: Joint, variables: Layout, inputs: Layout) -> None:
        self.columns = np.concatenate([variables.indices(name) for name in joint.names])
        if self.columns.size != joint.rows.shape[1]:
            raise ValueError(
                f"{joint.label} has {joint.rows.shape[1]} columns, but those variables have "
                f"{self.columns.size} entries; give one column for each, in order."
            )
        self.rows, self.mean = joint.rows, joint.rows.mean(axis=0)
        self.spread = np.maximum(joint.rows.std(axis=0), np.spacing(abs(joint.rows).max(axis=0)))
        # For each entry, where its shift and its scale lie in p; -1 if it has none.
        self.slots = np.array(
            [
                np.concatenate(
                    [
                        np.resize(
                            inputs.indices(of[n]) if n in of else -1, variables.indices(n).size
                        )
                        for n in joint.names
                    ]
                )
                for of in (joint.shift, joint.scale)
            ]
        )
        self.inputs = np.unique(self.slots[self.slots >= 0])
        self.moving = (self.slots >= 0).any(axis=0)

    def moved_by(self, inputs: NDArray[np.bool_]) -> NDArray[np.bool_]:
        return np.r_[inputs, False][self.slots].any(axis=0)

    def at(self, p: Array) -> "JointBlockAt":
        return JointBlockAt(self, p)


class JointBlockAt:
    """A joint block at one p. Its x is a step function of u, and has no density."""

    copula = None

    def __init__(self, block: JointBlock, p: Array) -> None:
        self.columns, self.inputs, self._block = block.columns, block.inputs, block
        self._shift, self._scale = np.r_[p, 0.0][block.slots[0]], np.r_[p, 1.0][block.slots[1]]

    def marginal_normals(self, u: Array) -> Array:
        return u

    def to_x(self, u: Array) -> Array:
        return self._shift + self._scale * self._rows(u)

    def to_u(self, x: Array) -> Array:
        return np.full(x.shape, np.nan)

    def pullback(self, u: Array, dg_dx: Array) -> Array:
        return np.zeros(u.shape)

    def pullback_inputs(self, u: Array, dg_dx: Array) -> Array:
        return self._pullback(self._rows(u), dg_dx)

    def mean(self) -> Array:
        return self._shift + self._scale * self._block.mean

    def pullback_mean(self, dg_dx: Array) -> Array:
        return self._pullback(self._block.mean, dg_dx)

    def score(self, u: Array) -> Array:
        return np.zeros((len(u), self.inputs.size))

    def moves_support(self) -> NDArray[np.bool_]:
        return np.ones(self.inputs.size, dtype=bool)

    def support(self) -> Array:
        return np.outer([-np.inf, np.inf], np.ones(self.columns.size))

    def spread(self) -> Array:
        return np.maximum(abs(self._scale), 1e-12) * self._block.spread

    def saturates(self, z: float) -> bool:
        return True

    def _pullback(self, rows: Array, dg_dx: Array) -> Array:
        shifts, scales = self._block.slots[:, :, None] == self.inputs
        return dg_dx @ shifts + (dg_dx * rows) @ scales

    def _rows(self, u: Array) -> Array:
        count = len(self._block.rows)
        return self._block.rows[np.minimum((ndtr(u[:, 0]) * count).astype(int), count - 1)]
