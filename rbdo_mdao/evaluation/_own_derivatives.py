"""The derivatives that a model gives: kept, counted, checked, and given up if they are wrong."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao._threads import users_threads
from rbdo_mdao.evaluation._cache import Cache, point_key
from rbdo_mdao.evaluation._derivative_check import DerivativeCheck, Mismatch
from rbdo_mdao.evaluation._differences import Stencil
from rbdo_mdao.evaluation._dispatcher import Dispatcher
from rbdo_mdao.evaluation._failures import failure_reason
from rbdo_mdao.evaluation._model import BoundModel
from rbdo_mdao.evaluation._noise import NoiseGauge
from rbdo_mdao.evaluation._notices import Notices

_CHECK_ATTEMPTS = 5  # points at which the check may stay undecided before we give up on it


class _UnusableDerivativesError(Exception):
    """The model's own derivatives must be given up, for the reason in the message."""


class OwnDerivatives:
    """`starts` says where each output begins in y, and `value` gives y at a point."""

    def __init__(
        self,
        model: BoundModel,
        dispatcher: Dispatcher,
        starts: Indices,
        value: Callable[..., Array],
        noise: NoiseGauge,
        notices: Notices,
    ) -> None:
        self._model, self._dispatcher, self._size = model, dispatcher, model.output_size
        self._value, self._noise, self._notices = value, noise, notices
        self.given_up = model.derivatives == "fd"
        self._gradients: Cache[Array] = Cache()
        sums = self._own_sums if model.most_rows else None
        self._check = DerivativeCheck(starts, value, self._own_rows, sums, noise)
        self._undecided: set[bytes] = set()

    def usable(self, x: Array, rows: Indices, steps: Stencil) -> Array:
        """Return rows of the Jacobian, with NaN where differences must stand in."""
        if not self.given_up:
            try:
                # In one go, or every search that had its turn meanwhile would begin a check too.
                checked = partial(self._checked_rows, x, rows, steps)
                own = self._dispatcher.lockstep.outside(checked)
                return np.where(self._model.lacking(x), np.nan, own)
            except _UnusableDerivativesError as reason:
                self.given_up = True
                self._notices.warn(
                    f"{reason} Finite differences are used instead, at a run per input."
                )
        return np.full((rows.size, x.size), np.nan)

    def examine(self, x: Array, rows: Indices, steps: Stencil) -> tuple[bool | None, str]:
        """Say whether they are right, and why not. The answer is None if that is not known."""
        if self.given_up:
            return None, "the model gives none that are used"
        try:
            own = self._own_rows(x, rows)
            mismatch = self._mismatch(x, rows, steps) if np.isfinite(own).all() else None
        except _UnusableDerivativesError as reason:
            return False, str(reason)
        if mismatch is not None:
            return False, self._describe(mismatch)
        if not self._check.trusts(self._value(x, rows))[rows].all():
            return None, "they are not finite here, or the model fails close by"
        return True, ""

    def announce(self, x: Array, rows: Indices) -> None:
        """Let a Jacobian go out with those of other searches, unless it must first be checked."""
        if self.given_up or self._model.recall_jacobian(x, rows) is not None:
            return
        trusted = self._model.derivatives == "model"
        if trusted or self._check.trusts(self._value(x, rows))[rows].all():
            self._dispatcher.announce((), (x, self._kept_rows(x, rows)[1]))

    def _checked_rows(self, x: Array, rows: Indices, steps: Stencil) -> Array:
        """Return rows of the model's own Jacobian, with NaN in those that could not be checked."""
        own = self._own_rows(x, rows)
        if self._model.derivatives == "model":
            return own
        y, key = self._value(x, rows), point_key(x)
        if self._check.trusts(y)[rows].all():
            return own
        if key not in self._undecided and np.isfinite(own).all():
            mismatch = self._mismatch(x, rows, steps)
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

    def _mismatch(self, x: Array, rows: Indices, steps: Stencil) -> Mismatch | None:
        held = np.union1d(steps.counted, np.flatnonzero(self._model.lacking(x)))
        with np.errstate(all="ignore"):
            return self._check.run(x, rows, replace(steps, counted=held))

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
                self._notices.of_a_failed_solve(x, reason)
                return np.full((count, len(x)), np.nan)
            if self._model.derivatives == "model":
                error.add_note(f"The model was differentiated at {self._model.layout.describe(x)}.")
                raise
            raise _UnusableDerivativesError(
                f"The model's derivatives raised {type(error).__name__}: {str(error).rstrip('.')}."
            ) from error
        return np.where(np.isinf(found), np.nan, found)

    def _describe(self, mismatch: Mismatch) -> str:
        name = self._model.name_of(mismatch.row)
        if not mismatch.gradient.any():
            finding = f"The model's derivatives of {name} are all zero, yet it changes."
        else:
            finding = (
                f"The model's derivatives of {name} are wrong: over a small step they predict a "
                f"change of {mismatch.predicted:.5g}, but it changes by {mismatch.actual:.5g}."
            )
            slices = self._model.layout.slices.items()
            if zero := [repr(wrt) for wrt, where in slices if not mismatch.gradient[where].any()]:
                more = ", ..." if len(zero) > 5 else ""
                finding += f" They are zero with respect to {', '.join(zero[:5])}{more}."
        if self._noise.levels[mismatch.row]:
            return (
                f"{finding} It is noisy, so if they are differences, their step is too short; give "
                'OpenMDAOModel derivatives="fd", or leave out the jacobian.'
            )
        return f"{finding} {self._model.advice}"
