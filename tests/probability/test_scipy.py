"""SciPy distributions as marginals, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import log_ndtr, ndtr

from rbdo_mdao.probability.distributions._families import Normal, as_distribution

Z = np.array([-20, -9.3, -5, -1, 0, 2, 5, 9.3, 20])[:, None]
new_style = pytest.mark.skipif(not hasattr(stats, "make_distribution"), reason="needs SciPy 1.15")


class LogisticWithoutInverse(stats.rv_continuous):
    def _pdf(self, x):
        return 0.25 / np.cosh(x / 2) ** 2

    def _cdf(self, x):
        return (1 + np.tanh(x / 2)) / 2


class ParetoWithoutUpperTail(stats.rv_continuous):
    def _pdf(self, x):
        return 3 / (1 + x) ** 4

    def _cdf(self, x):
        return -np.expm1(-3 * np.log1p(x))

    def _ppf(self, q):
        return np.expm1(-np.log1p(-q) / 3)


@pytest.mark.parametrize(
    "source, quantile",
    [
        (stats.norm, lambda z: z),
        (stats.lognorm(s=0.5, scale=2), lambda z: 2 * np.exp(z / 2)),
        (stats.cauchy(), lambda z: np.sign(z) / np.tan(np.pi * ndtr(-np.abs(z)))),
        (stats.fisk(3), lambda z: np.exp((log_ndtr(z) - log_ndtr(-z)) / 3)),
        (stats.lomax(0.2), lambda z: np.expm1(-5 * log_ndtr(-z))),
        (stats.triang(1), lambda z: np.sqrt(ndtr(z))),
        (stats.triang(0, loc=-1), lambda z: -np.sqrt(ndtr(-z))),
        (LogisticWithoutInverse(), lambda z: log_ndtr(z) - log_ndtr(-z)),
        (ParetoWithoutUpperTail(a=0), lambda z: np.expm1(-log_ndtr(-z) / 3)),
    ],
)
def test_tails_match_closed_forms(transform, source, quantile):
    at = transform({"x": source})
    z = Z[(Z != 0) & (np.abs(Z) < 10)][:, None]
    # SciPy shifts x to the standard interval, which costs the digits near an end.
    shifted = 3e-16 if np.isfinite(at.support).all() else 0
    assert_allclose(at.to_x(z), quantile(z), rtol=1e-9, atol=shifted)
    resolved = z[np.abs(z) < (6 if shifted else 10)][:, None]
    assert_allclose(at.to_u(quantile(resolved)), resolved, rtol=1e-9)
    x = at.to_x(np.linspace(-37, 37, 149)[:, None])
    assert np.isfinite(x).all()
    assert np.all(np.diff(x, axis=0) >= 0)


def test_slope(transform):
    assert_allclose(transform({"x": stats.lognorm(0.5)}).pullback(Z, [1.0]), np.exp(Z / 2) / 2)


def test_array_parameters_broadcast_to_the_variable(transform):
    at = transform({"x": stats.norm([[1], [5]], 2)}, shapes={"x": (2, 3)})
    u = np.random.default_rng(0).normal(scale=6, size=(20, 6))
    assert_allclose(at.to_x(u), np.repeat([1, 5], 3) + 2 * u)
    assert_allclose(at.to_u(at.to_x(u)), u)


def test_histogram(transform):
    at = transform({"x": stats.rv_histogram(([1, 3], [0, 1, 2]), density=False)})
    z = stats.norm.ppf([[1e-20], [0.125], [0.625]])
    assert_allclose(at.to_x(z)[:, 0], [4e-20, 0.5, 1.5])
    assert_allclose(np.ravel(at.support), [0, 2])


@new_style
def test_new_style_objects(transform):
    gamma = stats.make_distribution(stats.gamma)(a=1.0)
    mixture = stats.Mixture([stats.Normal(mu=0, sigma=2), stats.Normal(mu=0, sigma=2)])
    at = transform({"a": stats.Normal(mu=[1, 2], sigma=3), "b": 2 * gamma + 1, "c": mixture})
    expected = np.hstack([1 + 3 * Z, 2 + 3 * Z, 1 - 2 * log_ndtr(-Z), 2 * Z])
    assert_allclose(at.to_x(np.tile(Z, 4)), expected, rtol=1e-9, atol=1e-12)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16")
def test_new_style_discrete(transform):
    z = np.array([[-3.0], [0.1], [1.0]])
    at = transform({"n": stats.Binomial(n=5, p=0.5)})
    assert_allclose(at.to_x(z), stats.binom(5, 0.5).ppf(stats.norm.cdf(z)))


def test_ours_pass_unchanged():
    ours = Normal(mean=0, std=1)
    assert as_distribution(ours) is ours


@pytest.mark.parametrize(
    "source, error, message",
    [
        (stats.multivariate_normal([0, 0]), TypeError, "is multivariate"),
        (stats.poisson, TypeError, "needs its parameters"),
        (stats.gamma, TypeError, r"needs its parameters: write scipy.stats.gamma\(a\)"),
        (stats.norm(0, -1), ValueError, r"parameters of scipy.stats.norm\(0, -1\)"),
        (stats.norm("width", 1), TypeError, "cannot name an input"),
        (Normal, TypeError, "is not a distribution"),
        (3.0, TypeError, "3.0 is not a distribution"),
    ],
)
def test_other_things_are_refused(source, error, message):
    with pytest.raises(error, match=message):
        as_distribution(source)
