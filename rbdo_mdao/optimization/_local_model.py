"""An approximation of a smooth function from its last values and gradients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
from numpy.linalg import norm
from scipy.special import exprel

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._noise import WITHIN

#: The scatter that stands in for a parameter's, as a share of the largest value that it has had.
VANISHED = 0.05
_FEWEST, _MOST = 8, 100  # samples remembered: between these, two for each variable
_APART = 1e-5  # Over a shorter relative step, a change of gradient is mostly round-off.
_WIDEST_RATIO = 4.0  # Beyond it a power goes on as a straight line.
_HIGHEST_POWER = 3.0
_SCATTERS = 10.0  # The size of a variable that lies near zero.
_RANK_ONE = 0.2  # The least cosine at which the symmetric rank-one update is taken.

#: Each variable's scatter, and the width of the bounds within which it is designed.
Scales = tuple[Array, Array]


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
    A variable enters linearly if zero is within its scatter, or far outside its range.
    """

    def __init__(self, sample: Sample, scales: Scales) -> None:
        self.scales = scales
        #: The relative error of the gradient for a relative step of one, as lately seen.
        self.roughness = 1.0
        self.samples = [sample]
        self.restart()

    def learn(self, sample: Sample, scales: Scales) -> None:
        """Centre the model on a new sample."""
        if (distance := self.distance(sample.x)) > _APART:
            self.roughness = max(1.0, self.roughness / 2, self.misfit(sample) / distance)
        self.scales = scales
        kept = [each for each in self.samples if _shows_curvature(each, sample, self.unit)]
        self._fit([*kept[-min(max(2 * self.columns.size, _FEWEST), _MOST) + 1 :], sample])

    def restart(self) -> None:
        self._fit(self.samples[-1:])

    def lift(self, rise: float) -> None:
        self.samples = [replace(sample, value=sample.value + rise) for sample in self.samples]
        self.latest = self.samples[-1]

    def at(self, x: Array) -> Sample:
        """Return the model's value and gradient."""
        gradient = np.zeros(x.size)
        rise, gradient[self.columns] = self._change(x)
        return Sample(x, self.latest.value + float(rise), gradient)

    def evaluated(self, x: Array) -> Array:
        """Return the model's value at a point, or at each row of points."""
        return self.latest.value + self._change(x)[0]

    def distance(self, x: Array) -> float:
        """Return how far a point is from the latest sample, relative to each variable's size."""
        return float(norm(((x - self.latest.x) / self.unit)[self.columns]))

    def doubt(self, x: Array) -> float:
        """Return by about how much the value may be off at a point."""
        return float(self.roughness * norm(self.slopes) * self.distance(x) ** 2 / 2)

    def misfit(self, sample: Sample) -> float:
        """Return the relative error of the gradient at a sample, beyond what noise explains."""
        blur = 2 * np.hypot(sample.errors, self.latest.errors)
        misfits = []
        # An earlier sample that was of another function would have bent the model wrongly.
        for gradient in (self.at(sample.x).gradient, self.latest.gradient):
            missed = np.maximum(abs(gradient - sample.gradient) - blur, 0.0)
            sizes = norm([missed, gradient, sample.gradient] * self.unit, axis=1)
            misfits.append(float(sizes[0] / (sizes[1:].max() or 1.0)))
        return min(misfits)

    def _change(self, x: Array) -> tuple[Array, Array]:
        step = (x - self.latest.x)[..., self.columns]
        return _change(step, self.unit[self.columns], self.powers, self.slopes, self.coupling)

    def _fit(self, samples: list[Sample]) -> None:
        self.samples, self.latest = samples, samples[-1]
        x, gradients = self.latest.x, np.array([each.gradient for each in samples])
        points = np.array([each.x for each in samples])
        spread, widest = self.scales[0], 2 * self.scales[1]
        powered = (points * x > 0).all(axis=0) & (abs(x) > 2 * spread) & (abs(x) <= widest)
        self.unit = np.where(powered, x, np.maximum(np.minimum(abs(x), widest), _SCATTERS * spread))
        self.unit[self.unit == 0] = 1.0
        #: The variables that act on the function. What follows has entries for these alone.
        self.columns = own = np.flatnonzero(gradients.any(axis=0))
        errors = np.array([np.broadcast_to(each.errors, x.shape)[own] for each in samples])
        points, gradients, unit = points[:, own], gradients[:, own], self.unit[own]
        self.powers = np.where(powered[own], _powers(points[-2:], gradients[-2:], errors[-2:]), 1)
        y, dy = _intervening(points - x[own], unit, self.powers)
        self.slopes, self.errors = gradients[-1] * unit, errors[-1] * unit
        self.coupling = _coupling(y, gradients / dy, abs(errors / dy))


class LocalModels:
    """Many local models as they now are, to be evaluated at once, each at a point of its own."""

    def __init__(self, models: Sequence[LocalModel]) -> None:
        def width(i: int) -> int:
            return models[i].columns.size.bit_length()

        groups = groupby(sorted(range(len(models)), key=width), width)
        self._stacks = [_Stack(models, [*rows]) for _, rows in groups]
        self._values = np.array([model.latest.value for model in models])

    def at(self, x: Array) -> tuple[Array, Array]:
        """Return the values and the gradients."""
        values, gradients = self._values.copy(), np.zeros((len(x), x.shape[1] + 1))
        for own in self._stacks:
            step, at = own.taken(x) - own.x, (own.rows[:, None], own.columns)
            rise, gradients[at] = _change(step, own.unit, own.powers, own.slopes, own.coupling)
            values[own.rows] += rise
        return values, gradients[:, :-1]

    def doubts(self, x: Array, centres: Array) -> Array:
        """Return by about how much each would be off at `x`, if it were sampled at `centres`."""
        doubts = np.zeros(len(x))
        for own in self._stacks:
            steps = (own.taken(x) - own.taken(centres)) / own.unit * (own.columns >= 0)
            tilts = norm(own.errors * steps, axis=1)
            doubts[own.rows] = own.bends * np.sum(steps**2, axis=1) / 2 + tilts
        return doubts


