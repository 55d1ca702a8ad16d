"""An entry with a first-order target between refreshes: a tracker for each way to fail."""

from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np
from numpy.linalg import norm

from rbdo_mdao._arrays import Array
from rbdo_mdao.components._mode import Entry
from rbdo_mdao.drivers._crowd import Crowd
from rbdo_mdao.drivers._family import Family
from rbdo_mdao.drivers._hidden_branch import hidden_failure
from rbdo_mdao.drivers._stand_ins import worse
from rbdo_mdao.drivers._trackers import ELSEWHERE, SharedRun, Tracker
from rbdo_mdao.drivers._union_model import UnionModel
from rbdo_mdao.reliability._estimate import Estimate, Value
from rbdo_mdao.reliability._limit_state import OutputLimit, Response, sides_of
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability._two_sided import either_side
from rbdo_mdao.reliability.learning._edges import Edge, account_for, edges_of
from rbdo_mdao.reliability.surrogates._runs import Frame

_MOST_BRANCHES = 16  # of one side
_UNION_SHARPNESS = 20.0
_LEAST_RADIUS = 0.1
_INSIDE = 1.05  # Times a rough design point is a point that fails.
_SAME_REGION = 0.15  # between two directions
# An edge within this margin is measured again, unless that has been done nearby: within the first
# distance if it limits the design, and within the second at most.
_NEAR_EDGE, _MEASURED = 1.5, (0.25, 0.7)


