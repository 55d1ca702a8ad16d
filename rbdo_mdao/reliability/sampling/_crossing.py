"""Where a sample of g crosses zero, as a smooth function of the sampled values.

A count of failures is a staircase in the design. Instead, the sorted values are read as the
quantile function Q(z) of g at the probability Phi(z). Q is averaged over a narrow window of z, and
its root is minus the reliability index. Averaging leaves a straight Q alone, so a normal g gives no
bias; otherwise the bias is of the order of the window's width squared.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from rbdo_mdao._arrays import Array, Indices

_BASELINE = 0.7  # The stretch of z whose secant extends Q beyond the sample.
_STEP = 1e-5


@dataclass(frozen=True)
class Ranking:
    """Sampled values of g in rising order, of which at least those around zero are present."""

    #: A failed model run is -inf.
    g: Array
    #: Phi^-1 of the probability below each value, and lastly of that up to the highest.
    z: Array
    #: The half-width of the window at each z.
    width: Callable[[float], float]
    #: The range of z that the sample resolves.
    span: tuple[float, float]

    @property
    def counted_index(self) -> float:
        """The index from the plain count of failures, which may be infinite."""
        return -float(self.z[np.searchsorted(self.g, 0.0)])

    def offsets(self, z: float) -> Array:
        """Return where the step between each pair of neighbours lies in the window, -1 to 1."""
        return np.clip((self.z[1:-1] - z) / self.width(z), -1, 1)

    def weights(self, z: float) -> Array:
        """Return the weight of each value in Q(z), from the biweight kernel."""
        t = self.offsets(z)
        return np.diff(t * (15 - t**2 * (10 - 3 * t**2)) / 16, prepend=-0.5, append=0.5)


@dataclass(frozen=True)
class Crossing:
    """The smoothed index and its derivatives in the entries of a `Ranking`."""

    index: float
    #: The ranks that the index depends on, and its derivative in the g of each.
    band: Indices
    by_value: Array
    #: Its derivative in each inner entry of z.
    by_edge: Array
    extrapolated: bool
    #: Whether g jumps, or stands still, near zero. Its derivatives then miss how pf changes.
    abrupt: bool


def zero_crossing(ranking: Ranking) -> Crossing | None:
    """Return the root of the smoothed quantile function; None if that ends flat, short of zero."""
    ran = np.isfinite(ranking.g)
    g = np.where(ran, ranking.g, -np.max(abs(ranking.g[ran]), initial=0.0) or -1.0)

    def quantile(z: float) -> float:
        return float(ranking.weights(z) @ g)

    low, high = ranking.span
    extrapolated = quantile(low) >= 0 or quantile(high) < 0
    gaps = np.diff(g)
    if extrapolated:
        stretch = min(_BASELINE, high - low)
        end, inner = (low, low + stretch) if quantile(low) >= 0 else (high, high - stretch)
        at_end = ranking.weights(end)
        secant = (ranking.weights(inner) - at_end) / (inner - end)
        slope = float(secant @ g)
        if slope <= 1e-13 * abs(at_end @ g):
            return None
        root = end - float(at_end @ g) / slope
        weights, rises = at_end + (root - end) * secant, np.zeros_like(gaps)
    else:
        root = brentq(quantile, low, high, xtol=1e-13, maxiter=500)
        weights = ranking.weights(root)
        slope = (quantile(root + _STEP) - quantile(root - _STEP)) / (2 * _STEP)
        rises = 15 / 16 * (1 - ranking.offsets(root) ** 2) ** 2 * gaps / ranking.width(root)
        if slope <= 0:
            return None

    band = np.flatnonzero(weights)
    repeats = band.size - np.unique(g[band]).size
    jump = band.size >= 100 and rises.max() > 0.5 * rises.sum()
    abrupt = bool(jump or 2 * repeats > band.size or not ran[band].all())
    return Crossing(-root, band, weights[band] / slope, -rises / slope, extrapolated, abrupt)
