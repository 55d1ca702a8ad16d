"""Lines toward several design points (Koutsourelakis, Pradlwarter and Schueller 2004).

A point belongs to the design point whose tangent plane it lies farthest beyond, so that nothing is
counted twice. Each such territory is crossed by lines parallel to its own direction, and the
probability is the weighted sum of the exact probabilities along them.
"""

from functools import cached_property

import numpy as np

from rbdo_mdao._arrays import Array, Indices


class Lines:
    """The lines of territory `region` that pass through some points.

    `ways` holds the unit vector toward each design point, and `radii` its distance.
    """

    def __init__(self, ways: Array, radii: Array, region: int, through: Array) -> None:
        self.ways, self.radii, self.region = ways, radii, region
        #: The point of each that is nearest the origin.
        self.feet = through - np.sum(through * ways[region], axis=1, keepdims=True) * ways[region]

    @cached_property
    def borders(self) -> Array:
        """The distance at which each line leaves each other territory behind."""
        ways, radii = self.ways, self.radii
        own = np.arange(len(ways)) == self.region
        lead = self.feet @ ways.T + radii[self.region] - radii
        return np.where(own, -np.inf, lead / np.where(own, 1.0, 1 - (ways @ ways.T)[self.region]))

    @cached_property
    def start(self) -> Array:
        """The distance at which each enters its own territory."""
        return self.borders.max(axis=1)

    def points(self, t: Array, which: Indices | slice = slice(None)) -> Array:
        return self.feet[which] + t[:, None] * self.ways[self.region]
