"""Finding the failure regions: search from the centre, probe far and wide, and follow surprises."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from numpy.linalg import norm
from openmdao.core.analysis_error import AnalysisError
from scipy.special import ndtr, ndtri
from scipy.stats import chi2

from rbdo_mdao._arrays import Array
from rbdo_mdao._errors import BudgetEndedError
from rbdo_mdao.reliability._estimate import MAX_INDEX
from rbdo_mdao.reliability._limit_state import LimitState, SystemLimit
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability.first_order._screening import FEW_ENTRIES
from rbdo_mdao.reliability.learning._probes import tails
from rbdo_mdao.reliability.sampling._budget import FEW_VARIABLES, Metered, Precision, fails
from rbdo_mdao.reliability.sampling._points import sobol_normals
from rbdo_mdao.reliability.search._bands import BAND_STRIDE, find_band
from rbdo_mdao.reliability.search._design_point import Finder
from rbdo_mdao.reliability.search._joint_point import joint_design_point
from rbdo_mdao.reliability.search._local import Stop, visit
from rbdo_mdao.reliability.verification._climb import (
    TOL,
    climb,
    foot,
    is_near,
    joins,
    salvage,
    search_runs,
)

_FRUITLESS = 3  # Climbs in a row that find nothing of weight, after which mere hints are dropped.
_MOST_CLIMBS = 30  # Past so many regions, importance sampling has to find the rest.
_RECEDED = (1.1, 1.4)
_SCANNED = 4  # members, and design points of each
_ALIKE = 0.93  # Cosine of the angle within which the members of a large union are searched as one.
_REMOTE = 3.0  # by its index at the centre, beyond that of the likeliest member
_SMALLEST_PF = 1e-16  # No failure is sought beyond the ball that leaves out this much.
# Shares of g at the centre:
_CLEARLY = 0.05  # A point that is this far from the limit is on one side of it beyond doubt.
_NEAR_MISS, _UNEXPECTED = 0.7, 0.2  # A probe that is this low, and by this much, is followed.


@dataclass
class Member:
    """One way to fail, and its design points. A series system has several members."""

    limit: LimitState
    memory: Memory
    #: The positions in the system of those that it stands for.
    parts: list[int]
    points: list[Array] = field(default_factory=list)
    centre_g: float = np.nan
    centre_gradient: Array | None = None
    #: A search converged to a lowest g that is safe, within the survey's reach.
    cleared: bool = False

    def expected(self, u: Array) -> Array:
        """Return g / g(0) as the planes through the known design points predict it."""
        planes = [point / (point @ point) for point in self.points]
        if not planes and self.centre_gradient is not None:
            planes = [-self.centre_gradient / self.centre_g]
        return 1 - np.max(u @ np.transpose(planes), axis=1) if planes else np.ones(len(u))


@dataclass
class _Found:
    """The design points of the last survey, each with the number of its member."""

    points: list[tuple[int, Array]] = field(default_factory=list)


class Survey:
    """The failure regions of a limit state whose centre is safe."""

    def __init__(self, limit: Metered, precision: Precision, memory: Memory, seed: int) -> None:
        self.limit, self.precision, self.seed = limit, precision, seed
        self._memory = memory
        self.members: list[Member] = []
        #: Whether no probe has changed any member's g that no search has cleared.
        self.rest_is_constant = False
        outside = max(precision.negligible / 2, _SMALLEST_PF)
        self.reach = float(np.clip(np.sqrt(chi2.isf(outside, limit.size)), 4, MAX_INDEX))
        #: The radius out to which probes have gone.
        self.explored = 0.0

    def radius(self, pf: float | None = None) -> float:
        """Return the distance beyond which a region is too unlikely to matter, rounded up."""
        if pf is None:
            pf = max((ndtr(-norm(u)) for m in self.members for u in m.points), default=1e-12)
        least = max(pf * self.precision.rtol / 5, self.precision.negligible / 5, 1e-300)
        return float(np.ceil(2 * np.clip(-ndtri(least), 2, MAX_INDEX)) / 2)

    def regions(self, pf: float | None = None) -> Array:
        """Return the distinct design points that matter, nearest first, as rows."""
        kept: list[Array] = []
        farthest = self.radius(pf) + 0.5
        for u in sorted((u for member in self.members for u in member.points), key=norm):
            if not kept or (norm(u) <= farthest and not is_near(u, kept)):
                kept.append(u)
        return np.reshape(kept, (-1, self.limit.size))

    def planes(self) -> Array | None:
        """Return the nearest point of each plane that matters to a large union, nearest first.

        One run at a design point gives a plane for every member of its group.
        """
        farthest, feet = self.radius() + 0.5, []
        for member in self.members:
            for u in (u for u in member.points if norm(u) <= farthest):
                parts = list(_members(member.limit)) if len(member.parts) > 1 else []
                points = (visit(self.limit.allowing(self.limit.left, each), u) for each in parts)
                own = [foot(point) for point in points if point and point.slope]
                # One that seems much nearer than the design point is not to be believed.
                feet += [u, *(f for f in own if 0.8 * norm(u) < norm(f) <= farthest and f @ u > 0)]
        return np.array(sorted(feet, key=norm)) if feet else None

    def search(self) -> None:
        """Find each member's design points from those in memory, or else from the centre."""
        origin, parts = self.limit.centre(), list(_members(self.limit.inner))
        for family in _families(self.limit, parts):
            own = tuple(parts[i] for i in family)
            one = own[0] if len(own) == 1 else SystemLimit(self.limit.response, own, series=True)
            memory = self._memory if len(parts) == 1 else self._memory.part(("member", family[0]))
            self.members.append(Member(one, memory, family))
        for member in self.members:
            limit = self.limit.allowing(self.limit.left, member.limit)
            member.centre_g = limit.value(origin)
            earlier = [u for part, u in self._memory.state(_Found).points if part in member.parts]
            for old in earlier:
                self._climb(member, old)
            # Beside a jump, gradients lead away from a region that has only receded a little.
            for u in (factor * old for old in earlier for factor in _RECEDED):
                if not is_near(u, member.points) and not limit.value(u) >= 0:
                    self._climb(member, u)
            if not member.points:
                member.centre_gradient = np.nan_to_num(limit.gradient(origin))
        waiting = [member for member in self.members if not member.points]
        for member in sorted(waiting, key=_index):
            # The probes will show whether a member that looks this remote is not.
            found = any(other.points for other in self.members)
            if not found or _index(member) < self.radius() + 1:
                self._search_from_centre(member)

    def explore(self, radius: float) -> None:
        """Probe out to `radius`, and climb from points that the known regions do not explain."""
        u = probes(self.limit, radius, self.seed)
        self.limit.require(len(u))
        y = self.limit.response.values(u, rows=self.limit.rows)
        g = np.array([m.limit.of_outputs(y) / (m.centre_g or 1.0) for m in self.members])
        self.rest_is_constant = all(
            member.cleared or (row == np.sign(member.centre_g)).all()
            for member, row in zip(self.members, g, strict=True)
        )
        untried, fruitless = np.ones(g.shape, dtype=bool), 0
        for _ in range(_MOST_CLIMBS + 2 * len(self.members)):
            promise = np.array(
                [_promise(m, u, row) for m, row in zip(self.members, g, strict=True)]
            )
            promise[~untried] = np.inf
            if fruitless >= _FRUITLESS:  # A failure this near is never left unexplained.
                promise[(g >= 0) | (norm(u, axis=1) > 1.001 * radius)] = np.inf
            which, probe = np.unravel_index(np.argmin(promise), promise.shape)
            if promise[which, probe] == np.inf:
                break
            untried[slice(None) if np.isnan(g[which, probe]) else which, probe] = False
            found = self._climb(self.members[which], u[probe])
            fruitless = 0 if found is not None and norm(found) < radius + 0.5 else fruitless + 1
        for k in np.argsort([_index(member) for member in self.members])[:_SCANNED]:
            excess = np.nan_to_num(g[k] - self.members[k].expected(u), nan=-np.inf)
            self._scan(self.members[k], radius, u[np.argmax(excess)])
        self.explored = radius

    def suggest(self, points: Sequence[Array]) -> None:
        """Let searches start from these points too, each for the member that is lowest there."""
        parts, found = list(_members(self.limit.inner)), self._memory.state(_Found)
        union = SystemLimit(self.limit.response, tuple(parts), series=True)
        found.points = [
            *found.points,
            *((union.governing(u) if parts[1:] else 0, u) for u in points),
        ]

    def remember(self, pf: float | None) -> None:
        regions = list(self.regions(pf))
        self._memory.state(_Found).points = [
            (m.parts[0], u) for m in self.members for u in m.points if is_near(u, regions)
        ]

    def _scan(self, member: Member, radius: float, surprise: Array) -> None:
        """Look for a thin band short of the design points, downhill, and toward a high probe."""
        ends = [min(0.9, radius / norm(u)) * u for u in sorted(member.points, key=norm)[:_SCANNED]]
        if member.centre_gradient is not None and norm(member.centre_gradient) > 0:
            downhill = -member.centre_gradient * radius / norm(member.centre_gradient)
            ends += [] if is_near(downhill, ends) else [downhill]
        limit = self.limit.allowing(self.limit.left, member.limit)
        for end in [*ends, surprise * min(1.0, radius / norm(surprise))]:
            if (
                failing := find_band(limit.values_off_centre, end, BAND_STRIDE, limit.noise(end))
            ) is not None:
                self._climb(member, failing)

    def _climb(self, member: Member, start: Array) -> Array | None:
        """Return the new design point that `start` leads to, if any."""
        limit = self.limit.allowing(search_runs(self.limit), member.limit)
        rng = np.random.default_rng([self.seed, len(member.points)])
        whole = self.limit.allowing(self.limit.left, member.limit)
        found = climb(limit, start, member.centre_g, member.points, self.reach)
        new = self._add(member, found) if found is not None and found.size else None
        g = whole.value(start)
        if g >= 0:
            trail = limit.trail if found is None else []
        else:  # Gradients may have led away from this failure, to a region that it is no part of.
            stray = found is None or (
                g < -_CLEARLY * member.centre_g and not joins(whole, start, member.points)
            )
            trail = [(start, g)] if stray else []
        rough = self._add(member, salvage(whole, trail, member.points, rng))
        return new if rough is None else rough

    def _search_from_centre(self, member: Member) -> None:
        limit = self.limit.allowing(2 * search_runs(self.limit), member.limit)
        with suppress(AnalysisError, BudgetEndedError):
            if isinstance(member.limit, SystemLimit) and not member.limit.series:  # at a corner
                parts = [limit.allowing(limit.left // 2, part) for part in member.limit.members]
                with suppress(BudgetEndedError):
                    if joint := joint_design_point(parts, limit.centre()):
                        self._add(member, joint[0].u)
                        return
            finder = Finder.start(limit, TOL, 30, self.seed)
            found, on_surface = member.memory.resume(finder, "surface").nearest(self.reach)
            if on_surface and found.stop is Stop.CONVERGED:
                self._add(member, foot(found.point))
                return
            if found.failed_at is not None:
                limit.value(found.failed_at)
            elif not on_surface:
                member.cleared = found.point.g < finder.centre.g and found.stop is not Stop.MAXITER
        whole = self.limit.allowing(self.limit.left, member.limit)
        self._add(member, salvage(whole, limit.trail, [], np.random.default_rng(self.seed)))

    def _add(self, member: Member, u: Array | None) -> Array | None:
        if u is None:
            return None
        if norm(u) < 1e-3:  # The centre lies on the surface, so only the gradient has a direction.
            slope = np.nan_to_num(member.limit.gradient(u))
            u = -1e-3 * slope / norm(slope) if slope.any() else np.full(u.size, 1e-3)
        if is_near(u, [known for known in member.points if norm(known) < norm(u) + 0.1]):
            return None
        member.points = [known for known in member.points if not is_near(known, [u])] + [u]
        return u


def probes(limit: LimitState, radius: float, seed: int) -> Array:
    """Return points along both tails of every variable, on and in a sphere, and scattered widely.

    They depend on no output, so the modes of one model share their runs.
    """
    size = limit.size
    rng = np.random.default_rng([seed, size])
    # In many dimensions a sphere reaches far in no given direction, but a wide scatter does.
    wide = radius * np.clip(0.8 * rng.standard_normal((max(24, min(size, 100)), size)), -0.8, 0.8)
    inner = radius * np.clip(0.35 * rng.standard_normal((8, size)), -0.8, 0.8)
    if size <= FEW_VARIABLES:
        inner = sobol_normals(36, size, rng)
        inner *= radius * np.linspace(0.45, 1.1, len(inner))[:, None] / norm(inner, axis=1)[:, None]
    u = np.vstack([tails(limit.response, radius), wide, inner])
    return np.vstack([u, -u])


def _promise(member: Member, u: Array, g: Array) -> Array:
    """Return a guess at how near a new region each probe points to; infinite for no surprise."""
    expected = member.expected(u)
    hidden = fails(g) & ((expected > _CLEARLY) | (not member.points))
    near_miss = (g < _NEAR_MISS) & (g < expected - _UNEXPECTED) & (expected > 0)
    # Where g would vanish on the probe's ray. Rays that fail come before any that only promise to.
    crossing = norm(u, axis=1) / (1 - np.clip(np.nan_to_num(g), -0.5, 0.9))
    return np.where(hidden | near_miss, crossing * np.where(fails(g), 1, 2), np.inf)


def _index(member: Member) -> float:
    """Return the distance of the nearest design point, or else its estimate from the centre."""
    if member.points or member.centre_gradient is None:
        return float(min(map(norm, member.points), default=np.inf))
    return member.centre_g / (float(norm(member.centre_gradient)) or 1e-300)


def _families(limit: Metered, parts: list[LimitState]) -> list[list[int]]:
    """Return the members of a large union in groups, each to be searched as one, likeliest first.

    A group is those that fall in nearly one direction, or all the remote ones.
    """
    if len(parts) <= FEW_ENTRIES:
        return [[i] for i in range(len(parts))]
    points = [visit(limit.allowing(limit.left, part), limit.centre()) for part in parts]
    indices = np.array([p.g / p.slope if p and p.slope else np.inf for p in points])
    families: list[list[int]] = []
    directions, remote = np.zeros((0, limit.size)), []
    for i in np.argsort(indices, kind="stable").tolist():
        if (point := points[i]) is None or not indices[i] <= indices.min() + _REMOTE < np.inf:
            remote.append(i)
        elif (cosines := directions @ point.downhill).max(initial=-1.0) > _ALIKE:
            families[np.argmax(cosines)].append(i)
        else:
            families.append([i])
            directions = np.vstack([directions, point.downhill])
    return [*families, remote] if remote else families


def _members(limit: LimitState) -> Iterator[LimitState]:
    if isinstance(limit, SystemLimit) and limit.series:
        for member in limit.members:
            yield from _members(member)
    else:
        yield limit
