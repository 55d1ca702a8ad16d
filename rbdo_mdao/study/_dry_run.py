"""A handful of runs that tell whether a study is set up rightly, and what it will take."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from html import escape
from time import perf_counter

import numpy as np
import openmdao.api as om

from rbdo_mdao._arrays import Indices
from rbdo_mdao._table import Table, figures
from rbdo_mdao.components.analysis._analysis import Analysis
from rbdo_mdao.components.analysis._nominal import NominalRun
from rbdo_mdao.components.analysis._snapshot import Snapshot
from rbdo_mdao.components.results._described import limits_of, random_inputs
from rbdo_mdao.components.systems._following import following
from rbdo_mdao.components.systems._lookup import analyses_of, is_current
from rbdo_mdao.drivers._forecast import SPREAD, Forecast, forecast
from rbdo_mdao.drivers._sequential import SequentialDriver
from rbdo_mdao.drivers._verified import VerifiedDriver
from rbdo_mdao.evaluation import _openmdao_private as private
from rbdo_mdao.evaluation._noise import printed_digits
from rbdo_mdao.evaluation._progress import clock
from rbdo_mdao.reliability._estimate import Estimate, Value
from rbdo_mdao.reliability._limit_state import Response
from rbdo_mdao.reliability.moments._weighted import Moments

_CHECKED_ROWS = 16  # of a model for which each output's derivatives are further work
_OTHER_UNITS = 100  # An output and its limit that are this many times apart suggest a slip.


@dataclass(frozen=True, kw_only=True, repr=False)
class DryRun:
    """What `dry_run` found. It prints as tables.

    Attributes
    ----------
    derivatives : {"right", "wrong", "absent", "unchecked"}
        The model's own. With several groups, the worst.
    noise : dict of float
        For each noisy output, the standard deviation of its noise, in its units.
    runs, seconds_per_run
        The runs that this took, and the time of one. A gradient's time is not in it.
    likely_runs, likely_seconds
        Of the whole study on one process. Expect them to be off by up to a factor of three.
    problems : tuple of str
        What should be mended first.
    """

    derivatives: str
    noise: dict[str, float]
    runs: int
    seconds_per_run: float
    likely_runs: int
    likely_seconds: float
    problems: tuple[str, ...]
    _tables: tuple[Table, ...] = ()
    _remarks: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return "\n\n".join([*map(str, self._tables), "\n".join(self._lines())])

    def _repr_html_(self) -> str:
        lines = "".join(f"<p>{escape(line)}</p>" for line in self._lines())
        return "".join(table.html() for table in self._tables) + lines

    def _lines(self) -> Iterator[str]:
        yield from self._remarks
        yield f"This took {self.runs} runs, of {self.seconds_per_run:.2g} s each."
        if self.likely_runs:
            runs, seconds = self.likely_runs, self.likely_seconds
            yield (
                f"The study is likely to take {runs:,} runs ({runs / SPREAD:,.0f} to "
                f"{runs * SPREAD:,.0f}), and {clock(seconds)} of the model's time on one process."
            )
        yield from (f"Mend first: {problem}" for problem in self.problems)


def dry_run(prob: om.Problem) -> DryRun:
    """Try the model in a handful of runs, and say what the whole study is likely to take.

    It lists the random inputs and the limits with their units, checks the model's derivatives,
    and measures its noise and the time of a run. It leaves the design as it is, and the study
    reuses its runs. A Problem that is not yet set up is set up.
    """
    if isinstance(prob, om.Problem) and private.setup_arguments(prob) is None:
        prob.setup()
    analyses = analyses_of(prob)
    prob.final_setup()
    with following(analyses, "dry run"):
        trials = [_Trial(analysis) for analysis in analyses]
        _show_designs(prob, trials)
        for trial in trials:
            trial.examine()

    wrong = any(trial.derivatives == "wrong" for trial in trials)
    parts, per_run, most = forecast_for(prob, differences=wrong), 0.0, np.inf
    if isinstance(prob.driver, VerifiedDriver):
        most = prob.driver.options["max_calls"]
    if runs := sum(trial.runs for trial in trials):
        per_run = sum(trial.seconds_per_run * trial.runs for trial in trials) / runs
    likely = int(min(parts.start + parts.cycles + parts.checks, most))
    likely *= not any(trial.fails for trial in trials)
    per_gradient = max(trial.seconds_per_gradient for trial in trials)
    order = ("right", "absent", "unchecked", "wrong")
    return DryRun(
        derivatives=max((trial.derivatives for trial in trials), key=order.index),
        noise={name: level for trial in trials for name, level in trial.noise.items()},
        runs=runs,
        seconds_per_run=per_run,
        likely_runs=likely,
        likely_seconds=likely * per_run + min(parts.start + parts.cycles, likely) * per_gradient,
        problems=tuple(problem for trial in trials for problem in trial.problems),
        _tables=tuple(table for trial in trials for table in trial.tables()),
        _remarks=(*(remark for trial in trials for remark in trial.remarks), *_on_batch(prob)),
    )


def _on_batch(prob: om.Problem) -> Iterator[str]:
    """Yield advice if there are workers, and the driver proposes its runs as if for one."""
    serial = isinstance(prob.driver, VerifiedDriver) and prob.driver.options["batch"] == 1
    if serial and any(analysis.evaluator.has_workers for analysis in analyses_of(prob)):
        yield "Workers: set the driver's batch to their number, so that its checks fill them."


def forecast_for(prob: om.Problem, *, differences: bool = False) -> Forecast:
    """Return the runs that the Problem's own driver is likely to take."""
    driver = prob.driver
    variables = sum(value.size for value in driver.get_design_var_values().values())
    optimizes = driver.supports["optimization"]
    # Without an optimizer, it is one analysis and then `verify`.
    learn = driver.options["learn"] if isinstance(driver, VerifiedDriver) else not optimizes or None
    return forecast(
        analyses_of(prob),
        variables * optimizes,
        nested=not isinstance(driver, SequentialDriver),
        learn=learn,
        differences=differences,
    )


