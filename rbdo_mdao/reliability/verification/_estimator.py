"""The probability of failure on the true model, by the cheapest way whose premises hold."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from numpy.linalg import LinAlgError

from rbdo_mdao._errors import BudgetEndedError
from rbdo_mdao._threads import one_thread
from rbdo_mdao.reliability._limit_state import LimitState
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability.learning._learner import can_learn
from rbdo_mdao.reliability.sampling._budget import Metered, Precision
from rbdo_mdao.reliability.verification._checking import LEAST_CHECKS, checked
from rbdo_mdao.reliability.verification._predicting import Predictor, SurpriseError
from rbdo_mdao.reliability.verification._sampled import Sampled, Verified

_NOT_LEARNT = (SurpriseError, LinAlgError)


@dataclass
class _Past:
    learning_suits: bool = True


class Measurement:
    """Of the probability that g < 0 or that the model fails to run, at one design.

    Parameters
    ----------
    rtol : float
        The half-width of the 95% interval to reach, relative to the probability.
    seed : int
        Samples are fresh for every seed, and for every call with the same `memory`.
    memory : Memory
        Carries design points and fits to a measurement at a nearby design.
    negligible : float
        Stop as soon as the interval lies below this probability.
    learn : bool
        Whether to try a learned model first. Sampling takes over if that meets a surprise.
    may_be_constant : bool
        Whether an output that no probe changes is believed to be deterministic. Otherwise it may be
        a flag that is raised only rarely, and plain sampling bounds that.
    """

    def __init__(
        self,
        limit: LimitState,
        *,
        rtol: float,
        seed: int,
        memory: Memory,
        negligible: float = 0.0,
        learn: bool = False,
        may_be_constant: bool = False,
    ) -> None:
        self._limit, self._seed, self._memory = limit, seed, memory
        self.precision, self._may_be_constant = Precision(rtol, negligible), may_be_constant
        self._past, self._predictor = memory.state(_Past), None
        possible = can_learn(limit.response.law, limit.response.evaluator)
        if learn and possible and self._past.learning_suits:
            self._predictor = Predictor(limit, self.precision, seed, memory)

    @property
    def learns(self) -> bool:
        return self._predictor is not None and self._past.learning_suits

    @one_thread()
    def predict(self, runs: int, reserve: int) -> Verified | None:
        """Return the learned model's own answer, which is no evidence; None if there is none.

        Of the `runs` that are left, only the hunt for other regions may take the last `reserve`.
        """
        if not (self._predictor and self.learns):
            return None
        response = self._limit.response
        try:
            with response.evaluator.allowing(runs):
                return self._predictor.predict(response.runs + runs, reserve)
        except BudgetEndedError:
            return self._predictor.on_the_model() if self._predictor.started else None
        except _NOT_LEARNT:
            self._past.learning_suits = False
            return None

    @one_thread()
    def verify(self, runs: int, budget: int, *, explore: bool = True) -> Verified:
        """Return the estimate from at most `runs` new model runs, of a user's whole `budget`.

        Without `explore`, sampling skips its probes, and starts from the regions in memory.
        """
        response, predictor = self._limit.response, self._predictor
        last_call = response.runs + runs
        with response.evaluator.allowing(runs):
            if predictor and self.learns and (runs >= LEAST_CHECKS or predictor.started):
                with suppress(*_NOT_LEARNT):
                    return checked(predictor, last_call, budget, self._may_be_constant)
                self._past.learning_suits = False
            limit = Metered(response, self._limit, last_call)
            sampled = Sampled(limit, self.precision, self._seed, self._memory)
            sampled.may_be_constant = self._may_be_constant
            sampled.run(explore or predictor is not None, predictor.leads if predictor else ())
        found = sampled.report(budget)
        unmeasured = predictor and predictor.guess and not (sampled.tally or found.clipped)
        return replace(found, pf=predictor.guess) if predictor and unmeasured else found


def verify_limit(
    limit: LimitState, *, max_calls: int, spent: int = 0, explore: bool = True, **options: Any
) -> Verified:
    """Return a `Measurement`'s estimate, from `max_calls` runs of which `spent` are gone."""
    return Measurement(limit, **options).verify(max_calls - spent, max_calls, explore=explore)
