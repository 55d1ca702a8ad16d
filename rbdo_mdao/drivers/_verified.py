"""The driver whose design meets its targets in true probability."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from rbdo_mdao._arrays import Array
from rbdo_mdao.components._analysis import Analysis
from rbdo_mdao.components._lookup import named_modes
from rbdo_mdao.components._mode import Entry, Mode
from rbdo_mdao.components._verification import Verification, VerifiedMode
from rbdo_mdao.drivers._plan import Plan
from rbdo_mdao.drivers._sequential import NotSolvedError, SequentialDriver
from rbdo_mdao.drivers._subproblem import Solution, Subproblem
from rbdo_mdao.drivers._usage import Usage
from rbdo_mdao.reliability._estimate import MAX_INDEX
from rbdo_mdao.reliability._limit_state import LimitState, Response
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability.first_order._screening import FEW_ENTRIES
from rbdo_mdao.reliability.verification._estimator import Verified, verify_limit
from rbdo_mdao.verification._modes import bound_jointly, check_size
from rbdo_mdao.verification._verdicts import bounded, judged, summary

_MAX_ROUNDS = 15
# Margins, in units of the reliability index:
_ACTIVE = 2e-3  # The target limits the design.
_NEAR = 1.0  # It may well do so once corrected, so it is measured in every round.
_CLEAR = 0.3  # Among many entries, it is expected to keep to a bound that they have in common.
# Shares of rtol:
_WINDOW = 0.8  # by which an estimate may differ from its target; the rest is for its error
_ROUGH = 2.5  # to which an active target is first measured, as the first correction is large
# Corrections, in units of the index:
_LONGEST = 1.5
_SECANT_FROM = 0.3  # Over a shorter step, the slope of the true index would be mostly noise.
_SLOPES = (0.5, 3.0)
_WORKING_TARGETS = (0.1, 30.0)
_SAME_REGIONS = 0.1  # The relative change of the design over which no new hunt is needed.
_WORTH_TRACKING = 0.1  # A failure region's share of pf.


class _Decision(Enum):
    PASSES = auto()
    NEEDS_CORRECTION = auto()


@dataclass(eq=False)
class _Watch:
    """An entry with a target, and what has been measured of it."""

    plan: Plan
    mode: Mode
    entry: Entry
    target: float
    memory: Memory | None = None
    explored_at: Array | None = None
    #: The estimated and the true index at each measurement.
    indices: list[tuple[float, float]] = field(default_factory=list)
    calls: int = 0
    #: Of the present round: the optimizer's margin, and what has been measured.
    margin: float = 0.0
    record: VerifiedMode | None = None

    @property
    def active(self) -> bool:
        return self.margin < _ACTIVE

    @property
    def allowed(self) -> float:
        return float(ndtr(-self.target))

    @property
    def response(self) -> Response:
        assert self.plan.latest is not None
        return self.plan.latest.response


class VerifiedDriver(SequentialDriver):
    """Find the design whose true probabilities are at their targets, and prove it.

    It converges as `SAPDriver` does, measures each target on the true model as `verify` does,
    moves the working targets up or down by the difference, and repeats. It succeeds when fresh
    samples, with a 95% interval no wider than `rtol`, put every active probability within `rtol` of
    its target and every other one below it.

    It takes the options of `SAPDriver`, and `rtol`, `max_calls` and `seed`.

    Attributes
    ----------
    verification : Verification
        The measurements at the final design. A probability within `rtol` of its target "meets" it.
    """

    def __init__(self, rtol: float = 0.02, **kwargs: Any) -> None:
        super().__init__(rtol=rtol, **kwargs)
        self.verification = Verification({})

    def _declare_options(self) -> None:
        super()._declare_options()
        self.options.declare(
            "rtol",
            default=0.02,
            types=float,
            lower=1e-4,
            upper=0.5,
            desc="Allowed relative difference between a true probability and its target.",
        )
        self.options.declare(
            "max_calls",
            default=200_000,
            types=(int, float),
            lower=1,
            desc="Model runs after which the driver stops and reports failure.",
        )
        self.options.declare("seed", default=0, types=int, lower=0, desc="Seed of the samples.")

    def _new_plan(self, analysis: Analysis, usage: Usage) -> Plan:
        return Plan(analysis, usage, self._tracker, add_regions=True)

    def _solve(self) -> str:
        watches = [
            _Watch(plan, mode, entry, entry.target)
            for plan in self._plans
            for mode in plan.analysis.modes.values()
            for entry in mode.entries
            if entry.target is not None and f"{mode.name}:index" in plan.used
        ]
        if not watches:
            raise ValueError("VerifiedDriver has nothing to verify: give a mode a beta or a pf.")
        for watch in watches:
            check_size(watch.plan.analysis, "VerifiedDriver")
        for _ in range(_MAX_ROUNDS):
            self.verification = Verification({})  # It would describe an earlier design.
            self._converge_and_check()
            try:
                if self._round(watches):
                    return f"verified within {self.options['rtol']:.1%} of the targets."
            finally:
                self._publish(watches)
            self._limits.reopen()
        raise NotSolvedError(f"the true probabilities did not settle in {_MAX_ROUNDS} rounds.")

    def _round(self, watches: list[_Watch]) -> bool:
        """Return whether every target passes. The remote ones wait until the near ones do."""
        for watch in watches:
            watch.margin, watch.record = watch.plan.random_margin(watch.entry), None
        many = len(watches) > FEW_ENTRIES
        near = [watch for watch in watches if watch.margin < (_CLEAR if many else _NEAR)]
        if not self._all_pass(near):
            return False
        for plan in self._plans if many else ():
            self._bound([watch for watch in watches if watch.plan is plan and not watch.record])
        return self._all_pass([watch for watch in watches if not watch.record])

    def _all_pass(self, watches: Iterable[_Watch]) -> bool:
        passed = True
        for watch in watches:
            found = self._measure(watch)
            if self._decide(watch, found) is _Decision.NEEDS_CORRECTION:
                self._correct(watch, found)
                passed = False
        return passed

    def _measure(self, watch: _Watch) -> Verified:
        rtol, p, before = self.options["rtol"], watch.response.p, self._points()
        watch.memory = watch.memory or watch.entry.memory.searches_only()
        last = watch.explored_at
        if explore := last is None or not np.allclose(p, last, _SAME_REGIONS, 0):
            watch.explored_at = p
        found = self._sample(
            watch.entry.limit(watch.response),
            watch.memory,
            watch.allowed * (0.1 if watch.active else 1.0),
            rtol=min(_ROUGH * rtol, 0.5) if watch.active and not watch.calls else rtol,
            explore=explore or watch.margin == np.inf,
            may_be_constant=watch.mode.required or len(watch.mode.entries) > 1,
        )
        watch.calls += self._points() - before
        self._say(
            f"{watch.entry.label}: true pf {found.pf:.4g} ({found.interval[0]:.4g} to "
            f"{found.interval[1]:.4g}), target {watch.allowed:.4g}, "
            f"{self._points() - self._points_before} points"
        )
        return found

    def _decide(self, watch: _Watch, found: Verified) -> _Decision:
        rtol, label = self.options["rtol"], watch.entry.label
        watch.record = judged(watch.entry, found, watch.calls)
        excess = found.pf / watch.allowed - 1
        precise = found.interval[1] - found.interval[0] <= 2.001 * rtol * found.pf
        if precise and abs(excess) <= _WINDOW * rtol:
            watch.record = replace(watch.record, verdict="meets")
        wasteful = watch.active and excess < -_WINDOW * rtol
        if watch.record.verdict == "meets" and not wasteful:
            return _Decision.PASSES
        if not found.reached and (found.pf > 0 or not watch.active):
            raise NotSolvedError(f"{label!r} could not be verified: {found.message}.")
        if not watch.plan.fixed:
            return _Decision.NEEDS_CORRECTION
        if excess > 0:
            raise NotSolvedError(f"{label!r} misses its target, and no design variable acts on it.")
        return _Decision.PASSES

    def _correct(self, watch: _Watch, found: Verified) -> None:
        """Move the working target so that the true index becomes the target."""
        plan, label = watch.plan, watch.entry.label
        pairs = zip(found.regions, found.shares, strict=True)
        if plan.follow(label, [u for u, share in pairs if share > _WORTH_TRACKING]):
            watch.indices.clear()  # The estimate will change by itself: measure it again.
            return
        estimated = watch.target + plan.offsets.get(label, 0.0) + min(watch.margin, MAX_INDEX)
        true = float(np.clip(-ndtri(found.pf), -MAX_INDEX, MAX_INDEX))
        slope = 1.0
        if watch.indices and abs(step := estimated - watch.indices[-1][0]) > _SECANT_FROM:
            slope = np.clip((true - watch.indices[-1][1]) / step, *_SLOPES)
        watch.indices.append((estimated, true))
        working = estimated + np.clip((watch.target - true) / slope, -_LONGEST, _LONGEST)
        least, most = _WORKING_TARGETS
        plan.offsets[label] = float(np.clip(working, min(least, watch.target), most)) - watch.target

    def _bound(self, watches: list[_Watch]) -> None:
        """Give a record to those of one analysis that keep to their targets even as a union."""
        if not watches:
            return
        entries = [watch.entry for watch in sorted(watches, key=lambda watch: watch.margin)]
        measure = partial(self._sample, rtol=self.options["rtol"], may_be_constant=True)
        allowed = min(watch.allowed for watch in watches)
        bounds = bound_jointly(watches[0].response, entries, allowed, measure)
        for watch in watches:
            if found := bounds.get(watch.entry.label):
                guess = float(ndtr(-watch.target - watch.margin))
                watch.record = bounded(watch.entry, guess, found.interval[1])

    def _sample(self, limit: LimitState, memory: Memory, negligible: float, **how: Any) -> Verified:
        budget, seed = self._calls_left(), self.options["seed"]
        return verify_limit(
            limit, max_calls=budget, seed=seed, memory=memory, negligible=negligible, **how
        )

    def _calls_left(self) -> int:
        left = int(self.options["max_calls"]) - (self._points() - self._points_before)
        if left <= 0:
            raise NotSolvedError(
                f"the budget of {self.options['max_calls']:g} model runs ended before the design "
                "was verified; raise max_calls or rtol."
            )
        return left

    def _optimize(self, problem: Subproblem) -> Solution:
        self._calls_left()
        return super()._optimize(problem)

    def _publish(self, watches: list[_Watch]) -> None:
        records = {id(watch.entry): watch.record for watch in watches}
        verified = {}
        results = {plan.analysis: plan.latest for plan in self._plans}
        for analysis, mode, name in named_modes([*results]):
            if own := [record for entry in mode.entries if (record := records.get(id(entry)))]:
                verified[name] = summary(own)
                if latest := results[analysis]:
                    latest.verified[mode.name] = verified[name]
        self.verification = Verification(verified)
