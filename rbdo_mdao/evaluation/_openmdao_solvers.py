"""Noticing a nonlinear solver that did not converge, which OpenMDAO by default only prints."""

import numpy as np
import openmdao.api as om
from openmdao.core.system import System

from rbdo_mdao.evaluation._openmdao_private import output_vector, residuals_at

_STATE_RTOL = 1e-10  # A residual that so small a change of the states explains is round-off.


class SolverWatch:
    """Records whether the latest solve of one system converged.

    Only the latest counts: a nested solver may well give up in an early pass of an outer one.

    Attributes
    ----------
    failure : str
        The solver's message, or an empty string.
    """

    def __init__(self, system: System) -> None:
        self.failure = ""
        self._system = system
        self._solver = solver = system.nonlinear_solver
        self._solve = solver.solve
        solver.solve, solver.report_failure = self._start, self._report
        # At the root, a restart would bring back the inputs of an earlier point too.
        solver.options["restart_from_successful"] = False

    def _start(self) -> None:
        self.failure = ""
        self._solve()

    def _report(self, message: str) -> None:
        options = self._solver.options
        single_pass = options["maxiter"] <= 1 and not options["err_on_non_converge"]
        if single_pass or self._stalled_at_round_off():
            return
        self.failure = message
        if options["err_on_non_converge"]:
            raise om.AnalysisError(message)

    def _stalled_at_round_off(self) -> bool:
        """Return whether each residual is as small as the size of its terms permits."""
        states = output_vector(self._system).copy()
        if not np.isfinite(states).all():
            return False
        # Unequal changes, so that their effects on a residual do not cancel.
        change = _STATE_RTOL * np.random.default_rng(0).uniform(-1, 1, len(states))
        nearby = residuals_at(self._system, states * (1 + change))
        residuals = residuals_at(self._system, states)
        floor = np.maximum(np.abs(nearby - residuals), self._solver.options["atol"])
        return bool(np.all(np.abs(residuals) <= floor))


def watch_solvers(model: om.Group) -> list[SolverWatch]:
    """Return a watch on each iterative nonlinear solver of a model."""
    return [
        SolverWatch(system)
        for system in model.system_iter(include_self=True)
        if system.nonlinear_solver is not None
        and not isinstance(system.nonlinear_solver, om.NonlinearRunOnce)
    ]
