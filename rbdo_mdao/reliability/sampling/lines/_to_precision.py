"""Line sampling to a precision, with a fitted control variate and an audit.

A fitted surface gives the probability on a large pool of lines without running the model. The model
runs on a few of them, to measure what that sum misses. Each batch uses a surface fitted to earlier
batches only, so the estimate is unbiased.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm
from scipy.special import ndtr, ndtri, stdtrit

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao._errors import BudgetEndedError
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability._noise import WITHIN
from rbdo_mdao.reliability.sampling._budget import Metered, Precision, Tally, fails, interval
from rbdo_mdao.reliability.sampling.lines._lines import Lines
from rbdo_mdao.reliability.sampling.lines._pool import Pool, error_of_parts
from rbdo_mdao.reliability.sampling.lines._sampler import LineSampler

_LEAST_LINES = 32  # Fewer say too little about their own scatter.
_SUSPICION = 12  # Lines to run for each rtol of one line's own half-width, up to the next number.
_AMPLE_LINES = 300
_MOST_KEPT = 200  # points of the surface, for the next design
_RIVAL_VARIANCE = 2.5  # of one run of importance sampling over pf squared, on almost any surface
_STOPPING = 1.1  # Sampling stops when the scatter looks small, which flatters it.
# The part of rtol that is set aside for what scatter cannot show: the tolerance of the roots, the
# cut ends of the lines, and regions too remote to be sampled.
_UNSEEN = 0.4
_NARROWEST = 0.6  # The audit is sized for rtol, and cannot back a much finer claim.


@dataclass(frozen=True)
class Crossed:
    """Lines of the pool on which the model ran."""

    lines: Lines
    root: Array
    slope: Array
    #: Where each enters its territory.
    start: Array

    def __add__(self, other: "Crossed") -> "Crossed":
        pairs = (self.root, other.root), (self.slope, other.slope), (self.start, other.start)
        return Crossed(self.lines + other.lines, *map(np.concatenate, pairs))


@dataclass(frozen=True)
class Batch:
    """An unbiased estimate of the pool's probability from one batch of lines."""

    weight: float
    #: The control variate's sum, by independent part of the pool and by region.
    predicted: Array
    #: Each line's estimate of what that sum misses.
    misses: Array
    region: Indices


@dataclass
class _KeptSurface:
    """Points of the failure surface at earlier designs."""

    points: Array | None = None


