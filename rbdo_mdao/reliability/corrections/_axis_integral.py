"""The index of a limit state whose offset from its tangent plane is a sum over axes."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri_exp, softmax

from rbdo_mdao._arrays import Array

# The integrands are nearly steps, on which Gauss-Hermite rules oscillate and this one does not.
GRID = np.arange(-320, 321) / 32
GRID_LOG_MASS = -(GRID**2) / 2 - logsumexp(-(GRID**2) / 2)


@dataclass(frozen=True)
class AxisIntegral:
    """An index, and its derivatives in the arguments of `axis_integral`."""

    index: float
    by_beta: float
    by_offsets: Array
    by_weights: Array


def axis_integral(beta: float, offsets: Array, log_mass: Array, weights: Array) -> AxisIntegral:
    """Return the index of the event that a standard normal exceeds `beta` plus each axis's offset.

    `offsets` has a row for each axis and a column for each node of a rule with these `log_mass`.
    An axis counts as often as its weight says.

    Wei and Rahman (2007, eq. 17) integrate along each axis with the other offsets at zero, and
    multiply the changes of pf. Here the others rest at their means over the limit state, which
    removes most of their interaction, and the changes of the index are added. That keeps pf below
    1 and treats an event and its complement alike. Both are exact for one axis.
    """
    on_surface = softmax(log_mass - (beta + offsets) ** 2 / 2, axis=1)
    means = np.sum(on_surface * offsets, axis=1)
    anchor = beta + weights @ means
    deviations = offsets - means[:, None]
    indices, by_distance = mixture_index(anchor + deviations, log_mass)

    rates = by_distance.sum(axis=1)
    by_anchor = 1 + weights @ (rates - 1)
    by_means = weights * (by_anchor - rates)
    shifting = -on_surface * (beta + offsets) * deviations
    return AxisIntegral(
        float(anchor + weights @ (indices - anchor)),
        float(by_anchor + by_means @ shifting.sum(axis=1)),
        weights[:, None] * by_distance + by_means[:, None] * (on_surface + shifting),
        indices - anchor + by_anchor * means,
    )


def mixture_index(distances: Array, log_mass: Array) -> tuple[Array, Array]:
    """Return the index of the mean of Phi(-distance) along the last axis, and its derivatives."""
    failing = logsumexp(log_mass + log_ndtr(-distances), axis=-1)
    safe = logsumexp(log_mass + log_ndtr(distances), axis=-1)
    # The smaller of the two probabilities is the one that keeps its digits.
    index = np.where(failing < safe, -1.0, 1.0) * ndtri_exp(np.minimum(failing, safe))
    return index, np.exp(log_mass + (index[..., None] ** 2 - distances**2) / 2)
