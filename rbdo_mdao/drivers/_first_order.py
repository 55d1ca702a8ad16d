"""The drivers that meet their targets to first order, each by a strategy for the worst cases."""

from dataclasses import replace

import numpy as np
from numpy.linalg import norm
from scipy import sparse

from rbdo_mdao._arrays import Array
from rbdo_mdao.drivers._design_problem import DesignProblem
from rbdo_mdao.drivers._sequential import SequentialDriver
from rbdo_mdao.optimization._exchange import Strategy
from rbdo_mdao.optimization._scenario import SEARCH_STEPS, direction
from rbdo_mdao.optimization._subproblem import Rows, ScaledProblem, Step

MAX_UNILEVEL_VARIABLES = 200
_STEP = 1e-5


class SAPDriver(SequentialDriver):
    """Sequential approximate programming with PMA (Lopez and Beck 2012): the fewest model runs.

    Each cycle runs the model once for each mode that is near its target, at the point expected to
    be its worst case. The optimizer then works on approximations, within a trust region. It takes
    the options of `om.ScipyOptimizeDriver`, and `max_cycles` and `move_limit`.
    """

    _strategy = Strategy(leniency=0.003)  # Nothing but its local models says that it has arrived.


class SORADriver(SequentialDriver):
    """Deterministic optimizations at shifted points, between PMA searches (Du and Chen 2004).

    The worst-case point is frozen in standard normal space, which for the mean of a normal variable
    is the classical shift and also serves spreads and other distributions. It takes the options of
    `SAPDriver`.
    """

    _strategy = Strategy(passes=SEARCH_STEPS, true_model=True, leniency=1.0)


class SingleLoopDriver(SequentialDriver):
    """Optimization at worst-case points that are never searched for.

    It takes the options of `SAPDriver`, and `formulation`:

    ``"single-vector"``
        Each point is turned, between optimizations, by the gradient that the optimizer has already
        asked for (Chen, Hasselman and Neill 1997).
    ``"unilevel"``
        The points join the design variables, under the optimality conditions of PMA (Agarwal and
        others 2007). Those need second derivatives, so this costs far more runs.
    """

    _strategy = Strategy(true_model=True, leniency=1.0)

    def _declare_options(self) -> None:
        super()._declare_options()
        self.options.declare(
            "formulation",
            default="single-vector",
            values=("single-vector", "unilevel"),
            desc="Whether the worst-case points follow the gradient or are design variables.",
        )

    def _optimize(self, problem: ScaledProblem, ends: tuple[Array, Array]) -> Step:
        if self.options["formulation"] == "single-vector":
            return super()._optimize(problem, ends)
        unilevel = _Unilevel(self._design, problem)
        x, u = problem.x, unilevel.start
        whole = ScaledProblem(unilevel, np.r_[x, u], np.r_[problem.size, np.ones(u.size)])
        step = super()._optimize(whole, (np.r_[ends[0], u - 1], np.r_[ends[1], u + 1]))
        unilevel.place(step.x[x.size :] if step.optimal else u)
        if not step.optimal:  # Far from feasible, the conditions only hinder.
            return super()._optimize(problem, ends)
        return replace(problem.judge(step.x[: x.size]), optimal=True)


class _Unilevel:
    """A problem with each worst-case point u that is run, under the condition u = beta alpha."""

    def __init__(self, design: DesignProblem, problem: ScaledProblem) -> None:
        self._design, self._problem = design, problem
        sets = [(part, part.exchange.set) for part in design.parts if part.exchange]
        self._free = [
            (part, own, i)
            for part, own in sets
            for i in np.flatnonzero(own.true & (own.rates[: own.true.size] > 0)).tolist()
            if np.isclose(norm(own.u[i]), own.radii[i] or -1)
        ]
        self.start = np.concatenate([[], *(own.u[i] for _, own, i in self._free)])
        if self.start.size > MAX_UNILEVEL_VARIABLES:
            raise ValueError(
                f"The unilevel formulation would add {self.start.size} design variables, and takes "
                f"{MAX_UNILEVEL_VARIABLES}; use formulation='single-vector' or SAPDriver."
            )

    def place(self, points: Array) -> None:
        for _, own, i in self._free:
            own.u[i], points = np.split(points, [own.u.shape[1]])
        self._design.forget()

    def rows(self) -> Rows:
        own, more = self._problem.rows, (0, self.start.size)
        equality = np.pad(own.equality, more, constant_values=True)
        tolerances = np.pad(own.tolerances, more, constant_values=np.inf)
        return replace(
            own, equality=equality, linear=np.pad(own.linear, more), tolerances=tolerances
        )

    def values(self, x: Array) -> tuple[float, Array] | None:
        self.place(x[self._problem.x.size :])
        found = self._design.values(x[: self._problem.x.size])
        for part, own, i in self._free if found else ():
            assert found and part.response
            limit = own.scenarios[i].side.on(part.response.given(own.cases[i]))
            condition = own.u[i] + own.radii[i] * direction(limit.gradient(own.u[i]))
            found = found[0], np.r_[found[1], np.nan_to_num(condition)]
        return found

    def derivatives(self, x: Array) -> tuple[Array, sparse.csr_array] | None:
        """Return forward differences, since the conditions already hold the model's gradient."""
        size, upper = self._problem.size, self._design.space.box.upper
        steps = _STEP * np.r_[size, np.ones(self.start.size)]
        steps[: size.size] *= np.where((x + steps)[: size.size] > upper, -1, 1)
        found = [self.values(each) for each in (x, *(x + np.diag(steps)))]
        if not all(found):
            return None
        here, *moved = (np.r_[each] for each in found if each)
        slopes = (np.array(moved) - here).T / steps
        return slopes[0], sparse.csr_array(slopes[1:])
