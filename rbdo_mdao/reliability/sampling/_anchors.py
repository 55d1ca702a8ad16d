"""The most probable points of an event, around which it is sampled."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.linalg import norm

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._estimate import Estimate, Status
from rbdo_mdao.reliability._limit_state import LimitState, SystemLimit
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability.sampling._points import REPLICATES
from rbdo_mdao.reliability.search._adjoint import design_point_adjoint, joint_adjoint
from rbdo_mdao.reliability.search._joint_point import joint_design_point

#: Where the squared radius exceeds the least by this much, the density is 1e-4 as high.
NEGLIGIBLE = -2 * np.log(1e-4)

Searches = dict[LimitState, tuple[Estimate, Memory]]


@dataclass(frozen=True)
class Anchor:
    """The most probable point of one part of the event that is sampled."""

    u: Array
    #: The unit vector from the origin into the event.
    direction: Array
    #: Returns the derivative in p of ``weights @ u``.
    adjoint: Callable[[Array], Array]
    is_corner: bool = False

    @property
    def radius(self) -> float:
        return float(norm(self.u))

    @property
    def spread(self) -> float:
        """The standard deviation of the samples around it.

        A little more than 1 reaches the flanks of a limit state that bends toward the origin, where
        rare samples would carry huge weights. The density ratio gets a mean square of 1.4.
        """
        ratio = 1.0 if self.is_corner else 1.4 ** (2 / max(self.u.size, 2))
        return float(np.sqrt(ratio + np.sqrt(ratio**2 - ratio)))

    def widened(self, u: Array) -> tuple[Array, Array]:
        """Return standard normal points scaled by `spread`, and the weights that undo this."""
        log_ratio = u.shape[1] * np.log(self.spread) - (self.spread**2 - 1) * np.sum(u**2, 1) / 2
        return self.spread * u, np.exp(log_ratio)

    def motion(self, weights: Array) -> Array:
        """Return `adjoint`, or zero where it fails: moving the samples changes only their noise."""
        return np.nan_to_num(self.adjoint(weights))

    def share(self, count: int, nearest: "Anchor") -> int:
        """Return how many points to spend here, if the nearest plain anchor gets `count`.

        The steps are coarse because each makes the estimate jump as the design changes.
        """
        decades = (self.radius**2 - nearest.radius**2) / (2 * np.log(10))
        count *= 4 if self.is_corner else 1  # A corner fills less of the space around it.
        return max(count // 4 ** min(int(decades), 2), 2 * REPLICATES)


def anchors_of(event: LimitState, searches: Searches, side: float) -> list[Anchor]:
    """Return an anchor for each part of an event that matters; none if one cannot be found."""
    origin = np.zeros(event.size)

    def distance(member: LimitState) -> float:
        if member.value(origin) < 0:
            return 0.0
        if member not in searches:  # It is remote, or beside one that was searched.
            return np.inf
        estimate = searches[member][0]
        found = estimate.u is not None and estimate.status is not Status.OUT_OF_RANGE
        return float(norm(estimate.u)) if found and estimate.u is not None else np.inf

    distances = {member: distance(member) for corner in _corners(event) for member in corner}
    corners = [sorted(corner, key=lambda m: -distances[m]) for corner in _corners(event)]
    anchors: list[Anchor] = []
    reach = np.inf
    for corner in sorted(corners, key=lambda corner: distances[corner[0]]):
        if distances[corner[0]] ** 2 >= reach:
            break
        if corner[0] in searches and (anchor := _anchor(corner, *searches[corner[0]], side)):
            anchors.append(anchor)
            reach = min(reach, anchor.radius**2 + NEGLIGIBLE)
    return sorted((a for a in anchors if a.radius**2 < reach), key=lambda a: a.radius)


def _corners(event: LimitState) -> list[list[LimitState]]:
    """Return an event as a union of intersections of plain limit states."""
    if not isinstance(event, SystemLimit):
        return [[event]]
    parts = [_corners(member) for member in event.members]
    if event.series:
        return [corner for part in parts for corner in part]
    return [[member for corner in choice for member in corner] for choice in product(*parts)]


def _anchor(corner: list[LimitState], own: Estimate, memory: Memory, side: float) -> Anchor | None:
    """Return the anchor of an intersection, whose first member is the farthest, found by `own`."""
    if own.u is None or own.downhill is None:
        return None
    u, active, points = own.u, corner[:1], None
    # Members join only as they are needed, since most members of a large system are not.
    while missed := [m for m in corner if m not in active and m.value(u) > 0]:
        active += missed
        if (points := joint_design_point(active, u)) is None:
            return None
        u = points[0].u
    radius = norm(u)
    if points:
        direction = u / radius if radius else points[0].downhill
        return Anchor(u, direction, lambda w: joint_adjoint(active, points, w), is_corner=True)

    searched = corner[0] if side > 0 else corner[0].flipped()

    def adjoint(weights: Array) -> Array:
        on_surface = float(own.status is Status.CONVERGED)
        return design_point_adjoint(searched, u, on_surface * weights, memory)

    return Anchor(u, u / radius if radius > 1e-3 else side * own.downhill, adjoint)
