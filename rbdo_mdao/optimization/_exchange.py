"""The exchange method: which worst-case points to run at a design, and what the runs teach."""

from copy import copy
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.linalg import norm
from numpy.typing import NDArray

from rbdo_mdao._arrays import Array
from rbdo_mdao.optimization._boundaries import boundary_side
from rbdo_mdao.optimization._local_model import Sample
from rbdo_mdao.optimization._scenario import Scenario, Side, Target, direction, samples_at
from rbdo_mdao.optimization._scenario_set import RESERVE, UNION_ERROR, ScenarioSet, least
from rbdo_mdao.reliability._limit_state import Response
from rbdo_mdao.reliability.search._guesses import turned_aside
from rbdo_mdao.reliability.surrogates._edges import account_for, edges_of, seek_edge

_CAUTION = 4.0  # A scenario is run unless its margin is this many times its likely error.
LITTLE = 0.1  # in the index, and as a relative change of the design
_WARY = 0.01  # Once a run has failed, a relative change of the design beyond this is run.
APART = 0.15  # the directions of two failure regions


@dataclass(frozen=True)
class Strategy:
    """How the worst-case points are followed."""

    #: The most runs of a scenario at one design. More than one make a search.
    passes: int = 1
    #: Whether the optimizer sees the model itself at the frozen points, and not local models.
    true_model: bool = False
    #: Whether the probabilities of an output's failure regions add up, as they do in truth.
    adds_regions: bool = False
    #: The tolerance of the design loop, as a multiple of the user's.
    leniency: float = 0.1
    #: The error of an index that is not worth a run.
    accuracy: float = 0.0


