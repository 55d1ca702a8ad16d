"""The Rosenblatt map of Archimedean copulas, C(v) = psi(t[0] + t[1] + ...) with v = psi(t).

Given k earlier entries whose t sum to s, the next has the distribution function
psi_k(s + t) / psi_k(s), where psi_k is the size of the k-th derivative of psi. Minus its
logarithm is called the drop. Both t and s span more than the range of floats, so they travel
as logarithms.
"""

from abc import abstractmethod

import numpy as np
from scipy.special import log_ndtr, logsumexp

from rbdo_mdao._arrays import Array
from rbdo_mdao.probability._special import (
    finite_exp,
    log_complement,
    log_difference,
    log_phi,
    log_softplus,
    loglog,
    quiet_log,
    softplus,
    solve_increasing,
    z_from_loglog,
    z_from_tails,
)
from rbdo_mdao.probability.dependence._rosenblatt import Rosenblatt


class ArchimedeanMap(Rosenblatt):
    """A family supplies its generator psi through four methods."""

    @abstractmethod
    def _log_t(self, z: Array) -> Array:
        """Return log t such that psi(t) = Phi(z)."""

    @abstractmethod
    def _z(self, log_t: Array) -> Array:
        """Invert `_log_t`."""

    @abstractmethod
    def _log_derivative(self, k: int, log_s: Array) -> Array:
        """Return log psi_k(s), for k of one or more."""

    @abstractmethod
    def _drop(self, k: int, log_s: Array, log_t: Array) -> Array:
        """Return log(psi_k(s) / psi_k(s + t)) as a sum of positive terms."""

    def to_z(self, u: Array) -> Array:
        return np.hstack([u[:, :1], self._z(self._forward(u)[0][:, 1:])])

    def to_u(self, z: Array) -> Array:
        log_t = self._log_t(z)
        log_s = np.logaddexp.accumulate(log_t, axis=1)
        u = z.copy()
        for k in range(1, z.shape[1]):
            u[:, k] = z_from_loglog(self._log_drop(k, log_s[:, k - 1], log_t[:, k]))
        return u

    def pullback(self, u: Array, dg_dz: Array) -> Array:
        log_t, log_s = self._forward(u)
        z_slope = self._z_slope(log_t)
        dg_du = np.empty(u.shape)
        dg_dlog_s = np.zeros(len(u))
        for k in range(u.shape[1] - 1, 0, -1):
            own, before, after = log_t[:, k], log_s[:, k - 1], log_s[:, k]
            dg_dlog_t = dg_dz[:, k] * z_slope[:, k] + dg_dlog_s * np.exp(own - after)
            # Differentiate drop(s, t) = -log Phi(u) implicitly, in u and then in s.
            log_mills = log_phi(u[:, k]) - log_ndtr(u[:, k])
            dg_du[:, k] = -dg_dlog_t * finite_exp(log_mills - own - self._log_hazard(k, after))
            # dt/ds = expm1(gap), where the gap is between the drops of orders k + 1 and k.
            log_gap = log_difference(*(self._log_drop(j, before, own) for j in (k + 1, k)))
            by_log_s = finite_exp(before - own + _log_expm1(log_gap))
            dg_dlog_s = dg_dlog_s * np.exp(before - after) + dg_dlog_t * by_log_s
        dg_du[:, 0] = dg_dz[:, 0] + dg_dlog_s / z_slope[:, 0]
        return dg_du

    def log_density_gradient(self, z: Array) -> Array:
        # The density is psi_d(sum of t) / prod(psi_1(t)).
        log_t = self._log_t(z)
        joint = self._log_hazard(z.shape[1], logsumexp(log_t, axis=1, keepdims=True))
        by_log_t = np.exp(log_t + self._log_hazard(1, log_t)) - np.exp(log_t + joint)
        return by_log_t / self._z_slope(log_t)

    def _forward(self, u: Array) -> tuple[Array, Array]:
        """Return the logarithms of t and of its running sum."""
        log_t, log_s = np.empty(u.shape), np.empty(u.shape)
        log_t[:, 0] = log_s[:, 0] = self._log_t(u[:, 0])
        for k in range(1, u.shape[1]):
            log_t[:, k] = self._invert_drop(k, log_s[:, k - 1], loglog(u[:, k]))
            log_s[:, k] = np.logaddexp(log_s[:, k - 1], log_t[:, k])
        return log_t, log_s

    def _invert_drop(self, k: int, log_s: Array, log_drop: Array) -> Array:
        """Return the log t that gives this drop."""

        def residual(log_t: Array) -> tuple[Array, Array]:
            reached = self._log_drop(k, log_s, log_t)
            log_rate = log_t + self._log_hazard(k, np.logaddexp(log_s, log_t))
            return reached - log_drop, finite_exp(log_rate - reached)

        # The hazard falls with s and rises with k, which brackets the root.
        low = log_drop - self._log_hazard(k, log_s)
        high = self._log_t(z_from_loglog(np.logaddexp(loglog(self._z(log_s)), log_drop)))
        return solve_increasing(residual, low, low - 1, high + 1)

    def _log_hazard(self, k: int, log_s: Array) -> Array:
        """Return the logarithm of the drop's slope, psi_(k+1)(s) / psi_k(s)."""
        return self._log_derivative(k + 1, log_s) - self._log_derivative(k, log_s)

    def _log_drop(self, k: int, log_s: Array, log_t: Array) -> Array:
        linear = log_t + self._log_hazard(k, log_s)
        return np.where(linear < -80, linear, quiet_log(self._drop(k, log_s, log_t)))

    def _z_slope(self, log_t: Array) -> Array:
        """Return dz / d log t."""
        return -finite_exp(log_t + self._log_derivative(1, log_t) - log_phi(self._z(log_t)))


