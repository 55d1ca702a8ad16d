"""Sampling around design points: finding them, and checking that they cover the failures."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.linalg import norm
from numpy.typing import NDArray

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._adjoint import design_point_adjoint, joint_adjoint
from rbdo_mdao.reliability._estimate import Estimate, Status
from rbdo_mdao.reliability._first_order import SearchMethod
from rbdo_mdao.reliability._form import FORM
from rbdo_mdao.reliability._joint_point import joint_design_point
from rbdo_mdao.reliability._limit_state import LimitState, SystemLimit
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability._systems import first_order_system
from rbdo_mdao.reliability.sampling._estimate import noted
from rbdo_mdao.reliability.sampling._limits import balanced, performance
from rbdo_mdao.reliability.sampling._points import REPLICATES, normal_points

#: Where the squared radius exceeds the least by this much, the density is 1e-4 as high.
NEGLIGIBLE = -2 * np.log(1e-4)
_NOTICEABLE = -2 * np.log(0.05)
_FAR = 3.0  # An index this far from its target decides nothing by its digits.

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


@dataclass(frozen=True, kw_only=True)
class AnchoredMethod(SearchMethod):
    """A method that samples around the design point, or those of the members of a system."""

    @abstractmethod
    def _sample(self, limit: LimitState, anchors: list[Anchor], side: float) -> Estimate | None:
        """Return the estimate, or None if no sample fell in the event.

        The event is failure if `side` is 1, and safety if it is -1 because the origin fails.
        The anchors come nearest first.
        """

    @abstractmethod
    def _covers(self, anchor: Anchor, u: Array) -> NDArray[np.bool_]:
        """Return whether the samples of an anchor reach each of these points."""

    @abstractmethod
    def _coarse(self) -> "AnchoredMethod":
        """Return this method with few samples."""

    def _analyse_system(
        self, system: SystemLimit, target: float | None, memory: Memory
    ) -> Estimate:
        return self._analyse(system, target, memory)

    def _analyse(self, limit: LimitState, target: float | None, memory: Memory) -> Estimate:
        form = FORM(tol=self.tol, maxiter=self.maxiter, seed=self.seed)
        searches: Searches = {}

        def search(member: LimitState, target: float | None, memory: Memory) -> Estimate:
            estimate = form._analyse(member, target, memory)
            searches[member] = searches[member.flipped()] = estimate, memory
            return estimate

        if isinstance(limit, SystemLimit):
            first = first_order_system(search, limit, target, memory, screening=self.screen)
        else:
            first = search(limit, target, memory)
        if first.exact_pf is not None or first.status is Status.OUT_OF_RANGE:
            return first

        side = -1.0 if limit.value(np.zeros(limit.size)) < 0 else 1.0
        anchors = _anchors(limit if side > 0 else limit.flipped(), searches, side)
        scaled = balanced(limit)
        if anchors and target is not None and first.beta.value > max(target, 0) + _FAR:
            # Curvature can undo even such a lead, so a few samples must confirm it.
            rough = self._coarse()._sample(scaled, anchors, side)
            safe = rough is not None and rough.beta.value > target + _FAR
            if rough and safe and self._stray_point(limit, anchors, side, target) is None:
                message = "pf is far below its target, and is only roughly estimated"
                rough = replace(rough, status=Status.OUT_OF_RANGE, message=message)
                return _with_guidance(
                    replace(rough, u=first.u, downhill=first.downhill), first, target
                )

        sampled = self._sample(scaled, anchors, side) if anchors else None
        if sampled is None:
            if target is not None and abs(first.beta.value - target) > _FAR:
                message = "pf is far from its target, and this is FORM's estimate"
                return noted(first, Status.OUT_OF_RANGE, message)
            message = "sampling found nothing beyond the limit, so this is FORM's estimate"
            return noted(first, Status.DOUBTFUL, message)

        estimate = replace(sampled, u=first.u, downhill=first.downhill)
        if not first.status.trusted:
            estimate = noted(estimate, first.status, first.message)
        if (stray := self._stray_point(limit, anchors, side, anchors[0].radius)) is not None:
            response = limit.response
            where = response.law.variables.describe(response.transform.to_x(stray))
            estimate = noted(
                estimate,
                Status.DOUBTFUL,
                f"the limit is also crossed at {where}, which the samples around the design point "
                "hardly reach; use SubsetSimulation or MonteCarlo",
            )
        return _with_guidance(estimate, first, target)

    def _stray_point(
        self, limit: LimitState, anchors: list[Anchor], side: float, index: float
    ) -> Array | None:
        """Return a point of the event, far from the anchors, that matters beside this index."""
        axes = np.eye(min(limit.size, 100), limit.size)
        spread = np.vstack(list(normal_points(32, limit.size, self.seed)))
        ways = np.vstack([-anchors[0].direction, axes, -axes, spread])
        u = np.sqrt(index**2 + _NOTICEABLE) * ways / norm(ways, axis=1, keepdims=True)
        for anchor in anchors:
            u = u[(u @ anchor.direction < anchor.radius / 2) & ~self._covers(anchor, u)]
        if not len(u):
            return None
        inside = (performance(limit, limit.response.values(u, rows=limit.rows)) < 0) == (side > 0)
        return u[inside][0] if inside.any() else None


def _with_guidance(estimate: Estimate, first: Estimate, target: float | None) -> Estimate:
    """Return the estimate with FORM's stand-in for the index, if it has one, far from a target."""
    if target is None or first.true_index is None:
        return estimate
    margin = estimate.index.value - target
    if abs(margin) > 1 and margin * (first.index.value - target) > 0:
        return replace(estimate, index=first.index, true_index=estimate.beta)
    return estimate


def _anchors(event: LimitState, searches: Searches, side: float) -> list[Anchor]:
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
