"""The probability of failure on the true model, by the cheapest way whose premises hold."""

from dataclasses import dataclass, replace
from typing import Any

from rbdo_mdao.reliability._limit_state import LimitState
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability.learning._learner import can_learn
from rbdo_mdao.reliability.sampling._budget import Metered, Precision
from rbdo_mdao.reliability.verification._learning import Learning
from rbdo_mdao.reliability.verification._sampled import Sampled, Verified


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
        self._learning = None
        if learn and can_learn(limit.response.law) and memory.state(_Past).learning_suits:
            self._learning = Learning(limit, self.precision, seed, memory, may_be_constant)

    @property
    def learns(self) -> bool:
        return self._learning is not None and self._memory.state(_Past).learning_suits

    def predict(self, runs: int, reserve: int) -> Verified | None:
        """Return the learned model's own answer, which is no evidence; None if there is none.

        Of the `runs` that are left, only probes may take the last `reserve`.
        """
        if not (self._learning and self.learns):
            return None
        with self._limit.response.evaluator.allowing(runs):
            found = self._learning.predict(runs, reserve)
        self._memory.state(_Past).learning_suits = found is not None
        return found

    def verify(self, runs: int, budget: int, *, explore: bool = True) -> Verified:
        """Return the estimate from at most `runs` new model runs, of a user's whole `budget`.

        Without `explore`, sampling skips its probes, and starts from the regions in memory.
        """
        response = self._limit.response
        last_call = response.runs + runs
        with response.evaluator.allowing(runs):
            if self._learning and self.learns:
                if found := self._learning.verify(runs, budget):
                    return found
                self._memory.state(_Past).learning_suits = False
            limit = Metered(response, self._limit, last_call)
            sampled = Sampled(limit, self.precision, self._seed, self._memory)
            sampled.may_be_constant = self._may_be_constant
            if self._learning:
                sampled.survey.suggest(self._learning.leads)
            sampled.run(explore or self._learning is not None)
        found = sampled.report(budget)
        if self._learning and self._learning.guess and not sampled.tally:
            return replace(found, pf=self._learning.guess)
        return found


def verify_limit(
    limit: LimitState, *, max_calls: int, spent: int = 0, explore: bool = True, **options: Any
) -> Verified:
    """Return a `Measurement`'s estimate, from `max_calls` runs of which `spent` are gone."""
    return Measurement(limit, **options).verify(max_calls - spent, max_calls, explore=explore)
