"""Repeating a few stored results, to see whether the model has changed."""

from collections.abc import Iterator, Sequence
from math import prod

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.evaluation._cache import point_key
from rbdo_mdao.evaluation._dispatcher import Calls
from rbdo_mdao.evaluation._limits import Limits
from rbdo_mdao.evaluation._model import BoundModel, Runs
from rbdo_mdao.evaluation._noise import printed_digits
from rbdo_mdao.evaluation.journal._file import JournalFile, Shelf

_SAME = 1e-7  # Relative difference of an output that the order of a sum or a solver may explain.
_SAME_SLOPE = 1e-5  # and of a derivative, which the model may well take by differences
_MOST = 8  # runs to repeat
_MOST_DIFFERENTIATED = 3
_SHARE = 4  # One in so many of the stored runs may be repeated, beyond those nearest the limits.
# Runs at one point that measure a noise which is fresh each time, and the multiple of it allowed.
_REPEATS, _SCATTERS = 10, 10.0
_FEWEST_DIGITS = 4  # An output with fewer may be a flag or a count, whose every digit matters.
_NEIGHBOURS = 5
_CONSIDERED = 2**22  # entries of the newest runs, among which the check chooses
_DERIVATIVES = ("jacobian", "adjoint")


class ModelCheck:
    """Compares a model with what a journal holds of it. `calls` counts what that took."""

    def __init__(self, model: BoundModel) -> None:
        self._model, self.calls = model, Calls()
        self._repeated: dict[bytes, tuple[Array, str]] = {}
        self._allowed: Array | None = None

    def adopt(self, x: Array, runs: Runs) -> None:
        """Take a fresh run at `x` that has been made anyway."""
        self._repeated[point_key(x)] = runs[0][0], runs[1].get(0, "")

    def outdated(self, file: JournalFile, shelf: Shelf, limits: Sequence[Limits]) -> Iterator[str]:
        """Refuse the file if a good run differs. Yield what else does: failed runs, derivatives."""
        size = self._model.layout.size
        runs = file.latest("run", shelf.number, max(_CONSIDERED // (size + shelf.size), 100))
        x = np.reshape([x for x, _ in runs], (-1, size))
        y = np.reshape([shelf.ours(y) for _, y in runs], (-1, shelf.columns.size))
        defined = np.isfinite(y).sum(axis=1)
        good = defined >= defined.max(initial=1)
        if not good.any():  # Nothing shows that it is the same model.
            yield from ("run", *_DERIVATIVES) if runs else ()
            return
        if not good.all() and self._is_mended(shelf, x[~good][0], y[~good][0]):
            yield "run"

        x, y = x[good], y[good]
        # Each is differentiated while the model stands there. None is for a point without any.
        verdicts: list[bool | None] = []
        for run in _worth_repeating(y, [each for each in limits if shelf.holds(each.rows)]):
            self._require_same(file, shelf, x[run], y[run], _tolerance(x, y, run))
            if self._model.derivatives != "fd" and verdicts.count(True) < _MOST_DIFFERENTIATED:
                verdicts.append(self._same_derivatives(file, shelf, x[run], x))
        newest = [q[:size] for kind in _DERIVATIVES for q, _ in file.latest(kind, shelf.number, 1)]
        if newest and set(verdicts) == {None}:
            self._repeat(newest[0])
            verdicts.append(self._same_derivatives(file, shelf, newest[0], x))
        if False in verdicts:
            yield from _DERIVATIVES

    def _repeat(self, x: Array) -> tuple[Array, str]:
        if point_key(x) not in self._repeated:
            self.calls += Calls(values=1)
            self.adopt(x, self._model.run(x[None]))
        return self._repeated[point_key(x)]

    def _scatter(self, x: Array) -> Array:
        """Return by how much the model's own repeats differ. It is measured once, at `x`."""
        if self._allowed is None:
            y = np.vstack([self._repeat(x)[0], self._model.run(x[None])[0]])
            if not np.array_equal(y[0], y[1], equal_nan=True):
                y = np.vstack([y, self._model.run(np.tile(x, (_REPEATS - 2, 1)))[0]])
            self.calls += Calls(values=len(y) - 1)
            self._allowed = _SCATTERS * np.nan_to_num(y.std(axis=0, ddof=1))
            self._size = np.nan_to_num(abs(y[0])) + self._allowed + 1e-300
        return self._allowed

    def _is_mended(self, shelf: Shelf, x: Array, stored: Array) -> bool:
        undefined = ~np.isfinite(stored) & (shelf.columns >= 0)
        return bool(np.isfinite(self._repeat(x)[0][undefined]).any())

    def _require_same(
        self, file: JournalFile, shelf: Shelf, x: Array, stored: Array, allowed: Array
    ) -> None:
        fresh, reason = self._repeat(x)
        gaps = np.where(np.isfinite(fresh) | np.isfinite(stored), abs(fresh - stored), 0.0)
        gaps[shelf.columns < 0] = 0.0
        if not (same := gaps <= allowed).all():
            same |= gaps <= self._scatter(x) * np.maximum(abs(fresh), self._size) / self._size
        if not same.all():
            row = int(np.argmin(same))
            names = [v.name for v in self._model.outputs for _ in range(prod(v.shape))]
            now = f"fails ({reason})" if reason else f"gives {fresh[row]:.10g}"
            raise file.refusal(
                f"is of a model that has since changed: at {self._model.layout.describe(x)} it "
                f"holds {names[row]}={stored[row]:.10g}, and the model now {now}"
            )

    def _same_derivatives(
        self, file: JournalFile, shelf: Shelf, x: Array, points: Array
    ) -> bool | None:
        """Return whether those stored at `x` are still the model's; None if there are none."""
        held, scale = np.flatnonzero(shelf.columns >= 0), np.maximum(np.ptp(points, axis=0), abs(x))
        if whole := file.find("jacobian", shelf.number, x):
            stored, weights = whole[0].reshape(-1, x.size)[shelf.columns[held]], None
        else:
            recent = file.latest("adjoint", shelf.number, 200)
            there = [(q, a) for q, a in recent if np.array_equal(q[: x.size], x)][:8]
            if not there:
                return None
            theirs = np.vstack([q[x.size :].reshape(-1, shelf.size) for q, _ in there])
            stored = np.vstack([answer.reshape(-1, x.size) for _, answer in there])
            # Only sums of outputs that the model still has can be repeated, and be replayed.
            usable = ~np.delete(theirs, shelf.columns[held], axis=1).any(axis=1)
            columns, first = np.unique(shelf.columns[held], return_index=True)
            stored, weights = stored[usable], np.zeros((usable.sum(), self._model.output_size))
            weights[:, held[first]] = theirs[usable][:, columns]
            if not usable.any():
                return None
        self.calls += Calls(gradients=1)
        try:
            with np.errstate(all="ignore"):
                fresh = self._model.jacobian(x, weights)[held if weights is None else slice(None)]
        except Exception:  # The evaluator will meet the same error, and report it.
            return False
        return _agree(stored, fresh, np.where(scale, scale, 1.0))


def _worth_repeating(y: Array, limits: Sequence[Limits]) -> list[int]:
    """Return some of the runs whose outputs are the rows of `y`, newest first.

    Those nearest each limit decide the answer. Then come the newest, those with the most extreme
    outputs, where another branch of the code is likeliest, and the oldest.
    """
    middle = np.array([np.median(c[np.isfinite(c)]) if np.isfinite(c).any() else 0 for c in y.T])
    spread = np.nan_to_num(abs(y - middle)).mean(axis=0) + 1e-300
    gaps = [
        np.nan_to_num(abs(y[:, each.rows] - each.bounds) / spread[each.rows], nan=np.inf).min(
            axis=1
        )
        for each in limits
    ]
    nearest = list(dict.fromkeys(int(np.argmin(gap)) for gap in sorted(gaps, key=np.min)))
    scores = np.nan_to_num((y - middle) / spread)
    others = [0, int(np.argmin(scores.min(axis=1))), int(np.argmax(scores.max(axis=1))), len(y) - 1]
    count = max(len(nearest) + (len(y) >= 2 * _SHARE), len(y) // _SHARE, 1)
    return list(dict.fromkeys([*nearest[: _MOST - 1], *others]))[: min(count, _MOST)]


def _tolerance(x: Array, y: Array, run: int) -> Array:
    """Return by how much each output of a run may differ when it is repeated.

    An output may be zero at one point, so the slope to its neighbours counts too. Their median
    keeps a penalty or a pole nearby from hiding a change.
    """
    ranges = np.ptp(x, axis=0)
    distances = np.linalg.norm((x - x[run]) / np.where(ranges, ranges, 1.0), axis=1)
    near = [i for i in np.argsort(distances)[: _NEIGHBOURS + 1] if distances[i]]
    slopes = np.nan_to_num(abs(y[near] - y[run])) / distances[near, None]
    typical = np.quantile(slopes, 0.5, axis=0, method="lower") if near else 0.0
    sizes = np.nan_to_num(abs(y[run]))
    return np.maximum(_SAME * np.maximum(sizes, typical), _last_digit(y, sizes))


def _last_digit(y: Array, sizes: Array) -> Array:
    """Return a little over one unit of the last printed digit, which round-off can flip."""
    digits = np.array([printed_digits(column[:_REPEATS]) or 0 for column in y.T])
    units = 10.0 ** (np.floor(np.log10(sizes + 1e-300)) + 1 - digits)
    return np.where(digits >= _FEWEST_DIGITS, 1.5 * units, 0.0)


def _agree(stored: Array, fresh: Array, scale: Array) -> bool:
    """Return whether two Jacobians agree, for inputs that vary by about `scale`."""
    size = np.nan_to_num(abs(stored * scale), posinf=0).max(axis=1, keepdims=True)
    with np.errstate(invalid="ignore"):
        close = abs((fresh - stored) * scale) <= _SAME_SLOPE * size
    return bool((close | ~(np.isfinite(stored) | np.isfinite(fresh))).all())
