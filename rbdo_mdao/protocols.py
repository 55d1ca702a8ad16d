"""What to implement in order to plug a part of your own into the package."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from rbdo_mdao._arrays import Array

__all__ = ["Optimizer", "Solution", "Subproblem"]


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
