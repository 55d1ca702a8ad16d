"""Whether the data contradict a fit."""

import numpy as np
from scipy.special import chdtrc, log_ndtr, ndtr, ndtri

from rbdo_mdao._arrays import TINY, Array
from rbdo_mdao.probability.fitting._likelihood import Likelihood

_KNOTS, _STEP = 81, 1e-5
_EXTREMES = 0.25  # Their share of the test's level. They seldom raise a false alarm on their own.


def p_value(fit: Likelihood) -> float:
    """Return about the chance that a sample of the fitted law would depart from it so far.

    The test is that of Anderson and Darling (1954), which weights the tails. Since it makes little
    of a single value, the least and the greatest are tested too.
    """
    data = fit.data
    # Ties show that values are rounded, so each stands for a range.
    gaps = np.diff(data.lower[data.exact]) if (data.counts[data.exact] > 1).any() else ()
    half = data.exact * min(gaps, default=0.0) / 2
    with np.errstate(all="ignore"):
        ends = np.array([data.lower - half, data.upper + half])
        z = np.where(np.isinf(ends), ends, fit.marginal.to_z(ends[..., None])[..., 0])
        extreme = -2 * np.expm1(data.count * log_ndtr(max(z[0].max(), -z[1].min())))
        return float(min(_anderson_darling(fit, ndtr(z)), extreme / _EXTREMES))


def _anderson_darling(fit: Likelihood, ends: Array) -> float:
    """A censored specimen counts by its chance to lie below each knot, given its `ends`.

    The covariance of those counts is that of a complete sample, less what censoring hides (Louis
    1982) and what fitting absorbs (Durbin 1973). Three moments give the test's law (Imhof 1961).
    """
    counts, total = fit.data.counts, fit.data.count
    knots = np.linspace(-1, 1, _KNOTS) * -ndtri(1 / (_KNOTS * total))
    u, first = ndtr(knots), np.minimum.outer(*[np.arange(_KNOTS)] * 2)
    below = np.clip((u - ends[0, :, None]) / (ends[1] - ends[0] + TINY)[:, None], 0, 1)
    hidden = (counts @ below)[first] - (counts * below.T) @ below
    covariance = total * (u[first] - np.outer(u, u)) - hidden

    by_cell = np.diff(_slopes(fit, knots), prepend=0, append=0) / np.diff(u, prepend=0, append=1)
    scores = covariance @ (steps := np.diff(by_cell).T)
    covariance -= scores @ np.linalg.pinv(steps.T @ scores) @ scores.T
    weights = np.gradient(u) / (u * (1 - u)) / total
    statistic, kernel = weights @ (counts @ below - total * u) ** 2, covariance * weights
    mean, second, third = (np.trace(np.linalg.matrix_power(kernel, k)) for k in (1, 2, 3))
    if not (third > 0 and second > _STEP**2):  # The fit can match any data of this kind.
        return 1.0
    freedom = second**3 / third**2
    return float(chdtrc(freedom, max((statistic - mean) * second / third + freedom, 0.0)))


def _slopes(fit: Likelihood, knots: Array) -> Array:
    """Return the derivative of the probability below each knot, in each fitted parameter."""
    x, ways = fit.marginal.to_x(knots[:, None]), _STEP * np.eye(3)[fit.family.free]
    ahead, behind = (
        fit.family.marginal(*fit.parameters(fit.maximum[0] + w)) for w in (ways, -ways)
    )
    return (ndtr(ahead.to_z(x)) - ndtr(behind.to_z(x))).T / _STEP
