"""What the methods that fit a surrogate share: train it, estimate on it, and judge the answer."""

import warnings
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import comb
from typing import ClassVar

import numpy as np
from scipy.special import ndtr

from rbdo_mdao._arrays import Indices
from rbdo_mdao._errors import ReliabilityWarning
from rbdo_mdao._threads import one_thread
from rbdo_mdao.reliability._estimate import Estimate, Status, Value
from rbdo_mdao.reliability._limit_state import LimitState, Response, SystemLimit, rebound, sides_of
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability._method import Method, Task
from rbdo_mdao.reliability.methods._anchored import KnownRegions
from rbdo_mdao.reliability.methods._line_sampling import LineSampling
from rbdo_mdao.reliability.methods._monte_carlo import MonteCarlo
from rbdo_mdao.reliability.methods._pma import PMA
from rbdo_mdao.reliability.moments._weighted import Moments
from rbdo_mdao.reliability.sampling._anchors import NEGLIGIBLE
from rbdo_mdao.reliability.surrogates._judging import judged
from rbdo_mdao.reliability.surrogates._moments import surrogate_moments
from rbdo_mdao.reliability.surrogates._rays import Key, joined, key_of, ray_indices, reach_of
from rbdo_mdao.reliability.surrogates._runs import Frame, runs_of
from rbdo_mdao.reliability.surrogates._surrogate import Fitter, SurrogateResponse
from rbdo_mdao.reliability.surrogates._training import Trained, Trainer, scatter

_KEPT_WITHIN = 0.3  # Standard deviations by which a design may move and keep its surrogate.
_SAMPLING_ERROR, _MANY_LINES = 0.01, 2048  # Above this share of pf, take these lines.
_FAILURES, _SAMPLES = 200, (1e5, 2e6)  # wanted at the target, under a law with steps
_COUNTING_ERROR = 0.06  # Above this share of pf, take the most of those.
_POOR = 0.1  # A leave-one-out error of this share of the scatter makes moments doubtful.


@dataclass
class _Surrogates:
    """The last surrogate of each set of options."""

    trained: dict[str, Trained] = field(default_factory=dict)


@dataclass
class _Choice:
    """The estimator is chosen once for each surrogate, so that the outputs stay smooth on it."""

    estimator: Method | None = None


