"""Choosing a Gaussian process for observed outputs, by the posterior of its hyperparameters."""

from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from rbdo_mdao._arrays import Array
from rbdo_mdao.gaussian_process._kernel import Kernel
from rbdo_mdao.gaussian_process._process import Process, Sites
from rbdo_mdao.gaussian_process._trend import Trend

_DIRECTIONS = 2
_MOST_TUNED = 256  # Observations on which hyperparameters are chosen. Each step costs their cube.
_STEPS = 40
_LITTLE_GROWTH = 0.07  # So few more points keep the earlier hyperparameters.
_GROWTH, _LEAST_AT_FIRST = 1.7, -8.0  # With so many times the points, a search starts afresh.
# The prior of the logarithm of each variance, beside that of the linear terms: its mean, its
# standard deviation and its bounds. In order: the kernel's two parts, the trend's other groups, and
# the noises of values, of slopes and of remote points.
_VARIANCES = np.array(
    [(-4, 4, -24, 10), (-3, 4, -24, 10)]
    + [(mean, 4, -24, 8) for mean in (-2, -3, -5, -4, -4)]
    + [(-18, 5, -26, 2), (-16, 6, -26, 6), (-8, 6, -26, 6)],
    dtype=float,
)
# Of the logarithm of one over a squared length: the scatter of their mean, and of each about it.
_COMMON_RATE, _OWN_RATE, _RATES = 2.0, 1.8, (-10.0, 6.0)
_BEND, _MOST_BEND = 2.0, 7.0


@dataclass(frozen=True)
class Warp:
    """A smooth, rising map of each output, under which it is more nearly a polynomial.

    It is the logarithm of the output's distance from some pole, or straight if that is far away
    (Box and Cox 1964). Stresses and deflections, as products of powers, call for the former.
    """

    centre: Array
    scale: Array
    #: One over the distance from the centre to the pole, in units of the scale.
    bend: Array

    def __call__(self, y: Array) -> Array:
        return (
            np.log1p(np.maximum(self.bend * (y - self.centre) / self.scale, 1e-15 - 1)) / self.bend
        )

    def stretch(self, y: Array) -> Array:
        """Return the derivative of the inverse map, in units of the scale."""
        return np.maximum(1 + self.bend * (y - self.centre) / self.scale, 1e-300)

    def inverse(self, w: Array) -> Array:
        return self.centre + self.scale * np.expm1(np.minimum(self.bend * w, 200)) / self.bend


@dataclass(frozen=True)
class Observations:
    """Outputs y at points z, which lie within about 1 of the origin where they matter."""

    z: Array
    y: Array
    #: Derivatives at the first points, shape (points, variables, outputs); NaN where unknown.
    slopes: Array
    remoteness: Array

    def first(self, count: int, sloped: int) -> "Observations":
        return Observations(
            self.z[:count], self.y[:count], self.slopes[:sloped], self.remoteness[:count]
        )


@dataclass(frozen=True)
class Fit:
    process: Process
    warp: Warp
    hyperparameters: Array
    #: The number of points when the search for those last started afresh, and last went on.
    afresh_at: int = 0
    tuned_at: int = 0


