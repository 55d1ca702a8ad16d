"""The outer loop that all strategies share: freeze, optimize, refresh, test."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import openmdao.api as om
from openmdao.core.driver import RecordingDebugging

from rbdo_mdao._arrays import Array
from rbdo_mdao._errors import BudgetEndedError, ConvergenceWarning
from rbdo_mdao.components._analysis import Analysis
from rbdo_mdao.components._following import following
from rbdo_mdao.components._lookup import analyses_of, reliability_comps
from rbdo_mdao.drivers._course import FeasibleDesigns, Stall
from rbdo_mdao.drivers._forecast import Forecast, forecast
from rbdo_mdao.drivers._move_limits import MoveLimits
from rbdo_mdao.drivers._nominal_model import NominalModel
from rbdo_mdao.drivers._plan import Plan
from rbdo_mdao.drivers._prices import Balance
from rbdo_mdao.drivers._space import (
    MARGIN_SLOPE,
    DesignSpace,
    Responses,
    cost_label,
    cost_of,
    objective_name,
    scaler_of_objective,
)
from rbdo_mdao.drivers._subproblem import FEASIBLE, OPTIMIZERS, Solution, Subproblem
from rbdo_mdao.drivers._trackers import Tracker
from rbdo_mdao.drivers._usage import Usage, usage_of
from rbdo_mdao.drivers._worth import note_worth_of_tests
from rbdo_mdao.evaluation import _openmdao_private as private

_RETREATS = 8
_NAMED = 5  # violated constraints, besides the worst
_MODELLED_CYCLES = 14  # Local models that serve at all converge in fewer.
_NEARLY_FEASIBLE = 0.1
_PATIENCE = 4  # Cycles without progress toward feasibility before giving up.
_PROGRESS = 0.98  # A violation must fall below this share of the least so far to count as such.
_STRIDE = 0.05  # A design that a move limit this wide holds back is still on its way.
# Noise feigns a gain of about this many roots of its ratio to the scatter, and of at most this.
_NOISY_GAIN, _MOST_NOISY_GAIN = 0.03, 3e-3
_SHORT_STEP = 0.01  # With move limits this narrow, narrower ones would find no other way.
_ESTIMATED = "feasible by the cycles' own estimate, not verified"


@dataclass(frozen=True)
class Cycle:
    """Where a driver stood after a refresh. The margin is the strategy's own estimate."""

    cost: float
    worst_margin: float
    points: int


class NotSolvedError(Exception):
    """The driver gives up, for the reason in the message."""


class _InfeasibleError(NotSolvedError):
    """The reason is that it has found no feasible design."""


