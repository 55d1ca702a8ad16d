"""Outputs that sit exactly on their limit over a region, as a reserve clipped at zero does."""

from dataclasses import replace

import numpy as np
from numpy.linalg import norm

from rbdo_mdao.reliability._estimate import Estimate, Status
from rbdo_mdao.reliability._limit_state import LimitState, sides_of
from rbdo_mdao.reliability.search._guesses import random_direction

_STRIDE = 0.3  # in u


def plateau(limit: LimitState) -> str | None:
    """Describe an output that scatters, yet stays on its limit a stride beyond a run that met it.

    It costs a run only if there was such a run. From the centre, it strides both ways.
    """
    response = limit.response
    for side in sides_of(limit) if response.on_limit else ():
        if (u := response.on_limit.get(side.row)) is None:
            continue
        centre, y = response.values(np.array([0 * u, u]), rows=side.rows)[:, side.row]
        if y == centre and not response.evaluator.scatters[side.row]:
            continue
        ways = u[None] if u.any() else np.outer([1, -1], random_direction(u.size, 0))
        beyond = u + _STRIDE * ways / norm(ways[0])
        if (response.values(beyond, rows=side.rows)[:, side.row] == y).any():
            return (
                f"the output sits exactly on its limit of {y:g} over a region, which counts as "
                "safe. If it is clipped there, return it unclipped, or else move the limit a little"
            )
    return None


def checked_for_plateau(estimate: Estimate, limit: LimitState) -> Estimate:
    """Return an estimate, as doubtful if it rests on a plateau."""
    if not limit.response.on_limit:
        return estimate
    sampled = estimate.u is None and estimate.exact_pf is None
    found_edge = estimate.downhill is not None and estimate.downhill.any()
    from_centre = not all(u.any() for u in limit.response.on_limit.values())
    if estimate.status.trusted and (found_edge or sampled) and not from_centre:
        return estimate
    if message := plateau(limit):
        return replace(estimate, status=Status.DOUBTFUL, message=message, clipped=True)
    return estimate
