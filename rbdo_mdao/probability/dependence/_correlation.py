"""Checks on correlations given as one number or as a matrix."""

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.probability.dependence._rosenblatt import cholesky, lower_factor
from rbdo_mdao.probability.distributions._parameters import as_numbers

_ROUND_OFF = 1e-7  # An eigenvalue may be this far below zero, as from single precision.
CONTRADICTION = "No variables can have all these correlations at once; weaken or complete them."


def as_constant(value: object, label: str) -> Array:
    """Return a parameter of dependence, which cannot be an input."""
    if isinstance(value, str):
        raise TypeError(
            f"{label} must be a number, not {value!r}: only the parameters of a distribution "
            "can name an input."
        )
    return as_numbers(value, label)


def is_singular(rho: Array) -> bool:
    """Return whether a matrix is a valid correlation, but with no Cholesky factor for round-off."""
    if not rho.ndim or lower_factor(rho) is not None:
        return False
    return lower_factor(rho + _ROUND_OFF * np.eye(len(rho))) is not None


def as_correlation(value: object, label: str, *, definite: bool = True) -> Array:
    """Return one coefficient, or a symmetric matrix of them with a unit diagonal.

    Without `definite`, a matrix may be singular.
    """
    rho = pairs = as_constant(value, label)
    if rho.ndim:
        if rho.shape != (len(rho), len(rho)) or len(rho) < 2:
            raise ValueError(
                f"{label} must be one number or a square matrix, but has shape {rho.shape}."
            )
        if not np.allclose(rho.diagonal(), 1, rtol=0, atol=1e-10):
            raise ValueError(
                f"{label} must have ones on its diagonal, not {rho.diagonal()}. Divide a "
                "covariance matrix by the standard deviations."
            )
        pairs = rho[~np.eye(len(rho), dtype=bool)]
    if (outside := pairs[~(np.abs(pairs) < 1)]).size:
        mend = " Make one variable random and compute the other from it in the model."
        raise ValueError(
            f"{label} must lie strictly between -1 and 1, not {outside[0]:.10g}."
            + (mend if abs(outside[0]) == 1 else "")
        )
    if rho.ndim:
        i, j = np.unravel_index(np.argmax(np.abs(rho - rho.T)), rho.shape)
        if abs(rho[i, j] - rho[j, i]) > 1e-10:
            raise ValueError(
                f"{label} must be symmetric, but [{i}, {j}] is {rho[i, j]:.10g} and "
                f"[{j}, {i}] is {rho[j, i]:.10g}."
            )
        rho = (rho + rho.T) / 2
        np.fill_diagonal(rho, 1.0)
        if definite or not is_singular(rho):
            cholesky(rho, label, CONTRADICTION)
        rho.flags.writeable = False
    return rho


def as_matrix(rho: Array, size: int, label: str) -> Array:
    """Return the matrix of correlations among `size` entries."""
    if not rho.ndim:
        return np.where(np.eye(size, dtype=bool), 1.0, rho)
    if len(rho) != size:
        raise ValueError(
            f"{label} is a {len(rho)} by {len(rho)} matrix, but the variables have {size} "
            "entries. Give one row and column for each entry, in order."
        )
    return rho
