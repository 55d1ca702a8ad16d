"""A large series system between refreshes: a tracker for each member, and their union."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial, reduce

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.components._mode import Mode
from rbdo_mdao.drivers._local_model import LocalModels
from rbdo_mdao.drivers._space import MARGIN_SLOPE
from rbdo_mdao.drivers._stand_ins import worse
from rbdo_mdao.drivers._tracked_entry import TrackedEntry
from rbdo_mdao.drivers._trackers import SharedRun, Tracker
from rbdo_mdao.drivers._union_model import UnionModel
from rbdo_mdao.reliability._estimate import Estimate, Value
from rbdo_mdao.reliability._limit_state import OutputLimit, Response, SystemLimit

_MATTERS = 1.5  # A member is followed out to its own index, up to this far beyond the target.
# A member at the target borrows a run this near in u. The error grows with the square of the
# distance, and its weight in the union falls exponentially with the member's index.
_ALIKE, _ALIKE_GROWTH = 0.3, 2.0
# An optimizer sees the union's kinks in the design, so they are rounded to a fixed sharpness there.
_SHARPNESS = 400.0
# Where the index is this steep in the design, or this far from its target, sharing the risk well
# gains nothing yet. Each member is then held to a target at which the union cannot bind.
_STEEP, _FAR, _SLACK = 1e3, 3.0, 1e-3
_FLAT_SLOPE = 100.0  # so that the union's reserve costs a deterministic member next to nothing
_UNMOVED = 0.05  # The change of the index over which the trackers need no new run.


class TrackedUnion:
    """It offers what a `TrackedEntry` does. Neighbouring members share one run."""

    crowd = None

    def __init__(self, mode: Mode) -> None:
        [self._entry] = mode.entries
        self._members = [TrackedEntry(member, Tracker) for member in mode.members]
        self._target = self._flat_target = self._steepness = 0.0
        self._learnt_at: Array | None = None

    @property
    def settled(self) -> bool:
        return all(member.settled for member in self._members)

    @property
    def margin(self) -> float:
        return min(map(self._margin_of, self._members))

    @property
    def lost(self) -> bool:
        return any(t.surprises >= 2 and t.active for m in self._members for _, t in m.trackers)

    def refresh(self, response: Response, target: float, shared: list[SharedRun]) -> None:
        if self.settled and self._holds_at(response, target):
            self.retarget(response, target)
            return
        lifts = {m: float(np.clip(self._margin_of(m), 0.0, _MATTERS)) for m in self._members}
        for member in sorted(self._members, key=self._margin_of):
            alike = _ALIKE * np.exp(_ALIKE_GROWTH * lifts[member])
            member.refresh(response, target + lifts[member], shared, alike)
        self._target, self._learnt_at = target, response.p
        self._freeze(response)

    def search_from_now_on(self) -> None:
        for member in self._members:
            member.search_from_now_on()

    def retarget(self, response: Response, target: float) -> None:
        if abs(target - self._target) < _UNMOVED:
            self._radii[self._flat] += target - self._flat_target
            self._flat_target = target
            return
        for member in self._members:
            member.retarget(response, member.radius + target - self._target)
        self._target = target
        self._freeze(response)

    def estimate(self, response: Response, *, add_regions: bool) -> Estimate:
        indices, jacobian = self._indices(response)

        def row(i: int) -> Value:
            return Value(float(indices[i]), lambda: jacobian()[i])

        # A member that nothing random moves adds no probability. It only has to hold.
        parts = [Estimate(row(i)) for i in np.flatnonzero(self._flat & ~self._pinned).tolist()]
        if self._union is not None:
            index, weights = self._union(indices[~self._flat])
            parts.append(Estimate(Value(index, lambda: weights @ jacobian()[~self._flat])))
        whole = reduce(worse, parts or [Estimate(row(int(np.argmin(indices))), constant=True)])
        worst = (int(own[np.argmin(indices[own])]) for own in self._owned)
        each = tuple(row(i).affine(1.0, 0.0 if self._flat[i] else -self._guard) for i in worst)
        return replace(whole, members=each)

    def random_index(self, response: Response, *, add_regions: bool) -> float:
        return self._union(self._indices(response)[0][~self._flat])[0] if self._union else np.inf

    def hand_over(self, response: Response) -> None:
        memory = self._entry.memory
        for i, member in enumerate(self._members):
            member.hand_over(response, [memory.part((i, side)) for side in range(2)])

    def follow(self, response: Response, u: Array, *, relearn: bool) -> bool:
        if not u.any():
            return False
        system = self._entry.limit(response)
        assert isinstance(system, SystemLimit)
        new = self._members[system.governing(u)].follow(response, u, relearn=relearn)
        if new or relearn:
            self._learnt_at = None
            self._freeze(response)
        return new

    def pairs(self, response: Response) -> list[tuple[OutputLimit, Tracker]]:
        """Return those of the member that is nearest to failing."""
        return min(self._members, key=self._margin_of).pairs(response)

    def _holds_at(self, response: Response, target: float) -> bool:
        """Return whether a refresh would change the index by less than its own noise."""
        if self._learnt_at is None:
            return False
        moved = response.moved_from(self._learnt_at) * max(self._steepness, MARGIN_SLOPE)
        return max(moved, abs(target - self._target)) < _UNMOVED

    def _margin_of(self, member: TrackedEntry) -> float:
        return member.margin + member.radius - self._target

    def _freeze(self, response: Response) -> None:
        self._trackers = trackers = [t for member in self._members for _, t in member.trackers]
        ends = np.cumsum([len(member.trackers) for member in self._members])
        self._owned = np.split(np.arange(len(trackers)), ends[:-1])
        self._models = LocalModels([tracker.model for tracker in trackers])
        self._u = np.array([tracker.u for tracker in trackers])
        self._radii, self._rates = np.transpose([tracker.index_of(0.0) for tracker in trackers])
        self._flat = np.array([tracker.flat for tracker in trackers])
        self._pinned = np.array([tracker.pinned for tracker in trackers])
        # One that is flat meets the target just when it holds; one that is pinned is out of play.
        self._rates[self._flat] *= _FLAT_SLOPE
        self._radii[self._flat] = self._flat_target = self._target
        self._radii[self._pinned & (self._models.at(response.model_inputs(self._u))[0] >= 0)] += 1
        self._union, self._guard = None, 0.0
        if not self._flat.all():
            normals = np.array([t.direction for t in trackers if not t.flat])
            every, jacobian = self._indices(response)
            indices = every[~self._flat]
            steepness = np.linalg.norm(jacobian()[~self._flat][np.argmin(indices)] * response.p)
            self._steepness = float(steepness)
            sharpness = float(np.clip(_SHARPNESS / (steepness or 1.0), 2.0, 20.0))
            self._union = UnionModel(normals, indices, self._target, sharpness)
            if steepness > _STEEP or abs(self._union(indices)[0] - self._target) > _FAR:
                self._guard = -self._union(np.zeros(indices.size))[0] + _SLACK

    def _indices(self, response: Response) -> tuple[Array, Callable[[], Array]]:
        """Return each tracker's index at a design, and what gives their derivatives in p."""
        g, gradients = self._models.at(response.model_inputs(self._u))
        jacobian = partial(response.to_inputs, self._u, self._rates[:, None] * gradients)
        return self._radii + self._rates * g, cache(jacobian)
