"""The model as a function of points, run at most once at each."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from math import prod
from typing import TypeVar

import numpy as np

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao._errors import BudgetEndedError, DerivativeWarning, NoiseWarning
from rbdo_mdao._threads import users_threads
from rbdo_mdao.evaluation._cache import Cache, point_key
from rbdo_mdao.evaluation._derivative_check import DerivativeCheck, Mismatch
from rbdo_mdao.evaluation._differences import Stencil
from rbdo_mdao.evaluation._dispatcher import Calls, Dispatcher
from rbdo_mdao.evaluation._failures import failure_reason
from rbdo_mdao.evaluation._history import History, Run
from rbdo_mdao.evaluation._model import UNSOLVED_DERIVATIVES, BoundModel, Runs
from rbdo_mdao.evaluation._noise import NoiseGauge, printed_digits
from rbdo_mdao.evaluation._progress import Progress
from rbdo_mdao.evaluation._steps import Differences

Result = TypeVar("Result")

_CHECK_ATTEMPTS = 5  # points at which the check may stay undecided before we give up on it


class _UnusableDerivativesError(Exception):
    """The model's own derivatives must be given up, for the reason in the message."""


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
    differences : bool
        True once gradients come from finite differences.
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
        self.warnings: list[str] = []
        self.differences = model.derivatives == "fd"
        self._runs: Cache[tuple[Array, str]] = Cache()
        self._gradients: Cache[Array] = Cache()
        self._history, self._gauging = History(), False
        if not model.shapes_known:
            if guess is None:
                guess = self.inputs.pack({each.name: each.default for each in model.inputs})
            self._probe(np.asarray(guess, dtype=float))
        self.outputs = model.outputs
        self._starts = np.cumsum([0] + [prod(output.shape) for output in self.outputs])
        self._size = model.output_size
        self.scatters = np.zeros(self._size, dtype=bool)
        self.noise, self._noise_told = NoiseGauge(self._for_the_gauge, self._starts), False
        self.steps = Differences(
            self.values, self.noise, model.step, self._dispatcher.lockstep.outside
        )
        sums = self._own_sums if model.most_rows else None
        self._check = DerivativeCheck(self._starts, self._value, self._own_rows, sums, self.noise)
        self._undecided: set[bytes] = set()

    @property
    def calls(self) -> Calls:
        """The counts so far. Within `together`, they leave out those of the other functions."""
        return self._dispatcher.calls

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

    def expecting(self, runs: int) -> AbstractContextManager[None]:
        """Return a context whose batches are shown as one of this many runs."""
        return self.progress.expecting(runs)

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
            self._announce_jacobian(x, rows[finite])
        if not self.differences:
            try:
                # In one go, or every search that had its turn meanwhile would begin a check too.
                checked = partial(self._checked_rows, x, rows[finite], steps)
                result[finite] = self._dispatcher.lockstep.outside(checked)[:, columns]
            except _UnusableDerivativesError as reason:
                self.differences = True
                self._warn(f"{reason} Finite differences are used instead, at a run per input.")
        missing = np.isnan(result[finite]).any(axis=0)
        if missing.any():
            found = self.steps(x, rows, columns[missing], steps)
            result[:, missing] = np.where(np.isnan(result[:, missing]), found, result[:, missing])
        self.scatters[rows] |= (abs(result.compress(columns < (steps.random or 0), 1)) > 0).any(1)
        self._history.add_jacobian(x, rows, columns, steps)
        self._tell_of_noise(rows)
        return result

    def examine(self, x: Array, rows: Indices, steps: Stencil) -> tuple[bool | None, str]:
        """Measure the noise, and say whether the model's own derivatives are right, and why not.

        The answer is None if that is not known. This takes no differences.
        """
        self.noise.look(x, rows, steps)
        if self.differences:
            return None, "the model gives none that are used"
        try:
            own = self._own_rows(x, rows)
            with np.errstate(all="ignore"):
                mismatch = self._check.run(x, rows, steps) if np.isfinite(own).all() else None
        except _UnusableDerivativesError as reason:
            return False, str(reason)
        if mismatch is not None:
            return False, self._describe(mismatch)
        if not self._check.trusts(self._value(x, rows))[rows].all():
            return None, "they are not finite here, or the model fails close by"
        return True, ""

    def slope_errors(self, x: Array, row: int, level: float, stencil: Stencil) -> Array:
        """Return the error that noise of this level gives each of an output's derivatives."""
        if not (level and self.differences):
            return np.zeros(x.size)
        # A difference has the noise of two runs, and its long step adds about as much again.
        return 2 * level / self.steps.steps(x, np.array([row]), stencil)

    def finds_more_noise(self, x: Array, rows: Indices, steps: Stencil) -> bool:
        """Look for noise that has passed unseen so far, once something has stalled near `x`."""
        found = self._dispatcher.lockstep.outside(partial(self.noise.look_far, x, rows, steps))
        self._tell_of_noise(rows)
        return found

    def past(self, rows: Indices) -> tuple[list[Run], Array]:
        """Return the runs that are still kept, and these outputs of each."""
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

    def _announce_jacobian(self, x: Array, rows: Indices) -> None:
        """Let a Jacobian go out with those of other searches, unless it must first be checked."""
        if self.differences or self._model.recall_jacobian(x, rows) is not None:
            return
        trusted = self._model.derivatives == "model"
        if trusted or self._check.trusts(self._value(x, rows))[rows].all():
            self._dispatcher.announce((), (x, self._kept_rows(x, rows)[1]))

    def _keep(self, keys: Iterable[bytes], x: Array, runs: Runs) -> None:
        y, reasons = runs
        for row, key in enumerate(keys):
            # A copy, or one row would keep its whole batch in memory.
            self._runs.put(key, (y[row].copy(), reasons.get(row, "")), y[row].nbytes)
            if not self._gauging or np.isnan(y[row]).any():
                self._history.add(key, x[row])

    def _checked_rows(self, x: Array, rows: Indices, steps: Stencil) -> Array:
        """Return rows of the model's own Jacobian, with NaN in those that could not be checked."""
        own = self._own_rows(x, rows)
        if self._model.derivatives == "model":
            return own
        y, key = self._value(x, rows), point_key(x)
        if self._check.trusts(y)[rows].all():
            return own
        if key not in self._undecided and np.isfinite(own).all():
            with np.errstate(all="ignore"):
                mismatch = self._check.run(x, rows, steps)
            if mismatch is not None:
                raise _UnusableDerivativesError(self._describe(mismatch))
        trusted = self._check.trusts(y)[rows]
        if not trusted.all():
            self._undecided.add(key)
            if len(self._undecided) >= _CHECK_ATTEMPTS:
                raise _UnusableDerivativesError(
                    f"The model's derivatives of {self._model.name_of(rows[~trusted][0])} could "
                    f"not be checked at {_CHECK_ATTEMPTS} points: they are not finite, or the "
                    "model fails close by."
                )
        return np.where(trusted[:, None], own, np.nan)

    def _kept_rows(self, x: Array, rows: Indices) -> tuple[dict[int, Array], Indices]:
        """Return the gradients that are kept one by one, and the rows that must be computed."""
        if self._gradients.get(key := point_key(x)) is not None:
            return {}, rows[:0]
        kept = {r: g for r in rows.tolist() if (g := self._gradients.get((key, r))) is not None}
        new = np.array(sorted({*rows.tolist()} - kept.keys()), dtype=np.intp)
        return kept, np.arange(self._size) if new.size > self._model.most_rows else new

    def _own_rows(self, x: Array, rows: Indices) -> Array:
        if (recalled := self._model.recall_jacobian(x, rows)) is not None:
            return recalled
        key, (kept, new) = point_key(x), self._kept_rows(x, rows)
        if new.size:
            found = self._differentiate(x, new.size, partial(self._dispatcher.jacobian, x, new))
            if new.size == self._size:
                self._gradients.put(key, found, found.nbytes)
                return found[rows]
            for row, gradient in zip(new.tolist(), found, strict=True):
                kept[row] = gradient
                self._gradients.put((key, row), gradient.copy(), gradient.nbytes)
        elif (whole := self._gradients.get(key)) is not None:
            return whole[rows]
        return np.array([kept[row] for row in rows.tolist()]).reshape(len(rows), len(x))

    def _own_sums(self, x: Array, weights: Array) -> Array:
        return self._differentiate(x, len(weights), lambda: self._model.jacobian(x, weights))

    def _differentiate(self, x: Array, count: int, compute: Callable[[], Array]) -> Array:
        """Count and guard a call for ``count`` rows of the model's own derivatives."""
        if self._gradients.get(visit := (point_key(x), "counted")) is None:
            self._gradients.put(visit, np.empty(0), 0)
            self._dispatcher.total.gradients += 1
        try:
            with np.errstate(all="ignore"), users_threads():
                found = compute()
        except Exception as error:
            if reason := failure_reason(error):
                self._warn_once_of_a_failed_solve(x, reason)
                return np.full((count, len(x)), np.nan)
            if self._model.derivatives == "model":
                error.add_note(f"The model was differentiated at {self.inputs.describe(x)}.")
                raise
            raise _UnusableDerivativesError(
                f"The model's derivatives raised {type(error).__name__}: {str(error).rstrip('.')}."
            ) from error
        return np.where(np.isinf(found), np.nan, found)

    def _warn_once_of_a_failed_solve(self, x: Array, reason: str) -> None:
        if UNSOLVED_DERIVATIVES in reason and not self.warnings:
            self._warn(
                f"At {self.inputs.describe(x)}, {reason[reason.index(UNSOLVED_DERIVATIVES) :]} "
                "Finite differences are used at such points, at a run per input; to spare those, "
                "raise the solver's maxiter or use a DirectSolver."
            )

    def _tell_of_noise(self, rows: Indices) -> None:
        noise = self.noise
        if self._noise_told or not (noise.is_noisy and noise.levels[rows].any()):
            return
        row, self._noise_told = rows[np.argmax(noise.levels[rows])], True
        digits, others = printed_digits(noise.line[:, row]), int(np.sum(noise.levels > 0)) - 1
        kind = f"is rounded to {digits} digits, which is" if digits else "has"
        chosen = "Difference steps and tolerances" if self._model.step is None else "Tolerances"
        self._warn(
            f"The output {self._model.name_of(row)} {kind} noise of about {noise.levels[row]:.1g}, "
            f"or {noise.ratio(np.array([row])):.1g} of its scatter"
            + f"; {others} more {'is' if others == 1 else 'are'} noisy" * (others > 0)
            + f". {chosen} follow that, and partials are only approximate.",
            NoiseWarning,
        )

    def _warn(self, message: str, category: type[Warning] = DerivativeWarning) -> None:
        self.warnings.append(message)
        warnings.warn(message, category, stacklevel=3)

    def _describe(self, mismatch: Mismatch) -> str:
        name = self._model.name_of(mismatch.row)
        if not mismatch.gradient.any():
            finding = f"The model's derivatives of {name} are all zero, yet it changes."
        else:
            finding = (
                f"The model's derivatives of {name} are wrong: over a small step they predict a "
                f"change of {mismatch.predicted:.5g}, but it changes by {mismatch.actual:.5g}."
            )
            slices = self.inputs.slices.items()
            if zero := [repr(wrt) for wrt, where in slices if not mismatch.gradient[where].any()]:
                more = ", ..." if len(zero) > 5 else ""
                finding += f" They are zero with respect to {', '.join(zero[:5])}{more}."
        if self.noise.levels[mismatch.row]:
            return (
                f"{finding} It is noisy, so if they are differences, their step is too short; give "
                'OpenMDAOModel derivatives="fd", or leave out the jacobian.'
            )
        return f"{finding} {self._model.advice}"