def _show_designs(prob: om.Problem, trials: list["_Trial"]) -> None:
    """Have each trial learn its inputs, which other disciplines may compute."""
    if is_current(prob):
        for trial in trials:
            assert trial.analysis.latest is not None
            trial.response = trial.analysis.latest.response
        return
    outputs = private.output_vector(prob.model)
    before = outputs.copy()
    with ExitStack() as stack:
        stack.callback(np.copyto, outputs, before)
        for trial in trials:
            stack.enter_context(trial.analysis.answered_by(trial))
        prob.run_model()


class _Trial:
    """Examines one analysis. While the Problem runs to show it its design, it stands in for it."""

    response: Response

    def __init__(self, analysis: Analysis) -> None:
        self.analysis, self._before = analysis, analysis.calls.values
        self.derivatives, self.fails = "unchecked", False
        self.noise: dict[str, float] = {}
        self.problems: list[str] = []
        self.remarks: list[str] = []
        self.seconds_per_run = self.seconds_per_gradient = 0.0

    @property
    def runs(self) -> int:
        return self.analysis.calls.values - self._before

    def answers(self, response: Response) -> Snapshot:
        def constant(value: float) -> Value:
            return Value(value, lambda: np.zeros(response.p.size))

        self.response, snapshot = response, Snapshot(response)
        for name, mode in self.analysis.modes.items():
            snapshot.estimates[name] = [Estimate(constant(e.target or 3.0)) for e in mode.entries]
        for name, of in self.analysis.moments.items():
            means = [*map(constant, np.nan_to_num(NominalRun(response).values(of.rows)))]
            snapshot.moments[name] = Moments(means, [constant(1.0)] * len(means))
        return snapshot

    def nominal(self, response: Response) -> NominalRun:
        self.response = response
        return _Lenient(response)

    def examine(self) -> None:
        analysis, evaluator = self.analysis, self.analysis.evaluator
        x, stencil = NominalRun(self.response).x, self.response.stencil
        self._values = evaluator.values(x[None])[0]
        self.problems += analysis.cautions.mistakes
        rows = np.arange(self._values.size)
        if np.isnan(self._values).any():
            self.fails = True
            where = evaluator.inputs.describe(x)
            self.problems.append(f"the model fails at {where}: {evaluator.why_failed(x)}")
            return
        began, before, replayed = perf_counter(), analysis.calls, analysis.runner.replayed
        evaluator.noise.look(x, rows, stencil)
        self.seconds_per_run = (perf_counter() - began) / max((analysis.calls - before).values, 1)
        began, before = perf_counter(), analysis.calls
        if evaluator.row_by_row:
            rows = np.unique(np.linspace(0, rows.size - 1, _CHECKED_ROWS).astype(np.intp))
        self._judge_derivatives(*evaluator.examine(x, rows, stencil))
        spent = analysis.calls - before
        if spent.gradients and self.derivatives == "right":
            seconds = perf_counter() - began - spent.values * self.seconds_per_run
            self.seconds_per_gradient = max(seconds, 0.0) / spent.gradients
        if analysis.runner.replayed != replayed:  # A journal's answers take no time.
            point, right = analysis.variables.to_model(x[None])[0], self.derivatives == "right"
            times = analysis.runner.timed(point, gradient=right)
            self.seconds_per_run, self.seconds_per_gradient = times
        self._tell_of_noise()
        self._judge_limits()

    def tables(self) -> Iterator[Table]:
        rows = []
        for each in random_inputs(self.analysis, self.response):
            own = self.analysis.variables.declared[each["name"]]
            values = figures(each["mean"]), figures(own.default if own.has_value else None)
            rows.append((each["name"], each["units"] or "-", each["law"], *values))
        yield Table(("random input", "units", "law", "mean", "in the model"), rows)
        limits = [
            (
                each["name"],
                each["output"],
                each["units"] or "-",
                each["safe"],
                figures(self._values[each["rows"]]),
            )
            for each in limits_of(self.analysis)
        ]
        if limits:
            yield Table(("limit", "output", "units", "safe", "at the means"), limits)

    def _judge_derivatives(self, right: bool | None, reason: str) -> None:
        evaluator = self.analysis.evaluator
        if evaluator.differences:
            self.derivatives, size = "absent", evaluator.inputs.size
            self.remarks.append(f"Derivatives: by differences, at {size} runs for each gradient.")
        elif right is None:
            self.remarks.append(f"Derivatives: not checked, as {reason}.")
        elif right:
            self.derivatives = "right"
            self.remarks.append("Derivatives: the model's own are right.")
        else:
            self.derivatives = "wrong"
            self.remarks.append("Derivatives: the model's own are wrong.")
            self.problems.append(reason)

    def _judge_limits(self) -> None:
        """Point out a limit that the means already pass, as a slip in units would have it."""
        for each in limits_of(self.analysis):
            values = self._values[each["rows"]]
            for bound, sign in ((each["lower"], -1), (each["upper"], 1)):
                if not isinstance(bound, np.ndarray) or bound.size not in (1, values.size):
                    continue
                if (past := sign * (values - bound) > 0).any():
                    text = (
                        f"{each['name']!r} is {figures(values[past])} at the means, and should be "
                        f"{each['safe']}{' ' + each['units'] if each['units'] else ''}."
                    )
                    least, most = np.sort(abs(np.array(np.broadcast_arrays(values, bound))), axis=0)
                    if (past & (least > 0) & (most > _OTHER_UNITS * least)).any():
                        self.problems.append(f"{text} Check the units, or start nearer.")
                    else:
                        self.remarks.append(f"Limits: {text}")

    def _tell_of_noise(self) -> None:
        evaluator, found = self.analysis.evaluator, []
        gauge = evaluator.noise
        for number, output in enumerate(evaluator.outputs):
            rows = evaluator.rows(number)
            if output.name not in self.noise and (level := float(gauge.levels[rows].max())):
                self.noise[output.name] = level
                digits = printed_digits(gauge.line[:, rows])
                rounded = f", as it is rounded to {digits} digits" if digits else ""
                found.append(f"{level:.1g} in {output.name!r}{rounded}")
        self.remarks.append(f"Noise: {'; '.join(found) or 'none that matters'}.")


class _Lenient(NominalRun):
    """A nominal run that leaves a failure for the trial to report."""

    def require(self, rows: Indices) -> None:
        """Raise nothing."""
