"""Trackers: each follows one worst-case point through the designs, in place of its search.

An output is often the greatest of several responses. Each of those branches has a tracker, and the
trackers of one limit state are a family, in which a run teaches the member that it belongs to.
"""

from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from rbdo_mdao._arrays import Array
from rbdo_mdao.drivers._family import Family, as_of_branch, is_astride, sample_at
from rbdo_mdao.drivers._local_model import LocalModel, Sample
from rbdo_mdao.reliability._estimate import Estimate, Value
from rbdo_mdao.reliability._limit_state import OutputLimit, Response
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability._noise import CLEAN, WITHIN, Noise
from rbdo_mdao.reliability.learning._edges import account_for, edges_of, masked
from rbdo_mdao.reliability.search._curvature import Curvature
from rbdo_mdao.reliability.search._design_point import Footprint, turned_aside
from rbdo_mdao.reliability.search._local import LowestInBall, Point, search, visit

#: Error allowed in the direction of a worst-case point. That of its margin is about the square.
TURN_TOL = 2e-3
#: Points whose directions are this far apart belong to different failure regions.
ELSEWHERE = 0.5
#: The index of a design at which the model fails: finite, so that an optimizer steps back.
FAILED_INDEX = -1e3
_NEAR = 0.5  # Within this margin a tracker makes a run of its own at every refresh.
_SIBLING = 1.2  # So does one of a family within this margin, as it adds to their probability.
_FAR = 2.0  # Beyond this margin a rough aim will do, whose error is about 0.5% of the radius.
# In the index:
_UNNOTICED = 1e-3
_NOISES = 2.5  # standard deviations of the noise that are kept in reserve
_JUMP = 1.0  # A well-aimed run that is this much worse than expected may lie beyond a jump.


class SharedRun(NamedTuple):
    """A run at the present design, though perhaps at another case of the unknowns."""

    u: Array
    response: Response


@dataclass(frozen=True)
class ModelledLimit:
    """A limit state whose model is replaced by an approximation; the map from u stays exact."""

    response: Response
    model: LocalModel
    _known: dict[bytes, Sample] = field(default_factory=dict, init=False)

    def value(self, u: Array) -> float:
        return self._at(u).value

    def gradient(self, u: Array) -> Array:
        return self.response.transform.pullback(u, self._at(u).gradient[: u.size])

    def sensitivity(self, u: Array) -> Array:
        return self.response.to_inputs(u, self._at(u).gradient)

    def noise(self, u: Array) -> Noise:
        return CLEAN

    def point(self, u: Array) -> Point:
        return Point(u, self.value(u), self.gradient(u))

    def centre_seen_from(self, u: Array) -> Point:
        """Return the centre on the tangent plane in x at `u`; curvature does not carry that far."""
        origin = np.zeros(u.size)
        gradient = self.response.transform.pullback(origin, self._at(u).gradient[: u.size])
        return Point(origin, self.value(u) + self.rise_to_centre(u), gradient)

    def rise_to_centre(self, u: Array) -> float:
        """Return by how much that plane is higher at the centre than at `u`."""
        here = self._at(u)
        return float(here.gradient @ (self._centre - here.x))

    @cached_property
    def _centre(self) -> Array:
        return self.response.model_inputs(np.zeros(self.response.size))

    def _at(self, u: Array) -> Sample:
        if (key := u.tobytes()) not in self._known:
            self._known[key] = self.model.at(self.response.model_inputs(u))
        return self._known[key]


