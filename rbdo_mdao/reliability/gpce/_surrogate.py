"""Polynomials in the model's inputs, which stand in for the model inside a limit state."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.chaos._polynomial import Polynomial
from rbdo_mdao.reliability._limit_state import LimitState, OutputLimit, Response, SystemLimit


@dataclass(frozen=True)
class Features:
    """The variables of a polynomial: each input, or its logarithm where `floor` is positive.

    Below the floor the logarithm turns into a straight line, so that it is defined everywhere.
    """

    floor: Array

    def __call__(self, x: Array) -> Array:
        if not self.floor.any():
            return x
        return np.where(self.floor > 0, np.arcsinh(x / np.where(self.floor, self.floor, 1.0)), x)

    def slopes(self, x: Array) -> Array:
        return 1 / np.where(self.floor > 0, np.hypot(x, self.floor), 1.0)


@dataclass(frozen=True)
class Piece:
    """One polynomial, with a column for each of the outputs `rows`."""

    rows: Indices
    features: Features
    polynomial: Polynomial

    def values(self, x: Array) -> Array:
        return self.polynomial(self.features(x))

    def gradients(self, x: Array) -> Array:
        """Return the derivatives in x, with shape (points, rows, inputs)."""
        slopes = self.polynomial.derivative(self.features(x)).reshape(len(x), self.rows.size, -1)
        return slopes * self.features.slopes(x)[:, None, :]

    def select(self, columns: ArrayLike) -> "Piece":
        """Return the piece for some of its columns."""
        chosen = np.asarray(columns)
        part = replace(self.polynomial, coefficients=self.polynomial.coefficients[:, chosen])
        return Piece(self.rows[chosen], self.features, part)


class Surrogate:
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
        return piece.gradients(x)[:, column]

    def only(self, rows: set[int]) -> "Surrogate":
        """Return the surrogate without the pieces that these outputs do not need."""
        return Surrogate([piece for piece in self.pieces if rows & set(piece.rows)], self.size)


class SurrogateResponse(Response):
    """A response at the same design, answered by a surrogate at no model run."""

    def __init__(self, true: Response, surrogate: Surrogate) -> None:
        vars(self).update(vars(true))
        self.surrogate = surrogate

    def values(self, u: Array, *, remember: bool = True, rows: Indices | None = None) -> Array:
        return self.surrogate.values(self.model_inputs(u))

    def _derivative(self, u: Array, row: int, columns: Indices) -> Array:
        return self.surrogate.gradients(self.model_inputs(u[None]), row)[0, columns]


def rebound(limit: LimitState, response: Response) -> LimitState:
    """Return the same failure event on another response."""
    if isinstance(limit, SystemLimit):
        members = tuple(rebound(member, response) for member in limit.members)
        return replace(limit, response=response, members=members)
    assert isinstance(limit, OutputLimit)
    return replace(limit, response=response)


def sides_of(limit: LimitState) -> list[OutputLimit]:
    """Return the one-sided limits of which an event is made."""
    if isinstance(limit, SystemLimit):
        return [side for member in limit.members for side in sides_of(member)]
    assert isinstance(limit, OutputLimit)
    return [limit]
