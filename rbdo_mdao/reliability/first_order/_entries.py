"""Many limit states of one model, analysed for about what those that govern cost.

The likeliest is searched first, and its index says which others can matter. Those that plainly
cannot are screened. In a large union, such as a time history, the rest have design points close to
one another. One run gives the value and the gradient of them all, so each is linearized at the
nearest point that has been run, and a new point is run only where that leaves doubt.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.linalg import norm
from scipy.special import log_ndtr

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._estimate import MAX_INDEX, Estimate, Status, Value
from rbdo_mdao.reliability._limit_state import OutputLimit
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability.first_order._screening import FEW_ENTRIES, Screen
from rbdo_mdao.reliability.search._local import Point, visit

Side = tuple[OutputLimit, Memory]

#: Where the squared index exceeds the least by this much, the density is 1e-8 as high.
NEGLIGIBLE = -2 * np.log(1e-8)
_IRRELEVANT = 2.0  # An index this far above the least adds next to nothing to a union.
_REMOTE = 8.0  # An entry that is asked for alone matters up to this index, a pf of 6e-16.
_WORTH_SCREENING = 3  # remote entries, whose searches would cost more than the screen's four runs
_CURVATURE = 0.15  # assumed, in judging how far a tangent plane carries
_DOUBT = 0.01  # The share of the likeliest entry's pf by which a borrowed plane may be wrong.
_NEIGHBOURING = 0.3  # Design points closer than this share of their distance are in one region.


@dataclass(frozen=True)
class _Anchor:
    """A point that has been run for one entry, and that others may borrow."""

    u: Array
    #: What the method adds to the index of the tangent plane there.
    correction: Value
    bend: float


@dataclass
class _Open:
    """An entry that has no estimate yet, and its best tangent plane so far."""

    limit: OutputLimit
    memory: Memory
    point: Point | None
    bend: float = np.inf
    anchor: _Anchor | None = None
    visited: bool = False
    estimate: Estimate | None = None

    @property
    def index(self) -> float:
        if self.point is None:
            return 0.0
        if not self.point.slope:
            return np.inf if self.point.g >= 0 else -np.inf
        return float(self.point.downhill @ self.point.u + self.point.g / self.point.slope)

    @property
    def foot(self) -> Array:
        assert self.point is not None
        return np.clip(self.index, -MAX_INDEX, MAX_INDEX) * self.point.downhill


@dataclass(frozen=True)
class Entries:
    """How to analyse the entries of an array, or the members of a series system.

    Parameters
    ----------
    analyse
        Gives the method's own estimate for one bound of one entry.
    target
        That of the union, if it has one.
    as_union
        Whether only the probability that any of them fails is asked for.
    screening
        False searches every one, though no farther out than matters.
    """

    analyse: Callable[[OutputLimit, Memory], Estimate]
    target: float | None
    as_union: bool
    screening: bool

    def estimates(self, groups: Sequence[Sequence[Side]]) -> list[list[Estimate]]:
        """Return an estimate for each side of each entry."""
        origin = np.zeros(groups[0][0][0].size)
        grouped = [[_Open(*side, visit(side[0], origin)) for side in group] for group in groups]
        first, *others = sorted((e for group in grouped for e in group), key=lambda e: e.index)
        reach = MAX_INDEX if self.target is None else np.sqrt(self.target**2 + 2 * NEGLIGIBLE)
        self._search(first, reach)
        assert first.estimate is not None
        lead = float(np.clip(first.estimate.beta.value, 0.0, _REMOTE))
        reach = min(reach, np.sqrt(max(lead, 0.0 if self.as_union else _REMOTE) ** 2 + NEGLIGIBLE))

        many = len(groups) > FEW_ENTRIES
        if (
            self.screening
            and (screen := self._screened(others, lead, many))
            and many
            and self.as_union
        ):
            for entry in (first, *(each for each in others if each.estimate is None)):
                entry.bend = _bend(entry, screen)
            self._borrow(first, [each for each in others if each.estimate is None], reach)
        searches = (partial(self._search, e, reach) for e in others if e.estimate is None)
        first.limit.response.evaluator.together(searches)
        return [[entry.estimate for entry in group if entry.estimate] for group in grouped]

    def _search(self, entry: _Open, reach: float) -> None:
        entry.estimate = self.analyse(replace(entry.limit, reach=float(reach)), entry.memory)

    def _screened(self, entries: list[_Open], lead: float, many: bool) -> Screen | None:
        """Give an estimate to the entries that plainly cannot matter."""
        least = lead if self.target is None else min(lead, max(self.target, 0.0))
        clear = least + _IRRELEVANT if self.as_union else max(least + _IRRELEVANT, _REMOTE)
        if not many and sum(entry.index > clear + 1 for entry in entries) < _WORTH_SCREENING:
            return None
        screen = Screen(entries[0].limit.response, clear, min(least, _REMOTE / 2) + 1)
        for entry in entries:
            entry.estimate = screen.estimate(
                entry.limit, max(self.target or 0.0, 0.0), entry.memory
            )
        return screen

    def _borrow(self, first: _Open, entries: list[_Open], reach: float) -> None:
        """Give an estimate to the entries, searching as few of them as will do."""
        assert first.estimate is not None
        lead, anchor = first.estimate.beta.value, _anchor_of(first)
        entries = [entry for entry in entries if entry.point and entry.point.slope]
        while entries:
            for entry in entries if anchor else ():
                _offer(entry, anchor)
            entry = max(entries, key=partial(_log_doubt, lead=lead))
            if _log_doubt(entry, lead) < np.log(_DOUBT):
                break
            if entry.anchor and not entry.visited and _is_neighbour(entry):
                anchor, entry.visited = replace(entry.anchor, u=entry.foot), True
            else:
                self._search(entry, reach)
                assert entry.estimate is not None
                lead, anchor = min(lead, entry.estimate.beta.value), _anchor_of(entry)
                entries = [other for other in entries if other is not entry]
        for entry in entries:
            entry.estimate = _borrowed(entry)


def _bend(entry: _Open, screen: Screen) -> float:
    slope = entry.point.slope if entry.point else 0.0
    return screen.bend(entry.limit) / slope if slope else np.inf


def _anchor_of(entry: _Open) -> _Anchor | None:
    found = entry.estimate
    if found is None or found.u is None or not found.status.trusted:
        return None
    point = visit(entry.limit, found.u)
    if point is None or not point.slope or found.status is not Status.CONVERGED:
        return _Anchor(found.u, found.beta.affine(0.0, 0.0), entry.bend)
    return _Anchor(found.u, found.beta + -_plane(replace(entry, point=point)), entry.bend)


def _offer(entry: _Open, anchor: _Anchor | None) -> None:
    """Linearize an entry at an anchor if that is nearer, and is of one that bends as it does."""
    assert entry.point is not None and anchor is not None
    nearer = norm(entry.foot - anchor.u) < norm(entry.foot - entry.point.u)
    alike = entry.bend <= 2 * anchor.bend + _CURVATURE / 10
    if nearer and alike and (point := visit(entry.limit, anchor.u)) and point.slope:
        entry.point, entry.anchor = point, anchor


def _is_neighbour(entry: _Open) -> bool:
    assert entry.point is not None
    return bool(norm(entry.foot - entry.point.u) < _NEIGHBOURING * max(entry.point.radius, 1.0))


def _log_doubt(entry: _Open, lead: float) -> float:
    """Return by how much of the likeliest entry's pf its own might be off, as a logarithm."""
    assert entry.point is not None
    index = entry.index
    if lead < -_IRRELEVANT:  # Failure is all but certain, whatever the others do.
        return -np.inf
    if entry.anchor is None and abs(index) > 1:
        return 100.0 - min(index, 50.0)  # The screen has not cleared it: search, the nearest first.
    error = min(_CURVATURE * norm(entry.foot - entry.point.u) ** 2 / 2, max(abs(index), 1.0) / 2)
    log_density = -(max(index - error, 0.0) ** 2) / 2 - np.log(2 * np.pi) / 2
    return float(np.log(error + 1e-300) + log_density - log_ndtr(-lead))


def _plane(entry: _Open) -> Value:
    point = entry.point
    assert point is not None
    return Value(entry.index, lambda: entry.limit.sensitivity(point.u) / point.slope)


def _borrowed(entry: _Open) -> Estimate:
    assert entry.point is not None
    index = _plane(entry) + entry.anchor.correction if entry.anchor else _plane(entry)
    message = "estimated from a run near its design point, without a search of its own"
    return Estimate(index, Status.OUT_OF_RANGE, message, downhill=entry.point.downhill)
