"""Edges: surfaces at which a model stops running, or an output jumps across its limit.

An edge gives no warning and has no slope, so its points are found by bisection. A Gaussian process
through them turns it into a smooth function of the model's inputs, which is positive on the near
side. That is a limit state like any other, and holds at every design.
"""

from collections.abc import Callable, Sequence
from weakref import WeakKeyDictionary

import numpy as np
from numpy.linalg import norm
from numpy.typing import NDArray

from rbdo_mdao._arrays import TINY, Array, Indices
from rbdo_mdao.evaluation._evaluator import Evaluator
from rbdo_mdao.reliability._limit_state import LimitState, OutputLimit, Response, rows_of, sides_of
from rbdo_mdao.reliability.sampling._roots import find_roots
from rbdo_mdao.reliability.surrogates._boundary import BoundaryPiece
from rbdo_mdao.reliability.surrogates._chart import UNIT, Chart
from rbdo_mdao.reliability.surrogates._failed_runs import failed_runs, outputs_at
from rbdo_mdao.reliability.surrogates._kriging import MOST_INPUTS
from rbdo_mdao.reliability.surrogates._runs import Frame
from rbdo_mdao.reliability.surrogates._surrogate import Pieces, SurrogateResponse

# Distances in u:
TOL = 0.006  # of a point of an edge
BRACKET = 4 * TOL  # at which a bisection ends
_FARTHEST = 4.0  # from where it is expected, at which an edge is looked for
_ASIDE = 0.4  # between the first points
_ON_IT = 0.05  # A failed run this far short of an edge still belongs to it.
_SAME_EDGE = 0.7  # One that is nearer than this shows the edge's shape, and no other edge.
_MOST_POINTS, _MOST_EDGES = 120, 12
# Of finding a jump's normal: a step aside, how many of those away it is sought, and in what steps.
_SMALL_STEP, _OBLIQUE, _HALVINGS = 0.004, 32, 14
_JUMP = 0.3  # The least share of g at the centre that a jump takes.

_EDGES: WeakKeyDictionary[Evaluator, list["Edge"]] = WeakKeyDictionary()


