"""Runs far out in all directions, to meet failure regions that nothing else gives a sign of.

They depend on no output, so one probe serves every mode, and every design near its own.
"""

from functools import cache

import numpy as np
from numpy.linalg import norm

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.reliability._limit_state import Response

_ENTRY = 0.68  # The mean size of an oblique probe's entries, as a share of the radius.
_COVERED = 0.9  # An oblique probe that goes this far along a variable's tail stands for that one's.
_TRIALS, _PATTERNS, _STEPS = 768, 256, 80  # of placing them: directions of either kind, and rounds
_ALONG, _AS_FAR = 0.97, 0.88  # A run with this cosine and this share of the distance will do.


def tails(response: Response, radius: float) -> Array:
    """Return a point in one tail of each variable, with the others as it makes them likely."""
    steps, to_normals = 1e-3 * np.eye(response.size), response.transform.marginal_normals
    ways = (to_normals(steps) - to_normals(-steps)).T
    return ways * radius / np.maximum(norm(ways, axis=1, keepdims=True), 1e-300)


def probes(response: Response, radius: float, seed: int) -> Array:
    """Return pairs of opposite points, one of which passes any plane within 0.8 of the radius."""
    across, along = obliques(response.size, seed), tails(response, 1.0)
    ways = np.vstack([along[(abs(along @ across.T) < _COVERED).all(axis=1)], across])
    return radius * np.stack([ways, -ways], axis=1).reshape(-1, response.size)


def standing_in(probes: Array, runs: Array) -> Indices:
    """Return for each probe the position of a run that serves in its place, or -1."""
    if not len(runs):
        return np.full(len(probes), -1)
    radii, lengths = norm(probes, axis=1)[:, None], norm(runs, axis=1) + 1e-300
    cosines = probes @ runs.T / (radii * lengths + 1e-300)
    serves = (cosines > _ALONG) & (_AS_FAR * radii < lengths) & (lengths < 1.5 * radii)
    return np.where(serves.any(axis=1), np.argmax(np.where(serves, cosines, 0), axis=1), -1)


@cache
def obliques(size: int, seed: int) -> Array:
    """Return points in the unit cube, placed so that in every direction one of them lies far out.

    Some of each round's trial directions would seldom come up by chance, but often do in models:
    the sums and differences of some variables.
    """
    rng, length = np.random.default_rng([seed, size]), max(_ENTRY * np.sqrt(size), 1.1)
    points = length * _unit(rng.standard_normal((min(2 * size + 1, size + 5), size)))
    for step in np.geomspace(0.3, 0.01, _STEPS) if size > 1 else ():
        counts = rng.integers(1, size + 1, (_PATTERNS, 1))
        taken = rng.random((_PATTERNS, size)).argsort(axis=1) < counts
        patterns = taken * rng.choice([-1.0, 1.0], taken.shape)
        ways = _unit(np.vstack([rng.standard_normal((_TRIALS, size)), patterns]))
        # The directions that are served worst pull hardest, each on the points that serve it best.
        along = ways @ points.T
        best = abs(along).max(axis=1, keepdims=True)
        pulls = (np.exp(8 * (abs(along) - best) - 12 * best) * np.sign(along)).T @ ways
        pulls -= np.sum(pulls * _unit(points), axis=1, keepdims=True) * _unit(points)
        moved = points + step * length * pulls / norm(pulls, axis=1).max()
        points = np.clip(length * _unit(moved), -1, 1)
    return points if size > 1 else np.ones((1, 1))


def _unit(rows: Array) -> Array:
    return rows / norm(rows, axis=1, keepdims=True)
