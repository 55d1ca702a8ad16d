"""One-sided finite differences that stay inside the support of the inputs."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from rbdo_mdao._arrays import Array, Indices

_BATCH_ENTRIES = 2**22  # A stencil is a square matrix: 10,000 inputs would take 800 MB at once.


@dataclass(frozen=True)
class Stencil:
    """How far each input may be moved. Every array has shape (M,).

    Attributes
    ----------
    scale : ndarray
        Typical variation: about a standard deviation, or a tenth of a parameter's value.
    lower, upper : ndarray
        The support, which no step leaves.
    random : int, optional
        How many of the inputs, from the first, are random; by default all.
    counted : ndarray of int, optional
        The inputs that take only certain values, and so are never moved.
    """

    scale: Array
    lower: Array
    upper: Array
    random: int | None = None
    counted: Indices = field(default_factory=lambda: np.zeros(0, dtype=np.intp))

    def typical(self, x: Array) -> Array:
        """Return ``scale``, with a stand-in wherever it is zero or infinite."""
        usable = np.isfinite(self.scale) & (self.scale > 0)
        return np.where(usable, self.scale, np.where(x == 0, 0.1, 0.1 * np.abs(x)))

    def fit(self, x: Array, step: Array) -> Array:
        """Return a step from x, reversed or else shortened wherever it would leave the support."""
        above, below = self.upper - x, x - self.lower
        ahead, behind = np.where(step > 0, above, below), np.where(step > 0, below, above)
        room = np.where(above > below, above, -below) / 2
        length = np.abs(step)
        # A support that is a single value has no inside to stay in.
        stay = (length < ahead) | (self.lower >= self.upper)
        step = np.where(stay, step, np.where(length < behind, -step, room))
        step[self.counted] = 0.0
        return step


def relative_steps(x: Array, stencil: Stencil, step: float) -> Array:
    """Return that share of each input's size, which is held to between one and ten scales."""
    scale, size = stencil.typical(x), np.abs(x)
    # Far from the origin, balance the rounding error eps |x| / h and the truncation h / scale.
    least = np.maximum(np.sqrt(np.spacing(size) * scale), 4 * np.spacing(size))
    return np.maximum(step * np.clip(size, scale, 10 * scale), least)


def differences(
    values: Callable[[Array], Array],
    x: Array,
    rows: Indices,
    columns: Indices,
    stencil: Stencil,
    steps: Array,
) -> Array:
    """Return forward differences of ``values``, or backward ones where a forward run fails."""
    y = values(x[None])[0, rows]
    slopes = np.full((len(rows), len(columns)), np.nan)
    slopes[:, np.isin(columns, stencil.counted)] = 0.0
    forward = stencil.fit(x, steps)
    batch = max(1, _BATCH_ENTRIES // max(len(x), 1))
    # Both ends are the same where there is room on one side only; the cache then has the run.
    for moved in (x + forward, x + stencil.fit(x, -forward)):
        missing = np.flatnonzero(np.isnan(slopes[np.isfinite(y)]).any(axis=0))
        for start in range(0, len(missing), batch):
            chosen = missing[start : start + batch]
            inputs = columns[chosen]
            points = np.tile(x, (len(chosen), 1))
            points[np.arange(len(chosen)), inputs] = moved[inputs]
            with np.errstate(all="ignore"):
                found = (values(points)[:, rows] - y).T / (moved - x)[inputs]
            slopes[:, chosen] = np.where(np.isnan(slopes[:, chosen]), found, slopes[:, chosen])
    return slopes
