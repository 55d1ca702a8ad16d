"""How noisy each output is, from a few runs along a line (Moré and Wild 2011).

Differences of a high order remove whatever is smooth, and leave rounding, a solver's tolerance,
remeshing or chance. The runs are unevenly spaced, since even steps can be rounded all alike.
"""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.evaluation._differences import Stencil

# The runs on a line, and its length in units of each input's scale:
_FIRST, _SHORT = 6, 0.05  # All that a clean model needs. So short a line seldom meets a kink.
_THOROUGH, _LONG = 16, 1.2
_CLEAN = 1e-8  # Noise below this share of the scatter does not disturb the default step.
_ROUND_OFF = 64 * np.finfo(float).eps
_KINK = 1e-4  # A line of which one end is so much smoother than the whole has met a kink.
_FALLING = 0.1  # Differences that fall by this factor over two orders are those of a smooth bend.
_CLEAR_SIGNAL = 40.0  # Times the noise, that an output is to change along a line.
_CHANGED = 3.0  # A later measurement that differs by this factor replaces the level.
# Noise is measured again once an input has moved by this share of its size and these scales.
_MOVED, _MANY_SCALES = 0.5, 12.0
_MOST_DIGITS = 11


class NoiseGauge:
    """The noise of a model's outputs. It runs the model only when it is asked to look.

    Parameters
    ----------
    values
        Returns all outputs at each row of points.
    starts
        Where each output variable starts among the K entries, and then K.

    Attributes
    ----------
    levels, scatters : ndarray, shape (K,)
        The standard deviation of the noise, which is 0 for a clean output, and the change of the
        output for a step of one scale in the inputs.
    """

    def __init__(self, values: Callable[[Array], Array], starts: Indices) -> None:
        self._values, self._starts = values, starts
        self.levels, self.scatters, self._sizes = np.zeros((3, starts[-1]))
        self.is_noisy = False
        #: The outputs along the last line.
        self.line = np.zeros((0, starts[-1]))
        self._suspected: Array | None = None
        self._sites: list[Array] = []
        self._lines = 0
        self._tested_zeros = self._looked_far = False

    def level(self, rows: Indices | int, y: Array | float) -> Array:
        """Return the noise where outputs have the values `y`, as it may grow with them."""
        return self.levels[rows] * np.maximum(abs(y) / (self._sizes[rows] + 1e-300), 1.0)

    def ratio(self, rows: Indices) -> float:
        """Return the typical noise of the noisy ones among some outputs, over their scatter."""
        levels = self.levels[rows]
        if not levels.any():
            return 0.0
        return float(np.median((levels / (self.scatters[rows] + levels + 1e-300))[levels > 0]))

    def has_looked(self, x: Array, rows: Indices, stencil: Stencil) -> bool:
        """Return whether `look` would run nothing."""
        if self._suspected is None or self._suspected[rows].any():
            return False
        if not self.levels[rows].any():
            return True
        reach = np.maximum(abs(x), np.abs(self._sites)) * _MOVED
        reach = np.maximum(reach, _MANY_SCALES * stencil.typical(x))
        return bool((abs(x - self._sites) <= reach).all(axis=1).any())

    def look(self, x: Array, rows: Indices, stencil: Stencil) -> None:
        """Make sure that the noise of some outputs is known near `x`."""
        if self._suspected is None:
            t, y = self._run(x, rows, stencil, _FIRST, _SHORT)
            whole, ends = _rms(_divided(t, y, 5)), abs(_divided(t, y, 3)[[0, -1]]).min(axis=0)
            rough = self._matters(whole, t, y) & (ends > _KINK * whole)
            self._suspected = np.where(rough, _rms(_divided(t, y, 3)), 0.0)
        if (first := self._suspected)[rows].any():
            ratios = (first / (_slopes(*self._last) + first + 1e-300))[rows]
            length = np.clip(_CLEAR_SIGNAL * np.median(ratios[ratios > 0]), _SHORT, _LONG)
            t, y = self._run(x, rows, stencil, 2 * _FIRST, float(length))
            second = _rms(_divided(t, y, 3))
            # Either line may have met a kink or a jump, which makes it far the rougher.
            alike = np.maximum(first, second) < 10 * np.minimum(first, second)
            pooled = np.sqrt((first**2 + 2 * second**2) / 3)
            self._take(np.where(alike, pooled, np.minimum(first, _robust(t, y))), x, t, y)
        elif not self.has_looked(x, rows, stencil):
            t, y = self._run(x, rows, stencil, _FIRST, _SHORT)
            new, old = _rms(_divided(t, y, 2)), self.level(np.arange(y.shape[1]), y[0])
            changed = (old > 0) & (new > 0) & ((new > _CHANGED * old) | (_CHANGED * new < old))
            self.levels[changed], self._sizes[changed] = new[changed], _sizes(t, y)[changed]
            self._sites.append(x)

    def look_far(self, x: Array, rows: Indices, stencil: Stencil) -> bool:
        """Look once along a long line for jumps that lie far apart; return whether it has any."""
        if self._looked_far:
            return False
        t, y = self._run(x, rows, stencil, _THOROUGH, _LONG)
        found, self._looked_far = _robust(t, y), True
        new = self._matters(found, t, y) & (found > _CHANGED * self.levels)
        if new[rows].any():
            self._take(np.where(new, found, self.levels), x, t, y)
        return bool(new[rows].any())

    @property
    def believes_zeros(self) -> bool:
        return self._tested_zeros

    def test_zeros(self, x: Array, rows: Indices, columns: Indices, stencil: Stencil) -> bool:
        """Move inputs that had no slope a long way, and return whether they were only rounded.

        Rounding moves an output up one way and down the other. A clip or a maximum does not.
        """
        step = np.zeros(x.size)
        step[columns] = _LONG * self._direction(x, stencil)[columns]
        y = self._values(x + np.array([0 * step, stencil.fit(x, step), stencil.fit(x, -step)]))
        up, down = y[1:] - y[0]
        stairs = (up * down < 0) & (np.minimum(abs(up), abs(down)) > _CLEAN * abs(y[0]))
        if stairs[rows].any():
            t, y = self._run(x, rows, stencil, _THOROUGH, _LONG)
            levels = np.where(stairs, _rms(_divided(t, y, 4)), 0.0)
            levels = np.where(stairs & (levels == 0), abs(up) / np.sqrt(12), levels)
            self._take(np.maximum(levels, self.levels), x, t, y)
        self._tested_zeros = True
        return bool(stairs[rows].any() and self.levels[rows].any())

    def _run(
        self, x: Array, rows: Indices, stencil: Stencil, count: int, length: float
    ) -> tuple[Array, Array]:
        """Return the distances and the outputs along a new line; the other way if runs fail."""
        marks = np.arange(count + 1) + 0.6 * (np.arange(count + 1) ** 2 * np.sqrt(2) % 1)
        t, way = length * marks / marks[-1], length * self._direction(x, stencil)
        for sign in (1, -1):
            y = self._values(x + np.outer(t / length, stencil.fit(x, sign * way)))
            if np.isfinite(y[:, rows]).all():
                break
        self._lines += 1
        self._last = t, np.where(np.isfinite(y).all(axis=0), y, 0.0)
        return self._last

    def _direction(self, x: Array, stencil: Stencil) -> Array:
        rng = np.random.default_rng(self._lines)
        return rng.choice([-1.0, 1.0], x.size) * rng.uniform(0.5, 1.0, x.size) * stencil.typical(x)

    def _matters(self, levels: Array, t: Array, y: Array) -> NDArray[np.bool_]:
        """Return which levels are more than the round-off of their array's largest entry."""
        largest = np.maximum.reduceat(abs(y).max(axis=0), self._starts[:-1])
        round_off = _ROUND_OFF * np.repeat(largest, np.diff(self._starts))
        return levels > np.maximum(_CLEAN * _slopes(t, y), round_off)

    def _take(self, levels: Array, x: Array, t: Array, y: Array) -> None:
        self.levels = np.where(self._matters(levels, t, y), levels, 0.0)
        self.scatters, self._sizes, self.line = _slopes(t, y), _sizes(t, y), y
        self._suspected, self._sites = np.zeros(levels.size), [x]
        self.is_noisy = bool(self.levels.any())


