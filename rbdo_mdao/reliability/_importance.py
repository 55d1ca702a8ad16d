"""Importance factors that belong to the physical variables, whatever their order."""

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.probability.joint._law import Transform


def importance_factors(transform: Transform, u: Array, downhill: Array) -> Array:
    """Return each variable's share of the squared gradient of g in the marginal normals z.

    For independent variables z is u, and these are the squared direction cosines. For dependent
    ones each u mixes several variables, so the gradient is carried over to z.
    """
    gradient = downhill.copy()
    for block in transform.blocks:
        if block.copula is not None:
            own = u[block.columns]
            steps = 1e-5 * np.eye(own.size)
            dz_du = block.marginal_normals(own + steps) - block.marginal_normals(own - steps)
            gradient[block.columns] = np.linalg.lstsq(
                dz_du / 2e-5, downhill[block.columns], rcond=None
            )[0]
    return gradient**2 / (gradient @ gradient or 1.0)