class Exchange:
    """The scenario set of an analysis, from design to design.

    `offsets` holds the correction of each target by label, by which its index is raised.
    """

    def __init__(
        self, targets: list[Target], sides: list[Side], offsets: dict[str, float], how: Strategy
    ) -> None:
        self.targets, self.sides, self._offsets, self._how = targets, sides, offsets, how
        #: The numbers of the targets with each label, one for each of its worst cases.
        self.numbers = {target.label: [i] for i, target in enumerate(targets)}
        response, self._sampled_at = sides[0].limit.response, np.full(1, np.nan)
        origin = np.zeros(response.size)
        for u in (origin, RESERVE * turned_aside(origin)):  # A model may be singular at the centre.
            new = [side for side in sides if not side.scenarios]
            for side, sample in zip(new, samples_at(response, u, new) if new else [], strict=True):
                side.scenarios = [side.add(sample, response, origin)] if sample else []
        if not all(side.scenarios for side in sides):
            raise response.failure(origin)
        self.aim(response)

    def sample(self, response: Response) -> None:
        """Run the scenarios that may matter at a design, in one batch for each pass."""
        before, calls = self.set, response.evaluator.calls
        stays = np.array_equal(response.p, before.response.p)
        # Those that limited the step here stay behind, if their points leap to another region.
        limiting = (before.at(response)[0] < LITTLE) & (not stays)
        left = {s: s.heading for s, own in zip(before.scenarios, limiting, strict=False) if own}
        for each in (each for each in left if each.side.scenarios[1:]):
            each.anchor = each.model.latest.x  # The branch that hid it may have moved away.
        self._run({i: [i] for i in np.flatnonzero(before.true).tolist()}, response)
        for _ in range(self._how.passes):
            self.aim(response)
            moved, own = np.nan_to_num(response.moved_from(self._sampled_at), nan=1.0), self.set
            far = moved > (_WARY if calls.failures else LITTLE)
            if not (batch := self._batch(far and not before.true.any())):
                break
            for i in (i for i in batch if np.isclose(norm(own.u[i]), own.radii[i] or -1)):
                own.u[i] = own.radii[i] * turned_aside(own.headings[i], moved)  # off any saddle
            self._sampled_at = response.p
            self._run(batch, response)
        for each, heading in left.items():
            if norm(each.heading - heading) > 0.5 and each in each.side.scenarios:
                model = copy(each.model)
                each.side.keep(Scenario(each.side, model, heading, model.latest.x))
        self.aim(response, measure=True)
        if calls.values == response.evaluator.calls.values and (stays or before.shares.any()):
            self.errors[:] = 0

    def rows_of(self, label: str) -> NDArray[np.bool_]:
        return np.isin(self.set.targets, self.numbers.get(label, []))

    def follow(self, label: str, u: Array | None, rival: int = 0) -> None:
        """Run a point that the truth has shown to matter, as a new scenario if none is near."""
        if label not in self.numbers:
            return
        number = self._numbered(label, rival)
        seen = self.targets[number].seen(self.set.response)
        if u is not None and u.any():
            sides = [side for side in self.sides if side.target == number and side.memory]
            side = min(sides, key=lambda each: each.on(seen).value(u) / each.scenarios[0].scale)
            nearest = min(side.scenarios, key=lambda each: float(norm(each.heading - direction(u))))
            beyond = account_for(side.on(seen), u + LITTLE * direction(u))
            if sample := not beyond and samples_at(seen, u, [side])[0]:
                if norm(nearest.heading - direction(u)) < APART:
                    side.learn([nearest], sample, seen).heading = direction(u)
                else:
                    side.add(sample, seen, direction(u))
        self.aim(self.set.response, measure=True)

    def pin(self, label: str) -> None:
        """Steer a target by the slope of its outputs' trend, and leave its level to the offset."""
        for side in (s for s in self.sides if s.memory and s.target in self.numbers.get(label, [])):
            target = self.targets[side.target]
            seen = target.seen(self.set.response)
            u = -target.index * direction(side.on(seen).gradient(np.zeros(seen.size)))
            lost = side.scenarios[1:] or side.scenarios[0].model.roughness > _CAUTION
            if lost and side.pin is None and u.any() and (sample := samples_at(seen, u, [side])[0]):
                side.pin, side.scenarios = u, [side.add(sample, seen, direction(u))]
        self.aim(self.set.response)

    def place(self, response: Response) -> None:
        """Move every point to the worst that its local model shows, at the cases as they are."""
        scenarios = [each for side in self.sides for each in side.scenarios]
        self.set = own = ScenarioSet(scenarios, self.targets, self._working(), response)
        # The model itself would show an optimizer its kinks and its noise; a local one does not.
        plain = [bool(s.side.memory) and not s.side.scenarios[1:] for s in scenarios]
        own.true = plain & (own.here[: len(plain)] < 1) & (own.allowances == 0)
        own.true &= self._how.true_model
        #: Each row's likely error, where that is worth a run; otherwise 0.
        self.errors: Array = 0 * own.here
        doubts = own.doubts()
        unseen = np.maximum(doubts - np.maximum(own.here[: doubts.size], 0.0), RESERVE**2)
        self.errors[: doubts.size] = unseen * (doubts > self._slacks())

    def _working(self) -> Array:
        indices = [each.index + self._offsets.get(each.label, 0.0) for each in self.targets]
        return np.maximum(indices, LITTLE)

    def _numbered(self, label: str, rival: int) -> int:
        """Return the number of a target at one of its cases, which is added if it is new."""
        if rival >= len(own := self.numbers[label]):
            own.append(len(self.targets))
            self.targets.append(replace(self.targets[own[0]], rival=rival))
            for side in [side for side in self.sides if side.target == own[0]]:
                self.sides.append(replace(side, target=own[-1], scenarios=[]))
                for each in side.scenarios:
                    self.sides[-1].keep(replace(each, side=self.sides[-1], model=copy(each.model)))
        return own[rival]

    def aim(self, response: Response, measure: bool = False) -> None:
        """Take up the validity boundaries, and move cases and points to their worst."""
        self.sides = [side for side in self.sides if side.memory]
        for i, (target, radius) in enumerate(zip(self.targets, self._working(), strict=True)):
            limit = target.limit(seen := target.seen(response))
            if measure:
                seek_edge(limit, radius + RESERVE)
            self.sides += [boundary_side(e, seen, i, radius, measure) for e in edges_of(limit)]
        self.place(response)
        free = [(i, t) for i, t in enumerate(self.targets) if t.confidence or not t.cases.values]
        if moving := [i for i, target in free if response.unknowns.concern(target.confidence)]:
            self.set.true[:] = False
            slopes = self.set.at(response)[1]()[least(self.set.here, self.set.targets)]
            for i in moving:
                self.targets[i].move_case(response, response.of_unknowns(slopes[i]))
            self.place(response)

    def _slacks(self) -> Array:
        """Return the error of each scenario's index that would change nothing."""
        own, count = self.set, len(self.set.scenarios)
        accuracy = np.where(own.random[:count], self._how.accuracy, 0.0)
        accuracy = np.maximum(accuracy + own.allowances, RESERVE / _CAUTION)
        # Far from its runs a model's curvature can feign any margin, so that part does not count.
        clear = np.maximum(-own.here[:count], own.here[:count] - own.rises)
        slacks = np.maximum(accuracy, clear / _CAUTION)
        of_union = abs(own.here[least(own.here, own.targets)])[own.targets[:count]] / _CAUTION
        in_union = np.maximum((accuracy + UNION_ERROR) / np.maximum(own.shares, RESERVE), of_union)
        slacks = np.where(own.shares, np.minimum(slacks, in_union), slacks)
        return np.where([each.side.memory is None for each in own.scenarios], np.inf, slacks)

    def _batch(self, far: bool) -> dict[int, list[int]]:
        """Choose the scenarios to run, the most critical first, and those that each run serves.

        After a `far` move of the design, the worst is run in any case.
        """
        own, slacks = self.set, self._slacks()
        doubts, nearest = own.doubts(), np.full(slacks.size, -1)
        waiting = (doubts > slacks) & ~(own.true & (self._how.passes == 1))
        order = np.argsort(np.where(real := np.isfinite(slacks), own.here[: slacks.size], np.inf))
        waiting[order[0]] |= far
        alone = np.array([not each.side.scenarios[1:] for each in own.scenarios])
        while waiting.any():
            leader = order[waiting[order].argmax()]
            borrowed = own.doubts(own.x[leader])
            served = waiting & (borrowed <= slacks)
            # A run in another region would take a scenario away from its own.
            closer = served | (real & (borrowed <= doubts) & (alone | (borrowed <= slacks)))
            nearest[closer], doubts[closer], waiting[served] = leader, borrowed[closer], False
        leaders = np.unique(nearest[nearest >= 0]).tolist()
        return {i: sorted(np.flatnonzero(nearest == i), key=lambda j: j != i) for i in leaders}

    def _run(self, batch: dict[int, list[int]], response: Response) -> None:
        """Run the points of some scenarios, and let the others that each serves learn too."""
        own, u = self.set, self.set.u
        response.evaluator.values(own.inputs(response, u)[[*batch]])
        served = {i: [own.scenarios[j].side for j in batch[i]] for i in batch}
        jobs = {i: (response.given(own.cases[i]), u[i].copy(), served[i]) for i in batch}
        found = response.evaluator.together(partial(samples_at, *job) for job in jobs.values())
        for (leader, (seen, point, sides)), samples in zip(jobs.items(), found, strict=True):
            askers: dict[Side, list[Scenario]] = {side: [] for side in sides}
            for i, side in zip(batch[leader], sides, strict=True):
                own.scenarios[i].heading = direction(u[i]) if u[i].any() else own.headings[i]
                askers[side] += [each for each in side.scenarios if each is own.scenarios[i]]
            lessons = dict(zip(sides, samples, strict=True))
            if batch[leader][0] == leader:
                lessons[sides[0]] = _explained(own.scenarios[leader], samples[0], seen, point)
            for side, sample in lessons.items():
                if sample and askers[side]:
                    side.learn(askers[side], sample, seen).run = point
                    for asker in askers[side]:
                        asker.anchor = seen.model_inputs(point)


def _explained(own: Scenario, found: Sample | None, seen: Response, u: Array) -> Sample:
    """Return a scenario's own run or, beyond a validity boundary, one on the way to the centre."""
    expected = own.model.evaluated(x := seen.model_inputs(u))
    surprise = not found or expected - found.value > own.scale + _CAUTION * own.model.doubt(x)
    # Where the model ought to be safe but fails or jumps, a boundary limits the design.
    if surprise and expected > -own.scale / 2 and account_for(own.side.on(seen), u):
        found = None
    for share in (1 - LITTLE, 0.5, 0.0):
        found = found or samples_at(seen, share * u, [own.side])[0]
    if found is None:
        raise seen.failure(u)
    return found
