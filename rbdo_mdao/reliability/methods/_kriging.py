"""Kriging: probabilities and moments from a Gaussian process that chooses its own runs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtr, ndtri

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._limit_state import SystemLimit
from rbdo_mdao.reliability._method import Task
from rbdo_mdao.reliability.first_order._screening import FEW_ENTRIES
from rbdo_mdao.reliability.learning._check import SurfaceCheck
from rbdo_mdao.reliability.learning._learner import Learner, can_learn
from rbdo_mdao.reliability.learning._surprises import leads, thin_band
from rbdo_mdao.reliability.learning._trained import as_trained
from rbdo_mdao.reliability.methods._gpce import GPCE
from rbdo_mdao.reliability.methods._surrogate_method import SurrogateMethod
from rbdo_mdao.reliability.sampling._budget import Precision
from rbdo_mdao.reliability.surrogates._kriging import MOST_INPUTS, KrigingFitter
from rbdo_mdao.reliability.surrogates._rays import reach_of
from rbdo_mdao.reliability.surrogates._runs import Frame
from rbdo_mdao.reliability.surrogates._surrogate import Fitter
from rbdo_mdao.reliability.surrogates._training import Trained

_PARAMETERS = 0.4  # The spread in v over which they are learnt: 2% of their size.
_ROUGHLY = 0.3  # The error of a probability that is not near its target, as a share of itself.
_DECISIVE = 1.0  # An index this near its target is learnt in full.
_CHECKS, _ATTEMPTS = 4, 4  # fresh runs after each training
_TOLERATED = 3.0  # Times rtol, by which one of those may miss. Their errors largely cancel.


@dataclass
class _Past:
    #: The probes that have been looked into.
    settled: set[bytes] = field(default_factory=set)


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
        few = response.size + response.passed.size <= MOST_INPUTS
        if not (few and can_learn(response.law, response.evaluator)):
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
        target, reach = task.target, reach_of(task.target)
        negligible = float(ndtr(-reach if target is None else -target - _DECISIVE))
        rng = np.random.default_rng([self.seed, task.limit.response.runs])
        precision = Precision(self.rtol, negligible)
        learner = Learner(task.limit, precision, task.memory, self.seed, rng, _PARAMETERS)
        if not learner.start():
            return super()._train([task])[0]
        learner.train(max(_ROUGHLY / self.rtol, 1.0), learner.most_runs // 4, probing=False)
        if target is not None and -ndtri(learner.outlook.pf) < target - _DECISIVE:
            return as_trained(learner, reach)

        aim, settled = 1.0, task.memory.state(_Past).settled
        for _ in range(_ATTEMPTS):  # The runs that show a fault may well mend it.
            learner.train(aim, learner.most_runs)
            checked = learner.outlook.pf > negligible / 10
            doubt = _unexplained(learner, settled) or (_failed_check if checked else _near_band)(
                learner
            )
            if not doubt or learner.spent >= learner.most_runs:
                break
            aim /= 2
        return replace(as_trained(learner, reach), doubt=doubt, checked=checked)


def _unexplained(learner: Learner, settled: set[bytes]) -> str:
    """Describe a run that may lie in a failure region which has not been learnt."""
    response, looked_into = learner.limit.response, set(settled)
    before, found = response.runs, leads(learner, looked_into)
    if response.runs > before:
        learner.refit()
    if not len(found):
        settled |= looked_into
        return ""
    where = _where(learner, found[0])
    return f"the surrogate does not explain the run at {where}, so it may miss a failure region"


def _near_band(learner: Learner) -> str:
    """Describe a thin band of failure in an output that seems safe, but is not as was learnt."""
    check = SurfaceCheck(learner, below=learner.precision.negligible)
    check.add(_CHECKS // 2)
    if not check.is_rough or (band := thin_band(learner)) is None:
        return ""
    return f"the model fails in a thin band at {_where(learner, band)}, which the surrogate ignores"


def _where(learner: Learner, u: Array) -> str:
    response = learner.limit.response
    return response.law.variables.describe(response.transform.to_x(u))


def _failed_check(learner: Learner) -> str:
    """Describe how far fresh runs find the surface from where it was learnt, if that is too far."""
    check, pf = SurfaceCheck(learner), learner.outlook.pf
    if not check.has_surface:
        return ""
    check.add(_CHECKS)
    error = max(float(np.sqrt(np.mean(check.misses**2))), learner.doubt * learner.tolerance / 2)
    passed = check.is_as_expected and error <= _TOLERATED * learner.tolerance
    learner.refit()
    return (
        ""
        if passed
        else f"the surrogate is poor: fresh runs put its error at {error / pf:.0%} of pf"
    )
