"""Cheap stand-ins for the outputs of an analysis, valid near the design of their last refresh."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np
from numpy.linalg import norm

from rbdo_mdao._arrays import Array
from rbdo_mdao.components._mode import Entry
from rbdo_mdao.drivers._local_model import LocalModel, Sample
from rbdo_mdao.drivers._trackers import ELSEWHERE, Tracker
from rbdo_mdao.reliability._estimate import Estimate, Value
from rbdo_mdao.reliability._limit_state import OutputLimit, Response, sides_of
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability._two_sided import either_side

_MOST_REGIONS = 8
_SHARPNESS = 4000.0  # Two equal indices give a least one that is lower by 2e-4.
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
        found = model.at(p)
        return Value(found.value, lambda: found.gradient)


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
        """Whether single runs will not do: the output is too rough, or both its bounds count."""
        near = {side for side, t in self.trackers if 0 < t.margin + 0.5 < 0.5 + 7 / self.radius}
        return len(near) > 1 or any(tracker.surprises >= 2 for _, tracker in self.trackers)

    def refresh(
        self, response: Response, target: float, shared: list[Array], alike: float = 0.0
    ) -> None:
        self.radius = max(target, _LEAST_RADIUS)
        limits = self._sides(response)
        for side, tracker in list(self.trackers):
            if former := tracker.refresh(limits[side], self.radius, shared, alike):
                self.trackers.append((side, former))
        if not self.trackers:
            centre = np.zeros(response.size)
            self.trackers = [(i, self._kind(g, self.radius, centre)) for i, g in enumerate(limits)]
        # Two that have met in one region would count it twice.
        distinct: list[tuple[int, Tracker]] = []
        for side, tracker in sorted(self.trackers, key=lambda each: each[1].residual):
            apart = (
                norm(tracker.heading - other.heading) for own, other in distinct if own == side
            )
            if min(apart, default=np.inf) >= ELSEWHERE / 2:
                distinct.append((side, tracker))
        self.trackers = sorted(distinct, key=lambda each: each[1].margin)[:_MOST_REGIONS]
        for side, tracker in self.trackers:
            tracker.has_sibling = sum(own == side for own, _ in self.trackers) > 1

    def runs_ahead(self, response: Response, target: float) -> list[Callable[[], None]]:
        radius = max(target, _LEAST_RADIUS)
        return [partial(t.run_ahead, limit, radius) for limit, t in self.pairs(response)]

    def retarget(self, response: Response, target: float) -> None:
        self.radius = max(target, _LEAST_RADIUS)
        for limit, tracker in self.pairs(response):
            tracker.retarget(limit, self.radius)

    def estimate(self, response: Response, *, add_regions: bool) -> Estimate:
        """Return the frozen estimate. To first order, only the worst region of a side counts."""
        limits = self._sides(response)
        sides = [
            [tracker.estimate(limit) for own, tracker in self.trackers if own == side]
            for side, limit in enumerate(limits)
        ]
        join = either_side if add_regions else worse
        estimate = reduce(either_side, [reduce(join, side) for side in sides if side])
        return replace(estimate, quantile=Extrapolated().at(response.p))

    def random_index(self, response: Response, *, add_regions: bool) -> float:
        """Return the frozen index, which is infinite if no random variable moves the output."""
        if all(tracker.flat for _, tracker in self.trackers):
            return np.inf
        return self.estimate(response, add_regions=add_regions).index.value

    def hand_over(self, response: Response, memories: Sequence[Memory] = ()) -> None:
        """Let the searches of each side, by default the entry's own, start at the trackers."""
        own, limits = self._entry.memory, self._sides(response)
        memories = memories or ([own.part(0), own.part(1)] if self._entry.two_sided else [own])
        # Of two regions on one side, the worse comes last and stays.
        for side, tracker in sorted(self.trackers, key=lambda each: -each[1].margin):
            tracker.hand_over(limits[side], memories[side])

    def follow(self, response: Response, u: Array, *, relearn: bool) -> bool:
        """Track the failure region around `u`, and return whether it is a new one.

        With `relearn`, the tracker that already covers the region is moved to `u`.
        """
        if not u.any():
            return False
        limits = self._sides(response)
        side = int(limits[1].value(u) < limits[0].value(u)) if limits[1:] else 0
        direction = u / norm(u)
        for own, tracker in self.trackers:
            if own == side and norm(tracker.heading - direction) < ELSEWHERE:
                if relearn:
                    tracker.move_to(limits[side], u)
                return False
        self.trackers.append((side, self._kind(limits[side], self.radius, self.radius * direction)))
        return True

    def pairs(self, response: Response) -> list[tuple[OutputLimit, Tracker]]:
        limits = self._sides(response)
        return [(limits[side], tracker) for side, tracker in self.trackers]

    def _sides(self, response: Response) -> list[OutputLimit]:
        return sides_of(self._entry.limit(response))


def worse(first: Estimate, second: Estimate) -> Estimate:
    """Return the estimate with the lower index, the corner between the two rounded off."""
    low, high = sorted((first, second), key=lambda estimate: estimate.index.value)
    a, b = low.index, high.index
    odds = np.exp(_SHARPNESS * (a.value - b.value))
    if odds < 1e-12:
        return low
    index = Value(
        a.value - np.log1p(odds) / _SHARPNESS,
        lambda: (a.derivative() + odds * b.derivative()) / (1 + odds),
    )
    return replace(low, index=index)
