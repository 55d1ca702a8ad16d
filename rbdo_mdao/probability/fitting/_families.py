"""The families that can be fitted, each by a location `a`, a spread `b` and perhaps a shape `c`.

For all but the gamma law, x or its logarithm is a + b times a standard variable w. Every quantile
is then linear in the two, and a prior of 1 / b gives intervals their exact coverage.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from rbdo_mdao._arrays import TINY, Array
from rbdo_mdao._errors import suggest
from rbdo_mdao.probability._special import log_phi
from rbdo_mdao.probability.distributions import _families as laws
from rbdo_mdao.probability.distributions._parameters import Distribution
from rbdo_mdao.probability.marginals._closed_forms import Marginal, reduced
from rbdo_mdao.probability.marginals._incomplete import gamma_log_density


@dataclass(frozen=True, eq=False)
class Family:
    name: str
    ours: type[Distribution]
    scipy_name: str
    #: Whether x lies above its `origin`, and `a` is a logarithm of the distance.
    logarithmic: bool
    #: Our keywords that go with a, b and c; their values from those three; and the way back.
    names: tuple[str, ...]
    values: Callable[[Any, Any, Any], tuple[Any, ...]]
    coordinates: Callable[..., tuple[Any, ...]]
    #: That of w, from w, b and c.
    log_density: Callable[[Array, Array, Array], Array]
    #: The range of c in which a likelihood can have a maximum.
    shapes: tuple[float, float] = (0.0, 1.0)
    fixed: dict[str, float] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return family_of, (self.name, self.fixed)

    @property
    def origin(self) -> float:
        return self.fixed.get("threshold", 0.0)

    @cached_property
    def free(self) -> list[int]:
        """Which of a, b and c, by number, are to be fitted."""
        return [i for i, name in enumerate(self.names) if name not in self.fixed]

    def keywords(self, a: Any, b: Any, c: Any) -> dict[str, Any]:
        found = dict(zip(self.names, self.values(a, b, c), strict=True))
        found |= {"threshold": self.origin + 0 * a} if self.origin else {}
        form = next(form for form in self.ours._forms if set(form) == set(found))
        return {name: found[name] for name in form}

    def held(self, a: Any, b: Any, c: Any) -> list[Array]:
        """Return a, b and c, moved so that the fixed parameters have their values."""
        if len(self.free) < len(self.names):
            own = self.keywords(a, b, c) | self.fixed
            a, b, c, *_ = *self.coordinates(*(own[name] for name in self.names)), c
        return [*np.broadcast_arrays(a, b, c)]

    @cached_property
    def law(self) -> Distribution:
        """One of its members, which turns keywords into a marginal."""
        return self.ours(**self.keywords(1.0, 1.0, 0.5))

    def marginal(self, a: Any, b: Any, c: Any) -> Marginal:
        own = self.keywords(*np.broadcast_arrays(np.atleast_1d(a), b, c))
        return self.law._marginal(*self.law._native(own))

    def straightened(self, x: Array) -> Array:
        """Return values on the scale of a."""
        return np.log(np.maximum(x - self.origin, TINY)) if self.logarithmic else x


def _of_maxima(w: Array, c: Array) -> Array:
    """Return the logarithm of the density of the standard generalized extreme value law."""
    y = reduced(w, c)
    return np.where(np.isfinite(y), -(1 + c) * y - np.exp(-y), -np.inf)


def _normal(w: Array, *_: Any) -> Array:
    return log_phi(w)


def _two(a: Any, b: Any, *_: Any) -> tuple[Any, Any]:
    return a, b


#: Those among which `fit` chooses. The others have a third parameter, and must be asked for.
USUAL = (
    Family("Normal", laws.Normal, "norm", False, ("mean", "std"), _two, _two, _normal),
    Family("Lognormal", laws.Lognormal, "lognorm", True, ("mu", "sigma"), _two, _two, _normal),
    Family(
        "Weibull",
        laws.Weibull,
        "weibull_min",
        True,
        ("scale", "shape"),
        lambda a, b, _: (np.exp(a), 1 / b),
        lambda scale, shape: (np.log(scale), 1 / shape),
        lambda w, *_: w - np.exp(w),
    ),
    Family(
        "Gumbel",
        laws.Gumbel,
        "gumbel_r",
        False,
        ("loc", "scale"),
        _two,
        _two,
        lambda w, *_: -w - np.exp(-w),
    ),
    Family(
        "Gamma",
        laws.Gamma,
        "gamma",
        True,
        ("scale", "shape"),
        lambda a, b, _: (np.exp(a) * b**2, b**-2),
        lambda scale, shape: (np.log(shape * scale), shape**-0.5),
        lambda w, b, _: gamma_log_density(b * w, b**-2) + np.log(b),
    ),
)
_OTHERS = (
    Family(
        "GEV",
        laws.GEV,
        "genextreme",
        False,
        ("loc", "scale", "shape"),
        lambda *own: own,
        lambda *own: own,
        lambda w, _, c: _of_maxima(w, c),
        (-1.0, 1.5),
    ),
    Family(
        "Weibull3",
        laws.Weibull,
        "",
        False,
        ("threshold", "scale", "shape"),
        lambda a, b, c: (a - b / c, b / c, 1 / c),
        lambda threshold, scale, shape: (threshold + scale, scale / shape, 1 / shape),
        lambda w, _, c: _of_maxima(-w, -c),
    ),
)


def family_of(given: Any, fixed: Any = None) -> Family:
    """Return the family that one of our classes, its name, or SciPy's distribution stands for."""
    name = str(getattr(given, "__name__", None) or getattr(given, "name", given))
    known = {n.lower(): f for f in (*USUAL, *_OTHERS) for n in (f.name, f.scipy_name) if n}
    if (family := known.get(name.lower())) is None:
        names = {each.name for each in known.values()}
        raise ValueError(f"fit: family={name!r} cannot be fitted. {suggest(name, names)}")
    fixed = dict(fixed or {})
    if family.ours is laws.Weibull and "threshold" in fixed:
        family = known["weibull"]
    names = {*family.names, *["threshold"] * (family.ours is laws.Weibull)}
    for key, value in fixed.items():
        if key not in names or not isinstance(value, Real):
            raise ValueError(
                f"fit: fixed has {key}={value!r}; give a number for one of {sorted(names)}."
            )
    family = replace(family, fixed={key: float(value) for key, value in fixed.items()})
    if not family.free:
        raise ValueError(f"fit: fixed leaves too little to fit; state a {family.ours.__name__}.")
    family.ours(**family.keywords(1.0, 1.0, 0.5) | family.fixed)  # which refuses invalid values
    return family