class TrackedEntry:
    """Each side of its safe range has a family of trackers, and so has each edge that it meets.

    An entry of a `crowd` has none, until it comes near its target.
    """

    def __init__(self, entry: Entry, kind: type[Tracker], crowd: Crowd | None = None) -> None:
        self._entry, self._kind, self.crowd = entry, kind, crowd
        self._families: list[Family[Tracker]] = []
        self._edges: list[Edge] = []
        self._union: tuple[list[Tracker], UnionModel] | None = None
        self.radius, self._searches = 0.0, False

    @property
    def trackers(self) -> list[tuple[int, Tracker]]:
        """Each tracker with the number of the side, or after those of the edge, that it follows."""
        return [(side, t) for side, family in enumerate(self._families) for t in family]

    @property
    def settled(self) -> bool:
        if self.crowd:
            return self.margin > 0
        return all(tracker.settled for _, tracker in self.trackers)

    @property
    def margin(self) -> float:
        if self.crowd:
            return self.crowd.margin(self._entry)
        return min((tracker.margin for _, tracker in self.trackers), default=0.0)

    @property
    def lost(self) -> bool:
        """Whether single runs will not do: the output is too rough, or both its bounds count."""
        own = [(side, t) for side, t in self.trackers if side < len(self._entry.sides)]
        near = {side for side, t in own if 0 < t.margin + 0.5 < 0.5 + 7 / self.radius}
        return len(near) > 1 or any(tracker.surprises >= 2 for _, tracker in own)

    def refresh(
        self, response: Response, target: float, shared: list[SharedRun], alike: float = 0.0
    ) -> None:
        self.radius = max(target, _LEAST_RADIUS)
        if self.crowd and not self.crowd.is_near(self._entry):
            return
        self.crowd, limits = None, self._sides(response)
        for limit, family in zip(limits, self._families, strict=False):
            for tracker in list(family):
                tracker.searches |= self._searches
                tracker.refresh(limit, self.radius, shared, alike)
            distinct: list[Tracker] = []
            for tracker in sorted(family, key=lambda each: each.residual):
                distinct += [] if any(map(tracker.is_twin_of, distinct)) else [tracker]
            family[:] = sorted(distinct, key=lambda each: each.margin)[:_MOST_BRANCHES]
        for limit in limits[len(self._families) :]:
            first = self._kind(limit, self.radius, np.zeros(response.size), Family())
            self._families.append(first.family)
        self._follow_edges(response, measuring=True)

    def explain(self, response: Response, x: Array) -> None:
        """Look for an edge between a design and a run of the model that failed."""
        account_for(self._entry.limit(response), Frame(response, 0).locate(x[None])[0])

    def search_from_now_on(self) -> None:
        self._searches = True

    def runs_ahead(self, response: Response, target: float) -> list[Callable[[], None]]:
        radius, pairs = (
            max(target, _LEAST_RADIUS),
            zip(self._sides(response), self._families, strict=False),
        )
        return [partial(t.run_ahead, limit, radius) for limit, family in pairs for t in family]

    def retarget(self, response: Response, target: float) -> None:
        self.radius = max(target, _LEAST_RADIUS)
        if self.crowd:
            return
        for limit, tracker in self.pairs(response):
            tracker.retarget(limit, self.radius)
        self._follow_edges(response, measuring=False)

    def estimate(self, response: Response, *, add_regions: bool) -> Estimate:
        """Return the frozen estimate. To first order, only the worst region of a side counts."""
        if self.crowd:
            return Estimate(self.crowd.index(self._entry, response))
        own = {tracker: tracker.estimate(limit) for limit, tracker in self.pairs(response)}
        if len(own) == 1:
            return next(iter(own.values()))
        if add_regions and sum(not tracker.flat for tracker in own) > 1:
            parts = [self._united(own), *(own[tracker] for tracker in own if tracker.flat)]
        else:
            parts = [reduce(worse, map(own.__getitem__, family)) for family in self._families]
            count = len(self._entry.sides)
            parts = [reduce(either_side, parts[:count]), *parts[count:]]
        return reduce(worse, parts)

    def random_index(self, response: Response, *, add_regions: bool) -> float:
        """Return the frozen index, which is infinite if no random variable moves the output."""
        if self.crowd.is_flat(self._entry) if self.crowd else all(t.flat for _, t in self.trackers):
            return np.inf
        return self.estimate(response, add_regions=add_regions).index.value

    def hand_over(self, response: Response, memories: Sequence[Memory] = ()) -> None:
        """Let the searches of each side, by default the entry's own, start at the trackers."""
        own = self._entry.memory
        memories = memories or ([own.part(0), own.part(1)] if self._entry.two_sided else [own])
        for limit, family, memory in zip(
            self._sides(response), self._families, memories, strict=False
        ):
            min(family, key=lambda tracker: tracker.margin).hand_over(limit, memory)

    def follow(self, response: Response, u: Array, *, relearn: bool) -> bool:
        """Track the failure region around `u`, and return whether it is a new one.

        With `relearn`, the tracker that already covers the region learns from a run at `u`.
        """
        if self.crowd:
            self.crowd = None
            self.refresh(response, self.radius, [])
        if not u.any():
            return False
        limits, edges, direction = self._sides(response), len(self._edges), u / norm(u)
        side = int(limits[1].value(u) < limits[0].value(u)) if limits[1:] else 0
        family, self._union = self._families[side], None
        nearest = min(family, key=lambda tracker: float(norm(tracker.heading - direction)))
        if (apart := norm(nearest.heading - direction)) < ELSEWHERE and relearn:
            return nearest.move_to(limits[side], u)
        if apart < _SAME_REGION:
            return False
        if not relearn and account_for(limits[side], _INSIDE * u):
            self._follow_edges(response, measuring=True)
            return len(self._edges) > edges
        new = self._kind(limits[side], self.radius, self.radius * direction, family)
        if any(new.is_twin_of(other) for other in family[:-1]):
            family.pop()
        return family[-1] is new

    def follow_hidden(self, response: Response, runs: list[Array]) -> bool:
        """Track a branch that fails, if one of some past runs leads to it; return whether so."""
        for limit, family in zip(self._sides(response), self._families, strict=False):
            if (u := hidden_failure(limit, self.radius, family, runs)) is not None:
                self._kind(limit, self.radius, u, family)
                family.kinked, self._union = True, None
                return True
        return False

    def pairs(self, response: Response) -> list[tuple[OutputLimit, Tracker]]:
        limits = [*self._sides(response), *(edge.limit(response) for edge in self._edges)]
        return [(limits[side], tracker) for side, tracker in self.trackers]

    def _sides(self, response: Response) -> list[OutputLimit]:
        return sides_of(self._entry.limit(response))

    def _follow_edges(self, response: Response, *, measuring: bool) -> None:
        """Track every known edge anew. What has been learnt of one is a model that costs no run."""
        self._edges, self._union = edges_of(self._entry.limit(response)), None
        del self._families[len(self._entry.sides) :]
        for edge in self._edges:
            tracker = _on_edge(edge, response, self.radius)
            foot = tracker.direction * (self.radius + tracker.margin)
            nearby = np.clip(_MEASURED[0] + 3 * abs(tracker.margin), *_MEASURED)
            unknown = edge.nearest_point(response.model_inputs(foot)) > nearby
            if measuring and abs(tracker.margin) < _NEAR_EDGE and unknown:
                frame = Frame(response, 0)
                edge.measure(frame, frame.padded(foot[None]))
                tracker = _on_edge(edge, response, self.radius)
            self._families.append(tracker.family)

    def _united(self, own: dict[Tracker, Estimate]) -> Estimate:
        """Return the union of all that scatter. Ways to fail that overlap count once."""
        if self._union is None:
            trackers = [tracker for tracker in own if not tracker.flat]
            normals = np.array([tracker.direction for tracker in trackers])
            indices = np.array([self.radius + tracker.margin for tracker in trackers])
            self._union = trackers, UnionModel(normals, indices, self.radius, _UNION_SHARPNESS)
        trackers, union = self._union
        each = [own[tracker].index for tracker in trackers]
        index, weights = union(np.array([value.value for value in each]))
        return Estimate(Value(index, lambda: weights @ np.array([v.derivative() for v in each])))


def _on_edge(edge: Edge, response: Response, radius: float) -> Tracker:
    limit = edge.limit(response)
    tracker = Tracker(limit, radius, np.zeros(response.size), Family())
    if tracker.margin < 2 * _NEAR_EDGE:
        foot = tracker.direction * max(radius + tracker.margin, 0.0)
        tracker = Tracker(limit, radius, foot, Family())
    tracker.active = False
    return tracker