class Edge:
    """Beyond it the output `row` is undefined or, with a `level`, has jumped past that value.

    Parameters
    ----------
    root, way
        Its first point, in the frame's v, and a direction that leads across it there.
    beyond
        All outputs of a run just beyond that.
    """

    def __init__(
        self,
        frame: Frame,
        root: Array,
        way: Array,
        beyond: Array,
        row: int,
        level: float | None = None,
    ) -> None:
        self.row, self._level, self.beyond = row, level, beyond
        #: Whether the model does not run anywhere beyond it, as far as has been seen.
        self.is_final = level is None
        self._chart = Chart.of(frame)
        self.points = frame.inputs(root[None])
        way = way / norm(way)
        [normal] = self._chart(frame.inputs(root[None] + way)) - self._chart(self.points)
        across = np.linalg.qr(way[:, None], mode="complete")[0].T[1:]
        for sign in (1, -1):  # On one side a line may miss it.
            ways = np.tile(way[: frame.response.size], (len(across), 1))
            t, x = self._crossings(frame, root + sign * _ASIDE * across, ways)
            self.points, across = np.vstack([self.points, x]), across[np.isnan(t)]
        self.piece = BoundaryPiece.through(self.points, self._chart, normal, TOL)
        # Lines run in the random variables, so only those may give the way across. It stays: refits
        # along their own last normal drift at a corner, until the two sides have changed places.
        self._way = frame.padded(self.piece.normal[: frame.response.size])

    @property
    def is_jump(self) -> bool:
        return self._level is not None

    def limit(self, response: Response) -> OutputLimit:
        return OutputLimit(SurrogateResponse(response, Pieces([self.piece], 1)), 0, 1.0, 0.0)

    def heights(self, x: Array) -> Array:
        """Return about how many standard deviations short of it some runs lie."""
        return UNIT * self.piece.values(x)[:, 0]

    def explains(self, x: Array) -> NDArray[np.bool_]:
        return self.heights(x) < _ON_IT

    def nearest_point(self, x: Array) -> float:
        """Return about how many standard deviations away it has been measured."""
        return UNIT * float(norm(self._chart(self.points) - self._chart(x[None]), axis=1).min())

    def is_passed(self, response: Response, x: Array) -> NDArray[np.bool_]:
        """Run the model, and return which points lie beyond it."""
        return self.shows_in(response.evaluator.values(x, rows=np.array([self.row]))[:, self.row])

    def shows_in(self, y: Array) -> NDArray[np.bool_]:
        """Return which values of its output are like those beyond it."""
        if self._level is None:
            return np.isnan(y)
        return (y - self._level) * (self.beyond[self.row] - self._level) > 0

    def normals(self, frame: Frame, v: Array) -> Array:
        """Return the unit vectors in u that lead across it."""
        size, slopes = frame.response.size, self.piece.gradients(frame.inputs(v), 0)
        slopes = frame.response.transform.pullback(v[:, :size], slopes[:, :size])
        return -slopes / (norm(slopes, axis=1, keepdims=True) + TINY)

    def measure(self, frame: Frame, v: Array) -> Array:
        """Learn and return how far ahead of some points it truly lies; NaN if nowhere near."""
        t, x = self._crossings(frame, v, self.normals(frame, v))
        known = _EDGES[frame.response.evaluator]
        if not len(x) and len(self.points) < frame.size and self in known:
            known.remove(self)  # Too few points gave it a wrong direction; it may be found anew.
        if len(x):  # A line may have met another edge first.
            others = (e for e in known if e is not self)
            gaps = np.min([np.full(len(x), np.inf), *(abs(e.heights(x)) for e in others)], axis=0)
            own = x[(gaps > _ON_IT) | self.explains(x)]
            # The first points stay, as they alone may show how it moves with the parameters.
            points = np.vstack([self.points, own])
            surplus = np.arange(frame.size, len(points) - _MOST_POINTS + frame.size)
            self.points = np.delete(points, surplus, axis=0)
            self.piece = BoundaryPiece.through(self.points, self._chart, self._way, TOL)
        return t

    def gives_way(self, frame: Frame, v: Array) -> bool:
        """Measure it at the deepest of some runs that worked, and return whether any lay beyond."""
        heights = self.heights(x := frame.inputs(v))
        if not (heights < -_ASIDE).any():
            return False
        i = heights.argmin()
        self.measure(frame, v[i][None])
        # A pocket or a band has no surface with all such runs on one side.
        self.is_final = bool(self.heights(x)[i] >= -_ASIDE) and len(self.points) < _MOST_POINTS
        return True

    def _crossings(self, frame: Frame, v: Array, ways: Array) -> tuple[Array, Array]:
        """Return the distance to it along some lines, or NaN, and the points that were found."""
        ways, ends = frame.padded(ways), np.full(len(v), _FARTHEST)

        def along(which: Indices, t: Array) -> Array:
            x = frame.inputs(v[which] + t[:, None] * ways[which])
            return np.where(self.is_passed(frame.response, x), -np.inf, np.inf)

        t = find_roots(along, 0 * ends, np.ones(len(v)), (-ends, ends), TOL).t
        found = abs(t) < _FARTHEST
        return np.where(found, t, np.nan), frame.inputs(v + t[:, None] * ways)[found]


def edges_of(limit: LimitState) -> list[Edge]:
    """Return the known edges beyond which a limit state fails, in the order of their discovery."""
    known = _EDGES.get(limit.response.evaluator, [])
    g = (limit.of_outputs(edge.beyond[None])[0] for edge in known)
    return [e for e, g in zip(known, g, strict=True) if (g < 0 if e.is_jump else np.isnan(g))]


def seek_edge(limit: LimitState, radius: float) -> None:
    """Look into the nearest failed run within a radius that lies far from every known edge.

    That run may be of another design, such as a step that was refused. Each is considered once.
    """
    evaluator = limit.response.evaluator
    if evaluator.calls.failures and _has_room(frame := Frame(limit.response, 0)):
        known, (runs, y) = failed_runs(evaluator), evaluator.past(np.asarray(rows_of([limit])))
        failed = (run.x for run, own in zip(runs, y, strict=True) if np.isnan(own).any())
        done = known.crashes | known.followed
        x = np.reshape([each for each in failed if each.tobytes() not in done], (-1, frame.size))
        for edge in edges_of(limit):
            x = x[edge.heights(x) > _SAME_EDGE] if len(x) else x
        radii = norm(u := frame.locate(x)[:, : limit.size], axis=1)
        if (near := (radii > _ON_IT) & (radii < radius)).any():
            known.followed.update(each.tobytes() for each in x[near])
            account_for(limit, u[near][radii[near].argmin()])


def masked(edges: Sequence[Edge], x: Array, y: Array, rows: Indices) -> Array:
    """Return the outputs `rows` of some runs, with NaN where they have jumped at an edge."""
    for edge in edges:
        if edge.is_jump and edge.row in rows and len(x):
            column = rows == edge.row
            jumped = edge.shows_in(y[:, column][:, 0]) & (edge.heights(x) < _SAME_EDGE)
            y = np.where(jumped[:, None] & column, np.nan, y)
    return y


