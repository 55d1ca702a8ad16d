"""Weighted normal samples around anchors, and the derivative of their estimate."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, ndtri, softmax

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.reliability._estimate import MAX_INDEX
from rbdo_mdao.reliability._limit_state import LimitState
from rbdo_mdao.reliability.sampling._anchors import Anchor
from rbdo_mdao.reliability.sampling._crossing import Crossing, Ranking
from rbdo_mdao.reliability.sampling._estimate import (
    FailedRuns,
    Sample,
    weighted_rows,
)
from rbdo_mdao.reliability.sampling._limits import performance_at
from rbdo_mdao.reliability.sampling._points import (
    REPLICATES,
    error_of_sum,
    pick_points,
    replicated_points,
)

_CACHED = 2**14  # Samples up to this size are kept, so that derivatives need not rerun any.


class Cloud:
    """Normal samples around each anchor.

    Where clouds overlap, each counts in proportion to its density times that of its anchor. Any
    such rule is unbiased (Veach and Guibas 1995), and this one is smooth in the design.
    """

    def __init__(
        self, limit: LimitState, anchors: list[Anchor], counts: list[int], seed: int, side: float
    ) -> None:
        self._limit, self._anchors, self._counts, self._seed = limit, anchors, counts, seed
        self._side, self._centres = side, np.array([anchor.u for anchor in anchors])
        g, weights = np.empty((2, sum(counts)))
        self._sums = np.zeros(REPLICATES)
        self.inside = np.empty(g.size, dtype=bool)
        for j, replicate, rows, u, ratio in self._chunks():
            g[rows] = performance_at(limit, u, remember=g.size <= _CACHED)
            log_mixture = logsumexp(self._log_shares(u), axis=1)
            weights[rows] = ratio * np.exp(-(anchors[j].radius ** 2) / 2 - log_mixture) / counts[j]
            self.inside[rows] = (g[rows] < 0) == (side > 0)
            self._sums[replicate] += weights[rows] @ self.inside[rows]
        self._g, self.weights, self._order = g, weights, np.argsort(g)

    def _chunks(self) -> Iterator[tuple[int, int, slice, Array, Array]]:
        """Yield the anchor, the replicate, the positions, the points and their density ratio."""
        start, (width, size) = 0, self._centres.shape
        for j, count in enumerate(self._counts):
            for replicate, steps in replicated_points(count, size, self._seed, width=width):
                wide, ratio = self._anchors[j].widened(steps)
                yield j, replicate, slice(start, start + len(wide)), self._centres[j] + wide, ratio
                start += len(steps)

    def _log_shares(self, u: Array) -> Array:
        return u @ self._centres.T - np.sum(self._centres**2, axis=1)

    def _points(self, positions: Indices) -> Array:
        return pick_points((u for *_, u, _ in self._chunks()), positions)

    @cached_property
    def failed_runs(self) -> FailedRuns:
        broken = np.flatnonzero(np.isneginf(self._g))
        example = self._points(broken[:1])[0] if broken.size else None
        return FailedRuns(broken.size, self._g.size, float(self.weights[broken].sum()), example)

    @cached_property
    def _z(self) -> Array:
        """The normal scores of the ranks, summed from the side where the weights are small."""
        way = int(self._side)
        mass = np.r_[0.0, np.cumsum(self.weights[self._order[::way]])]
        return way * ndtri(np.minimum(mass, 1.0))[::way]

    def sample(self) -> Sample:
        width = min(5 / np.sqrt(self._counts[0]), 0.3)
        reach = MAX_INDEX + 1
        return Sample(
            self._limit,
            Ranking(self._g[self._order], self._z, lambda z: width, (-reach, reach)),
            lambda ranks: self._points(self._order[ranks]),
            standard_error=float(error_of_sum(self._sums)),
            score=self._score,
            prefers_score=False,
            failed_runs=self.failed_runs,
        )

    def _score(self) -> tuple[Array, Array]:
        response = self._limit.response
        sums = np.zeros((REPLICATES, response.p.size))
        for _, replicate, rows, u, _ in self._chunks():
            with np.errstate(all="ignore"):
                weights = self._side * self.weights[rows] * self.inside[rows]
                sums[replicate] += weights @ response.transform.score(u)
        return sums.sum(axis=0), error_of_sum(sums)

    def slope(self, crossing: Crossing) -> tuple[Array, Array]:
        """Return the derivative of the index, whose samples follow the anchors, and its error."""
        limit, band = self._limit, self._order[crossing.band]
        u, owners = self._points(band), np.searchsorted(np.cumsum(self._counts), band, "right")
        terms = weighted_rows(limit, limit.sensitivity, u, crossing.by_value)
        pushes = weighted_rows(limit, limit.gradient, u, crossing.by_value)
        total, noise = terms.sum(axis=0), np.zeros(terms.shape[1])
        for j, pull in enumerate(self._pulls_of_weights(crossing)):
            anchor, own = self._anchors[j], owners == j
            pull = pull + pushes[own].sum(axis=0)
            # As the anchor moves outward the samples keep pace with the limit state, and most of
            # their noise cancels. Its sideways motion adds nothing but noise.
            outward = anchor.motion(anchor.direction)
            sideways = anchor.motion(pull - (pull @ anchor.direction) * anchor.direction)
            total += (pull @ anchor.direction) * outward + sideways
            terms[own] += np.outer(pushes[own] @ anchor.direction, outward)
            noise += sideways**2
        return total, np.sqrt(noise + np.sum(terms**2, axis=0))

    def _pulls_of_weights(self, crossing: Crossing) -> Array:
        """Return the derivative of the index in each anchor that comes through the weights."""
        way, z = int(self._side), np.where(crossing.by_edge, self._z[1:-1], 0.0)
        by_mass = way * crossing.by_edge * np.sqrt(2 * np.pi) * np.exp(z**2 / 2)
        by_log_weight = np.empty(self._g.size)
        by_log_weight[self._order[::way]] = np.r_[np.cumsum(by_mass[::-way])[::-1], 0.0]
        by_log_weight *= self.weights

        centres, pulls = self._centres, np.zeros(self._centres.shape)
        for j, _, rows, u, _ in self._chunks():
            shares = by_log_weight[rows, None] * softmax(self._log_shares(u), axis=1)
            pulls += 2 * shares.sum(axis=0)[:, None] * centres - shares.T @ u
            pulls[j] -= shares.sum() * centres[j] + shares.sum(axis=0) @ centres
        return pulls