class Tracker:
    """The tracker of sequential approximate programming: one run a cycle, at the expected point.

    Between refreshes the limit state is a `LocalModel` at the frozen point `u`.
    """

    def __init__(
        self, limit: OutputLimit, radius: float, start: Array, family: "Family[Tracker]"
    ) -> None:
        """It joins the `family`."""
        self.u, self.family = start, family
        #: The direction of `u`, or its last one while `u` is at the centre.
        self.heading = start / (norm(start) or 1.0)
        self.active = True
        #: How often a run contradicted all that was known, as next to a pole or a jump.
        self.surprises = 0
        #: Whether each refresh searches the true model, where single runs have not converged.
        self.searches = False
        #: How many times running another branch has hidden this one; 0 if it was last seen.
        self._hidden = 0
        self._run, sample = _sample_near(limit, start)
        self.model = LocalModel([sample], spread_of(limit.response))
        self._learnt_at = limit.response.p  # The design of `_run`.
        self._searched_at: Array | None = None  # The design of the last run of its own choosing.
        self._radius = 0.0  # Of `u`; zero while even the centre fails.
        self._scale = 1.0
        self.residual = np.inf
        self._longest_turn = 2.0
        self.margin = self._aim(limit, radius)
        family.append(self)

    @property
    def settled(self) -> bool:
        """Whether the worst-case point has been found, or does not matter."""
        return not self.active or self.residual <= TURN_TOL

    @property
    def last_run(self) -> Array:
        return self._run.u

    @property
    def flat(self) -> bool:
        """Whether no random variable moved the output at the last run."""
        return not self._run.slope

    @property
    def direction(self) -> Array:
        """The unit vector along which g falls at the worst case."""
        return self.heading if self.heading.any() else self._run.downhill

    @property
    def pinned(self) -> bool:
        """Whether nothing at all did, as with a fixed initial condition."""
        return not self.model.latest.gradient.any()

    def refresh(
        self, limit: OutputLimit, radius: float, shared: list[SharedRun], alike: float = 0.0
    ) -> None:
        """Run the model if this limit state may matter at the new design, and aim anew.

        `shared` holds the points run for other limit states at this design, and gains this one's.
        One that lies within `alike` of this tracker's own point serves in its place.
        """
        held, drifted = self.u, self._drifted(limit)
        expected = self._aim(limit, radius)
        own_case = [run for run in shared if run.response is limit.response] if alike else []
        if any(self.flat or norm(run.u - self.u) < alike for run in own_case):
            self._borrow(limit, own_case)
            self.margin, self.active = self._aim(limit, radius), False
            if self.flat or norm(self._run.u - self.u) < alike:
                return
        # A region counts beside its siblings even when it is not the worst, and must not learn
        # from their runs.
        has_sibling = len(self.family) > 1
        shared_runs = [] if has_sibling else shared
        near = expected < (_SIBLING if has_sibling else _NEAR) + abs(expected - self.margin) / 2
        if near and expected >= _NEAR and shared_runs:  # In doubt: a borrowed run may settle it.
            self._borrow(limit, shared)
            before, expected, shared_runs = expected, self._aim(limit, radius), []
            near, drifted = expected < _NEAR + abs(expected - before) / 2, self._drifted(limit)
        self.active = near or (drifted and not shared_runs)
        if self.active:
            self._run_model(limit, radius, held)
            shared.append(SharedRun(self._run.u, limit.response))
        elif shared_runs and (drifted or not limit.response.evaluator.row_by_row):
            self._borrow(limit, shared)
        self.margin = self._aim(limit, radius)
        if not self.active and not alike and held.any() and norm(self.u - held) > radius:
            self._run_at(limit, held)  # Only a model has turned it so far, and may be wrong.
            self.margin = self._aim(limit, radius)
        if not self.active and self.margin < 0.1:  # A borrowed run has shown that it matters.
            self.active, self.residual = True, np.inf

    def is_twin_of(self, other: "Tracker") -> bool:
        """Return whether the two have met on one branch in one region, and would count it twice."""
        fresh = np.array_equal(self._learnt_at, other._learnt_at)
        near = norm(self.heading - other.heading) < ELSEWHERE / 2
        return bool(fresh and near and other._is_of_branch(self.model.latest))

    def run_ahead(self, limit: OutputLimit, radius: float) -> None:
        """Make the run that `refresh` is sure to ask for, so that it can go out with others."""
        if (twin := copy(self))._aim(limit, radius) < _NEAR:
            _sample(limit, twin._aside(limit, self._searched_at))

    def retarget(self, limit: OutputLimit, radius: float) -> None:
        """Aim anew on the local model as it is, at no run."""
        self.margin = self._aim(limit, radius)

    def estimate(self, limit: OutputLimit) -> Estimate:
        """Return the frozen estimate at any design."""
        return self._estimate_on(self._modelled(limit))

    def index_of(self, g: float) -> tuple[float, float]:
        """Return the frozen index for a value of g at `u`, and its derivative in g."""
        return self._radius + g / self._scale - self._allowance, 1 / self._scale

    @property
    def rate(self) -> float:
        """How fast the frozen margin falls as the target rises."""
        return self._run.slope / self._scale

    @property
    def _allowance(self) -> float:
        """By how much noise may flatter the index."""
        blur = self._run.noise.over(self._scale)
        return min(_NOISES * blur.value + self._radius * blur.slope**2 / 2, _NEAR / 2)

    def hand_over(self, limit: OutputLimit, memory: Memory) -> None:
        """Let the mode's own search start where this tracker stands."""
        p, centre = limit.response.p, visit(limit, np.zeros(limit.size))
        fresh = self.active and np.array_equal(self._learnt_at, p)
        if centre:
            point = self._run if fresh else self._modelled(limit).point(self.u)
            memory.footprints.clear()
            memory.footprints["ball"] = Footprint(
                p, centre, point, Curvature.zero(limit.size), False
            )

    def move_to(self, limit: OutputLimit, u: Array) -> bool:
        """Learn from a point that is worse than expected; return whether another branch owns it."""
        self._share(limit, *_sample_near(limit, u))
        if not self._hidden:
            self.u, self.heading = u, u / (norm(u) or 1.0)
        return bool(self._hidden)

    def _run_model(self, limit: OutputLimit, radius: float, held: Array) -> None:
        """Run at the expected point. `held` is where the optimizer took the point to be."""
        before = self._searched_at
        self._run_at(limit, self._first_run(limit, held))
        if not self.searches or self._hidden:
            return
        self._aim(limit, radius)
        if not self._radius or self.residual <= TURN_TOL:
            return
        start = self._run_at(limit, self._aside(limit, before))
        centre = self._modelled(limit).value(np.zeros(limit.size))
        goal = LowestInBall(radius, centre, enough=-10 * radius * self._scale)
        found = search(limit, goal, start, Curvature.zero(limit.size), TURN_TOL, 20)
        self._run_at(limit, found.point.u)
        if not self._hidden:
            self.u, self.heading = found.point.u, found.point.u / (found.point.radius or 1.0)

    def _first_run(self, limit: OutputLimit, held: Array) -> Array:
        return self._aside(limit, self._searched_at)

    def _run_at(self, limit: OutputLimit, u: Array) -> Point:
        expected = self._modelled(limit).value(u)
        fall = expected - limit.value(u)
        if fall > _JUMP * self._scale and expected > -_NEAR * self._scale and self.residual < 1:
            account_for(limit, u)
        point, sample = _sample_near(limit, u)
        self._share(limit, point, sample)
        self._note_residual(limit)
        # Where the model ought to be safe but does not run, an edge limits the design.
        if not _runs(limit, u) and self._modelled(limit).value(u) > -_NEAR * self._scale:
            self.residual = 0.0 if account_for(limit, u) else self.residual
        return point

    def _share(self, limit: OutputLimit, point: Point, sample: Sample) -> None:
        """Let the member of the family learn from a run, whose branch it is of, or a new one."""
        models = [member.model for member in self.family]
        steps = _steps(limit, sample.x) if self.family.kinked else 0 * sample.x
        seen = {t: as_of_branch(sample, steps, t.model, models) for t in self.family}
        owner = min(self.family, key=lambda t: (t.model.misfit(seen[t]), t is not self))
        if owner._is_elsewhere(point):
            hidden = limit.value(self.u) < self._modelled(limit).value(self.u) + self._slack
            owner = self._offshoot(point, sample) if hidden else self
        elif owner._is_of_branch(seen[owner]):
            sample = seen[owner]
        elif not (self.may_hide(sample) and self.family.has_kink(limit, self.model.latest, sample)):
            owner = self
        elif is_astride(sample, _steps(limit, sample.x), models):
            owner, sample = self, self.model.at(sample.x)
            sample = replace(
                self.model.latest, x=sample.x, value=sample.value, gradient=sample.gradient
            )
        else:
            owner = self._offshoot(point, sample)
        # One that has made its own run at this design stays centred there.
        if owner is self or owner._hidden or owner._searched_at is not limit.response.p:
            owner._learn(limit, point, sample)
        if owner is not self:
            self._give_way(sample)
            if radius := self._radius or owner._radius:
                owner.margin = owner._aim(limit, radius)

    def _is_of_branch(self, sample: Sample) -> bool:
        return self.family.is_smooth(self.model, sample)

    @property
    def _slack(self) -> float:
        return _UNNOTICED * self._scale + WITHIN * self._run.noise.value

    def _is_elsewhere(self, run: Point) -> bool:
        turned = run.slope and norm(run.downhill - self.heading) > 2 * ELSEWHERE + run.play
        return bool(turned and self._radius and self.heading.any())

    def may_hide(self, sample: Sample) -> bool:
        """Return whether the output can be the least of this branch and one through a sample."""
        own, other = self.model, LocalModel([sample], self.model.spread)
        slack = self._slack
        below = sample.value < own.at(sample.x).value + own.doubt(sample.x) / 4 + slack
        x = own.latest.x
        above = other.at(x).value + other.doubt(x) / 4 + slack > own.latest.value
        return bool(below and above and self._radius and self._run.slope)

    def _offshoot(self, point: Point, sample: Sample) -> "Tracker":
        new = copy(self)
        new.model, new.residual = LocalModel([sample], self.model.spread), np.inf
        new._searched_at = None
        new.heading = point.downhill if self._is_elsewhere(point) else self.heading
        self.model = LocalModel([self.model.latest], self.model.spread)
        self.family.append(new)
        return new

    def _give_way(self, hiding: Sample) -> None:
        """Keep clear of the branch that hides this one, by what this one's model may be off.

        If this one does limit the design, the optimizer then uncovers it. A false one fades away.
        """
        clearance = max(2.0 ** (self._hidden - 1), 1.0) * self.model.doubt(hiding.x) / 4
        rise = hiding.value + min(clearance, _NEAR * self._scale) - self.model.at(hiding.x).value
        self._hidden = self._hidden + 1 if rise > 0 else 1
        self.model = self.model.lifted(max(rise, 0.0))

    def _borrow(self, limit: OutputLimit, shared: list[SharedRun]) -> None:
        """Learn from the nearest run made for another limit state."""
        u, response = min(shared, key=lambda run: float(norm(run.u - self.u)))
        if found := _sample(replace(limit, response=response), u):
            surprises, kinked = self.surprises, self.may_hide(found[1])
            self._learn(limit, *found)
            self.surprises = surprises if kinked else self.surprises

    def _drifted(self, limit: OutputLimit) -> bool:
        """Return whether the design has left the range in which the local model can be trusted."""
        return limit.response.moved_from(self._learnt_at) > 0.2

    def _aside(self, limit: OutputLimit, before: Array | None) -> Array:
        if not self._radius or norm(self.u) < 0.99 * self._radius:
            return self.u
        moved = 1.0 if before is None else limit.response.moved_from(before)
        return self._radius * turned_aside(self.u / norm(self.u), moved)

    def _note_residual(self, limit: OutputLimit) -> None:
        """Record how far the run was from a worst case, and damp the turns if that grows."""
        before, self.residual = self.residual, np.inf
        self._searched_at = limit.response.p
        if self._hidden:
            self.residual = 0.0
        elif self._radius:
            inside = self._run.radius < 0.99 * self._radius
            centre = self._modelled(limit).value(np.zeros(limit.size)) if inside else self._run.g
            self.residual = LowestInBall(self._radius, centre).residual(self._run)
        worse = before < self.residual < np.inf and self.residual > 0.05
        self._longest_turn = float(np.clip(self._longest_turn * (0.5 if worse else 1.5), 0.05, 2))

    def _learn(self, limit: OutputLimit, point: Point, sample: Sample) -> None:
        before = self.model
        self.model = before.including(sample, spread_of(limit.response))
        if len(self.model.samples) == 1 and not np.array_equal(before.latest.x, sample.x):
            self.surprises += not (self._drifted(limit) or self.family.kinked)
        self._run, self._learnt_at, self._hidden = point, limit.response.p, 0

    def _aim(self, limit: OutputLimit, radius: float) -> float:
        """Move `u` to the local model's worst case, which costs no run, and return the margin."""
        modelled = self._modelled(limit)
        centre = modelled.centre_seen_from(self.u)
        self._scale = centre.slope or limit.scale or abs(centre.g) or 1.0
        if centre.g < 0 and centre.slope:
            # The worst case of a design this weak is flat, and only the centre shows the way out.
            self.u, self._radius = centre.u, 0.0
            return centre.g / self._scale - radius
        held = self.heading.any()
        start = self.heading if held else centre.downhill
        start = radius * (start if start.any() else turned_aside(start))
        goal, flat = LowestInBall(radius, centre.g), Curvature.zero(limit.size)
        found = search(modelled, goal, modelled.point(start), flat, 0.1, 30)
        if found.point.g < _FAR * self._scale:
            found = search(modelled, goal, found.point, found.curvature, 1e-5, 30)
        u = found.point.u
        if held and norm(u - start) > self._longest_turn * radius:
            short = start + (u - start) * (self._longest_turn * radius / norm(u - start))
            u = short * (radius / norm(short)) if short.any() else u
        self.u, self._radius, g = u, radius, modelled.value(u)
        self.heading = u / (norm(u) or 1.0)
        drop = modelled.rise_to_centre(u)
        self._scale = drop / radius if drop > 1e-6 * self._scale else self._scale
        return g / self._scale

    def _modelled(self, limit: OutputLimit) -> ModelledLimit:
        return ModelledLimit(limit.response, self.model)

    def _estimate_on(self, limit: OutputLimit | ModelledLimit) -> Estimate:
        u = self.u
        g = Value(limit.value(u), lambda: _finite(limit.sensitivity(u)))
        if np.isnan(g.value):
            return Estimate(Value(FAILED_INDEX, lambda: np.zeros(limit.response.p.size)))
        return Estimate(g.affine(1 / self._scale, self.index_of(0.0)[0]), u=u, constant=self.pinned)