class PooledLines:
    """Chooses the lines to run in the regions at `points`; see the module's description."""

    def __init__(
        self,
        limit: Metered,
        points: Array,
        planes: Array | None,
        precision: Precision,
        rng: np.random.Generator,
    ) -> None:
        self.limit, self.precision, self.rng = limit, precision, rng
        self.pool = Pool(limit, points, planes, precision.rtol, rng)
        self.crossed: Crossed | None = None
        self.batches: list[Batch] = []
        self._audited: list[tuple[Array, Array]] = []

    def run(self, memory: Memory, audits: int) -> Tally | None:
        """Return the estimate, or None if lines do not suit the problem or cannot be afforded."""
        kept = memory.state(_KeptSurface)
        earlier = np.zeros((0, self.limit.size)) if kept.points is None else kept.points
        regions, budget = len(self.pool.points), self.limit.left
        count: int | None = 4 * regions + (4 if len(earlier) else min(self.limit.size + 8, 28))
        tally = None
        with suppress(BudgetEndedError):
            while count:
                self.pool.learn(self._surface(), earlier)
                crossed, mass = self._run_batch(count, len(earlier))
                checks = audits // 2 if len(self.batches) < 2 else min(count // 4, audits // 5) + 2
                if not self._audit(crossed, mass, checks):
                    return None
                if not self.batches:  # The first batch only teaches the surface.
                    count = _LEAST_LINES + 2 * regions
                    continue
                tally, scatter, pool_error = self._tally()
                if tally is None:
                    return None
                cost = (budget - self.limit.left) / len((self.crossed or crossed).root)
                count = self._more(tally, scatter, pool_error, cost, len(earlier))
        if count is None:
            return None
        kept.points = np.vstack([self.pool.moved(earlier), self._surface()])[-_MOST_KEPT:]
        return tally

    def _more(
        self, tally: Tally, scatter: float, pool_error: float, cost: float, inherited: int
    ) -> int | None:
        """Return how many more lines to run at `cost` runs each, or None to give lines up."""
        rtol, counted = self.precision.rtol, sum(len(batch.misses) for batch in self.batches)
        # The worse the surface fits, the likelier it is that a few lines miss by far more.
        least = min(_SUSPICION * scatter * np.sqrt(counted) / rtol, _AMPLE_LINES) - inherited / 2
        ample = counted >= least or 3 * tally.upper < self.precision.negligible
        if self.precision.reached(tally) and ample:
            return 0
        room = rtol**2 * (1 - _UNSEEN**2) - pool_error**2
        needed = counted * (scatter**2 / room - 1) if room > 0 else np.inf
        rival = _RIVAL_VARIANCE * (2 / rtol) ** 2
        if (room <= 0 or counted > 100) and min(needed * cost, self.limit.left) > rival:
            return None
        wanted = np.clip(max(0.8 * needed, least - counted), 12, counted)
        count = int(min(wanted, self.limit.left / cost / 1.2))
        return count if count >= 4 else 0

    def _surface(self) -> Array:
        """Return the points of the failure surface found so far."""
        if (crossed := self.crossed) is None:
            return np.zeros((0, self.limit.size))
        return crossed.lines.points(crossed.root)[crossed.root > crossed.start]

    def _run_batch(self, count: int, inherited: int) -> tuple[Crossed, Array]:
        """Return more lines, and the probability that each stands for among them."""
        pool = self.pool
        chosen, chance = pool.choose(count, self.rng)
        lines, start, predicted = pool.lines(chosen), pool.start[chosen], pool.predicted
        factor = pool.weight[chosen] / chance
        # An error of a root changes its line's probability by this many times as much.
        hazard = 1 + pool.indices[lines.region]
        part = factor * predicted[chosen] / (pool.weight @ predicted or 1.0)
        tol = self.precision.rtol / (3 * hazard * np.clip(part, 0.1, 1.0))
        sampler, ends = LineSampler(self.limit, lines), (start, np.maximum(start, pool.end))
        crossings, roots = sampler.once(pool.root[chosen], *self._slopes(lines), ends, tol)
        found = crossings.probabilities(start, pool.end)
        crossed = Crossed(lines, roots.t, roots.slope, start)
        if self.crossed is not None:
            # Later batches count for more, as their surface has seen more.
            weight = len(self.crossed.root) + inherited
            misses = factor * (found - predicted[chosen])
            self.batches.append(Batch(weight, pool.sums(predicted), misses, lines.region))
        self.crossed = crossed if self.crossed is None else self.crossed + crossed
        return crossed, factor * found / count

    def _slopes(self, lines: Lines) -> tuple[Array, Array]:
        """Return the slope that each line is expected to have, and its relative error."""
        centre_g, region = self.limit.value(self.limit.centre()), lines.region
        slope = (centre_g or 1.0) / self.pool.indices[region]
        doubt = np.full(len(region), np.inf)
        if (past := self.crossed) is None:
            return slope, doubt
        for k in np.unique(region):
            known = (past.lines.region == k) & (past.slope > 0)
            if known.sum() < 6:
                continue
            logs, x = np.log(past.slope[known]), past.lines.feet[known]
            mean, trend, misses = logs.mean(), np.zeros(x.shape[1]), logs - logs.mean()
            if len(x) > 2 * x.shape[1] + 4:
                trend = np.linalg.solve(x.T @ x + np.eye(x.shape[1]), x.T @ misses)
                misses = (misses - x @ trend) / (1 - x.shape[1] / len(x))
            slope[region == k] = np.exp(mean + lines.feet[region == k] @ trend)
            doubt[region == k] = np.sqrt(np.mean(misses**2)) + 0.03
        return slope, doubt

    def _audit(self, crossed: Crossed, mass: Array, count: int) -> bool:
        """Return whether points beyond the roots fail, and points short of them do not."""
        if not mass.any():
            return False
        which = self.rng.choice(len(mass), count, p=mass / mass.sum())
        root, deep = crossed.root[which], 2 * count // 3
        # Depths are spread over the line's probability, and down to where little of it is left.
        strata = (np.arange(deep) + self.rng.random(deep)) / deep
        floor = self.precision.rtol / 3
        left = floor + (0.9 - floor) * strata**2
        gaps = np.geomspace(0.15, 0.7 * root.max(initial=1.0) + 0.5, count - deep)
        t = np.r_[-ndtri(left * ndtr(-root[:deep])), root[deep:] - gaps]
        asked = t > crossed.start[which]
        inner = (np.arange(count) < deep)[asked]
        g = self.limit.values(crossed.lines.points(t, which)[asked])
        self._audited.append((strata[asked[:deep]], np.isnan(g[inner])))
        unclear = abs(g) < 2 * WITHIN * self.limit.noise(self.pool.points[0]).value
        return bool(np.all((fails(g) == inner) | unclear))

    def _tally(self) -> tuple[Tally | None, float, float]:
        """Return the estimate, and the relative half-widths due to the lines and to the pool."""
        weights = np.concatenate([np.full(len(b.misses), b.weight) for b in self.batches])
        weights = weights / weights.sum()
        misses = np.concatenate([batch.misses for batch in self.batches])
        sums = np.average(
            [batch.predicted for batch in self.batches],
            weights=[batch.weight * len(batch.misses) for batch in self.batches],
            axis=0,
        )
        parts = sums.sum(axis=1)
        pf = float(parts.mean() + weights @ misses)
        if not 0 < pf < 1:
            return None, np.inf, np.inf
        # The largest miss counts twice: a skewed sample has more often too few of those than not.
        each = np.concatenate([b.misses + b.predicted.sum(axis=1).mean() for b in self.batches])
        terms = weights * (each - pf)
        error = np.sqrt(terms @ terms + np.max(terms**2))
        # A variance that rests on a few lines has few degrees of freedom (Satterthwaite 1946).
        freedom = 2 / np.sum((terms / error) ** 4) if error else np.inf
        scatter = _STOPPING * stdtrit(min(freedom, len(terms) - 1), 0.975) * error / pf
        pool_error = (error_of_parts(parts) + ndtr(-self.pool.end)) / pf
        half = float(norm([scatter, pool_error, _UNSEEN * self.precision.rtol]))
        half = max(half, _NARROWEST * self.precision.rtol)

        region = np.concatenate([batch.region for batch in self.batches])
        masses = sums.mean(axis=0) + np.bincount(region, weights * misses, sums.shape[1])
        depth, broken = map(np.concatenate, zip(*self._audited, strict=True))
        failed_runs = float(depth @ broken / depth.sum())
        ends = interval(pf, half * pf)
        tally = Tally("line sampling", pf, *ends, np.maximum(masses, 0), failed_runs)
        return tally, scatter, pool_error
