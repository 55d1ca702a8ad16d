"""Native parameters from a mean and a spread. Every function here accepts a complex step."""

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special

from rbdo_mdao._arrays import Array
from rbdo_mdao.probability._special import solve_increasing
from rbdo_mdao.probability.distributions._parameters import Values

Pair = tuple[Array, Array]

# The Taylor series of log Gamma(1 + 2 t) - 2 log Gamma(1 + t), divided by t^2.
_ORDERS = np.arange(2, 20)
_WEIBULL_SERIES = (-1.0) ** _ORDERS * special.zeta(_ORDERS) * (2.0**_ORDERS - 2) / _ORDERS


def mean_and_std(given: Values) -> Pair:
    mean = given["mean"]
    return mean, given["std"] if "std" in given else given["cov"] * mean * np.sign(mean.real)


def _mean_and_cov(given: Values) -> Pair:
    # A given cov is used as it is, so that the shape is exactly independent of the mean.
    mean = given["mean"]
    return mean, given["cov"] if "cov" in given else given["std"] / mean


def lognormal(given: Values) -> Pair:
    mean, cov = _mean_and_cov(given)
    variance = special.log1p(cov * cov)
    return np.log(mean) - variance / 2, np.sqrt(variance)


def uniform(given: Values) -> Pair:
    mean, std = mean_and_std(given)
    return mean - np.sqrt(3) * std, mean + np.sqrt(3) * std


def gumbel(given: Values) -> Pair:
    mean, std = mean_and_std(given)
    scale = std * np.sqrt(6) / np.pi
    return mean - np.euler_gamma * scale, scale


def gamma(given: Values) -> Pair:
    mean, cov = _mean_and_cov(given)
    return 1 / (cov * cov), mean * cov * cov


def beta(given: Values) -> Pair:
    mean, std = mean_and_std(given)
    below, above = mean - given["lower"], given["upper"] - mean
    total = (below * above / (std * std) - 1) / (below + above)
    return below * total, above * total


def weibull(given: Values) -> Pair:
    """Solve 1 + cov^2 = Gamma(1 + 2 t) / Gamma(1 + t)^2 for t = 1 / shape."""
    mean, cov = _mean_and_cov(given)
    target = np.log(special.log1p(cov * cov))

    def residual(log_t: Array) -> Pair:
        t = np.exp(log_t)
        direct = special.gammaln(1 + 2 * t) - 2 * special.gammaln(1 + t)
        direct_slope = 2 * t * (special.digamma(1 + 2 * t) - special.digamma(1 + t))
        small = t < 0.05
        value = np.where(small, t * t * polyval(t, _WEIBULL_SERIES), direct)
        slope = np.where(small, t * t * polyval(t, _ORDERS * _WEIBULL_SERIES), direct_slope)
        return np.log(value) - target.real, slope / value

    low = (target.real - np.log(_WEIBULL_SERIES[0])) / 2
    log_t = solve_increasing(residual, low, low - 1, low + 5)
    # One more Newton step carries the imaginary part, and so the implicit derivative.
    t = np.exp(log_t + (target - target.real) / residual(log_t)[1])
    log_gamma = special.gammaln(1 + t.real) + special.digamma(1 + t.real) * (t - t.real)
    return 1 / t, mean * np.exp(-log_gamma)