class SingleLoopTracker(Tracker):
    """The true model at the frozen point, which the gradient there then turns: no search at all."""

    def __init__(
        self, limit: OutputLimit, radius: float, start: Array, family: Family[Tracker]
    ) -> None:
        super().__init__(limit, radius, start, family)
        self.u, self.active = self._aside(limit, None), self.margin < 1

    def estimate(self, limit: OutputLimit) -> Estimate:
        """The true model would show an optimizer its kinks and its noise; a local one does not."""
        return self._estimate_on(
            limit
            if self.active and len(self.family) == 1 and not self._run.noise
            else self._modelled(limit)
        )

    def run_ahead(self, limit: OutputLimit, radius: float) -> None:
        """The optimizer has made that run already."""

    def refresh(
        self, limit: OutputLimit, radius: float, shared: list[SharedRun], alike: float = 0.0
    ) -> None:
        before = self._searched_at
        super().refresh(limit, radius, shared, alike)
        # Once settled, the point stays put, so that the optimizer's last run serves again.
        if self.active and self.residual <= TURN_TOL and abs(self._run.radius - radius) < 1e-9:
            self.u = self._run.u
        else:
            self.u = self._aside(limit, before)

    def _first_run(self, limit: OutputLimit, held: Array) -> Array:
        # The optimizer has already run the held point. It serves unless the target has changed, or
        # the design so much that it may have become a saddle.
        stale = abs(norm(held) - self._radius) > 1e-9 or self._drifted(limit)
        return self._aside(limit, None) if stale else held


