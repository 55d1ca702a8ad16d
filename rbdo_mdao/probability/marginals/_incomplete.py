"""The gamma and beta marginals, which invert incomplete special functions."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special

from rbdo_mdao._arrays import Array
from rbdo_mdao.probability._special import (
    LOG_TINY,
    REACH,
    finite_exp,
    log_phi,
    quiet_log,
    softplus,
    solve_increasing,
    z_from_tails,
)
from rbdo_mdao.probability.marginals._closed_forms import Bound, Flags, Marginal

# Above this shape SciPy's incomplete gamma function loses digits in the lower tail, and the
# asymptotic inversion of Temme (1992) has converged. The series are in powers of eta.
_LARGE_SHAPE = 1e5
_FIRST_CORRECTION = (-1 / 3, 1 / 36, 1 / 1620, -7 / 6480, 5 / 18144)
_SECOND_CORRECTION = (-7 / 405, -7 / 2592)
_LOG_RATIO = (0, 1, -1 / 6, 1 / 36, -1 / 270, 1 / 4320, 1 / 17010, -139 / 5443200)


@dataclass
class GammaMarginal(Marginal):
    shape: Array
    scale: Array
    reach = REACH

    def to_x(self, z: Array) -> Array:
        return self.shape * self.scale * np.exp(_gamma_log_ratio(z, self.shape))

    def to_z(self, x: Array) -> Array:
        a = self.shape
        y = np.maximum(x / self.scale, 0.0)
        z = z_from_tails(quiet_log(special.gammainc(a, y)), quiet_log(special.gammaincc(a, y)))
        log_ratio = np.clip(quiet_log(y / a), -1, 1)
        eta = np.sign(log_ratio) * np.sqrt(2 * (np.expm1(log_ratio) - log_ratio))
        large = np.maximum(a, _LARGE_SHAPE)
        eta -= _temme_correction(eta - _temme_correction(eta, large), large)
        return np.where((a > _LARGE_SHAPE) & (np.abs(log_ratio) < 1), eta * np.sqrt(a), z)

    def log_density(self, z: Array) -> Array:
        log_ratio = _gamma_log_ratio(z, a := self.shape)
        return gamma_log_density(log_ratio, a) - log_ratio - np.log(a * self.scale)

    def tangents(self, z: Array) -> list[Array]:
        x = self.to_x(z)
        by_shape = _derivative(lambda a: _gamma_log_ratio(z, a), self.shape)
        return [x * (1 / self.shape + by_shape), x / self.scale]

    def scores(self, z: Array) -> list[Array]:
        a = self.shape
        log_ratio = _gamma_log_ratio(z, a)
        offset = np.where(a > 1e3, 1 / (2 * a) + 1 / (12 * a * a), np.log(a) - special.digamma(a))
        return [log_ratio + offset, np.expm1(log_ratio) * a / self.scale]

    def support(self) -> tuple[Bound, Bound]:
        return 0.0, np.inf


@dataclass
class BetaMarginal(Marginal):
    alpha: Array
    beta: Array
    lower: Array
    upper: Array
    reach = REACH

    def to_x(self, z: Array) -> Array:
        logit = beta_logit(z, self.alpha, self.beta)
        gap = (self.upper - self.lower) * special.expit(-np.abs(logit))
        return np.where(logit < 0, self.lower + gap, self.upper - gap)

    def to_z(self, x: Array) -> Array:
        logit = quiet_log(x - self.lower) - quiet_log(self.upper - x)
        return beta_z(logit, self.alpha, self.beta)

    def log_density(self, z: Array) -> Array:
        a, b = self.alpha, self.beta
        logit = beta_logit(z, a, b)
        return _logit_log_density(logit, a - 1, b - 1) - (
            special.betaln(a, b) + np.log(self.upper - self.lower)
        )

    def tangents(self, z: Array) -> list[Array]:
        a, b = self.alpha, self.beta
        logit = beta_logit(z, a, b)
        y, rest = special.expit(logit), special.expit(-logit)
        by_logit = (self.upper - self.lower) * y * rest
        by_alpha = _derivative(lambda a: beta_logit(z, a, b), a)
        by_beta = _derivative(lambda b: beta_logit(z, a, b), b)
        return [by_logit * by_alpha, by_logit * by_beta, rest, y]

    def scores(self, z: Array) -> list[Array]:
        a, b = self.alpha, self.beta
        logit = beta_logit(z, a, b)
        width = self.upper - self.lower
        return [
            special.digamma(a + b) - special.digamma(a) - softplus(-logit),
            special.digamma(a + b) - special.digamma(b) - softplus(logit),
            (b - (a - 1) * np.exp(np.minimum(-logit, 600))) / width,
            ((b - 1) * np.exp(np.minimum(logit, 600)) - a) / width,
        ]

    def support(self) -> tuple[Bound, Bound]:
        return self.lower, self.upper

    def moves_support(self) -> Flags:
        return False, False, True, True


def _derivative(function: Callable[[Array], Array], at: Array) -> Array:
    """Differentiate in a shape parameter, which has no closed form, to fourth order."""
    step = 1e-3 * at
    near = function(at + step) - function(at - step)
    far = function(at + 2 * step) - function(at - 2 * step)
    return (8 * near - far) / (12 * step)


def gamma_log_density(log_ratio: Array, shape: Array) -> Array:
    """Return that of the logarithm of a gamma variable over its mean."""
    stirling = 0.5 * np.log(shape / (2 * np.pi)) - 1 / (12 * shape)
    peak = np.where(shape > 1e3, stirling, shape * np.log(shape) - shape - special.gammaln(shape))
    return peak + shape * (log_ratio - np.expm1(log_ratio))


def _temme_correction(eta: Array, a: Array) -> Array:
    return (polyval(eta, _FIRST_CORRECTION) + polyval(eta, _SECOND_CORRECTION) / a) / a


def _gamma_log_ratio(z: Array, a: Array) -> Array:
    """Return log(x / mean) at the quantile z of a gamma variable of shape a."""
    z, a = np.broadcast_arrays(np.clip(z, -REACH, REACH), a)
    # The leading term of the lower tail serves where x itself would underflow.
    result = (special.log_ndtr(z) + special.gammaln(a + 1)) / a
    large = a > _LARGE_SHAPE
    inverted = (result > LOG_TINY) & ~large
    below, above = inverted & (z <= 0), inverted & (z > 0)
    result[below] = np.log(special.gammaincinv(a[below], special.ndtr(z[below])))
    result[above] = np.log(special.gammainccinv(a[above], special.ndtr(-z[above])))
    result -= np.log(a)
    eta = z[large] / np.sqrt(a[large])
    result[large] = polyval(eta + _temme_correction(eta, a[large]), _LOG_RATIO)
    return result


def _logit_log_density(logit: Array, a: Array, b: Array) -> Array:
    """Return log(y^a (1 - y)^b) from the logit of y."""
    return -a * softplus(-logit) - b * softplus(logit)


def beta_z(logit: Array, a: Array, b: Array) -> Array:
    """Return the normal quantile of a beta variable y, given log(y / (1 - y))."""
    # Only the smaller of y and 1 - y has all its digits.
    flip = logit > 0
    a, b, logit = np.where(flip, b, a), np.where(flip, a, b), -np.abs(logit)
    y = special.expit(logit)
    below = special.betainc(a, b, y)
    log_below = quiet_log(below)
    far = (below < 1e-200) | (logit < -600)
    log_below[far] = _log_far_tail(logit[far], a[far], b[far])
    z = special.ndtri_exp(np.minimum(log_below, 0.0))
    high = below > 0.99
    above = special.betaincc(a[high], b[high], y[high])
    log_above = quiet_log(above)
    far = above < 1e-200
    log_above[far] = _log_far_tail(-logit[high][far], b[high][far], a[high][far])
    z[high] = -special.ndtri_exp(log_above)
    return np.where(flip, -z, z)


def _log_far_tail(logit: Array, a: Array, b: Array) -> Array:
    """Return log F where SciPy's F underflows, by the continued fraction DLMF 8.17.22."""
    if not logit.size:
        return logit
    y = special.expit(logit)
    fraction = np.ones_like(y)
    for m in range(12, -1, -1):
        even = (m + 1) * (b - m - 1) * y / ((a + 2 * m + 1) * (a + 2 * m + 2))
        odd = -(a + m) * (a + b + m) * y / ((a + 2 * m) * (a + 2 * m + 1))
        fraction = 1 + odd / (1 + even / fraction)
    return _logit_log_density(logit, a, b) - special.betaln(a, b) - np.log(a * fraction)


def beta_logit(z: Array, a: Array, b: Array) -> Array:
    """Invert `beta_z`, by Newton's method: SciPy's inverse fails in far tails."""
    z = np.clip(z, -REACH, REACH)
    log_beta = special.betaln(a, b)

    def residual(logit: Array) -> tuple[Array, Array]:
        reached = beta_z(logit, a, b)
        return reached - z, finite_exp(
            _logit_log_density(logit, a, b) - log_beta - log_phi(reached)
        )

    # The density of the logit lies below exp(a * logit) / B and below exp(-b * logit) / B.
    low = (special.log_ndtr(z) + np.log(a) + log_beta) / a
    high = -(special.log_ndtr(-z) + np.log(b) + log_beta) / b
    start = np.clip(np.log(a / b) + z * np.sqrt(1 / a + 1 / b), low, high)
    return solve_increasing(residual, start, low - 1, high + 1)
