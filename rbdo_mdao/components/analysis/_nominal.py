"""The model's outputs with every random input at its mean."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.evaluation._differences import Stencil
from rbdo_mdao.reliability._limit_state import Response


class Nominal(Protocol):
    """Some rows of the model's outputs at one design."""

    def values(self, rows: Indices | slice) -> Array: ...

    def jacobian(self, rows: Indices) -> Array:
        """Return their derivatives in p."""

    def require(self, rows: Indices) -> None:
        """Raise if the model gives these rows no value."""


@dataclass(frozen=True)
class NominalRun:
    """The true values. Derivatives are taken only for the entries `varied` of p, if it is given."""

    response: Response
    varied: NDArray[np.bool_] | None = None

    @cached_property
    def x(self) -> Array:
        """The model's input vector."""
        return np.r_[self.response.transform.mean, self.response.p[self.response.passed]]

    def values(self, rows: Indices | slice) -> Array:
        return self.response.evaluator.values(self.x[None])[0, rows]

    def require(self, rows: Indices) -> None:
        if np.isnan(self.values(rows)).any():
            raise self.response.failure_at(self.x)

    def jacobian(self, rows: Indices) -> Array:
        response, size = self.response, self.response.size
        varied = np.ones(response.p.size, dtype=bool) if self.varied is None else self.varied
        columns = np.r_[
            response.law.moved_by(varied), size + np.flatnonzero(varied[response.passed])
        ]
        slopes = np.zeros((rows.size, self.x.size))
        slopes[:, columns] = response.evaluator.jacobian(self.x, rows, columns, self._stencil)
        return self._in_p(slopes) * varied

    def jacobian_errors(self, rows: Indices, noises: Array) -> Array:
        """Return about how far noise of these levels puts each of those derivatives off."""
        pairs = zip(rows.tolist(), noises.tolist(), strict=True)
        errors = [self.response.evaluator.slope_errors(self.x, *p, self._stencil) for p in pairs]
        return abs(self._in_p(np.array(errors)))

    @cached_property
    def _stencil(self) -> Stencil:
        # A design moves much farther than a variable with next to no scatter does.
        stencil = self.response.stencil
        return replace(stencil, scale=np.maximum(stencil.scale, 1e-3 * abs(self.x)))

    def _in_p(self, slopes: Array) -> Array:
        response, size = self.response, self.response.size
        total = response.transform.pullback_mean(slopes[:, :size])
        total[:, response.passed] += slopes[:, size:]
        return total
