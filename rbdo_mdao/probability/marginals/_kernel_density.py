"""SciPy's Gaussian kernel density estimate as a marginal."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.special import log_ndtr

from rbdo_mdao._arrays import Array
from rbdo_mdao.probability._special import REACH, log_phi, solve_increasing, z_from_tails
from rbdo_mdao.probability.distributions._parameters import Distribution, Values
from rbdo_mdao.probability.marginals._closed_forms import Flags, Marginal

# In bandwidths: the spacing of the table, and how far it goes beyond the data.
_SPACING, _BEYOND = 1 / 12, REACH + 1
_MOST_KNOTS, _BLOCK = 20_000, 2**21


class KernelDensity(Distribution):
    _table: "KernelMarginal"
    _text: str

    def __init__(self, kde: Any) -> None:
        if kde.d != 1:
            raise TypeError(
                f"This gaussian_kde has {kde.d} dimensions. Give add_joint its samples, as in "
                "kde.resample(100_000).T."
            )
        width = float(np.sqrt(kde.covariance.item()))
        vars(self).update(
            _table=KernelMarginal(kde.dataset[0], kde.weights, width),
            _text=f"gaussian_kde({kde.n} values, bandwidth {width:.4g})",
        )
        super().__init__(unit=1.0)

    def __repr__(self) -> str:
        return self._text

    def _family(self) -> Hashable:
        return id(self._table)

    def _native(self, given: Values) -> tuple[Array, ...]:
        return (given["unit"],)

    def _marginal(self, *native: Array) -> Marginal:
        return self._table


class KernelMarginal(Marginal):
    """A spline through z(x) and its exact slopes, as a sum over all data at each call is slow."""

    reach = REACH

    def __init__(self, centres: Array, weights: Array, width: float) -> None:
        self._mean, self._width = float(weights @ centres), width
        centres, logs = (centres[weights > 0] - self._mean) / width, np.log(weights[weights > 0])
        low, high = centres.min() - _BEYOND, centres.max() + _BEYOND
        self._t = t = np.linspace(low, high, min(int((high - low) / _SPACING), _MOST_KNOTS))
        below, above, density = np.hstack(
            [
                [np.logaddexp.reduce(logs + f(part[:, None] - centres), axis=1) for f in _TERMS]
                for part in np.array_split(t, 1 + t.size * centres.size // _BLOCK)
            ]
        )
        self._z = np.maximum.accumulate(z_from_tails(below, above))
        self._spline = CubicHermiteSpline(t, self._z, np.exp(density - log_phi(self._z)))

    def to_x(self, z: Array) -> Array:
        return self._mean + self._width * self._position(z)

    def to_z(self, x: Array) -> Array:
        return self._spline(np.clip((x - self._mean) / self._width, self._t[0], self._t[-1]))

    def log_density(self, z: Array) -> Array:
        rate = np.maximum(self._spline(self._position(z), 1), 1e-300)
        return log_phi(z) + np.log(rate / self._width)

    def tangents(self, z: Array) -> list[Array]:
        return [np.zeros_like(z)]

    scores = tangents

    def moves_support(self) -> Flags:
        return (False,)

    def expectation(self, size: int) -> Array:
        return np.full(size, self._mean)

    def _position(self, z: Array) -> Array:
        z = np.clip(z, self._z[0], self._z[-1])
        cell = np.clip(np.searchsorted(self._z, z), 1, self._z.size - 1)
        low, high, spline = self._t[cell - 1], self._t[cell], self._spline
        return solve_increasing(
            lambda t: (spline(t) - z, spline(t, 1)), (low + high) / 2, low, high
        )


_TERMS = log_ndtr, lambda t: log_ndtr(-t), log_phi