@dataclass(frozen=True, kw_only=True)
class SurrogateMethod(Method):
    """Probabilities and moments from a function of the model's inputs, fitted to its runs."""

    points: int | None = None
    estimator: Method | None = None
    seed: int = 0

    _shares_runs = True
    _gives_moments = True
    _needs_smooth_law = False
    #: What a user can do about a poor fit.
    _mend: ClassVar[str] = "give more points"

    @abstractmethod
    def _fitter(self, frame: Frame) -> Fitter:
        """Return what fits the surrogate to runs around a design."""

    def __post_init__(self) -> None:
        if self.points is not None:
            self._require_count("points", 3)
        self._require_count("seed", 0)
        given = self.estimator
        usable = isinstance(given, Method) and "pf" in given._outputs
        if given is not None and (not usable or isinstance(given, SurrogateMethod)):
            raise self._refusal("estimator", "a method that gives pf, such as MonteCarlo()")

    def _analyse(self, limit: LimitState, target: float | None, memory: Memory) -> Estimate:
        return self._analyse_all([Task(limit, target, memory)])[0]

    @one_thread()
    def _analyse_all(self, tasks: Sequence[Task]) -> list[Estimate]:
        response = tasks[0].limit.response
        if stale := [task for task in tasks if not self._serves(task.memory, response)]:
            for task, trained in zip(stale, self._train(stale), strict=True):
                task.memory.state(_Surrogates).trained[self._key] = trained
                task.memory.forget(self._key)  # Searches on the last surrogate would mislead.
        return [self._estimate(task) for task in tasks]

    def _train(self, tasks: Sequence[Task]) -> list[Trained]:
        """Return a surrogate for each task."""
        rows = np.unique([side.row for task in tasks for side in sides_of(task.limit)])
        return [self._trainer(tasks[0].limit.response).train(tasks, rows)] * len(tasks)

    def _moments(self, response: Response, rows: Indices, memory: Memory) -> Moments:
        self._fit_outputs(response, rows, memory)
        return surrogate_moments(self._response(response, memory), rows)

    @one_thread()
    def _fit_outputs(self, response: Response, rows: Indices, memory: Memory) -> None:
        """Make sure of a surrogate that holds for the bulk of the law at a design."""
        if not self._serves(memory, response):
            trained = self._trainer(response).train([], rows)
            memory.state(_Surrogates).trained[self._key] = trained
            worst = max(trained.error(row) / (scatter(trained, row) or 1.0) for row in rows)
            if worst > _POOR:
                warnings.warn(
                    f"{type(self).__name__}: the moments are doubtful, because the surrogate "
                    f"misses runs that it has not seen by {worst:.0%} of the output's scatter; "
                    f"{self._mend}, or use MonteCarlo.",
                    ReliabilityWarning,
                    stacklevel=3,
                )

    def _response(self, response: Response, memory: Memory) -> SurrogateResponse:
        """Return a response as the last surrogate gives it, however far the design has moved."""
        return SurrogateResponse(response, self._trained(memory).surrogate)

    @property
    def _key(self) -> str:
        return repr(self)

    def _trained(self, memory: Memory) -> Trained:
        return memory.state(_Surrogates).trained[self._key]

    def _has_surrogate(self, memory: Memory) -> bool:
        return self._key in memory.state(_Surrogates).trained

    def _serves(self, memory: Memory, response: Response) -> bool:
        known = self._has_surrogate(memory)
        return known and self._trained(memory).frame.distance(response) <= _KEPT_WITHIN

    def _trainer(self, response: Response) -> Trainer:
        frame, runs = Frame(response, self.seed), runs_of(response, shared=self._adaptive)
        return Trainer(frame, runs, self._fitter(frame), self._points(frame.size), self._adaptive)

    @property
    def _adaptive(self) -> bool:
        """Whether runs are added near the limits, and kept for later designs."""
        return True

    def _points(self, size: int) -> int:
        """Return the number of runs around the centre of a design."""
        usual = max(min(2 * comb(size + 2, 2), 6 * (size + 1)), 10)
        return self.points or (usual if self._adaptive else 3 * usual)

    def _on_surrogate(self, task: Task) -> LimitState:
        rows = {side.row for side in sides_of(task.limit)}
        return rebound(task.limit, self._trained(task.memory).at(task.limit.response, rows))

    def _estimate(self, task: Task) -> Estimate:
        """Return the estimate on the task's last surrogate, however far the design has moved."""
        limit, trained = self._on_surrogate(task), self._trained(task.memory)
        estimator = self._estimator(task)
        if estimator._needs_smooth_law and not trained.rays:
            raise self._refusal(
                "estimator", "MonteCarlo(), as the inputs come from add_joint or have steps"
            )
        near = limit
        if trained.rays:
            reach, indices = reach_of(task.target), self._ray_indices(limit, task)
            rough = joined(limit, indices)
            if abs(rough.value) >= reach:
                message = f"the index is beyond {reach:g} either way, and is extrapolated"
                far = Estimate(rough, Status.OUT_OF_RANGE, message)
                return judged(far, limit, task.target, trained, self._mend)
            near = _pruned(limit, indices, min(max(rough.value, 0) ** 2 + NEGLIGIBLE, reach**2))
        # Searches are remembered by a member's position, which pruning changes.
        memory = task.memory.part(self._key).part(tuple(map(key_of, sides_of(near))))
        memory.state(KnownRegions).points = trained.regions
        own = Task(near, task.target, memory)
        choice = memory.state(_Choice)
        estimate = (choice.estimator or estimator)._analyse_all([own])[0]
        if self.estimator is None and choice.estimator is None:
            choice.estimator = _finer(estimator, estimate, limit)
            if choice.estimator != estimator:
                estimate = choice.estimator._analyse_all([own])[0]
        return judged(replace(estimate, quantile=None), limit, task.target, trained, self._mend)

    def _estimator(self, task: Task) -> Method:
        if self.estimator or self._trained(task.memory).rays:
            return self.estimator or LineSampling()
        if task.limit.response.law.tabulated or task.target is None:
            return MonteCarlo()
        return MonteCarlo(samples=int(np.clip(_FAILURES / ndtr(-abs(task.target)), *_SAMPLES)))

    def _rough_index(self, task: Task) -> Value:
        """Return an index on the task's last surrogate that is cheap, and follows the design."""
        if self.estimator is not None or not self._trained(task.memory).rays:
            return self._estimate(task).index
        limit = self._on_surrogate(task)
        return joined(limit, self._ray_indices(limit, task))

    def _rough_members(self, task: Task) -> list[Value]:
        """Return such an index for each member of a system, if there are rays to take it from."""
        limit = self._on_surrogate(task)
        if not (isinstance(limit, SystemLimit) and self._trained(task.memory).rays):
            return []
        indices = self._ray_indices(limit, task)
        return [joined(member, indices) for member in limit.members]

    def _quantile(self, task: Task) -> Value | None:
        """Return PMA's quantile on the task's last surrogate, for a mode that outputs one."""
        memory = task.memory.part(self._key).part("quantile")
        return PMA()._analyse_any(self._on_surrogate(task), task.target, memory).quantile

    def _ray_indices(self, limit: LimitState, task: Task) -> dict[Key, Value]:
        keys = list(dict.fromkeys(map(key_of, sides_of(limit))))
        rays = self._trained(task.memory).rays
        return ray_indices(limit.response, rays, keys, reach_of(task.target))


def _finer(estimator: Method, estimate: Estimate, limit: LimitState) -> Method:
    """Return a default estimator with more samples, if its estimate shows that it needs them."""
    error, pf = estimate.standard_error or 0.0, estimate.pf.value
    if estimate.status is Status.OUT_OF_RANGE or limit.response.law.tabulated:
        return estimator
    if isinstance(estimator, MonteCarlo):
        coarse = error > _COUNTING_ERROR * pf or not estimate.status.trusted
        return MonteCarlo(samples=int(_SAMPLES[1])) if coarse else estimator
    return LineSampling(lines=_MANY_LINES) if error > _SAMPLING_ERROR * pf else estimator


def _pruned(limit: LimitState, indices: dict[Key, Value], most: float) -> LimitState:
    """Return an event without the members of a series whose squared index exceeds `most`."""
    if not isinstance(limit, SystemLimit):
        return limit
    members = list(limit.members)
    if limit.series:
        own = np.maximum([joined(member, indices).value for member in members], 0)
        members = [m for m, z in zip(members, own, strict=True) if z**2 < most or z == own.min()]
    kept = tuple(_pruned(member, indices, most) for member in members)
    return kept[0] if len(kept) == 1 else replace(limit, members=kept)
