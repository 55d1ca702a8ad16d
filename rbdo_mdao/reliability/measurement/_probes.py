"""Probes: runs from a widened normal density, which test the model where nothing is known of it.

Every projection of that density is the same, so the chance of meeting a dip or a step depends
neither on its direction nor on the number of variables. They serve every mode and nearby design.
"""

from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np
from numpy.linalg import norm
from scipy.special import ndtr

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.evaluation._evaluator import Evaluator
from rbdo_mdao.reliability.sampling._points import normal_points
from rbdo_mdao.reliability.surrogates._failed_runs import without_crashes
from rbdo_mdao.reliability.surrogates._runs import Frame

#: How far beyond the index, in standard deviations, the model is looked at along any one axis.
BEYOND = 1.5
_WIDTH = 0.75  # Their standard deviation, over the index.
_PLACE = 0.85  # A feature is sought up to this share of the index. Farther out it holds little.


@dataclass(eq=False)
class Probes:
    """Their places `v` are as seen from the design at which they were drawn."""

    x: Array
    v: Array
    index: float
    seed: int
    #: By how many times the usual residual some leads stood out, which then showed nothing new.
    in_vain: list[float] = field(default_factory=list)

    def run(self, frame: Frame, rows: Indices) -> Array:
        """Return the outputs. Asking again costs nothing, and keeps the runs in the history."""
        y = frame.response.evaluator.values(self.x, rows=rows)
        return without_crashes(frame, self.x, frame.locate(self.x), y, rows)

    def serve(self, frame: Frame, index: float) -> bool:
        """Return whether they reach about as far as is wanted, and the design has hardly moved."""
        random, rest = np.split((frame.locate(self.x) - self.v).mean(axis=0), [frame.response.size])
        moved = max(norm(random), abs(rest).max(initial=0.0))
        return bool(moved <= 1 and self.reaches(index) and self.index <= index + BEYOND)

    def reaches(self, index: float) -> bool:
        return _WIDTH * index <= self.index

    def miss(self, index: float, telling: int) -> tuple[float, float]:
        """Return the chance that so many miss a slab of unit thickness in u, and its distance."""
        place = _PLACE * max(index, 2.0)
        near, far = (place + np.array([-0.5, 0.5])) / (_WIDTH * self.index)
        return float((1 - ndtr(far) + ndtr(near)) ** telling), place


_PROBES: WeakKeyDictionary[Evaluator, list[Probes]] = WeakKeyDictionary()


def probes_for(frame: Frame, index: float, seed: int, count: int, spread: float = 0.0) -> Probes:
    """Return earlier probes that serve, or else `count` new ones, within half of the budget.

    `spread` is the standard deviation in v of the deterministic parameters.
    """
    index, evaluator, size = max(index, 2.0), frame.response.evaluator, frame.response.size
    known, count = _PROBES.setdefault(evaluator, []), max(min(count, evaluator.runs_left // 2), 1)
    for own in known[::-1]:
        if own.seed == seed and len(own.x) >= count and own.serve(frame, index):
            return own
    z = np.vstack([*normal_points(count, frame.size, (seed, len(known)))])
    u = np.clip(_WIDTH * index * z[:, :size], -index - BEYOND, index + BEYOND)
    x = frame.inputs(np.c_[u, spread * z[:, size:]])
    known.append(Probes(x, frame.locate(x), index, seed))
    return known[-1]
