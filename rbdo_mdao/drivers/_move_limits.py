"""How far each design variable may move in one cycle."""

import numpy as np
from numpy.typing import NDArray

from rbdo_mdao._arrays import Array
from rbdo_mdao.drivers._space import DesignSpace

_SWING = 0.6  # A step back of this share of the last is oscillation; a shorter one is convergence.
_MINOR = 0.1  # A variable that moves less than this share of the longest step is merely following.
_NARROWEST = 0.02  # Only oscillation and failed runs bring the limits below this.


class MoveLimits:
    """Shares of each variable's size, which shrink on oscillation and grow on progress."""

    def __init__(self, space: DesignSpace, first: float) -> None:
        self._space = space
        self._widest = first
        self.shares = np.full(space.start.size, first)
        self._last_step = np.zeros(space.start.size)
        self._swung = np.zeros(space.start.size, dtype=bool)
        span, away = space.upper - space.lower, abs(space.start - space.zero)
        # A variable that its bounds keep from zero is measured by its value, others by their range.
        one_sign = (space.lower > space.zero) | (space.upper < space.zero)
        typical = np.where(span < 1e3 * np.maximum(away, 1), span / 4, np.where(away, away / 2, 1))
        self._least_size = np.where(one_sign | (span == 0), 0.0, typical)

    def size(self, x: Array) -> Array:
        size = np.maximum(abs(x - self._space.zero), self._least_size)
        return np.where(size > 0, size, 1.0)

    def box(self, x: Array) -> tuple[Array, Array]:
        space, reach = self._space, self.shares * self.size(x)
        # Toward zero a variable that keeps its sign shrinks by at most the factor it may grow by.
        inward = np.where(self._least_size, reach, reach / (1 + self.shares))
        positive = x >= space.zero
        lower, upper = x - np.where(positive, inward, reach), x + np.where(positive, reach, inward)
        return np.maximum(lower, space.lower), np.minimum(upper, space.upper)

    def binding(self, x: Array, new: Array) -> NDArray[np.bool_]:
        """Return which variables a limit, and not a bound of the problem, held back."""
        lower, upper = self.box(x)
        near = 1e-3 * (upper - lower)
        at_lower = (new <= lower + near) & (lower > self._space.lower)
        return at_lower | ((new >= upper - near) & (upper < self._space.upper))

    def turns_back(self, x: Array, new: Array) -> bool:
        return bool((new - x) / self.size(x) @ self._last_step < 0)

    def adapt(self, x: Array, new: Array) -> None:
        step = (new - x) / self.size(x)
        swinging = (step * self._last_step < 0) & (abs(step) > _SWING * abs(self._last_step))
        swinging &= abs(step) > _MINOR * abs(step).max()
        onward = step * self._last_step > 0
        # After a swing it takes two steps onward to earn more room, so that no cycle can persist.
        pressing = onward & self.binding(x, new) & ~self._swung
        self._swung = swinging | (self._swung & ~onward)
        self.shares[swinging] = np.maximum(0.5 * abs(step[swinging]), 1e-6)
        self.shares[pressing] = np.minimum(2 * self.shares[pressing], 2 * self._widest)
        # Local models fitted over short steps cannot be trusted over long ones.
        self.shares = np.minimum(self.shares, max(10 * abs(step).max(), _NARROWEST))
        self._last_step = step

    def retreat(self, x: Array, failed: Array) -> None:
        """Halve a step that led to a design at which the model fails."""
        self.shares = np.minimum(self.shares, max(abs((failed - x) / self.size(x)).max() / 2, 1e-6))

    def draw_in(self, distance: float) -> None:
        """Keep near an optimum that is this far from feasible, and so within its basin."""
        self.shares = np.minimum(self.shares, max(5 * distance, _NARROWEST))

    def narrow(self) -> None:
        """Start again, with much shorter steps."""
        self._widest /= 8
        self.shares[:] = self._widest
        self._last_step[:] = 0

    def reopen(self) -> None:
        """Forget oscillations, after the problem itself has changed."""
        self.shares = np.maximum(self.shares, self._widest / 10)
        self._last_step[:] = 0
