"""One cycle's optimization, inside its move limits."""

import warnings
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import openmdao.api as om
from scipy.optimize import Bounds, NonlinearConstraint, OptimizeResult, minimize

from rbdo_mdao._arrays import Array
from rbdo_mdao.drivers._space import MARGIN_SLOPE, Responses, Space

OPTIMIZERS = ("SLSQP", "COBYLA", "COBYQA", "trust-constr")
FEASIBLE = 5e-5
_BESIDE = 1e-3  # The relative step that may restore a constraint without spoiling an optimum.
_RESTORING_STEPS = 4
_RESTLESS = 25  # Evaluations on one spot, more than two of SLSQP's failed line searches take.
# With its default barrier, trust-constr stops well inside the constraints.
_DEFAULTS = {"trust-constr": {"initial_barrier_parameter": 1e-6, "initial_barrier_tolerance": 1e-6}}


class _AtNoiseError(Exception):
    """The optimizer is treading on one spot, as it does when a discipline's solver is loose."""


@dataclass(frozen=True)
class Solution:
    x: Array
    responses: Responses
    #: The optimizer reached an optimum. Otherwise `x` is only the least infeasible design found.
    optimal: bool


@dataclass(frozen=True)
class Subproblem:
    """Minimize over a box, with the variables measured in `size` and the objective in `unit`."""

    space: Space
    start: Array
    lower: Array
    upper: Array
    size: Array
    unit: float
    optimizer: str
    tol: float
    options: Mapping[str, Any] = field(default_factory=dict)

    def solve(self) -> Solution:
        """Return the optimum or, if no feasible design is found, the least infeasible one."""
        origin = np.zeros(self.start.size)
        at_start = self._values(origin)
        weights = self._weights(origin)
        step = origin
        if at_start.violation > FEASIBLE and self._out_of_reach(at_start):
            step = self._least_infeasible(origin, weights)
            if self._values(step).violation > FEASIBLE:
                return self._solution(step, optimal=False)
        found = self._optimum(step, weights)
        if self._values(found.x).violation > FEASIBLE:
            step = self._least_infeasible(step, weights)
            if self._values(step).violation > FEASIBLE:
                return self._solution(step, optimal=False)
            found = self._optimum(step, weights)
            if self._values(found.x).violation > FEASIBLE:
                return self._solution(step, optimal=False)
        # SLSQP's status 8 is a line search that found no descent at the limit of its precision.
        return self._solution(
            found.x, found.success or (self.optimizer, found.status) == ("SLSQP", 8)
        )

    def _solution(self, step: Array, optimal: bool) -> Solution:
        return Solution(self._design(step), self._values(step), optimal)

    def _design(self, step: Array) -> Array:
        return np.clip(self.start + self.size * step, self.lower, self.upper)

    def _values(self, step: Array) -> Responses:
        """Return the responses; where a discipline fails, ones from which an optimizer retreats."""
        with suppress(om.AnalysisError):
            found = self.space.values(self._design(step))
            if np.isfinite(found.objective) and np.isfinite(found.violation):
                return found
        known = self.space.values(self.start)
        worse = known.objective + 1e3 * self.unit
        return Responses(worse, np.minimum(known.inequalities, 0) - 1e3, known.equalities + 1e3)

    def _slopes(self, step: Array) -> Responses:
        try:
            slopes = self.space.derivatives(self._design(step))
        except om.AnalysisError:
            slopes = self.space.derivatives(self.start)
        return Responses(*(part * self.size for part in vars(slopes).values()))

    def _weights(self, step: Array) -> tuple[Array, Array]:
        """Return factors that bring a steep constraint's slope down to that of a typical margin."""
        slopes = self._slopes(step)
        inequalities, equalities = (
            1 / np.maximum(np.linalg.norm(part, axis=1) / MARGIN_SLOPE, 1)
            for part in (slopes.inequalities, slopes.equalities)
        )
        return inequalities, equalities

    def _out_of_reach(self, at_start: Responses) -> bool:
        """Return whether some constraint, taken as linear, cannot be met inside the box."""
        slopes = self._slopes(np.zeros(self.start.size)).inequalities
        box = self._box()
        best = np.maximum(slopes * box.lb, slopes * box.ub).sum(axis=1)
        return bool((at_start.inequalities + best < 0).any())

    def _box(self) -> Bounds:
        return Bounds((self.lower - self.start) / self.size, (self.upper - self.start) / self.size)

    def _optimum(self, step: Array, weights: tuple[Array, Array]) -> OptimizeResult:
        def constraint(part: str, scale: Array, upper: float) -> NonlinearConstraint:
            return NonlinearConstraint(
                lambda s: scale * getattr(self._values(s), part),
                0.0,
                upper,
                lambda s: scale[:, None] * getattr(self._slopes(s), part),
            )

        parts = zip(("inequalities", "equalities"), weights, (np.inf, 0.0), strict=True)
        found = self._minimize(
            lambda s: self._values(s).objective / self.unit,
            lambda s: self._slopes(s).objective / self.unit,
            step,
            self._box(),
            [constraint(part, scale, upper) for part, scale, upper in parts if scale.size],
        )
        found.x = self._restored(found.x)
        return found

    def _restored(self, step: Array) -> Array:
        """Return a feasible design right beside one that is not, if Newton's method finds one.

        An optimizer that is near enough by its own measure may still miss a steep constraint.
        """
        box, moved = self._box(), step
        for _ in range(_RESTORING_STEPS):
            here = self._values(moved)
            if here.violation <= FEASIBLE:
                return moved
            slopes = self._slopes(moved)
            rows, values = (
                np.vstack([slopes.inequalities, slopes.equalities]),
                np.r_[here.inequalities, here.equalities],
            )
            lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
            rows, gaps = rows / lengths[:, None], values / lengths
            unequal = np.arange(gaps.size) < here.inequalities.size
            worst = np.where(unequal, -gaps, abs(gaps)).max()
            if worst > _BESIDE:
                break
            near = ~unequal | (gaps < worst)
            free = (moved > box.lb + worst) & (moved < box.ub - worst)
            wanted = np.where(unequal, np.maximum(-gaps, 0.0), -gaps)[near]
            moved = moved.copy()
            moved[free] += np.linalg.lstsq(rows[np.ix_(near, free)], wanted, rcond=1e-8)[0]
        return moved if self._values(moved).violation <= FEASIBLE else step

    def _least_infeasible(self, step: Array, weights: tuple[Array, Array]) -> Array:
        """Minimize the greatest violation, as a share of what it is at `step`."""

        def rows(responses: Responses) -> Array:
            equalities = (weights[1] * responses.equalities.T).T
            return np.concatenate(
                [(weights[0] * responses.inequalities.T).T, equalities, -equalities]
            )

        worst = -rows(self._values(step)).min()
        if worst <= 0:
            return step
        # In this unit the violation falls at a rate of order one, however flat the constraint is.
        steepness = np.linalg.norm(rows(self._slopes(step))[rows(self._values(step)).argmin()])
        unit = min(worst, steepness) or worst
        box, last = self._box(), np.eye(1, step.size + 1, step.size)[0]
        slack = NonlinearConstraint(
            lambda z: rows(self._values(z[:-1])) / unit + z[-1],
            0.0,
            np.inf,
            lambda z: np.c_[(part := rows(self._slopes(z[:-1]))) / unit, np.ones(len(part))],
        )
        bounds = Bounds(np.r_[box.lb, 0.0], np.r_[box.ub, np.inf])
        # This step only has to lead the right way, unless it reaches a feasible design.
        options = {**self.options, "maxiter": 200 if self._derivative_free else 30}
        found = replace(self, tol=max(self.tol, 1e-6), options=options)._minimize(
            lambda z: z[-1], lambda z: last, np.r_[step, worst / unit], bounds, [slack]
        )
        return found.x[:-1] if -rows(self._values(found.x[:-1])).min() < worst else step

    def _minimize(
        self,
        objective: Callable[[Array], Any],
        gradient: Callable[[Array], Array],
        start: Array,
        bounds: Bounds,
        constraints: list[NonlinearConstraint],
    ) -> OptimizeResult:
        recent: deque[Array] = deque(maxlen=_RESTLESS + 2 * start.size * self._derivative_free)

        def watched(step: Array) -> Any:
            recent.append(step.copy())
            if len(recent) == recent.maxlen and np.ptp(recent, axis=0).max() < 10 * self.tol**0.75:
                raise _AtNoiseError
            return objective(step)

        with warnings.catch_warnings():
            # SciPy remarks on steps that it clips to the bounds, and on linear functions.
            warnings.filterwarnings("ignore", module=r"scipy\.optimize")
            try:
                return minimize(
                    watched,
                    start,
                    jac=None if self._derivative_free else gradient,
                    method=self.optimizer,
                    bounds=bounds,
                    constraints=constraints,
                    tol=self.tol,
                    options={**_DEFAULTS.get(self.optimizer, {}), **self.options},
                )
            except _AtNoiseError:
                return OptimizeResult(x=recent[-1], success=True, status=0)

    @property
    def _derivative_free(self) -> bool:
        return self.optimizer.startswith("COBY")
