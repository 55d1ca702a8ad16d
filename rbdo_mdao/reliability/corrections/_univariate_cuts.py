"""The cuts through the design point along which the univariate method runs the model."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.linalg import norm
from numpy.polynomial import HermiteE
from scipy.special import roots_hermitenorm

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability.corrections._tangent_plane import TangentPlane

_FLATTEST = 0.25  # The share of its slope at which the parabola along the normal turns straight.

_MISFIT = 0.01  # Error of the index whose derivative may be neglected.


@dataclass(frozen=True)
class Axes:
    """Unit vectors in the tangent plane, as rows, whose weights add up to its dimension.

    No basis of the plane is both continuous in the normal and blind to the order of the variables.
    The N variables' own axes, projected into the plane, are both. Weighted by their squared
    lengths they sum any quadratic form to its trace, as a basis does.
    """

    directions: Array
    weights: Array
    #: For each, the component along the normal that the projection removed.
    removed: Array

    @classmethod
    def of(cls, plane: TangentPlane) -> "Axes":
        if plane.used.size == 2:  # The two projections lie on one line.
            return cls(plane.basis(), np.ones(1), np.zeros(1))
        axes = plane.variable_axes()
        removed = axes @ plane.normal
        projected = axes - np.outer(removed, plane.normal)
        lengths = norm(projected, axis=1)
        keep = lengths > 1e-4
        return cls(projected[keep] / lengths[keep, None], lengths[keep] ** 2, removed[keep])

    def by_normal(self, normal: Array, by_directions: Array, by_weights: Array) -> Array:
        """Return the derivative in the normal of a function of the directions and weights."""
        lengths, directions = np.sqrt(self.weights), self.directions
        across = by_directions - directions * np.sum(by_directions * directions, axis=1)[:, None]
        along = by_directions @ normal + 2 * by_weights * self.removed * lengths
        return -(self.removed / lengths) @ across - along @ directions


@dataclass(frozen=True)
class Rule:
    """The Gauss-Hermite nodes on every axis, and the polynomial through values at them."""

    nodes: Array
    log_mass: Array
    cardinals: tuple[HermiteE, ...]

    def basis(self, v: Array, *, slope: bool = False) -> Array:
        """Return each node's share in the interpolant at `v`, or in its slope, on a new last axis.

        Beyond the last node it goes on as a parabola. The highest powers would soon plunge, and
        invent failures that outweigh a small probability.
        """
        inside = np.clip(v, self.nodes[0], self.nodes[-1])
        beyond = v - inside
        shares = []
        for cardinal in self.cardinals:
            rate, bend = cardinal.deriv(1)(inside), cardinal.deriv(2)(inside) * beyond
            shares.append(rate + bend if slope else cardinal(inside) + (rate + bend / 2) * beyond)
        return np.stack(shares, axis=-1)

    def folded(self, weights: Array, offsets: Array) -> Array:
        """Return weights for nearly the same sum of offsets, with fewer that are not zero.

        On the cuts that are most like parabolas, the three middle nodes stand in for all.
        """
        middle = self.nodes.size // 2
        v = self.nodes / self.nodes[middle + 1]
        folded = np.zeros(weights.shape)
        parabola = np.column_stack([v * (v - 1) / 2, 1 - v * v, v * (v + 1) / 2])
        folded[:, middle - 1 : middle + 2] = weights @ parabola
        misfits = abs(np.sum((folded - weights) * offsets, axis=1))
        # Ranked by comparison and not by sorting, so that equal cuts are treated alike.
        totals = (misfits <= 1.001 * misfits[:, None]) @ misfits
        return np.where((totals < _MISFIT)[:, None], folded, weights)


@cache
def gauss_hermite(points: int) -> Rule:
    nodes, mass = roots_hermitenorm(points)
    cardinals = (HermiteE.fromroots(np.delete(nodes, j)) for j in range(points))
    scaled = tuple(each / each(node) for each, node in zip(cardinals, nodes, strict=True))
    return Rule(nodes, np.log(mass / mass.sum()), scaled)


def crossing(offsets: Array, bend: float) -> tuple[Array, Array, Array]:
    """Return the t at which ``offset - t + bend * t**2`` is zero, and its derivatives in the two.

    This is the near root of Wei and Rahman (2007, eq. 12), in a form that does not cancel. The
    far root, and the vertex, belong to the fit and not to the model: short of the vertex the
    parabola goes on as its tangent, so that there is always just one crossing.
    """
    squared = 1 - 4 * bend * offsets
    slope = np.sqrt(np.maximum(squared, _FLATTEST**2))
    curved = np.where(squared > _FLATTEST**2, offsets, (1 - _FLATTEST**2) / (4 * bend or 1.0))
    root = 2 * curved / (1 + slope)
    return root + (offsets - curved) / slope, 1 / slope, root**2 / slope
