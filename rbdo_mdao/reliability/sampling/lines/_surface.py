"""A cheap model of where parallel lines meet the failure surface.

It only says where to look and serves as a control variate, so a poor fit costs runs but adds no
bias.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from rbdo_mdao._arrays import Array
from rbdo_mdao.probability._law import Transform

_MOST_LINES = 300  # The fit uses the latest of them.
_PAIRS_UP_TO = 14  # variables
_BUMPS_UP_TO = 4
_POWERS_UP_TO = 150


@dataclass(frozen=True)
class Basis:
    """Functions of a line's position, in groups that are expected to be of like size."""

    transform: Transform
    point: Array
    direction: Array
    #: Positions about which bumps are placed, in few dimensions.
    centres: Array

    def __call__(self, across: Array) -> list[Array]:
        size = self.point.size
        # Models tend to be sums of effects of their own variables, not of the independent ones.
        normals = self.transform.marginal_normals
        z = np.clip(np.nan_to_num(normals(self.point + across) - normals(self.point)), -6, 6)
        squares = z * z
        weights = [np.ones(size) / np.sqrt(size), self.direction, self.direction**2]
        powers = [squares - 1, z * (squares - 3) / 2]
        groups = [np.ones((len(z), 1)), np.hstack([p @ np.transpose(weights) for p in powers])]
        groups.append(across)
        if size <= _POWERS_UP_TO:
            groups += powers
        if size <= _PAIRS_UP_TO:
            first, second = np.triu_indices(size, 1)
            groups += [z[:, first] * z[:, second], (squares * (squares - 6) + 3) / 5]
        if size <= _BUMPS_UP_TO:
            lengths = np.sum(across**2, axis=1)[:, None] + np.sum(self.centres**2, axis=1)
            distances = lengths - 2 * across @ self.centres.T
            groups += [np.exp(-distances * rate / max(size - 1, 1)) for rate in (0.5, 6.0)]
        return [group for group in groups if group.shape[1]]


def fit(groups: list[Array], y: Array, trust: Array, earlier: Array) -> Array:
    """Return coefficients by Bayesian regression that learns which terms matter (MacKay 1992).

    `trust` weighs the rows. Those marked `earlier` come from another design, so they are allowed
    an offset and a tilt of their own.
    """
    wanted = sum(group.shape[1] for group in groups)
    if earlier.any():
        groups = [*groups, groups[0] * earlier[:, None], groups[2] * earlier[:, None]]
    label = np.repeat(np.arange(len(groups)), [group.shape[1] for group in groups])
    x, y = (np.hstack(groups) * trust[:, None])[-_MOST_LINES:], (y * trust)[-_MOST_LINES:]
    prior, noise = 0.01 / np.bincount(label)[label], 1e-3
    for _ in range(8):
        solved = cho_solve(cho_factor((x * prior) @ x.T + noise * np.eye(len(y))), x)
        coefficients = prior * (y @ solved)
        known = prior * np.sum(x * solved, axis=0)  # how far the data decide each coefficient
        typical = (np.bincount(label, coefficients**2) + 1e-8) / (np.bincount(label, known) + 0.01)
        prior = np.minimum((coefficients**2 + 0.5 * typical[label]) / (known + 0.5), 10.0)
        misses = y - x @ coefficients
        noise = misses @ misses / max(len(y) - known.sum(), 0.5) + 1e-6
    return coefficients[:wanted]
