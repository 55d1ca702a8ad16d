"""A marginal restricted to an interval."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_ndtr

from rbdo_mdao._arrays import Array
from rbdo_mdao.probability._special import finite_exp, log_difference, quiet_log, z_from_tails
from rbdo_mdao.probability.marginals._closed_forms import Bound, Flags, Marginal


class _Cut:
    """One bound: side is -1 for the lower and +1 for the upper."""

    def __init__(self, parent: Marginal, x: Array, side: int) -> None:
        self.parent, self.x, self.side = parent, x, side
        finite = np.isfinite(x)
        inside = parent.to_x(np.zeros(x.shape))
        self.w = np.where(finite, parent.to_z(np.where(finite, x, inside)), x)
        self.active = np.abs(self.w) < parent.reach
        self.safe_w = np.where(self.active, self.w, 0.0)
        self.log_density = np.where(self.active, parent.log_density(self.safe_w), -np.inf)

    @cached_property
    def tangents(self) -> list[Array]:
        return self.parent.tangents(self.safe_w)


class TruncatedMarginal(Marginal):
    """The native parameters are the parent's, then the lower and the upper bound.

    The parent's own normal variable is called w. Very near a bound w no longer resolves the
    distance to it, so there the midpoint rule for the integral of the density takes over.
    """

    def __init__(self, parent: Marginal, lower: Array, upper: Array) -> None:
        self.parent = parent
        self.lower, self.upper = _Cut(parent, lower, -1), _Cut(parent, upper, +1)
        self.log_mass = _log_mass(self.lower.w, self.upper.w)

    def resolved(self) -> NDArray[np.bool_]:
        """Return whether the parent is accurate out to a probability of 1e-20 of the interval."""
        return self.log_mass + np.log(1e-20) > log_ndtr(-self.parent.reach)

    def to_x(self, z: Array) -> Array:
        w = self._to_w(z)
        x = self.parent.to_x(w)
        for cut, near, middle in self._near_cuts(w, z):
            log_gap = log_ndtr(-cut.side * z) + self.log_mass - self.parent.log_density(middle)
            x = np.where(near, cut.x - cut.side * finite_exp(log_gap), x)
        return np.clip(x, self.lower.x, self.upper.x)

    def to_z(self, x: Array) -> Array:
        x = np.clip(x, self.lower.x, self.upper.x)
        w = self.parent.to_z(x)
        tails = {-1: _log_mass(self.lower.w, w), +1: _log_mass(w, self.upper.w)}
        for cut, near, middle in self._near_cuts(w, tails[-1] > tails[+1]):
            gap = cut.side * (np.where(cut.active, cut.x, 0.0) - x)
            midpoint_rule = quiet_log(gap) + self.parent.log_density(middle)
            tails[cut.side] = np.where(near, midpoint_rule, tails[cut.side])
        return z_from_tails(tails[-1] - self.log_mass, tails[+1] - self.log_mass)

    def log_density(self, z: Array) -> Array:
        return self.parent.log_density(self._to_w(z)) - self.log_mass

    def tangents(self, z: Array) -> list[Array]:
        # Differentiate F(x) = F(lower) Phi(-z) + F(upper) Phi(z).
        w = self._to_w(z)
        log_density = self.parent.log_density(w)
        by_lower = finite_exp(self.lower.log_density + log_ndtr(-z) - log_density)
        by_upper = finite_exp(self.upper.log_density + log_ndtr(z) - log_density)
        tangents = [
            own - by_lower * at_lower - by_upper * at_upper
            for own, at_lower, at_upper in zip(
                self.parent.tangents(w), self.lower.tangents, self.upper.tangents, strict=True
            )
        ]
        for cut, near, middle in self._near_cuts(w, z):
            gap = finite_exp(
                np.where(near, log_ndtr(-cut.side * z) + self.log_mass - log_density, 0)
            )
            tangents = [
                np.where(near, cut.side * gap * score, tangent)
                for score, tangent in zip(self._scores_at(middle), tangents, strict=False)
            ]
        return [*tangents, by_lower, by_upper]

    def scores(self, z: Array) -> list[Array]:
        return self._scores_at(self._to_w(z))

    def support(self) -> tuple[Bound, Bound]:
        lower, upper = self.parent.support()
        return np.maximum(lower, self.lower.x), np.minimum(upper, self.upper.x)

    def moves_support(self) -> Flags:
        lower, upper = self.parent.support()
        exposed = (np.isfinite(lower) & (self.lower.x <= lower)) | (
            np.isfinite(upper) & (self.upper.x >= upper)
        )
        inherited = [moves & exposed for moves in self.parent.moves_support()]
        return [*inherited, self.lower.x >= lower, self.upper.x <= upper]

    def _to_w(self, z: Array) -> Array:
        # Either tail of the parent is a sum of two positive terms, so nothing cancels.
        below, above = log_ndtr(z), log_ndtr(-z)
        low, high = self.lower.w, self.upper.w
        return z_from_tails(
            np.logaddexp(log_ndtr(low) + above, log_ndtr(high) + below),
            np.logaddexp(log_ndtr(-low) + above, log_ndtr(-high) + below),
        )

    def _scores_at(self, w: Array) -> list[Array]:
        low = finite_exp(self.lower.log_density - self.log_mass)
        high = finite_exp(self.upper.log_density - self.log_mass)
        scores = [
            own - low * at_lower + high * at_upper
            for own, at_lower, at_upper in zip(
                self.parent.scores(w), self.lower.tangents, self.upper.tangents, strict=True
            )
        ]
        return [*scores, np.broadcast_to(low, w.shape), np.broadcast_to(-high, w.shape)]

    def _near_cuts(
        self, w: Array, half: Array | NDArray[np.bool_]
    ) -> Iterator[tuple[_Cut, NDArray[np.bool_], Array]]:
        """Yield each bound that has points very near it, those points, and w halfway to it.

        `half` is positive for the points above the median.
        """
        for cut, own_half in (self.lower, half <= 0), (self.upper, half > 0):
            near = cut.active & own_half & (np.abs(w - cut.safe_w) < 3e-5 / (1 + np.abs(cut.w)))
            if near.any():
                yield cut, near, np.where(near, (w + cut.safe_w) / 2, cut.safe_w)


def _log_mass(low: Array, high: Array) -> Array:
    """Return log(Phi(high) - Phi(low))."""
    flip = low > -high
    low, high = np.where(flip, -high, low), np.where(flip, -low, high)
    return log_difference(log_ndtr(high), log_ndtr(low))
