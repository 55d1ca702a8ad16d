"""The Rosenblatt map of the Student copula.

A "ratio" is a Student variable divided by the root of its degrees of freedom. Its square is
y / (1 - y) for a beta variable y, which gives both tails accurately.
"""

import numpy as np
from scipy.special import betaln, erf, log_ndtr, ndtri_exp

from rbdo_mdao._arrays import Array
from rbdo_mdao.probability._special import REACH, finite_exp, log_phi, quiet_log, z_from_tails
from rbdo_mdao.probability.dependence._rosenblatt import GaussianMap, Rosenblatt
from rbdo_mdao.probability.marginals._incomplete import beta_logit, beta_z

_HALF = np.array(0.5)


class StudentMap(Rosenblatt):
    """The ratios are t = L y, with y spherical.

    Given y[:k], y[k] is a ratio r[k] with df + k degrees of freedom, times the scale
    sqrt(1 + |y[:k]|^2).
    """

    def __init__(self, factor: Array, df: float) -> None:
        self.linear, self.df = GaussianMap(factor), np.array(df)
        self.conditional_df = df + np.arange(len(factor), dtype=float)

    def to_z(self, u: Array) -> Array:
        return _to_normal(self.linear.to_z(self._spherical(u)[2]), self.df)

    def to_u(self, z: Array) -> Array:
        y = self.linear.to_u(_to_ratio(z, self.df))
        return _to_normal(y / _running_norm(y)[:, :-1], self.conditional_df)

    def pullback(self, u: Array, dg_dz: Array) -> Array:
        r, scale, y = self._spherical(u)
        t = self.linear.to_z(y)
        dg_dt = dg_dz * finite_exp(-_log_slope(_to_normal(t, self.df), t, self.df))
        dg_dy = self.linear.pullback(y, dg_dt)
        # Each r also stretches every later y.
        later = np.zeros(u.shape)
        later[:, :-1] = np.cumsum((dg_dy * y)[:, :0:-1], axis=1)[:, ::-1]
        dg_dr = dg_dy * scale + later * (r / np.hypot(1, r)) / np.hypot(1, r)
        u = np.clip(u, -REACH, REACH)
        return dg_dr * finite_exp(_log_slope(u, r, self.conditional_df))

    def log_density_gradient(self, z: Array) -> Array:
        t = _to_ratio(z, self.df)
        norm, own = _running_norm(self.linear.to_u(t))[:, -1:], np.hypot(1, t)
        joint = (self.df + z.shape[1]) * self.linear.solve(t / norm) / norm
        return ((self.df + 1) * (t / own) / own - joint) * finite_exp(_log_slope(z, t, self.df))

    def _spherical(self, u: Array) -> tuple[Array, Array, Array]:
        """Return r, the scales, and y."""
        r = _to_ratio(u, self.conditional_df)
        log_scale = np.zeros(u.shape)
        log_scale[:, 1:] = np.cumsum(np.log(np.hypot(1, r[:, :-1])), axis=1)
        return r, finite_exp(log_scale), np.sign(r) * finite_exp(quiet_log(np.abs(r)) + log_scale)


def _running_norm(y: Array) -> Array:
    """Return sqrt(1 + |y[:k]|^2) for k from zero to the number of entries."""
    return np.hypot.accumulate(np.hstack([np.ones((len(y), 1)), y]), axis=1)


def _to_ratio(z: Array, df: Array) -> Array:
    size = np.abs(z)
    folded = z_from_tails(quiet_log(erf(size / np.sqrt(2))), np.log(2) + log_ndtr(-size))
    return np.sign(z) * finite_exp(beta_logit(folded, _HALF, df / 2) / 2)


def _to_normal(ratio: Array, df: Array) -> Array:
    folded = beta_z(2 * quiet_log(np.abs(ratio)), _HALF, df / 2)
    return -np.sign(ratio) * ndtri_exp(log_ndtr(-folded) - np.log(2))


def _log_slope(z: Array, ratio: Array, df: Array) -> Array:
    """Return log(d ratio / dz)."""
    return log_phi(z) + (df + 1) * np.log(np.hypot(1, ratio)) + betaln(0.5, df / 2)
