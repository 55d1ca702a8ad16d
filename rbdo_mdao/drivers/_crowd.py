"""The entries of a large array that are far from their targets, all in one model.

A tracker for each would take far longer than the optimization, and add nothing to it.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
from numpy.linalg import norm

from rbdo_mdao._arrays import Array
from rbdo_mdao.components._mode import Entry
from rbdo_mdao.drivers._local_model import LocalModels
from rbdo_mdao.drivers._trackers import SharedRun, spread_of
from rbdo_mdao.reliability._estimate import Value
from rbdo_mdao.reliability._limit_state import Response, sides_of
from rbdo_mdao.reliability.first_order._screening import FEW_ENTRIES

# Margins:
_NEAR = 1.0  # An entry within this gets a tracker.
_FAR_SHORT = -0.5  # While the design is this infeasible, only the worst few do.
_AIMS = 2


class Crowd:
    """Each side of each entry is modelled from one run: one that a tracker has made, if any."""

    def __init__(self, entries: Sequence[Entry]) -> None:
        self._entries, self._places = entries, {e.label: i for i, e in enumerate(entries)}
        self._owners = np.repeat(np.arange(len(entries)), [len(e.sides) for e in entries])
        self._radii = np.array([e.target for e in entries])[self._owners]
        self._sides: Array | None = None
        self._known: tuple[Response, list[float], Callable[[], Array]] | None = None
        self._near: set[int] = set()
        self._margins = np.zeros(len(entries))

    def learn(self, response: Response, shared: list[SharedRun]) -> None:
        if self._sides is None:
            sides = (s for entry in self._entries for s in sides_of(entry.limit(response)))
            self._sides = np.array([(s.row, s.sign, s.bound, s.scale) for s in sides]).T
        rows, (_, signs, bounds, scales) = self._sides[0].astype(np.intp), self._sides
        u = shared[0].u if shared else np.zeros(response.size)
        x = response.model_inputs(u)
        g = signs * (response.values(u[None], rows=rows)[0, rows] - bounds)
        slopes = signs[:, None] * response.evaluator.jacobian(
            x, rows, np.arange(x.size), response.stencil
        )
        unknown = ~np.isfinite(g + slopes.sum(axis=1))
        g[unknown], slopes[unknown] = 0.0, 0.0
        self._models = LocalModels.at_one_point(x, g, slopes, spread_of(response))
        self._u = np.tile(u, (g.size, 1))
        for _ in range(_AIMS):
            slopes = self._models.at(response.model_inputs(self._u))[1]
            rises = response.transform.pullback(self._u, slopes[:, : u.size])
            lengths = norm(rises, axis=1)
            self._u = -rises * (self._radii / np.where(lengths, lengths, 1.0))[:, None]
        self._flat = np.bincount(self._owners, lengths) == 0
        self._scales = np.select([lengths > 0, scales > 0, g != 0], [lengths, scales, abs(g)], 1.0)
        self._known = None
        targets = np.array([entry.target for entry in self._entries])
        self._margins = np.array(self._at(response)[0]) - targets
        near = np.argsort(self._margins)[: np.sum(self._margins < _NEAR)]
        near = near[:FEW_ENTRIES] if self._margins.min() < _FAR_SHORT else near
        self._near = {*near.tolist(), *self._owners[unknown].tolist()}

    def is_near(self, entry: Entry) -> bool:
        """Return whether an entry needs a tracker of its own."""
        return self._places[entry.label] in self._near

    def is_flat(self, entry: Entry) -> bool:
        return bool(self._flat[self._places[entry.label]])

    def margin(self, entry: Entry) -> float:
        return float(self._margins[self._places[entry.label]])

    def index(self, entry: Entry, response: Response) -> Value:
        (indices, jacobian), place = self._at(response), self._places[entry.label]
        return Value(indices[place], lambda: jacobian()[place])

    def _at(self, response: Response) -> tuple[list[float], Callable[[], Array]]:
        """Return each entry's index, which is that of its nearer side, and their derivatives."""
        if self._known is None or self._known[0] is not response:
            g, slopes = self._models.at(response.model_inputs(self._u))
            indices = self._radii + g / self._scales
            order = np.lexsort((indices, self._owners))
            near = order[np.unique(self._owners[order], return_index=True)[1]]
            rates = slopes[near] / self._scales[near, None]
            jacobian = cache(partial(response.to_inputs, self._u[near], rates))
            self._known = response, indices[near].tolist(), jacobian
        return self._known[1:]
