"""Kriging: probabilities and moments from a Gaussian process that chooses its own runs."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from math import prod

import numpy as np
from numpy.linalg import LinAlgError, norm
from scipy.special import ndtr

from rbdo_mdao.evaluation._evaluator import Evaluator
from rbdo_mdao.probability.joint._law import Law
from rbdo_mdao.reliability._limit_state import SystemLimit, sides_of
from rbdo_mdao.reliability._method import Task
from rbdo_mdao.reliability.first_order._screening import FEW_ENTRIES
from rbdo_mdao.reliability.measurement._learner import Learner
from rbdo_mdao.reliability.measurement._probes import probes_for
from rbdo_mdao.reliability.measurement._question import Effort, Question
from rbdo_mdao.reliability.methods._gpce import GPCE
from rbdo_mdao.reliability.methods._surrogate_method import SurrogateMethod
from rbdo_mdao.reliability.surrogates._failed_runs import outputs_at
from rbdo_mdao.reliability.surrogates._kriging import MOST_INPUTS, MOST_RUNS, KrigingFitter
from rbdo_mdao.reliability.surrogates._rays import find_rays, key_of, reach_of
from rbdo_mdao.reliability.surrogates._runs import Frame, closeness
from rbdo_mdao.reliability.surrogates._surrogate import Fitter, Pieces, SurrogateResponse
from rbdo_mdao.reliability.surrogates._training import LOCAL_SPREAD, Trained

_PARAMETERS = 0.4  # The spread in v over which they are learnt: 2% of their size.
_POOR = "the surrogate is poor: fresh runs do not bear it out, and it may miss a failure region"
_USUAL = 3.0  # The index that is expected where there is no target.


def suits_kriging(law: Law, evaluator: Evaluator) -> bool:
    return law.smooth and law.size > 0 and evaluator.inputs.size <= MOST_INPUTS


@dataclass(frozen=True, kw_only=True)
class Kriging(SurrogateMethod):
    """Probabilities and moments from a Gaussian process in the model's inputs.

    Runs go where a wrong sign would change pf most. It learns from every run of every mode and
    design, and from derivatives if the model has them, and it smooths over noise. A few fresh runs
    test it, but only `verify` gives an interval. With over 40 inputs it fits `GPCE`'s polynomial.

    Parameters
    ----------
    rtol : float
        The share of pf that the process may expect to have on the wrong side of the limit.
    points : int, optional
        Runs around the centre of a design, for moments. By default about six for each input.
    estimator : Method, optional
        What takes the probability from the process. By default `LineSampling`, or `MonteCarlo`
        where the inputs are a table of samples.
    seed : int
        Seed of the training points.

    References
    ----------
    Rasmussen and Williams (2006).
    """

    rtol: float = 0.02

    _mend = "lower rtol, give more points"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_between("rtol", 1e-4, 0.5)

    def _fitter(self, frame: Frame) -> Fitter:
        return KrigingFitter(frame) if frame.size <= MOST_INPUTS else GPCE()._fitter(frame)

    def _train(self, tasks: Sequence[Task]) -> list[Trained]:
        response = tasks[0].limit.response
        if not suits_kriging(response.law, response.evaluator):
            return super()._train(tasks)
        # Of many entries, only those that govern their union are worth runs of their own.
        many = len(tasks) > FEW_ENTRIES
        minor = [task for task in tasks if many and not isinstance(task.limit, SystemLimit)]
        own = {id(task): self._learnt(task) for task in tasks if all(task is not m for m in minor)}
        if minor:
            union = SystemLimit(response, tuple(task.limit for task in minor), series=True)
            target = max((task.target for task in minor if task.target is not None), default=None)
            shared = self._learnt(Task(union, target, minor[0].memory.part("union")))
            own |= {id(task): replace(shared, regions=()) for task in minor}
        return [own[id(task)] for task in tasks]

    def _learnt(self, task: Task) -> Trained:
        """Run the loop of `verify` until the process itself is good enough."""
        frame, target = Frame(task.limit.response, self.seed), task.target
        effort = Effort(self.rtol, self.seed, spread=_PARAMETERS)
        question = Question(task.limit, _USUAL, float(ndtr(-reach_of(target))))
        if target is not None:  # An index that is not near its target is learnt only roughly.
            question = Question(
                task.limit, abs(target), float(ndtr(-target - 1)), float(ndtr(-target))
            )
        probes = probes_for(frame, question.index, self.seed, effort.probes, effort.spread)
        learner = Learner([question], frame, probes, effort)
        with suppress(LinAlgError):
            outputs_at(frame, np.zeros((1, frame.size)), learner.rows)
            while not (good := self._is_learnt(learner)) and learner.spent < MOST_RUNS:
                learner.predict()
                v = learner.propose(learner.wanted())
                learner.absorb(v, outputs_at(frame, v, learner.rows))
            return _as_trained(learner, reach_of(target), "" if good else _POOR)
        return super()._train([task])[0]

    def _is_learnt(self, learner: Learner) -> bool:
        """Return whether the last fresh runs bore out a fit that expects little to be wrong."""
        if not (learner.stages and (last := learner.stages[-1]).helps and last.sound):
            return False
        fit = last.prediction
        if last.counted:
            return learner.is_done or bool((fit.doubt <= self.rtol * fit.beyond).all())
        # The answer is the fit's own, so the correction that it lacks must be small too.
        small = abs(last.terms.mean(axis=0)) <= learner.tolerance(fit.pf)
        return learner.is_done and bool(small.all())


def _as_trained(learner: Learner, reach: float, doubt: str) -> Trained:
    """Return a last fit to all runs."""
    learned, frame, last = learner.fit(whole=True), learner.frame, learner.stages[-1]
    runs, width = learned.runs, sum(prod(each.shape) for each in frame.response.evaluator.outputs)
    y, residuals = np.full((2, len(runs.x), width), np.nan)
    y[:, runs.rows] = runs.y
    residuals[:, [side.row for side in learned.sides]] = learned.residuals * learned.units
    points = last.prediction.aim.regions
    near = np.max([closeness(runs.v, frame.padded(u), LOCAL_SPREAD) for u in points], axis=0)
    surrogate = Pieces([*learned.pieces], width)
    keys = [*dict.fromkeys(map(key_of, sides_of(learned.limits[0])))]
    if any(edge.is_jump for edge in learned.edges):
        doubt = "the output jumps across its limit, and the surrogate leaves that out"
    return Trained(
        frame,
        surrogate,
        runs.x,
        runs.v,
        y,
        residuals,
        bulk=closeness(runs.v, 0.0, 2.0),
        focus=np.broadcast_to(near[:, None], y.shape),
        rays=find_rays(SurrogateResponse(frame.response, surrogate), keys, reach),
        regions=tuple(points[(norm(points, axis=1) < reach) & (last.prediction.aim.levels == 0)]),
        doubt=doubt,
        checked=True,
    )
