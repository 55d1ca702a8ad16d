"""A limit state as Gaussian processes know it: its value, its slope, and how sure they are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.linalg import norm
from scipy.spatial import KDTree

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.gaussian_process._fit import Fit, fit
from rbdo_mdao.reliability._limit_state import (
    LimitState,
    OutputLimit,
    SystemLimit,
    rebound,
    sides_of,
)
from rbdo_mdao.reliability.learning._edges import Edge, masked
from rbdo_mdao.reliability.learning._evidence import Evidence
from rbdo_mdao.reliability.surrogates._boundary import BoundaryPiece
from rbdo_mdao.reliability.surrogates._kriging import KrigingPiece
from rbdo_mdao.reliability.surrogates._surrogate import Surrogate, SurrogateResponse

_OWN_PROCESS = 3  # Up to this many outputs have a process each; more share one.


@dataclass(frozen=True)
class Belief:
    """Of each of some points: g in standard deviations of its error, and that error in u."""

    score: Array
    blur: Array
    #: The one-sided limit whose error decides there.
    side: Indices


def fitted(
    evidence: Evidence, sides: list[OutputLimit], fits: dict[bytes, Fit]
) -> tuple[KrigingPiece, Array]:
    """Return one process for the outputs of these limits, and its leave-one-out residuals."""
    rows = np.unique([side.row for side in sides])
    data, used = evidence.observations(sides)
    bounds = [[side.bound for side in sides if side.row == row] for row in rows]
    levels = np.transpose([(min(each), max(each)) for each in bounds])
    fits[rows.tobytes()] = fit(data, levels, fits.get(rows.tobytes()))
    piece = KrigingPiece(rows, evidence.chart, fits[rows.tobytes()])
    residuals = np.full((len(evidence.x), rows.size), np.nan)
    residuals[used] = piece.left_out(data.y)
    return piece, residuals


class Learned:
    """The members of a limit state that matter, fitted to the evidence.

    Points are given as v: u, and then the deterministic parameters, which may be left out. Its g is
    the least or the greatest of the members', each in units of its output's scale. An edge is one
    more way to fail, with an output of its own.
    """

    def __init__(
        self, limit: LimitState, evidence: Evidence, fits: dict[bytes, Fit], edges: Sequence[Edge]
    ) -> None:
        """`fits` holds the earlier fits of any outputs, and gains the new ones."""
        self.evidence, self._frame, self.edges = evidence, evidence.frame, edges
        self._event = evidence.that_matter(limit)
        self.sides = list(dict.fromkeys(sides_of(self._event)))
        self.rows = np.unique([side.row for side in self.sides])
        groups = self.rows[:, None] if self.rows.size <= _OWN_PROCESS else [self.rows]
        found = [
            fitted(evidence, [s for s in self.sides if s.row in rows], fits) for rows in groups
        ]
        self.pieces = [piece for piece, _ in found]
        #: Leave-one-out residuals of the outputs at each run; NaN where it took no part.
        self.residuals = np.hstack([residuals for _, residuals in found])

        added = self.rows.max() + 1 + np.arange(len(edges))
        ends = [OutputLimit(limit.response, row, 1.0, 0.0) for row in added.tolist()]
        self._pieces: list[KrigingPiece | BoundaryPiece] = [*self.pieces]
        self._pieces += map(Edge.piece, edges, added.tolist())
        self._sides, self._rows = [*self.sides, *ends], np.r_[self.rows, added]
        if edges:
            self._event = SystemLimit(limit.response, (self._event, *ends), series=True)
        self._columns = np.searchsorted(self._rows, [side.row for side in self._sides])
        self._signs, self._bounds = np.transpose([(s.sign, s.bound) for s in self._sides])
        scales = np.concatenate([piece.scales for piece in self._pieces])
        self._factors = self._signs / scales[self._columns]

    def limit_state(self) -> LimitState:
        """Return it as a limit state that any estimator can run on."""
        pieces = [replace(p, rows=np.searchsorted(self._rows, p.rows)) for p in self._pieces]
        response = SurrogateResponse(self._frame.response, Surrogate([*pieces], self._rows.size))
        return rebound(self._event, response, self._rows)

    def of_runs(self, x: Array, y: Array) -> Array:
        """Return g from the values `y` of `rows`; NaN for a failed run that no edge explains."""
        if not self.edges:
            return self._of_outputs(y)
        y = masked(self.edges, x, y, self.rows)
        predicted, failed = self._outputs(x), np.isnan(y).any(axis=1, keepdims=True)
        outputs, heights = np.split(predicted, [self.rows.size], axis=1)
        explained = np.transpose([edge.explains(x) for edge in self.edges]) & failed
        heights = np.where(explained, np.minimum(heights, -1e-9), np.maximum(heights, 1e-9))
        y = np.where(explained.any(axis=1, keepdims=True), outputs, y)
        return self._of_outputs(np.c_[y, heights])

    def at_runs(self, x: Array) -> tuple[Array, Array]:
        """Return g at some past runs, and g as the other runs predict it there."""
        evidence, chart, left_out = self.evidence, self.evidence.chart, self._outputs(x)
        y = self._frame.response.evaluator.values(x, rows=self.rows)[:, self.rows]
        others = y - self.residuals[KDTree(chart(evidence.x)).query(chart(x))[1]]
        own = left_out[:, : self.rows.size]
        own[:] = np.where(np.isnan(others), own, others)
        return self.of_runs(x, y), self._of_outputs(left_out)

    def edge_at(self, v: Array) -> Indices:
        """Return the number of the edge that decides at each point; negative where none does."""
        if not self.edges:
            return np.full(len(v), -1)
        return self._combined(self._by_side(self._outputs(self._inputs(v))))[1] - len(self.sides)

    def noise(self, u: Array) -> float:
        """Return the standard deviation of the true g's noise near a point."""
        pairs = zip(self.sides, self._factors, strict=False)
        return max(side.noise(u).value * abs(factor) for side, factor in pairs)

    def values(self, v: Array) -> Array:
        return self._of_outputs(self._outputs(self._inputs(v)))

    def tangents(self, v: Array) -> tuple[Array, Array]:
        """Return g and dg/du at each point."""
        g, side = self._combined(self._by_side(self._outputs(self._inputs(v))))
        return g, self._gradients(v, side)

    def belief(self, v: Array) -> Belief:
        x, rows = self._inputs(v), self._rows[self._columns]
        scores, errors = np.empty((2, len(v), rows.size))
        for piece in self._pieces:
            own = np.isin(rows, piece.rows)
            columns = np.searchsorted(piece.rows, rows[own])
            scores[:, own], errors[:, own] = piece.scores(x, self._bounds[own], columns)
        score, side = self._combined(self._signs * scores)
        error = errors[np.arange(len(x)), side] * abs(self._factors[side])
        return Belief(score, error / (norm(self._gradients(v, side), axis=1) + 1e-300), side)

    def covariance(self, v: Array, side: Indices) -> Array:
        """Return that of the errors at some points, each of its own side, but for a factor."""
        x, total = self._inputs(v), np.zeros((len(v), len(v)))
        for piece in self._pieces:
            own = np.flatnonzero(np.isin(self._rows[self._columns[side]], piece.rows))
            if own.size:
                total[np.ix_(own, own)] = piece.covariance(x[own])
        return total

    def _inputs(self, v: Array) -> Array:
        return self._frame.inputs(v if v.shape[1] == self._frame.size else self._frame.padded(v))

    def _outputs(self, x: Array) -> Array:
        return np.hstack([piece.values(x) for piece in self._pieces])

    def _of_outputs(self, y: Array) -> Array:
        return self._combined(self._by_side(y))[0]

    def _by_side(self, y: Array) -> Array:
        return self._factors * (y[:, self._columns] - self._bounds)

    def _combined(self, table: Array) -> tuple[Array, Indices]:
        """Return the event's value from a column for each side, and the side that gives it."""
        points, places = np.arange(len(table)), {side: i for i, side in enumerate(self._sides)}

        def deciding(event: LimitState) -> Indices:
            if isinstance(event, OutputLimit):
                return np.full(len(table), places[event])
            assert isinstance(event, SystemLimit)
            sides = np.column_stack([deciding(member) for member in event.members])
            best = (np.argmin if event.series else np.argmax)(table[points[:, None], sides], axis=1)
            return sides[points, best]

        side = deciding(self._event)
        return table[points, side], side

    def _gradients(self, v: Array, side: Indices) -> Array:
        x, response = self._inputs(v), self._frame.response
        slopes, rows = np.zeros(x.shape), self._rows[self._columns[side]]
        for piece in self._pieces:
            for column in np.flatnonzero(np.isin(piece.rows, rows)).tolist():
                own = rows == piece.rows[column]
                slopes[own] = piece.gradients(x[own], column)
        size = response.size
        return response.transform.pullback(
            v[:, :size], self._factors[side, None] * slopes[:, :size]
        )
