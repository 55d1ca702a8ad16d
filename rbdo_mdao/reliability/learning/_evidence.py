"""Which of the model's past runs, and which of its outputs, bear on a limit state at a design."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.linalg import norm
from scipy.spatial import KDTree

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.evaluation._history import Run
from rbdo_mdao.gaussian_process._fit import Observations
from rbdo_mdao.reliability._limit_state import LimitState, OutputLimit, SystemLimit, sides_of
from rbdo_mdao.reliability.learning._edges import Edge, masked
from rbdo_mdao.reliability.surrogates._kriging import MOST_INPUTS, UNIT, Chart
from rbdo_mdao.reliability.surrogates._runs import Frame

_MOST_VALUES, _MOST_SLOPES = 400, 600
_SAME_PLACE = 2e-3  # In z. Nearer runs, such as those of finite differences, count as one.
_ROUNDED_PLACE = 0.05  # in u
_FARTHEST = 2.2  # times the radius that matters
_WILD = 30.0  # A remote value so many times the range of the others is beyond any fit.
_DEEP = 0.01  # Of the greatest g. Nearer to the limit, equal values may be mere rounding.
_FEW_SIDES = 4
_MINOR = 2.5  # A member whose index is higher than the least by this much adds nothing to a union.


@dataclass(frozen=True)
class Evidence:
    """Past runs near a design, with the outputs `rows` of each."""

    frame: Frame
    chart: Chart
    rows: Indices
    runs: list[Run]
    x: Array
    v: Array
    y: Array
    #: 0 within the ball that matters, and rising outside it.
    remoteness: Array

    @classmethod
    def gather(
        cls,
        frame: Frame,
        rows: Indices,
        radius: float,
        farthest: float,
        edges: Sequence[Edge],
        *,
        varied: bool,
    ) -> "Evidence":
        """Runs matter within `radius` along any one direction, and are kept out to `farthest`.

        `varied` keeps the deterministic parameters as variables even if no run differs in them.
        """
        size = frame.response.size
        runs, y = frame.response.evaluator.past(rows)
        x = np.reshape([run.x for run in runs], (-1, frame.size))
        y, v = masked(edges, x, y, rows), frame.locate(x)
        ball = radius**2 + size
        squares = frame.remoteness(x, v) ** 2
        near = squares < max(_FARTHEST**2 * ball, farthest**2)
        if frame.size > MOST_INPUTS:
            near &= ~v[:, size:].any(axis=1)
        differ = varied | (abs(v[near, size:]) > _SAME_PLACE).any(axis=0)
        chart = Chart.of(frame, np.r_[np.arange(size), size + np.flatnonzero(differ)])

        # Of runs in one place, that with derivatives stays.
        order = np.flatnonzero(near)
        order = order[np.argsort([not runs[i].jacobians for i in order], kind="stable")]
        z = np.c_[chart(x[order]), np.isnan(y[order]).any(axis=1)]
        repeats = KDTree(z).query_pairs(_SAME_PLACE, output_type="ndarray")[:, 1]
        kept = np.delete(order, repeats)
        remoteness = np.maximum(squares[kept] / ball - 1, 0.0)
        return cls(
            frame, chart, rows, [runs[i] for i in kept], x[kept], v[kept], y[kept], remoteness
        )

    def performance(self, side: OutputLimit) -> Array:
        return side.sign * (self.y[:, np.searchsorted(self.rows, side.row)] - side.bound)

    def plateau(self, sides: list[OutputLimit]) -> Array | None:
        """Return the v of a run that fails with the very value of another, not by symmetry."""
        for side in sides:
            g = self.performance(side)
            failing = np.flatnonzero(g < -_DEEP * np.nanmax(abs(g)))
            failing = failing[np.argsort(g[failing])]
            u = self.v[failing, : side.size]
            apart = np.diff(np.c_[abs(u), norm(u, axis=1)], axis=0)
            rounded = bool(side.noise(np.zeros(side.size)))  # Then near runs tie, and a few others.
            distinct = (abs(apart) > (_ROUNDED_PLACE if rounded else _SAME_PLACE)).all(axis=1)
            if (ties := np.flatnonzero((np.diff(g[failing]) == 0) & distinct)).size > rounded:
                return self.v[failing[ties[0]]]
        return None

    def observations(self, sides: list[OutputLimit]) -> tuple[Observations, Indices]:
        """Return the runs that say most of some limits, in that order, and their positions."""
        rows = np.unique([side.row for side in sides])
        y = self.y[:, np.searchsorted(self.rows, rows)]
        good = ~np.isnan(y).any(axis=1)
        inner = y[good & (self.remoteness <= self.remoteness[good].min())]
        if (span := np.ptp(inner, axis=0)).all():
            good &= (abs(y - np.median(inner, axis=0)) <= _WILD * span).all(axis=1)
        g = np.abs([self.performance(side)[good] for side in sides])
        gaps = np.min(g / (g.max(axis=1, keepdims=True) + 1e-300), axis=0)
        rank = gaps + self.remoteness[good]
        chosen = np.flatnonzero(good)[_spread_out(self.chart(self.x[good]), rank)]

        slopes: dict[int, Array] = {}
        evaluator = self.frame.response.evaluator
        # The runs of long steps are kept as they are, and say more than their differences.
        apart = evaluator.differences and evaluator.steps.length(rows) > UNIT * _SAME_PLACE
        for i in () if apart and evaluator.steps.chooses else chosen.tolist():
            if self.runs[i].jacobians and len(slopes) * self.chart.columns.size < _MOST_SLOPES:
                known = evaluator.past_jacobian(self.runs[i], rows)
                with np.errstate(all="ignore"):
                    slope = (known[:, self.chart.columns] / self.chart.slopes(self.x[[i]])).T
                slopes |= {i: slope} if np.isfinite(slope).any() else {}
        chosen = np.array([*slopes, *(i for i in chosen if i not in slopes)])
        stacked = np.reshape([*slopes.values()], (-1, self.chart.columns.size, rows.size))
        z = self.chart(self.x[chosen])
        return Observations(z, y[chosen], stacked, self.remoteness[chosen]), chosen

    def that_matter(self, limit: LimitState) -> LimitState:
        """Return an event without those members of a union that are far from failing."""
        sides = sides_of(limit)
        if len(sides) <= _FEW_SIDES:
            return limit
        indices = dict(zip(sides, self._rough_indices(sides), strict=True))

        def index(event: LimitState) -> float:
            if not isinstance(event, SystemLimit):
                return indices[sides_of(event)[0]]
            return (min if event.series else max)(map(index, event.members))

        def pruned(event: LimitState, most: float) -> LimitState:
            if not isinstance(event, SystemLimit):
                return event
            most = max(most, index(event))
            kept = [
                pruned(m, most) for m in event.members if index(m) <= most and index(m) < np.inf
            ]
            if event.series and kept:
                return kept[0] if len(kept) == 1 else SystemLimit(event.response, (*kept,), True)
            return event.members[0] if event.series else event

        return pruned(limit, max(index(limit), 0.0) + _MINOR)

    @cached_property
    def tangent(self) -> tuple[int, Array] | None:
        """The nearest run with known derivatives in all random variables, and its Jacobian."""
        size, evaluator = self.frame.response.size, self.frame.response.evaluator
        for i in np.argsort(norm(self.v, axis=1)).tolist():
            if self.runs[i].jacobians and not self.remoteness[i]:
                jacobian = evaluator.past_jacobian(self.runs[i], self.rows)
                if np.isfinite(jacobian[:, :size]).all():
                    return i, np.nan_to_num(jacobian)
        return None

    def _rough_indices(self, sides: list[OutputLimit]) -> Array:
        """Return each limit's index by its tangent plane, or less if a run shows it nearer."""
        if self.tangent is None:
            return np.zeros(len(sides))
        size, transform = self.frame.response.size, self.frame.response.transform
        at, jacobian = self.tangent
        signs, g = (
            np.array([[s.sign] for s in sides]),
            np.transpose([*map(self.performance, sides)]),
        )
        jacobian = signs * jacobian[np.searchsorted(self.rows, [side.row for side in sides])]
        centre = g[at] + jacobian @ (self.frame.inputs(0 * self.v[:1])[0] - self.x[at])
        good = ~np.isnan(g.sum(axis=1))
        g, radii = g[good], norm(self.v[good], axis=1)
        centre = g[np.argmin(radii)] if radii.min() < _SAME_PLACE else centre
        with np.errstate(all="ignore"):
            planes = centre / norm(transform.pullback(np.zeros(size), jacobian[:, :size]), axis=1)
            rays = np.where(g < centre, np.maximum(radii, 1)[:, None] / (1 - g / centre), np.inf)
        rays = np.where(centre > 0, rays.min(axis=0), np.inf)
        return np.fmin(np.where(centre == 0, np.where(g.min(axis=0) < 0, 0, np.inf), planes), rays)


def _spread_out(z: Array, rank: Array) -> Indices:
    """Return the points that will fit, in an order that favours both a low rank and a new place."""
    order, room = [], np.full(len(z), np.inf)
    worth = 1 / (0.2 + rank)
    for _ in range(min(len(z), _MOST_VALUES)):
        order.append(best := int(np.argmax(np.minimum(room, 1e3) * worth)))
        room = np.minimum(room, norm(z - z[best], axis=1))
        room[best] = -1.0
    return np.array(order)
