"""One likelihood for every family and every kind of censoring, and its maximum."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_ndtr

from rbdo_mdao._arrays import Array
from rbdo_mdao.probability._special import log_difference
from rbdo_mdao.probability.fitting._data import Data
from rbdo_mdao.probability.fitting._families import Family
from rbdo_mdao.probability.marginals._closed_forms import Marginal

_BLOCK = 2**21
_STEPS, _HALVINGS, _SHAPES = 100, 20, 13
_USUAL_SHAPE, _HOPELESS = 0.1, 30.0  # The profile is followed from there, until it falls so far.
_STARTS = 0, 2, -2, 6, -6, 18, -18
_STEP, _FINEST = 1e-3, 1e-7  # of differences
_SETTLED, _LONGEST = 1e-5, 2.0  # Newton's last step, and any other


@dataclass(frozen=True, eq=False)
class Likelihood:
    """That of a family with the shape `c`, in two coordinates that have no units.

    They are the location's distance from the centre of the failures, in spreads, and the logarithm
    of the spread. However heavy the censoring, each is of order one and tells little of the other.
    """

    family: Family
    data: Data
    c: float = 0.0
    start: Array | None = None

    def parameters(self, v: Array) -> list[Array]:
        """Return a and b, for the coordinates along the last axis."""
        b = self.family.held(self._centre, np.exp(v[..., 1]), self.c)[1]
        return self.family.held(self._centre + b * v[..., 0], b, self.c)

    def __call__(self, v: Array) -> Array:
        """Return the logarithm, for each row of coordinates."""
        with np.errstate(all="ignore"):
            blocks = np.array_split(v, min(1 + len(v) * self.data.counts.size // _BLOCK, len(v)))
            found = np.concatenate([self._at(*self.parameters(each)) for each in blocks])
        return np.nan_to_num(found, nan=-np.inf, neginf=-np.inf, posinf=-np.inf)

    @cached_property
    def maximum(self) -> tuple[Array, float]:
        """Its coordinates and its logarithm, which is minus infinity if there is none.

        It is found by Newton's method, damped and with the curvature made negative.
        """
        v, free, h = self.start, np.eye(2)[self.family.free], _STEP
        if v is None or np.isinf(self(v[None])[0]):
            spread = np.sqrt(np.cov(self._points, aweights=self.data.counts, ddof=0)) or 1.0
            starts = np.array([*product(_STARTS, repeat=len(free))]) @ free + [0, np.log(spread)]
            v = starts[np.argmax(self(starts))]
        stencil = np.array([*product((-1, 0, 1), repeat=len(free))]) @ free
        for _ in range(_STEPS):
            if np.isfinite(around := self(v + h * stencil).reshape([3] * len(free))).all():
                here, gradient, curvature = _differences(around, h)
                sizes, axes = np.linalg.eigh(-curvature)
                step = axes @ (gradient @ axes / np.maximum(abs(sizes), 1e-300)) @ free
                if sizes.min() > 0 and max(*abs(step), gradient @ free @ step) < _SETTLED:
                    return v + step, float(self((v + step)[None])[0])
                step /= max(abs(step).max() / (_LONGEST + abs(v[0])), 1.0)
                tries = (v + step / 2**i for i in range(_HALVINGS))
                if (
                    better := next((w for w in tries if self(w[None])[0] > here), None)
                ) is not None:
                    v, h = better, np.clip(10 * _STEP / np.sqrt(abs(sizes).max()), _FINEST, _STEP)
                    continue
            if (h := h / 10) < _FINEST:  # The end of the law's support may be that near.
                break
        return v, -np.inf

    @property
    def best(self) -> Marginal:
        return self.family.marginal(*self.parameters(self.maximum[0]), self.c)

    def at_best_shape(self) -> "Likelihood":
        """Return it at the highest peak of the profile in c, or else at the higher end of that.

        Only a peak counts, since toward an end the likelihood may have no bound (Smith 1985).
        """
        low, high = self.family.shapes
        if low == high:
            return replace(self, c=low)
        found: dict[float, Likelihood] = {}

        def depth(c: float) -> float:
            near = min(found.values(), key=lambda each: abs(each.c - c), default=None)
            own = found.setdefault(c, replace(self, c=c, start=near and near.maximum[0]))
            return -own.maximum[1]

        # Those next to the ends show which way the profile slopes there.
        shapes = np.insert(np.linspace(low, high, _SHAPES), [1, -1], [low + _STEP, high - _STEP])
        depths, first = np.full(shapes.size, np.inf), int(np.argmin(abs(shapes - _USUAL_SHAPE)))
        for way in range(first, shapes.size), range(first, -1, -1):
            for i in way:
                depths[i] = depth(shapes[i])
                if np.inf > depths[i] > depths.min() + _HOPELESS:
                    break
        before, middle, after = depths[:-2], depths[1:-1], depths[2:]
        if not (peaks := (middle < before) & (middle < after) & np.isfinite(before + after)).any():
            return replace(self, c=low if np.argmin(depths) < _SHAPES // 2 else high)
        best = np.argmin(np.where(peaks, middle, np.inf))
        return found[minimize_scalar(depth, shapes[best : best + 3], tol=_STEP).x]

    @cached_property
    def _points(self) -> Array:
        values = np.maximum(
            self.data.values, self.data.upper[self.data.upper < np.inf].min(initial=np.inf)
        )
        return self.family.straightened(np.where(np.isfinite(values), values, self.data.values))

    @cached_property
    def _centre(self) -> float:
        failures = self.data.counts * np.isfinite(self.data.upper)
        return float(np.average(self._points, weights=failures if failures.any() else None))

    def _at(self, a: Array, b: Array) -> Array:
        data, family, exact = self.data, self.family, self.data.exact
        points = self._points[exact, None]
        logs = family.log_density((points - a) / b, b, self.c) - np.log(b)
        total = data.counts[exact] @ (logs - points * family.logarithmic)
        if exact.all():
            return total
        ends = np.array([data.lower[~exact], data.upper[~exact]])
        z, finite = np.repeat(ends[..., None], a.size, axis=-1), np.isfinite(ends)
        z[finite] = family.marginal(a, b, self.c).to_z(z[finite])
        near, far = np.where(z[0] > -z[1], -z, z[::-1])  # The nearer tail keeps its digits.
        return total + data.counts[~exact] @ log_difference(log_ndtr(near), log_ndtr(far))


def _differences(around: Array, h: float) -> tuple[float, Array, Array]:
    """Return the value, the gradient and the curvature amid three points on each axis."""
    centre = (1,) * around.ndim
    slopes = [np.gradient(around, h, axis=i, edge_order=2) for i in range(around.ndim)]
    second = [
        np.gradient(each, h, axis=j, edge_order=2)[centre]
        for each in slopes
        for j in range(around.ndim)
    ]
    return (
        around[centre],
        np.array([each[centre] for each in slopes]),
        np.reshape(second, (around.ndim, -1)),
    )
