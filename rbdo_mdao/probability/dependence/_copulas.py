"""The copulas that a user declares."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import spence

from rbdo_mdao._arrays import Array
from rbdo_mdao.probability._labels import LabelledMatrix
from rbdo_mdao.probability.dependence._archimedean import (
    ClaytonMap,
    FrankMap,
    GumbelMap,
    MirroredMap,
)
from rbdo_mdao.probability.dependence._correlation import (
    CONTRADICTION,
    as_constant,
    as_correlation,
    as_matrix,
)
from rbdo_mdao.probability.dependence._rosenblatt import GaussianMap, Rosenblatt, cholesky
from rbdo_mdao.probability.dependence._student import StudentMap
from rbdo_mdao.probability.distributions._parameters import Immutable, show

_NEGATIVE = "For negative dependence use FrankCopula, GaussianCopula or StudentCopula."


class Copula(Immutable, ABC):
    """The dependence among two or more entries, apart from their marginal distributions."""

    def __repr__(self) -> str:
        public = {name: v for name, v in vars(self).items() if not name.startswith("_")}
        given = ", ".join(f"{name}={show(np.asarray(v))}" for name, v in public.items())
        return f"{type(self).__name__}({given})"

    def _for(self, names: Sequence[str]) -> "Copula":
        """Return the copula with its parameters in the order of these variables."""
        return self

    @abstractmethod
    def _map(self, size: int, label: str) -> Rosenblatt:
        """Return the map for `size` entries. An error begins with `label`."""

    def _require_one(self, name: str, native: object, tau: object) -> None:
        if (native is None) == (tau is None):
            raise TypeError(f"{type(self).__name__} takes exactly one of {name} and tau.")

    def _number(self, name: str, value: ArrayLike | None) -> float:
        label = f"{type(self).__name__}: {name}"
        number = as_constant(value, label)
        if number.ndim or not np.isfinite(number):
            raise ValueError(f"{label} must be one finite number, not {value!r}.")
        return float(number)


class _Elliptical(Copula):
    rho: Array
    _labels: tuple[str, ...]

    def __init__(self, rho: ArrayLike | None, tau: ArrayLike | None) -> None:
        self._require_one("rho", rho, tau)
        label = f"{type(self).__name__}: rho"
        given = LabelledMatrix.of(rho if tau is None else tau, type(self).__name__)
        values = given.values
        if tau is not None:
            kendall = as_correlation(values, f"{type(self).__name__}: tau")
            values, label = np.sin(np.pi / 2 * kendall), f"{label} = sin(pi tau / 2)"
        vars(self).update(rho=as_correlation(values, label), _labels=given.labels)

    def _for(self, names: Sequence[str]) -> Copula:
        if not self._labels:
            return self
        label = f"{type(self).__name__}: rho"
        rho = LabelledMatrix(self.rho, self._labels).ordered(names, label)
        ordered = copy.copy(self)
        vars(ordered).update(rho=as_correlation(rho, label), _labels=())
        return ordered

    def _factor(self, size: int, label: str) -> Array:
        matrix = as_matrix(self.rho, size, f"{label}: rho")
        return cholesky(matrix, f"{label}: the matrix of rho", CONTRADICTION)


class GaussianCopula(_Elliptical):
    """The Gaussian copula, under which extremes tend to occur apart.

    Parameters
    ----------
    rho
        The correlation of the underlying normal variables, not of the physical ones: one
        number for every pair of entries, or a matrix.
    tau
        Kendall's rank correlation, in place of `rho`.
    """

    def __init__(self, rho: ArrayLike | None = None, *, tau: ArrayLike | None = None) -> None:
        super().__init__(rho, tau)

    def _map(self, size: int, label: str) -> Rosenblatt:
        return GaussianMap(self._factor(size, label))


class StudentCopula(_Elliptical):
    """The Student copula, under which extremes occur together in both tails.

    Parameters
    ----------
    rho
        The correlation parameter: one number for every pair of entries, or a matrix.
    df
        The degrees of freedom, at least 1. The fewer, the more often extremes coincide.
    tau
        Kendall's rank correlation, in place of `rho`.
    """

    df: float

    def __init__(
        self, rho: ArrayLike | None = None, df: float | None = None, *, tau: ArrayLike | None = None
    ) -> None:
        super().__init__(rho, tau)
        vars(self)["df"] = self._number("df", df)
        # With fewer, the Student quantiles of far tails overflow.
        if self.df < 1:
            raise ValueError(f"StudentCopula: df must be at least 1, not {df!r}.")

    def _map(self, size: int, label: str) -> Rosenblatt:
        return StudentMap(self._factor(size, label), self.df)


class _Archimedean(Copula):
    theta: float
    _range: str

    def __init__(self, theta: float | None = None, *, tau: float | None = None) -> None:
        self._require_one("theta", theta, tau)
        if tau is None:
            given, value = f"theta={theta!r}", self._number("theta", theta)
        else:
            given, tau = f"tau={tau!r}", self._number("tau", tau)
            value = self._theta(tau) if abs(tau) < 1 else np.nan
        if np.isnan(value) or not self._admits(value):
            raise ValueError(f"{type(self).__name__}: {given} is out of range. {self._range}")
        vars(self)["theta"] = value

    @abstractmethod
    def _theta(self, tau: float) -> float:
        """Return the parameter that gives this rank correlation."""

    @abstractmethod
    def _admits(self, theta: float) -> bool:
        """Return whether the parameter is in range."""


class ClaytonCopula(_Archimedean):
    """The Clayton copula, under which low values occur together.

    Give `theta` > 0, or Kendall's `tau` = theta / (theta + 2).
    """

    _range = f"It needs theta > 0, or 0 < tau < 1. {_NEGATIVE}"

    def _theta(self, tau: float) -> float:
        return 2 * tau / (1 - tau)

    def _admits(self, theta: float) -> bool:
        return theta > 0

    def _map(self, size: int, label: str) -> Rosenblatt:
        return ClaytonMap(self.theta)


class GumbelCopula(_Archimedean):
    """The Gumbel copula, under which high values occur together.

    Give `theta` >= 1, or Kendall's `tau` = 1 - 1 / theta.
    """

    _range = f"It needs theta >= 1, or 0 <= tau < 1. {_NEGATIVE}"

    def _theta(self, tau: float) -> float:
        return 1 / (1 - tau)

    def _admits(self, theta: float) -> bool:
        return theta >= 1

    def _map(self, size: int, label: str) -> Rosenblatt:
        return GumbelMap(self.theta, size)


class FrankCopula(_Archimedean):
    """The Frank copula, which is symmetric and weak in both tails.

    Give a nonzero `theta` or Kendall's `tau`. A negative one can join only two entries.
    """

    _range = "It needs a nonzero theta, or 0 < abs(tau) < 1. Leave independent variables out."

    def _theta(self, tau: float) -> float:

        if tau == 0:
            return 0.0
        size = abs(tau)
        root = brentq(lambda t: _frank_tau(t) - size, 8 * size, 5 / (1 - size), xtol=1e-14 * size)
        return float(np.copysign(root, tau))

    def _admits(self, theta: float) -> bool:
        return theta != 0

    def _map(self, size: int, label: str) -> Rosenblatt:
        if self.theta > 0:
            return FrankMap(self.theta, size)
        if size > 2:
            raise ValueError(
                f"{label} has theta={self.theta:.10g}, but a negative theta can join only two "
                f"entries, not {size}. Use GaussianCopula or StudentCopula."
            )
        return MirroredMap(FrankMap(-self.theta, size))


def _frank_tau(theta: float) -> float:
    """Return Kendall's tau for positive theta; the series avoids cancellation."""
    if theta < 0.1:
        return theta / 9 - theta**3 / 900 + theta**5 / 52920
    rest = -np.expm1(-theta)
    debye_integral = np.pi**2 / 6 + theta * np.log(rest) - spence(rest)
    return 1 - 4 / theta + 4 * debye_integral / theta**2
