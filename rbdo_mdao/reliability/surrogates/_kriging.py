"""A Gaussian process as a surrogate."""

from dataclasses import dataclass, replace

import numpy as np

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.gaussian_process._fit import Fit, Observations, fit
from rbdo_mdao.protocols import Predictor, TrainingSet
from rbdo_mdao.reliability.surrogates._chart import Chart, Charted
from rbdo_mdao.reliability.surrogates._runs import Frame
from rbdo_mdao.reliability.surrogates._surrogate import Piece

#: The most inputs of a process, whose trend has a term for each pair of them.
MOST_INPUTS = 40
#: The most runs of a fit, whose time goes as their cube.
MOST_RUNS = 400
_MOST_SLOPES = 600


class GaussianProcess:
    """The surrogate for few inputs, whatever the shape of the outputs."""

    def fit(self, runs: TrainingSet, earlier: Predictor | None) -> "_Posterior":
        slopes = runs.slopes[: _MOST_SLOPES // runs.points.shape[1]]
        data = Observations(runs.points, runs.values, slopes, runs.remoteness)
        start = earlier.found if isinstance(earlier, _Posterior) else None
        if start and len(runs.points) == MOST_RUNS:  # They are as many as before, but others.
            start = replace(start, tuned_at=0)
        return _Posterior(fit(data, runs.limits, start), runs.values)


@dataclass(frozen=True)
class _Posterior(Predictor):
    found: Fit
    observed: Array

    def values(self, points: Array) -> Array:
        return self.found.warp.inverse(self.found.process.mean(points))

    def gradients(self, points: Array, column: int) -> Array:
        return self._stretch(points)[:, [column]] * self.found.process.gradients(points, column)

    def errors(self, points: Array) -> Array:
        return self._stretch(points) * self.found.process.std(points)

    def residuals(self) -> Array:
        warp, y = self.found.warp, self.observed
        return y - warp.inverse(warp(y) - self.found.process.left_out())

    def _stretch(self, points: Array) -> Array:
        return self.found.warp.scale * self.found.warp.stretch(self.values(points))


@dataclass(frozen=True)
class KrigingFitter:
    """Fits one process to the values of all outputs, trusting a run less as its weight falls."""

    frame: Frame

    def __call__(
        self, x: Array, y: Array, rows: Indices, weights: Array, enough: float
    ) -> tuple[list[Piece], Array]:
        chart, used = Chart.of(self.frame), np.argsort(-weights)[:MOST_RUNS]
        no_slopes = np.zeros((0, x.shape[1], rows.size))
        remoteness = np.cbrt(weights.max() / weights[used]) - 1
        runs = TrainingSet(chart(x[used]), y[used], no_slopes, remoteness, y[used])
        piece = Charted(rows, chart, posterior := GaussianProcess().fit(runs, None))
        residuals = y - piece.values(x)
        residuals[used] = posterior.residuals()
        return [piece], residuals
