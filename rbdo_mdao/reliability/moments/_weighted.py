"""Means and standard deviations of outputs, from a weighted set of points in u."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.reliability._estimate import Value
from rbdo_mdao.reliability._limit_state import Response
from rbdo_mdao.reliability.moments._rules import MOST_VARIABLES, first_rule, paired

_DIFFERENTIATED = 2048
_BLOCK_ENTRIES = 2**21


@dataclass(frozen=True)
class Moments:
    """One mean and one standard deviation for each entry of an output."""

    mean: list[Value]
    std: list[Value]
    #: Why they may be less accurate than was asked.
    doubt: str = ""


def weighted_moments(response: Response, rows: Indices, u: Array, weights: Array) -> Moments:
    """Return the moments over the points `u`, with the exact derivatives of those sums."""
    y = outputs_at(response, rows, u, remember=True)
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
    sample = np.zeros(0)
    for number, u in enumerate(chunks):
        y = outputs_at(response, rows, u, remember=False)
        sample = sample if number else u
        shift = shift if number else y.mean(axis=0)  # keeps the variance from cancelling
        first += (y - shift).sum(axis=0) / count
        second += ((y - shift) ** 2).sum(axis=0) / count

    @cache
    def rule() -> Moments:
        if response.size <= MOST_VARIABLES:
            return weighted_moments(response, rows, *first_rule(response))
        return weighted_moments(response, rows, *paired(sample))

    def values(name: str, numbers: Array) -> list[Value]:
        def derivative(i: int) -> Array:
            return getattr(rule(), name)[i].derivative()

        return [Value(float(x), partial(derivative, i)) for i, x in enumerate(numbers)]

    variance = np.maximum(second - first**2, 0)
    return Moments(values("mean", first + shift), values("std", np.sqrt(variance)))


def outputs_at(response: Response, rows: Indices, u: Array, *, remember: bool) -> Array:
    """Return some outputs at each row of `u`, or raise if the model fails at one."""
    blocks = np.array_split(u, 1 + u.size // _BLOCK_ENTRIES)
    y = np.vstack([response.values(each, remember=remember, rows=rows)[:, rows] for each in blocks])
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
