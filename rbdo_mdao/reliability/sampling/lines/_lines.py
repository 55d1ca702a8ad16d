"""Lines toward several design points (Koutsourelakis, Pradlwarter and Schueller 2004).

A point belongs to the design point whose tangent plane it lies farthest beyond, so that nothing is
counted twice. Each such territory is crossed by lines parallel to its own direction, and the
probability is the weighted sum of the exact probabilities along them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.linalg import norm
from scipy.special import ndtr

from rbdo_mdao._arrays import Array, Indices


@dataclass(frozen=True)
class Territories:
    """The unit vector toward each design point, and its distance."""

    directions: Array
    radii: Array

    @classmethod
    def around(cls, points: Array) -> "Territories":
        radii = norm(points, axis=1)
        return cls(points / radii[:, None], radii)

    def owner(self, u: Array) -> Indices:
        return np.argmax(u @ self.directions.T - self.radii, axis=1)

    def lines(self, through: Array, region: Indices | int) -> "Lines":
        """Return the lines of a region, or of one each, that pass through these points."""
        ways = self.directions[region]
        feet = through - np.sum(through * ways, axis=1, keepdims=True) * ways
        return Lines(self, np.broadcast_to(region, len(feet)), feet)


@dataclass(frozen=True)
class Lines:
    territories: Territories
    region: Indices
    #: The point of each that is nearest the origin.
    feet: Array

    def __len__(self) -> int:
        return len(self.feet)

    def __add__(self, other: "Lines") -> "Lines":
        feet = np.vstack([self.feet, other.feet])
        return Lines(self.territories, np.r_[self.region, other.region], feet)

    @cached_property
    def borders(self) -> Array:
        """The distance at which each line leaves each other territory behind."""
        ways, radii = self.territories.directions, self.territories.radii
        own = np.arange(len(ways)) == self.region[:, None]
        lead = self.feet @ ways.T + radii[self.region, None] - radii
        return np.where(own, -np.inf, lead / np.where(own, 1.0, 1 - (ways @ ways.T)[self.region]))

    @cached_property
    def start(self) -> Array:
        """The distance at which each enters its own territory."""
        return self.borders.max(axis=1)

    def points(self, t: Array, which: Indices | slice = slice(None)) -> Array:
        return self.feet[which] + t[:, None] * self.territories.directions[self.region[which]]


def beyond(root: Array, start: Array, end: float = np.inf) -> Array:
    """Return the probability along lines that fail from their root on."""
    return np.maximum(ndtr(-np.maximum(root, start)) - ndtr(-end), 0.0)