def printed_digits(y: Array) -> int | None:
    """Return the most significant digits that any of some numbers has; None if it has them all."""
    finite = y[np.isfinite(y)].tolist()
    fits = (n for n in range(1, _MOST_DIGITS) if all(float(f"{v:.{n}g}") == v for v in finite))
    return next(fits, None)


def _divided(t: Array, y: Array, order: int) -> Array:
    """Return the divided differences of an order, scaled to scatter as the noise of y does."""
    windows = sliding_window_view(t, order + 1)
    weights = 1 / np.prod(windows[:, :, None] - windows[:, None] + np.eye(order + 1), axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    values = sliding_window_view(y, order + 1, axis=0)
    return np.einsum("wj,wkj->wk", weights, values - values[..., :1])


def _robust(t: Array, y: Array) -> Array:
    """Return the noise along a line, which one kink or a smooth bend does not pass for."""
    low, middle, high = (abs(_divided(t, y, order)) for order in (3, 4, 5))
    level = np.quantile(high, 0.25, axis=0) >= _FALLING * np.quantile(low, 0.25, axis=0)
    return level * np.median(middle, axis=0) / 0.6745  # The median size of a standard normal.


def _rms(differences: Array) -> Array:
    return np.hypot.reduce(differences, axis=0) / np.sqrt(len(differences))


def _slopes(t: Array, y: Array) -> Array:
    return np.ptp(y, axis=0) / t[-1]


def _sizes(t: Array, y: Array) -> Array:
    return abs(y[0]) + _slopes(t, y)