class ClaytonMap(ArchimedeanMap):
    """psi(t) = (1 + t)^(-1 / theta)."""

    def __init__(self, theta: float) -> None:
        self.power = 1 / theta

    def _log_t(self, z: Array) -> Array:
        return _log_expm1(loglog(z) - np.log(self.power))

    def _z(self, log_t: Array) -> Array:
        return z_from_loglog(log_softplus(log_t) + np.log(self.power))

    def _log_derivative(self, k: int, log_s: Array) -> Array:
        return np.log(self.power + np.arange(k)).sum() - (self.power + k) * softplus(log_s)

    def _drop(self, k: int, log_s: Array, log_t: Array) -> Array:
        return (self.power + k) * softplus(log_t - softplus(log_s))

    def _invert_drop(self, k: int, log_s: Array, log_drop: Array) -> Array:
        return softplus(log_s) + _log_expm1(log_drop - np.log(self.power + k))


class GumbelMap(ArchimedeanMap):
    """psi(t) = exp(-t^a) with a = 1 / theta, so psi_k = psi sum(c[k][j] t^(a j - k))."""

    def __init__(self, theta: float, size: int) -> None:
        self.a = 1 / theta
        self.log_c = [np.zeros(1)]
        for k in range(size + 1):
            raised = np.r_[-np.inf, self.log_c[k] + np.log(self.a)]
            kept = np.r_[self.log_c[k] + quiet_log(-self._powers(k)), -np.inf]
            self.log_c.append(np.logaddexp(raised, kept))

    def _powers(self, k: int) -> Array:
        return self.a * np.arange(k + 1.0) - k

    def _log_terms(self, k: int, log_s: Array) -> Array:
        return self.log_c[k][1:] + log_s[..., None] * self._powers(k)[1:]

    def _log_t(self, z: Array) -> Array:
        return loglog(z) / self.a

    def _z(self, log_t: Array) -> Array:
        return z_from_loglog(self.a * log_t)

    def _log_derivative(self, k: int, log_s: Array) -> Array:
        return _log_sum(self._log_terms(k, log_s)) - finite_exp(self.a * log_s)

    def _drop(self, k: int, log_s: Array, log_t: Array) -> Array:
        growth = softplus(log_t - log_s)
        of_psi = finite_exp(
            self.a * log_s + _log_expm1(np.log(self.a) + log_softplus(log_t - log_s))
        )
        decay = -growth[..., None] * self._powers(k)[1:]
        return of_psi + _drop_of_sum(self._log_terms(k, log_s), decay)


