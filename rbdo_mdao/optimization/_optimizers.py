"""The optimizers that can be chosen by name."""

import warnings
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, minimize

from rbdo_mdao._arrays import Array
from rbdo_mdao.protocols import Optimizer, Solution, Subproblem

SCIPY = ("SLSQP", "COBYLA", "COBYQA", "trust-constr")
_RESTLESS = 25  # Evaluations on one spot, more than two of SLSQP's failed line searches take.
_NO_DESCENT = 8  # SLSQP's status for a line search that ends at the limit of its precision.
# With its default barrier, trust-constr stops well inside the constraints.
_BARRIER = dict.fromkeys(("initial_barrier_parameter", "initial_barrier_tolerance"), 1e-6)


def optimizer_for(choice: str | Optimizer, settings: Mapping[str, Any]) -> Optimizer:
    """Return the optimizer of this name, with `settings` as its options."""
    if isinstance(choice, Optimizer):
        return choice
    if choice in SCIPY:
        return _SciPy(choice, settings)
    raise ValueError(f"optimizer={choice!r} is not known: choose from {', '.join(SCIPY)}.")


class _AtNoiseError(Exception):
    """The optimizer is treading on one spot, as it does when a discipline's solver is loose."""


@dataclass(frozen=True)
class _SciPy:
    method: str
    settings: Mapping[str, Any]

    def solve(self, problem: Subproblem) -> Solution:
        derivative_free = self.method.startswith("COBY")
        recent: deque[Array] = deque(maxlen=_RESTLESS + 2 * problem.start.size * derivative_free)
        spot = 10 * problem.tol**0.75

        def objective(x: Array) -> float:
            recent.append(x.copy())
            if len(recent) == recent.maxlen and np.ptp(recent, axis=0).max() < spot:
                raise _AtNoiseError
            return problem.values(x)[0]

        def constraint(rows: Array, upper: float) -> NonlinearConstraint:
            return NonlinearConstraint(
                lambda x: problem.values(x)[1][rows],
                0,
                upper,
                lambda x: problem.derivatives(x)[1].toarray()[rows],
            )

        kinds = ((~problem.equality, np.inf), (problem.equality, 0))
        defaults = _BARRIER if self.method == "trust-constr" else {}
        with warnings.catch_warnings():
            # SciPy remarks on steps that it clips to the bounds, and on linear functions.
            warnings.filterwarnings("ignore", module=r"scipy\.optimize")
            try:
                found = minimize(
                    objective,
                    problem.start,
                    jac=None if derivative_free else lambda x: problem.derivatives(x)[0].copy(),
                    method=self.method,
                    bounds=Bounds(problem.lower, problem.upper),
                    constraints=[constraint(rows, upper) for rows, upper in kinds if rows.any()],
                    tol=problem.tol,
                    options={"maxiter": problem.maxiter, **defaults, **self.settings},
                )
                x = found.x
                ended = found.success or (self.method, found.status) == ("SLSQP", _NO_DESCENT)
            except _AtNoiseError:
                x, ended = recent[-1], True
        x = np.clip(x, problem.lower, problem.upper)
        rows = problem.values(x)[1]
        violation = np.where(problem.equality, abs(rows), -rows).max(initial=0)
        return Solution(x, bool(ended and violation <= spot))
