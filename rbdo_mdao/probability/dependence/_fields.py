"""Random fields: many correlated entries, as a few independent modes (Karhunen and Loeve)."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import eigh

from rbdo_mdao._arrays import Array
from rbdo_mdao._errors import suggest
from rbdo_mdao.probability.distributions._parameters import as_numbers

MAX_POINTS, MAX_MODES = 50_000, 1000
MAX_MATRIX = 5000  # rows of a correlation that is given in full
KEPT_OF_A_MATRIX = 0.9999
#: The correlation at a distance, in lengths.
KERNELS: dict[str, Callable[[Array], Array]] = {
    "squared-exponential": lambda r: np.exp(-(r**2)),
    "exponential": lambda r: np.exp(-r),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
}


class Field:
    """The standard normals behind some variables are ``modes @ amplitudes``."""

    def __init__(self, names: Iterable[str], modes: Array) -> None:
        self.names, self.modes = tuple(names), modes


def modes_of_kernel(coordinates: ArrayLike, length: ArrayLike, kernel: Any, kept: float) -> Array:
    """Return the modes, by a pivoted Cholesky factor (Harbrecht, Peters and Schneider 2012).

    It takes one column of the matrix for each mode, and never the whole.
    """
    if not callable(kernel) and kernel not in KERNELS:
        raise ValueError(f"kernel={kernel!r} is not known. {suggest(str(kernel), KERNELS)}")
    if not (isinstance(kept, float) and 0.5 <= kept < 1):
        raise ValueError(f"kept={kept!r} is a share of the variance; give from 0.5 to below 1.")
    points, correlation = _in_lengths(coordinates, length), KERNELS.get(kernel, kernel)
    factor = np.zeros((min(len(points), 2 * MAX_MODES), len(points)))
    left, count = np.ones(len(points)), 0
    while left.max() > (1 - kept) / 2 and count < len(factor):
        pivot = int(np.argmax(left))
        column = correlation(np.linalg.norm(points - points[pivot], axis=1))
        factor[count] = (column - factor[:count, pivot] @ factor[:count]) / np.sqrt(left[pivot])
        left -= factor[count] ** 2
        count += 1
        if not (left.min() > -1e-6 and abs(column[pivot] - 1) < 1e-9):
            raise ValueError("the kernel gives no valid correlation at these points; try another.")
    axes = np.linalg.eigh(factor[:count] @ factor[:count].T)[1][:, ::-1]
    return _leading(factor[:count].T @ axes, kept, "lower kept, or give a smoother kernel")


def modes_of_matrix(correlation: Array) -> Array:
    """Return the modes of a matrix. Those of a negative eigenvalue are left out."""
    values, vectors = eigh(correlation, subset_by_value=(1e-12, np.inf))
    modes = (vectors * np.sqrt(values))[:, ::-1]
    return _leading(modes, KEPT_OF_A_MATRIX, "use add_random_field with a lower kept")


def _leading(modes: Array, kept: float, mend: str) -> Array:
    """Return the first that give every point the share `kept` of its variance, scaled to all."""
    enough = np.cumsum(modes**2, axis=1).min(axis=0) >= kept
    if not enough[:MAX_MODES].any():
        raise ValueError(
            f"the field needs more than {MAX_MODES} modes to keep {kept:.2%} of its variance; "
            f"{mend}."
        )
    modes = modes[:, : np.argmax(enough) + 1]
    signs = np.sign(modes[np.argmax(abs(modes) > abs(modes).max(0) / 2, 0), range(len(modes.T))])
    return signs * modes / np.linalg.norm(modes, axis=1, keepdims=True)


def _in_lengths(coordinates: ArrayLike, length: ArrayLike) -> Array:
    points, lengths = as_numbers(coordinates, "coordinates"), as_numbers(length, "length")
    if not points.ndim or not np.isfinite(points).all():
        raise ValueError("coordinates must be finite: one number, or one row, for each entry.")
    points = points.reshape(-1, points.shape[-1] if points.ndim > 1 else 1)
    if len(points) > MAX_POINTS:
        raise ValueError(f"a field has at most {MAX_POINTS:,} points, not {len(points):,}.")
    if lengths.shape not in ((), points.shape[1:]) or not (lengths > 0).all():
        raise ValueError(
            f"length={length!r} must be positive: one number, or one for each of the "
            f"{points.shape[1]} coordinates."
        )
    return points / lengths
