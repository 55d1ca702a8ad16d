"""Importance sampling by fixed points that follow the anchors, smoothly in the design."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import ndtri, softmax

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.reliability._estimate import MAX_INDEX
from rbdo_mdao.reliability._limit_state import LimitState
from rbdo_mdao.reliability.sampling._anchors import Anchor
from rbdo_mdao.reliability.sampling._crossing import Crossing, Ranking
from rbdo_mdao.reliability.sampling._estimate import FailedRuns, Sample, weighted_rows
from rbdo_mdao.reliability.sampling._limits import Runs
from rbdo_mdao.reliability.sampling._points import (
    REPLICATES,
    error_of_sum,
    pick_points,
    replicated_points,
)
from rbdo_mdao.reliability.sampling.importance._mixture import Mixture

_CACHED = 2**14  # Samples up to this size are kept, so that derivatives need not rerun any.


class Cloud:
    """A normal cloud of `counts` points around each anchor."""

    def __init__(
        self, limit: LimitState, anchors: list[Anchor], counts: list[int], seed: int, side: float
    ) -> None:
        self._limit, self._anchors, self._counts, self._seed = limit, anchors, counts, seed
        self._side, total = side, sum(counts)
        means, spreads = np.array([a.u for a in anchors]), np.array([a.spread for a in anchors])
        self._mixture = Mixture.around(means, np.array(counts), spreads)
        runs, chunks = Runs(limit), []
        self._g, self.weights = np.zeros((2, total))  # No point is kept, only these two numbers.
        for _, replicate, rows, u in self._chunks():
            self._g[rows] = runs.at(u, remember=total <= _CACHED)
            self.weights[rows] = self._mixture.ratios(u) / total
            chunks.append((replicate, rows))
        self.inside = (self._g < 0) == (side > 0)
        self.failed_runs = FailedRuns.among([runs], float(self.weights @ np.isneginf(self._g)))
        self._order, self._sums = np.argsort(self._g), np.zeros(REPLICATES)
        for replicate, rows in chunks:
            self._sums[replicate] += self.weights[rows] @ self.inside[rows]

    def _chunks(self) -> Iterator[tuple[int, int, slice, Array]]:
        """Yield the anchor, the replicate, the positions and the points."""
        start, size, width = 0, self._limit.size, len(self._counts)
        for j, (anchor, count) in enumerate(zip(self._anchors, self._counts, strict=True)):
            for replicate, steps in replicated_points(count, size, self._seed, width=width):
                yield (
                    j,
                    replicate,
                    slice(start, start + len(steps)),
                    anchor.u + anchor.spread * steps,
                )
                start += len(steps)

    def _points(self, positions: Indices) -> Array:
        return pick_points((u for *_, u in self._chunks()), positions)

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
        for _, replicate, rows, u in self._chunks():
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

        pulls = np.zeros((len(self._anchors), self._limit.size))
        for j, _, rows, u in self._chunks():
            shares = softmax(self._mixture.log_densities(u), axis=1).T
            pulls[j] -= by_log_weight[rows] @ u
            for k, anchor in enumerate(self._anchors):
                # Only the motion of a point against a component changes that one's density.
                pull = (by_log_weight[rows] * shares[k]) @ (u - anchor.u) / anchor.spread**2
                pulls[j] += pull
                pulls[k] -= pull
        return pulls
