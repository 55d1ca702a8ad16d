"""Runs that a learned limit state does not explain, which may lie in another failure region."""

import numpy as np
from numpy.linalg import norm

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability.learning._learner import Learner
from rbdo_mdao.reliability.sampling._budget import fails
from rbdo_mdao.reliability.search._bands import BAND_STRIDE, find_band

# Distances in u: by which a prediction may miss, and within which a known region hides nothing.
_EXPLAINED, _SHALLOW = 0.3, 2.0
_EVEN = 0.4  # With such a pf the centre is about on the limit, and gives no scale for g.
_MAJOR = 0.5  # A design point this much farther than the nearest has been learnt well too.
_FACING = 0.8  # A probe with this share of its distance along one's direction is in its region.
# Shares of g at the centre:
_CLEARLY_SAFE = 0.15
_NEAR_MISS, _UNEXPECTED = 0.7, 0.2  # A probe that is this low, and by this much, is a lead.
_OUTLIER = 6.0  # times the median miss at the probes
_SAME_SLOPE = 0.4  # The share of a predicted change by which the true one may differ.


def leads(learner: Learner, settled: set[bytes]) -> Array:
    """Return the points in u from which to look for another region, the most telling first.

    `settled` holds the runs that have been looked into, and gains those of this call.
    """
    learned, evidence, size = learner.learned, learner.learned.evidence, learner.limit.size
    centre = learned.values(np.zeros((1, size))).item()
    if centre <= 0 or learner.outlook.pf > _EVEN:
        return np.zeros((0, size))
    # Any run may contradict the fit. Only probes are expected to be explained without themselves.
    others = norm(evidence.v, axis=1) < 1.2 * norm(learner.probes[0], axis=1).max()
    v, x = np.concatenate([learner.probes, [evidence.v[others], evidence.x[others]]], axis=1)
    is_probe = np.arange(len(v)) < learner.probes.shape[1]
    g, predicted = learned.at_runs(x)
    fitted, slopes = learned.tangents(v)
    radii = norm(learner.outlook.points, axis=1)
    index = float(radii[0])
    # A fit is steep across a jump, which must not make a miss seem small.
    slope = np.minimum(norm(slopes, axis=1), 2 * centre / max(index, 1.0))
    miss = np.nan_to_num(predicted - g)
    failing = fails(
        learner.limit.of_outputs(learner.limit.response.evaluator.values(x, rows=learner.rows))
    )

    # An edge that lies behind the limit here may come out in front of it elsewhere.
    contrary = failing & (np.isnan(g) | (fitted > _EXPLAINED * slope))
    typical = _OUTLIER * np.median(abs(miss[is_probe]))
    outlier = is_probe & (miss > max(typical, _UNEXPECTED * centre)) & (predicted > 0)
    outlier &= g < _NEAR_MISS * centre
    plain = (abs(miss) < _EXPLAINED * slope) & ~(-g > _SHALLOW * slope)
    # A fit can pass through a probe and still put the limit on the way there far too late.
    major = radii < index + _MAJOR
    points, ways = learner.outlook.points[major], _ways_in(learner)[major]
    plain &= (v[:, :size] @ ways.T > _FACING * np.sum(points * ways, axis=1)).any(axis=1)
    hiding = is_probe & (g < 0) & ~plain & ~outlier & (learned.edge_at(v) < 0)
    _, first = np.unique(x, axis=0, return_index=True)
    new = np.isin(np.arange(len(x)), first) & [point.tobytes() not in settled for point in x]
    found = (contrary | outlier) & new
    if (hiding := hiding & new & ~found).any():
        found[hiding] = _stay_behind(learner, v[hiding], g[hiding], _CLEARLY_SAFE * centre)
    settled.update(point.tobytes() for point in x[found | hiding])
    order = np.lexsort((np.where(np.isnan(g), -np.inf, -miss), ~failing))
    return v[order[found[order]], :size]


def thin_band(learner: Learner) -> Array | None:
    """Return a point that fails on the way to the design point or the oddest probe, if one does."""
    learned, size = learner.learned, learner.limit.size
    true, predicted = learned.at_runs(learner.probes[1])
    oddest = learner.probes[0, np.argmax(np.where(true > 0, abs(true - predicted), 0)), :size]
    nearest = learner.outlook.points[0] * (0.9 if learner.outlook.pf else 1.0)
    for end in (nearest, oddest * min(1.0, learner.explored / norm(oddest))):
        expected_safe = (learned.values(np.linspace(0, 1, 12)[:, None] * end) > 0).all()
        limit = learner.limit
        band = (
            find_band(limit.values, end, BAND_STRIDE, limit.noise(end)) if expected_safe else None
        )
        if band is not None:
            return band
    return None


def _ways_in(learner: Learner) -> Array:
    """Return the direction in which each known region lies, from its point.

    That is the surface's normal. Some points have stopped short of the nearest one of their region,
    and their own direction would claim for it what lies to the side.
    """
    points = learner.outlook.points
    ways = -learner.learned.tangents(points)[1] if learner.outlook.pf else points
    return ways / (norm(ways, axis=1, keepdims=True) + 1e-300)


def _stay_behind(learner: Learner, v: Array, g: Array, safe: float) -> Array:
    """Move failing probes out of the known regions, and return which do not rise as predicted.

    Inside one region a probe can see no other, so the moved one takes its place.
    """
    learned, size = learner.learned, learner.limit.size
    ways = _ways_in(learner)
    shares = np.linspace(0, 1, 25)[:, None]
    moved, rises = [], []
    for point, value in zip(v, g, strict=True):
        u = point[:size]
        back = 2 * learner.explored * ways[np.argmax(ways @ u)]
        path = np.tile(point, (2 * len(shares), 1))
        path[:, :size] = np.vstack([u - shares * back, (1 - shares) * u])
        along = learned.values(path)
        step = min(np.flatnonzero(along + min(value - along[0], 0.0) > safe), default=-1)
        moved.append(path[step])
        rises.append(along[step] - along[0])
    y = learner.run(np.array(moved), sloped=False)[:, np.searchsorted(learner.rows, learned.rows)]
    true = learned.of_runs(learner.frame.inputs(np.array(moved)), y)
    return ~((true > 0) & (abs(true - g - rises) < _SAME_SLOPE * np.abs(rises)))
