"""The sizing of subregions in step 6 of Lee and Rahman (2022), section 5.3."""

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.drivers._move_limits import MoveLimits
from rbdo_mdao.drivers._space import DesignSpace

GOLDEN = (1 + 5**0.5) / 2
_GROW, _SHRINK = 2 - 1 / GOLDEN, 1 / GOLDEN
_GOOD, _BAD = 0.1, 1.0  # Errors of a predicted margin, in units of the reliability index.
_SEEN = 3.0  # Margins count up to this size.
_SMALLEST, _LARGEST = 0.01, 2.0


class Subregions(MoveLimits):
    """Move limits that follow how well the last surrogate predicted the next one's constraints."""

    def __init__(self, space: DesignSpace, first: float) -> None:
        super().__init__(space, first)
        self._pressed = self._resting = np.zeros(space.start.size, dtype=bool)

    def adapt(self, x: Array, new: Array) -> None:
        step = (new - x) / self.size(x)
        # The paper has no such rule, and its subregions can then swap between two designs for ever.
        self._swung = (step * self._last_step < 0) & (abs(step) > 0.6 * abs(self._last_step))
        self._swung &= abs(step) > 0.1 * abs(step).max()
        self._pressed = self.binding(x, new)
        self._resting = abs(step) < 0.01 * self.shares
        self._last_step = step

    def resize(self, predicted: Array, found: Array) -> None:
        """Take the constraints at a new centre, by the last surrogate and by its own."""
        error = abs(np.clip(predicted, -_SEEN, _SEEN) - np.clip(found, -_SEEN, _SEEN))
        if error.max(initial=0.0) <= _GOOD:
            factor = np.full(self.shares.size, _GROW)
        elif error.max() >= _BAD:
            factor = np.full(self.shares.size, _SHRINK)
        else:
            factor = np.where(self._pressed, _GROW, np.where(self._resting, _SHRINK, 1.0))
        least = np.minimum(self.shares, _SMALLEST)
        self.shares = np.clip(factor * self.shares, least, max(_LARGEST, self._widest))
        self.shares[self._swung] = np.maximum(0.5 * abs(self._last_step[self._swung]), 1e-6)