def fit(data: Observations, levels: Array, earlier: "Fit | None" = None) -> Fit:
    """Return the most probable process that a few steps of an optimizer find.

    The points come in order of importance. `levels` has rows of values that each output must be
    able to take. The search goes on from an `earlier` fit to like data, if there is one.
    """
    whole, size = _Posterior(data, levels), data.z.shape[1]
    if earlier and earlier.hyperparameters.size != whole.means.size:
        earlier = None
    if earlier and 0 <= len(data.z) - earlier.tuned_at < _LITTLE_GROWTH * earlier.tuned_at:
        same = whole.at(earlier.hyperparameters)
        return replace(earlier, process=same.process, warp=same.warp)
    room = max(_MOST_TUNED - len(data.z), _MOST_TUNED * 2 // 3)
    sloped = min(len(data.slopes), room // size)
    part = whole.on(data.first(_MOST_TUNED - sloped * size, sloped))

    def descend(start: Array, steps: int) -> OptimizeResult:
        options = {"maxiter": steps, "maxfun": 2 * steps, "ftol": 1e-4, "maxcor": 30}
        bounds = whole.bounds
        return minimize(part, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)

    found, afresh_at = [], 0
    if earlier:
        found, afresh_at = [descend(earlier.hyperparameters, _STEPS // 4)], earlier.afresh_at
    if len(data.z) >= _GROWTH * afresh_at:
        # A variance that has fallen to nothing has no slope by which to come back.
        found.append(descend(np.maximum(whole.means, _LEAST_AT_FIRST), _STEPS))
        afresh_at = len(data.z)
    best = whole.at(min(found, key=lambda each: each.fun).x)
    return replace(best, afresh_at=afresh_at, tuned_at=len(data.z))


class _Posterior:
    """Minus the logarithm of the posterior density of the hyperparameters, with its gradient."""

    def __init__(self, data: Observations, levels: Array) -> None:
        size, outputs = data.z.shape[1], data.y.shape[1]
        self._centre = np.median(data.y, axis=0)
        self._scale, directions = _scale_and_directions(data, self._centre)
        self._trend = Trend(directions)
        spread = (np.vstack([data.y, levels]) - self._centre) / self._scale
        self._low, self._high = spread.min(0, initial=-0.1), spread.max(0, initial=0.1)
        self.means = np.r_[np.full(size, -np.log(size)), _VARIANCES[:, 0], np.zeros(outputs)]
        self.bounds = [_RATES] * size + [*_VARIANCES[:, 2:]] + [(-_MOST_BEND, _MOST_BEND)] * outputs
        self._take(data)

    def on(self, data: Observations) -> "_Posterior":
        """Return the posterior given part of the data, with the same scales and directions."""
        part = copy(self)
        part._take(data)
        return part

    def _take(self, data: Observations) -> None:
        known = np.asarray(np.isfinite(data.slopes).all(axis=2))
        self._sites = Sites(data.z, known, data.remoteness, self._trend)
        self._y, self._slopes = data.y, data.slopes[known] / self._scale

    def at(self, theta: Array) -> Fit:
        size, count = self._sites.z.shape[1], len(self._y)
        rates, variances, ratio = np.split(np.exp(theta), [size, size + len(_VARIANCES)])
        # `ratio` is that of the map's slopes at the two ends of an output's range.
        bend = (ratio - 1) / (self._high - ratio * self._low)
        warp = Warp(self._centre, self._scale, np.where(abs(bend) < 1e-7, 1e-7, bend))
        stretch = warp.stretch(self._y)[self._sites.owners[count:]]
        observed = np.vstack([warp(self._y), self._slopes / stretch])
        kernel, groups = Kernel(rates, *variances[:2]), np.r_[1.0, variances[2:-3]]
        return Fit(Process(self._sites, observed, kernel, groups, variances[-3:]), warp, theta)

    def __call__(self, theta: Array) -> tuple[float, Array]:
        found, size, count = self.at(theta), self._sites.z.shape[1], len(self._y)
        process, warp, owners = found.process, found.warp, self._sites.owners
        stretch = warp.stretch(self._y)[owners]
        growth = ((self._y - self._centre) / self._scale)[owners] / stretch
        moved = np.vstack(
            [
                (growth[:count] - warp(self._y)) / warp.bend,
                -self._slopes * (growth / stretch)[count:],
            ]
        )
        by_bend = np.sum(moved * process.weights / process.variances + growth, axis=0)
        ratio = np.exp(theta[-by_bend.size :])
        by_bend *= ratio * (self._high - self._low) / (self._high - ratio * self._low) ** 2
        slopes = np.r_[np.delete(process.misfit_slopes(), size + 2), by_bend]

        offsets = theta - self.means
        common = offsets[:size].mean()
        pulls = np.r_[
            (offsets[:size] - common) / _OWN_RATE**2 + common / size / _COMMON_RATE**2,
            offsets[size : -ratio.size] / _VARIANCES[:, 1] ** 2,
            offsets[-ratio.size :] / _BEND**2,
        ]
        return process.misfit + np.log(stretch).sum() + pulls @ offsets / 2, slopes + pulls


def _scale_and_directions(data: Observations, centre: Array) -> tuple[Array, Array]:
    """Return each output's size, and the directions in which the outputs change most."""
    (count, size), weights = data.z.shape, 1 / (1 + data.remoteness[:, None]) ** 2
    known = np.isfinite(data.slopes).all(axis=2)
    rows = np.eye(size + 1)[1 + np.nonzero(known)[1]]
    terms = np.vstack([weights * np.c_[np.ones(count), data.z], rows])
    observed = np.vstack([weights * (data.y - centre), data.slopes[known]])
    planes = np.linalg.lstsq(terms, observed, rcond=1e-6)[0][1:]
    scale = np.hypot(np.linalg.norm(planes, axis=0), np.std(observed[:count], axis=0))
    scale = np.where(scale > 1e-13 * abs(centre), scale, np.where(centre, abs(centre), 1.0))
    return scale, np.linalg.svd(planes / scale, full_matrices=False)[0][:, :_DIRECTIONS].T
