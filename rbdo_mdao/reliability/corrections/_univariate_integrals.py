"""The probability that the univariate approximation of a limit state fails."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, softmax

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability.corrections._axis_integral import (
    GRID,
    GRID_LOG_MASS,
    axis_integral,
    mixture_index,
)
from rbdo_mdao.reliability.corrections._univariate_cuts import Axes, Rule, crossing
from rbdo_mdao.reliability.sampling._points import REPLICATES, error_of_sum, replicated_points


@dataclass(frozen=True)
class Approximation:
    """A limit state as its index, its offsets by axis and node, and its bend along the normal."""

    beta: float
    axes: Axes
    rule: Rule
    offsets: Array
    bend: float


@dataclass(frozen=True)
class Slopes:
    """The derivatives of an index in the parts of an `Approximation`, other than beta."""

    offsets: Array
    bend: float
    weights: Array
    directions: Array


@dataclass(frozen=True)
class Integral:
    index: float
    by_beta: float
    slopes: Callable[[], Slopes]
    index_error: float | None = None


def by_quadrature(model: Approximation, *, direct: bool) -> Integral:
    """Integrate along each axis, on the nodes themselves or finely on their interpolant."""
    rule, axes = model.rule, model.axes
    basis = np.eye(rule.nodes.size) if direct else rule.basis(GRID)
    distances, by_offset, by_bend = crossing(model.offsets @ basis.T, model.bend)
    log_mass = rule.log_mass if direct else GRID_LOG_MASS
    found = axis_integral(model.beta, distances, log_mass, axes.weights)
    slopes = Slopes(
        (found.by_offsets * by_offset) @ basis,
        float(np.sum(found.by_offsets * by_bend)),
        found.by_weights,
        np.zeros(axes.directions.shape),
    )
    return Integral(found.index, found.by_beta, lambda: slopes)


def by_simulation(model: Approximation, frame: Array, samples: int, seed: int) -> Integral:
    """Sample all axes at once, in the coordinates that the rows of `frame` give.

    The normal is integrated exactly, which makes the result smooth and its error small.
    """
    rule, axes = model.rule, model.axes

    def chunks() -> Iterator[tuple[Array, Array, Array]]:
        """Yield points in u, their places on the axes, and each node's share in the offset."""
        for _, v in replicated_points(samples, len(frame), seed, width=model.offsets.size):
            u = v @ frame
            places = u @ axes.directions.T
            yield u, places, rule.basis(places)

    weighted = axes.weights[:, None] * model.offsets
    totals = np.concatenate([np.tensordot(shares, weighted) for _, _, shares in chunks()])
    distances, by_total, by_bend = crossing(totals, model.bend)
    distances = model.beta + distances
    index, by_distance = mixture_index(distances, np.full(samples, -np.log(samples)))

    side = 1.0 if index >= 0 else -1.0
    terms = np.exp(log_ndtr(-side * distances) + index**2 / 2) * np.sqrt(2 * np.pi) / samples
    error = error_of_sum(np.array([part.sum() for part in np.array_split(terms, REPLICATES)]))

    def slopes() -> Slopes:
        by_weighted, by_directions = np.zeros(weighted.shape), np.zeros(axes.directions.shape)
        rest = by_distance * by_total
        for u, places, shares in chunks():
            rates, rest = np.split(rest, [len(u)])
            by_weighted += np.tensordot(rates, shares, 1)
            by_places = np.sum(rule.basis(places, slope=True) * weighted, axis=2)
            by_directions += (rates[:, None] * by_places).T @ u
        return Slopes(
            axes.weights[:, None] * by_weighted,
            float(by_distance @ by_bend),
            np.sum(by_weighted * model.offsets, axis=1),
            by_directions,
        )

    return Integral(float(index), float(by_distance.sum()), slopes, float(error))


def extrapolated_share(model: Approximation) -> float:
    """Return about how much of the rarer outcome's probability lies beyond the last nodes."""
    side = 1.0 if model.beta >= 0 else -1.0
    distances = model.beta + crossing(model.offsets @ model.rule.basis(GRID).T, model.bend)[0]
    mass = softmax(GRID_LOG_MASS + log_ndtr(-side * distances), axis=1)
    beyond = abs(GRID) > model.rule.nodes[-1]
    excess = mass[:, beyond].sum(axis=1) - np.exp(GRID_LOG_MASS[beyond]).sum()
    return float(model.axes.weights @ np.maximum(excess, 0.0))
