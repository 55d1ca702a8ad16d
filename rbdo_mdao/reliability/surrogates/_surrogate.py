"""Functions of the model's inputs, which stand in for the model inside a limit state."""

from abc import ABC, abstractmethod
from typing import Protocol

import numpy as np

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.reliability._limit_state import OutputLimit, Response


class Piece(ABC):
    """One fitted function of the model's input vector x, with a column for each of `rows`."""

    rows: Indices

    @abstractmethod
    def values(self, x: Array) -> Array:
        """Return every column at each row of x."""

    @abstractmethod
    def gradients(self, x: Array, column: int) -> Array:
        """Return the derivative of one column at each row of x."""

    def terms(self, size: int) -> Indices:
        """Return the exponents of its terms in the random variables; the rest is sampled."""
        return np.zeros((1, size), dtype=np.intp)


class Fitter(Protocol):
    def __call__(
        self, x: Array, y: Array, rows: Indices, weights: Array, enough: float
    ) -> tuple[list[Piece], Array]:
        """Return pieces for the outputs `rows`, and their leave-one-out residuals, shaped as `y`.

        `y` has a column for each of `rows`, and no failed run. The weights say where the fit
        matters. An error below the share `enough` of an output's scatter is worth no more work.
        """


class Pieces:
    """Some of a model's `size` outputs. Those that no piece covers are zero."""

    def __init__(self, pieces: list[Piece], size: int) -> None:
        self.pieces, self.size = pieces, size
        self._places = {
            int(row): (piece, column) for piece in pieces for column, row in enumerate(piece.rows)
        }

    def values(self, x: Array) -> Array:
        y = np.zeros((len(x), self.size))
        for piece in self.pieces:
            y[:, piece.rows] = piece.values(x)
        return y

    def gradients(self, x: Array, row: int) -> Array:
        """Return the derivative of one output at each point."""
        piece, column = self._places[row]
        return piece.gradients(x, column)

    def only(self, rows: set[int]) -> "Pieces":
        """Return the surrogate without the pieces that these outputs do not need."""
        return Pieces([piece for piece in self.pieces if rows & set(piece.rows)], self.size)


class SurrogateResponse(Response):
    """A response at the same design, answered by a surrogate at no model run."""

    def __init__(self, true: Response, surrogate: Pieces) -> None:
        vars(self).update(vars(true))
        self.surrogate = surrogate

    @property
    def is_noisy(self) -> bool:
        return False

    def values(self, u: Array, *, remember: bool = True, rows: Indices | None = None) -> Array:
        return self.surrogate.values(self.model_inputs(u))

    def tangents(self, side: OutputLimit, u: Array) -> tuple[Array, Array]:
        """Return a limit's g and its derivative in u, at each row of `u`."""
        slopes = self.surrogate.gradients(self.model_inputs(u), side.row)[:, : self.size]
        return side.values(u), side.sign * self.transform.pullback(u, slopes)

    def at_inputs(self, x: Array, row: int) -> tuple[float, Array]:
        return self.surrogate.values(x[None])[0, row], self.surrogate.gradients(x[None], row)[0]

    def _derivative(self, u: Array, row: int, columns: Indices) -> Array:
        return self.surrogate.gradients(self.model_inputs(u[None]), row)[0, columns]
