"""What some measurements leave open about their law, as errors of its location and its spread."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.integrate import cumulative_trapezoid

from rbdo_mdao._arrays import Array
from rbdo_mdao.probability.fitting._likelihood import Likelihood

_COARSE, _FINE = 41, 201  # points on each side of the grid
_MANY = 1000  # With so many values the law is narrow, and its digits matter little.
_NEGLIGIBLE = -16.0  # as a logarithm, relative to the peak
_SHAPES = 25
_KNOTS = np.linspace(-8, 8, 65)  # in z


class Posterior:
    """The law of the parameters of a `fit`, and of each of its `rivals` from other families.

    `repeats` is how many times over the same values are taken to have been measured.
    """

    def __init__(self, fit: Likelihood, rivals: Sequence[Likelihood], repeats: float = 1.0) -> None:
        self.fit, self.rivals, self._repeats = fit, rivals, repeats
        self.best = np.array(fit.parameters(fit.maximum[0]))
        self._grids: dict[Likelihood, list[_Grid]] = {}

    @cached_property
    def doubled(self) -> "Posterior":
        """That from twice as many tests with the same outcome."""
        return Posterior(self.fit, self.rivals, 2 * self._repeats)

    def sample(self, fit: Likelihood, uniform: Array) -> Array:
        """Return one family's a, b and c, as rows, for each row of two uniform numbers."""
        if fit not in self._grids:
            self._grids[fit] = [_Grid(each, self._repeats) for each in _by_shape(fit)]
        logs = np.array([grid.evidence for grid in self._grids[fit]])
        shares = np.cumsum(np.r_[0, np.exp(logs - logs.max())])
        place = np.interp(uniform[:, 0], shares / shares[-1], np.arange(shares.size))
        found = np.empty((3, len(uniform)))
        for number, grid in enumerate(self._grids[fit]):
            rows = np.minimum(place.astype(int), logs.size - 1) == number
            found[:2, rows] = grid.sample(place[rows] - number, uniform[rows, 1])
            found[2, rows] = grid.likelihood.c
        return found


