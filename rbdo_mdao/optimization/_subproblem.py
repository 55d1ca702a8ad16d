"""The approximate problem around one design: its scaling, and its optimum in a trust region."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import linprog

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.protocols import Optimizer, Solution, Subproblem

#: A constraint holds if a relative step of the design this short would satisfy it.
FEASIBLE = 5e-6
_FLATTEST = 1e-2  # A constraint is taken to change by at least this share of its value.
_LEAST_UNIT = 1e-3  # of the objective's first slope, which vanishes at an unconstrained optimum
_FAILED = 1e3  # The scaled objective and violation of a design at which a discipline fails.
_ACTIVE = 1e-3  # A constraint counts as reached within this relative step of the design.


@dataclass(frozen=True)
class Rows:
    """What is known of each constraint, besides its value. It holds at 0 or, if unequal, above."""

    names: NDArray[np.str_]
    equality: NDArray[np.bool_]
    linear: NDArray[np.bool_]
    #: The violation that is allowed, in the row's own units, if its gradient would allow more.
    tolerances: Array
    #: By how much the row may be violated unseen, for want of a run at its worst case.
    errors: Array
    #: How fast it falls as the target that it stands for rises; NaN if it stands for none.
    rates: Array


class Functions(Protocol):
    """An objective and constraints. Where they cannot be had, there is None."""

    def rows(self) -> Rows: ...

    def values(self, x: Array) -> tuple[float, Array] | None: ...

    def derivatives(self, x: Array) -> tuple[Array, sparse.csr_array] | None: ...


@dataclass(frozen=True)
class Box:
    """The bounds of the design variables, and where each is physically zero."""

    lower: Array
    upper: Array
    zero: Array
    start: Array

    def size(self, x: Array) -> Array:
        """Return each variable's scale: its range, or its value where that is much smaller."""
        span, first = self.upper - self.lower, abs(self.start - self.zero)
        bounded = _ACTIVE * span < np.maximum(first, 1)
        typical = np.where(bounded, span / 4, np.where(first, first / 2, 1))
        size = np.minimum(np.maximum(abs(x - self.zero), typical * ~self._one_sign), span)
        return np.where(size > 0, size, 1.0)

    def around(self, x: Array, radius: float) -> tuple[Array, Array]:
        """Return the trust region. What keeps its sign shrinks by the factor it may grow by."""
        reach, away = radius * self.size(x), abs(x - self.zero)
        inward = np.where(self._one_sign, reach * away / (away + reach), reach)
        down, up = np.where(x >= self.zero, [inward, reach], [reach, inward])
        return np.maximum(x - down, self.lower), np.minimum(x + up, self.upper)

    def holds(self, x: Array, ends: tuple[Array, Array]) -> bool:
        """Return whether a trust region, and not a bound of the problem, holds a design back."""
        near = (ends[1] - ends[0]) * _FLATTEST
        below = (x < ends[0] + near) & (ends[0] > self.lower)
        return bool((below | ((x > ends[1] - near) & (ends[1] < self.upper))).any())

    @property
    def _one_sign(self) -> NDArray[np.bool_]:
        return (self.lower > self.zero) | (self.upper < self.zero)


@dataclass(frozen=True)
class Step:
    """A trial design, and what the approximation predicts there, in the problem's scaling."""

    x: Array
    objective: float
    constraints: Array
    violation: float
    #: Whether the optimizer reached an optimum. Otherwise `x` is the least infeasible design found.
    optimal: bool


