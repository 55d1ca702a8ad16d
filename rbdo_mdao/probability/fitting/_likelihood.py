"""One likelihood for every family and every kind of censoring, and its maximum."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from scipy.special import expit, log_ndtr

from rbdo_mdao._arrays import TINY, Array
from rbdo_mdao.probability._special import log_difference
from rbdo_mdao.probability.fitting._data import Data
from rbdo_mdao.probability.fitting._families import Family
from rbdo_mdao.probability.marginals._closed_forms import Marginal

_BLOCK = 2**21
_STEPS, _HALVINGS = 200, 20
_STARTS = 0, 2, -2, 6, -6, 18, -18
_STEP, _FINEST = 1e-3, 1e-7  # of differences
_SETTLED, _LONGEST = 1e-5, 1.0  # Newton's last step, and any other


@dataclass(frozen=True, eq=False)
class Likelihood:
    """That of a family, in three coordinates v that have no units.

    They are the location's distance from the centre of the failures, in spreads, the logarithm of
    the spread, and the logit of the shape within its range.
    However heavy the censoring, each is of order one.
    """

    family: Family
    data: Data

    def parameters(self, v: Array) -> list[Array]:
        """Return a, b and c, for the coordinates along the last axis."""
        c = np.interp(expit(v[..., 2]), [0, 1], self.family.shapes)
        _, b, c = self.family.held(self._centre, np.exp(v[..., 1]), c)
        return self.family.held(self._centre + b * v[..., 0], b, c)

    def __call__(self, v: Array) -> Array:
        """Return the logarithm, for each row of coordinates."""
        with np.errstate(all="ignore"):
            blocks = np.array_split(v, min(1 + len(v) * self.data.counts.size // _BLOCK, len(v)))
            found = np.concatenate([self._at(*self.parameters(each)) for each in blocks])
        return np.where(np.isfinite(found), found, -np.inf)

    @cached_property
    def maximum(self) -> tuple[Array, float]:
        """Its coordinates and its logarithm, which is minus infinity if there is none.

        It is a peak, as toward the end of a shape there may be no bound (Smith 1985).
        """
        free = np.eye(3)[self.family.free]
        spread = np.sqrt(np.cov(self._points, aweights=self.data.counts, ddof=0)) or 1.0
        starts = np.array([*product(_STARTS, _STARTS, [0])]) @ free.T @ free
        starts = np.unique(starts, axis=0) + np.array([0, np.log(spread), 0])
        v = starts[np.argmax(self(starts))]
        if free[:, 2].any() and len(free) > 1:  # From afar, a shape that is free slides to its end.
            v, _ = self._climb(v, free[:-1])
        return self._climb(v, free)

    def _climb(self, v: Array, free: Array) -> tuple[Array, float]:
        """Newton's method along some axes, damped and with the curvature made negative."""
        h = _STEP
        stencil = np.array([*product((-1, 0, 1), repeat=len(free))]) @ free
        for _ in range(_STEPS):
            if np.isfinite(around := self(v + h * stencil)).all():
                gradient, curvature = _differences(around.reshape([3] * len(free)), h)
                sizes, axes = np.linalg.eigh(-curvature)
                step = axes @ (gradient @ axes / np.maximum(abs(sizes), TINY)) @ free
                peaked = sizes.min() > _SETTLED + np.spacing(abs(around).max()) / h**2 * 10
                if peaked and max(*abs(step), gradient @ free @ step) < _SETTLED:
                    return v + step, float(self((v + step)[None])[0])
                step /= max(abs(step / [1 + abs(v[0]), 1, 1]).max() / _LONGEST, 1.0)
                tries, here = (v + step / 2**i for i in range(_HALVINGS)), around[around.size // 2]
                if better := next(([w] for w in tries if self(w[None])[0] > here), None):
                    [v], h = better, np.clip(10 * _STEP / np.sqrt(abs(sizes).max()), _FINEST, _STEP)
                    continue
            if (h := h / 10) < _FINEST:  # The end of the law's support may be that near.
                break
        return v, -np.inf

    @cached_property
    def best(self) -> list[Array]:
        return self.parameters(self.maximum[0])

    @property
    def marginal(self) -> Marginal:
        return self.family.marginal(*self.best)

    @cached_property
    def _points(self) -> Array:
        # A run-out before the first failure may lie outside the support, as at a time of zero.
        first = min(self.data.upper.min(), self.data.values.max())
        return self.family.straightened(np.maximum(self.data.values, first))

    @cached_property
    def _centre(self) -> float:
        failures = self.data.counts * np.isfinite(self.data.upper)
        return float(np.average(self._points, weights=failures if failures.any() else None))

    def _at(self, a: Array, b: Array, c: Array) -> Array:
        data, family, exact = self.data, self.family, self.data.exact
        points = self._points[exact, None]
        logs = family.log_density((points - a) / b, b, c) - np.log(b)
        total = data.counts[exact] @ (logs - points * family.logarithmic)
        total[~np.isfinite(sum(family.values(a, b, c)))] = np.nan  # A scale has overflowed.
        if exact.all():
            return total
        ends = np.array([data.lower[~exact], data.upper[~exact]])
        z, finite = np.repeat(ends[..., None], a.size, axis=-1), np.isfinite(ends)
        z[finite] = family.marginal(a, b, c).to_z(z[finite])
        near, far = np.where(z[0] > -z[1], -z, z[::-1])  # The nearer tail keeps its digits.
        return total + data.counts[~exact] @ log_difference(log_ndtr(near), log_ndtr(far))


def _differences(around: Array, h: float) -> tuple[Array, Array]:
    """Return the gradient and the curvature amid three points on each axis."""
    centre, axes = (1,) * around.ndim, range(around.ndim)
    slopes = [np.gradient(around, h, axis=i, edge_order=2) for i in axes]
    second = [[np.gradient(each, h, axis=j)[centre] for j in axes] for each in slopes]
    return np.array([each[centre] for each in slopes]), np.array(second)
