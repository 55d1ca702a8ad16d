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
        """`x` may hold only the first inputs."""
        if not (floor := self.floor[: x.shape[-1]]).any():
            return x
        return np.where(floor > 0, np.arcsinh(x / np.where(floor, floor, 1.0)), x)

    def slopes(self, x: Array) -> Array:
        floor = self.floor[: x.shape[-1]]
        return 1 / np.where(floor > 0, np.hypot(x, floor), 1.0)
