"""The measurement of a design's true probabilities, and the corrections that follow from it."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from rbdo_mdao._errors import BudgetEndedError
from rbdo_mdao.components._lookup import named_modes
from rbdo_mdao.components._verification import Verification
from rbdo_mdao.drivers._correction import Corrected
from rbdo_mdao.drivers._endings import NotSolvedError
from rbdo_mdao.drivers._measured import MeasuredApproximation
from rbdo_mdao.evaluation._progress import Progress
from rbdo_mdao.reliability._limit_state import LimitState
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability.first_order._screening import FEW_ENTRIES
from rbdo_mdao.reliability.verification._checking import LEAST_CHECKS
from rbdo_mdao.reliability.verification._estimator import Measurement
from rbdo_mdao.reliability.verification._sampled import Verified
from rbdo_mdao.verification._modes import bound_jointly, check_size
from rbdo_mdao.verification._verdicts import bounded, judged, summary

_ENDED = "the budget of {} model runs ended before the design was verified"
_NEAR = 0.3  # A target with more of a margin is measured only once the others are met.
_MOST_ROUNDS = 15
_MOST_PREDICTED = 5  # Of so many rounds, at least one is measured, whatever the learned model says.
# Shares of rtol, by which a probability may differ from its target:
_WINDOW = 0.8  # a measured one; the rest is for its error
_PREDICTED_WINDOW = 0.6  # a learned one, for it to be worth measuring


class Verifier:
    """`tell` takes a line to print and, after a measurement, what is known of the design.

    The budget takes in the runs of the analyses' setup, and those of a study's start.
    """

    def __init__(
        self,
        parts: list[MeasuredApproximation],
        options: Mapping[str, Any],
        progress: Progress,
        tell: Callable[..., None],
    ) -> None:
        self._parts, self._progress, self._tell = parts, progress, tell
        self.responses = [Corrected(part, *each) for part in parts for each in part.measured()]
        if not (self.responses or any(part.used_moments for part in parts)):
            raise ValueError(
                "VerifiedDriver has nothing to verify: give a mode a beta or a pf, or use a "
                "probability, a quantile or a moment in the objective or a constraint."
            )
        for part in {each.part for each in self.responses}:
            check_size(part.analysis, "VerifiedDriver")
        self._how = {name: options[name] for name in ("rtol", "seed", "learn")}
        self._rtol, self.budget = options["rtol"], int(min(options["max_calls"], sys.maxsize))
        self.rounds, self._before = 0, 0
        for analysis in (part.analysis for part in parts):
            self._before += analysis.evaluator.runs - analysis.lead_in
            analysis.lead_in = 0

    @property
    def left(self) -> int:
        used = sum(part.analysis.evaluator.runs for part in self._parts) - self._before
        return max(self.budget - used, 0)

    @contextmanager
    def within_budget(self) -> Iterator[None]:
        """Give up before a batch of runs that would exceed it."""
        with ExitStack() as stack, suppress(BudgetEndedError):
            for part in self._parts:
                stack.enter_context(part.analysis.evaluator.within(lambda: self.left))
            yield
            return
        raise NotSolvedError(f"{_ENDED.format(self.budget)}; raise max_calls or rtol.")

    def round(self) -> bool:
        """Return whether every response is true at the present design; if not, correct them."""
        self.rounds += 1
        if self.rounds > _MOST_ROUNDS:
            raise NotSolvedError(f"the true probabilities did not settle in {_MOST_ROUNDS} rounds.")
        if self.rounds == 1 and sum(p.refine(**self._how, runs=self.left) for p in self._parts):
            return False
        for part in self._parts:
            part.require_moments()
        for each in self.responses:
            each.begin_round(**self._how)
        targets = [each for each in self.responses if each.entry.target is not None]
        values = [c for c in self.responses if c.entry.target is None and c.part.response]
        near = [each for each in targets if each.margin < _NEAR]
        near += sorted(values, key=lambda each: each.target)[:FEW_ENTRIES]
        far = [each for each in targets if each.margin >= _NEAR]
        few = far if len(targets) <= FEW_ENTRIES else []
        if not (amiss := self._predicted([*near, *few]) if self.rounds % _MOST_PREDICTED else {}):
            amiss = self._measured(near, later=few)
            for part in () if amiss or few else self._parts:
                self._bound([each for each in far if each.part is part])
            rest = far if not amiss else few if self.left < self.budget / 2 else []
            amiss |= self._measured([each for each in rest if not each.record])
            for each, found in amiss.items():
                self._require_hope(each, found)
        for each, found in amiss.items():
            each.correct(found)
        return not amiss

    def published(self) -> Verification:
        """Return the records of this round, and leave them with the results too."""
        results, verified = {part.analysis: part.latest for part in self._parts}, {}
        for analysis, mode, name in named_modes([*results]):
            own = [each.record for each in self.responses if each.mode is mode and each.record]
            if own and (latest := results[analysis]):
                verified[name] = latest.verified[mode.name] = summary(own)
        return Verification(verified)

    def _predicted(self, responses: list[Corrected]) -> dict[Corrected, Verified]:
        """Return what the learned model has to correct, unless it finds every target met."""
        found, window = dict[Corrected, Verified](), _PREDICTED_WINDOW * self._rtol
        # The probes of the strictest target go farthest, and serve the others.
        for each in sorted(responses, key=lambda each: -each.target):
            with self._working_on(each, "learning the model near the limit of"):
                own = each.measurement.predict(self.left, _fewest_checks(responses))
            if own and each.part.response:
                label = each.entry.label
                self._tell(f"{label}: learned pf {own.pf:.4g}, target {each.allowed:.4g}")
                found |= {each: own} if each.active or not each.is_met(own.pf, window) else {}
        return {} if all(each.is_met(own.pf, window) for each, own in found.items()) else found

    def _measured(
        self, responses: list[Corrected], later: Sequence[Corrected] = ()
    ) -> dict[Corrected, Verified]:
        """Measure each by fresh runs, of which enough are left for the rest. Return those amiss."""
        amiss = {}
        for i, each in enumerate(responses):
            rest = [*responses[i + 1 :], *later]
            runs = max(self.left - 2 * _fewest_checks(rest), self.left // (len(rest) + 1))
            with self._working_on(each, "verifying"):
                found = each.measurement.verify(runs, self.budget)
            each.record = record = judged(each.entry, found, each.calls)
            precise = np.ptp(found.interval) / 2 <= self._rtol * found.pf * (1 + self._rtol**2)
            within = each.is_met(found.pf, _WINDOW * self._rtol)
            if within and (precise or found.interval[1] <= each.allowed):
                each.record = replace(record, verdict="meets") if record.target else record
            elif each.part.response or not (found.reached and found.pf <= each.allowed):
                amiss[each] = found
            worst = summary([other.record for other in self.responses if other.record])
            standing = "{!r} has a pf of {:.3g} to {:.3g}".format(worst.name, *worst.interval)
            standing += f" for a target of {worst.target:.3g}" if worst.target else ""
            if waiting := sum(not other.record for other in self.responses):
                standing += f", {waiting} more not verified"
            line = f"{record.name}: true pf {_figure(found)}, target {each.allowed:.4g}"
            self._tell(line, standing)
        return amiss

    def _require_hope(self, own: Corrected, found: Verified) -> None:
        """Give up if another round cannot help, and say what would."""
        label, fewest = own.entry.label, _fewest_checks([c for c in self.responses if c.active])
        unmeasured = (found.pf > 0 or found.clipped or not own.active) and not found.reached
        short = self.left < self.budget / 2 or found.interval[1] == 1
        if (unmeasured and short) or self.left < fewest:
            more = 2 * fewest + max(found.wanting, fewest)
            raise NotSolvedError(
                f"{_ENDED.format(self.budget)}. It is the best found: {label!r} has a pf of "
                f"{_figure(found)}, for a target of {own.allowed:.3g}. Raise max_calls by {more} "
                f"or more to verify it within {self._rtol:.1%}, or raise rtol."
            )
        if unmeasured:
            raise NotSolvedError(f"{label!r} could not be verified: {found.message}.")
        if own.part.response is None:
            raise NotSolvedError(f"{label!r} misses its target, and no design variable acts on it.")

    def _bound(self, far: list[Corrected]) -> None:
        """Give a record to those of one analysis that keep to their targets even as a union."""

        def measure(limit: LimitState, memory: Memory, negligible: float) -> Verified:
            how: dict[str, Any] = self._how | {"negligible": negligible, "may_be_constant": True}
            return Measurement(limit, memory=memory, **how).verify(self.left, self.budget)

        if far := sorted(far, key=lambda each: each.margin):
            allowed = min(each.allowed for each in far)
            bounds = bound_jointly(far[0].response, [c.entry for c in far], allowed, measure)
            for each in (each for each in far if each.entry.label in bounds):
                guess = float(ndtr(-each.target - each.margin))
                each.record = bounded(each.entry, guess, bounds[each.entry.label].interval[1])

    @contextmanager
    def _working_on(self, own: Corrected, stage: str) -> Iterator[None]:
        self._progress.enter(f"{stage} {own.entry.label!r}")
        before = self.left
        yield
        own.calls += before - self.left


def _fewest_checks(responses: Sequence[Corrected]) -> int:
    return sum(LEAST_CHECKS * (1 + each.active) for each in responses)


def _figure(found: Verified) -> str:
    return "{:.4g} ({:.4g} to {:.4g})".format(found.pf, *found.interval)
