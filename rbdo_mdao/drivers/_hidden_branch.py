"""The last look, at a converged design, for a branch of a maximum that no tracker follows.

Runs that were made for something else, at the centre or for another mode, may lie on such a branch.
An output that has shown one kink is likely to have more, and gets runs of its own to find them.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
from scipy.linalg import null_space

from rbdo_mdao._arrays import Array
from rbdo_mdao.drivers._family import Family
from rbdo_mdao.drivers._local_model import LocalModel, Sample
from rbdo_mdao.drivers._trackers import TURN_TOL, ModelledLimit, Tracker
from rbdo_mdao.reliability._limit_state import OutputLimit
from rbdo_mdao.reliability.search._curvature import Curvature
from rbdo_mdao.reliability.search._local import Landscape, LowestInBall, Point, search, visit

# In the index:
_MAY_FAIL = 0.3  # What a single run foretells of a worst case is no more exact than this.
_UNEXPLAINED = 0.02
_MOST_STEPS = 10
_OTHER_BRANCH = 0.2  # A gradient that misses every local model by this share may belong to none.
_ASIDE = 0.8  # The tangent of the angle between a probe and the worst case.
_MOST_PROBED, _FOLLOWED = 32, 2  # random variables; probes of each worst case


def hidden_failure(
    limit: OutputLimit, radius: float, family: Family[Tracker], runs: list[Array]
) -> Array | None:
    """Return a point that fails within the radius, if some past runs or probes lead to one."""
    worst = min(family, key=lambda tracker: tracker.margin)
    if worst.flat:
        return None
    probes = _unexpected(limit, radius, family) if family.kinked or family[1:] else ()
    found = (_led_to(limit, radius, family, worst, run) for run in chain(runs, probes))
    return next((u for u in found if u is not None), None)


def _unexpected(limit: OutputLimit, radius: float, family: Family[Tracker]) -> Iterator[Array]:
    """Probe round each worst case that counts, and yield the probes furthest below all branches."""
    near = [tracker for tracker in family if tracker.margin < _MAY_FAIL]
    for tracker in near if 1 < limit.size <= _MOST_PROBED else ():
        turns = _ASIDE * null_space(tracker.direction[None]).T
        probes = (tracker.direction + np.vstack([turns, -turns])) * radius / np.hypot(1, _ASIDE)
        falls = [_known(limit, family, u) for u in probes] - limit.values(probes)
        yield from (probes[i] for i in np.argsort(-falls)[:_FOLLOWED] if falls[i] > 0)


def _known(limit: OutputLimit, family: Family[Tracker], u: Array) -> float:
    return min(tracker.model.at(limit.response.model_inputs(u)).value for tracker in family)


def _led_to(
    limit: OutputLimit, radius: float, family: Family[Tracker], worst: Tracker, run: Array
) -> Array | None:
    """The model runs again only if this run foretells a near miss where the trackers see none."""
    if (seen := visit(limit, run)) is None or not seen.slope:
        return None
    sample = _as_sample(limit, seen, worst.model)
    if not any(tracker.may_hide(sample) for tracker in family):
        return None
    if min(tracker.model.misfit(sample) for tracker in family) < _OTHER_BRANCH:
        return None
    branch = ModelledLimit(limit.response, LocalModel([sample], worst.model.spread))
    goal = LowestInBall(radius, branch.value(0 * run))
    foretold = _descend(branch, goal, branch.point(radius * seen.downhill))
    known, scale = _known(limit, family, foretold.u), foretold.slope
    near_miss = min(known - _UNEXPLAINED * scale, _MAY_FAIL * scale)
    if not (foretold.g < near_miss and limit.value(foretold.u) < near_miss):
        return None
    if (start := visit(limit, foretold.u)) is None:
        return None
    found = _descend(limit, goal, start)
    return found.u if found.g < 0 < found.gap else None


def _as_sample(limit: OutputLimit, seen: Point, own: LocalModel) -> Sample:
    """Slopes in the parameters would cost runs, so they are taken from the tracker's model."""
    response = limit.response
    expected = own.at(response.model_inputs(seen.u))
    slopes = limit.sign * response.random_gradient(seen.u, limit.row)
    gradient = np.r_[slopes, expected.gradient[slopes.size :]]
    return replace(own.latest, x=expected.x, value=seen.g, gradient=gradient)


def _descend(limit: Landscape, goal: LowestInBall, start: Point) -> Point:
    return search(limit, goal, start, Curvature.zero(start.u.size), TURN_TOL, _MOST_STEPS).point
