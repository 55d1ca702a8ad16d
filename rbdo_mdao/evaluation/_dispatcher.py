"""The way from the evaluator to the model: counts, progress, and batches of several searches."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao._errors import BudgetEndedError
from rbdo_mdao._threads import users_threads
from rbdo_mdao.evaluation._cache import point_key
from rbdo_mdao.evaluation._lockstep import Lockstep
from rbdo_mdao.evaluation._model import BoundModel, Runs
from rbdo_mdao.evaluation._progress import Progress

Result = TypeVar("Result")


@dataclass
class Calls:
    """The number of distinct points at which a model really ran.

    Attributes
    ----------
    values : int
        Runs of the model, including finite differences, checks and runs that failed.
    gradients : int
        Points at which the model's own derivatives were computed.
    failures : int
        Those of the runs that failed, or left an output undefined.
    passes : int
        How often `solve_for` executed the model within those runs; 0 without it.
    """

    values: int = 0
    gradients: int = 0
    failures: int = 0
    passes: int = 0

    def __add__(self, other: "Calls") -> "Calls":
        return Calls(**{name: count + vars(other)[name] for name, count in vars(self).items()})

    def __sub__(self, other: "Calls") -> "Calls":
        return Calls(**{name: count - vars(other)[name] for name, count in vars(self).items()})


class Dispatcher:
    """Calls a model, always from the user's own thread.

    Within `together`, a function first announces the points it needs. Once all have done so, the
    points go out as one batch, and each function then finds its answers ready.
    """

    def __init__(self, model: BoundModel) -> None:
        self.total = Calls()
        self.progress = Progress("reliability analysis")
        self._model = model
        self._budgets: list[Callable[[], int]] = []
        self.lockstep = Lockstep(self._serve)
        self._thread = threading.local()
        self._wanted_runs: dict[bytes, Array] = {}
        self._wanted_jacobians: dict[bytes, tuple[Array, Indices]] = {}
        self._runs: dict[bytes, tuple[Array, str]] = {}
        self._jacobians: dict[bytes, Array | Exception] = {}

    @property
    def calls(self) -> Calls:
        """The total, less what other functions spent while the calling one was paused."""
        own = self.total - getattr(self._thread, "others", Calls())
        return replace(own, passes=int(self._model.passes))

    def together(self, functions: Sequence[Callable[[], Result]]) -> list[Result]:
        try:
            return self.lockstep.run(functions, self._pause)
        except BaseException:
            self._wanted_runs.clear()  # A function that goes on has its points run on their own.
            self._wanted_jacobians.clear()
            raise

    def announce(self, runs: Iterable[Array], *jacobians: tuple[Array, Indices]) -> None:
        """Within `together`, wait until these points have gone out with those of the others."""
        if not self.lockstep.may_pause():
            return
        new_runs = {point_key(x): x for x in runs}
        new_jacobians = {point_key(np.r_[x, rows]): (x, rows) for x, rows in jacobians if rows.size}
        if new_runs or new_jacobians:
            self._wanted_runs |= new_runs
            self._wanted_jacobians |= new_jacobians
            self._pause()

    @contextmanager
    def within(self, left: Callable[[], int]) -> Iterator[None]:
        self._budgets.append(left)
        try:
            yield
        finally:
            self._budgets.remove(left)

    @property
    def left(self) -> int:
        """The runs that the tightest budget still allows."""
        return min((left() for left in self._budgets), default=sys.maxsize)

    def _affords(self, runs: int) -> bool:
        return not runs or runs <= self.left

    def run(self, x: Array) -> Runs:
        if not self._affords(len(x)):
            raise BudgetEndedError
        self.total.values += len(x)
        if self._runs and all(point_key(point) in self._runs for point in x):
            ready = [self._runs.pop(point_key(point)) for point in x]
            y = np.array([row for row, _ in ready])
            reasons = {i: reason for i, (_, reason) in enumerate(ready) if reason}
        else:
            y, reasons = self.lockstep.outside(lambda: self._run(x))
        return self._tidy((y, reasons))

    def probe(self, x: Array) -> Runs | None:
        self.total.values += 1
        runs = self._model.probe(x)
        return runs and self._tidy(runs)

    def adopt(self, runs: Runs) -> Runs:
        self.total.values += len(runs[0])
        return self._tidy(runs)

    def jacobian(self, x: Array, rows: Indices) -> Array:
        found = self._jacobians.pop(point_key(np.r_[x, rows]), None) if self._jacobians else None
        if isinstance(found, Exception):
            raise found
        return self._model.jacobian(x, self._weights(rows)) if found is None else found

    def _weights(self, rows: Indices) -> Array | None:
        size = self._model.output_size
        return None if rows.size == size else 1.0 * (rows[:, None] == np.arange(size))

    def _tidy(self, runs: Runs) -> Runs:
        y = runs[0]
        if (undefined := ~np.isfinite(y)).any():
            y[undefined] = np.nan
            self.total.failures += int(undefined.any(axis=1).sum())
        return runs

    @users_threads()
    def _run(self, x: Array) -> Runs:
        return self.progress.run(self._model, x)

    def _pause(self) -> None:
        before = replace(self.total)
        self.lockstep.pause()
        self._thread.others = getattr(self._thread, "others", Calls()) - (before - self.total)

    @users_threads()
    def _serve(self) -> None:
        runs, self._wanted_runs = self._wanted_runs, {}
        jacobians, self._wanted_jacobians = self._wanted_jacobians, {}
        self._runs, self._jacobians = {}, {}
        if jacobians:  # First, while the workers may still stand at these points.
            keys, (x, rows) = list(jacobians), zip(*jacobians.values(), strict=True)
            found = self._model.jacobians(np.array(x), [*map(self._weights, rows)])
            self._jacobians = {keys[place]: each for place, each in found}
        if runs and self._affords(len(runs)):
            y, reasons = self._run(np.array(list(runs.values())))
            self._runs = {key: (y[row], reasons.get(row, "")) for row, key in enumerate(runs)}
