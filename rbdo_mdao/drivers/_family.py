"""The trackers of one limit state, and how a kink between two runs is told from a bend."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.drivers._local_model import LocalModel, Sample
from rbdo_mdao.reliability._limit_state import OutputLimit

Member = TypeVar("Member")

# At first, a smooth output is taken to turn its gradient by up to this much for a relative step of
# one. A turn that is slight, or complete, counts whatever the step.
_SMOOTH_TURN, _SLIGHT, _COMPLETE = 2.0, 0.03, 0.6
_ONE_SIDED = 0.2  # Half-way to a kink, the gradient has made less than this share of its turn.
_HALVINGS = 2


class Family(list[Member]):
    def __init__(self) -> None:
        super().__init__()
        self._turn, self.kinked = _SMOOTH_TURN, False

    def is_smooth(self, model: LocalModel, sample: Sample) -> bool:
        """Return whether a sample differs from a model by no more than the known bends."""
        most = _COMPLETE * self._turn / _SMOOTH_TURN
        allowed = np.clip(self._turn * model.distance(sample.x), _SLIGHT, most)
        return bool(model.misfit(sample) <= allowed)

    def has_kink(self, limit: OutputLimit, a: Sample, b: Sample) -> bool:
        """Return whether two samples that differ too much lie on different branches.

        Until one kink has been found, this runs the model between them. A bend spreads its turn
        over both halves of the way, and a kink keeps it in one.
        """
        spread = np.r_[limit.response.transform.spread, np.zeros(limit.response.passed.size)]
        first, turn = LocalModel([a], spread), LocalModel([a], spread).misfit(b)
        steepness = turn / (first.distance(b.x) + 1e-300)
        for _ in range(0 if self.kinked else _HALVINGS):
            if (middle := sample_at(limit, (a.x + b.x) / 2)) is None:
                return False
            before, after = (LocalModel([end], spread).misfit(middle) for end in (a, b))
            if min(before, after) < _ONE_SIDED * max(before, after) > _ONE_SIDED * _SLIGHT:
                self.kinked = True
                break
            if max(before, after) < (1 - _ONE_SIDED) * turn:
                break
            (a, b), turn = ((a, middle) if before > after else (middle, b)), max(before, after)
        if not self.kinked:
            self._turn = max(self._turn, 2 * steepness)
        return self.kinked


def as_of_branch(sample: Sample, steps: Array, own: LocalModel, models: list[LocalModel]) -> Sample:
    """Return a sample with the expected slopes for those whose steps reach another branch."""
    if not (steps.any() and models[1:]):
        return sample
    expected, crossed = own.at(sample.x).gradient, np.zeros(steps.size, dtype=bool)
    for other in (model.at(sample.x) for model in models if model is not own):
        gap = max(other.value - sample.value, 0.0) / 2
        crossed |= gap + steps * (other.gradient - expected) < -sample.noise
    gradient = np.where(crossed, expected, sample.gradient)
    # Only a value that fits lets the sample pass for this branch's without those slopes.
    fits = abs(own.at(sample.x).value - sample.value) < own.doubt(sample.x) + _reach(sample, steps)
    return replace(sample, gradient=gradient) if fits else sample


def is_astride(sample: Sample, steps: Array, models: list[LocalModel]) -> bool:
    """Return whether a new branch is so near a known one that its differences mix the two."""
    nearest = min(model.at(sample.x).value for model in models)
    return bool(abs(nearest - sample.value) < _reach(sample, steps) / 2)


def _reach(sample: Sample, steps: Array) -> float:
    return float(abs(steps * sample.gradient).max())


def sample_at(limit: OutputLimit, x: Array) -> Sample | None:
    """Return g and its gradient at some inputs of the model; None if it fails there."""
    evaluator, stencil = limit.response.evaluator, limit.response.stencil
    g, gradient = limit.at_inputs(x)
    if not np.isfinite(g + gradient).all():
        return None
    noise = limit.response.noise_level(limit.row, limit.bound)
    return Sample(x, g, gradient, noise, evaluator.slope_errors(x, limit.row, noise, stencil))
