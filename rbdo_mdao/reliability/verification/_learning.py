"""A verification by way of a learned model: train it, hunt for what it misses, and check it."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.linalg import norm

from rbdo_mdao._arrays import Array
from rbdo_mdao._errors import BudgetEndedError
from rbdo_mdao.reliability._limit_state import LimitState
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability.learning._check import SurfaceCheck
from rbdo_mdao.reliability.learning._learner import Learner
from rbdo_mdao.reliability.learning._surprises import leads
from rbdo_mdao.reliability.sampling._budget import (
    FEW_VARIABLES,
    Metered,
    Precision,
    Tally,
    interval,
)
from rbdo_mdao.reliability.search._bands import find_band
from rbdo_mdao.reliability.verification._climb import is_near
from rbdo_mdao.reliability.verification._regions import BAND_STRIDE, Survey
from rbdo_mdao.reliability.verification._sampled import Sampled, Verified, remarks

ESTIMATE, BOUND = "learned model", "learned bound"
#: Fresh runs on the surface and off it: for an estimate, and where a rough one or a bound will do.
CHECKS, _AUDITS, _FEW_CHECKS, _FEW_AUDITS = 10, 4, 4, 2
LEAST_CHECKS = 3
_MOST_CHECKS = 160
_ATTEMPTS = 4
_HOPELESS = 15.0  # Half-way through its runs, a model with so many times the doubt is given up.
_FRUITLESS = 3  # Leads in a row to no region of weight, after which the rest are dropped.
_REMOTE = 1e-3  # Below this share of a negligible probability, only a bound is sought.
_SMOOTH = 0.03  # A greater miss, as a share of the fall of g, may be the flank of a pole.
# Shares of the tolerance: for sampling the learned model, and the least that an interval claims.
_ON_THE_MODEL, _NARROWEST = 0.4, 0.6
_FREE_RUNS = 1_000_000


class _SurpriseError(Exception):
    """The model is not as learning assumes."""


@dataclass
class _Past:
    verifications: int = 0
    settled: set[bytes] = field(default_factory=set)
    on_the_model: Memory = field(default_factory=Memory)


class Learning:
    """One limit state at one design. Each method gives None where sampling must take over."""

    def __init__(
        self, limit: LimitState, precision: Precision, seed: int, memory: Memory, constant: bool
    ) -> None:
        self._limit, self._precision, self._seed = limit, precision, seed
        self._past, self._may_be_constant = memory.state(_Past), constant
        self._past.verifications += 1
        rng = np.random.default_rng([seed, self._past.verifications, 1])
        self._learner = Learner(limit, precision, memory, seed, rng)
        self._started, self._aim, self._last_call = False, 1.0, 0
        self._predicted: Verified | None = None
        self._others = np.zeros((0, limit.size))
        #: The learned probability so far.
        self.guess = 0.0

    @property
    def leads(self) -> Array:
        """Points near which the model is known or believed to fail."""
        known = self._learner.outlook.points[:4] if self.guess else self._others[:0]
        return np.vstack([self._others, known])

    def predict(self, runs: int, reserve: int) -> Verified | None:
        self._last_call = self._limit.response.runs + runs
        try:
            return self._predict(reserve)
        except BudgetEndedError:
            return self._on_the_model() if self._started else None
        except _SurpriseError:
            return None

    def verify(self, runs: int, budget: int) -> Verified | None:
        self._last_call = self._limit.response.runs + runs
        short = f"the budget of {budget} runs was too small; raise max_calls"
        found = None
        try:
            for _ in range(_ATTEMPTS):
                predicted = self._predict(min(CHECKS + _AUDITS, self._left // 3))
                found = self._check(predicted) or found
                if found and found.reached:
                    return found
                if self._left < CHECKS:
                    raise BudgetEndedError
                self._predicted, self._aim = None, min(self._aim, self._learner.doubt) / 2
                self._learner.refit()
        except BudgetEndedError:
            if found:
                more = f" by about {found.wanting}" if found.wanting else ""
                return replace(
                    found, message="; ".join(filter(None, [short + more, found.message]))
                )
            if self.guess:
                return Verified(self.guess, (0.0, 1.0), "none", False, f"{short}; pf is unchecked")
        except _SurpriseError:
            pass
        return None

    @property
    def _left(self) -> int:
        return self._last_call - self._limit.response.runs

    def _predict(self, reserve: int) -> Verified:
        learner = self._learner
        if self._predicted:
            return self._predicted
        if not (self._started or learner.start()):
            raise _SurpriseError
        self._started = True
        for _ in range(2):
            self._train(reserve)
            self._predicted = found = self._on_the_model()
            # The sampler has a search of its own, which may find more than training did.
            if found.pf < 1.5 * learner.outlook.pf + learner.tolerance:
                return found
            learner.suggest(np.reshape(found.regions, (-1, self._limit.size)))
        raise _SurpriseError

    def _train(self, reserve: int) -> None:
        learner, most = self._learner, self._learner.most_runs
        for allowed in (most // 6, most // 3, most // 2, most):
            affordable = learner.spent + self._left - reserve
            # The more runs training has taken, the more a check may take in its place.
            aim = self._aim * max(1.0, np.sqrt(learner.spent / (2 * CHECKS)))
            try:
                done = learner.train(aim, min(allowed, affordable))
            finally:
                self.guess = learner.outlook.pf
            if learner.learned.evidence.has_plateau(learner.learned.sides):
                raise _SurpriseError
            if (done or allowed >= most // 3 or affordable <= allowed) and self._hunt():
                done = learner.doubt <= aim and learner.radius() <= learner.explored + 0.5
            if done or affordable <= allowed:
                break
            if allowed >= most // 2 and learner.doubt > _HOPELESS:
                break
        hopeless = learner.doubt > _HOPELESS / 3 and affordable > allowed
        if hopeless or not self._holds_all_regions():
            raise _SurpriseError

    def _holds_all_regions(self) -> bool:
        return all(is_near(u, list(self._learner.outlook.points)) for u in self._others)

    def _hunt(self) -> bool:
        """Follow every lead on the true model, and return whether that took any run.

        In more than a few variables, a region that had to be hunted down is beyond learning.
        """
        learner, response, fruitless = self._learner, self._limit.response, 0
        before = response.runs
        limit = Metered(response, self._limit, self._last_call)
        survey = Survey(limit, self._precision, Memory(), self._seed)
        known = learner.outlook.points if learner.outlook.pf else self._others
        for start in leads(learner, self._past.settled):
            if fruitless >= _FRUITLESS and norm(start) > learner.explored + 0.5:
                continue
            found = survey.follow(known, start)
            if found is not None and norm(found) < learner.radius() + 0.5:
                self._others = np.vstack([self._others, found])
                if found.size > FEW_VARIABLES:
                    raise _SurpriseError
            known, fruitless = known if found is None else np.vstack([known, found]), fruitless + 1
        if new := response.runs > before:
            learner.suggest(self._others)
        return new

    def _on_the_model(self) -> Verified:
        """Return the learned probability, by the estimators that serve a true model too."""
        learner, pf = self._learner, self._learner.outlook.pf
        if pf <= _REMOTE * self._precision.negligible:
            return Verified(pf, (0.0, 1.0), BOUND, False, "")
        limit, rtol = (
            learner.learned.limit_state(),
            max(learner.tolerance / pf, self._precision.rtol),
        )
        precision = Precision(_ON_THE_MODEL * min(rtol, 0.5), 0.0)
        metered = Metered(limit.response, limit, _FREE_RUNS)
        sampled = Sampled(metered, precision, self._seed, self._past.on_the_model)
        sampled.survey.suggest(learner.outlook.points)
        sampled.run(explore=True)
        found = sampled.report(_FREE_RUNS)
        self.guess = found.pf
        return replace(found, estimator=ESTIMATE, reached=False)

    def _check(self, predicted: Verified) -> Verified | None:
        """Return what fresh runs make of a prediction; None if they reject it."""
        if self._left < LEAST_CHECKS:
            raise BudgetEndedError
        if predicted.estimator == BOUND:
            return self._check_bound(predicted.pf)
        learner, check = self._learner, SurfaceCheck(self._learner)
        if not (check.has_surface and predicted.pf):
            raise _SurpriseError
        rough = 2 * predicted.pf < self._precision.negligible
        audits = min(_FEW_AUDITS if rough else _AUDITS, self._left // 6 * 2)
        count = min(_FEW_CHECKS if rough else CHECKS, self._left - audits)
        audit = check.audit(audits) if audits else None
        if audit and not audit.passed:
            return None
        if audit and audit.roughness > _SMOOTH:
            self._scan()
        # What the checks cannot see: the sampling of the learned model, and its doubts elsewhere.
        unseen = np.hypot(np.ptp(predicted.interval) / 2, learner.outlook.stray_doubt)
        while True:
            check.add(count)
            pf = min(predicted.pf + float(check.misses.mean()), 1.0)
            if not (check.is_as_expected and pf > 0 and check.confirm(min(2, self._left))):
                return None
            allowed = max(self._precision.rtol * pf, min(learner.tolerance, pf / 2) if rough else 0)
            half = max(np.hypot(check.half_width, unseen), _NARROWEST * allowed)
            reached = self._precision.reached(Tally(ESTIMATE, pf, *interval(pf, half)))
            room = (0.98 * allowed) ** 2 - unseen**2
            done = check.misses.size
            needed = done * check.half_width**2 / room if room > 0 else np.inf
            # More of the same checks, unless training on those so far is likely to be cheaper.
            count = min(max(2 * int(np.ceil(min(needed - done, done) / 2)), 4), self._left)
            if reached or count < 1 or needed > min(3 * CHECKS + learner.spent, _MOST_CHECKS):
                break
        notes = remarks(
            predicted.shares if "regions" in predicted.message else (),
            audit.failed_runs if audit else 0.0,
        )
        wanting = 0 if reached else int(np.clip(needed - done, _FEW_CHECKS, _MOST_CHECKS))
        ends, message = interval(pf, half), "; ".join(notes)
        return replace(
            predicted, pf=pf, interval=ends, reached=reached, message=message, wanting=wanting
        )

    def _check_bound(self, pf: float) -> Verified | None:
        """Show that the model is still safe where the learned one is at its rarest values."""
        learner, negligible = self._learner, self._precision.negligible
        y = learner.learned.evidence.y
        if not negligible or not np.ptp(y, axis=0).any():
            if not (self._may_be_constant and not np.ptp(y, axis=0).any() and not pf):
                raise _SurpriseError
            return Verified(
                0.0,
                (0.0, max(negligible / 2, 1e-16)),
                "search",
                True,
                "no probe changed the output, so it is taken to be deterministic",
            )
        check = SurfaceCheck(learner, below=negligible / 4)
        check.add(min(_FEW_CHECKS, self._left))
        if not (check.level > 0 and (check.true > check.level / 2).all()):
            return None
        if check.roughness > _SMOOTH:
            self._scan()
        upper = negligible / 2 + float(learner.outlook.doubts.sum())
        message = "pf is far below what matters, and is only bounded"
        return Verified(min(pf, upper), (0.0, upper), BOUND, upper < negligible, message)

    def _scan(self) -> None:
        """Look for a thin band of failure on the way to the design point and the oddest probe."""
        learner, size = self._learner, self._limit.size
        true, predicted = learner.learned.at_runs(learner.probes[1])
        oddest = learner.probes[0, np.argmax(np.where(true > 0, abs(true - predicted), 0)), :size]
        nearest = learner.outlook.points[0] * (0.9 if learner.outlook.pf else 1.0)
        for end in (nearest, oddest * min(1.0, learner.explored / norm(oddest))):
            way = np.linspace(0, 1, 12)[:, None] * end
            if (learner.learned.values(way) > 0).all():
                band = find_band(self._limit.values, end, BAND_STRIDE)
                if band is not None:
                    self._others = band[None]
                    raise _SurpriseError
