"""The driver whose design meets its targets in true probability."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
from scipy.special import ndtr

from rbdo_mdao._errors import BudgetEndedError
from rbdo_mdao.components._analysis import Analysis
from rbdo_mdao.components._lookup import named_modes
from rbdo_mdao.components._verification import Verification
from rbdo_mdao.drivers._budget import Budget, fewest_checks
from rbdo_mdao.drivers._forecast import Forecast, forecast
from rbdo_mdao.drivers._plan import Plan
from rbdo_mdao.drivers._readings import NEGLIGIBLE
from rbdo_mdao.drivers._sequential import NotSolvedError, SequentialDriver
from rbdo_mdao.drivers._space import Responses, cost_of
from rbdo_mdao.drivers._subproblem import FEASIBLE, Solution, Subproblem
from rbdo_mdao.drivers._usage import Usage
from rbdo_mdao.drivers._verified_plan import VerifiedPlan
from rbdo_mdao.drivers._watch import CLEAR, NEAR, Watch
from rbdo_mdao.reliability._limit_state import LimitState
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability.first_order._screening import FEW_ENTRIES
from rbdo_mdao.reliability.learning._learner import can_learn
from rbdo_mdao.reliability.methods._kriging import Kriging
from rbdo_mdao.reliability.methods._line_sampling import LineSampling
from rbdo_mdao.reliability.verification._estimator import Measurement
from rbdo_mdao.reliability.verification._sampled import Verified
from rbdo_mdao.verification._cases import Measurements
from rbdo_mdao.verification._modes import bound_jointly, check_size
from rbdo_mdao.verification._verdicts import bounded, judged, summary

_MAX_ROUNDS = 15
_MOST_PREDICTED = 4  # Rounds in a row that the learned model may steer before the true one speaks.
_SMALL_CORRECTION = 0.3  # In the index. So much needs no new runs for the trackers.
_TRUSTED_MOVE = 0.15  # of a design variable's size. Beyond it they need some in any case.
# Shares of rtol, by which a probability may differ from its target:
_WINDOW = 0.8  # a measured one; the rest is for its error
_PREDICTED_WINDOW = 0.6  # a learned one, for it to be worth measuring
# The gain and the violation of a cycle after which the trackers need no more runs, as the learned
# model is about to move the design by more: usually, and once this share of the budget is gone.
_CONVERGED, _NEARLY, _FIRST_ORDER_SHARE = (1e-4, 3e-3), (3e-2, 0.1), 0.4


class VerifiedDriver(SequentialDriver):
    """Find the design whose true probabilities are at their targets, and prove it.

    It converges as `SAPDriver` does, learns the model near its limits, and moves the working
    targets up or down until the learned probabilities are right. It succeeds when fresh runs, with
    a 95% interval no wider than `rtol`, put every active probability within `rtol` of its target
    and every other one below it. Probabilities, quantiles and moments that the objective or another
    component uses are measured and corrected too.

    It takes the options of `SAPDriver`, and `rtol`, `max_calls`, `seed` and `learn`.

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
            desc="Most model runs. Too few leave the best design found, and a failure.",
        )
        self.options.declare("seed", default=0, types=int, lower=0, desc="Seed of the samples.")
        self.options.declare(
            "learn",
            default=True,
            types=bool,
            desc="Whether to learn the model; False samples it throughout, as in verify.",
        )

    def _new_plan(self, analysis: Analysis, usage: Usage) -> Plan:
        learns = self.options["learn"] and can_learn(analysis.law, analysis.evaluator)
        rtol, seed = self.options["rtol"], self.options["seed"]
        finer = Kriging(rtol=rtol, seed=seed) if learns else LineSampling(seed=seed)
        return VerifiedPlan(analysis, usage, finer)

    def _forget_last_run(self) -> None:
        super()._forget_last_run()
        self.verification = Verification({})

    def _forecast(self, analyses: list[Analysis], variables: int) -> Forecast:
        return forecast(analyses, variables, learn=self.options["learn"])

    def _runs_left(self) -> int:
        return self._budget.left

    def _solve(self) -> str:
        self._budget = Budget(self.options["max_calls"], [plan.analysis for plan in self._plans])
        self._watches = watches = [
            Watch(plan, mode, number, entry.target)
            for plan in self._plans
            for mode in plan.analysis.modes.values()
            for number, entry in enumerate(mode.entries)
            if entry.target is not None and f"{mode.name}:index" in plan.used
        ]
        self._reading = [
            plan
            for plan in self._plans
            if isinstance(plan, VerifiedPlan) and (plan.readings or plan.moment_readings)
        ]
        analyses = [plan.analysis for plan in (*(w.plan for w in watches), *self._reading)]
        if not analyses:
            raise ValueError(
                "VerifiedDriver has nothing to verify: give a mode a beta or a pf, or use a "
                "probability, a quantile or a moment in the objective or a constraint."
            )
        for analysis in analyses:
            check_size(analysis, "VerifiedDriver")
        self._learns = self.options["learn"] and all(
            can_learn(a.law, a.evaluator) for a in analyses
        )
        self._corrects_only = self._cut_short = False
        self._predicted_rounds, self._tracked_at = 0, self._x
        for round_ in range(_MAX_ROUNDS):
            self.verification = Verification({})  # It would describe an earlier design.
            for watch in watches:
                watch.record = None
            for reading in (each for plan in self._reading for each in plan.readings.values()):
                reading.records = []
            with self._budget.enforced():
                self._redesign()
                if not round_:
                    checks = self._forecast(analyses, self._x.size).checks
                    self._progress.foresee(checks, most=self._budget.left)
                try:
                    if self._round() and self._readings_hold() and self._final_check_passes():
                        self._refuse_plateaus()
                        return self._success()
                finally:
                    self._publish()
            self._limits.reopen()
            self._feasible.clear()  # Their working targets no longer hold.
        raise NotSolvedError(f"the true probabilities did not settle in {_MAX_ROUNDS} rounds.")

    def _success(self) -> str:
        what = "the targets" if self._watches else "the values that are used"
        message = f"verified within {self.options['rtol']:.1%} of {what}."
        if self._watches and all(watch.margin >= NEAR for watch in self._watches):
            message += " No target limits this design."
        short = " The budget cut the optimization short, so a cheaper design may exist."
        return message + short * self._cut_short

    def _redesign(self) -> None:
        """Find the optimum for the working targets, and leave the model there."""
        if not self._learns:
            self._converge_and_check()
            return
        moved = max((watch.moved for watch in self._watches), default=0.0)
        small = 0 < moved <= _SMALL_CORRECTION and not any(
            w.holds_without_scatter for w in self._watches
        )
        self._corrects_only = moved > 0 and (small or self._budget.is_short(self._watches))
        for watch in () if self._corrects_only else self._watches:
            watch.moved = 0.0
        try:
            self._converge()
        except BudgetEndedError:
            self._x = self._best[0] if self._best[1] < np.inf else self._x
            raise
        self._space.run(self._x)

    def _round(self) -> bool:
        """Return whether every target passes. The remote ones wait until the near ones do."""
        for watch in self._watches:
            watch.begin_round()
        many = len(self._watches) > FEW_ENTRIES
        near = [watch for watch in self._watches if watch.margin < (CLEAR if many else NEAR)]
        far = [watch for watch in self._watches if watch not in near]
        if not (self._predictions_hold(near) and (many or self._predictions_hold(far))):
            return False
        self._predicted_rounds = 0
        if not self._all_pass(near, later=() if many else far):
            return False
        for plan in self._plans if many else ():
            self._bound([watch for watch in far if watch.plan is plan])
        return self._all_pass([watch for watch in far if not watch.record])

    def _predictions_hold(self, watches: list[Watch]) -> bool:
        """Return whether the learned model finds every target met; if not, correct them."""
        hold, window = True, _PREDICTED_WINDOW * self.options["rtol"]
        predicted: dict[Watch, Verified] = {}
        # The probes of the strictest target go farthest, and serve the others.
        watches = sorted(watches, key=lambda watch: -watch.target)
        for watch in watches if self._predicted_rounds < _MOST_PREDICTED else ():
            self._progress.enter(f"learning the model near the limit of {watch.entry.label!r}")
            with self._counting(watch):
                found = self._measurement(watch).predict(
                    self._budget.left, fewest_checks(self._watches)
                )
            if found is None or watch.plan.fixed:
                continue
            self._say(f"{watch.entry.label}: learned pf {found.pf:.4g}, {self._state(watch)}")
            excess = found.pf / watch.allowed - 1
            hold &= excess <= window and not (watch.active and excess < -window)
            predicted |= {watch: found} if watch.active or excess > window else {}
        for watch in () if hold else predicted:
            watch.correct(predicted[watch])
        self._predicted_rounds += not hold
        return hold

    def _all_pass(self, watches: list[Watch], later: Sequence[Watch] = ()) -> bool:
        """Measure each, decide, and correct those that need it."""
        # Sampling is the likelier to call for a new design, which would waste the others' checks.
        watches = sorted(watches, key=lambda watch: self._measurement(watch).learns)
        found: dict[Watch, Verified] = {}
        for i, watch in enumerate(watches):
            will_move = not all(map(self._passes, found, found.values()))
            if will_move and self._measurement(watch).learns and not self._budget.is_short(watches):
                break
            found[watch] = self._measure(watch, [*watches[i + 1 :], *later])
        amiss = [watch for watch in found if not self._passes(watch, found[watch])]
        for watch in amiss:
            hopeless = found[watch].pf > 0 or found[watch].clipped or not watch.active
            if hopeless and not found[watch].reached:
                self._give_up(watch, found[watch], later)
            if watch.plan.fixed:
                label = watch.entry.label
                raise NotSolvedError(
                    f"{label!r} misses its target, and no design variable acts on it."
                )
        if amiss and self._learns and self._budget.left < fewest_checks(self._watches):
            self._give_up(amiss[0], found[amiss[0]], later)
        for watch in amiss:
            watch.correct(found[watch])
        return not amiss

    def _measure(self, watch: Watch, later: Sequence[Watch]) -> Verified:
        measurement = self._measurement(watch)
        left = self._budget.share(watch, later if measurement.learns else ())
        self._progress.enter(f"verifying {watch.entry.label!r}")
        with self._counting(watch):
            found = watch.verify(measurement, left, self._budget.total)
        watch.record = judged(watch.entry, found, watch.calls)
        precise = np.ptp(found.interval) <= 2.001 * self.options["rtol"] * found.pf
        if precise and abs(found.pf / watch.allowed - 1) <= _WINDOW * self.options["rtol"]:
            watch.record = replace(watch.record, verdict="meets")
        ends = "{:.4g} to {:.4g}".format(*found.interval)
        self._say(f"{watch.entry.label}: true pf {found.pf:.4g} ({ends}), {self._state(watch)}")
        self._lead_as_measured()
        return found

    def _lead_as_measured(self) -> None:
        worst = summary([watch.record for watch in self._watches if watch.record])
        standing = "{!r} has a pf of {:.3g} to {:.3g} for a target of {:.3g}".format(
            worst.name, *worst.interval, worst.target or 0.0
        )
        if waiting := sum(not watch.record for watch in self._watches):
            standing += f", {waiting} more not verified"
        self._lead(self._x, cost_of(self), standing)

    def _passes(self, watch: Watch, found: Verified) -> bool:
        assert watch.record is not None
        excess = found.pf / watch.allowed - 1
        wasteful = watch.active and excess < -_WINDOW * self.options["rtol"]
        if watch.record.verdict == "meets" and not wasteful:
            return True
        return watch.plan.fixed and found.reached and excess <= 0

    def _give_up(self, watch: Watch, found: Verified, later: Sequence[Watch]) -> NoReturn:
        """Measure the rest as well as the budget allows, and say what more runs would buy."""
        rest = [each for each in later if self._measurement(each).learns]
        for i, each in enumerate(rest):
            self._measure(each, rest[i + 1 :])
        if not self._budget.is_short(self._watches):
            raise NotSolvedError(f"{watch.entry.label!r} could not be verified: {found.message}.")
        unsure = [w for w in self._watches if not (w.record and w.record.verdict == "meets")]
        more = fewest_checks(unsure) * 2 + max(found.wanting, fewest_checks([watch]))
        raise NotSolvedError(
            f"{self._budget.ended}. It is the best found: "
            f"{watch.entry.label!r} has a pf of {found.pf:.3g} "
            f"({found.interval[0]:.3g} to {found.interval[1]:.3g}), for a target of "
            f"{watch.allowed:.3g}. Raise max_calls by {more} or more to verify it within "
            f"{self.options['rtol']:.1%}, or raise rtol."
        )

    def _readings_hold(self) -> bool:
        """Measure the values that the problem uses, and correct those that are off."""
        rtol, hold = self.options["rtol"], True

        def measure(limits: list[LimitState], memory: Memory) -> Verified:
            how = {name: self.options[name] for name in ("rtol", "seed", "learn")}
            own = Measurements(limits, memory, negligible=NEGLIGIBLE, may_be_constant=True, **how)
            return own.verify(self._budget.left, self._budget.total)

        for plan in self._reading:
            if plan.fixed or plan.latest is None:
                continue
            response, read = plan.latest.response, plan.latest.moments
            self._progress.enter("verifying the values that the problem uses")
            for reading in plan.readings.values():
                hold &= reading.check(response, measure, rtol)
                for record in reading.records:
                    self._say(f"{record.name}: true pf {record.pf:.4g}, {self._used()}")
                    if not record.converged:
                        raise NotSolvedError(
                            f"{record.name!r} could not be verified: {record.message}."
                        )
            for name, moments in plan.moment_readings.items():
                hold &= moments.check(response, read[name], rtol, self._budget.left)
                if moments.doubt:
                    raise NotSolvedError(
                        f"the moments {moments.of.title!r} could not be verified within "
                        f"{rtol:.1%} of their standard deviation; raise max_calls or rtol."
                    )
            if not hold:
                plan.read_anew()
        return hold

    def _bound(self, watches: list[Watch]) -> None:
        """Give a record to those of one analysis that keep to their targets even as a union."""
        if not watches:
            return

        def measure(limit: LimitState, memory: Memory, negligible: float) -> Verified:
            how = {name: self.options[name] for name in ("rtol", "seed", "learn")}
            union = Measurement(
                limit, memory=memory, negligible=negligible, may_be_constant=True, **how
            )
            return union.verify(self._budget.left, self._budget.total)

        entries = [watch.entry for watch in sorted(watches, key=lambda watch: watch.margin)]
        allowed = min(watch.allowed for watch in watches)
        bounds = bound_jointly(watches[0].response, entries, allowed, measure)
        for watch in watches:
            if found := bounds.get(watch.entry.label):
                guess = float(ndtr(-watch.target - watch.margin))
                watch.record = bounded(watch.entry, guess, found.interval[1])

    def _final_check_passes(self) -> bool:
        """Leave each method's own results in the model, if that was put off and can be afforded."""
        if not self._learns:
            return True
        self._note_worth_of_tests()
        try:
            passes = super()._check().violation <= FEASIBLE
        except BudgetEndedError:
            passes = self._space.run(self._x).violation <= FEASIBLE
        for watch in () if passes else self._watches:
            watch.moved = np.inf
        return passes

    def _check(self) -> Responses:
        with self._budget.enforced():
            try:
                return super()._check()
            except BudgetEndedError:
                self._space.run(self._x)  # The outputs are then the plans' own.
                raise

    def _checking(self, plan: Plan) -> AbstractContextManager[None]:
        own = (watch for watch in self._watches if watch.plan is plan and self._learns)
        return plan.checking({w.entry.label for w in own if w.record and w.margin < NEAR})

    def _refresh(self) -> Responses:
        moved = abs(self._x - self._tracked_at) / self._limits.size(self._tracked_at)
        if moved.max() > _TRUSTED_MOVE and not self._budget.is_short(self._watches):
            self._corrects_only = False
        if not self._corrects_only:
            self._tracked_at = self._x
        rough = [plan for plan in self._reading if not plan.is_fine]
        here = super()._refresh()
        if any(plan.is_fine for plan in rough):  # The cycles so far solved another problem.
            self._feasible.clear()
            self._limits.reopen()
            self._best = self._x, np.inf
        return here

    def _refresh_plan(self, plan: Plan) -> None:
        plan.refresh(targets=not self._corrects_only)

    def _is_optimal(self, here: Responses, new: Solution, problem: Subproblem) -> bool:
        gain = abs(self._gain(here, new, problem))
        converged, nearly = (gain < g and here.violation < v for g, v in (_CONVERGED, _NEARLY))
        hurried = nearly and self._budget.used > _FIRST_ORDER_SHARE * self._budget.total
        if self._learns and new.optimal and (converged or hurried) and not self._corrects_only:
            self._corrects_only = not any(watch.holds_without_scatter for watch in self._watches)
            self._cut_short = self._corrects_only and not converged
        return super()._is_optimal(here, new, problem)

    def _is_at_noise(
        self, here: Responses, new: Solution, problem: Subproblem, stalled: bool
    ) -> bool:
        held = (
            self._corrects_only and any(plan.noise for plan in self._plans) and not self._modelled
        )
        return held or super()._is_at_noise(here, new, problem, stalled)

    def _measurement(self, watch: Watch) -> Measurements:
        return watch.measurement(self.options["rtol"], self.options["seed"], self._learns)

    @contextmanager
    def _counting(self, watch: Watch) -> Iterator[None]:
        before = self._points()
        yield
        watch.calls += self._points() - before

    def _state(self, watch: Watch) -> str:
        return f"target {watch.allowed:.4g}, {self._used()}"

    def _used(self) -> str:
        return f"{self._points() - self._points_before} points"

    def _publish(self) -> None:
        records = {id(watch.entry): watch.record for watch in self._watches}
        verified = {}
        results = {plan.analysis: plan.latest for plan in self._plans}
        read = {id(r.mode): r.records for plan in self._reading for r in plan.readings.values()}
        for analysis, mode, name in named_modes([*results]):
            own = [record for entry in mode.entries if (record := records.get(id(entry)))]
            if own := own or read.get(id(mode), []):
                verified[name] = summary(own)
                if latest := results[analysis]:
                    latest.verified[mode.name] = verified[name]
        self.verification = Verification(verified)