class ShiftTracker(SingleLoopTracker):
    """The tracker of SORA: the true model at the frozen point, and a full search each cycle."""

    def __init__(
        self, limit: OutputLimit, radius: float, start: Array, family: Family[Tracker]
    ) -> None:
        super().__init__(limit, radius, start, family)
        self.searches = True


def _finite(slopes: Array) -> Array:
    return np.where(np.isfinite(slopes), slopes, 0.0)


def _runs(limit: OutputLimit, u: Array) -> bool:
    """Return whether the model runs at a point, on the near side of every known jump."""
    x, y = limit.response.model_inputs(u[None]), limit.response.values(u[None], rows=limit.rows)
    return not np.isnan(masked(edges_of(limit), x, y[:, limit.rows], limit.rows)).item()


def _sample(limit: OutputLimit, u: Array) -> tuple[Point, Sample] | None:
    point = visit(limit, u) if _runs(limit, u) else None
    if point is None:
        return None
    sample = sample_at(limit, limit.response.model_inputs(u))
    return None if sample is None else (point, sample)


def _sample_near(limit: OutputLimit, u: Array) -> tuple[Point, Sample]:
    """Run the model at `u`, or as near to it as it will run on the way to the centre."""
    aside = 1e-4 * turned_aside(0 * u)
    for trial in (u, 0.9 * u, 0.7 * u, 0.4 * u, 0 * u, aside):
        if found := _sample(limit, trial):
            return found
    raise limit.response.failure(u)


def _steps(limit: OutputLimit, x: Array) -> Array:
    """Return the steps behind a gradient, which are zero if the model gave it."""
    evaluator, stencil = limit.response.evaluator, limit.response.stencil
    return evaluator.differences * stencil.fit(x, evaluator.steps.steps(x, limit.rows, stencil))


def spread_of(response: Response) -> Array:
    """Return each model input's scatter. A parameter that has all but vanished counts as zero."""
    return np.concatenate([response.transform.spread, 0.05 * response.largest[response.passed]])
