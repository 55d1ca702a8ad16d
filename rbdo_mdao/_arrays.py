"""Named arrays laid end to end in one flat vector."""

import math
from collections.abc import Iterator, Mapping
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Shape = tuple[int, ...]
Values = TypeVar("Values", Array, Indices)

#: What stands in for zero as a divisor, or in a logarithm.
TINY = 1e-300


class Layout:
    """Where each named array lies in a flat vector, in the order given.

    `views` are further names, for some entries of those arrays, with their positions.
    """

    def __init__(
        self, shapes: Mapping[str, Shape], views: Mapping[str, Indices] | None = None
    ) -> None:
        self.shapes, self.views = dict(shapes), dict(views or {})
        self.slices: dict[str, slice] = {}
        self.size = 0
        for name, shape in self.shapes.items():
            start, self.size = self.size, self.size + math.prod(shape)
            self.slices[name] = slice(start, self.size)

    def __iter__(self) -> Iterator[str]:
        return iter(self.shapes)

    def indices(self, name: str) -> Indices:
        """Return the positions of one array's entries."""
        return self.places(name).ravel()

    def places(self, name: str) -> Indices:
        """Return those positions, in the shape of the array or the view."""
        if name in self.views:
            return self.views[name]
        where = self.slices[name]
        return np.arange(where.start, where.stop).reshape(self.shapes[name])

    def pack(self, values: Mapping[str, ArrayLike]) -> Array:
        """Return the flat vector of the named values; a single number fills its array."""
        flat = np.empty(self.size)
        for name, where in self.slices.items():
            flat[where] = np.ravel(values[name])
        return flat

    def unpack(self, flat: Values) -> dict[str, Values]:
        """Return the named arrays of a vector, or of each row of a matrix, as views."""
        return {
            name: flat[..., where].reshape(flat.shape[:-1] + self.shapes[name])
            for name, where in self.slices.items()
        }

    def describe(self, flat: Array, digits: int = 10) -> str:
        """Return a vector as ``name=value, ...`` for a message."""
        return ", ".join(
            f"{name}={_number(value, digits)}"
            for name, value in self.unpack(np.asarray(flat)).items()
        )


def _number(value: Array, digits: int) -> str:
    if value.size == 1:
        return f"{value.item():.{digits}g}"
    return np.array2string(value.ravel(), precision=digits, threshold=30, separator=", ")
