"""Strategies with no inner search."""

from dataclasses import replace

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.drivers._plan import Plan
from rbdo_mdao.drivers._sequential import SequentialDriver
from rbdo_mdao.drivers._space import DesignSpace, Responses
from rbdo_mdao.drivers._subproblem import Solution, Subproblem
from rbdo_mdao.drivers._tracked_entry import TrackedEntry
from rbdo_mdao.drivers._trackers import SingleLoopTracker

MAX_UNILEVEL_VARIABLES = 200
_STEP = 1e-5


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

    _tracker = SingleLoopTracker
    _inner_tol = 1.0

    def _declare_options(self) -> None:
        super()._declare_options()
        self.options.declare(
            "formulation",
            default="single-vector",
            values=("single-vector", "unilevel"),
            desc="Whether the worst-case points follow the gradient or are design variables.",
        )

    def _optimize(self, problem: Subproblem) -> Solution:
        if self.options["formulation"] == "single-vector":
            return problem.solve()
        space = _UnilevelSpace(self._space, self._plans, problem.size)
        points = space.points()
        count, reach = problem.start.size, np.full(points.size, 1.0)
        found = replace(
            problem,
            space=space,
            start=np.r_[problem.start, points],
            lower=np.r_[problem.lower, points - reach],
            upper=np.r_[problem.upper, points + reach],
            size=np.r_[problem.size, reach],
        ).solve()
        if not found.optimal:  # Far from feasible, the conditions only hinder.
            space.place(points)
            self._space.run(problem.start)
            return problem.solve()
        space.place(found.x[count:])
        return replace(found, x=found.x[:count])


class _UnilevelSpace:
    """The design space with each active worst-case point u, under the condition u = beta alpha."""

    def __init__(self, space: DesignSpace, plans: list[Plan], size: Array) -> None:
        self._space, self._size = space, size
        self._free = [
            (plan, entry, i)
            for plan in plans
            for entry in plan.tracked.values()
            if isinstance(entry, TrackedEntry)
            for i, (_, tracker) in enumerate(entry.trackers)
            if tracker.active and np.linalg.norm(tracker.u) > 0.99 * entry.radius
            # The true gradient would draw the points of several branches to one of them.
            if len(tracker.family) == 1
        ]
        self._known: dict[bytes, Responses] = {}
        self._known_slopes: dict[bytes, Responses] = {}
        if (count := self.points().size) > MAX_UNILEVEL_VARIABLES:
            raise ValueError(
                f"The unilevel formulation would add {count} design variables, and takes "
                f"{MAX_UNILEVEL_VARIABLES}; use formulation='single-vector' or SAPDriver."
            )

    def points(self) -> Array:
        return np.concatenate([np.zeros(0), *(e.trackers[i][1].u for _, e, i in self._free)])

    def place(self, points: Array) -> None:
        for _, entry, i in self._free:
            tracker = entry.trackers[i][1]
            tracker.u, points = points[: tracker.u.size].copy(), points[tracker.u.size :]

    def values(self, x: Array) -> Responses:
        if x.tobytes() not in self._known:
            self.place(x[self._size.size :])
            found = self._space.run(x[: self._size.size])
            conditions = [found.equalities]
            for plan, entry, i in self._free:
                assert plan.latest is not None
                limit, tracker = entry.pairs(plan.latest.response)[i]
                gradient = limit.gradient(tracker.u)
                conditions.append(
                    tracker.u + entry.radius * gradient / (np.linalg.norm(gradient) or 1)
                )
            self._known[x.tobytes()] = replace(found, equalities=np.concatenate(conditions))
        return self._known[x.tobytes()]

    def derivatives(self, x: Array) -> Responses:
        """Return forward differences, since the conditions already hold the model's gradient."""
        if x.tobytes() not in self._known_slopes:
            count = self._size.size
            steps = _STEP * np.r_[self._size, np.ones(x.size - count)]
            steps[:count] *= np.where(x[:count] + steps[:count] > self._space.upper, -1, 1)
            here, moved = self.values(x), [self.values(each) for each in x + np.diag(steps)]
            self._known_slopes[x.tobytes()] = Responses(
                *(
                    (np.transpose([getattr(each, part) - value for each in moved]) / steps)
                    for part, value in vars(here).items()
                )
            )
        return self._known_slopes[x.tobytes()]
