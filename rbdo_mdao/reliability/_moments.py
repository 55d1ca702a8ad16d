"""Means and standard deviations of outputs, from a weighted set of points in u."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy.special import ndtri, roots_hermitenorm

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.reliability._estimate import Value
from rbdo_mdao.reliability._limit_state import Response

_NODES_PER_AXIS = {1: 9, 2: 7, 3: 6}
_DIFFERENTIATED = 2048


@dataclass(frozen=True)
class Moments:
    """One mean and one standard deviation for each entry of an output."""

    mean: list[Value]
    std: list[Value]


@cache
def integration_rule(size: int) -> tuple[Array, Array]:
    """Return points and weights: Gauss-Hermite up to three variables, Sobol points beyond.

    The Sobol points come in opposite pairs and are given an exact covariance, so that a response
    linear in u has exact moments and a quadratic one an exact mean.
    """
    if size in _NODES_PER_AXIS:
        nodes, weights = roots_hermitenorm(_NODES_PER_AXIS[size])
        grid = np.indices((nodes.size,) * size).reshape(size, -1).T
        return nodes[grid], (weights / weights.sum())[grid].prod(axis=1)
    from scipy.stats import qmc

    pairs = max(128, 2 ** int(np.ceil(np.log2(2 * size))))
    half = ndtri(np.clip(qmc.Sobol(size, seed=0).random(pairs), 1e-6, 1 - 1e-6))
    left, _, right = np.linalg.svd(half, full_matrices=False)
    half = np.sqrt(pairs) * left @ right
    return np.vstack([half, -half]), np.full(2 * pairs, 0.5 / pairs)


def weighted_moments(response: Response, rows: Indices, u: Array, weights: Array) -> Moments:
    """Return the moments over the points `u`, with the exact derivatives of those sums."""
    y = _outputs(response, rows, u, remember=True)
    columns = [_Column(response, int(row), u, weights, y[:, i]) for i, row in enumerate(rows)]
    return Moments(
        [Value(column.mean, column.d_mean) for column in columns],
        [Value(column.std, column.d_std) for column in columns],
    )


def sampled_moments(
    response: Response, rows: Indices, chunks: Iterable[Array], count: int
) -> Moments:
    """Return the moments of `count` equally likely points.

    A small sample is differentiated point by point. A large one takes its derivatives from the few
    points of the integration rule.
    """
    if count <= _DIFFERENTIATED:
        return weighted_moments(response, rows, np.vstack(list(chunks)), np.full(count, 1 / count))
    shift, first, second = np.zeros((3, rows.size))
    for number, u in enumerate(chunks):
        y = _outputs(response, rows, u, remember=False)
        shift = shift if number else y.mean(axis=0)  # keeps the variance from cancelling
        first += (y - shift).sum(axis=0) / count
        second += ((y - shift) ** 2).sum(axis=0) / count
    rule = cache(lambda: weighted_moments(response, rows, *integration_rule(response.size)))

    def values(name: str, numbers: Array) -> list[Value]:
        def derivative(i: int) -> Array:
            return getattr(rule(), name)[i].derivative()

        return [Value(float(x), partial(derivative, i)) for i, x in enumerate(numbers)]

    variance = np.maximum(second - first**2, 0)
    return Moments(values("mean", first + shift), values("std", np.sqrt(variance)))


def _outputs(response: Response, rows: Indices, u: Array, *, remember: bool) -> Array:
    y = response.values(u, remember=remember)[:, rows]
    if np.isnan(y).any():
        raise response.failure(u[np.isnan(y).any(axis=1)][0])
    return y


class _Column:
    def __init__(self, response: Response, row: int, u: Array, weights: Array, y: Array) -> None:
        self._weights = weights
        self.mean = float(weights @ y)
        self._deviations = y - self.mean
        self.std = float(np.sqrt(weights @ self._deviations**2))
        slope = partial(response.sensitivity, row=row)
        self._slopes = cache(lambda: response.evaluator.at_each(slope, u))

    def d_mean(self) -> Array:
        return self._weights @ self._slopes()

    def d_std(self) -> Array:
        return (self._weights * self._deviations) @ self._slopes() / (self.std or np.inf)
