"""What some measurements leave open about the location and the spread of their law."""

from functools import cached_property

import numpy as np
from scipy.integrate import cumulative_trapezoid

from rbdo_mdao._arrays import Array
from rbdo_mdao.probability.fitting._data import Data
from rbdo_mdao.probability.fitting._families import Family

_COARSE, _FINE = 41, 201  # points on each side of the grid
_MANY = 1000  # With so many values the law is narrow, and its digits matter little.
_NEGLIGIBLE = -16.0  # as a logarithm, relative to the peak


class Posterior:
    """The law of (a, b) for a prior of 1 / b, on a grid that follows the likelihood.

    The grid is in s, the logarithm of b, and t, the error of a over b. In those the law is compact
    even for a few values.

    Parameters
    ----------
    repeats
        How many times over the same values are taken to have been measured.
    """

    def __init__(self, family: Family, data: Data, best: Array, repeats: float = 1.0) -> None:
        self.family, self.data, self.best, self._repeats = family, data, best, repeats

    @cached_property
    def doubled(self) -> "Posterior":
        """That from twice as many tests with the same outcome."""
        return Posterior(self.family, self.data, self.best, 2 * self._repeats)

    def sample(self, uniform: Array) -> Array:
        """Return (a, b) for each row of two uniform numbers, by inverting the distributions."""
        s, t, density = self._grid
        within = cumulative_trapezoid(density, axis=1, initial=0)
        across = cumulative_trapezoid(within[:, -1], initial=0)
        place = np.interp(uniform[:, 0], across / across[-1], np.arange(s.size))
        row = np.minimum(place.astype(int), s.size - 2)
        # Each row's distribution, lifted by its number, so that one search serves all.
        stacked = (within / (within[:, -1:] + 1e-300) + 2 * np.arange(s.size)[:, None]).ravel()
        first, second = (
            np.interp(uniform[:, 1] + 2 * each, stacked, t.ravel()) for each in (row, row + 1)
        )
        b = self.best[1] * np.exp(np.interp(place, np.arange(s.size), s))
        return np.c_[self.best[0] + b * (first + (place - row) * (second - first)), b]

    @cached_property
    def _grid(self) -> tuple[Array, Array, Array]:
        half = 6 / np.sqrt(self._repeats * self.data.located.size)
        box = np.array([[-half, half], [-half, half]])
        for _ in range(30):
            s, t, logs = self._on(box, _COARSE)
            matter = logs > _NEGLIGIBLE
            edges = np.array([matter[[0, -1]].any(axis=1), matter[:, [0, -1]].any(axis=0)])
            if not edges.any():
                break
            box += edges * np.ptp(box, axis=1, keepdims=True) * [-0.3, 0.3]
        for i, (axis, own) in enumerate([(s, matter.any(axis=1)), (t[0], matter.any(axis=0))]):
            box[i] = axis[own][[0, -1]] + np.array([-1, 1]) * (axis[1] - axis[0])
        s, t, logs = self._on(box, _FINE if self.data.count < _MANY else _COARSE)
        return s, t, np.exp(logs)

    def _on(self, box: Array, count: int) -> tuple[Array, Array, Array]:
        s, along = np.linspace(box[:, 0], box[:, 1], count).T
        t, b = np.meshgrid(along, self.best[1] * np.exp(s))
        logs = self.family.log_likelihood(self.data, (self.best[0] + b * t).ravel(), b.ravel())
        logs = self._repeats * logs.reshape(b.shape) + s[:, None]
        return s, t, logs - logs.max()
