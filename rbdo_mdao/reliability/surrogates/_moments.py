"""The single step: a surrogate expanded anew under the law at a design, and its moments."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.chaos._basis import Basis
from rbdo_mdao.chaos._expansion import Expansion
from rbdo_mdao.chaos._fit import fit
from rbdo_mdao.chaos._terms import terms, union
from rbdo_mdao.reliability._estimate import Value
from rbdo_mdao.reliability.moments._weighted import Moments
from rbdo_mdao.reliability.sampling._points import normal_points
from rbdo_mdao.reliability.surrogates._surrogate import Piece, SurrogateResponse

_POINTS = 2**12


def _points(response: SurrogateResponse, basis: Basis) -> Array:
    return np.vstack(list(normal_points(max(_POINTS, 2 * len(basis.terms)), response.size, 0)))


def expanded(response: SurrogateResponse, rows: Indices, exponents: Indices) -> Expansion:
    """Return some outputs of a surrogate on these terms of the law's orthonormal basis."""
    basis = Basis.of_law(response.transform, exponents)
    u = _points(response, basis)
    return fit(basis, response.transform.to_x(u), response.values(u)[:, rows])


def surrogate_moments(response: SurrogateResponse, rows: Indices) -> Moments:
    """Return the moments of a surrogate: exact ones where it is a polynomial in x."""
    mean: dict[int, Value] = {}
    std: dict[int, Value] = {}
    for piece in response.surrogate.pieces:
        projection = _Projection(response, piece)
        for column, row in enumerate(piece.rows.tolist()):
            first, second = projection.moments
            mean[row] = Value(float(first[column]), partial(projection.slope, column, 0))
            std[row] = Value(float(second[column]), partial(projection.slope, column, 1))
    return Moments([mean[row] for row in rows.tolist()], [std[row] for row in rows.tolist()])


@dataclass
class _Projection:
    """A piece as an expansion in x, whose moments are known, and a remainder that is sampled.

    The derivative of the piece in p at fixed u is split in the same way. Unlike a score function,
    that also serves deterministic parameters and supports that move.
    """

    response: SurrogateResponse
    piece: Piece

    def __post_init__(self) -> None:
        size = self.response.size
        own = self.piece.terms(size)
        self._basis = Basis.of_law(self.response.transform, union(own, terms(size, 1, None)))
        self._u = _points(self.response, self._basis)
        self._inputs = self.response.model_inputs(self._u)
        self._y = self.piece.values(self._inputs)
        self._slopes: dict[int, tuple[Array, Array]] = {}

    def _split(self, y: Array) -> tuple[Expansion, Array]:
        x = self._inputs[:, : self.response.size]
        expansion = fit(self._basis, x, y)
        return expansion, y - expansion(x)

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        expansion, rest = self._split(self._y)
        return expansion.mean, np.sqrt(expansion.std**2 + np.mean(rest**2, axis=0))

    def slope(self, column: int, moment: int) -> Array:
        """Return the derivative in p of one output's mean (0) or standard deviation (1)."""
        if column not in self._slopes:
            response, size = self.response, self.response.size
            gradients = self.piece.gradients(self._inputs, column)
            by_input = response.transform.pullback_inputs(self._u, gradients[:, :size])
            by_input[:, response.passed] += gradients[:, size:]
            expansion, rest = self._split(np.c_[self._y[:, column], by_input])
            c = expansion.on_marginals[1:]
            own = c[:, 0] if expansion.covariance is None else expansion.covariance @ c[:, 0]
            covariances = own @ c[:, 1:] + rest[:, 0] @ rest[:, 1:] / len(rest)
            std = self.moments[1][column] or np.inf
            self._slopes[column] = expansion.mean[1:], covariances / std
        return self._slopes[column][moment]
