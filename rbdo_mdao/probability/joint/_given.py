"""A parameter that is another random variable, or a function of one."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from rbdo_mdao._arrays import Array, Layout
from rbdo_mdao.probability.distributions._parameters import Deferred, Distribution
from rbdo_mdao.probability.joint._batches import Batch

_STEP = np.finfo(float).eps ** (1 / 3)  # of central differences, relative


class Given(Deferred):
    """As a parameter of a distribution, the value of another random variable.

    Parameters
    ----------
    name : str
        That variable.
    function : callable, optional
        Takes its value, in its declared units, and returns the parameter. It should be smooth, and
        is quicker if it also takes a leading axis of points.

    Examples
    --------
    >>> period = Lognormal(mean=Given("wave_height", lambda h: 4 * h**0.5), cov=0.1)
    """

    name: str
    function: Callable[[Any], Any] | None

    def __init__(self, name: str, function: Callable[[Any], Any] | None = None) -> None:
        if not isinstance(name, str):
            raise TypeError(f"Given takes the name of a random variable, not {name!r}.")
        if not (function is None or callable(function)):
            raise TypeError(f"Given({name!r}) takes a function of that variable, not {function!r}.")
        vars(self).update(name=name, function=function)

    def __repr__(self) -> str:
        function = getattr(self.function, "__name__", "function")
        return f"Given({self.name!r}, {function})" if self.function else f"Given({self.name!r})"


def parents_of(distribution: Distribution) -> dict[str, Given]:
    """Return each conditional parameter."""
    return {k: value for k, value in distribution._given.items() if isinstance(value, Given)}


class Child(Batch):
    """One variable with a conditional law. It finds its parameters in p followed by x.

    The `positions` of a parameter that is a function are those of any entry of its argument.
    """

    def __init__(self, name: str, law: Distribution, x: Layout, p: Layout) -> None:
        own = {repr(Given(other)): shape for other, shape in x.shapes.items()}
        both, parents = Layout(p.shapes | own, p.views), parents_of(law)
        self._name, self._shape = name, x.shapes[name]
        self._functions = {
            k: (g, both.places(repr(Given(g.name)))) for k, g in parents.items() if g.function
        }
        both.views |= {
            repr(given): np.asarray(at.flat[0]) for given, at in self._functions.values()
        }
        super().__init__({name: law._with({k: repr(g) for k, g in parents.items()})}, x, both)

    def values(self, both: Array) -> dict[str, Array]:
        """Return each parameter at each row and entry, flat."""
        found = {name: np.tile(number, len(both)) for name, number in self.numbers.items()}
        found |= {name: both[:, where].ravel() for name, where in self.positions.items()}
        return found | {
            k: self._applied(g, both[:, at]).ravel() for k, (g, at) in self._functions.items()
        }

    def slopes(self, both: Array, sizes: Array) -> list[list[tuple[Any, Any]]]:
        """For each parameter that is no number, return its sources: positions, and its slopes.

        Both broadcast to (rows, entries). `sizes` are the typical changes of `both`.
        """
        found: list[list[tuple[Any, Any]]] = []
        for name, where in self.positions.items():
            if name not in self._functions:
                found.append([(where, 1.0)])
                continue
            given, at = self._functions[name]
            found.append([])
            for position in at.flat:
                step = _STEP * (sizes[position] or 1.0)
                ahead, behind = (
                    self._applied(given, both[:, at] + each * (at == position))
                    for each in (step, -step)
                )
                found[-1].append((np.full(where.size, position), (ahead - behind) / (2 * step)))
        return found

    def sources(self) -> list[Any]:
        """Return arrays of positions on which each entry's parameters may depend."""
        return [
            *self.positions.values(),
            *(i for _, at in self._functions.values() for i in at.flat),
        ]

    def _applied(self, given: Given, points: Array) -> Array:
        """Return a function's value for each point and entry; all at once, if it allows that."""
        if len(points) > 1 and given.function:
            ends = np.array([self._at_one(given, points[row]) for row in (0, -1)])
            with suppress(Exception), np.errstate(all="ignore"):
                found = np.reshape(given.function(points.copy()), (len(points), -1))
                found = np.broadcast_to(found, (len(points), ends.shape[1]))
                if np.allclose(found[[0, -1]], ends, rtol=_STEP**2, atol=0):
                    return found.astype(float)
        return np.array([self._at_one(given, each) for each in points]).reshape(len(points), -1)

    def _at_one(self, given: Given, value: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                found = given.function and given.function(
                    value.copy() if value.size > 1 else value.flat[0]
                )
        except (ValueError, ArithmeticError):  # It is outside the function's domain.
            found = np.nan
        try:
            return np.broadcast_to(np.asarray(found, float), self._shape or 1).ravel()
        except (TypeError, ValueError):
            raise ValueError(
                f"Random variable {self._name!r} has shape {self._shape}, but {given!r} gives "
                f"{found!r}. Return one number, or one for each entry."
            ) from None
