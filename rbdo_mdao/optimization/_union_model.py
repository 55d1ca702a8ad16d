"""The index of a union of planes, as a smooth and cheap function of their own indices."""

import numpy as np
from scipy.special import logsumexp

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability.first_order._polyhedron import check_rank

_SAMPLES = 2048
_SHARPNESS = 20.0  # of the soft maximum, in the logarithm of the probability


class UnionModel:
    """The tail model of Husler and Reiss (1989), for planes that keep their directions.

    There the union's probability is the mean, over a normal z, of the greatest of
    ``pf[i] * exp(rate * normals[i] @ z - rate**2 / 2)``. Planes that coincide count once, and those
    at right angles add up. What it misses is left to the design loop's correction.
    """

    def __init__(self, normals: Array, target: float) -> None:
        count, self._rate = len(normals), target + 1 / max(target, 1.0)
        cosines = normals @ normals.T
        values, vectors = np.linalg.eigh(cosines)
        check_rank(int(np.sum(values > np.finfo(float).eps ** 0.5)))
        # The symmetric root, so that the same draws serve from one cycle to the next.
        root = (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T
        draws = np.random.default_rng(0).standard_normal((count * -(-_SAMPLES // count), count))
        # Each draw is shifted toward one plane, and weighted by the mixture of those shifts.
        logs = self._rate * (draws @ root + self._rate * np.resize(cosines, draws.shape))
        logs -= logsumexp(logs, axis=1, keepdims=True)
        logs -= logsumexp(logs, axis=0)
        self._powers = np.exp(_SHARPNESS * logs) + np.finfo(float).tiny

    def __call__(self, indices: Array) -> tuple[float, Array]:
        """Return the union's index, and its derivative in each plane's."""
        least = indices.min()
        weights = np.exp(-_SHARPNESS * self._rate * (indices - least))
        sums = self._powers @ weights
        greatest = sums ** (1 / _SHARPNESS)
        index = least - np.log(greatest.sum()) / self._rate
        return float(index), weights * ((greatest / sums) @ self._powers) / greatest.sum()
