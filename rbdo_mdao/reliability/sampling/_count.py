"""Counting the failures of a stream of samples, in bounded memory."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.reliability._limit_state import LimitState
from rbdo_mdao.reliability.sampling._crossing import Ranking
from rbdo_mdao.reliability.sampling._estimate import FailedRuns, Sample
from rbdo_mdao.reliability.sampling._limits import performance
from rbdo_mdao.reliability.sampling._points import REPLICATES, error_of_sum, normal_density

_BAND = 1000  # About the most samples in the smoothing window. Each may cost a gradient.
FEW_FAILURES = 10  # Fewer failures than this give only a bound.


class Count:
    """What is kept of the samples for one limit state; it does not grow with their number."""

    def __init__(self, limit: LimitState) -> None:
        self.limit = limit
        self.failures, self.counts = np.zeros((2, REPLICATES))
        self._scores = np.zeros((REPLICATES, limit.response.p.size))
        self._scores_failures: bool | None = None
        # The values nearest zero on either side, and where they came in the sample.
        self._g, self._positions = np.zeros(0), np.zeros(0, dtype=np.intp)
        self._failed_runs = 0
        self._example: Array | None = None

    def add(self, replicate: int, u: Array, y: Array) -> None:
        g = performance(self.limit, y)
        failing, broken = g < 0, np.isneginf(g)
        self._keep_nearest(g, int(self.counts.sum()) + np.arange(g.size))
        self.counts[replicate] += g.size
        self.failures[replicate] += failing.sum()
        if broken.any():
            self._failed_runs += int(broken.sum())
            self._example = u[broken][0]

        # The score has a mean of zero, so the rarer outcome gives the same sum with less noise.
        if self._scores_failures is None:
            self._scores_failures = bool(failing.mean() <= 0.5)
        rare, sign = (failing, 1.0) if self._scores_failures else (~failing, -1.0)
        if rare.any() and self._scores.size:
            with np.errstate(all="ignore"):
                scores = self.limit.response.transform.score(u[rare])
                self._scores[replicate] += sign * scores.sum(axis=0)

    def _keep_nearest(self, g: Array, positions: Indices) -> None:
        g, positions = np.r_[self._g, g], np.r_[self._positions, positions]
        zero, room = int((g < 0).sum()), 2 * _BAND
        first, last = max(zero - room, 0), min(zero + room, g.size) - 1
        kept = np.argpartition(g, (first, last))[first : last + 1]
        self._g, self._positions = g[kept], positions[kept]

    def sample(self, points: Callable[[Indices], Array]) -> Sample:
        n, failures = int(self.counts.sum()), self.failures.sum()
        order = np.argsort(self._g)
        below = failures - (self._g < 0).sum() + np.arange(order.size + 1)

        def width(z: float) -> float:
            # The bias goes as the width squared, and so keeps in step with the standard error.
            rare = n * ndtr(z) * ndtr(-z)
            return float((np.sqrt(rare) + (2 * n * normal_density(z) / _BAND) ** 2) ** -0.5)

        def score() -> tuple[Array, Array]:
            return self._scores.sum(axis=0) / n, error_of_sum(self._scores) / n

        end = float(ndtri(3 / n))
        scatter = float(error_of_sum(self.failures - failures * self.counts / n))
        return Sample(
            self.limit,
            Ranking(self._g[order], ndtri(below / n), width, (end, -end)),
            lambda ranks: points(self._positions[order[ranks]]),
            standard_error=max(scatter, 1.0) / n,
            score=score,
            prefers_score=min(failures, n - failures) >= 3 * FEW_FAILURES,
            failed_runs=FailedRuns(self._failed_runs, n, self._failed_runs / n, self._example),
        )
