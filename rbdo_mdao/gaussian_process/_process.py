"""A Gaussian process with given hyperparameters: its likelihood and its predictions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_solve, cholesky, lapack, solve_triangular

from rbdo_mdao._arrays import Array
from rbdo_mdao.gaussian_process._kernel import Kernel
from rbdo_mdao.gaussian_process._trend import Trend

#: The prior variance of the mean level, beside 1 for the linear terms together.
LEVEL = 10.0
_JITTER = 1e-12  # Of each variance; it keeps round-off from spoiling the factorization.
_CHUNK_ENTRIES = 2**16  # Tables of this size stay in the processor's cache.


@dataclass(frozen=True)
class Sites:
    """Where outputs were observed: values at every point, and gradients at the first few."""

    z: Array
    #: For each of those first points, the variables in which the slope is known.
    known: NDArray[np.bool_]
    #: How far each point lies outside the region that matters; 0 within it.
    remoteness: Array
    trend: Trend

    @cached_property
    def kept(self) -> NDArray[np.bool_]:
        """Which of all values and slopes are observations."""
        return np.r_[np.ones(len(self.z), dtype=bool), self.known.ravel()]

    @cached_property
    def owners(self) -> NDArray[np.intp]:
        """The point of each observation."""
        return np.r_[np.arange(len(self.z)), np.nonzero(self.known)[0]]

    @cached_property
    def terms(self) -> Array:
        slopes = self.trend.slopes(self.z[: len(self.known)]) if len(self.known) else ()
        return np.vstack([self.trend(self.z), *slopes])[self.kept]

    @cached_property
    def noises(self) -> Array:
        """The shapes of three noises: of values, of slopes, and of whatever is remote."""
        is_value = np.arange(self.owners.size) < len(self.z)
        return np.array([is_value, ~is_value, self.remoteness[self.owners] ** 3])


class Process:
    """The posterior for several outputs, which share all but a factor of their prior variance.

    Parameters
    ----------
    observed : ndarray, shape (observations, outputs)
    groups, noises : ndarray
        The variance of each group of the trend, and of each noise of the sites.
    factor : float, optional
        Of all those variances. By default it is the likeliest, for each output.
    """

    def __init__(
        self,
        sites: Sites,
        observed: Array,
        kernel: Kernel,
        groups: Array,
        noises: Array,
        factor: float | None = None,
    ) -> None:
        self.sites, self.kernel, self._noises = sites, kernel, noises
        self._prior = (groups / sites.trend.counts)[sites.trend.groups]
        self._stationary = self._among_observed(kernel)
        matrix = self._stationary + LEVEL * np.outer(sites.noises[0], sites.noises[0])
        matrix += (sites.terms * self._prior) @ sites.terms.T
        diagonal = np.diag_indices_from(matrix)
        matrix[diagonal] *= 1 + _JITTER * len(matrix)
        matrix[diagonal] += noises @ sites.noises
        self._factor = cholesky(matrix, lower=True, check_finite=False)
        self.weights = cho_solve((self._factor, True), observed, check_finite=False)
        self._likeliest = np.maximum(np.mean(observed * self.weights, axis=0), 1e-200)
        #: Each output's factor.
        self.variances = self._likeliest if factor is None else np.full(observed.shape[1], factor)

    @property
    def misfit(self) -> float:
        """Minus the logarithm of the likelihood, but for a constant."""
        volume = np.log(np.diag(self._factor)).sum()
        each = np.log(self.variances) + (self._likeliest / self.variances - 1)
        return float(np.sum(len(self.weights) / 2 * each + volume))

    def misfit_slopes(self) -> Array:
        """Return its derivatives in the logarithms of rates, rough, smooth, groups and noises."""
        sites, kernel, scaled = self.sites, self.kernel, self.weights / np.sqrt(self.variances)
        pull = (self.variances.size * self._inverse - scaled @ scaled.T) / 2
        full = pull
        if not sites.kept.all():
            full = np.zeros((sites.kept.size,) * 2)
            full[np.ix_(sites.kept, sites.kept)] = pull
        rough = np.vdot(pull, self._among_observed(Kernel(kernel.rates, kernel.rough, 0.0)))
        by_term = self._prior * np.sum(sites.terms * (pull @ sites.terms), axis=0)
        return np.r_[
            kernel.by_rates(sites.z, len(sites.known), full),
            rough,
            np.vdot(pull, self._stationary) - rough,
            np.bincount(sites.trend.groups, by_term, sites.trend.counts.size),
            self._noises * (sites.noises @ np.diag(pull)),
        ]

    def mean(self, z: Array) -> Array:
        level, packed, by_value, by_slope = self._expansion
        parts = (
            self.kernel.values(part, self.sites.z, by_value, by_slope)
            + self.sites.trend.values(part, packed)
            for part in self._chunks(z)
        )
        return level + np.vstack(list(parts))

    def gradients(self, z: Array, column: int) -> Array:
        _, packed, by_value, by_slope = (each[..., column] for each in self._expansion)
        parts = (
            self.kernel.gradients(part, self.sites.z, by_value, by_slope)
            + self.sites.trend.gradients(part, packed)
            for part in self._chunks(z)
        )
        return np.vstack(list(parts))

    def std(self, z: Array) -> Array:
        """Return the standard deviation of each output's noiseless value."""
        terms, explained = self._explained(z)
        prior = LEVEL + self.kernel.rough + self.kernel.smooth + terms**2 @ self._prior
        left = np.maximum(prior - np.sum(explained**2, axis=0), _JITTER * prior)
        return np.sqrt(np.outer(left, self.variances))

    def left_out(self) -> Array:
        """Return each value less its prediction from the other points alone (Dubrule 1983)."""
        count = len(self.sites.z)
        residuals = self.weights[:count] / np.diag(self._inverse)[:count, None]
        for i in range(len(self.sites.known)):
            own = np.flatnonzero(self.sites.owners == i)
            residuals[i] = np.linalg.solve(self._inverse[np.ix_(own, own)], self.weights[own])[0]
        return residuals

    @cached_property
    def _inverse(self) -> Array:
        lower = lapack.dpotri(self._factor, lower=True)[0]
        return lower + np.tril(lower, -1).T

    @cached_property
    def _expansion(self) -> tuple[Array, Array, Array, Array]:
        """The mean's level, its polynomial, and the kernel's weights for values and for slopes."""
        sites, count = self.sites, len(self.sites.z)
        by_slope = np.zeros((*sites.known.shape, self.variances.size))
        by_slope[sites.known] = self.weights[count:]
        packed = sites.trend.packed(self._prior[:, None] * (sites.terms.T @ self.weights))
        return LEVEL * self.weights[:count].sum(axis=0), packed, self.weights[:count], by_slope

    def _among_observed(self, kernel: Kernel) -> Array:
        matrix, kept = kernel.matrix(self.sites.z, len(self.sites.known)), self.sites.kept
        return matrix if kept.all() else matrix[np.ix_(kept, kept)]

    def _explained(self, z: Array) -> tuple[Array, Array]:
        sites, terms = self.sites, self.sites.trend(z)
        cross = self.kernel.against(z, sites.z, len(sites.known))[:, sites.kept]
        cross += LEVEL * sites.noises[0] + terms @ (sites.terms * self._prior).T
        return terms, solve_triangular(self._factor, cross.T, lower=True, check_finite=False)

    def _chunks(self, z: Array) -> list[Array]:
        rows = max(_CHUNK_ENTRIES // len(self.sites.z), 64)
        return [z[first : first + rows] for first in range(0, max(len(z), 1), rows)]