class FrankMap(ArchimedeanMap):
    """psi(t) = -log(1 - y) / theta with y = (1 - exp(-theta)) exp(-t), for positive theta.

    psi_k = y A(y) / (1 - y)^k / theta, where A is the Eulerian polynomial of order k - 1.
    """

    def __init__(self, theta: float, size: int) -> None:
        self.theta, self.log_theta = theta, np.log(theta)
        self.log_y0 = np.log(-np.expm1(-theta))
        self.log_eulerian = {1: np.zeros(1), 2: np.zeros(1)}
        for k in range(2, size + 1):
            weighted = self.log_eulerian[k] + np.log(np.arange(1, k))
            half = np.r_[weighted, -np.inf]
            self.log_eulerian[k + 1] = np.logaddexp(half, half[::-1])

    def _log_y(self, log_s: Array) -> tuple[Array, Array]:
        """Return log y and log(1 - y)."""
        s = finite_exp(log_s)
        return self.log_y0 - s, np.logaddexp(log_complement(log_s), -self.theta - s)

    def _log_terms(self, k: int, log_y: Array) -> Array:
        coefficients = self.log_eulerian[k]
        return coefficients + log_y[..., None] * np.arange(coefficients.size)

    def _log_t(self, z: Array) -> Array:
        below, above = self.log_theta + log_ndtr(z), self.log_theta + log_ndtr(-z)
        return log_softplus(log_complement(above) - log_complement(below) - np.exp(below))

    def _z(self, log_t: Array) -> Array:
        log_y, log_rest = self._log_y(log_t)
        below = log_softplus(log_y - log_rest)
        above = log_softplus(self.theta + self.log_y0 + log_complement(log_t))
        return z_from_tails(below - self.log_theta, above - self.log_theta)

    def _log_derivative(self, k: int, log_s: Array) -> Array:
        log_y, log_rest = self._log_y(log_s)
        return log_y + _log_sum(self._log_terms(k, log_y)) - k * log_rest - self.log_theta

    def _drop(self, k: int, log_s: Array, log_t: Array) -> Array:
        log_y, log_rest = self._log_y(log_s)
        t, terms = finite_exp(log_t), self._log_terms(k, log_y)
        of_polynomial = _drop_of_sum(terms, t[..., None] * np.arange(terms.shape[-1]))
        return t + of_polynomial + k * softplus(log_y - log_rest + log_complement(log_t))


class MirroredMap(Rosenblatt):
    """A copula of two entries with the second reversed, which negates their dependence."""

    _SIGNS = np.array([1.0, -1.0])

    def __init__(self, original: Rosenblatt) -> None:
        self.original = original

    def to_z(self, u: Array) -> Array:
        return self._SIGNS * self.original.to_z(self._SIGNS * u)

    def to_u(self, z: Array) -> Array:
        return self._SIGNS * self.original.to_u(self._SIGNS * z)

    def pullback(self, u: Array, dg_dz: Array) -> Array:
        return self._SIGNS * self.original.pullback(self._SIGNS * u, self._SIGNS * dg_dz)

    def log_density_gradient(self, z: Array) -> Array:
        return self._SIGNS * self.original.log_density_gradient(self._SIGNS * z)


def _log_expm1(a: Array) -> Array:
    """Return log(exp(exp(a)) - 1)."""
    return finite_exp(a) + log_complement(a)


def _log_sum(log_terms: Array) -> Array:
    return np.logaddexp.reduce(log_terms, axis=-1)


def _drop_of_sum(log_terms: Array, decay: Array) -> Array:
    """Return how far the logarithm of a sum falls when each term's falls by its `decay`."""
    log_shares = log_terms - _log_sum(log_terms)[..., None]
    lost = -np.sum(np.exp(log_shares) * np.expm1(-decay), axis=-1)
    return np.where(lost < 0.5, -np.log1p(-np.minimum(lost, 0.5)), -_log_sum(log_shares - decay))
