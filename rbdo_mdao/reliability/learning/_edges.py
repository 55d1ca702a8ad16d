"""Edges: surfaces at which a model stops running, or an output jumps across its limit.

An edge gives no warning and has no slope, so its points are found by bisection. A Gaussian process
through them turns it into a smooth function of the model's inputs, which is positive on the near
side. That is a limit state like any other, and holds at every design.
"""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from numpy.linalg import norm
from numpy.typing import NDArray

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.evaluation._evaluator import Evaluator
from rbdo_mdao.reliability._limit_state import LimitState, OutputLimit, Response, sides_of
from rbdo_mdao.reliability.sampling._roots import find_roots
from rbdo_mdao.reliability.surrogates._boundary import BoundaryPiece
from rbdo_mdao.reliability.surrogates._kriging import MOST_INPUTS, UNIT, Chart
from rbdo_mdao.reliability.surrogates._runs import Frame
from rbdo_mdao.reliability.surrogates._surrogate import Surrogate, SurrogateResponse

# Distances in u:
TOL = 0.006  # of a point of an edge
_FARTHEST = 4.0  # from where it is expected, at which an edge is looked for
_ASIDE = 0.4  # between the first points
_ON_IT = 0.05  # A failed run this far short of an edge still belongs to it.
_SAME_EDGE = 0.7  # One that is nearer than this shows the edge's shape, and no other edge.
_MOST_POINTS, _MOST_EDGES = 120, 12
_JUMP = 0.3  # The share of g at the centre that is lost within 3% of the distance from there.

_EDGES: WeakKeyDictionary[Evaluator, list["Edge"]] = WeakKeyDictionary()


class Edge:
    """Beyond it the output `row` is undefined or, with a `level`, has jumped past that value.

    Parameters
    ----------
    root
        Its first point, in the frame's v, on a ray from the centre.
    beyond
        All outputs of a run just beyond that.
    """

    def __init__(
        self, frame: Frame, root: Array, beyond: Array, row: int, level: float | None = None
    ) -> None:
        self._row, self._level, self.beyond = row, level, beyond
        self._chart = Chart.of(frame, np.arange(frame.size))
        self.points = frame.inputs(root[None])
        way = root / norm(root)
        [normal] = self._chart(frame.inputs(root[None] + way)) - self._chart(self.points)
        across = np.linalg.qr(way[:, None], mode="complete")[0].T[1:]
        for sign in (1, -1):  # On one side a line may miss it.
            ways = np.tile(way[: frame.response.size], (len(across), 1))
            t, x = self._crossings(frame, root + sign * _ASIDE * across, ways)
            self.points, across = np.vstack([self.points, x]), across[np.isnan(t)]
        self._piece = BoundaryPiece.through(self.points, self._chart, normal, TOL)

    @property
    def is_jump(self) -> bool:
        return self._level is not None

    def piece(self, row: int) -> BoundaryPiece:
        """Return it as an output of this number."""
        return replace(self._piece, rows=np.array([row]))

    def limit(self, response: Response) -> OutputLimit:
        return OutputLimit(SurrogateResponse(response, Surrogate([self._piece], 1)), 0, 1.0, 0.0)

    def heights(self, x: Array) -> Array:
        """Return about how many standard deviations short of it some runs lie."""
        return UNIT * self._piece.values(x)[:, 0]

    def explains(self, x: Array) -> NDArray[np.bool_]:
        return self.heights(x) < _ON_IT

    def nearest_point(self, x: Array) -> float:
        """Return about how many standard deviations away it has been measured."""
        return UNIT * float(norm(self._chart(self.points) - self._chart(x[None]), axis=1).min())

    def is_passed(self, response: Response, x: Array) -> NDArray[np.bool_]:
        """Run the model, and return which points lie beyond it."""
        y = response.evaluator.values(x, rows=np.array([self._row]))[:, self._row]
        if self._level is None:
            return np.isnan(y)
        return (y - self._level) * (self.beyond[self._row] - self._level) > 0

    def normals(self, frame: Frame, v: Array) -> Array:
        """Return the unit vectors in u that lead across it."""
        size, slopes = frame.response.size, self._piece.gradients(frame.inputs(v), 0)
        slopes = frame.response.transform.pullback(v[:, :size], slopes[:, :size])
        return -slopes / (norm(slopes, axis=1, keepdims=True) + 1e-300)

    def measure(self, frame: Frame, v: Array) -> Array:
        """Learn and return how far ahead of some points it truly lies; NaN if nowhere near."""
        t, x = self._crossings(frame, v, self.normals(frame, v))
        if len(x):  # A line may have met another edge first.
            others = (e for e in _EDGES[frame.response.evaluator] if e is not self)
            gaps = np.min([np.full(len(x), np.inf), *(abs(e.heights(x)) for e in others)], axis=0)
            own = x[(gaps > _ON_IT) | (abs(self.heights(x)) < _ON_IT)]
            self.points = np.vstack([self.points, own])[-_MOST_POINTS:]
            self._piece = BoundaryPiece.through(self.points, self._chart, self._piece.normal, TOL)
        return t

    def _crossings(self, frame: Frame, v: Array, ways: Array) -> tuple[Array, Array]:
        """Return the distance to it along some lines, or NaN, and the points that were found."""
        ways, ends = frame.padded(ways), np.full(len(v), _FARTHEST)

        def along(which: Indices, t: Array) -> Array:
            x = frame.inputs(v[which] + t[:, None] * ways[which])
            return np.where(self.is_passed(frame.response, x), -np.inf, np.inf)

        t = find_roots(along, 0 * ends, np.ones(len(v)), np.inf, (-ends, ends), TOL).t
        found = abs(t) < _FARTHEST
        return np.where(found, t, np.nan), frame.inputs(v + t[:, None] * ways)[found]


