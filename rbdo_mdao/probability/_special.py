"""Elementary functions of probabilities that keep their digits in both tails.

A probability travels as its standard normal quantile z, or as a logarithm, and never as a
number close to one.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from rbdo_mdao._arrays import Array

# The tail probability of this z is about the smallest normal float.
REACH = 37.5
# Below the exponential of this, 1 + y rounds to 1 and first-order expansions are exact.
LOG_TINY = -40.0


def finite_exp(a: Array) -> Array:
    """Return exp(a), held below overflow with room for a few sums."""
    return np.exp(np.minimum(a, 700.0))


def quiet_log(y: Array) -> Array:
    """Return log(y), which is -inf for zero and below."""
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(y, 0.0))


def log_phi(z: Array) -> Array:
    """Return the logarithm of the standard normal density."""
    return -0.5 * (z * z + np.log(2 * np.pi))


def softplus(a: Array) -> Array:
    """Return log(1 + exp(a))."""
    return np.maximum(a, 0.0) + np.log1p(np.exp(-np.abs(a)))


def log_softplus(a: Array) -> Array:
    """Return log(log(1 + exp(a)))."""
    return np.where(a < LOG_TINY, a, quiet_log(softplus(a)))


def log_complement(a: Array) -> Array:
    """Return log(1 - exp(-exp(a)))."""
    return np.where(a < LOG_TINY, a, quiet_log(-np.expm1(-finite_exp(a))))


def log_difference(a: Array, b: Array) -> Array:
    """Return log(exp(a) - exp(b)), which is -inf unless a exceeds b."""
    with np.errstate(invalid="ignore"):
        return np.where(a > b, a + quiet_log(-np.expm1(np.minimum(b - a, 0.0))), -np.inf)


def loglog(z: Array) -> Array:
    """Return log(-log Phi(z))."""
    result = quiet_log(-log_ndtr(z))
    far = z > 9
    result[far] = log_ndtr(-z[far])
    return result


def z_from_loglog(a: Array) -> Array:
    """Invert `loglog`."""
    with np.errstate(over="ignore"):
        z = ndtri_exp(-np.exp(a))
    far = a < LOG_TINY
    z[far] = -ndtri_exp(a[far])
    return z


def z_from_tails(log_below: Array, log_above: Array) -> Array:
    """Return z from log Phi(z) and log Phi(-z), trusting the smaller."""
    z = ndtri_exp(np.minimum(np.minimum(log_below, log_above), 0.0))
    return np.where(log_below <= log_above, z, -z)


def solve_increasing(
    residual: Callable[[Array], tuple[Array, Array]], start: Array, low: Array, high: Array
) -> Array:
    """Return the bracketed roots of many increasing functions of arguments of order one or more.

    `residual` returns values and slopes. Newton's step is taken when it stays in the bracket
    and shrinks fast enough; otherwise the bracket is halved.
    """
    root = start
    last = earlier = 2 * (high - low)
    done = np.zeros(root.shape, dtype=bool)
    for _ in range(200):
        value, slope = residual(root)
        low, high = np.where(value < 0, root, low), np.where(value > 0, root, high)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            step = np.where(value == 0, 0.0, -value / slope)
        tolerance = 1e-12 * (1 + np.abs(root))
        useful = (root + step >= low) & (root + step <= high) & (2 * np.abs(step) <= earlier)
        step = np.where(useful | (np.abs(step) <= tolerance), step, (low + high) / 2 - root)
        root = np.where(done, root, root + step)
        earlier, last = last, np.abs(step)
        done |= ~(last > tolerance)
        if done.all():
            return root
    raise ArithmeticError("A bracketed root search did not converge.")
