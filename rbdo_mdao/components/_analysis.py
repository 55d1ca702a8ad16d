"""Declarations bound to a model: every failure mode as a function of the inputs p."""

import os
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import openmdao.api as om
from openmdao.core.system import System

from rbdo_mdao._arrays import Array, Indices, Layout
from rbdo_mdao._errors import ConvergenceWarning, ReliabilityWarning, suggest
from rbdo_mdao.components._checks import outer_name
from rbdo_mdao.components._declarations import Declarations, check_complete
from rbdo_mdao.components._inputs import collect_inputs
from rbdo_mdao.components._mode import Mode, bind_mode, bind_system
from rbdo_mdao.evaluation._evaluator import Calls, Evaluator
from rbdo_mdao.evaluation._journal import Journal
from rbdo_mdao.evaluation._model import Model, Variable
from rbdo_mdao.evaluation._parallel import ParallelModel
from rbdo_mdao.probability._law import Law
from rbdo_mdao.reliability._estimate import Estimate, Status
from rbdo_mdao.reliability._form import FORM
from rbdo_mdao.reliability._limit_state import Response
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability._method import Method
from rbdo_mdao.reliability._moments import Moments
from rbdo_mdao.reliability._tabulated import with_data_error
from rbdo_mdao.reliability.sampling._monte_carlo import MonteCarlo

if TYPE_CHECKING:
    from rbdo_mdao.components._verify import VerifiedMode

_DESIGNS_KEPT = 4


class InvalidDesignError(om.AnalysisError, ValueError):
    """An input gives a distribution an invalid parameter. A driver may step back from it."""


@dataclass(frozen=True)
class Snapshot:
    """The answers at one design."""

    response: Response
    estimates: dict[str, list[Estimate]]
    calls: dict[str, Calls]
    moments: dict[str, Moments]
    #: The method that ran for each mode, which a driver may have chosen.
    methods: dict[str, Method] = field(default_factory=dict)
    #: What has been measured of this design on the true model, by mode.
    verified: dict[str, "VerifiedMode"] = field(default_factory=dict)


@dataclass(frozen=True)
class BoundMoments:
    output: Variable
    rows: Indices
    method: Method
    memory: Memory


