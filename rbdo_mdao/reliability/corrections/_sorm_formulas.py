"""Approximations of the probability beyond a paraboloid, for an index of at least zero.

A positive curvature bends the limit state away from the origin. Each formula returns the logarithm
of its ratio to FORM's probability, or NaN outside its range.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import erfcx

from rbdo_mdao._arrays import Array


def breitung(beta: float, curvatures: Array) -> float:
    """Breitung (1984): exact as beta grows with ``beta * curvatures`` fixed."""
    return _log_product(beta, curvatures)


def hohenbichler(beta: float, curvatures: Array) -> float:
    """Hohenbichler and Rackwitz (1988): also exact to first order in the curvatures."""
    return _log_product(_hazard(beta), curvatures)


def tvedt(beta: float, curvatures: Array) -> float:
    """Tvedt (1983): Breitung's term and two more."""
    first = _log_product(beta, curvatures)
    second = np.exp(_log_product(beta + 1, curvatures) - first)
    third = np.exp(-np.log(1 + (beta + 1j) * curvatures).sum() / 2 - first).real
    return first + _log(1 + (beta - _hazard(beta)) * (1 - second + (beta + 1) * (1 - third)))


def cai_elishakoff(beta: float, curvatures: Array) -> float:
    """Cai and Elishakoff (1994): the series in the curvatures, to third order."""
    s1, s2, s3 = (np.sum(curvatures**power) for power in (1, 2, 3))
    # The first three moments of the paraboloid's offset, from its cumulants.
    mean = s1 / 2
    square = mean**2 + s2 / 2
    cube = mean**3 + 1.5 * mean * s2 + s3
    return _log(1 - _hazard(beta) * (mean - beta * square / 2 + (beta**2 - 1) * cube / 6))


FORMULAS: dict[str, Callable[[float, Array], float]] = {
    "breitung": breitung,
    "hohenbichler": hohenbichler,
    "tvedt": tvedt,
    "cai-elishakoff": cai_elishakoff,
}


def _hazard(beta: float) -> float:
    """Return phi(beta) / Phi(-beta)."""
    return float(np.sqrt(2 / np.pi) / erfcx(beta / np.sqrt(2)))


def _log_product(rate: float, curvatures: Array) -> float:
    terms = rate * curvatures
    return float(-np.log1p(terms).sum() / 2) if terms.min() > -1 else np.nan


def _log(ratio: float) -> float:
    return float(np.log(ratio)) if ratio > 0 else np.nan
