"""A limit state as Gaussian processes know it: its value, its slope, and how sure they are."""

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
from rbdo_mdao.reliability.learning._evidence import Evidence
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
    the least or the greatest of the members', each in units of its output's scale.
    """

    def __init__(self, limit: LimitState, evidence: Evidence, fits: dict[bytes, Fit]) -> None:
        """`fits` holds the earlier fits of any outputs, and gains the new ones."""
        self.evidence, self._frame = evidence, evidence.frame
        self._event = evidence.that_matter(limit)
        self.sides = list(dict.fromkeys(sides_of(self._event)))
        self.rows = np.unique([side.row for side in self.sides])
        self._columns = np.searchsorted(self.rows, [side.row for side in self.sides])
        self._signs, self._bounds = np.transpose([(s.sign, s.bound) for s in self.sides])
        groups = self.rows[:, None] if self.rows.size <= _OWN_PROCESS else [self.rows]
        found = [
            fitted(evidence, [s for s in self.sides if s.row in rows], fits) for rows in groups
        ]
        self.pieces = [piece for piece, _ in found]
        #: Leave-one-out residuals of the outputs at each run; NaN where it took no part.
        self.residuals = np.hstack([residuals for _, residuals in found])
        scales = np.concatenate([piece.fit.warp.scale for piece in self.pieces])
        self._factors = self._signs / scales[self._columns]

    def limit_state(self) -> LimitState:
        """Return it as a limit state that any estimator can run on."""
        pieces = [replace(p, rows=np.searchsorted(self.rows, p.rows)) for p in self.pieces]
        response = SurrogateResponse(self._frame.response, Surrogate([*pieces], self.rows.size))
        return rebound(self._event, response, self.rows)

    def of_outputs(self, y: Array) -> Array:
        """Return g from the values of `rows`."""
        return self._combined(self._by_side(y))[0]

    def at_runs(self, x: Array) -> tuple[Array, Array]:
        """Return g at some past runs, and g as the other runs predict it there."""
        evidence, chart = self.evidence, self.evidence.chart
        y = self._frame.response.evaluator.values(x, rows=self.rows)[:, self.rows]
        residuals = self.residuals[KDTree(chart(evidence.x)).query(chart(x))[1]]
        return self.of_outputs(y), self.of_outputs(
            np.where(np.isnan(residuals + y), self._outputs(x), y - residuals)
        )

    def values(self, v: Array) -> Array:
        return self.of_outputs(self._outputs(self._inputs(v)))

    def tangents(self, v: Array) -> tuple[Array, Array]:
        """Return g and dg/du at each point."""
        g, side = self._combined(self._by_side(self._outputs(self._inputs(v))))
        return g, self._gradients(v, side)

    def belief(self, v: Array) -> Belief:
        x, scores, errors = self._inputs(v), [], []
        for piece in self.pieces:
            z, warp = piece.chart(x), piece.fit.warp
            mean, std = piece.fit.process.mean(z), piece.fit.process.std(z)
            errors.append(std * warp.scale * warp.stretch(warp.inverse(mean)))
            scores.append((mean, std))
        mean, std = (np.hstack(parts)[:, self._columns] for parts in zip(*scores, strict=True))
        score, side = self._combined(self._signs * (mean - self._warped_bounds()) / std)
        error = np.hstack(errors)[np.arange(len(x)), self._columns[side]] * abs(self._factors[side])
        return Belief(score, error / (norm(self._gradients(v, side), axis=1) + 1e-300), side)

    def covariance(self, v: Array, side: Indices) -> Array:
        """Return that of the errors at some points, each of its own side, but for a factor."""
        x, total = self._inputs(v), np.zeros((len(v), len(v)))
        for piece in self.pieces:
            own = np.flatnonzero(np.isin(self.rows[self._columns[side]], piece.rows))
            if own.size:
                total[np.ix_(own, own)] = piece.fit.process.covariance(piece.chart(x[own]))
        return total

    def _inputs(self, v: Array) -> Array:
        return self._frame.inputs(v if v.shape[1] == self._frame.size else self._frame.padded(v))

    def _outputs(self, x: Array) -> Array:
        return np.hstack([piece.values(x) for piece in self.pieces])

    def _by_side(self, y: Array) -> Array:
        return self._factors * (y[:, self._columns] - self._bounds)

    def _warped_bounds(self) -> Array:
        warped = np.empty(len(self.sides))
        for piece in self.pieces:
            table = piece.fit.warp(np.repeat(self._bounds[:, None], piece.rows.size, axis=1))
            sides, columns = np.nonzero(self.rows[self._columns, None] == piece.rows)
            warped[sides] = table[sides, columns]
        return warped

    def _combined(self, table: Array) -> tuple[Array, Indices]:
        """Return the event's value from a column for each side, and the side that gives it."""
        points, places = np.arange(len(table)), {side: i for i, side in enumerate(self.sides)}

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
        slopes, rows = np.zeros(x.shape), self.rows[self._columns[side]]
        for piece in self.pieces:
            for column in np.flatnonzero(np.isin(piece.rows, rows)).tolist():
                own = rows == piece.rows[column]
                slopes[own] = piece.gradients(x[own], column)
        size = response.size
        return response.transform.pullback(
            v[:, :size], self._factors[side, None] * slopes[:, :size]
        )
