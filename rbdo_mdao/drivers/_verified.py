"""The driver whose design meets its targets in true probability."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from rbdo_mdao._arrays import Array
from rbdo_mdao.components._mode import Entry
from rbdo_mdao.components._verify import Verification, VerifiedMode, judged, named_modes, summary
from rbdo_mdao.drivers._plan import Plan
from rbdo_mdao.drivers._sequential import NotSolvedError, SequentialDriver
from rbdo_mdao.drivers._space import Responses
from rbdo_mdao.drivers._subproblem import Solution, Subproblem
from rbdo_mdao.reliability._estimate import MAX_INDEX
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability.verification._estimator import Verified, verify_limit

_MAX_ROUNDS = 15
_ACTIVE, _NEAR, _REMOTE = 2e-3, 1.0, 3.0  # Margins, in units of the reliability index.
_FEW_ENTRIES = 50  # Up to this many, even remote ones are measured at the end.
# The share of rtol by which a fresh estimate may differ from its target. The rest is for its error.
_WINDOW = 0.8


@dataclass
class _Watch:
    """An entry with a target, and what has been measured of it."""

    plan: Plan
    entry: Entry
    target: float
    memory: Memory | None = None
    explored_at: Array | None = None
    #: The estimated and the true index at each measurement.
    indices: list[tuple[float, float]] = field(default_factory=list)
    calls: int = 0
    record: VerifiedMode | None = None

    @property
    def margin(self) -> float:
        return self.plan.frozen_margin(self.entry)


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

    def _solve(self) -> str:
        for plan in self._plans:
            plan.add_regions = True
        watches = [
            _Watch(plan, entry, entry.target)
            for plan in self._plans
            for mode in plan.analysis.modes.values()
            for entry in mode.entries
            if entry.target is not None and f"{mode.name}:index" in plan.used
        ]
        if not watches:
            raise ValueError("VerifiedDriver has nothing to verify: give a mode a beta or a pf.")
        for _ in range(_MAX_ROUNDS):
            self.verification = Verification({})  # It would describe an earlier design.
            self._converge_and_check()
            try:
                if self._passes(watches):
                    return f"verified within {self.options['rtol']:.1%} of the targets."
            finally:
                self._publish(watches)
            self._limits.reopen()
        raise NotSolvedError(f"the true probabilities did not settle in {_MAX_ROUNDS} rounds.")

    def _recorded_run(self) -> Responses:
        responses = super()._recorded_run()
        for plan in self._plans:
            plan.catch_up()
        return responses

    def _passes(self, watches: list[_Watch]) -> bool:
        """Measure the targets, correct those that are off, and return whether none was."""
        for watch in watches:
            watch.record = None
        near = [watch for watch in watches if watch.margin < _NEAR]
        if sum(not self._measure(watch) for watch in near):
            return False
        few = len(watches) <= _FEW_ENTRIES
        rest = [w for w in watches if w.margin >= _NEAR and (few or w.margin < _REMOTE)]
        return not sum(not self._measure(watch) for watch in rest)

    def _measure(self, watch: _Watch) -> bool:
        plan, rtol = watch.plan, self.options["rtol"]
        assert plan.latest is not None
        response, allowed = plan.latest.response, float(ndtr(-watch.target))
        active = watch.margin < _ACTIVE
        watch.memory = watch.memory or watch.entry.memory.searches_only()
        explore = watch.explored_at is None or not np.allclose(
            response.p, watch.explored_at, 0.1, 0
        )
        if explore:
            watch.explored_at = response.p

        # The first correction is usually large, so a rougher measurement is enough for it.
        rough = active and not watch.calls
        before = self._points()
        found = verify_limit(
            watch.entry.limit(response),
            rtol=min(2.5 * rtol, 0.5) if rough else rtol,
            max_calls=self._calls_left(),
            seed=self.options["seed"],
            memory=watch.memory,
            negligible=allowed * (0.1 if active else 1.0),
            explore=explore,
        )
        watch.calls += self._points() - before
        watch.record = judged(watch.entry, found, watch.calls)
        excess = found.pf / allowed - 1
        precise = found.interval[1] - found.interval[0] <= 2.001 * rtol * found.pf
        if precise and abs(excess) <= _WINDOW * rtol:
            watch.record = replace(watch.record, verdict="meets")
        self._say(
            f"{watch.entry.label}: true pf {found.pf:.4g} ({found.interval[0]:.4g} to "
            f"{found.interval[1]:.4g}), target {allowed:.4g}, "
            f"{self._points() - self._points_before} points"
        )
        if watch.record.verdict == "meets" and not (active and excess < -_WINDOW * rtol):
            return True
        if not found.reached and (found.pf > 0 or not active):
            raise NotSolvedError(f"{watch.entry.label!r} could not be verified: {found.message}.")
        if plan.fixed:
            if found.pf <= allowed:
                return True
            raise NotSolvedError(
                f"{watch.entry.label!r} misses its target, and no design variable acts on it."
            )
        self._correct(watch, found)
        return False

    def _correct(self, watch: _Watch, found: Verified) -> None:
        """Move the working target so that the true index becomes the target."""
        plan, label = watch.plan, watch.entry.label
        regions = [u for u, share in zip(found.regions, found.shares, strict=True) if share > 0.1]
        if plan.follow(label, regions):  # The estimate will change by itself: measure it again.
            watch.indices.clear()
            return
        estimated = watch.target + plan.offsets.get(label, 0.0) + watch.margin
        true = float(np.clip(-ndtri(found.pf), -MAX_INDEX, MAX_INDEX))
        slope = 1.0
        if watch.indices and abs(estimated - watch.indices[-1][0]) > 0.3:
            slope = np.clip(
                (true - watch.indices[-1][1]) / (estimated - watch.indices[-1][0]), 0.5, 3
            )
        watch.indices.append((estimated, true))
        working = estimated + np.clip((watch.target - true) / slope, -1.5, 1.5)
        plan.offsets[label] = float(np.clip(working, min(0.1, watch.target), 30)) - watch.target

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
        for comp, mode, name in named_modes(self._comps):
            if own := [record for entry in mode.entries if (record := records.get(id(entry)))]:
                verified[name] = summary(own)
                if latest := comp._bound.latest:
                    latest.verified[mode.name] = verified[name]
        self.verification = Verification(verified)
