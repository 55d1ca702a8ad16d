"""Polynomials fitted to weighted runs, in whichever variables predict unseen runs best."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from rbdo_mdao._arrays import Array, Indices, Mask
from rbdo_mdao.chaos._expansion import Expansion
from rbdo_mdao.chaos._fit import fit_best
from rbdo_mdao.chaos._polynomial import Polynomial
from rbdo_mdao.reliability.surrogates._features import Features
from rbdo_mdao.reliability.surrogates._runs import rms
from rbdo_mdao.reliability.surrogates._surrogate import Piece

_EXACT = 1e-9
_HOPELESS = 0.3  # An error of this share of the output's scatter.
_ORDER_FOR_LOGS = 3  # High powers of a skew variable would rest on the few largest samples.


@dataclass(frozen=True)
class PolynomialPiece(Piece):
    rows: Indices
    features: Features
    polynomial: Polynomial
    _columns: dict[int, Polynomial] = field(default_factory=dict)

    def values(self, x: Array) -> Array:
        return self.polynomial(self.features(x))

    def gradients(self, x: Array, column: int) -> Array:
        if column not in self._columns:
            self._columns[column] = self.select([column]).polynomial
        return self._columns[column].derivative(self.features(x)).reshape(
            x.shape
        ) * self.features.slopes(x)

    def terms(self, size: int) -> Indices:
        own = self.polynomial.terms[:, :size]
        return own[own.sum(axis=1) <= _ORDER_FOR_LOGS] if self.features.floor[:size].any() else own

    def select(self, columns: ArrayLike) -> "PolynomialPiece":
        chosen = np.asarray(columns)
        part = replace(self.polynomial, coefficients=self.polynomial.coefficients[:, chosen])
        return PolynomialPiece(self.rows[chosen], self.features, part)


@dataclass(frozen=True)
class PolynomialFitter:
    """The truncation to fit, None standing for a free choice, and the variables to try."""

    order: int | None
    interaction: int | None
    sparse: bool | None
    choices: list[Features]
    resists_outliers: bool

    def __call__(
        self, x: Array, y: Array, rows: Indices, weights: Array, enough: float
    ) -> tuple[list[Piece], Array]:
        """A sparse fit is slow, so by choice it is tried only where the error is not `enough`."""
        mean = np.average(y, axis=0, weights=weights)
        scatter = np.maximum(rms(y - mean, weights), 1e-14 * abs(mean) + 1e-300)
        pieces: list[PolynomialPiece] = []
        owners, residuals = np.full(rows.size, -1), np.zeros(y.shape)
        errors = np.full(rows.size, np.inf)

        def take(features: Features, fit: Expansion, columns: Indices, better: Mask) -> None:
            owners[columns[better]] = len(pieces)
            pieces.append(PolynomialPiece(rows[columns], features, fit.polynomial))
            residuals[:, columns[better]] = fit.loo_residuals[:, better]
            errors[:] = np.where(owners < 0, np.inf, rms(residuals, weights) / scatter)

        def attempt(features: Features, wanted: Mask, sparse: bool) -> None:
            if (columns := np.flatnonzero(wanted)).size:
                fit = self._fit(features(x), y[:, columns], weights, sparse)
                better = rms(fit.loo_residuals, weights) / scatter[columns] <= errors[columns]
                take(features, fit, columns, better)

        # With hardly more runs than inputs, only a sparse fit is possible.
        first = len(x) <= x.shape[1] + 2 if self.sparse is None else self.sparse
        for features in self.choices:
            attempt(features, errors > _EXACT, first)
        for number, piece in enumerate(pieces.copy() if self.sparse is None else ()):
            attempt(piece.features, (errors > enough) & (owners == number), True)
        for column in np.flatnonzero((errors > _HOPELESS) & self.resists_outliers):
            fit = self._without_outliers(self.choices[-1](x), y[:, column], weights, first)
            take(self.choices[-1], fit, np.array([column]), np.array([True]))
        kept = (p.select(np.isin(p.rows, rows[owners == i])) for i, p in enumerate(pieces))
        return [piece for piece in kept if piece.rows.size], residuals

    def _fit(self, z: Array, y: Array, weights: Array, sparse: bool) -> Expansion:
        return fit_best(
            z, y, order=self.order, interaction=self.interaction, weights=weights, sparse=sparse
        )

    def _without_outliers(self, z: Array, y: Array, weights: Array, sparse: bool) -> Expansion:
        """Fit the bulk of an output that has spikes, as near a pole.

        The spikes stay in the residuals in full, so that the result is judged by them.
        """
        residuals = y - np.median(y)
        for _ in range(2):
            typical = np.quantile(abs(residuals), 0.6) or abs(residuals).max() or 1.0
            trust = np.maximum((1 + (residuals / (4 * typical)) ** 2) ** -2.0, 1e-12)
            fit = self._fit(z, y[:, None], weights * trust, sparse)
            residuals = fit.loo_residuals[:, 0]
        return fit
