"""What to implement in order to plug a part of your own into the package."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from rbdo_mdao._arrays import Array

__all__ = [
    "Answer",
    "LimitState",
    "Method",
    "Optimizer",
    "Predictor",
    "Solution",
    "Subproblem",
    "Surrogate",
    "TrainingSet",
]

_STEP = 1e-4  # of a predictor's differences


class LimitState(Protocol):
    """A function g of independent standard normals u, at one design. It fails where g < 0.

    Runs are counted, kept, journaled and spread over the workers. The design p is the vector of
    the component's inputs, which may set parameters of the distributions or of the model.
    """

    @property
    def size(self) -> int:
        """The number of entries of u."""

    def values(self, u: Array) -> Array:
        """Return g at each row of `u`; NaN where the model fails to run."""

    def gradient(self, u: Array) -> Array:
        """Return dg/du at one point."""

    def sensitivity(self, u: Array) -> Array:
        """Return dg/dp at one point, with u held."""


@dataclass(frozen=True)
class Answer:
    """What a method finds for a limit state.

    Attributes
    ----------
    beta : float
        The reliability index, which is -Phi^-1(pf).
    derivative : callable
        Returns d beta / dp, shaped as a `sensitivity`. It is called only for partials.
    converged : bool
        If not, the user is warned, with the `message`.
    message : str
    design_point : ndarray or None
        The most probable point of failure, in u.
    standard_error : float or None
        That of pf, if it was sampled.
    """

    beta: float
    derivative: Callable[[], Array]
    converged: bool = True
    message: str = ""
    design_point: Array | None = None
    standard_error: float | None = None


@runtime_checkable
class Method(Protocol):
    """What analyses a failure mode, given as `method`. The package's own methods are such too."""

    def analyse(self, limit: LimitState, target: float | None) -> Answer:
        """Return the answer; `target` is the required reliability index, if there is one.

        A system, or a range with two limits, comes as one limit state with kinks.
        """


@dataclass(frozen=True)
class Subproblem:
    """Minimize an objective between bounds, with each constraint at least 0, or equal to 0.

    It is scaled: the variables, and the slopes of the objective and of each constraint, are of
    order one. Every bound is finite, and no variable is fixed. Values are always finite.

    Attributes
    ----------
    start, lower, upper : ndarray, shape (n,)
    values : callable
        From a point to the objective and the m constraints. There may be none.
    derivatives : callable
        From a point to the objective's gradient, and the constraints' sparse (m, n) Jacobian.
    sparsity : callable
        Returns a sparse (m, n) array with an entry wherever that Jacobian may have one.
    equality, linear : ndarray of bool, shape (m,)
        Which constraints must equal 0, and which have a constant gradient.
    tol : float
        The error allowed in the objective and in the constraints.
    maxiter : int
    """

    start: Array
    lower: Array
    upper: Array
    values: Callable[[Array], tuple[float, Array]]
    derivatives: Callable[[Array], tuple[Array, csr_array]]
    sparsity: Callable[[], csr_array]
    equality: NDArray[np.bool_]
    linear: NDArray[np.bool_]
    tol: float
    maxiter: int


@dataclass(frozen=True)
class Solution:
    """Where an optimizer ended, and whether it takes that for the optimum."""

    x: Array
    converged: bool


@runtime_checkable
class Optimizer(Protocol):
    """What solves each cycle's problem, given as the option `optimizer` of a driver."""

    def solve(self, problem: Subproblem) -> Solution:
        """Return the optimum or, if there is none to be found, the last point tried.

        An exception that the problem's functions raise must be passed on.
        """


@dataclass(frozen=True)
class TrainingSet:
    """Runs of the model that did not fail, those nearest to a limit first.

    Attributes
    ----------
    points : ndarray, shape (n, m)
        Their inputs, centred and scaled: those that matter lie within about 1 of the origin.
    values : ndarray, shape (n, k)
        The outputs to learn, in the model's own units.
    slopes : ndarray, shape (s, m, k)
        The derivatives at the first s points, NaN where unknown. There may be none.
    remoteness : ndarray, shape (n,)
        0 where the fit matters, and rising outside. A point at 1 or more is far out.
    limits : ndarray, shape (2, k)
        The least and the greatest limit of each output. The fit matters most there.
    """

    points: Array
    values: Array
    slopes: Array
    remoteness: Array
    limits: Array


class Predictor(ABC):
    """A function fitted to a `TrainingSet`. Only `values` is needed; the rest saves effort."""

    @abstractmethod
    def values(self, points: Array) -> Array:
        """Return the k outputs at each row of points."""

    def gradients(self, points: Array, column: int) -> Array:
        """Return the derivative of one output, shaped as the points. By default, differences."""
        steps = _STEP * np.eye(points.shape[1])
        rises = [(self.values(points + h) - self.values(points - h))[:, column] for h in steps]
        return np.transpose(rises) / (2 * _STEP)

    def errors(self, points: Array) -> Array | None:
        """Return the standard error of each value, or None if it is about the same everywhere."""
        return None

    def residuals(self) -> Array | None:
        """Return the training values less their predictions from the other points.

        With None, they are found by cross-validation, which takes a few more fits.
        """
        return None


@runtime_checkable
class Surrogate(Protocol):
    """What learns the model, given as the option `surrogate` of `verify` or `VerifiedDriver`.

    It only guides the runs and serves as a control variate, so a poor one costs runs and no truth.
    """

    def fit(self, runs: TrainingSet, earlier: Predictor | None) -> Predictor:
        """Return a fit. `earlier` is the last one to like runs, from which a search may start."""
