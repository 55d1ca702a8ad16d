"""A surface known only by some of its points, as a function that changes sign there."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.linalg import norm

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.gaussian_process._kernel import Kernel
from rbdo_mdao.gaussian_process._process import Process, Sites
from rbdo_mdao.gaussian_process._trend import Trend
from rbdo_mdao.reliability.surrogates._chart import UNIT, Chart
from rbdo_mdao.reliability.surrogates._surrogate import Piece

# The variances that are tried, in z: of the quadratic terms, and of whatever is not a polynomial.
_BENDS, _WAVES = (1e-3, 1e-2, 1e-1), (1e-6, 1e-4, 1e-3, 1e-2, 1e-1)
_HIGHER = 0.01  # The variance of the higher terms, beside that of the quadratic ones.


@dataclass(frozen=True)
class BoundaryPiece(Piece):
    """The height of the surface over a plane, less that of the point itself, in the chart's z."""

    rows: Indices
    chart: Chart
    origin: Array
    #: The plane's unit normal, which points to where the function is negative.
    normal: Array
    process: Process

    @classmethod
    def through(cls, x: Array, chart: Chart, way: Array, tol: float) -> "BoundaryPiece":
        """Fit points that are each within `tol` standard deviations. `way` leads across in z."""
        origin, way = chart(x).mean(axis=0), way / norm(way)
        z = chart(x) - origin
        way = way - np.linalg.lstsq(z - np.outer(z @ way, way), z @ way, rcond=1e-3)[0]
        normal, size = way / norm(way), way.size
        heights, no_slopes = z @ normal, np.zeros((0, size), dtype=bool)
        trend = Trend(np.zeros((0, size)))
        sites = Sites(z - np.outer(heights, normal), no_slopes, np.zeros(len(z)), trend)

        def process(bend: float, wave: float) -> Process:
            groups = np.r_[1.0, bend * np.array([1, 1, _HIGHER, _HIGHER, _HIGHER])]
            kernel, noises = Kernel(np.full(size, 1 / size), wave, 0.0), [(tol / UNIT) ** 2, 0, 0]
            return Process(sites, heights[:, None], kernel, groups, np.array(noises), factor=1.0)

        best = min((process(*pair) for pair in product(_BENDS, _WAVES)), key=lambda p: p.misfit)
        return cls(np.array([0]), chart, origin, normal, best)

    def values(self, x: Array) -> Array:
        feet, heights = self._split(x)
        return self.process.mean(feet) - heights[:, None]

    def gradients(self, x: Array, column: int) -> Array:
        slopes = self.process.gradients(self._split(x)[0], 0)
        return self.chart.pullback(x, slopes - np.outer(1 + slopes @ self.normal, self.normal))

    def errors(self, x: Array) -> Array:
        return self.process.std(self._split(x)[0])

    def _split(self, x: Array) -> tuple[Array, Array]:
        z = self.chart(x) - self.origin
        return z - np.outer(z @ self.normal, self.normal), z @ self.normal
