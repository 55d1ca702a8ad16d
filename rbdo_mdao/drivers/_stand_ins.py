"""Cheap stand-ins for the outputs of an analysis, valid near the design of their last refresh."""

from dataclasses import replace
from functools import reduce

import numpy as np
from numpy.linalg import norm

from rbdo_mdao._arrays import Array
from rbdo_mdao.components._mode import Entry
from rbdo_mdao.drivers._local_model import LocalModel, Sample
from rbdo_mdao.drivers._trackers import Tracker
from rbdo_mdao.reliability._estimate import Estimate, Value
from rbdo_mdao.reliability._limit_state import OutputLimit, Response, SystemLimit
from rbdo_mdao.reliability._two_sided import either_side

_ELSEWHERE = 0.5  # Radians between the points of different failure regions.
_LEAST_RADIUS = 0.1


class Extrapolated:
    """Any value of an analysis, extended to nearby designs by a local model in p."""

    def __init__(self) -> None:
        self._model: LocalModel | None = None

    def learn(self, p: Array, value: Value) -> None:
        sample, spread = Sample(p, value.value, np.nan_to_num(value.derivative())), np.zeros(p.size)
        model = self._model
        self._model = model.including(sample, spread) if model else LocalModel([sample], spread)

    def at(self, p: Array) -> Value:
        model = self._model
        if model is None:  # Nothing that the driver sees depends on this value.
            return Value(0.0, lambda: np.zeros(p.size))
        return Value(model.value(p), lambda: model.gradient(p))


class ExtrapolatedEntry:
    """An entry that its own method analyses at each refresh."""

    def __init__(self) -> None:
        self._index, self._beta, self._quantile = Extrapolated(), Extrapolated(), Extrapolated()

    def learn(self, p: Array, estimate: Estimate) -> None:
        self._index.learn(p, estimate.index)
        self._beta.learn(p, estimate.beta)
        if estimate.quantile:
            self._quantile.learn(p, estimate.quantile)

    def estimate(self, response: Response) -> Estimate:
        p = response.p
        return Estimate(
            self._index.at(p), true_index=self._beta.at(p), quantile=self._quantile.at(p)
        )


class TrackedEntry:
    """An entry with a first-order target, followed by a tracker for each failure region."""

    def __init__(self, entry: Entry, kind: type[Tracker]) -> None:
        self._entry, self._kind = entry, kind
        #: Each tracker with the side of the safe range that it follows.
        self.trackers: list[tuple[int, Tracker]] = []
        self.radius = 0.0

    @property
    def settled(self) -> bool:
        return all(tracker.settled for _, tracker in self.trackers)

    @property
    def margin(self) -> float:
        return min((tracker.margin for _, tracker in self.trackers), default=0.0)

    @property
    def lost(self) -> bool:
        """Whether the limit state is too rough to be followed by single runs."""
        return any(tracker.surprises >= 2 for _, tracker in self.trackers)

    def refresh(self, response: Response, target: float, shared: list[Array]) -> None:
        self.radius = max(target, _LEAST_RADIUS)
        for limit, tracker in self.pairs(response):
            tracker.refresh(limit, self.radius, shared)
        if not self.trackers:
            centre, sides = np.zeros(response.size), enumerate(self._sides(response))
            self.trackers = [(i, self._kind(side, self.radius, centre)) for i, side in sides]
        # Two that have met in one region would count it twice.
        distinct: list[tuple[int, Tracker]] = []
        for side, tracker in sorted(self.trackers, key=lambda each: each[1].margin):
            apart = (norm(tracker.u - other.u) for own, other in distinct if own == side)
            if min(apart, default=np.inf) >= _ELSEWHERE / 2 * self.radius:
                distinct.append((side, tracker))
        self.trackers = distinct

    def estimate(self, response: Response) -> Estimate:
        parts = [tracker.estimate(limit) for limit, tracker in self.pairs(response)]
        estimate = reduce(either_side, parts)
        return replace(estimate, quantile=Extrapolated().at(response.p))

    def hand_over(self, response: Response) -> None:
        """Let the entry's own searches start where the trackers stand."""
        memory, limits = self._entry.memory, self._sides(response)
        # Of two regions on one side, the worse comes last and stays.
        for side, tracker in sorted(self.trackers, key=lambda each: -each[1].margin):
            tracker.hand_over(limits[side], memory.part(side) if self._entry.two_sided else memory)

    def follow(self, response: Response, u: Array, *, relearn: bool) -> bool:
        """Track the failure region around `u`, and return whether it is a new one.

        With `relearn`, the tracker that already covers the region is moved to `u`.
        """
        if not u.any():
            return False
        limits = self._sides(response)
        side = min(range(len(limits)), key=lambda i: limits[i].value(u))
        direction = u / norm(u)
        for own, tracker in self.trackers:
            if own == side and norm(tracker.u / self.radius - direction) < _ELSEWHERE:
                if relearn:
                    tracker.move_to(limits[side], u)
                return False
        self.trackers.append((side, self._kind(limits[side], self.radius, self.radius * direction)))
        return True

    def pairs(self, response: Response) -> list[tuple[OutputLimit, Tracker]]:
        limits = self._sides(response)
        return [(limits[side], tracker) for side, tracker in self.trackers]

    def _sides(self, response: Response) -> list[OutputLimit]:
        limit = self._entry.limit(response)
        sides = limit.members if isinstance(limit, SystemLimit) else (limit,)
        return [side for side in sides if isinstance(side, OutputLimit)]
