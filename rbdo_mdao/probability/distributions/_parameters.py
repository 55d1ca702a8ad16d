"""What every distribution shares: parameters that are numbers, arrays or names of inputs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping
from copy import copy
from itertools import product
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rbdo_mdao._arrays import Array, Shape
from rbdo_mdao.probability.marginals._closed_forms import Marginal

Values = Mapping[str, Array]
Role = Literal["location", "spread", "rate", "number"]

_ROLES: dict[str, Role] = {
    "mean": "location",
    "loc": "location",
    "lower": "location",
    "upper": "location",
    "mode": "location",
    "shift": "location",
    "threshold": "location",
    "std": "spread",
    "scale": "spread",
    "rate": "rate",
}
# The mean of a distribution that waits to learn which variable it describes.
_OWN_VALUE = "<own value>"
_POSITIVE = {"std", "cov", "sigma", "scale", "shape", "rate", "alpha", "beta"}


class Reference(NamedTuple):
    """A parameter whose value is an input.

    A location or a spread has the variable's units, a rate their inverse, and a number none.
    """

    input: str
    parameter: str
    role: Role


class Rule(NamedTuple):
    """A requirement on some parameters; `holds` takes their values in the same order."""

    parameters: tuple[str, ...]
    holds: Callable[..., NDArray[np.bool_]]
    requirement: str


class Immutable:
    """An object whose attributes are set once, through ``vars(self)``."""

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} cannot be changed; make a new one.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} cannot be changed; make a new one.")


class Deferred(Immutable):
    """A parameter that is neither a number nor an input, and gets its value within an analysis."""

    #: Values that it may well take, for the checks that numbers get.
    _extremes: tuple[Array, ...] = ()


Parameter = ArrayLike | str | Deferred
Stated = Array | str | Deferred


class Distribution(Immutable, ABC):
    """The distribution of a random variable, or of each entry of a random array.

    Each parameter is a number, an array, a string that names an input, a `Given` or an `Interval`.
    With `std` or `cov` but no `mean`, the distribution is centred on its variable's own value.
    """

    # The sets of keywords that define the distribution.
    _forms: ClassVar[tuple[tuple[str, ...], ...]] = ()
    _marginal_class: ClassVar[Callable[..., Marginal]]
    #: Whether some single values have a probability, and whether nothing else has.
    _has_atoms = _is_discrete = False
    #: Whether its mean moves it, and changes nothing else.
    _shifts: ClassVar[bool] = True
    _given: dict[str, Stated]
    shape: Shape

    def __new__(cls, *unnamed: object, **_: object) -> Self:
        if unnamed and cls._forms and cls.__init__.__code__.co_argcount == 1:
            example = ", ".join(f"{name}=..." for name in cls._forms[0])
            raise TypeError(
                f"{cls.__name__} has no positional parameter; name each, as in ({example})."
            )
        return super().__new__(cls)

    def __init__(self, **keywords: Parameter | None) -> None:
        kind = type(self).__name__
        given: dict[str, Stated] = {
            name: v if isinstance(v, str | Deferred) else as_numbers(v, f"{kind}: {name}")
            for name, v in keywords.items()
            if v is not None
        }
        if {"std", "cov"} & set(given) and {"mean", *given} in map(set, self._forms):
            given = {"mean": _OWN_VALUE} | given
        if self._forms and set(given) not in map(set, self._forms):
            forms = " or ".join(f"({', '.join(form)})" for form in self._forms)
            raise TypeError(f"{kind} takes {forms}, but was given ({', '.join(given)}).")
        numbers = {name: value for name, value in given.items() if isinstance(value, np.ndarray)}
        ranges = {
            n: v._extremes for n, v in given.items() if isinstance(v, Deferred) and v._extremes
        }
        examples = numbers | {name: ends[0] for name, ends in ranges.items()}
        try:
            shape = np.broadcast_shapes(*(value.shape for value in examples.values()))
        except ValueError:
            shapes = ", ".join(f"{name} has shape {v.shape}" for name, v in examples.items())
            raise ValueError(f"{kind}: {shapes}, and these do not broadcast.") from None
        vars(self).update(_given=given, shape=shape)
        for corner in product(*ranges.values()):
            self._require_valid(numbers | dict(zip(ranges, corner, strict=True)))

    def _require_valid(self, numbers: Values) -> None:
        flat = {name: np.broadcast_to(value, self.shape).ravel() for name, value in numbers.items()}
        if violation := self._violation(flat):
            rule, entry = violation
            place = f" at entry {entry}" if self.shape else ""
            found = ", ".join(f"{name}={flat[name][entry]:.10g}" for name in rule.parameters)
            raise ValueError(f"{type(self).__name__}: {rule.requirement}, but {found}{place}.")

    @property
    def references(self) -> tuple[Reference, ...]:
        """The parameters that name an input."""
        return tuple(
            Reference(value, name, role_of(name))
            for name, value in self._given.items()
            if isinstance(value, str)
        )

    def __repr__(self) -> str:
        given = (f"{name}={show(v)}" for name, v in self._given.items() if not _waits(v))
        return f"{type(self).__name__}({', '.join(given)})"

    def _doubt(self) -> str | None:
        """Return what is valid in its parameters, but hardly meant."""
        cov = self._given.get("cov")
        if not isinstance(cov, np.ndarray) or cov.max() <= 1:
            return None
        return (
            f"cov={cov.max():g} is a standard deviation of {cov.max():.0%} of the mean, so its "
            f"sign is uncertain. For {cov.max():g}%, give cov={cov.max() / 100:g}; if it is meant, "
            "give std."
        )

    def _of(self, variable: str) -> Self:
        """Return it as the law of a variable, whose name stands in for a mean that was left out."""
        return self._with({name: variable for name, v in self._given.items() if _waits(v)})

    def _scatter_about(self, variable: str) -> Literal["factor", "offset"] | None:
        """Return how it moves a variable from its own value, if that is the same for any value."""
        own = Reference(variable, "mean", "location") in self.references
        if not own or set(self._given) not in ({"mean", "cov"}, {"mean", "std"}):
            return None
        return "factor" if "cov" in self._given else "offset" if self._shifts else None

    def _with(self, parameters: Mapping[str, Stated]) -> Self:
        own = copy(self)
        vars(own)["_given"] = self._given | dict(parameters)
        return own

    def _inherited(self, prefix: str) -> dict[str, Stated]:
        """Return its parameters, as those of a distribution that is made of it."""
        return {f"{prefix}.{name}": value for name, value in self._given.items()}

    def _native_within(self, prefix: str, given: Values) -> tuple[Array, ...]:
        return self._native({name: given[f"{prefix}.{name}"] for name in self._given})

    def _rules_within(self, prefix: str) -> Iterator[Rule]:
        for rule in self._rules():
            yield rule._replace(parameters=tuple(f"{prefix}.{name}" for name in rule.parameters))

    @abstractmethod
    def _native(self, given: Values) -> tuple[Array, ...]:
        """Convert to the marginal's parameters. A complex step differentiates this."""

    def _marginal(self, *native: Array) -> Marginal:
        """Return the marginal with these native parameters."""
        return type(self)._marginal_class(*native)

    def _family(self) -> Hashable:
        """Return a key shared by distributions that differ only in their parameters' values."""
        return type(self), tuple(self._given)

    def _rules(self) -> Iterator[Rule]:
        """Yield the requirements; each may assume those before it."""
        for name in self._given:
            yield Rule((name,), np.isfinite, f"{name} must be finite")
            if name in _POSITIVE:
                yield positive(name)
        if "cov" in self._given:
            yield Rule(("mean",), lambda mean: mean != 0, "with cov, the mean must not be zero")
        if "lower" in self._given and "upper" in self._given:
            yield Rule(("lower", "upper"), np.less, "lower must be below upper")

    def _invalid(self, values: Values) -> NDArray[np.bool_]:
        """Return which entries of these flat values break any rule."""
        with np.errstate(all="ignore"):
            rules = (r for r in self._rules() if all(name in values for name in r.parameters))
            return ~np.all([r.holds(*(values[name] for name in r.parameters)) for r in rules], 0)

    def _violation(self, values: Values) -> tuple[Rule, int] | None:
        """Return the first rule that these flat values break, and the entry that breaks it."""
        for rule in self._rules():
            if all(name in values for name in rule.parameters):
                holds = rule.holds(*(values[name] for name in rule.parameters))
                if not holds.all():
                    return rule, int(np.argmin(holds))
        return None


def role_of(parameter: str) -> Role:
    return _ROLES.get(parameter.rpartition(".")[2], "number")


def _waits(value: Stated) -> bool:
    return isinstance(value, str) and value == _OWN_VALUE


def positive(name: str) -> Rule:
    """Return the rule that one parameter is positive."""
    return Rule((name,), lambda value: value > 0, f"{name} must be positive")


def as_numbers(value: Any, label: str) -> Array:
    """Return a read-only copy of real numbers."""
    try:
        numbers = np.array(value)
    except ValueError:
        numbers = np.array(None)
    if numbers.dtype.kind not in "iuf" or not numbers.size:
        raise TypeError(f"{label} must be a real number or an array of them, not {value!r}.")
    numbers = numbers.astype(float)
    numbers.flags.writeable = False
    return numbers


def show(value: Stated) -> str:
    """Return a parameter as it would be typed, with a long array abridged."""
    if not isinstance(value, np.ndarray):
        return repr(value)
    if value.size <= 36:
        return repr(value.tolist())
    return " ".join(np.array2string(value, threshold=36, edgeitems=2, separator=", ").split())
