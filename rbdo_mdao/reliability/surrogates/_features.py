"""The variables in which a surrogate is fitted."""

from dataclasses import dataclass

import numpy as np

from rbdo_mdao._arrays import Array


@dataclass(frozen=True)
class Features:
    """Each input, or its logarithm where `floor` is positive.

    Below the floor the logarithm turns into a straight line, so that it is defined everywhere.
    """

    floor: Array

    def __call__(self, x: Array) -> Array:
        if not self.floor.any():
            return x
        return np.where(self.floor > 0, np.arcsinh(x / np.where(self.floor, self.floor, 1.0)), x)

    def slopes(self, x: Array) -> Array:
        return 1 / np.where(self.floor > 0, np.hypot(x, self.floor), 1.0)
