"""The standard normal probability of a polyhedron, accurate in relative terms far into the tail."""

from functools import cache

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri_exp

from rbdo_mdao._arrays import Array, Indices

_POINTS = 4096
_DEPENDENT = 1e-5  # A normal this close to the span of earlier ones lies in it.
_FEW_PLANES = 20  # Up to this many, a union keeps them all.
_MOST_DIRECTIONS = 500
_HIDDEN = 2e-4  # What a plane must add to the nearest kept one, as a share of the likeliest.


def log_union(normals: Array, indices: Array) -> tuple[float, float]:
    """Return the log probability of failing beyond any of some planes, nearest first, and -1.

    If the origin fails, return that of being safe, which keeps its digits, and 1.
    """
    if indices[0] < 0:
        return polyhedron(-normals, -indices)[0], 1.0
    # The union, cut into the parts where each plane is the first to be crossed.
    signs = [np.r_[-np.ones(i), 1.0] for i in range(len(indices))]
    cuts = [polyhedron(s[:, None] * normals[: s.size], s * indices[: s.size]) for s in signs]
    return float(logsumexp([cut[0] for cut in cuts])), -1.0


def check_rank(rank: int) -> None:
    """Refuse a union that an optimization would take many hours over, at a cost of rank cubed."""
    if rank > _MOST_DIRECTIONS:
        raise ValueError(
            f"One target covers {rank} limits that are near failure and fail independently; the "
            f"drivers take at most {_MOST_DIRECTIONS}. Give each a share of it, as in "
            f"require(..., each=True, pf=target / {rank}), which is on the safe side."
        )


def exposed(normals: Array, indices: Array) -> Indices:
    """Return those of some planes, nearest first, that are not all but hidden behind another."""
    if len(indices) <= _FEW_PLANES:
        return np.arange(len(indices))
    rate = max(abs(indices[0]), 1.0)
    share = np.exp(log_ndtr(-indices) - log_ndtr(-indices[0]))
    kept, adds = [0], np.full(len(indices), np.inf)
    while True:
        # Two tails overlap as in the model of Husler and Reiss (1989).
        apart = rate * np.linalg.norm(normals - normals[kept[-1]], axis=1) + 1e-12
        lead = rate * (indices[kept[-1]] - indices) / apart
        beyond = share * ndtr(apart / 2 + lead) - share[kept[-1]] * ndtr(lead - apart / 2)
        adds = np.minimum(adds, np.minimum(beyond, share))
        adds[kept] = 0.0
        if adds.max() < _HIDDEN:
            return np.sort(kept)
        kept.append(int(np.argmax(adds)))


def polyhedron(normals: Array, offsets: Array) -> tuple[float, Array]:
    """Return the log probability that ``normals @ U >= offsets``, and the mean of U there.

    This is separation of variables (Genz 1992) on fixed points, so it is smooth in its arguments.
    A face that adds no new direction narrows the range of the last direction it involves.
    """
    order = np.argsort(-offsets / np.maximum(np.linalg.norm(normals, axis=1), _DEPENDENT))
    normals, offsets = normals[order], offsets[order]
    basis = np.zeros((0, normals.shape[1]))
    last = np.empty(len(normals), dtype=int)
    for i, normal in enumerate(normals):
        rest = normal - (basis @ normal) @ basis
        if np.linalg.norm(rest) > _DEPENDENT:
            basis = np.vstack([basis, rest / np.linalg.norm(rest)])
        last[i] = max(np.flatnonzero(abs(basis @ normal) > _DEPENDENT), default=-1)
    if (offsets[last < 0] > 0).any():
        return -np.inf, np.zeros(normals.shape[1])
    if not len(basis):
        return 0.0, np.zeros(normals.shape[1])

    factors = normals @ basis.T
    y, log_weight = np.zeros((_POINTS, len(basis))), np.zeros(_POINTS)
    for k, uniform in enumerate(_uniforms(len(basis)).T):
        own = factors[last == k]
        bounds = (offsets[last == k] - y @ own.T) / own[:, k]
        lower = bounds[:, own[:, k] > 0].max(axis=1, initial=-np.inf)
        upper = bounds[:, own[:, k] < 0].min(axis=1, initial=np.inf)
        log_mass, y[:, k] = _truncated_normal(lower, upper, uniform)
        log_weight += log_mass
    if np.isneginf(log_weight).all():
        return -np.inf, np.zeros(normals.shape[1])
    total = logsumexp(log_weight)
    return float(total - np.log(_POINTS)), np.exp(log_weight - total) @ y @ basis


def face(normals: Array, offsets: Array, i: int, others: float) -> tuple[float, Array]:
    """Return the log density and the centroid of plane i where the others fail (1) or hold (-1)."""
    rest = np.arange(len(offsets)) != i
    cosines = normals[rest] @ normals[i]
    # Of two planes that coincide, the first takes the face.
    gaps = others * (offsets[rest] - offsets[i] * cosines) - 1e-9 * np.sign(
        np.flatnonzero(rest) - i
    )
    log, mean = polyhedron(others * (normals[rest] - np.outer(cosines, normals[i])), gaps)
    return log - offsets[i] ** 2 / 2 - np.log(2 * np.pi) / 2, offsets[i] * normals[i] + mean


def _truncated_normal(lower: Array, upper: Array, uniform: Array) -> tuple[Array, Array]:
    """Return the log probability of each interval, and the quantile `uniform` within it."""
    empty = lower >= upper
    lower, upper = np.where(empty, -1.0, lower), np.where(empty, 1.0, upper)
    mirrored = lower > 0  # The lower tail is the one that keeps its digits.
    log_a = log_ndtr(np.where(mirrored, -upper, lower))
    log_b = log_ndtr(np.where(mirrored, -lower, upper))
    share = np.maximum(-np.expm1(log_a - log_b), 1e-300)
    y = ndtri_exp(log_b + np.log1p(-share * np.where(mirrored, uniform, 1 - uniform)))
    return np.where(empty, -np.inf, log_b + np.log(share)), np.where(mirrored, -y, y)


@cache
def _uniforms(size: int) -> Array:
    from scipy.stats import qmc

    cells = np.floor(qmc.Sobol(size, seed=0).random(_POINTS) * _POINTS)
    return (cells + 0.5) / _POINTS