def account_for(limit: LimitState, u: Array) -> bool:
    """Return whether a run fails by lying beyond an edge, which is sought if need be."""
    frame, rows = Frame(limit.response, 0), np.array([side.row for side in sides_of(limit)])
    v = frame.padded(u)

    def run(share: float) -> Array:
        return limit.response.evaluator.values(frame.inputs(share * v[None]), rows=rows)

    x, y = frame.inputs(v[None]), run(1.0)
    if limit.of_outputs(y).item() >= 0:
        return False
    known = [edge for edge in edges_of(limit) if edge.shows_in(y[:, edge.row]).item()]
    if nearest := min(known, key=lambda edge: edge.heights(x).item(), default=None):
        if _ON_IT <= nearest.heights(x).item() < _SAME_EDGE:
            nearest.measure(frame, v[None])
        if nearest.explains(x).item():
            return True
    crashed = np.isnan(y[:, rows]).any() and not np.isnan(outputs_at(frame, v[None], rows)).any()
    if crashed or not _has_room(frame):
        return False
    if (ends := _bracket(lambda t: limit.of_outputs(run(t)).item(), float(norm(v)))) is None:
        return False
    root, around = np.mean(ends) * v, np.vstack([run(end) for end in ends])
    if not any(edge.explains(frame.inputs(root[None])).item() for edge in known):
        falls = [np.nan_to_num(side.of_outputs(around), nan=-np.inf) for side in sides_of(limit)]
        side = sides_of(limit)[np.argmax([(far < 0) * (near - far) for near, far in falls])]
        if not np.isnan(side.of_outputs(around)).any():
            return across_jump(frame, side, ends[0] * u, ends[1] * u) is None
        _add(Edge(frame, root, root, around[1], side.row), limit.response)
    return True


def across_jump(frame: Frame, side: OutputLimit, near: Array, far: Array) -> Array | None:
    """Return the unit normal in u of a jump or a boundary between two close points.

    If all that lies beyond a jump fails, it becomes an edge instead, and the answer is None.
    """
    g = side.values(np.array([near, far]))
    if not g[0] > g[1] and not np.isnan(g[1]):
        near, far, g = far, near, g[::-1]
    way, level = (far - near) / norm(far - near), np.nan_to_num(g.mean(), nan=-np.inf)

    def crossings(starts: Array, length: float, halvings: int) -> Array:
        t = np.zeros(len(starts))
        for step in length / 2 ** np.arange(1.0, halvings + 1):
            t += np.where(
                side.values(starts + np.outer(t, way), remember=False) > level, step, -step
            )
        return t

    # How far the crossing moves with a small step along each axis gives that entry of the normal.
    root = near + crossings(near[None], float(norm(far - near)) * 2, _HALVINGS) * way
    normal = -crossings(root + _SMALL_STEP * np.eye(root.size), _SMALL_STEP * _OBLIQUE, _HALVINGS)
    normal = normal / norm(normal) if normal.any() else way
    if not (_has_room(frame) and g[1] < min(2 * g[0], 0.0) and normal @ root > 0):
        return normal
    # Its likeliest part, and widely to all sides of that, must fail too.
    aside = 2 * frame.draw(_HALVINGS // 2, 0)[:, : root.size]
    aside -= np.outer(aside @ normal, normal)
    beyond = (normal @ root + _ON_IT) * normal + np.vstack([aside, -aside])
    if (side.values(beyond) >= 0).any():
        return normal
    y, level = side.response.values(far[None])[0], side.bound + side.sign * min(level, 0.0)
    foot = frame.padded(root)
    _add(Edge(frame, foot, frame.padded(normal), y, side.row, level), frame.response)
    return None


def _bracket(g_at: Callable[[float], float], length: float) -> tuple[float, float] | None:
    """Return the shares of a ray between which g ends or jumps into failure, if it does."""
    (inner, near), (outer, far) = (0.0, g_at(0.0)), (1.0, g_at(1.0))
    centre, falls = near, [0.0, 0.0]
    while centre >= 0 and not near - far < _JUMP * centre:
        falls.append(near - far)
        if (outer - inner) * length <= BRACKET:
            only_steep = falls[-1] < falls[-3] / 2
            return None if only_steep or far >= 0 else (inner, outer)
        g = g_at(middle := (inner + outer) / 2)
        if np.isnan(g) or near - g > g - far:
            outer, far = middle, g
        else:
            inner, near = middle, g
    return None


def _has_room(frame: Frame) -> bool:
    known = _EDGES.get(frame.response.evaluator, [])
    return frame.response.law.smooth and frame.size <= MOST_INPUTS and len(known) < _MOST_EDGES


def _add(edge: Edge, response: Response) -> None:
    _EDGES.setdefault(response.evaluator, []).append(edge)
