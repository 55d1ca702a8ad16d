"""An approximation of a smooth function from its last few values and gradients."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import exprel

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._noise import WITHIN
from rbdo_mdao.reliability.search._curvature import Curvature

_REMEMBERED = 8
_APART, _SAME_SIGHT = 1e-3, 0.02
_BELIEVED = 2.0  # Times its noise, of a change of slope that is put down to that.
_WIDEST_RATIO = 4.0  # Beyond it a power goes on as a straight line.


@dataclass(frozen=True)
class Sample:
    x: Array
    value: float
    gradient: Array
    #: The standard deviation of the noise in the value, and in each entry of the gradient.
    noise: float = 0.0
    errors: Array | float = 0.0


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
        self.samples, self.spread = list(samples), spread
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
            change, expected = sample.gradient / dy - self._slopes, self._coupling @ y
            blur = _BELIEVED * np.hypot(sample.errors / dy, self.latest.errors * self._unit)
            change -= np.clip(change - expected, -blur, blur)
            self._coupling = self._coupling.updated(y, change)

    def including(self, sample: Sample, spread: Array) -> "LocalModel":
        """Return the model centred on a new sample."""
        kept: list[Sample] = []
        for earlier in reversed(self.samples):
            if not _same_smooth_piece(earlier, sample, self._unit):
                return LocalModel([*kept, sample], spread)
            if self._are_apart(earlier, sample) and not self._repeats(earlier, kept, sample):
                kept.insert(0, earlier)
        return LocalModel([*kept, self._blended(sample)][-_REMEMBERED:], spread)

    def following(self, sample: Sample, spread: Array) -> "LocalModel":
        """Return it for a function that is known to be smooth, and so has no far sample dropped."""
        # Two that all but coincide would say more about noise than about curvature.
        kept = [s for s in self.samples if abs((s.x - sample.x) / self._unit).max() > _APART]
        kept = [earlier for earlier in kept if self._are_apart(earlier, sample)]
        return LocalModel([*kept, self._blended(sample)][-2 * _REMEMBERED :], spread)

    def at(self, x: Array) -> Sample:
        """Return the model's value and gradient."""
        y, dy = self._intervening(x)
        bend = self._coupling @ y
        value = float(self.latest.value + y @ (self._slopes + bend / 2))
        return Sample(x, value, (self._slopes + bend) * dy)

    def distance(self, x: Array) -> float:
        """Return how far a point is from the latest sample, relative to each variable's size."""
        return float(np.linalg.norm((x - self.latest.x) / self._unit))

    def misfit(self, sample: Sample) -> float:
        """Return the relative error of the gradient at a sample, beyond what noise explains."""
        blur = _BELIEVED * np.hypot(sample.errors, self.latest.errors)
        misfits = []
        # An earlier sample that was of another function would have bent the model wrongly.
        for gradient in (self.at(sample.x).gradient, self.latest.gradient):
            missed = np.maximum(abs(gradient - sample.gradient) - blur, 0.0)
            sizes = np.linalg.norm([missed, gradient, sample.gradient] * self._unit, axis=1)
            misfits.append(float(sizes[0] / (sizes[1:].max() or 1.0)))
        return min(misfits)

    def doubt(self, x: Array) -> float:
        """Return by about how much its value may be off at a point."""
        bend = np.linalg.norm(self._slopes) * self.distance(x) ** 2 / 2
        tilt = np.linalg.norm(self.latest.errors * (x - self.latest.x))
        return float(bend + tilt + self.latest.noise)

    def lifted(self, rise: float) -> "LocalModel":
        model = copy(self)
        model.samples = [replace(sample, value=sample.value + rise) for sample in self.samples]
        model.latest = model.samples[-1]
        return model

    def _are_apart(self, a: Sample, b: Sample) -> bool:
        """Return whether curvature would show between two samples, above their noise."""
        errors, size = np.linalg.norm(
            [np.hypot(a.errors, b.errors) * self._unit, self._slopes], axis=1
        )
        return bool(
            size * np.linalg.norm((a.x - b.x) / self._unit) > errors
            or (not errors and (a.x != b.x).any())
        )

    def _repeats(self, earlier: Sample, kept: list[Sample], new: Sample) -> bool:
        """Return whether a sample, seen from a new one, lies where a kept one does.

        The little by which the two differ would be taken for a huge curvature.
        """
        gaps = [np.linalg.norm((earlier.x - each.x) / self._unit) for each in (new, *kept)]
        return bool(kept and min(gaps[1:]) < _SAME_SIGHT * gaps[0])

    def _blended(self, sample: Sample) -> Sample:
        """Return a sample whose noisy slopes are averaged with those expected there."""
        if not np.any(sample.errors) or np.array_equal(sample.x, self.latest.x):
            return sample
        expected = self.at(sample.x).gradient
        drift = abs(expected) + np.linalg.norm(self._slopes) / abs(self._unit) / np.sqrt(
            expected.size
        )
        doubts = np.hypot(self.latest.errors, drift * self.distance(sample.x))
        gains = doubts**2 / (doubts**2 + np.square(sample.errors))
        gains[abs(sample.gradient - expected) > WITHIN * np.hypot(doubts, sample.errors)] = 1.0
        gradient = expected + gains * (sample.gradient - expected)
        return replace(sample, gradient=gradient, errors=np.sqrt(gains) * sample.errors)

    def _intervening(self, x: Array) -> tuple[Array, Array]:
        """Return the variables in which the model is quadratic, and their derivatives in x."""
        return _intervening(x - self.latest.x, self._unit, self._powers)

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
        errors = np.hypot(before.errors, self.latest.errors) / (abs(gradient) + 1e-100)
        doubt += np.minimum(errors, 1e3) ** 2
        guess = np.where(
            abs(changed) + errors < 1e-3 * abs(moved), 1.0, guess
        )  # It is plainly linear.
        return np.clip((moved * (changed + moved) + doubt * guess) / (moved**2 + doubt), -3, 3)


