"""The probability of leaving a safe range on either side."""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from rbdo_mdao.reliability._estimate import Estimate, Value


def either_side(first: Estimate, second: Estimate) -> Estimate:
    """Return the estimate for two failure events that exclude each other, whose pf add up.

    The design point and the quantile are those of the likelier side.
    """
    near, far = sorted((first, second), key=lambda e: (e.beta.value, e.index.value))
    if far.exact_pf is not None or near.exact_pf is not None:
        return near
    beta = _summed(near.beta, far.beta)
    if beta is near.beta:
        return near
    verdict = far if near.status.trusted and not far.status.trusted else near
    errors = [e.standard_error for e in (near, far) if e.standard_error is not None]
    slope_errors = [e.gradient_error for e in (near, far) if e.gradient_error]
    return replace(
        near,
        index=beta,  # Each side's stand-in has its zero where that side alone meets the target.
        true_index=None,
        status=verdict.status,
        message=verdict.message,
        standard_error=sum(errors) if errors else None,
        gradient_error=(lambda: np.sum([e() for e in slope_errors], 0)) if slope_errors else None,
    )


def _summed(near: Value, far: Value) -> Value:
    """Return the index of the sum of two probabilities; `near` itself if the other is nothing."""
    a, b = near.value, far.value
    if a >= 0:
        index = -ndtri_exp(np.logaddexp(log_ndtr(-a), log_ndtr(-b)))
    else:  # Work with the probability of being safe, which keeps its digits.
        taken = np.exp(min(log_ndtr(-b) - log_ndtr(a), 0.0))
        index = ndtri_exp(log_ndtr(a) + np.log1p(-min(taken, 1 - 1e-9)))
    if not np.isfinite(index):
        return near
    # Each side's weight is the ratio of its normal density to that of the sum.
    weights = [np.exp(min((index**2 - side**2) / 2, 50.0)) for side in (a, b)]
    if weights[1] < 1e-12:
        return near
    return Value(
        float(index), lambda: weights[0] * near.derivative() + weights[1] * far.derivative()
    )