class SequentialDriver(om.ScipyOptimizeDriver):
    """Base of the drivers that replace the reliability analyses by something cheaper.

    Attributes
    ----------
    history : list of Cycle
        The cost, the worst margin and the points used so far, after each cycle of the last run.
    message : str
        Why the last run stopped.
    """

    _tracker: ClassVar[type[Tracker]] = Tracker
    _move_limits: ClassVar[type[MoveLimits]] = MoveLimits
    #: Share of `tol` to which each cycle's problem is solved; small where that costs no run.
    _inner_tol: ClassVar[float] = 1e-3

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.history: list[Cycle] = []
        self.message = ""
        #: The slopes at the optimum of the last run, if it found one.
        self._balance: Balance | None = None

    def _declare_options(self) -> None:
        super()._declare_options()
        self.options.declare(
            "max_cycles", default=100, types=int, lower=1, desc="Most refreshes of the analyses."
        )
        self.options.declare(
            "move_limit",
            default=1.0,
            types=(int, float),
            lower=1e-6,
            desc="The share of its size by which a design variable may move in the first cycle.",
        )

    def _get_name(self) -> str:
        return type(self).__name__

    def run(self) -> bool:
        """Optimize; as OpenMDAO requires, return True on failure."""
        if self.options["optimizer"] not in OPTIMIZERS:
            raise ValueError(
                f"{self._get_name()}: optimizer={self.options['optimizer']!r} cannot solve a "
                f"cycle's constrained problem; choose from {', '.join(OPTIMIZERS)}."
            )
        self._forget_last_run()
        analyses = analyses_of(private.driver_problem(self))
        quiet = not self.options["disp"]
        with following(analyses, self._get_name(), quiet=quiet) as self._progress, self._frozen():
            self._space = DesignSpace(self)
            self._from_optimum = any(plan.analysis.approach for plan in self._plans)
            self._start_limits()
            self._x, self._least_unit, self._creeps = self._space.start, 0.0, False
            self._best, self._feasible = (self._x, np.inf), FeasibleDesigns()
            self._leader = self._x, "the starting design"
            try:
                self._solve_or_wind_up()
            except KeyboardInterrupt:
                self._leave_interrupted()
                raise
            except Exception as error:
                self.message = self.message or f"ended by {type(error).__name__}: {error}"
                raise
        self._say(self.message)
        return self.fail

    def _forget_last_run(self) -> None:
        self.result.reset()
        self.history, self.iter_count, self.fail = [], 0, True
        self.message, self._balance = "", None

    def _forecast(self, analyses: list[Analysis], variables: int) -> Forecast:
        return forecast(analyses, variables)

    def _solve_or_wind_up(self) -> None:
        try:
            self.message, self.fail = self._solve(), False
        except NotSolvedError as reason:
            self._balance = None
            self.message = self._wind_up(reason)
            warnings.warn(f"{self._get_name()}: {self.message}", ConvergenceWarning, stacklevel=3)

    def _leave_interrupted(self) -> None:
        """Leave the model at the best design so far, without another run of what is analysed."""
        self._x, standing = self._leader
        self.fail, self._balance = True, None
        self.message = f"interrupted. The model is left at {standing}: "
        self.message += f"{self._space.describe(self._x)}."
        self._progress.clear()
        print(f"{self._get_name()}: {self.message}", flush=True)
        with ExitStack() as stack, suppress(BudgetEndedError, om.AnalysisError):
            for plan in self._plans:
                stack.enter_context(plan.analysis.evaluator.allowing(0))
            self._space.run(self._x)

    def _lead(self, x: Array, cost: float, standing: str) -> None:
        """Take a design for the best so far; `standing` says what is known of it."""
        figure = f"{objective_name(self)} {cost:.6g}"
        self._leader = x, f"the best design so far ({figure}, {standing})"
        self._progress.best = f"best so far: {figure}, {standing}"

    def _wind_up(self, reason: NotSolvedError) -> str:
        """Leave the model at the best design known to be feasible, and say what happened."""
        last, cost = self._x, np.inf
        with suppress(NotSolvedError):
            here = self._check()
            cost = float(here.objective) if here.violation <= FEASIBLE else cost
        if clipped := next(filter(None, (plan.plateau() for plan in self._plans)), None):
            return clipped
        candidates = [x for x in self._feasible.candidates(cost) if not np.array_equal(x, last)]
        for self._x in candidates:
            with suppress(NotSolvedError):
                if self._check().violation <= FEASIBLE:
                    stalled = "the search has left the feasible designs; lower move_limit."
                    cause = stalled if isinstance(reason, _InfeasibleError) else reason
                    return f"{cause} The model is left at the best feasible design that was seen."
        self._x = last
        with suppress(NotSolvedError):
            _ = candidates and self._check()
        return str(reason)

    def _solve(self) -> str:
        """Return the closing message, with the model checked at the final design."""
        self._converge_and_check()
        self._require_trusted()
        return "converged."

    def _converge_and_check(self) -> None:
        """Converge, and again for as long as the true analyses reject the design."""
        while True:
            self._converge()
            self._note_worth_of_tests()
            passes = self._check().violation <= FEASIBLE
            if passes and not any(plan.follow_hidden() for plan in self._plans):
                return
            self._limits.reopen()

    def _note_worth_of_tests(self) -> None:
        if any(plan.analysis.unknowns.fits for plan in self._plans):
            problem = self._subproblem(self._x)
            note_worth_of_tests(self._plans, problem, self._space, scaler_of_objective(self))

    def _converge(self) -> None:
        """Converge, and again from any feasible design on the way that was cheaper."""
        while True:
            try:
                self._descend()
            finally:
                self._space.untether()
            if (x := self._feasible.take_cheaper(*self._optimum)) is None:
                return
            self._say("a cheaper design was seen, and the search returns to it.")
            self._limits.narrow()
            self._x = x

    def _descend(self) -> None:
        """Cycle on local models of a study's nominal outputs, or on true ones if those stall."""
        if self._modelled:
            self._best = self._x, np.inf
            with suppress(NotSolvedError):
                return self._cycle(len(self.history) + _MODELLED_CYCLES)
            if any(plan.noise or plan.finds_more_noise() for plan in self._plans):
                return self._cycle(np.inf)  # No optimizer converges on the true values of noise.
            self._say("the local models of the nominal outputs are given up.")
            for model in self._modelled:
                model.exact = True
            self._start_limits()
            self._x = self._best[0]
        return self._cycle(np.inf)

    def _start_limits(self) -> None:
        self._limits = self._move_limits(self._space, float(self.options["move_limit"]))
        #: Whether they are yet to be drawn in, as the design need only become feasible.
        self._draws_in = self._from_optimum

    @property
    def _modelled(self) -> list[NominalModel]:
        models = (plan.nominal_model for plan in self._plans)
        return [model for model in models if model and not model.exact]

    def _cycle(self, last: float) -> None:
        """Cycle until the refreshed problem has its optimum at the design of its refresh."""
        runnable, feasible, stall, self._at_noise = None, None, Stall(), False
        violations: list[float] = []  # since the last cycle whose problem had a solution
        while len(self.history) < min(self.options["max_cycles"], self.options["maxiter"], last):
            self._foresee()
            self._progress.enter(f"cycle {len(self.history) + 1}")
            here = self._refresh_or_retreat(runnable)
            x = runnable = self._x
            if here.violation <= FEASIBLE:
                feasible, pressed = x, self.history[-1].worst_margin < _NEARLY_FEASIBLE
                settled = pressed and all(plan.settled for plan in self._plans)
                self._feasible.add(x, float(here.objective), self.history[-1].cost, settled=settled)
            if best := self._feasible.best():
                self._lead(*best, _ESTIMATED)
            else:
                self._lead(x, self.history[-1].cost, "not yet feasible")
            if self._draws_in:
                self._limits.draw_in(self._space.distance_to_feasible(x, self._limits.size(x)))
                self._draws_in = False
            if here.violation <= _NEARLY_FEASIBLE and here.objective < self._best[1]:
                self._best = x, float(here.objective)
            problem = self._subproblem(x)
            balance = self._space.balance(x, problem.size)
            new = self._optimize(problem)
            self._creeps |= len(self.history) > last - _PATIENCE
            if self._is_optimal(here, new, problem):
                noise = _MOST_NOISY_GAIN * problem.unit * self._at_noise
                self._optimum = float(here.objective) - noise, problem.unit
                self._balance = balance
                self._lead(x, self.history[-1].cost, _ESTIMATED)
                return
            error = max(abs(self._gain(here, new, problem)), here.violation / MARGIN_SLOPE)
            onward = self._strides(x, new.x) and not self._limits.turns_back(x, new.x)
            stalled = not onward and stall.after(error)
            if not self._at_noise and self._is_at_noise(here, new, problem, stalled):
                self._at_noise = True
                self._space.tether(x, problem.size)
                self._limits.reopen()
                continue
            if stalled:
                self._turn_safer()
            violations = [] if new.optimal else [*violations, here.violation]
            if not self._is_stuck(violations, x, new.x):
                self._limits.adapt(x, new.x)
                self._x = new.x
            elif feasible is not None and self._limits.shares.max() > _SHORT_STEP:
                # A long step has led into a pocket with no feasible design.
                self._limits.narrow()
                self._x, feasible, violations = feasible, None, []
            elif here.violation > FEASIBLE:
                raise _InfeasibleError(self._why_infeasible(here))
            else:
                raise NotSolvedError(
                    f"{self.options['optimizer']} cannot solve a cycle's problem. Check the "
                    "partials of the other components, or try optimizer='COBYQA'."
                )
        raise NotSolvedError(
            f"not converged in {len(self.history)} cycles; raise max_cycles and maxiter. If the "
            "design still swings, an output has jumps or sharp bends: lower move_limit, or raise "
            "tol."
        )

    def _foresee(self) -> None:
        """Tell the progress what the cycles will take, once it is known how the model behaves."""
        if len(self.history) < 2:
            runs = self._forecast([plan.analysis for plan in self._plans], self._x.size)
            spent = self._points() - self._points_before
            self._progress.foresee(max(runs.cycles - spent, 1), runs.checks, self._runs_left())

    def _runs_left(self) -> int:
        return sys.maxsize

    def _turn_safer(self) -> None:
        """Take the next remedy for cycles that get nowhere."""
        if any([plan.finds_more_noise() for plan in self._plans]):  # noqa: C419
            self._limits.reopen()
        elif any([plan.search_from_now_on() for plan in self._plans]):  # noqa: C419
            self._say(
                "single runs do not converge, so each cycle now searches for its worst cases."
            )

    def _why_infeasible(self, here: Responses) -> str:
        worst, *others = self._space.names_of_violated(here, FEASIBLE)
        also = f" Also violated: {', '.join(map(repr, others[:_NAMED]))}" if others else ""
        also += ", and more." if others[_NAMED:] else "." * bool(others)
        return (
            f"no feasible design was found; {worst!r} is short by {here.violation:.3g}.{also} "
            f"{self._failed_runs()}Widen the bounds, relax that target, or start from a safer "
            "design."
        )

    def _failed_runs(self) -> str:
        failed = sum(plan.analysis.evaluator.calls.failures for plan in self._plans)
        advice = "which count as failures; mend the model there, or bound its inputs with Truncated"
        return f"It may be for {failed} failed model runs, {advice}. " if failed else ""

    def _refresh_or_retreat(self, runnable: Array | None) -> Responses:
        """Refresh at the current design or, while the model fails, halfway back to the last."""
        for attempt in range(_RETREATS + 1):
            try:
                return self._refresh()
            except om.AnalysisError as error:
                if runnable is None:
                    raise
                reason = error
                self._limits.retreat(runnable, self._x)
                self._x = runnable if attempt == _RETREATS else (runnable + self._x) / 2
        raise NotSolvedError(f"no way round failed runs: {reason}")

    def _is_stuck(self, violations: list[float], x: Array, new: Array) -> bool:
        """Return whether several cycles have come no nearer to a feasible design."""
        if len(violations) <= _PATIENCE:
            return False
        recent, earlier = min(violations[-_PATIENCE:]), min(violations[:-_PATIENCE])
        return not self._strides(x, new) and recent > _PROGRESS * earlier

    def _strides(self, x: Array, new: Array) -> bool:
        return bool((self._limits.shares[self._limits.binding(x, new)] > _STRIDE).any())

    def _gain(self, here: Responses, new: Solution, problem: Subproblem) -> float:
        gain = float(here.objective - new.responses.objective) / problem.unit
        held = self._limits.binding(problem.start, new.x)
        if held.any():  # A small gain then proves little: judge its rate over a step of 1%.
            gain *= max(1.0, 0.01 / self._limits.shares[held].min())
        return gain

    def _is_optimal(self, here: Responses, new: Solution, problem: Subproblem) -> bool:
        gain = self._gain(here, new, problem)
        settled = all(plan.settled for plan in self._plans)
        # A true objective has the design right to the square of a cycle's gain; a model does not.
        # But where models creep along a flat valley, true values would cost runs and end no better.
        small = gain <= (0.1 if self._modelled and not self._creeps else 10) * self.options["tol"]
        return bool(new.optimal and settled and small and here.violation <= FEASIBLE)

    def _is_at_noise(
        self, here: Responses, new: Solution, problem: Subproblem, stalled: bool
    ) -> bool:
        """Return whether further runs would only move the design to and fro."""
        noise = max((plan.noise for plan in self._plans), default=0.0)
        if not (noise and new.optimal):
            return False
        least = min(_NOISY_GAIN * np.sqrt(noise), _MOST_NOISY_GAIN)
        near = self._space.distance_to_feasible(problem.start, problem.size) < 3 * least
        if stalled:
            return bool(
                near and abs(here.objective - new.responses.objective) < 3 * least * problem.unit
            )
        settled = all(plan.settled for plan in self._plans)
        return bool(near and settled and abs(self._gain(here, new, problem)) < least)

    def _subproblem(self, x: Array) -> Subproblem:
        size = self._limits.size(x)
        slope = float(np.linalg.norm(self._space.derivatives(x).objective * size))
        # Near an unconstrained optimum the slope vanishes, so the first one sets a floor.
        self._least_unit = self._least_unit or 1e-3 * slope
        least = min(self._least_unit, 1e-3 * self._space.size_of_objective(x))
        exact = any(plan.nominal_model and plan.nominal_model.exact for plan in self._plans)
        share = max(self._inner_tol, 0.01) if exact else self._inner_tol
        options = {"maxiter": self.options["maxiter"], **self.opt_settings}
        return Subproblem(
            self._space,
            x,
            *self._limits.box(x),
            size,
            max(slope, least) or 1.0,
            self.options["optimizer"],
            # SLSQP holds its constraints to this too, so a loose one never gives a feasible design.
            min(share * self.options["tol"], FEASIBLE / 50),
            options,
        )

    def _optimize(self, problem: Subproblem) -> Solution:
        return problem.solve()

    def _new_plan(self, analysis: Analysis, usage: Usage) -> Plan:
        return Plan(analysis, usage, self._tracker)

    @contextmanager
    def _frozen(self) -> Iterator[None]:
        """Put plans in the place of the analyses."""
        prob = private.driver_problem(self)
        self._plans = [
            self._new_plan(comp._current_analysis(), usage_of(comp, prob))
            for comp in reliability_comps(prob)
        ]
        self._points_before = self._points()
        with ExitStack() as stack:
            for plan in self._plans:
                stack.callback(plan.release)
                stack.enter_context(plan.analysis.answered_by(plan))
            yield

    def _refresh(self) -> Responses:
        self._space.values(self._x)  # This shows each plan its design.
        for plan in self._plans:
            if self._at_noise and plan.noise:
                plan.hold()
            else:
                self._refresh_plan(plan)
        self._recorded_run()
        here = self._space.rescale(self._x, self._limits.size(self._x))
        margins = [
            margin
            for plan in self._plans
            if plan.latest
            for margin in plan.analysis.margins(plan.latest).values()
        ]
        cycle = Cycle(
            cost_of(self), min(margins, default=np.inf), self._points() - self._points_before
        )
        self.history.append(cycle)
        self._say(
            f"cycle {len(self.history)}: {cost_label(self)} {cycle.cost:.7g}, worst margin "
            f"{cycle.worst_margin:.2e}, {cycle.points} points"
        )
        return here

    def _refresh_plan(self, plan: Plan) -> None:
        plan.refresh()

    def _checking(self, plan: Plan) -> AbstractContextManager[None]:
        return plan.checking()

    def _check(self) -> Responses:
        """Run the true analyses at the current design."""
        self._progress.enter("analysing the design in full")
        try:
            with ExitStack() as stack:
                for plan in self._plans:
                    stack.enter_context(self._checking(plan))
                true = self._recorded_run()
            for plan in self._plans:
                plan.learn_from_check()
        except om.AnalysisError as error:
            raise NotSolvedError(f"the design cannot be checked: {error}") from None
        return true

    def _refuse_plateaus(self) -> None:
        for plan in self._plans:
            if cause := plan.plateau():
                raise NotSolvedError(cause)

    def _require_trusted(self) -> None:
        self._refuse_plateaus()
        for plan in self._plans:
            if doubt := plan.distrusted():
                raise NotSolvedError(f"at the optimum, {doubt}")

    def _recorded_run(self) -> Responses:
        with RecordingDebugging(self._get_name(), self.iter_count, self):
            self.iter_count += 1
            return self._space.run(self._x)

    def _points(self) -> int:
        return sum(plan.analysis.evaluator.runs for plan in self._plans)

    def _say(self, line: str) -> None:
        if self.options["disp"]:
            self._progress.clear()
            print(f"{self._get_name()}: {line}", flush=True)
