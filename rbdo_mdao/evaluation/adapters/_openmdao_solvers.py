"""Noticing a solver that did not converge, which OpenMDAO by default only prints."""

from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.core.system import System

from rbdo_mdao.evaluation import _openmdao_private as private
from rbdo_mdao.evaluation._model import UNSOLVED_DERIVATIVES
from rbdo_mdao.evaluation.parallel._accord import holds

_STATE_RTOL = 1e-10  # A residual that so small a change of the states explains is round-off.
_LINEAR_RTOL = 1e-7  # A linear solve that got this far has given the derivatives all they need.
_LEAST_REDUCTION = 1e-5  # of the first residual, for a solver that starts within its tolerance


class SolverWatch:
    """Records whether the latest solve of one solver converged.

    Only the latest counts: a nested solver may well give up in an early pass of an outer one. Nor
    does that count, once an outer solver has brought the same residuals to zero.

    Attributes
    ----------
    failure : str
        The solver's message, or an empty string.
    inner : list of SolverWatch
        The watches of the systems below this one.
    """

    def __init__(self, system: System, solver: Any) -> None:
        self.failure = ""
        self.inner: list[SolverWatch] = []
        self.system, self._solver = system, solver
        self._norms: list[float] = []
        self._gave_up = False
        self._solve = solver.solve
        solver.solve, solver.report_failure = self._start, self._report
        private.filter_norms(solver, self._seen)

    def _start(self, *args: Any, **kwargs: Any) -> None:
        self.failure, self._norms, self._gave_up = "", [], False
        self._solve(*args, **kwargs)
        if self._vouches() and not self._gave_up:
            for watch in self.inner:
                watch.failure = ""

    def _report(self, message: str) -> None:
        options = self._solver.options
        single_pass = options["maxiter"] <= 1 and not options["err_on_non_converge"]
        self._gave_up = single_pass or not self._near_enough()
        if self._gave_up and not single_pass:
            self.failure = message
            if options["err_on_non_converge"]:
                raise om.AnalysisError(message)

    def _seen(self, norm: float) -> float:
        """Take a residual's norm, and return the one that the solver is to judge."""
        self._norms.append(norm)
        return norm

    def _vouches(self) -> bool:
        """Return whether it converges on the true residuals of everything below it."""
        return True

    def _near_enough(self) -> bool:
        """Return whether a solve that missed its tolerance can be used all the same."""
        return bool(self._norms) and self._norms[-1] <= _LINEAR_RTOL * self._norms[0]


class NonlinearWatch(SolverWatch):
    """It also keeps an outermost solver going that starts next to its solution.

    That solver would take a short step of the inputs for converged before it had begun, and the
    outputs would seem not to respond.
    """

    def __init__(self, system: System, solver: Any) -> None:
        super().__init__(system, solver)
        self.outermost = False
        # At the root, a restart would bring back the inputs of an earlier point too.
        solver.options["restart_from_successful"] = False

    def _seen(self, norm: float) -> float:
        earlier, options = self._norms.copy(), self._solver.options
        self._norms.append(norm)
        if not (
            self.outermost and norm <= options["atol"] and len(earlier) < options["maxiter"] - 1
        ):
            return norm
        round_off = 1e-15 * np.abs(private.output_vector(self.system)).max(initial=0.0)
        gaining = not earlier or _LEAST_REDUCTION * earlier[0] < norm < 0.9 * earlier[-1]
        return 1.001 * options["atol"] if holds(self.system, gaining and norm > round_off) else norm

    def _vouches(self) -> bool:
        options = self._solver.options
        if isinstance(self._solver, om.NonlinearBlockGS):
            return options["use_apply_nonlinear"]  # Otherwise it sees only whether outputs change.
        if isinstance(self._solver, om.BroydenSolver):
            return not options["state_vars"]
        return isinstance(self._solver, om.NewtonSolver | om.NonlinearBlockJac)

    def _near_enough(self) -> bool:
        """Return whether each residual is as small as the size of its terms permits."""
        states = private.output_vector(self.system).copy()
        if not holds(self.system, np.isfinite(states).all()):
            return False
        # Unequal changes, so that their effects on a residual do not cancel.
        change = _STATE_RTOL * np.random.default_rng(0).uniform(-1, 1, len(states))
        nearby = private.residuals_at(self.system, states * (1 + change))
        residuals = private.residuals_at(self.system, states)
        floor = np.maximum(np.abs(nearby - residuals), self._solver.options["atol"])
        return holds(self.system, np.all(np.abs(residuals) <= floor))


class Solvers:
    """The iterative solvers of a Problem, and of the Problems that its components hold."""

    def __init__(self, problem: om.Problem) -> None:
        self.nonlinear: list[NonlinearWatch] = []
        self.linear: list[SolverWatch] = []
        self._drivers = []
        for each in private.problems_within(problem):
            systems = list(each.model.system_iter(include_self=True))
            nonlinear = [
                NonlinearWatch(system, system.nonlinear_solver)
                for system in systems
                if not isinstance(system.nonlinear_solver, om.NonlinearRunOnce | None)
            ]
            linear = [
                SolverWatch(system, system.linear_solver)
                for system in systems
                if system.linear_solver is not None and "maxiter" in system.linear_solver.options
            ]
            for watches in (nonlinear, linear):
                for outer in watches:
                    outer.inner = [w for w in watches if _is_below(w.system, outer.system)]
            for watch in nonlinear:
                watch.outermost = not any(watch in outer.inner for outer in nonlinear)
            self.nonlinear += nonlinear
            self.linear += linear
            self._drivers += private.drivers_of_submodels(each.model)

    def reset(self) -> None:
        for watch in (*self.nonlinear, *self.linear):
            watch.failure = ""

    def require_solved(self) -> None:
        """Raise if the run since `reset` has left something unconverged."""
        for watch in self.nonlinear:
            if watch.failure:
                raise om.AnalysisError(watch.failure)
        for path, driver in self._drivers:
            if not driver.result.success:
                raise om.AnalysisError(f"The driver of the submodel {path!r} did not succeed.")

    def require_differentiated(self) -> None:
        """Raise if the latest linear solve has left something unconverged."""
        for watch in self.linear:
            if watch.failure:
                raise om.AnalysisError(f"{UNSOLVED_DERIVATIVES}: {watch.failure}")


def _is_below(system: System, other: System) -> bool:
    prefix = f"{other.pathname}." if other.pathname else ""
    return system is not other and system.pathname.startswith(prefix)