class Analysis:
    """The model, the law of its inputs and the failure modes, ready to be evaluated."""

    def __init__(
        self,
        declared: Declarations,
        model: Model,
        method: Method | None,
        owner: System,
        executor: Executor | int | None = None,
        journal: str | os.PathLike[str] | None = None,
    ) -> None:
        check_complete(declared)
        self.path = owner.pathname or "model"
        requests = [*declared.random.values(), *declared.parameters.values()]
        outputs = [each.output for each in declared.modes.values()]
        outputs += [each.output for each in declared.moments.values()]
        bound = model.bind(requests, outputs, owner)
        self._workers = None
        if executor is not None:
            bound = self._workers = ParallelModel(
                bound, model, requests, outputs, executor, bundle=journal is None
            )
        self._journal = None
        if journal is not None:
            bound = self._journal = Journal(bound, journal)
        self.variables = variables = {variable.name: variable for variable in bound.inputs}

        self.inputs = collect_inputs(declared, variables)
        self.layout = Layout({name: variable.shape for name, variable in self.inputs.items()})
        random = Layout({name: variables[name].shape for name in declared.random})
        self.law = Law(
            declared.distributions, random, self.layout, declared.dependence, declared.joints
        )
        passed = [self.layout.indices(name) for name in declared.parameters]
        self._passed = np.concatenate(passed) if passed else np.zeros(0, dtype=np.intp)

        self.evaluator = Evaluator(bound, self._typical_point(), parallel=executor is not None)
        located = ((out, self.evaluator.rows(i)) for i, out in enumerate(self.evaluator.outputs))
        self.modes = {
            name: bind_mode(mode, *next(located), method, declared.systems.values())
            for name, mode in declared.modes.items()
        }
        for name, system in declared.systems.items():
            self.modes[name] = bind_system(system, self.modes, method)
        for name, mode in self.modes.items():
            if mode.method._needs_smooth_law and not self.law.smooth:
                raise ValueError(
                    f"{type(mode.method).__name__}, the method of {name!r}, needs marginals and "
                    "cannot serve add_joint. Use method=GPCE() or method=MonteCarlo()."
                )
        self.moments = {
            name: BoundMoments(
                *next(located), self._for_moments(moments.method or method), Memory()
            )
            for name, moments in declared.moments.items()
        }
        #: The answers behind the outputs, as against those at a finite-difference step.
        self.latest: Snapshot | None = None
        #: Set by a driver that answers in place of the analyses while it runs.
        self.stand_in: Callable[[Array], Snapshot] | None = None
        self._declared, self._statements = declared, declared.count()
        self._largest = np.zeros(self.layout.size)
        #: The runs used and the worst margin at each design that an ordinary driver asked for.
        self.history: list[tuple[int, float]] = []
        self._warnings: list[str] = []
        self._snapshots: dict[bytes, Snapshot] = {}
        self._warned: dict[str, Status] = {}

    @property
    def outdated(self) -> bool:
        """Whether more was declared after this analysis was built."""
        return self._declared.count() != self._statements

    @property
    def calls(self) -> Calls:
        """What really ran. The evaluator's own counts include what a journal replayed."""
        return self.evaluator.calls - (self._journal.saved if self._journal else Calls())

    def close(self) -> None:
        """End the worker processes. They start again if the model is run again."""
        if self._workers is not None:
            self._workers.close()

    def response(self, p: Array) -> Response:
        for name, value in self.layout.unpack(p).items():
            if not np.isfinite(value).all():
                raise InvalidDesignError(f"{self.path!r}: input {name!r} is {value}, not finite.")
        self._largest = np.maximum(self._largest, abs(p))
        try:
            return Response(self.evaluator, self.law, p, self._passed, self._largest)
        except ValueError as error:
            raise InvalidDesignError(f"{self.path!r}: {error}") from None

    def at(self, p: Array) -> Snapshot:
        """Return the answers at `p`; asked again, it gives the very same ones."""
        if self.stand_in is not None:
            return self.stand_in(p)
        return self.keep(self._snapshots.get(p.tobytes()) or self.analyse(self.response(p)))

    def note(self, snapshot: Snapshot) -> None:
        """Make `snapshot` the answers behind the outputs."""
        self.latest = snapshot
        margins = (
            estimate.index.value - entry.target
            for name, estimates in snapshot.estimates.items()
            for entry, estimate in zip(self.modes[name].entries, estimates, strict=True)
            if entry.target is not None
        )
        if self.stand_in is None:
            self.history.append((self.evaluator.calls.values, min(margins, default=np.inf)))

    @property
    def warnings(self) -> list[str]:
        """What has been warned of since setup."""
        return [*self.evaluator.warnings, *self._warnings]

    def keep(self, snapshot: Snapshot) -> Snapshot:
        """Make `snapshot` the answer for its design."""
        key = snapshot.response.p.tobytes()
        self._snapshots.pop(key, None)
        self._snapshots[key] = snapshot
        if len(self._snapshots) > _DESIGNS_KEPT:
            del self._snapshots[next(iter(self._snapshots))]
        return snapshot

    def analyse(
        self,
        response: Response,
        modes: Iterable[Mode] | None = None,
        moments: Iterable[str] | None = None,
    ) -> Snapshot:
        """Run the analyses of these modes and moments; by default of all."""
        snapshot = Snapshot(response, {}, {}, {})
        batches: dict[object, list[Mode]] = {}
        for mode in self.modes.values() if modes is None else modes:
            key = mode.method if mode.method._shares_runs else mode.name
            batches.setdefault(key, []).append(mode)
        # The modes keep this order, whichever finishes first.
        snapshot.estimates.update({mode.name: [] for batch in batches.values() for mode in batch})
        self.evaluator.together(partial(self._analyse_batch, b, snapshot) for b in batches.values())
        for name in self.moments if moments is None else moments:
            of = self.moments[name]
            snapshot.moments[name] = of.method._moments(response, of.rows, of.memory)
        return snapshot

    def mode(self, name: str) -> Mode:
        if outer_name(name) not in self.modes:
            raise ValueError(f"There is no failure mode {name!r}. {suggest(name, self.modes)}")
        return self.modes[outer_name(name)]

    def _for_moments(self, method: Method | None) -> Method:
        if self.law.smooth:
            return method or FORM()
        return method if method and not method._needs_smooth_law else MonteCarlo(samples=4096)

    def _typical_point(self) -> Array:
        """Return the model's inputs at the centre of the default design."""
        p = self.layout.pack({name: variable.default for name, variable in self.inputs.items()})
        try:
            x = self.law.at(p).to_x(np.zeros(self.law.size))
        except ValueError:  # The defaults need not be valid parameters; the user will set them.
            x = np.ones(self.law.size)
        return np.concatenate([x, p[self._passed]])

    def _analyse_batch(self, modes: list[Mode], snapshot: Snapshot) -> None:
        before = self.evaluator.calls
        tasks = [
            replace(entry.task(snapshot.response), system_target=mode.system_target)
            for mode in modes
            for entry in mode.entries
        ]
        try:
            found = modes[0].method._analyse_all(tasks)
        except om.AnalysisError as error:
            names = ", ".join(repr(mode.name) for mode in modes)
            raise om.AnalysisError(f"{self.path!r}, failure mode {names}: {error}") from None
        if rows := self.law.table_rows:
            found = [with_data_error(e, rows, t.target) for e, t in zip(found, tasks, strict=True)]
        estimates, spent = iter(found), self.evaluator.calls - before
        for mode in modes:
            snapshot.estimates[mode.name] = [next(estimates) for _ in mode.entries]
            snapshot.calls[mode.name], snapshot.methods[mode.name] = spent, mode.method
            self._warn(mode, snapshot.estimates[mode.name], snapshot.response.p)

    def _warn(self, mode: Mode, estimates: list[Estimate], p: Array) -> None:
        """Warn when a mode's result turns doubtful, not at every design while it stays so."""
        bad = [(e, x) for e, x in zip(mode.entries, estimates, strict=True) if not x.status.trusted]
        before = self._warned.pop(mode.name, None)
        if not bad:
            return
        entry, estimate = min(bad, key=lambda pair: pair[1].status is not Status.UNCONVERGED)
        self._warned[mode.name] = estimate.status
        if estimate.status is not before:
            others = f" (and {len(bad) - 1} more)" if len(bad) > 1 else ""
            design = f" at {self.layout.describe(p)}" if p.size else ""
            self._warnings.append(
                f"{self.path!r}: {entry.label!r}{others} is {estimate.status}{design}: "
                f"{estimate.message}."
            )
            warnings.warn(
                self._warnings[-1],
                ConvergenceWarning if estimate.status is Status.UNCONVERGED else ReliabilityWarning,
                stacklevel=2,
            )
