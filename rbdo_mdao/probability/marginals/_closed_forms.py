"""The map from a standard normal z to x = F^-1(Phi(z)), for families with closed forms."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import exprel, hyp1f1, log_ndtr, ndtr, ndtri_exp

from rbdo_mdao._arrays import Array
from rbdo_mdao.probability._special import (
    finite_exp,
    log_phi,
    loglog,
    quiet_log,
    z_from_loglog,
    z_from_tails,
)

Bound = Array | float
Flags = Sequence[NDArray[np.bool_] | bool]

# The trapezoid rule in z, which converges geometrically for a smooth x(z).
_NODES = np.linspace(-8, 8, 65)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


class Marginal(ABC):
    """Several variables of one family, with numbers for its native parameters.

    Each parameter has shape (m,), and z and x have shape (..., m). Everything but `to_z` takes
    z, which still tells points apart where x has rounded to an end of its support.
    """

    # The largest |z| at which the map is accurate; beyond it x stays constant.
    reach = np.inf

    @abstractmethod
    def to_x(self, z: Array) -> Array:
        """Return F^-1(Phi(z))."""

    @abstractmethod
    def to_z(self, x: Array) -> Array:
        """Return Phi^-1(F(x)), which is infinite outside the support."""

    @abstractmethod
    def log_density(self, z: Array) -> Array:
        """Return log f at x(z)."""

    @abstractmethod
    def tangents(self, z: Array) -> list[Array]:
        """Return the derivative of x in each native parameter, at fixed z."""

    @abstractmethod
    def scores(self, z: Array) -> list[Array]:
        """Return the derivative of log f in each native parameter, at fixed x = x(z)."""

    def slope(self, z: Array) -> Array:
        """Return dx/dz."""
        return finite_exp(log_phi(z) - self.log_density(z))

    def support(self) -> tuple[Bound, Bound]:
        """Return the lower and upper ends of x."""
        return -np.inf, np.inf

    def moves_support(self) -> Flags:
        """Return whether each native parameter moves a finite end of the support."""
        return False, False

    def expectation(self, size: int) -> Array:
        """Return the mean of each of its `size` variables."""
        return _WEIGHTS @ self.to_x(np.outer(_NODES, np.ones(size)))

    def expectation_tangents(self, size: int) -> list[Array]:
        """Return the derivative of that in each native parameter."""
        return [_WEIGHTS @ each for each in self.tangents(np.outer(_NODES, np.ones(size)))]


@dataclass
class NormalMarginal(Marginal):
    mean: Array
    std: Array

    def to_x(self, z: Array) -> Array:
        return self.mean + self.std * z

    def to_z(self, x: Array) -> Array:
        return (x - self.mean) / self.std

    def log_density(self, z: Array) -> Array:
        return log_phi(z) - np.log(self.std)

    def slope(self, z: Array) -> Array:
        return np.broadcast_to(self.std, z.shape)

    def tangents(self, z: Array) -> list[Array]:
        return [np.ones_like(z), z]

    def scores(self, z: Array) -> list[Array]:
        return [z / self.std, (z * z - 1) / self.std]


@dataclass
class LognormalMarginal(Marginal):
    mu: Array
    sigma: Array

    def to_x(self, z: Array) -> Array:
        return finite_exp(self.mu + self.sigma * z)

    def to_z(self, x: Array) -> Array:
        return (quiet_log(x) - self.mu) / self.sigma

    def log_density(self, z: Array) -> Array:
        return log_phi(z) - np.log(self.sigma) - self.mu - self.sigma * z

    def slope(self, z: Array) -> Array:
        return self.sigma * self.to_x(z)

    def tangents(self, z: Array) -> list[Array]:
        x = self.to_x(z)
        return [x, x * z]

    def scores(self, z: Array) -> list[Array]:
        return [z / self.sigma, (z * z - 1) / self.sigma]

    def support(self) -> tuple[Bound, Bound]:
        return 0.0, np.inf


@dataclass
class UniformMarginal(Marginal):
    lower: Array
    upper: Array

    def to_x(self, z: Array) -> Array:
        gap = (self.upper - self.lower) * ndtr(-np.abs(z))
        return np.where(z < 0, self.lower + gap, self.upper - gap)

    def to_z(self, x: Array) -> Array:
        width = self.upper - self.lower
        return z_from_tails(
            quiet_log((x - self.lower) / width), quiet_log((self.upper - x) / width)
        )

    def log_density(self, z: Array) -> Array:
        return np.broadcast_to(-np.log(self.upper - self.lower), z.shape)

    def tangents(self, z: Array) -> list[Array]:
        return [ndtr(-z), ndtr(z)]

    def scores(self, z: Array) -> list[Array]:
        density = np.broadcast_to(1 / (self.upper - self.lower), z.shape)
        return [density, -density]

    def support(self) -> tuple[Bound, Bound]:
        return self.lower, self.upper

    def moves_support(self) -> Flags:
        return True, True


@dataclass
class GumbelMarginal(Marginal):
    loc: Array
    scale: Array

    def to_x(self, z: Array) -> Array:
        return self.loc - self.scale * loglog(z)

    def to_z(self, x: Array) -> Array:
        return z_from_loglog((self.loc - x) / self.scale)

    def log_density(self, z: Array) -> Array:
        return loglog(z) + log_ndtr(z) - np.log(self.scale)

    def tangents(self, z: Array) -> list[Array]:
        return [np.ones_like(z), -loglog(z)]

    def scores(self, z: Array) -> list[Array]:
        by_loc = (1 + log_ndtr(z)) / self.scale
        return [by_loc, -loglog(z) * by_loc - 1 / self.scale]


def reduced(w: Array, shape: Array) -> Array:
    """Return the Gumbel variable behind a standard generalized extreme value; infinite outside."""
    logs = np.log1p(
        np.maximum(shape * w, -1.0),
        where=shape * w > -1,
        out=np.full(np.broadcast(w, shape).shape, -np.inf),
    )
    return np.where(shape == 0, w, logs / np.where(shape == 0, 1.0, shape))


@dataclass
class GEVMarginal(Marginal):
    """With y a standard Gumbel variable, x is ``loc + scale * (exp(shape * y) - 1) / shape``."""

    loc: Array
    scale: Array
    shape: Array

    def to_x(self, z: Array) -> Array:
        y = -loglog(z)
        return self.loc + self.scale * y * exprel(np.minimum(self.shape * y, 600.0))

    def to_z(self, x: Array) -> Array:
        return z_from_loglog(-reduced((x - self.loc) / self.scale, self.shape))

    def log_density(self, z: Array) -> Array:
        return (1 + self.shape) * loglog(z) + log_ndtr(z) - np.log(self.scale)

    def tangents(self, z: Array) -> list[Array]:
        y = -loglog(z)
        power = np.minimum(self.shape * y, 600.0)
        return [np.ones_like(power), y * exprel(power), self.scale * y**2 * hyp1f1(2, 3, power) / 2]

    def scores(self, z: Array) -> list[Array]:
        y = -loglog(z)
        by_x = (1 + self.shape + log_ndtr(z)) * finite_exp(-self.shape * y) / self.scale
        by_loc, by_scale, by_shape = (by_x * each for each in self.tangents(z))
        return [by_loc, by_scale - 1 / self.scale, by_shape - y]

    def support(self) -> tuple[Bound, Bound]:
        end = self.loc - self.scale / np.where(self.shape == 0, 1.0, self.shape)
        return np.where(self.shape > 0, end, -np.inf), np.where(self.shape < 0, end, np.inf)

    def moves_support(self) -> Flags:
        return (self.shape != 0,) * 3


@dataclass
class WeibullMarginal(Marginal):
    shape: Array
    scale: Array

    def to_x(self, z: Array) -> Array:
        return self.scale * finite_exp(loglog(-z) / self.shape)

    def to_z(self, x: Array) -> Array:
        return -z_from_loglog(self.shape * quiet_log(x / self.scale))

    def log_density(self, z: Array) -> Array:
        return np.log(self.shape / self.scale) + (1 - 1 / self.shape) * loglog(-z) + log_ndtr(-z)

    def tangents(self, z: Array) -> list[Array]:
        x = self.to_x(z)
        return [-x * loglog(-z) / self.shape**2, x / self.scale]

    def scores(self, z: Array) -> list[Array]:
        excess = 1 + log_ndtr(-z)
        return [(1 + loglog(-z) * excess) / self.shape, -excess * self.shape / self.scale]

    def support(self) -> tuple[Bound, Bound]:
        return 0.0, np.inf


@dataclass
class ExponentialMarginal(Marginal):
    loc: Array
    scale: Array

    def to_x(self, z: Array) -> Array:
        return self.loc - self.scale * log_ndtr(-z)

    def to_z(self, x: Array) -> Array:
        return -ndtri_exp(np.minimum((self.loc - x) / self.scale, 0.0))

    def log_density(self, z: Array) -> Array:
        return log_ndtr(-z) - np.log(self.scale)

    def tangents(self, z: Array) -> list[Array]:
        return [np.ones_like(z), -log_ndtr(-z)]

    def scores(self, z: Array) -> list[Array]:
        return [np.broadcast_to(1 / self.scale, z.shape), -(1 + log_ndtr(-z)) / self.scale]

    def support(self) -> tuple[Bound, Bound]:
        return self.loc, np.inf

    def moves_support(self) -> Flags:
        return True, False


@dataclass
class TriangularMarginal(Marginal):
    lower: Array
    mode: Array
    upper: Array

    def _side(self, z: Array) -> tuple[NDArray[np.bool_], Array, Array, Array]:
        """Return whether x is left of the mode, that side's width, the whole, and x's distance."""
        whole = self.upper - self.lower
        left = np.where(z < 0, whole * ndtr(z) < self.mode - self.lower, False)
        left |= (z >= 0) & (whole * ndtr(-z) >= self.upper - self.mode)
        width = np.maximum(np.where(left, self.mode - self.lower, self.upper - self.mode), 1e-300)
        gap = np.sqrt(ndtr(np.where(left, z, -z)) * whole * width)
        return left, width, whole, np.maximum(gap, 1e-300)

    def to_x(self, z: Array) -> Array:
        left, _, _, gap = self._side(z)
        return np.where(left, self.lower + gap, self.upper - gap)

    def to_z(self, x: Array) -> Array:
        x, whole = np.clip(x, self.lower, self.upper), self.upper - self.lower
        left = (x < self.mode) | (self.mode == self.upper)
        gap = np.where(left, x - self.lower, self.upper - x)
        tail = gap**2 / (whole * np.where(left, self.mode - self.lower, self.upper - self.mode))
        z = z_from_tails(quiet_log(tail), quiet_log(1 - tail))
        return np.where(left, z, -z)

    def log_density(self, z: Array) -> Array:
        _, width, whole, gap = self._side(z)
        return np.log(2 * gap / whole) - np.log(width)

    def tangents(self, z: Array) -> list[Array]:
        left, width, whole, gap = self._side(z)
        by_mode, by_far_end = gap / (2 * width), gap / (2 * whole)
        return _by_side(left, 1 - by_mode - by_far_end, by_mode, by_far_end)

    def scores(self, z: Array) -> list[Array]:
        left, width, whole, gap = self._side(z)
        each = _by_side(left, 1 / whole + 1 / width - 1 / gap, -1 / width, -1 / whole)
        return [np.where(left, score, -score) for score in each]

    def support(self) -> tuple[Bound, Bound]:
        return self.lower, self.upper

    def moves_support(self) -> Flags:
        return True, False, True

    def expectation(self, size: int) -> Array:
        return (self.lower + self.mode + self.upper) / 3

    def expectation_tangents(self, size: int) -> list[Array]:
        return [np.full(size, 1 / 3)] * 3


def _by_side(left: NDArray[np.bool_], near: Array, mode: Array, far: Array) -> list[Array]:
    """Turn what belongs to the nearer end, the mode and the farther end into their own order."""
    return [np.where(left, near, far), mode, np.where(left, far, near)]
