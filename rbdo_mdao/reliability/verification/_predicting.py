"""The learned probability: train a model, hunt for what it misses, and sample it."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from numpy.linalg import norm

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._estimate import MAX_INDEX
from rbdo_mdao.reliability._limit_state import LimitState
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability.learning._edges import account_for, edges_of
from rbdo_mdao.reliability.learning._learner import Learner
from rbdo_mdao.reliability.learning._surprises import leads, thin_band
from rbdo_mdao.reliability.sampling._budget import FEW_VARIABLES, Metered, Precision
from rbdo_mdao.reliability.verification._climb import climb, is_near, joins, search_runs
from rbdo_mdao.reliability.verification._sampled import COMMON, Sampled, Verified, fails_at_random

ESTIMATE, BOUND = "learned model", "learned bound"
_RUNS_PER_AIM = 20  # The more runs training has taken, the more a check may take in its place.
# Times the tolerance, of doubt at which learning is given up: half-way, and at the end.
_HOPELESS, _TOO_POOR = 15.0, 5.0
_FRUITLESS = 3  # Leads to no region of weight, after which only near ones are followed.
_REMOTE = 1e-3  # Below this share of a negligible probability, only a bound is sought.
_ON_THE_MODEL = 0.5  # The share of the tolerance for sampling the learned model.
_OVERLOOKED = 1.5  # A sampled pf so many times the learner's shows a region that it overlooked.
_NEARER = 0.1  # A design point this much nearer than a known one in its direction is a new one.
_PLATEAUS = 4
_FREE_RUNS = 1_000_000


class SurpriseError(Exception):
    """The model is not as learning assumes."""


@dataclass
class _Past:
    #: The runs that have been looked into.
    settled: set[bytes] = field(default_factory=set)
    #: The failed runs that are known not to be isolated.
    in_regions: set[bytes] = field(default_factory=set)
    on_the_model: Memory = field(default_factory=Memory)


class Predictor:
    """Of one limit state at one design."""

    def __init__(self, limit: LimitState, precision: Precision, seed: int, memory: Memory) -> None:
        self._limit, self._seed, self._past = limit, seed, memory.state(_Past)
        # The same draws again would meet runs that have since been learnt, and test nothing.
        rng = np.random.default_rng([seed, limit.response.runs, 1])
        self.learner = Learner(limit, precision, memory, seed, rng, edges=True)
        self.started, self._aim = False, 1.0
        self._predicted: Verified | None = None
        #: Design points that were found on the true model, where the learned one had none.
        self._hunted: list[Array] = []

    @property
    def guess(self) -> float:
        """The learned probability so far."""
        if self._predicted:
            return self._predicted.pf
        return self.learner.outlook.pf if self.started else 0.0

    @property
    def leads(self) -> list[Array]:
        """Points near which the model is known or believed to fail."""
        return [*self._hunted, *(self.learner.outlook.points[:4] if self.guess else ())]

    def predict(self, last_call: int, reserve: int) -> Verified:
        """Return the learned probability. Only the hunt may take the last `reserve` runs."""
        learner = self.learner
        if self.started and learner.edges != learner.learned.edges:  # Another mode has found one.
            self._predicted = None
            learner.refit()
        if self._predicted:
            return self._predicted
        if not (self.started or learner.start()):
            raise SurpriseError
        self.started = True
        for _ in range(2):
            self._train(last_call, reserve)
            found = self.on_the_model()
            if found.pf < _OVERLOOKED * learner.outlook.pf + learner.tolerance:
                self._predicted = found
                return found
            learner.suggest(found.regions)
        raise SurpriseError

    def try_harder(self) -> None:
        """Learn from the runs of a check that did not pass, and aim at half the doubt."""
        self._predicted, self._aim = (
            None,
            float(np.clip(self.learner.doubt, self._aim / 4, self._aim)) / 2,
        )
        self.learner.refit()

    def look_into_failed_runs(self) -> None:
        """Raise if the model has failed at an isolated point, as such failures form no region."""
        learner, past = self.learner, self._past
        runs, y = self._limit.response.evaluator.past(learner.rows)
        x = [run.x for run, row in zip(runs, y, strict=True) if np.isnan(row).any()]
        new = np.reshape(
            [p for p in x if p.tobytes() not in past.in_regions], (-1, learner.frame.size)
        )
        for edge in edges_of(self._limit) if len(new) else ():
            new = new[~edge.explains(new)] if len(new) else new
        if len(new):
            v = learner.frame.locate(new)
            if fails_at_random(
                partial(learner.run, sloped=False), v[norm(v, axis=1) < MAX_INDEX], learner.rng
            ):
                raise SurpriseError
            runs, y = self._limit.response.evaluator.past(learner.rows)
            past.in_regions |= {
                runs[i].x.tobytes() for i in np.flatnonzero(np.isnan(y.sum(axis=1)))
            }

    def scan(self) -> None:
        if (band := thin_band(self.learner)) is not None:
            self._hunted.append(band)
            raise SurpriseError

    def on_the_model(self) -> Verified:
        """Return the learned probability, by the estimators that serve a true model too."""
        learner, pf = self.learner, self.learner.outlook.pf
        if pf <= _REMOTE * learner.precision.negligible:
            return Verified(pf, (0.0, 1.0), BOUND, False, "")
        rtol = np.clip(learner.tolerance / pf, learner.precision.rtol, 0.5)
        limit, precision = learner.learned.limit_state(), Precision(_ON_THE_MODEL * rtol, 0.0)
        metered = Metered(limit.response, limit, _FREE_RUNS)
        sampled = Sampled(metered, precision, self._seed, self._past.on_the_model)
        sampled.run(True, list(learner.outlook.points))
        return replace(sampled.report(_FREE_RUNS), estimator=ESTIMATE, reached=False)

    def _train(self, last_call: int, reserve: int) -> None:
        """Train in stages, so that a model which cannot be learnt shows it after few runs."""
        learner, most = self.learner, self.learner.most_runs
        for allowed in (most // 6, most // 3, most // 2, most):
            affordable = learner.spent + last_call - self._limit.response.runs - reserve
            aim = self._aim * max(1.0, np.sqrt(learner.spent / _RUNS_PER_AIM))
            done, short = learner.train(aim, min(allowed, affordable)), affordable <= allowed
            done &= not self._accounts_for_plateau()
            broken = np.isnan(learner.learned.evidence.y).any()
            if (done or short or broken or allowed >= most // 3) and self._hunt(last_call):
                done = learner.doubt <= aim and learner.is_explored
            if done or short:
                break
            if allowed >= most // 2 and learner.doubt > (
                _HOPELESS if allowed < most else _TOO_POOR
            ):
                raise SurpriseError
        # The hunt needs a safe centre. Where that fails and failure is common, little can hide.
        unhunted = learner.learned.values(np.zeros((1, self._limit.size))).item() <= 0
        if unhunted and learner.outlook.pf < COMMON:
            raise SurpriseError
        if not all(is_near(u, list(learner.outlook.points)) for u in self._hunted):
            raise SurpriseError

    def _accounts_for_plateau(self) -> bool:
        """Return whether there was one, beyond a jump. Raise if any other is left."""
        learner = self.learner
        for attempt in range(_PLATEAUS):
            if (v := learner.learned.evidence.plateau(learner.learned.sides)) is None:
                return attempt > 0
            with learner.aside():
                if not account_for(self._limit, v):
                    break
            learner.refit()
        raise SurpriseError

    def _hunt(self, last_call: int) -> bool:
        """Follow every lead on the true model, and return whether that took any run.

        In more than a few variables, a region that had to be hunted down is beyond learning.
        """
        self.look_into_failed_runs()
        learner, response, settled = self.learner, self._limit.response, set(self._past.settled)
        before, limit = response.runs, Metered(response, self._limit, last_call)
        known = list(learner.outlook.points) if learner.outlook.pf else list(self._hunted)
        for number, start in enumerate(leads(learner, settled)):
            tired = (
                number >= _FRUITLESS + len(self._hunted) and norm(start) > learner.explored + 0.5
            )
            if tired or (found := self._follow(limit, start, known)) is None:
                continue
            known.append(found)
            if norm(found) < learner.radius() + 0.5:
                self._hunted.append(found)
                if found.size > FEW_VARIABLES:
                    raise SurpriseError
        self._past.settled = settled
        if response.runs > before:
            learner.suggest(self._hunted)
        return response.runs > before

    def _follow(self, limit: Metered, start: Array, known: list[Array]) -> Array | None:
        """Return the new design point that gradients lead to. Raise if a failure is unexplained."""
        g, centre = limit.value(start), limit.value(limit.centre())
        with self.learner.aside():
            if not g >= 0 and account_for(self._limit, start):
                return None
        found = None
        if not np.isnan(g):
            found = climb(limit.allowing(search_runs(limit)), start, centre, known, MAX_INDEX)
        if not g >= 0 and (found is None or not (found.size or joins(limit, start, known))):
            self._hunted.append(start)
            raise SurpriseError
        return None if found is None or not found.size or _is_known(found, known) else found


def _is_known(u: Array, known: list[Array]) -> bool:
    return is_near(u, [each for each in known if norm(each) < norm(u) + _NEARER])