class LocalModels:
    """Many local models, evaluated at once."""

    def __init__(self, models: Sequence[LocalModel]) -> None:
        self._x = np.array([model.latest.x for model in models])
        self._values = np.array([model.latest.value for model in models])
        self._unit, self._powers, self._slopes = (
            np.array([getattr(model, name) for model in models])
            for name in ("_unit", "_powers", "_slopes")
        )
        rank = max(model._coupling.weights.size for model in models)
        self._bases, self._weights = np.zeros((*self._x.shape, rank)), np.zeros((len(models), rank))
        for i, coupling in enumerate(model._coupling for model in models):
            self._bases[i, :, : coupling.weights.size] = coupling.basis
            self._weights[i, : coupling.weights.size] = coupling.weights

    @classmethod
    def at_one_point(
        cls, x: Array, values: Array, gradients: Array, spread: Array
    ) -> "LocalModels":
        """Return the models of many functions, each from a sample at the same point."""
        many = cls([LocalModel([Sample(x, 0.0, -x)], spread)])
        reciprocal = (abs(x) > 2 * spread) & (gradients * x > 0)
        many._values, many._slopes = values, gradients * many._unit
        many._powers, many._weights = np.where(reciprocal, -1.0, 1.0), np.zeros((len(values), 0))
        many._bases = np.zeros((*gradients.shape, 0))
        return many

    def at(self, x: Array) -> tuple[Array, Array]:
        """Return each one's value and gradient, at one point or at a row of its own."""
        y, dy = _intervening(x - self._x, self._unit, self._powers)
        parts = self._weights * np.einsum("ij,ijk->ik", y, self._bases)
        bend = np.einsum("ijk,ik->ij", self._bases, parts)
        return self._values + np.sum(y * (self._slopes + bend / 2), 1), (self._slopes + bend) * dy


def _intervening(step: Array, unit: Array, powers: Array) -> tuple[Array, Array]:
    ratio = 1 + step / unit
    inside = np.minimum(np.maximum(ratio, 1 / _WIDEST_RATIO), _WIDEST_RATIO)
    log = np.log(inside)
    slope = np.exp((powers - 1) * log)
    return log * exprel(powers * log) + slope * (ratio - inside), slope / unit


def _same_smooth_piece(a: Sample, b: Sample, unit: Array) -> bool:
    """Return whether one gentle function could pass through both samples, with no pole between."""
    sizes = np.linalg.norm([a.gradient * unit, b.gradient * unit], axis=1)
    if sizes.max() > 100 * sizes.min():
        return False
    step = b.x - a.x
    first, last = a.gradient @ step, b.gradient @ step
    slack = abs(last - first) + 0.2 * sizes.min() * np.linalg.norm(step / unit)
    slack += WITHIN * (a.noise + b.noise + np.linalg.norm(a.errors * step))
    return bool(abs(b.value - a.value - (first + last) / 2) <= slack)
