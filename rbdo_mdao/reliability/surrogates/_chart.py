"""The coordinates in which a surrogate sees the model's inputs."""

from dataclasses import dataclass, replace

import numpy as np

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.probability.joint._law import Transform
from rbdo_mdao.protocols import Predictor
from rbdo_mdao.reliability.surrogates._features import Features
from rbdo_mdao.reliability.surrogates._runs import Frame
from rbdo_mdao.reliability.surrogates._surrogate import Piece

#: Of a chart, in standard deviations.
UNIT = 3.0
_STRAIGHT = 20.0  # A logarithm turns into a line at its input's median over this.


@dataclass(frozen=True)
class Jump:
    """A plane in the u of one design, at which an output steps."""

    transform: Transform
    normal: Array
    offset: float

    def __call__(self, x: Array) -> Array:
        """Return 1 for the inputs that lie beyond it, and 0 for the others."""
        return np.where(self.heights(x) > 0, 1.0, 0.0)

    def heights(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            return self.transform.to_u(x[:, : self.normal.size]) @ self.normal - self.offset


@dataclass(frozen=True)
class Chart:
    """Coordinates z: the inputs or their logarithms, in like units, or a few combinations of them.

    Points may leave out the parameters, which then have the values of the chart's own design.
    """

    features: Features
    centre: Array
    spread: Array
    #: The number of random variables, and orthonormal columns to project them on, if any.
    random: int
    directions: Array | None
    #: Orthonormal columns on which the parameters are projected.
    parameters: Array
    #: Each adds a last coordinate, which tells its two sides apart.
    jumps: tuple[Jump, ...] = ()

    @classmethod
    def of(cls, frame: Frame, *, logarithms: bool = True) -> "Chart":
        """Outputs tend to be products of powers, so an input far from zero gets a logarithm."""
        size, median = frame.response.size, np.median(frame.pilot, axis=0)
        floors, clear = frame.log_floors(), frame.pilot.min(axis=0) > median / 2
        floors[:size] = np.where(clear, median / _STRAIGHT, floors[:size])
        features = Features(floors * logarithms)
        here, stepped = features(frame.inputs(np.outer([0.0, 1.0], np.arange(frame.size) >= size)))
        scatter = features(frame.pilot).std(axis=0)
        # A pilot sample may miss the rare values of a discrete variable.
        rare = (frame.response.transform.spread * features.slopes(median)) * (scatter == 0)
        spread = np.r_[scatter + rare, (stepped - here)[size:]]
        spread = np.where(spread > np.spacing(abs(here)), UNIT * spread, np.inf)
        return cls(features, here, spread, size, None, np.eye(frame.size - size))

    @property
    def size(self) -> int:
        own = self.random if self.directions is None else self.directions.shape[1]
        return own + self.parameters.shape[1] + len(self.jumps)

    def __call__(self, x: Array) -> Array:
        width = x.shape[1]
        z = self._projected((self.features(x) - self.centre[:width]) / self.spread[:width])
        return np.column_stack([z, *(jump(x) for jump in self.jumps)]) if self.jumps else z

    def on(self, directions: Array) -> "Chart":
        return replace(self, directions=directions)

    def pullback(self, x: Array, slopes: Array) -> Array:
        """Turn derivatives in z into those in x, with a row for each point."""
        ends = self.size - len(self.jumps) - np.array([self.parameters.shape[1], 0])
        random, rest, _ = np.split(slopes, ends, axis=1)
        whole = random if self.directions is None else random @ self.directions.T
        if x.shape[1] > self.random:
            whole = np.c_[whole, rest @ self.parameters.T]
        return whole * self.features.slopes(x) / self.spread[: x.shape[1]]

    def pushed(self, x: Array, slopes: Array) -> Array:
        """Turn rows of derivatives in x at one point into those in z. NaN stands for unknown."""
        with np.errstate(invalid="ignore"):
            slopes = np.where(np.isinf(self.spread), 0.0, slopes * self.spread)
        slopes, unknown = slopes / self.features.slopes(x), np.isnan(slopes)
        spoiled = self._projected(1.0 * unknown) != 0
        known = np.where(spoiled, np.nan, self._projected(np.nan_to_num(slopes)))
        return np.c_[known, np.full((len(known), len(self.jumps)), np.nan)]

    def _projected(self, rows: Array) -> Array:
        random, rest = np.split(rows, [self.random], axis=1)
        random = random if self.directions is None else random @ self.directions
        if not self.parameters.size:
            return random
        return np.hstack([random, rest @ self.parameters[: rest.shape[1]]])


@dataclass(frozen=True)
class Charted(Piece):
    """A predictor, as a function of the model's inputs."""

    rows: Indices
    chart: Chart
    predictor: Predictor

    def values(self, x: Array) -> Array:
        return np.reshape(self.predictor.values(self.chart(x)), (len(x), self.rows.size))

    def gradients(self, x: Array, column: int) -> Array:
        return self.chart.pullback(x, self.predictor.gradients(self.chart(x), column))

    def errors(self, x: Array) -> Array:
        own, shape = self.predictor.errors(self.chart(x)), (len(x), self.rows.size)
        return np.zeros(shape) if own is None else np.reshape(own, shape)
