"""The training set: the runs so far that bear on a design, whoever asked for them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.linalg import norm
from scipy.spatial import KDTree

from rbdo_mdao._arrays import Array, Indices, Mask
from rbdo_mdao.evaluation._history import Run
from rbdo_mdao.reliability._limit_state import OutputLimit
from rbdo_mdao.reliability.surrogates._chart import UNIT, Chart
from rbdo_mdao.reliability.surrogates._edges import Edge, masked
from rbdo_mdao.reliability.surrogates._failed_runs import failed_runs
from rbdo_mdao.reliability.surrogates._kriging import MOST_INPUTS
from rbdo_mdao.reliability.surrogates._runs import Frame

_SAME_PLACE = 2e-3  # In z. Nearer runs, such as those of finite differences, count as one.
_FARTHEST = 4.0  # the remoteness of a run that is kept
#: The most combinations of inputs to which a chart is reduced.
MOST_DIRECTIONS = 10
_MOST_GRADIENTS, _MOST_ENTRIES = 64, 2**23


@dataclass(frozen=True)
class PastRuns:
    """Runs near a design, with the outputs `rows` of each. Crashes are left out."""

    frame: Frame
    chart: Chart
    rows: Indices
    runs: list[Run]
    x: Array
    v: Array
    #: NaN where the model failed, or an output has jumped at an edge.
    y: Array
    #: 0 within the ball that matters, and rising outside it.
    remoteness: Array
    probed: Mask

    @classmethod
    def gather(
        cls,
        frame: Frame,
        rows: Indices,
        radius: float,
        probes: Iterable[Array] = (),
        edges: Sequence[Edge] = (),
    ) -> "PastRuns":
        """Runs matter within `radius` along any one direction. The `probes` are kept anyway."""
        evaluator, size, chart = frame.response.evaluator, frame.response.size, Chart.of(frame)
        runs, y = evaluator.past(rows)
        x, keys = np.reshape([run.x for run in runs], (-1, frame.size)), {*map(bytes, probes)}
        y, v, crashes = masked(edges, x, y, rows), frame.locate(x), failed_runs(evaluator).crashes
        moved = abs(v[:, size:]).max(axis=1, initial=0.0)
        squares = frame.remoteness(x, frame.padded(v[:, :size])) ** 2
        remoteness = np.maximum(squares / (radius**2 + size) - 1, 0.0) + moved**2 / 2
        probed = np.array([bytes(point) in keys for point in x], dtype=bool)
        near = np.flatnonzero(probed | (remoteness < _FARTHEST))
        near = np.array([i for i in near if bytes(x[i]) not in crashes], dtype=int)

        # Of runs in one place, a probe or one with derivatives stays. A few axes tell places apart.
        near = near[np.argsort([not (runs[i].jacobians or probed[i]) for i in near], kind="stable")]
        axes = np.random.default_rng(0).standard_normal((frame.size, MOST_DIRECTIONS))
        z = chart(x[near]) @ axes / np.sqrt(MOST_DIRECTIONS)
        places = KDTree(np.c_[z, np.isnan(y[near]).any(axis=1)])
        kept = np.delete(near, places.query_pairs(_SAME_PLACE, output_type="ndarray")[:, 1])
        chart = replace(chart, parameters=_varied(v[kept, size:], MOST_INPUTS - size))
        x, v, y, remoteness = (each[kept] for each in (x, v, y, remoteness))
        return cls(frame, chart, rows, [runs[i] for i in kept], x, v, y, remoteness, probed[kept])

    def margins(self, sides: Sequence[OutputLimit]) -> Array:
        """Return the g of each limit, as a column."""
        columns = np.searchsorted(self.rows, [side.row for side in sides])
        return [side.sign for side in sides] * (self.y[:, columns] - [side.bound for side in sides])

    def at_centre(self, table: Array) -> Array:
        """Return the row of a table at the good run nearest the centre; zero if there is none."""
        good = np.flatnonzero(~np.isnan(table).any(axis=1))
        return table[good[np.argmin(norm(self.v[good], axis=1))]] if good.size else 0 * table[0]

    def units(self, sides: Sequence[OutputLimit]) -> Array:
        """Return the size of each g: its margin at the centre or, if more, its usual change."""
        g = self.margins(sides)
        centre, wide = np.nan_to_num(self.at_centre(g)), self.probed | ~self.probed.any()
        changes = np.nan_to_num(abs(g[wide] - centre))
        sizes = np.maximum(abs(centre), np.median(changes, axis=0))
        sizes = np.where(sizes > 0, sizes, changes.max(axis=0))
        return np.where(sizes > 0, sizes, 1.0)

    @cached_property
    def jacobians(self) -> dict[int, Array]:
        """The derivatives that are known of `rows`, by the run's position; NaN for the rest."""
        evaluator = self.frame.response.evaluator
        # The runs of long steps are kept as they are, and say more than their differences. But
        # among many inputs only gradients show the few directions that matter.
        apart = evaluator.differences and evaluator.steps.length(self.rows) > UNIT * _SAME_PLACE
        if apart and evaluator.steps.chooses and self.chart.size <= MOST_DIRECTIONS:
            return {}
        most = min(_MOST_GRADIENTS, _MOST_ENTRIES // (self.rows.size * self.frame.size) + 2)
        order = np.lexsort((norm(self.v[:, self.chart.random :], axis=1), self.remoteness // 0.5))
        found: dict[int, Array] = {}
        for i in (i for i in order.tolist() if self.runs[i].jacobians and len(found) < most):
            if len(found) > 2 and self.remoteness[i] > 1:
                break
            own = evaluator.past_jacobian(self.runs[i], self.rows)
            found |= {i: own} if np.isfinite(own[:, : self.chart.random]).all() else {}
        return found


def _varied(offsets: Array, room: int) -> Array:
    """Return the parameters in which runs differ or, if too many, their principal components."""
    differ = (abs(offsets) > _SAME_PLACE).any(axis=0)
    if differ.sum() <= max(room, 0):
        return np.eye(differ.size)[:, differ]
    _, sizes, basis = np.linalg.svd(np.unique(offsets, axis=0), full_matrices=False)
    return basis[sizes > _SAME_PLACE][:MOST_DIRECTIONS].T
