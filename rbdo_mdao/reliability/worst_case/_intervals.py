"""The lowest value of a function of the unknowns, over their intervals."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm
from scipy.optimize import minimize

from rbdo_mdao._arrays import Array
from rbdo_mdao.probability.joint._unknowns import Unknowns
from rbdo_mdao.reliability._limit_state import LimitState

_MOST_STEPS = 25
_MOST_FLIPS = 8  # Intervals that are moved to their other end, one at a time.
_FINE, _FINER_BY = 12, 4  # further points where the first ones surprise; and more for each interval
_SURPRISE = 0.35  # of the change that the slopes predict
#: In the index, a gain that is worth a move.
WORTH = 1e-3


@dataclass(frozen=True)
class Scan:
    #: The lowest case that was met, if it is lower than the start.
    lower: Array | None
    #: Whether the slopes at the start explained every value.
    plain: bool


def corner(unknowns: Unknowns, case: Array, slopes: Array) -> Array:
    """Return the case that is lowest for a linear function."""
    ranged, case = unknowns.ranged, case.copy()
    ends = np.where(slopes > 0, unknowns.lower, unknowns.upper)
    case[ranged] = np.where(slopes != 0, ends, case)[ranged]
    return case


def descend(
    unknowns: Unknowns, case: Array, function: Callable[[Array], tuple[float, Array]], tol: float
) -> tuple[Array, bool]:
    """Return the nearest minimum of a function that gives its slopes, and whether it got there."""
    ranged = unknowns.ranged
    lower, width = unknowns.lower[ranged], (unknowns.upper - unknowns.lower)[ranged]
    start, seen = (case[ranged] - lower) / width, []

    def in_shares(shares: Array) -> tuple[float, Array]:
        at = case if np.array_equal(shares, start) else _at_shares(unknowns, case, shares)
        value, slopes = function(at)
        seen.append((value, at))
        return value, slopes[ranged] * width

    options = {"gtol": tol, "ftol": tol**2 / 100, "maxfun": _MOST_STEPS, "maxls": 6}
    bounds = [(0.0, 1.0)] * ranged.size
    found = minimize(in_shares, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return min(seen, key=lambda each: each[0])[1], found.status != 1


def scan(unknowns: Unknowns, case: Array, slopes: Array, change: Callable[[Array], float]) -> Scan:
    """Look at the other ends of the intervals and between them; more closely after a surprise."""
    from scipy.stats import qmc

    ranged = unknowns.ranged
    lower, width = unknowns.lower[ranged], (unknowns.upper - unknowns.lower)[ranged]
    low = np.round((corner(unknowns, case, slopes)[ranged] - lower) / width)
    flips = np.eye(low.size)[np.argsort(abs(slopes[ranged] * width))[:_MOST_FLIPS]]
    inside = qmc.Halton(low.size, seed=0).random(2 + _FINE + _FINER_BY * min(low.size, _MOST_FLIPS))

    def tried(shares: Array) -> tuple[list[Array], Array, bool]:
        cases = [_at_shares(unknowns, case, each) for each in np.unique(shares, axis=0)]
        changes = np.array([change(each) if (each != case).any() else 0.0 for each in cases])
        missed = abs(changes - (np.array(cases) - case) @ slopes)
        allowed = _SURPRISE * abs(slopes[ranged] * width).sum() + WORTH
        return cases, changes, bool((missed <= allowed).all())

    cases, changes, plain = tried(np.vstack([low, 1 - low, abs(low - flips), inside[:2]]))
    if not plain:
        more, further, _ = tried(inside[2:])
        cases, changes = cases + more, np.r_[changes, further]
    changes = np.nan_to_num(changes, nan=-np.inf)  # A run that fails is the worst of all.
    return Scan(cases[np.argmin(changes)] if changes.min() < -WORTH else None, plain)


def change_at(limit: LimitState, u: Array, start: Array | None = None) -> Callable[[Array], float]:
    """Return how the index changes with the case, judged by one run at a point.

    The change is from the limit state's own case at `start`, by default the same point.
    """
    start = u if start is None else start
    value, slope = limit.value(start), norm(limit.gradient(start)) or limit.scale or 1.0

    def change(case: Array) -> float:
        y = limit.response.given(case).values(u[None], rows=limit.rows)
        return float((limit.of_outputs(y).item() - value) / slope)

    return change


def opposite(unknowns: Unknowns, case: Array) -> Array:
    """Return the corner that is farthest from a case."""
    return corner(unknowns, case, case - unknowns.usual)


def _at_shares(unknowns: Unknowns, case: Array, shares: Array) -> Array:
    ranged, case = unknowns.ranged, case.copy()
    case[ranged] = (1 - shares) * unknowns.lower[ranged] + shares * unknowns.upper[ranged]
    return case
