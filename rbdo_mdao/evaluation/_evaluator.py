"""The model as a function of points, run at most once at each."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from math import prod
from typing import TypeVar

import numpy as np

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao._errors import BudgetEndedError
from rbdo_mdao.evaluation._cache import Cache, point_key
from rbdo_mdao.evaluation._differences import Stencil
from rbdo_mdao.evaluation._dispatcher import Calls, Dispatcher
from rbdo_mdao.evaluation._history import History, Run
from rbdo_mdao.evaluation._model import BoundModel, Runs
from rbdo_mdao.evaluation._noise import NoiseGauge
from rbdo_mdao.evaluation._notices import Notices
from rbdo_mdao.evaluation._own_derivatives import OwnDerivatives
from rbdo_mdao.evaluation._progress import Progress
from rbdo_mdao.evaluation._steps import Differences

Result = TypeVar("Result")


class Evaluator:
    """Cached and counted values and derivatives of a bound model.

    Parameters
    ----------
    model : BoundModel
    guess : ndarray, shape (M,), optional
        A typical point, run only if the shape of an output cannot be known otherwise.
    parallel : bool
        Whether the model has workers, so that `together` is worth its while.

    Attributes
    ----------
    inputs : Layout
        Where each input lies in x, which has M entries.
    outputs : list of Variable
        The outputs, which lie end to end in y, which has K entries.
    scatters : ndarray of bool, shape (K,)
        Which outputs have had a slope in a random input, anywhere.
    noise : NoiseGauge
    steps : Differences
    """

    def __init__(
        self, model: BoundModel, guess: Array | None = None, parallel: bool = False
    ) -> None:
        self._model = model
        self.inputs = model.layout
        self._dispatcher, self.has_workers = Dispatcher(model), parallel
        self._notices = Notices(model)
        self.warnings = self._notices.given
        self._runs: Cache[tuple[Array, str]] = Cache()
        self._history, self._gauging = History(), False
        if not model.shapes_known:
            if guess is None:
                guess = self.inputs.pack({each.name: each.default for each in model.inputs})
            self._probe(np.asarray(guess, dtype=float))
        self.outputs = model.outputs
        self._starts = np.cumsum([0] + [prod(output.shape) for output in self.outputs])
        self._size = model.output_size
        self.scatters = np.zeros(self._size, dtype=bool)
        self.noise = NoiseGauge(self._for_the_gauge, self._starts)
        self.steps = Differences(
            self.values, self.noise, model.step, self._dispatcher.lockstep.outside
        )
        self._own = OwnDerivatives(
            model, self._dispatcher, self._starts, self._value, self.noise, self._notices
        )

    @property
    def calls(self) -> Calls:
        """The counts so far. Within `together`, they leave out those of the other functions."""
        return self._dispatcher.calls

    @property
    def differences(self) -> bool:
        """True once gradients come from finite differences."""
        return self._own.given_up

    @property
    def row_by_row(self) -> bool:
        """Whether each further output's gradient at a point is further work."""
        return self._model.most_rows > 0 and not self.differences

    def rows(self, position: int) -> Indices:
        """Return where the requested output of this number lies in y."""
        return np.arange(self._starts[position], self._starts[position + 1])

    def together(self, functions: Iterable[Callable[[], Result]]) -> list[Result]:
        """Return ``[f() for f in functions]``, with their runs and gradients in common batches.

        The functions take turns, so none may depend on what another does.
        """
        if not self.has_workers:
            return [function() for function in functions]
        return self._dispatcher.together(list(functions))

    def at_each(self, function: Callable[[Array], Array], points: Array) -> Array:
        """Return the stacked results of a function at each row of points, by `together`."""
        return np.array(self.together(partial(function, point) for point in points))

    @property
    def progress(self) -> Progress:
        return self._dispatcher.progress

    @contextmanager
    def counted_in(self, progress: Progress) -> Iterator[None]:
        before, self._dispatcher.progress = self.progress, progress
        try:
            yield
        finally:
            self._dispatcher.progress = before

    def values(self, x: Array, *, remember: bool = True, rows: Indices | None = None) -> Array:
        """Return the outputs, shape (n, K), at points of shape (n, M).

        A failed run gives a row of NaN, and an output that is not finite gives NaN in its place.
        With ``remember=False`` every point runs, and none is looked up or kept. With
        ``rows``, only those outputs are sure to be there, so that runs from before an output was
        added can serve.
        """
        x = np.asarray(x, dtype=float)
        if rows is not None and self._model.has_gaps():
            y = np.empty((len(x), self._size))
            known = [self._recalled(point, rows) for point in x]
            missing = np.array([each is None for each in known], dtype=bool)
            y[missing] = self.values(x[missing], remember=remember) if missing.any() else 0.0
            y[~missing] = np.reshape([e for e in known if e is not None], (-1, self._size))
            return y
        if not remember:
            return self._dispatcher.run(x)[0]
        if self.has_workers:
            self._dispatcher.announce(point for point in x if not self._runs.get(point_key(point)))
        y = np.empty((len(x), self._size))
        new: dict[bytes, list[int]] = {}
        for row, point in enumerate(x):
            key = point_key(point)
            if (kept := self._runs.get(key)) is not None:
                y[row] = kept[0]
                self._note(key, point, kept[0])
            else:
                new.setdefault(key, []).append(row)
        if new:
            points = x if len(new) == len(x) else x[[copies[0] for copies in new.values()]]
            runs = self._dispatcher.run(points)
            self._keep(new, points, runs)
            for copies, found in zip(new.values(), runs[0], strict=True):
                for row in copies:
                    y[row] = found
        return y

    def adopt(self, x: Array, runs: Runs) -> None:
        """Count and keep runs that were made without this evaluator."""
        self._keep(map(point_key, x), x, self._dispatcher.adopt(runs))

    def jacobian(self, x: Array, rows: Indices, columns: Indices, steps: Stencil) -> Array:
        """Return part of dy/dx at one point, with NaN where it cannot be had."""
        x, rows, columns = np.asarray(x, float), np.asarray(rows, int), np.asarray(columns, int)
        result = np.full((len(rows), len(columns)), np.nan)
        finite = np.isfinite(self._value(x, rows)[rows])
        if not (finite.any() and columns.size):
            return result
        if self.has_workers:
            self._own.announce(x, rows[finite])
        result[finite] = self._own.usable(x, rows[finite], steps)[:, columns]
        missing = np.isnan(result[finite]).any(axis=0)
        if missing.any():
            found = self.steps(x, rows, columns[missing], steps)
            result[:, missing] = np.where(np.isnan(result[:, missing]), found, result[:, missing])
        self.scatters[rows] |= (abs(result.compress(columns < (steps.random or 0), 1)) > 0).any(1)
        self._history.add_jacobian(x, rows, columns, steps)
        self._notices.of_noise(self.noise, rows)
        return result

    def examine(self, x: Array, rows: Indices, steps: Stencil) -> tuple[bool | None, str]:
        """Measure the noise, and say whether the model's own derivatives are right, and why not.

        The answer is None if that is not known. This takes no differences.
        """
        self.noise.look(x, rows, steps)
        return self._own.examine(x, rows, steps)

    def slope_errors(self, x: Array, row: int, level: float, stencil: Stencil) -> Array:
        """Return the error that noise of this level gives each of an output's derivatives."""
        if not (level and self.differences):
            return np.zeros(x.size)
        # A difference has the noise of two runs, and its long step adds about as much again.
        return 2 * level / self.steps.steps(x, np.array([row]), stencil)

    def finds_more_noise(self, x: Array, rows: Indices, steps: Stencil) -> bool:
        """Look for noise that has passed unseen so far, once something has stalled near `x`."""
        found = self._dispatcher.lockstep.outside(partial(self.noise.look_far, x, rows, steps))
        self._notices.of_noise(self.noise, rows)
        return found

    def past(self, rows: Indices) -> tuple[list[Run], Array]:
        """Return the runs that are kept or were left in a journal, and these outputs of each."""
        x, y = self._model.passed_over()
        self._keep(map(point_key, x), x, (np.where(np.isfinite(y), y, np.nan), {}))
        found = ((run, self._runs.get(point_key(run.x))) for run in self._history.runs())
        kept = [(run, known[0][rows]) for run, known in found if known]
        return [run for run, _ in kept], np.reshape([y for _, y in kept], (-1, rows.size))

    def past_jacobian(self, run: Run, rows: Indices) -> Array:
        """Return what is known of some outputs' derivatives at a past run; NaN for the rest."""
        result, asked = np.full((rows.size, run.x.size), np.nan), list(run.jacobians.values())
        if self.row_by_row and not set(rows.tolist()) <= set().union(*(a[2] for a in asked)):
            return result
        for columns, steps, _ in asked:
            if np.isnan(result[:, columns]).any():
                with suppress(BudgetEndedError), self.allowing(0):
                    result[:, columns] = self.jacobian(run.x, rows, columns, steps)
        return result

    @property
    def runs(self) -> int:
        """The values counted so far, for whichever function of `together`."""
        return self._dispatcher.total.values

    def within(self, left: Callable[[], int]) -> AbstractContextManager[None]:
        """Return a context in which a batch of more than ``left()`` runs raises, and none runs."""
        return self._dispatcher.within(left)

    @property
    def runs_left(self) -> int:
        return self._dispatcher.left

    def allowing(self, runs: int) -> AbstractContextManager[None]:
        last = self.runs + runs
        return self.within(lambda: last - self.runs)

    def why_failed(self, x: Array) -> str:
        """Return the model's own error at a failed point, or name the outputs it left undefined."""
        y = self._value(x)
        known = self._runs.get(point_key(x))
        if known is not None and known[1]:
            return known[1]
        finite = "the outputs are finite there, but their derivatives may not be"
        return self._model.undefined(y) or finite

    def _value(self, x: Array, rows: Indices | None = None) -> Array:
        return self.values(x[None], rows=rows)[0]

    def _for_the_gauge(self, x: Array) -> Array:
        """Run points so close together that they would only upset a surrogate."""
        self._gauging = True
        try:
            return self.values(x)
        finally:
            self._gauging = False

    def _recalled(self, x: Array, rows: Indices) -> Array | None:
        if self._runs.get(point_key(x)) or (found := self._model.recall(x, rows)) is None:
            return None
        self._dispatcher.total.values += found[1]
        return found[0]

    def _probe(self, x: Array) -> None:
        if (runs := self._dispatcher.probe(x)) is not None:
            self._keep([point_key(x)], x[None], runs)

    def _keep(self, keys: Iterable[bytes], x: Array, runs: Runs) -> None:
        y, reasons = runs
        for row, key in enumerate(keys):
            # A copy, or one row would keep its whole batch in memory.
            self._runs.put(key, (y[row].copy(), reasons.get(row, "")), y[row].nbytes)
            self._note(key, x[row], y[row])

    def _note(self, key: bytes, x: Array, y: Array) -> None:
        if not self._gauging or np.isnan(y).any():
            self._history.add(key, x)
