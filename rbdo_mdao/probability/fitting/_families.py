"""The families that can be fitted, each by a location `a` and a spread `b`.

For all but the gamma law, x or its logarithm is a + b times a standard variable. Every quantile is
then linear in the two, and a prior of 1 / b gives intervals their exact coverage.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao._errors import suggest
from rbdo_mdao.probability.distributions._families import Gamma, Gumbel, Lognormal, Normal, Weibull
from rbdo_mdao.probability.distributions._parameters import Distribution
from rbdo_mdao.probability.fitting._data import Data

_BLOCK = 2**21


@dataclass(frozen=True)
class Family:
    ours: type[Distribution]
    scipy_name: str
    #: Whether x is positive, and `a` a logarithm.
    logarithmic: bool
    #: From a and b to our keywords, which are the native parameters in order, and to SciPy's.
    keywords: Callable[[Any, Any], dict[str, Any]]
    arguments: Callable[[Any, Any], tuple[Any, ...]]
    #: From SciPy's arguments to a and b.
    coordinates: Callable[..., tuple[float, float]]

    @property
    def name(self) -> str:
        return self.ours.__name__

    @property
    def scipy(self) -> Any:
        from scipy import stats  # It is slow to import.

        return getattr(stats, self.scipy_name)

    def __reduce__(self) -> tuple[Any, ...]:
        return family_of, (self.name,)

    def fit(self, data: Data) -> tuple[float, float]:
        """Return the a and the b of greatest likelihood."""
        # SciPy's search has absolute tolerances, so it gets values of order one.
        located = data.located
        unit = float(np.median(located) if self.logarithmic else np.std(located))
        centre = 0.0 if self.logarithmic else float(np.mean(located))
        moved = Data(data.exact - centre, data.lower - centre, data.upper - centre)
        fixed = {"floc": 0} if self.logarithmic else {}
        with np.errstate(all="ignore"):
            start = self.scipy.fit((located - centre) / unit, **fixed)
            found = start
            if data.lower.size:
                guesses = fixed or {"loc": start[-2]}
                found = self.scipy.fit(
                    moved.for_scipy(unit), *start[:-2], scale=start[-1], **guesses
                )
        a, b = self.coordinates(*found)
        return (a + np.log(unit), b) if self.logarithmic else (centre + unit * a, unit * b)

    def log_likelihood(self, data: Data, a: Array, b: Array) -> Array:
        """Return it for each pair of a and b, which are flat."""
        blocks = np.array_split(np.arange(a.size), 1 + a.size * data.count // _BLOCK)
        return np.concatenate([self._log_likelihood(data, a[i, None], b[i, None]) for i in blocks])

    def _log_likelihood(self, data: Data, a: Array, b: Array) -> Array:
        with np.errstate(all="ignore"):
            law = self.scipy(*self.arguments(a, b))
            beyond = law.sf(data.lower)
            inside = np.where(
                beyond < 0.5, beyond - law.sf(data.upper), law.cdf(data.upper) - law.cdf(data.lower)
            )
            total = law.logpdf(data.exact).sum(axis=1) + np.log(inside).sum(axis=1)
        return np.nan_to_num(total, nan=-np.inf, neginf=-np.inf)


FAMILIES = (
    Family(
        Normal,
        "norm",
        False,
        lambda a, b: {"mean": a, "std": b},
        lambda a, b: (a, b),
        lambda loc, scale: (loc, scale),
    ),
    Family(
        Lognormal,
        "lognorm",
        True,
        lambda a, b: {"mu": a, "sigma": b},
        lambda a, b: (b, 0, np.exp(a)),
        lambda sigma, _, scale: (np.log(scale), sigma),
    ),
    Family(
        Weibull,
        "weibull_min",
        True,
        lambda a, b: {"shape": 1 / b, "scale": np.exp(a)},
        lambda a, b: (1 / b, 0, np.exp(a)),
        lambda shape, _, scale: (np.log(scale), 1 / shape),
    ),
    Family(
        Gumbel,
        "gumbel_r",
        False,
        lambda a, b: {"loc": a, "scale": b},
        lambda a, b: (a, b),
        lambda loc, scale: (loc, scale),
    ),
    Family(
        Gamma,
        "gamma",
        True,
        lambda a, b: {"shape": b**-2, "scale": np.exp(a) * b**2},
        lambda a, b: (b**-2, 0, np.exp(a) * b**2),
        lambda shape, _, scale: (np.log(shape * scale), shape**-0.5),
    ),
)


def family_of(given: Any) -> Family:
    """Return the family that one of our classes, its name, or SciPy's distribution stands for."""
    for family in FAMILIES:
        named = isinstance(given, str) and given.lower() in (family.name.lower(), family.scipy_name)
        if named or given is family.ours or given is family.scipy:
            return family
    name = getattr(given, "__name__", None) or getattr(given, "name", given)
    raise ValueError(
        f"fit: family={name!r} cannot be fitted. "
        + suggest(str(name), [family.name for family in FAMILIES])
    )
