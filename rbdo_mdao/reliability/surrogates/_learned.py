"""Failure events as surrogates know them: their values, their slopes, and how sure those are."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.reliability._limit_state import LimitState, OutputLimit, SystemLimit, sides_of
from rbdo_mdao.reliability.surrogates._edges import Edge, edges_of
from rbdo_mdao.reliability.surrogates._failed_runs import failed_runs
from rbdo_mdao.reliability.surrogates._kriging import MOST_INPUTS
from rbdo_mdao.reliability.surrogates._past_runs import PastRuns
from rbdo_mdao.reliability.surrogates._selection import Selection

_OWN_FIT = 3  # Up to this many outputs have a fit each; more share one.
_NORMAL = 1.48  # The standard deviation of a normal law, over its median size.


class Learned:
    """Some events, fitted to past runs. Each array has a column for each event or one-sided limit.

    An event's g is the least or the greatest of its limits', each in the unit that the runs give
    it. An edge is one more way to fail, for every event. Points are given as u, or as v.

    Attributes
    ----------
    sides, units
        The one-sided limits, and the unit of each.
    residuals
        For each run: each limit's g as the other runs predict it, less the true one.
    firm
        Whether there are edges, all final and of every event, and no crash misleads a bisection.
    """

    def __init__(
        self,
        limits: Sequence[LimitState],
        runs: PastRuns,
        selection: Selection,
        directions: Sequence[Array] = (),
        edges: Sequence[Edge] = (),
    ) -> None:
        self.limits, self.runs, self.edges, self._frame = limits, runs, edges, runs.frame
        sides = dict.fromkeys(side for limit in limits for side in sides_of(limit))
        self.sides = sorted(sides, key=lambda side: side.row)
        self._places = {side: i for i, side in enumerate(self.sides)}
        self._rows, self._columns = np.unique([s.row for s in self.sides], return_inverse=True)
        groups = [self.sides]
        if self._rows.size <= _OWN_FIT:
            groups = [[side for side in self.sides if side.row == row] for row in self._rows]
        fits = [selection.fit(runs, own, directions) for own in groups]
        self.pieces, self.units = [fit.piece for fit in fits], runs.units(self.sides)
        self.residuals = np.hstack([fit.residuals for fit in fits])
        self._scatter = _NORMAL * np.hstack([np.median(abs(fit.near), axis=0) for fit in fits])
        signs, self._bounds = np.transpose([(side.sign, side.bound) for side in self.sides])
        self._factors, self._boundaries = signs / self.units, [edge.piece for edge in edges]
        shared = all(edge.is_final and edge in edges_of(own) for edge in edges for own in limits)
        crashes = failed_runs(self._frame.response.evaluator).crashes
        self.firm = bool(edges and shared and not crashes)

    def values(self, v: Array) -> tuple[Array, Indices]:
        """Return each event's g, and the limit that decides it. Edges follow the last limit."""
        return self.combined(self.of_sides(v))

    def of_runs(self, y: Array, rows: Indices) -> Array:
        """Return each event's g from the model's own outputs `rows`."""
        return self.combined(self.margins(y, rows))[0]

    def margins(self, y: Array, rows: Indices) -> Array:
        """Return each limit's g from the model's own outputs `rows`."""
        columns = np.searchsorted(rows, self._rows)[self._columns]
        return self._factors * (y[:, columns] - self._bounds)

    def errors(self, v: Array, deciding: Indices) -> Array:
        """Return the standard error of each g: what a fit expects, and what it has shown."""
        x = self._inputs(v)
        own = np.hstack([piece.errors(x) for piece in self.pieces])[:, self._columns] / self.units
        table = [np.hypot(own, self._scatter), *(piece.errors(x) for piece in self._boundaries)]
        return np.take_along_axis(np.hstack(table), deciding, axis=1)

    def tangents(self, u: Array) -> tuple[Array, Array]:
        """Return the least g of the events, and its derivative in u."""
        g, deciding = self.values(u)
        return g.min(axis=1), self.gradients(u, deciding[np.arange(len(u)), g.argmin(axis=1)])

    def of_sides(self, u: Array) -> Array:
        """Return the g of each limit and of each edge."""
        x = self._inputs(u)
        y = np.hstack([piece.values(x) for piece in self.pieces])
        own = self._factors * (y[:, self._columns] - self._bounds)
        return np.hstack([own, *(piece.values(x) for piece in self._boundaries)])

    def of_edges(self, v: Array) -> Array:
        """Return the least g of the edges as a column, or infinity, without evaluating any fit."""
        own = (piece.values(self._inputs(v)) for piece in self._boundaries)
        return np.min([np.full((len(v), 1), np.inf), *own], axis=0)

    def gradients(self, u: Array, sides: Indices) -> Array:
        """Return the derivative in u of one limit or edge at each point."""
        x, slopes = self._inputs(u), np.zeros(u.shape)
        columns = [(piece, i) for piece in self.pieces for i in range(piece.rows.size)]
        for side in np.unique(sides).tolist():
            own = sides == side
            if side < len(self.sides):
                piece, column = columns[self._columns[side]]
                found = self._factors[side] * piece.gradients(x[own], column)
            else:
                found = self._boundaries[side - len(self.sides)].gradients(x[own], 0)
            slopes[own] = found[:, : u.shape[1]]
        return self._frame.response.transform.pullback(u, slopes)

    def _inputs(self, v: Array) -> Array:
        """Only an edge, which was charted at another design, needs the parameters spelt out."""
        response = self._frame.response
        if v.shape[1] > response.size:
            return self._frame.inputs(v)
        if self.edges:
            return response.model_inputs(v)
        many = response.size > MOST_INPUTS and response.law.smooth
        return (response.transform.sketch if many else response.transform.to_x)(v)

    def combined(self, table: Array) -> tuple[Array, Indices]:
        """Return what `values` does, from the g of each limit and of any edges."""
        points = np.arange(len(table))
        edges = [*range(len(self.sides), table.shape[1])]

        def deciding(members: Sequence[LimitState], series: bool, more: list[int]) -> Indices:
            plain = [self._places[m] for m in members if isinstance(m, OutputLimit)] + more
            systems = (m for m in members if isinstance(m, SystemLimit))
            nested = [deciding(system.members, system.series, []) for system in systems]
            sides = np.column_stack([np.tile(plain, (len(table), 1)).astype(int), *nested])
            best = (np.argmin if series else np.argmax)(table[points[:, None], sides], axis=1)
            return sides[points, best]

        sides = np.column_stack([deciding([limit], True, edges) for limit in self.limits])
        return np.take_along_axis(table, sides, axis=1), sides


def pruned(limit: LimitState, runs: PastRuns) -> LimitState:
    """Return a union without the members of which no run has used up half the margin."""
    if not (isinstance(limit, SystemLimit) and limit.series):
        return limit
    plain = [member for member in limit.members if isinstance(member, OutputLimit)]
    others = [pruned(member, runs) for member in limit.members if isinstance(member, SystemLimit)]
    if plain:
        g = runs.margins(plain)
        lowest, centre = np.fmin.reduce(g, axis=0), runs.at_centre(g)
        left = np.where(
            lowest < 0, 0.0, np.divide(lowest, centre, np.ones(len(plain)), where=centre > 0)
        )
        plain = [
            plain[i] for i in np.flatnonzero((left < 0.5) | (np.argsort(np.argsort(left)) == 0))
        ]
    return replace(limit, members=(*plain, *others))
