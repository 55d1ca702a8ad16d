"""What the methods that sample around design points share, with a check that those cover it all."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np
from numpy.linalg import norm
from numpy.typing import NDArray

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._estimate import Estimate, Status
from rbdo_mdao.reliability._limit_state import LimitState, SystemLimit
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability.first_order._estimates import SearchMethod
from rbdo_mdao.reliability.first_order._systems import first_order_system
from rbdo_mdao.reliability.methods._form import FORM
from rbdo_mdao.reliability.sampling._anchors import Anchor, Searches, anchors_of
from rbdo_mdao.reliability.sampling._estimate import noted
from rbdo_mdao.reliability.sampling._limits import balanced, performance_at
from rbdo_mdao.reliability.sampling._points import normal_points

_NOTICEABLE = -2 * np.log(0.05)
_FAR = 3.0  # An index this far from its target decides nothing by its digits.
_APART = 0.5  # Design points whose directions differ by less are in one region.


@dataclass
class KnownRegions:
    """Design points that are known beforehand, as on a surrogate. They stay put with the design."""

    points: tuple[Array, ...] = ()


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
            estimate = form._first_order(form._finder(member, memory), target, memory)
            searches[member] = searches[member.flipped()] = estimate, memory
            return estimate

        if isinstance(limit, SystemLimit):
            first = first_order_system(search, limit, target, memory, screening=self.screen)
        else:
            first = search(limit, target, memory)
        if first.exact_pf is not None or first.status is Status.OUT_OF_RANGE:
            return first

        side = -1.0 if limit.value(np.zeros(limit.size)) < 0 else 1.0
        anchors = anchors_of(limit if side > 0 else limit.flipped(), searches, side)
        if anchors and side > 0:
            anchors = _with_others(
                anchors, memory.state(KnownRegions).points, limit.response.p.size
            )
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
        inside = (performance_at(limit, u) < 0) == (side > 0)
        return u[inside][0] if inside.any() else None


def _with_others(anchors: list[Anchor], points: tuple[Array, ...], inputs: int) -> list[Anchor]:
    for u in points:
        way = u / (norm(u) or 1.0)
        if all(norm(way - anchor.direction) > _APART for anchor in anchors):
            anchors = [*anchors, Anchor(u, way, lambda weights: np.zeros(inputs))]
    return sorted(anchors, key=lambda anchor: anchor.radius)


def _with_guidance(estimate: Estimate, first: Estimate, target: float | None) -> Estimate:
    """Return the estimate with FORM's stand-in for the index, if it has one, far from a target.

    It never flatters a weak design: on the way to the target, the margin would seem to fall.
    """
    if target is None or first.true_index is None:
        return estimate
    margin, guide = estimate.index.value - target, first.index.value - target
    if (margin > 1 and guide > 0) or guide < margin < -1:
        return replace(estimate, index=first.index, true_index=estimate.beta)
    return estimate
