"""Runs far out in all directions, to meet failure regions that nothing else gives a sign of.

They depend on no output, so one probe serves every mode, and every design near its own.
"""

from functools import cache

import numpy as np
from numpy.linalg import norm

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.reliability._limit_state import Response

# The mean size of an oblique probe's entries, as a share of the radius. With these counts, a flat
# region at 0.8 of the radius is missed in under 1% of all directions.
_ENTRY = 0.68
_ALONG, _AS_FAR = 0.97, 0.88  # A run with this cosine and this share of the distance will do.


def tails(response: Response, radius: float) -> Array:
    """Return a point in one tail of each variable, with the others as it makes them likely."""
    steps, to_normals = 1e-3 * np.eye(response.size), response.transform.marginal_normals
    ways = (to_normals(steps) - to_normals(-steps)).T
    return ways * radius / np.maximum(norm(ways, axis=1, keepdims=True), 1e-300)


def obliques(size: int, radius: float, seed: int) -> Array:
    """Return points in directions that keep clear of the axes, of each other, and of opposites."""
    return radius * np.clip(max(_ENTRY * np.sqrt(size), 1.1) * _directions(size, seed), -1, 1)


def standing_in(probes: Array, runs: Array) -> Indices:
    """Return for each probe the position of a run that serves in its place, or -1."""
    if not len(runs):
        return np.full(len(probes), -1)
    radii, lengths = norm(probes, axis=1)[:, None], norm(runs, axis=1) + 1e-300
    cosines = probes @ runs.T / (radii * lengths + 1e-300)
    serves = (cosines > _ALONG) & (_AS_FAR * radii < lengths) & (lengths < 1.5 * radii)
    return np.where(serves.any(axis=1), np.argmax(np.where(serves, cosines, 0), axis=1), -1)


@cache
def _directions(size: int, seed: int) -> Array:
    """Return unit vectors that have been pushed apart, from a random start."""
    count = 0 if size == 1 else min(2 * size, max(size + 3, 12))
    ways = np.random.default_rng([seed, size]).standard_normal((count, size))
    for step in np.geomspace(0.2, 0.005, 100):
        ways /= norm(ways, axis=1, keepdims=True)
        others = np.vstack([ways, np.eye(size)])
        push = ((ways @ others.T) * (1 - np.eye(count, count + size))) ** 11 @ others
        push -= np.sum(push * ways, axis=1, keepdims=True) * ways
        ways -= step * push / (abs(push).max(initial=0.0) or 1.0)
    return ways / norm(ways, axis=1, keepdims=True)