def edges_of(limit: LimitState) -> list[Edge]:
    """Return the known edges beyond which a limit state fails, in the order of their discovery."""
    known = _EDGES.get(limit.response.evaluator, [])
    g = (limit.of_outputs(edge.beyond[None])[0] for edge in known)
    return [e for e, g in zip(known, g, strict=True) if (g < 0 if e.is_jump else np.isnan(g))]


def account_for(limit: LimitState, u: Array) -> bool:
    """Return whether the failed run at `u` lies beyond an edge, which is sought if need be."""
    response, frame = limit.response, Frame(limit.response, 0)
    known, x = [e for e in edges_of(limit) if not e.is_jump], response.model_inputs(u[None])
    if nearest := min(known, key=lambda edge: edge.heights(x).item(), default=None):
        if _ON_IT <= nearest.heights(x).item() < _SAME_EDGE:
            nearest.measure(frame, frame.padded(u[None]))
        if nearest.explains(x).item():
            return True
    if not (_has_room(frame) and limit.value(0 * u) >= 0):
        return False
    inner, outer = 0.0, 1.0
    while (outer - inner) * norm(u) > 4 * TOL:
        middle = (inner + outer) / 2
        inner, outer = (inner, middle) if np.isnan(limit.value(middle * u)) else (middle, outer)
    root = (inner + outer) / 2 * u
    if any(edge.explains(response.model_inputs(root[None])).item() for edge in known):
        return True
    [beyond] = response.values(outer * u[None], rows=limit.rows)
    row = next(side.row for side in sides_of(limit) if np.isnan(beyond[side.row]))
    _add(Edge(frame, frame.padded(root), beyond, row), response)
    return True


def look_for_jump(side: OutputLimit, u: Array) -> bool:
    """Return whether a failure region begins at `u` with an edge, which is then known."""
    response, frame = side.response, Frame(side.response, 0)
    if any(e.explains(response.model_inputs(1.05 * u[None])).item() for e in edges_of(side)):
        return True
    ends = np.array([0.97, 1.03])
    centre, (near, far) = side.value(0 * u), side.values(ends[:, None] * u)
    if np.isnan(far):
        return account_for(side, ends[1] * u)
    if not (_has_room(frame) and near > 0 > far and near - far > _JUMP * centre):
        return False
    while (ends[1] - ends[0]) * norm(u) > 4 * TOL:
        ends[int(not side.value(ends.mean() * u) > (near + far) / 2)] = ends.mean()
    y = response.values(ends[:, None] * u, rows=side.rows)
    if not -np.diff(side.of_outputs(y)).item() > (near - far) / 2:  # It is only steep.
        return False
    level = float(y[:, side.row].mean())
    _add(Edge(frame, frame.padded(ends.mean() * u), y[1], side.row, level), response)
    return True


def _has_room(frame: Frame) -> bool:
    return frame.size <= MOST_INPUTS and len(_EDGES.get(frame.response.evaluator, [])) < _MOST_EDGES


def _add(edge: Edge, response: Response) -> None:
    _EDGES.setdefault(response.evaluator, []).append(edge)
