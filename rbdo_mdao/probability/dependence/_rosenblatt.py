"""Maps from independent standard normals u to dependent standard normals z."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import solve_triangular

from rbdo_mdao._arrays import Array


class Rosenblatt(ABC):
    """The Rosenblatt map of a copula: z[k] is the quantile u[k] of its law given z[:k].

    Arguments have shape (points, entries).
    """

    @abstractmethod
    def to_z(self, u: Array) -> Array:
        """Return the dependent normals."""

    @abstractmethod
    def to_u(self, z: Array) -> Array:
        """Invert `to_z`, for finite z."""

    @abstractmethod
    def pullback(self, u: Array, dg_dz: Array) -> Array:
        """Return dg/du."""

    @abstractmethod
    def log_density_gradient(self, z: Array) -> Array:
        """Return the gradient in z of the logarithm of the copula's density."""

    def add_pullback_slots(self, u: Array, dg_dz: Array, total: Array) -> None:  # noqa: B027
        """Add dg/dslot through a change of the copula itself, if it changes, to `total`."""

    def add_score_slots(self, z: Array, total: Array) -> None:  # noqa: B027
        """Add the score of a change of the copula itself, if it changes, to `total`."""


class GaussianMap(Rosenblatt):
    """z = L u, with L the Cholesky factor of a correlation matrix."""

    def __init__(self, factor: Array) -> None:
        self.factor = factor

    def to_z(self, u: Array) -> Array:
        return u @ self.factor.T

    def to_u(self, z: Array) -> Array:
        return solve_triangular(self.factor, z.T, lower=True, check_finite=False).T

    def pullback(self, u: Array, dg_dz: Array) -> Array:
        return dg_dz @ self.factor

    def log_density_gradient(self, z: Array) -> Array:
        return z - self.solve(z)

    def solve(self, z: Array) -> Array:
        """Return each row times the inverse of the correlation matrix."""
        u = self.to_u(z)
        return solve_triangular(self.factor, u.T, lower=True, trans="T", check_finite=False).T


def lower_factor(matrix: Array) -> Array | None:
    """Return the Cholesky factor of a correlation matrix, if it has one."""
    try:
        factor = np.asarray(np.linalg.cholesky(matrix), dtype=float)
    except np.linalg.LinAlgError:
        return None
    # Rounding lets an exactly singular matrix through with a tiny pivot.
    return factor if factor.diagonal().min() > 2e-7 else None


def cholesky(matrix: Array, subject: str, mend: str) -> Array:
    """Return that factor, or say why there is none."""
    if (factor := lower_factor(matrix)) is not None:
        return factor
    raise ValueError(
        f"{subject} is not positive definite: its smallest eigenvalue is "
        f"{np.linalg.eigvalsh(matrix)[0]:.3g}. {mend}"
    )
