"""A Gaussian process as a piece of a surrogate."""

from dataclasses import dataclass

import numpy as np

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.gaussian_process._fit import Fit, Observations, fit
from rbdo_mdao.reliability.surrogates._features import Features
from rbdo_mdao.reliability.surrogates._runs import Frame
from rbdo_mdao.reliability.surrogates._surrogate import Piece

#: The most inputs of a process. Beyond them, learning takes more runs than sampling does.
MOST_INPUTS = 40
#: Of a chart, in standard deviations.
UNIT = 3.0
_MOST_RUNS = 400


@dataclass(frozen=True)
class Chart:
    """The variables z of a process: some model inputs, or their logarithms, in like units."""

    features: Features
    columns: Indices
    centre: Array
    spread: Array

    @classmethod
    def of(cls, frame: Frame, columns: Indices) -> "Chart":
        # Outputs tend to be products of powers, so an input far from zero enters by its logarithm.
        size, floors, median = (
            frame.response.size,
            frame.log_floors(),
            np.median(frame.pilot, axis=0),
        )
        clear = frame.pilot.min(axis=0) > median / 2
        features = Features(np.r_[np.where(clear, median / 20, floors[:size]), floors[size:]])
        step = np.where(np.arange(frame.size) < size, 0.0, np.array([[0.0], [1.0]]))
        here, stepped = features(frame.inputs(step))
        pilot = features(np.c_[frame.pilot, np.zeros((len(frame.pilot), frame.size - size))])
        spread = np.r_[pilot.std(axis=0)[:size], (stepped - here)[size:]]
        spread = np.where(spread > 1e-14 * abs(here), spread, np.inf)
        return cls(features, columns, here[columns], UNIT * spread[columns])

    def __call__(self, x: Array) -> Array:
        return (self.features(x)[:, self.columns] - self.centre) / self.spread

    def slopes(self, x: Array) -> Array:
        return self.features.slopes(x)[:, self.columns] / self.spread


@dataclass(frozen=True)
class KrigingPiece(Piece):
    rows: Indices
    chart: Chart
    fit: Fit

    def values(self, x: Array) -> Array:
        return self.fit.warp.inverse(self.fit.process.mean(self.chart(x)))

    def gradients(self, x: Array, column: int) -> Array:
        warp, slopes = self.fit.warp, np.zeros(x.shape)
        factor = (warp.scale * warp.stretch(self.values(x)))[:, [column]]
        own = self.fit.process.gradients(self.chart(x), column)
        slopes[:, self.chart.columns] = factor * own * self.chart.slopes(x)
        return slopes

    @property
    def scales(self) -> Array:
        return self.fit.warp.scale

    def scores(self, x: Array, bounds: Array, columns: Indices) -> tuple[Array, Array]:
        """Return how far some columns lie above their bounds, in errors, and those errors."""
        z, warp, process = self.chart(x), self.fit.warp, self.fit.process
        mean, std = process.mean(z), process.std(z)
        errors = std * warp.scale * warp.stretch(warp.inverse(mean))
        levels = warp(np.repeat(bounds[:, None], self.rows.size, 1))[
            np.arange(bounds.size), columns
        ]
        return (mean[:, columns] - levels) / std[:, columns], errors[:, columns]

    def covariance(self, x: Array) -> Array:
        return self.fit.process.covariance(self.chart(x))

    def left_out(self, y: Array) -> Array:
        """Return the outputs `y` to which it was fitted, less their predictions from the others."""
        return y - self.fit.warp.inverse(self.fit.warp(y) - self.fit.process.left_out())


@dataclass(frozen=True)
class KrigingFitter:
    """Fits one process to the values of all outputs, trusting a run less as its weight falls."""

    frame: Frame

    def __call__(
        self, x: Array, y: Array, rows: Indices, weights: Array, enough: float
    ) -> tuple[list[Piece], Array]:
        chart, used = Chart.of(self.frame, np.arange(x.shape[1])), np.argsort(-weights)[:_MOST_RUNS]
        no_slopes = np.zeros((0, x.shape[1], rows.size))
        remoteness = (weights.max() / weights[used]) ** (1 / 3) - 1
        data = Observations(chart(x[used]), y[used], no_slopes, remoteness)
        piece = KrigingPiece(rows, chart, fit(data, y[used]))
        residuals = y - piece.values(x)
        residuals[used] = piece.left_out(y[used])
        return [piece], residuals
