"""Fitting outputs to weighted runs, in whichever variables predict unseen runs best."""

from dataclasses import dataclass

import numpy as np

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.chaos._expansion import Expansion
from rbdo_mdao.chaos._fit import fit_best
from rbdo_mdao.reliability._gpce_surrogate import Features, Piece

_EXACT = 1e-9
_HOPELESS = 0.3  # An error of this share of the output's scatter.


@dataclass(frozen=True)
class Fitter:
    """The truncation to fit, None standing for a free choice, and the variables to try."""

    order: int | None
    interaction: int | None
    sparse: bool | None
    choices: list[Features]
    resists_outliers: bool

    def __call__(
        self, x: Array, y: Array, rows: Indices, weights: Array
    ) -> tuple[list[Piece], Array]:
        """Return pieces for the columns of `y`, and their leave-one-out residuals at each run."""
        mean = np.average(y, axis=0, weights=weights)
        scatter = np.maximum(rms(y - mean, weights), 1e-14 * abs(mean) + 1e-300)
        fits: list[Expansion] = []
        errors: list[Array] = []
        for features in self.choices:
            if not errors or errors[0].max() > _EXACT:
                fits.append(self._fit(features(x), y, weights))
                errors.append(rms(fits[-1].loo_residuals, weights) / scatter)
        best = np.argmin(np.maximum(errors, _EXACT), axis=0)
        wild = (np.min(errors, axis=0) > _HOPELESS) & self.resists_outliers

        pieces, residuals = [], np.zeros(y.shape)
        for number, (features, fit) in enumerate(zip(self.choices, fits, strict=False)):
            if (own := (best == number) & ~wild).any():
                pieces.append(Piece(rows, features, fit.polynomial).select(own))
                residuals[:, own] = fit.loo_residuals[:, own]
        for column in np.flatnonzero(wild):
            features = self.choices[-1]
            fit, residuals[:, column] = self._without_outliers(features(x), y[:, column], weights)
            pieces.append(Piece(rows[[column]], features, fit.polynomial))
        return pieces, residuals

    def _fit(self, z: Array, y: Array, weights: Array) -> Expansion:
        return fit_best(
            z,
            y,
            order=self.order,
            interaction=self.interaction,
            weights=weights,
            sparse=self.sparse,
        )

    def _without_outliers(self, z: Array, y: Array, weights: Array) -> tuple[Expansion, Array]:
        """Fit the bulk of an output that has spikes, as near a pole.

        The spikes stay in the residuals in full, so that the result is judged by them.
        """
        residuals = y - np.median(y)
        for _ in range(2):
            typical = np.quantile(abs(residuals), 0.6) or abs(residuals).max() or 1.0
            trust = np.maximum((1 + (residuals / (4 * typical)) ** 2) ** -2.0, 1e-12)
            fit = self._fit(z, y[:, None], weights * trust)
            residuals = fit.loo_residuals[:, 0]
        return fit, residuals


def rms(residuals: Array, weights: Array) -> Array:
    return np.sqrt(np.average(residuals**2, axis=0, weights=weights))
