"""An approximation of a smooth function from its last few values and gradients."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import exprel

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._curvature import Curvature

_REMEMBERED = 8
_WIDEST_RATIO = 4.0  # Beyond it a power goes on as a straight line.


@dataclass(frozen=True)
class Sample:
    x: Array
    value: float
    gradient: Array


class LocalModel:
    """A function that matches the latest sample, and bends so as to match earlier gradients.

    It is linear in a power of each variable, as in the two-point exponential approximation (Fadel,
    Riley and Barthelemy 1990), plus a quasi-Newton term for the coupling between variables.

    Parameters
    ----------
    samples
        Oldest first.
    spread
        Each variable's scatter. One that lies within a few of them of zero enters linearly.
    """

    def __init__(self, samples: Sequence[Sample], spread: Array) -> None:
        self.samples = list(samples[-_REMEMBERED:])
        *earlier, self.latest = self.samples
        x = self.latest.x
        one_sign = np.all([sample.x * x > 0 for sample in self.samples], axis=0)
        powered = one_sign & (abs(x) > 2 * spread)
        self._unit = np.where(powered, x, np.maximum(abs(x), 10 * spread))
        self._unit[self._unit == 0] = 1.0
        self._powers = np.where(powered, self._fitted_powers(earlier, powered), 1.0)
        self._slopes = self.latest.gradient * self._unit
        self._coupling = Curvature.zero(x.size)
        for sample in earlier:
            y, dy = self._intervening(sample.x)
            self._coupling = self._coupling.updated(y, sample.gradient / dy - self._slopes)

    def including(self, sample: Sample, spread: Array) -> "LocalModel":
        """Return the model centred on a new sample."""
        kept: list[Sample] = []
        for earlier in reversed(self.samples):
            if not _same_smooth_piece(earlier, sample, self._unit):
                break
            if not np.array_equal(earlier.x, sample.x):
                kept.insert(0, earlier)
        return LocalModel([*kept, sample], spread)

    def at(self, x: Array) -> Sample:
        """Return the model's value and gradient."""
        y, dy = self._intervening(x)
        bend = self._coupling @ y
        value = float(self.latest.value + y @ (self._slopes + bend / 2))
        return Sample(x, value, (self._slopes + bend) * dy)

    def _intervening(self, x: Array) -> tuple[Array, Array]:
        """Return the variables in which the model is quadratic, and their derivatives in x."""
        ratio = 1 + (x - self.latest.x) / self._unit
        inside = np.minimum(np.maximum(ratio, 1 / _WIDEST_RATIO), _WIDEST_RATIO)
        log, powers = np.log(inside), self._powers
        slope = np.exp((powers - 1) * log)
        return log * exprel(powers * log) + slope * (ratio - inside), slope / self._unit

    def _fitted_powers(self, earlier: list[Sample], powered: NDArray[np.bool_]) -> Array:
        """Return the powers that explain the last change of gradient, drawn toward a safe guess.

        The guess is convex linearization: reciprocal where more of a variable helps.
        """
        x, gradient = self.latest.x, self.latest.gradient
        guess = np.where(gradient * x > 0, -1.0, 1.0)
        if not earlier:
            return guess
        before = earlier[-1]
        usable = powered & (before.gradient * gradient > 0)
        moved, changed = np.zeros(x.size), np.zeros(x.size)
        moved[usable] = np.log(before.x[usable] / x[usable])
        changed[usable] = np.log(before.gradient[usable] / gradient[usable])
        # A variable that barely moved owes its change of slope to the others.
        doubt = 0.3 * (moved**2).max() + 1e-8
        guess = np.where(abs(changed) < 1e-3 * abs(moved), 1.0, guess)  # It is plainly linear.
        return np.clip((moved * (changed + moved) + doubt * guess) / (moved**2 + doubt), -3, 3)


def _same_smooth_piece(a: Sample, b: Sample, unit: Array) -> bool:
    """Return whether one gentle function could pass through both samples, with no pole between."""
    sizes = np.linalg.norm([a.gradient * unit, b.gradient * unit], axis=1)
    if sizes.max() > 100 * sizes.min():
        return False
    step = b.x - a.x
    first, last = a.gradient @ step, b.gradient @ step
    slack = abs(last - first) + 0.2 * sizes.min() * np.linalg.norm(step / unit)
    return bool(abs(b.value - a.value - (first + last) / 2) <= slack)