class _Stack:
    """Models with about as many variables, padded to one width by the column -1."""

    def __init__(self, models: Sequence[LocalModel], rows: list[int]) -> None:
        self.rows, own = np.array(rows), [models[i] for i in rows]
        shape = len(own), max(model.columns.size for model in own)
        self.columns, self.unit, self.errors = np.full(shape, -1), np.ones(shape), np.zeros(shape)
        self.x, self.powers, self.slopes = np.zeros(shape), np.ones(shape), np.zeros(shape)
        self.coupling = np.zeros((len(own), 2, max(m.coupling.shape[1] for m in own), shape[1]))
        for i, model in enumerate(own):
            rank, width = model.coupling.shape[1:]
            self.columns[i, :width], self.unit[i, :width] = model.columns, model.unit[model.columns]
            self.x[i, :width], self.powers[i, :width] = model.latest.x[model.columns], model.powers
            self.slopes[i, :width], self.errors[i, :width] = model.slopes, model.errors
            self.coupling[i, :, :rank, :width] = model.coupling
        self.bends = norm(self.slopes, axis=1) * [model.roughness for model in own]

    def taken(self, x: Array) -> Array:
        return x[self.rows[:, None], self.columns]


def _change(
    step: Array, unit: Array, powers: Array, slopes: Array, coupling: Array
) -> tuple[Array, Array]:
    """Return a model's rise over a step, and its gradient there. Leading axes are broadcast."""
    y, dy = _intervening(step, unit, powers)
    parts = np.einsum("...w,...akw->...ak", y, coupling)
    bend = np.einsum("...ak,...akw->...w", parts[..., ::-1, :], coupling)
    return np.sum(y * (slopes + bend / 2), axis=-1), (slopes + bend) * dy


def _intervening(step: Array, unit: Array, powers: Array) -> tuple[Array, Array]:
    """Return the variables in which a model is quadratic, and their derivatives in x."""
    ratio = 1 + step / unit
    inside = np.minimum(np.maximum(ratio, 1 / _WIDEST_RATIO), _WIDEST_RATIO)
    log = np.log(inside)
    slope = np.exp((powers - 1) * log)
    return log * exprel(powers * log) + slope * (ratio - inside), slope / unit


def _powers(points: Array, gradients: Array, errors: Array) -> Array:
    """Return the powers that explain the change between two gradients, drawn toward a safe guess.

    The guess is convex linearization: reciprocal where more of a variable helps.
    """
    usable = (points[0] * points[-1] > 0) & (gradients[0] * gradients[-1] > 0)
    with np.errstate(all="ignore"):
        moved = np.where(usable, np.log(points[0] / points[-1]), 0.0)
        changed = np.where(usable, np.log(gradients[0] / gradients[-1]), 0.0)
        blur = np.where(usable, norm(errors, axis=0) / abs(gradients[-1]), 0.0)
    linear = abs(changed) + blur < 1e-3 * abs(moved)
    guess = np.where((gradients[-1] * points[-1] > 0) & ~linear, -1.0, 1.0)
    # A variable that barely moved owes its change of slope to the others.
    doubt = 0.3 * (moved**2).max(initial=0.0) + _APART**2 + np.minimum(blur, 1 / _APART) ** 2
    fitted = (moved * (changed + moved) + doubt * guess) / (moved**2 + doubt)
    return np.clip(fitted, -_HIGHEST_POWER, _HIGHEST_POWER)


def _coupling(points: Array, gradients: Array, errors: Array) -> Array:
    """Return the pair (A, B) of a Hessian ``A.T @ B + B.T @ A``, from gradients along a path.

    The symmetric rank-one update can learn curvature of either sign. Where its denominator is
    small, a least change takes over (Greenstadt 1970), which spares the linear variables.
    """
    first, second = pair = np.zeros((2, len(points) - 1, points.shape[1]))
    blurs = 2 * np.hypot(errors[1:], errors[:-1])
    steps, changes = np.diff(points, axis=0), np.diff(gradients, axis=0)
    bent = norm(changes, axis=0)
    weights = bent + bent.sum() / _MOST / max(bent.size, 1)
    for i, (step, change, blur) in enumerate(zip(steps, changes, blurs, strict=True)):
        miss = change - (first @ step) @ second - (second @ step) @ first
        miss -= np.clip(miss, -blur, blur)
        if miss.any() and norm(step) > _APART:
            aligned = abs(miss @ step) > _RANK_ONE * norm(miss) * norm(step)
            along = miss if aligned else weights * step
            first[i] = along / (along @ step)
            second[i] = miss - (miss @ step) * first[i] / 2
    return pair


def _shows_curvature(a: Sample, b: Sample, unit: Array) -> bool:
    """Return whether two samples differ by more than noise, and have no pole or jump between."""
    step = b.x - a.x
    length, slope = norm(step / unit), min(norm(a.gradient * unit), norm(b.gradient * unit))
    if length <= _APART or slope * length < norm(np.hypot(a.errors, b.errors) * unit):
        return False
    # The trapezoidal rule is exact for a quadratic, and beside a pole it is off by half the turn.
    first, last = a.gradient @ step, b.gradient @ step
    slack = 0.4 * (abs(last - first) + slope * length / 2)
    slack += WITHIN * (a.noise + b.noise + norm(a.errors * step))
    return bool(abs(b.value - a.value - (first + last) / 2) <= slack)
