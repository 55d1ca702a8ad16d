"""Checks of what users declare, each with the message that mends it."""

import re
import warnings
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from openmdao.utils.units import valid_units
from scipy.special import ndtri

from rbdo_mdao import protocols
from rbdo_mdao._arrays import Array, Shape
from rbdo_mdao._errors import ReliabilityWarning
from rbdo_mdao.reliability._estimate import MAX_INDEX
from rbdo_mdao.reliability._method import Method
from rbdo_mdao.reliability.methods._users import adapted

_FORBIDDEN = re.compile(r"""[*?!\[\]<>&"'`\s]+""")


def check_name(name: Any, what: str) -> str:
    """Return `name` if OpenMDAO can make variable names from it."""
    if not isinstance(name, str):
        raise TypeError(f"The name of {what} must be a string, not {name!r}.")
    if not name or _FORBIDDEN.search(name):
        raise ValueError(
            f"{name!r} cannot name {what}: use letters, digits, '_', ':', '-' and '.'."
        )
    return name


def outer_name(name: str) -> str:
    """Return the name that a dotted path has as an input or output of a component."""
    return valid_name(name).replace(".", ":")


def valid_name(name: str) -> str:
    """Return an alias, such as dymos's ``q[path]``, as a name that a variable can have."""
    return ":".join(filter(None, _FORBIDDEN.split(name))) or "all"


def as_patterns(names: Any, call: str) -> tuple[str, ...]:
    """Return a name or a glob, or a list of them, as a tuple."""
    listed = tuple(names) if np.iterable(names) and not isinstance(names, str) else (names,)
    if not listed or not all(isinstance(name, str) for name in listed):
        raise TypeError(f"{call} takes a name, a glob or a list of them, not {names!r}.")
    return listed


def check_units(units: Any, owner: str) -> str | None:
    if units is not None and not (isinstance(units, str) and valid_units(units)):
        raise ValueError(f"{owner}: OpenMDAO does not know units={units!r}; try 'm' or 'N/m**2'.")
    return units


def check_method(method: Any, owner: str) -> Method | None:
    if isinstance(method, type) and issubclass(method, protocols.Method):
        raise TypeError(f"{owner}: method is a class; call it, as in method={method.__name__}().")
    if method is None or isinstance(method, protocols.Method):
        return adapted(method)
    raise TypeError(f"{owner}: method={method!r} is not a method; give one such as FORM().")


def check_sampling_options(owner: str, rtol: float, max_calls: int) -> None:
    if not isinstance(rtol, Real) or not 0 < rtol < 1:
        raise ValueError(f"{owner}: rtol={rtol!r} must lie between 0 and 1, such as 0.05.")
    if not isinstance(max_calls, Real) or not 1 <= max_calls < np.inf:
        raise ValueError(f"{owner}: max_calls={max_calls!r} must be at least 1, such as 10000.")


def check_confidence(confidence: Any, owner: str) -> float | None:
    if confidence is None:
        return None
    if not (isinstance(confidence, Real) and 0.5 <= float(confidence) <= 0.999):
        raise ValueError(
            f"{owner}: confidence={confidence!r} must lie from 0.5 to 0.999, such as 0.95."
        )
    return float(confidence)


def numbers(value: ArrayLike, option: str, owner: str) -> Array:
    """Return a private copy of `value` as floats, none of them NaN."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if np.isnan(array).any() or not array.size:
        raise ValueError(f"{owner}: {option}={value!r} must be a number or an array of numbers.")
    return array


def target_index(beta: ArrayLike | None, pf: ArrayLike | None, owner: str) -> Array | None:
    """Return the target reliability index that `beta` or `pf` states, if either does."""
    if beta is not None and pf is not None:
        raise ValueError(f"{owner}: both beta={beta!r} and pf={pf!r} were given; keep one.")
    if pf is not None:
        index = np.asarray(-ndtri(numbers(pf, "pf", owner)))
        if not (abs(index) < MAX_INDEX).all():
            raise ValueError(f"{owner}: pf={pf!r} must lie strictly between 0 and 1, such as 1e-4.")
        if (index < 0).any():
            message = f"{owner}: pf={pf!r} allows failure more often than not; did you mean 1 - pf?"
            warnings.warn(message, ReliabilityWarning, stacklevel=3)
        return index
    if beta is None:
        return None
    index = numbers(beta, "beta", owner)
    if not (abs(index) < MAX_INDEX).all():
        raise ValueError(f"{owner}: beta={beta!r} must be below {MAX_INDEX:g} in size, such as 3.")
    return index


def per_entry(value: Array, shape: Shape, option: str, owner: str) -> Array:
    """Return `value` with one number for each entry of `shape`, flattened."""
    if value.shape == (np.prod(shape),):
        return value
    try:
        return np.broadcast_to(value, shape).ravel()
    except ValueError:
        raise ValueError(
            f"{owner}: {option} has shape {value.shape} but the output has shape {shape}; give one "
            "number, or one for each entry."
        ) from None
