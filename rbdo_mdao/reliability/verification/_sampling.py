"""Estimators that count failed points, and so assume nothing about the shape of a region."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.linalg import norm
from numpy.typing import NDArray
from scipy.special import betaincinv, ndtr

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability.verification._mixture import (
    Component,
    defended,
    log_density,
    refitted,
    rescaled,
    split,
)
from rbdo_mdao.reliability.verification._runs import (
    Metered,
    Precision,
    Tally,
    fails,
    interval,
    sobol_normals,
)

_MOST_ENTRIES = 2**21  # of one batch
_MOST_FITTED = 3000  # failures
IN_VAIN = 10_000  # Runs without a failure after which plain sampling settles for a bound.
_PATIENCE = 4000  # Runs after which a proposal that still gives wild weights is abandoned.


class PlainSampler:
    """Sampling of the inputs' own law. Its binomial interval is on the safe side for Sobol."""

    def __init__(self, limit: Metered, rng: np.random.Generator) -> None:
        self.limit, self.rng = limit, rng
        self.count = self.failed = self.broken = 0
        # A table of samples is drawn without replacement: a row seen twice is no new evidence.
        rows = limit.response.law.table_rows
        self._unseen = None if rows is None else rng.permutation(rows)

    @property
    def exhausted(self) -> bool:
        return self._unseen is not None and not self._unseen.size

    def _draw(self, count: int) -> Array:
        if self._unseen is None:
            return sobol_normals(count, self.limit.size, self.rng)
        rows, self._unseen = self._unseen[:count], self._unseen[count:]
        return self.limit.response.law.points_of(rows)

    def add(self, count: int) -> Tally:
        count = min(count, self.limit.left, max(_MOST_ENTRIES // self.limit.size, 64))
        self.limit.require(max(count, 1))
        g = self.limit.values(self._draw(count), remember=False)
        self.count += g.size
        self.failed += int(fails(g).sum())
        self.broken += int(np.isnan(g).sum())
        k, n = self.failed, self.count
        lower = betaincinv(k, n - k + 1, 0.025) if k else 0.0  # Clopper and Pearson (1934)
        upper = betaincinv(k + 1, n - k, 0.975) if k < n else 1.0
        return Tally("plain sampling", k / n, lower, upper, failed_runs=self.broken / (k or 1))

    def finish(self, tally: Tally, precision: Precision) -> Tally:
        while self.limit.left > 0 and not (precision.reached(tally) or self.exhausted):
            if self.count >= IN_VAIN and not self.failed:
                break
            excess = ((tally.upper - tally.lower) / (2 * precision.rtol * (tally.pf or 1e-9))) ** 2
            more = int(self.count * min(excess - 1, 3)) + 32
            tally = self.add(more if self.failed else min(more, IN_VAIN - self.count))
        return tally


@dataclass(frozen=True)
class _Stage:
    """The failures among `count` points from one proposal, and their likelihood ratios."""

    count: int
    u: Array
    ratios: Array
    broken: NDArray[np.bool_]
    #: How much each point counts. It is settled before the stage runs, which keeps out bias.
    weight: float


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
    stages: list[_Stage] = []
    tally, seen, count = None, 0, 128 + 16 * len(points) + 2 * limit.size
    u, weights = np.zeros((0, limit.size)), np.zeros(0)
    while (count := min(count, limit.left, max(_MOST_ENTRIES // limit.size, 64))) >= 16:
        proposal = defended(mixture, radius)
        known = _effective(weights)
        stages.append(_run_stage(limit, proposal, count, 1 + min(known, 300.0), rng))
        seen += count
        u = np.vstack([stage.u for stage in stages])
        total = sum(stage.weight * stage.count for stage in stages)
        weights = np.concatenate([stage.weight / total * stage.ratios for stage in stages])
        count = max(count, seen // 2)
        if _effective(weights) >= 30:
            tally = _tally(stages, weights, total)
            # One heavy weight hints at others like it that have not come up.
            even = weights.max() < 0.5 * precision.rtol * tally.pf
            if precision.reached(tally) and (even or 3 * tally.upper < precision.negligible):
                break
            excess = ((tally.upper - tally.lower) / (2 * precision.rtol * tally.pf)) ** 2
            count = int(seen * np.clip(0.7 * (excess - 1), 0.1, 0.7))
        elif tally is not None:
            tally = _tally(stages, weights, total)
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


def _run_stage(
    limit: Metered, proposal: list[Component], count: int, weight: float, rng: np.random.Generator
) -> _Stage:
    ends = np.cumsum([component.share for component in proposal])
    which = np.searchsorted(ends / ends[-1], (np.arange(count) + rng.random()) / count)
    u = sobol_normals(count, limit.size, rng)
    for k, component in enumerate(proposal):
        u[which == k] = component.draw(u[which == k])
    g = limit.values(u, remember=False)
    u, g = u[fails(g)], g[fails(g)]
    ratios = np.exp(-np.sum(u * u, axis=1) / 2 - log_density(proposal, u))
    return _Stage(count, u, ratios, np.isnan(g), weight)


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
        mixture = split(mixture, _effective(weights))
    step = 1 + len(u) // _MOST_FITTED
    heavy = weights > step * np.mean(weights)
    kept = heavy | (np.arange(len(u)) % step == 0)
    return refitted(mixture, u[kept], np.where(heavy, weights, step * weights)[kept])


def _effective(weights: Array) -> float:
    """Return the number of equal weights that would be as precise (Kish 1965)."""
    return float(1 / np.sum((weights / weights.sum()) ** 2)) if weights.any() else 0.0


def _tally(stages: list[_Stage], weights: Array, total: float) -> Tally:
    pf = float(weights.sum())
    squares = sum(stage.count * (stage.weight / total) ** 2 for stage in stages)
    relative = weights / pf
    # The largest weight counts twice: a sample has more often too few of those than too many.
    variance = max(relative @ relative - squares, 0.0) + relative.max() ** 2
    broken = float(relative @ np.concatenate([stage.broken for stage in stages]))
    tally = Tally("importance sampling", pf, *interval(pf, 2.05 * pf * np.sqrt(variance)))
    return replace(tally, pf=min(pf, 1.0), lower=min(tally.lower, 1.0), failed_runs=broken)