class Draws:
    """Samples of a posterior, as errors of the fit's a and b.

    A law of another shape or family stands as the one of the fit's that touches it at the quantile
    that matters.
    """

    def __init__(self, posterior: Posterior, uniform: Array) -> None:
        self._fit, self._best = posterior.fit, posterior.best
        self._samples = {f: posterior.sample(f, uniform) for f in (self._fit, *posterior.rivals)}
        self._touching: dict[tuple[Likelihood, int], Array] = {}
        #: Those of the fit's own family, which touch it at the median.
        self.errors = self._at(self._fit, _KNOTS.size // 2)

    def worst(self, slopes: Array, level: float) -> Array:
        """Return those of the worst family, at a confidence, for a function of a and b."""
        # The slopes tell the quantile, as their ratio is the rate at which it moves with b.
        wider, narrower = (self._own(_KNOTS, self._best[1] * k)[:, 0] for k in (1.01, 0.99))
        rates = np.maximum.accumulate((wider - narrower) / (0.02 * self._best[1]))
        place = np.interp(slopes[1] / (slopes[0] or 1.0), rates, np.arange(_KNOTS.size))
        knot = min(int(place), _KNOTS.size - 2)
        ends = ((self._at(fit, knot), self._at(fit, knot + 1)) for fit in self._samples)
        found = (first + (place - knot) * (second - first) for first, second in ends)
        return min(found, key=lambda errors: np.quantile(errors @ slopes, 1 - level))

    def _own(self, z: Array, b: Array) -> Array:
        """Return quantiles of the fit's family on the scale of a, less a."""
        family, a = self._fit.family, self._best[0]
        return family.straightened(family.marginal(a, b, self._fit.c).to_x(z[:, None])) - a

    def _at(self, fit: Likelihood, knot: int) -> Array:
        a, b, c = self._samples[fit]
        if fit is self._fit and (c == fit.c).all():
            return np.c_[a, b] - self._best
        if (fit, knot) not in self._touching:
            z = _KNOTS[knot] + np.array([0.0, 0.1])
            with np.errstate(all="ignore"):
                wanted = self._fit.family.straightened(
                    fit.family.marginal(a, b, c).to_x(z[:, None])
                )
                b = np.full(1, self._best[1])
                for _ in range(6):  # One pass is exact, unless the shape goes with b.
                    ratio = np.ptp(wanted, axis=0) / np.ptp(self._own(z, b), axis=0)
                    b = np.clip(
                        b * np.nan_to_num(ratio, nan=1.0), *self._best[1] * np.array([0.02, 50])
                    )
                self._touching[fit, knot] = np.c_[wanted[0] - self._own(z, b)[0], b] - self._best
        return self._touching[fit, knot]


def _by_shape(fit: Likelihood) -> list[Likelihood]:
    """Return it at evenly spaced shapes, as far as the data allow."""
    (low, high), half = fit.family.shapes, 2 / np.sqrt(fit.data.count)
    while low < high:
        ends, half = np.clip(fit.c + np.array([-half, half]), low, high), 2 * half
        falls = [replace(fit, c=c).maximum[1] - fit.maximum[1] for c in ends if low < c < high]
        if max(falls, default=-np.inf) < _NEGLIGIBLE / 2:
            found = (replace(fit, c=c) for c in np.linspace(*ends, _SHAPES))
            return [each for each in found if np.isfinite(each.maximum[1])]
    return [fit]


class _Grid:
    """The law of a and b for a prior of 1 / b, on a grid that follows the likelihood.

    With fewer than two located values that law would have no end, and the prior falls faster.
    """

    def __init__(self, likelihood: Likelihood, repeats: float) -> None:
        self.likelihood, self._repeats, data = likelihood, repeats, likelihood.data
        self._located = data.counts[data.located].sum()
        box = np.array([[-6.0, 6], [-6, 6]]) / np.sqrt(repeats * (self._located or data.count))
        for _ in range(30):
            matter = (logs := self._on(box, _COARSE)) > logs.max() + _NEGLIGIBLE
            edges = np.array([matter[[0, -1]].any(axis=1), matter[:, [0, -1]].any(axis=0)])
            if not edges.any():
                break
            box += edges * np.ptp(box, axis=1, keepdims=True) * [-0.3, 0.3]
        for i, (axis, own) in enumerate(
            [(self._s, matter.any(axis=1)), (self._t, matter.any(axis=0))]
        ):
            box[i] = axis[own][[0, -1]] + np.array([-1, 1]) * (axis[1] - axis[0])
        few = data.counts.size * (1 + _SHAPES * bool(likelihood.c)) < _MANY
        logs = self._on(box, _FINE if few else _COARSE)
        self._within = cumulative_trapezoid(np.exp(logs - logs.max()), self._t, initial=0)
        self._across = cumulative_trapezoid(self._within[:, -1], self._s, initial=0)
        #: The logarithm of the integral.
        self.evidence = logs.max() + np.log(self._across[-1])

    def sample(self, first: Array, second: Array) -> list[Array]:
        """Return a and b for pairs of uniform numbers, by inverting the distributions."""
        rows, within = np.arange(self._s.size), self._within
        place = np.interp(first, self._across / self._across[-1], rows)
        row = np.minimum(place.astype(int), rows.size - 2)
        # Each row's distribution, lifted by its number, so that one search serves all.
        stacked = (within / (within[:, -1:] + 1e-300) + 2 * rows[:, None]).ravel()
        near, far = (
            np.interp(second + 2 * r, stacked, np.tile(self._t, rows.size)) for r in (row, row + 1)
        )
        v = np.c_[near + (place - row) * (far - near), np.interp(place, rows, self._s)]
        return self.likelihood.parameters(self.likelihood.maximum[0] + v)

    def _on(self, box: Array, count: int) -> Array:
        self._s, self._t = np.linspace(box[:, 0], box[:, 1], count).T
        steps, free = (
            np.dstack(np.meshgrid(self._t, self._s)).reshape(-1, 2),
            self.likelihood.family.free,
        )
        v = self.likelihood.maximum[0] + steps
        # A coordinate that is fixed changes nothing, and any narrow law will do for it.
        prior = v[:, 1] * (min(self._located, 2) - 1) if free[1:] else -(steps[:, 1 - free[0]] ** 2)
        return (self._repeats * self.likelihood(v) + prior).reshape(count, count)
