"""Integration rules in u, each with a measure of its own error that takes no further run."""

from functools import lru_cache, reduce

import numpy as np
from numpy.polynomial import hermite_e, legendre
from scipy.special import ndtri

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._limit_state import Response

#: A set of Sobol points is a matrix with four times as many rows as there are variables.
MOST_VARIABLES = 4096
#: The nodes on each axis of the first grid, by the number of variables.
FIRST_NODES = {1: 9, 2: 7, 3: 6}
REPLICATES = 8
_STUDENT = 3.0  # 98% for that many, which leaves about 95% when one stops at the first success


def first_rule(response: Response) -> tuple[Array, Array]:
    """Return points and weights: a Gauss grid up to three variables, Sobol points beyond."""
    if response.size in FIRST_NODES:
        return Grid(response, (FIRST_NODES[response.size],) * response.size).rule()
    return paired(sobol_set(response.size))


class Grid:
    """A tensor Gauss rule. A bounded variable's is in its probability, and any other's in u."""

    def __init__(self, response: Response, counts: tuple[int, ...]) -> None:
        bounded = np.ravel(np.isfinite(response.transform.support).all(axis=0))
        self._axes = [_axis(count, bool(each)) for count, each in zip(counts, bounded, strict=True)]
        self._counts = counts

    def rule(self) -> tuple[Array, Array]:
        nodes = np.meshgrid(*(axis[0] for axis in self._axes), indexing="ij")
        weights = reduce(np.multiply.outer, (axis[1] for axis in self._axes))
        return np.reshape(nodes, (len(nodes), -1)).T, np.ravel(weights)

    def errors(self, y: Array) -> Array:
        """Return for each axis the worst output's error, as a share of its standard deviation.

        It is what the highest third of the polynomials on that axis hold. That overstates the error
        of a smooth output, but at a kink or a jump nothing less would cover it.
        """
        terms = y.reshape(*self._counts, -1)
        for number, (_, _, to_terms) in enumerate(self._axes):
            terms = np.moveaxis(np.tensordot(to_terms, terms, (1, number)), 0, number)
        squares = terms**2
        squares[(0,) * len(self._counts)] = 0.0
        variance = squares.reshape(-1, y.shape[1]).sum(axis=0) + _round_off(y) ** 2
        tails = [
            squares.take(range(count - count // 3, count), axis).reshape(-1, y.shape[1]).sum(axis=0)
            / variance
            for axis, count in enumerate(self._counts)
        ]
        return np.sqrt(np.max(tails, axis=1))


@lru_cache(maxsize=32)
def _axis(count: int, bounded: bool) -> tuple[Array, Array, Array]:
    """Return the nodes in u, the weights, and the matrix from values to orthonormal terms."""
    nodes, weights = legendre.leggauss(count) if bounded else hermite_e.hermegauss(count)
    weights = weights / weights.sum()
    basis = (legendre.legvander if bounded else hermite_e.hermevander)(nodes, count - 1)
    basis /= np.sqrt(weights @ basis**2)
    return ndtri((nodes + 1) / 2) if bounded else nodes, weights, basis.T * weights


@lru_cache(maxsize=1)
def sobol_set(size: int) -> Array:
    """Return points with an exact covariance, to be taken with their opposites.

    A response linear in u then has exact moments, and a quadratic one an exact mean. The price is
    too small a variance of the even terms, so it suits only a response that is nearly linear.
    """
    pairs = max(128, 2 ** int(np.ceil(np.log2(2 * size))))
    half = _sobol(size, pairs, 0)
    left, _, right = np.linalg.svd(half, full_matrices=False)
    return np.sqrt(pairs) * left @ right


def paired(half: Array) -> tuple[Array, Array]:
    return np.vstack([half, -half]), np.full(2 * len(half), 0.5 / len(half))


def error_of_pairs(half: Array, y: Array) -> float:
    """Return the worst 95% error of a mean or a standard deviation, as a share of the latter.

    It takes the points for independent, after leaving out the part that they integrate exactly.
    """
    count = len(half)
    even, odd = (y[:count] + y[count:]) / 2, (y[:count] - y[count:]) / 2
    even, variance = even - even.mean(axis=0), y.var(axis=0) + _round_off(y) ** 2
    linear = half @ (half.T @ odd) / count
    # Of the quadratic terms, the square of the linear part is usually the greatest.
    square = linear**2 - np.mean(linear**2, axis=0)
    rest = even - square * np.sum(square * even, axis=0) / (np.sum(square**2, axis=0) + 1e-300)
    of_mean = rest.std(axis=0) / np.sqrt(variance)
    of_std = (even**2 + odd**2 - linear**2).std(axis=0) / variance / 2
    # Making the covariance exact has moved the points, which only the linear part does not feel.
    size = half.shape[1]
    moved = np.sqrt(np.sum((odd - linear) ** 2, axis=0) / (count - size) / variance * size) / 2
    return float(np.max([1.96 * of_mean, 1.96 * of_std, moved]) / np.sqrt(count))


def replicates(size: int, length: int) -> tuple[Array, Array]:
    """Return the first `length` points of several independent Sobol sequences, with weights."""
    u = np.vstack([_sobol(size, length, seed + 1) for seed in range(REPLICATES)])
    return u, np.full(len(u), 1 / len(u))


def error_of_replicates(y: Array) -> float:
    """Return the worst error of a mean or a standard deviation, from the sequences' scatter."""
    scores = (y - y.mean(axis=0)) / np.hypot(y.std(axis=0), _round_off(y))
    scores = scores.reshape(REPLICATES, -1, y.shape[1])
    estimates = np.hstack([scores.mean(axis=1), (scores**2).mean(axis=1) / 2])
    return float(_STUDENT * estimates.std(axis=0, ddof=1).max() / np.sqrt(REPLICATES))


def _sobol(size: int, count: int, seed: int) -> Array:
    from scipy.stats import qmc

    return ndtri(np.clip(qmc.Sobol(size, seed=seed).random(count), 1e-6, 1 - 1e-6))


def _round_off(y: Array) -> Array:
    """Return a scatter below which an output is constant, and has no error worth judging."""
    return 1e-11 * abs(y).max(axis=0) + 1e-150
