"""The worst case of the unknowns, followed from cycle to cycle as a tracker follows its point."""

import numpy as np
from numpy.linalg import norm

from rbdo_mdao._arrays import Array
from rbdo_mdao.components._mode import Entry
from rbdo_mdao.drivers._tracked_entry import TrackedEntry
from rbdo_mdao.drivers._tracked_union import TrackedUnion
from rbdo_mdao.reliability._limit_state import Response, rebound
from rbdo_mdao.reliability.worst_case._cases import Cases
from rbdo_mdao.reliability.worst_case._intervals import corner, descend

_STEPS = 4
#: A case that moves less than this is settled. The index errs by about the square.
SETTLED = 0.03


def move_to_confidence(
    entry: Entry, tracked: TrackedEntry | TrackedUnion, response: Response, target: float
) -> None:
    """Take the fitted parameters to the entry's confidence, on the local models and at no run."""
    unknowns, cases = response.unknowns, entry.memory.state(Cases)
    for _ in range(_STEPS if entry.confidence else 0):
        before, level = cases.first(response), max(cases.level, entry.confidence or 0.0)
        cases.slopes = _slopes(entry, tracked, response)
        cases.values[0] = unknowns.at_confidence(before, cases.slopes, level)
        tracked.retarget(entry.seen(response), target)
        if unknowns.distance(before, cases.values[0]) < SETTLED / 3:
            break


def move_in_intervals(
    entry: Entry, tracked: TrackedEntry | TrackedUnion, response: Response
) -> None:
    """Go downhill at the point of the last run. Only the check of a design looks elsewhere."""
    unknowns, cases = response.unknowns, entry.memory.state(Cases)
    if not unknowns.ranged.size:
        return
    if not cases.values:
        cases.values = [corner(unknowns, unknowns.usual, _slopes(entry, tracked, response))]
        return
    limit, tracker = min(tracked.pairs(entry.seen(response)), key=lambda pair: pair[1].margin)
    if not tracker.active:
        return
    u = tracker.last_run
    slope = float(norm(limit.gradient(u))) or limit.scale or 1.0

    def index(case: Array) -> tuple[float, Array]:
        there = rebound(limit, response.given(case))
        g = np.nan_to_num(there.value(u) / slope, nan=1e3)  # The edges are the trackers' matter.
        return float(g), response.of_unknowns(there.sensitivity(u)) / slope

    cases.values[0] = descend(unknowns, cases.values[0], index, SETTLED)[0]


def _slopes(entry: Entry, tracked: TrackedEntry | TrackedUnion, response: Response) -> Array:
    estimate = tracked.estimate(entry.seen(response), add_regions=False)
    return response.of_unknowns(estimate.index.derivative())
