"""Importance sampling to a precision, from a mixture that adapts to the failures it meets."""

from dataclasses import replace

import numpy as np
from numpy.linalg import norm
from scipy.special import ndtr

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability.sampling._budget import Metered, Precision, Tally, interval
from rbdo_mdao.reliability.sampling.importance._mixture import (
    Component,
    defended,
    drawn,
    effective_count,
    refitted,
    rescaled,
    split,
)
from rbdo_mdao.reliability.sampling.importance._sampler import ImportanceSampler

_MOST_FITTED = 3000  # failures
_PATIENCE = 4000  # Runs after which a proposal that still gives wild weights is abandoned.


def importance_sampling(
    limit: Metered,
    points: Array,
    precision: Precision,
    rng: np.random.Generator,
    failures: Array | None = None,
) -> tuple[Tally | None, Array, Array]:
    """Sample a mixture that starts at `points` and adapts to the failures it meets.

    `failures`, if given, is a sample of the law given failure, and sets the first mixture.
    Returns the estimate, which is None if the weights stayed too wild to trust, and the failures
    with their weights.
    """
    radii = norm(points, axis=1)
    radius = max(float(radii.min()), 3.0)
    mixture = _first_mixture(points)
    if failures is not None:
        # The points of a Markov chain repeat, which the fit would take for evidence.
        failures = failures[rng.permutation(len(failures))[:100]]
        mixture = refitted(mixture, failures, np.ones(len(failures)))
    sampler = ImportanceSampler(limit)
    tally, seen, count = None, 0, 128 + 16 * len(points) + 2 * limit.size
    u, weights = np.zeros((0, limit.size)), np.zeros(0)
    while (count := limit.batch(count)) >= 16:
        proposal = defended(mixture, radius)
        new, credit = drawn(proposal, count, rng), 1 + min(effective_count(weights), 300.0)
        u = np.vstack([u, new[sampler.add(proposal, new, credit)]])
        seen, weights = seen + count, sampler.weights[sampler.inside]
        count = max(count, seen // 2)
        if effective_count(weights) >= 30:
            tally = _tally(sampler)
            # One heavy weight hints at others like it that have not come up.
            even = weights.max() < 0.5 * precision.rtol * tally.pf
            if precision.reached(tally) and (even or 3 * tally.upper < precision.negligible):
                break
            excess = ((tally.upper - tally.lower) / (2 * precision.rtol * tally.pf)) ** 2
            count = int(seen * np.clip(0.7 * (excess - 1), 0.1, 0.7))
        elif tally is not None:
            tally = _tally(sampler)
        elif seen > (_PATIENCE + 20 * limit.size) * (1 if len(u) < 100 else 3):
            break
        if len(u):
            mixture = _adapted(mixture, u, weights)
    return tally, u, weights


def _first_mixture(points: Array) -> list[Component]:
    radii, size = norm(points, axis=1), points.shape[1]
    shares = np.sqrt(ndtr(-radii) / ndtr(-radii.min())) + 0.05
    mixture = [
        Component(share, u * (1 + 0.5 / (1 + r) / r), u[:, None] / r, np.array([0.5]), 1.0)
        for share, u, r in zip(shares, points, radii, strict=True)
        if r > 0
    ]
    # These serve a region that surrounds the centre, and one that the centre lies in.
    spreads = [np.sqrt(1 + radii.min() ** 2 / size)] if mixture else [1.0, 0.8, 0.5, 0.2]
    around = [Component.round(0.15, np.zeros(size), spread) for spread in spreads]
    return rescaled([*(rescaled(mixture, 0.85) if mixture else []), *around], 1.0)


def _adapted(mixture: list[Component], u: Array, weights: Array) -> list[Component]:
    """Return a better mixture, with a new component where a failure came as a surprise."""
    heaviest = np.argmax(weights)
    relative = weights / weights[heaviest]
    if relative.mean() < 1 / 15 and relative @ relative < 4 and len(mixture) < 40:
        share = max(weights[heaviest] / weights.sum(), 0.05)
        nearest = min(mixture, key=lambda component: norm(component.mean - u[heaviest]))
        # Most of one point's offset is noise in many dimensions, so only large entries are kept.
        offset = u[heaviest] - nearest.mean
        offset[abs(offset) < np.sqrt(2 * np.log(max(u.shape[1] / 4, 1)))] = 0.0
        mixture = [*mixture, Component.round(share, nearest.mean + offset, 1.0)]
    # Truncation (Ionides 2008) stops a few points from deciding the fit.
    weights = np.minimum(weights, weights.sum() / np.sqrt(len(weights)))
    if len(mixture) < 12:
        mixture = split(mixture, effective_count(weights))
    step = 1 + len(u) // _MOST_FITTED
    heavy = weights > step * np.mean(weights)
    kept = heavy | (np.arange(len(u)) % step == 0)
    return refitted(mixture, u[kept], np.where(heavy, weights, step * weights)[kept])


def _tally(sampler: ImportanceSampler) -> Tally:
    weights = sampler.weights[sampler.inside]
    pf, squares = float(weights.sum()), np.sum(sampler.shares**2)
    relative = weights / pf
    # The largest weight counts twice: a sample has more often too few of those than too many.
    variance = max(relative @ relative - squares, 0.0) + relative.max() ** 2
    broken = sampler.failed_probability / pf
    tally = Tally("importance sampling", pf, *interval(pf, 2.05 * pf * np.sqrt(variance)))
    return replace(tally, pf=min(pf, 1.0), lower=min(tally.lower, 1.0), failed_runs=broken)