class ScaledProblem:
    """Some functions around `x`, each divided by how much it changes over the variables' sizes.

    A constraint's value is then a distance, whatever its units. Far from zero it is taken on a
    logarithmic scale, which suits a probability. `steepest` is the objective's first slope.
    """

    def __init__(self, functions: Functions, x: Array, size: Array, steepest: float = 0.0) -> None:
        self.functions, self.x, self.size = functions, x, size
        values, slopes = functions.values(x), functions.derivatives(x)
        if values is None or slopes is None:
            raise FloatingPointError("the objective or a constraint has no value or no slope")
        (self.objective, self.raw), self.rows, self._slopes = values, functions.rows(), slopes
        slope = float(abs(slopes[0]) @ size)
        self.steepest = steepest or slope
        self.unit = max(slope, _LEAST_UNIT * min(self.steepest, abs(self.objective))) or 1.0
        scales = np.maximum(abs(slopes[1]) @ size, _FLATTEST * abs(self.raw))
        self.scales = np.where(scales, scales, 1.0)
        self.tolerances = np.minimum(self.rows.tolerances / self.scales, FEASIBLE)
        self.here = self.judge(x)
        self.worst_margin = self.raw[np.isfinite(self.rows.tolerances)].min(initial=0.0)

    def judge(self, x: Array) -> Step:
        """Return the scaled functions at a design."""
        if (values := self.functions.values(x)) is None:
            return Step(x, _FAILED, np.full(self.raw.size, -_FAILED), _FAILED, False)
        distances = values[1] / self.scales
        constraints = np.where(self.rows.linear, distances, np.arcsinh(distances))
        violation = float(_shortfalls(constraints, self.rows).max(initial=0.0))
        return Step(x, (values[0] - self.objective) / self.unit, constraints, violation, False)

    def violated(self, step: Step) -> Indices:
        """Return the rows that do not hold, worst first."""
        excess = _shortfalls(step.constraints, self.rows) - self.tolerances
        return np.argsort(-excess)[: np.sum(excess > 0)]

    def gap(self, step: Step) -> float:
        """Return how far `x` is from a row that it violates, or a margin that a step reaches."""
        here, tolerances = self.here.constraints, self.tolerances
        reached = (step.constraints < tolerances) & np.isfinite(self.rows.tolerances)
        off = np.where(self.rows.equality | reached, abs(here), -here)
        return float(np.max(off, where=off > tolerances, initial=0.0))

    def solve(self, optimizer: Optimizer, ends: tuple[Array, Array], tol: float, most: int) -> Step:
        """Return the optimum between two corners or, if none is feasible, the least violation."""
        free = ends[0] < ends[1]

        def design(step: Array) -> Array:
            x = self.x.copy()
            x[free] += self.size[free] * step
            return np.clip(x, *ends)

        def values(step: Array) -> tuple[float, Array]:
            found = self.judge(design(step))
            # An optimizer that is near enough by its own measure would miss a steep constraint.
            return found.objective, found.constraints - tol * (self.tolerances < tol)

        def derivatives(step: Array) -> tuple[Array, sparse.csr_array]:
            gradient, jacobian = self.slopes(design(step))
            return (gradient, jacobian) if free.all() else (gradient[free], jacobian[:, free])

        def ended(found: Solution) -> Step:
            return replace(self.judge(design(np.nan_to_num(found.x))), optimal=found.converged)

        def sparsity() -> sparse.csr_array:
            aside = lower + (upper - lower) * np.random.default_rng(0).random(lower.size)
            return abs(derivatives(0 * lower)[1]) + abs(derivatives(aside)[1])

        lower, upper = (((end - self.x) / self.size)[free] for end in ends)
        kinds = self.rows.equality, self.rows.linear
        problem = Subproblem(
            0 * lower, lower, upper, values, derivatives, cache(sparsity), *kinds, tol, most
        )
        if not free.any():
            return replace(self.here, optimal=not self.violated(self.here).size)
        if not self.violated(step := ended(optimizer.solve(problem))).size:
            return step
        start = optimizer.solve(_least_violation(problem, self.here.violation)).x[:-1]
        restored = ended(Solution(start, converged=False))
        if self.violated(restored).size:
            return min(self.here, restored, key=lambda step: step.violation)
        step = ended(optimizer.solve(replace(problem, start=start)))
        return restored if self.violated(step).size else step

    def slopes(self, x: Array) -> tuple[Array, sparse.csr_array]:
        """Return the scaled derivatives, per size of each variable."""
        distances = (self.functions.values(x) or (0, self.raw))[1] / self.scales
        known = None if np.array_equal(x, self.x) else self.functions.derivatives(x)
        gradient, jacobian = known or self._slopes
        weights = 1 / (self.scales * np.where(self.rows.linear, 1.0, np.hypot(1, distances)))
        scaled = jacobian.copy()
        scaled.data *= np.repeat(weights, np.diff(scaled.indptr)) * self.size[scaled.indices]
        return gradient * self.size / self.unit, scaled

    def multipliers(self, step: Step, ends: tuple[Array, Array]) -> tuple[Array, float]:
        """Return those of the rows and then the bounds that a step reaches, and the slope left."""
        (gradient, jacobian), unit = self.slopes(self.x), sparse.eye_array(self.x.size)
        width = np.clip(ends[1] - ends[0], FEASIBLE**2 * self.size, self.size)
        gaps = np.r_[step.constraints, (step.x - ends[0]) / width, (ends[1] - step.x) / width]
        active, equal = np.flatnonzero(gaps < _ACTIVE), np.flatnonzero(self.rows.equality)
        rows, found = sparse.vstack([jacobian, unit, -unit], format="csr"), np.zeros(gaps.size)
        columns = sparse.hstack([rows[active].T, -rows[equal].T, unit, -unit])
        # A small price on the multipliers keeps them finite where rows nearly cancel.
        costs = np.r_[np.full(active.size + equal.size, _ACTIVE), np.ones(2 * self.x.size)]
        if (solved := linprog(costs, A_eq=columns, b_eq=gradient).x) is None:
            return found, np.inf
        found[active] = solved[: active.size]
        found[equal] -= solved[active.size :][: equal.size]
        return found, float(solved[-2 * self.x.size :].sum())


def _shortfalls(constraints: Array, rows: Rows) -> Array:
    return np.where(rows.equality, abs(constraints), -constraints)


def _least_violation(problem: Subproblem, worst: float) -> Subproblem:
    """Return the problem of feasibility restoration, whose last variable bounds every violation."""
    equal, last = problem.equality, np.eye(1, problem.start.size + 1, problem.start.size)[0]

    def values(z: Array) -> tuple[float, Array]:
        own = problem.values(z[:-1])[1]
        return z[-1], np.r_[own, -own[equal]] + z[-1]

    def widened(own: sparse.csr_array) -> sparse.csr_array:
        both = sparse.vstack([own, -own[equal]])
        return sparse.csr_array(sparse.hstack([both, np.ones((both.shape[0], 1))]))

    linear = np.r_[problem.linear, problem.linear[equal]]
    return replace(
        problem,
        start=np.r_[problem.start, worst],
        lower=np.r_[problem.lower, 0.0],
        upper=np.r_[problem.upper, worst + 1],
        values=values,
        derivatives=lambda z: (last, widened(problem.derivatives(z[:-1])[1])),
        sparsity=lambda: widened(problem.sparsity()),
        equality=np.zeros_like(linear),
        linear=linear,
    )
