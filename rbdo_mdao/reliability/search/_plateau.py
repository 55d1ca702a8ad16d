"""Outputs that sit exactly on their limit over a region, as a reserve clipped at zero does."""

from dataclasses import replace

import numpy as np
from numpy.linalg import norm

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._estimate import Estimate, Status
from rbdo_mdao.reliability._limit_state import LimitState, sides_of

_STRIDE = 0.3  # in u


def plateau(limit: LimitState, toward: Array | None = None) -> str | None:
    """Describe an output that scatters, yet stays on its limit a stride beyond a run that met it.

    It costs a run only if there was such a run. From the centre, the stride is away from `toward`.
    """
    response = limit.response
    for side in sides_of(limit) if response.on_limit else ():
        if (u := response.on_limit.get(side.row)) is None:
            continue
        centre, y = response.values(np.array([0 * u, u]), rows=side.rows)[:, side.row]
        if y == centre and not response.evaluator.scatters[side.row]:
            continue
        way = u if u.any() else np.ones(u.size) if toward is None else -toward
        beyond = u + _STRIDE * way / (norm(way) or 1.0)
        if response.values(beyond[None], rows=side.rows)[0, side.row] == y:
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
    if message := plateau(limit, estimate.u):
        return replace(estimate, status=Status.DOUBTFUL, message=message, clipped=True)
    return estimate
