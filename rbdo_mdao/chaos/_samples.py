"""Checks on the points, values and weights from which a basis or a fit is made."""

import numpy as np

from rbdo_mdao._arrays import Array, Indices


def as_points(x: Array, size: int) -> Array:
    """Return points at which to evaluate. Complex ones stay so, for the complex step."""
    points = np.asarray(x, dtype=complex if np.iscomplexobj(x) else float)
    if points.ndim != 2 or points.shape[1] != size:
        raise ValueError(f"x must have shape (points, {size}), not {points.shape}.")
    return points


def as_table(name: str, given: Array, rows: int | None = None) -> Array:
    """Return a copy of a finite array with a row for each sample."""
    table = np.array(given, dtype=float, order="C")
    if table.ndim != 2 or not table.size or rows not in (None, len(table)):
        raise ValueError(
            f"{name} must have shape ({rows or 'points'}, columns), not {table.shape}."
        )
    for row, column in np.argwhere(~np.isfinite(table))[:1]:
        raise ValueError(f"{name}[{row}, {column}] is {table[row, column]}. Leave that sample out.")
    return table


def as_weights(given: Array | None, rows: int) -> Array:
    """Return weights that sum to one."""
    weights = np.ones(rows) if given is None else np.asarray(given, dtype=float)
    if weights.shape != (rows,):
        raise ValueError(f"weights must have shape ({rows},), not {weights.shape}.")
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.max() > 0):
        raise ValueError(
            "weights must be finite, not negative and not all zero, but they run from "
            f"{weights.min():g} to {weights.max():g}."
        )
    return weights / weights.sum()


def highest_degrees(x: Array, weights: Array) -> Indices:
    """Return the degree each column can carry: one less than its number of distinct values."""
    ordered = np.sort(x[weights > 0], axis=0)
    return (np.diff(ordered, axis=0) > 4 * np.spacing(np.abs(ordered[1:]))).sum(axis=0)


def require_degrees(
    x: Array, weights: Array, degrees: Indices, labels: Indices | None = None
) -> None:
    """Refuse a column with too few distinct values. `labels` numbers the columns in messages."""
    highest = highest_degrees(x, weights)
    for i in np.flatnonzero(highest < degrees)[:1]:
        label = i if labels is None else labels[i]
        if highest[i] == 0:
            raise ValueError(
                f"Input {label} is {x[weights.argmax(), i]:.10g} in every sample, so its effect "
                "cannot be fitted. Vary it, or leave it out."
            )
        raise ValueError(
            f"Input {label} takes only {highest[i] + 1} distinct values, too few for degree "
            f"{degrees[i]}. Add samples at other values, or lower the order to {highest[i]}."
        )
