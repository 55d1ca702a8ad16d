"""One set of tests for every distribution, with scipy.stats and closed forms as references."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import log_ndtr, ndtr

from rbdo_mdao.probability.distributions._families import (
    Beta,
    Exponential,
    Gamma,
    Gumbel,
    Lognormal,
    Normal,
    Truncated,
    Uniform,
    Weibull,
)


def cut(family):
    def build(lower=None, upper=None, **parameters):
        return Truncated(family(**parameters), lower=lower, upper=upper)

    build.__name__ = f"Truncated{family.__name__}"
    return build


def cut_logistic(**bounds):
    return Truncated(stats.logistic(1, 2), **bounds)


NATIVE = [
    (Normal, {"mean": -2, "std": 3}, stats.norm(-2, 3)),
    (Lognormal, {"mu": 0.4, "sigma": 0.7}, stats.lognorm(0.7, scale=np.exp(0.4))),
    (Uniform, {"lower": 0, "upper": 3}, stats.uniform(0, 3)),
    (Gumbel, {"loc": 5, "scale": 2}, stats.gumbel_r(5, 2)),
    (Weibull, {"shape": 0.6, "scale": 2}, stats.weibull_min(0.6, scale=2)),
    (Weibull, {"shape": 38, "scale": 3}, stats.weibull_min(38, scale=3)),
    (Gamma, {"shape": 0.3, "scale": 2}, stats.gamma(0.3, scale=2)),
    (Gamma, {"shape": 2500, "scale": 0.1}, stats.gamma(2500, scale=0.1)),
    (Gamma, {"shape": 1.01e5, "scale": 1}, stats.gamma(1.01e5)),
    (Beta, {"alpha": 0.5, "beta": 7}, stats.beta(0.5, 7)),
    (Beta, {"alpha": 40, "beta": 9, "lower": -1, "upper": 2}, stats.beta(40, 9, -1, 3)),
    (Exponential, {"rate": 4}, stats.expon(scale=0.25)),
    (Exponential, {"scale": 4}, stats.expon(scale=4)),
    (Exponential, {"mean": 4}, stats.expon(scale=4)),
]
BY_MOMENTS = [
    (family, {"mean": 3.0, **spread, **bounds})
    for family, bounds in [
        *((family, {}) for family in (Normal, Lognormal, Uniform, Gumbel, Weibull, Gamma)),
        (Exponential, {}),
        (Beta, {"lower": 1, "upper": 9}),
    ]
    for spread in ({"std": 1.2}, {"cov": 0.02})
] + [
    (Normal, {"mean": -3, "cov": 0.2}),
    (Gumbel, {"mean": -3, "cov": 0.2}),
    (Weibull, {"mean": 3, "cov": 2.5}),
    (Weibull, {"mean": 3, "cov": 1e-4}),
    (Gamma, {"mean": 3, "cov": 1e-4}),
    (Gamma, {"mean": 3, "cov": 3}),
    (Beta, {"mean": 0.3, "std": 1e-3}),
]
TRUNCATED = [
    (cut(Normal), {"mean": 2, "std": 1.5, "lower": 0}),
    (cut(Normal), {"mean": 2, "std": 1.5, "lower": 1, "upper": 4}),
    (cut(Normal), {"mean": -40, "std": 1, "lower": 0}),
    (cut(Lognormal), {"mean": 2, "cov": 0.5, "upper": 3}),
    (cut(Gumbel), {"mean": -2, "std": 1, "upper": 0}),
    (cut(Gamma), {"mean": 2, "std": 1, "lower": -1, "upper": 3}),
    (cut(Uniform), {"mean": 2, "std": 1, "lower": 1}),
    (cut_logistic, {"lower": 0, "upper": 9}),
]
ALL = [case[:2] for case in NATIVE] + BY_MOMENTS + TRUNCATED
TAILS = np.array([-9.3, -7, -3, -0.4, 0, 1, 4, 7, 9.3])[:, None]


def cases(table):
    names = "family, parameters" + (", reference" if len(table[0]) == 3 else "")
    ids = ["-".join([c[0].__name__, *(f"{k}={v}" for k, v in c[1].items())]) for c in table]
    return pytest.mark.parametrize(names, table, ids=ids)


@pytest.fixture
def by_inputs(make_law):
    """Return the law in which every parameter is an input, its p, and safe difference steps."""

    def make(family, parameters):
        law, p = make_law({"x": family(**{name: name for name in parameters})}, **parameters)
        at = law.at(p)
        rates = np.abs(at.pullback_inputs([[-1.0], [1.0]], [1.0])).max(axis=0) / at.spread
        return law, p, 1e-3 / np.maximum(rates, 1 / np.where(p == 0, 1, np.abs(p)))

    return make


@cases(NATIVE)
def test_both_tails_match_scipy(transform, family, parameters, reference):
    at = transform({"x": family(**parameters)})
    x = at.to_x(TAILS)
    tail = np.where(TAILS < 0, reference.cdf(x), reference.sf(x))
    resolution = 4 * np.spacing(np.abs(x)) * reference.pdf(x)
    assert np.all(np.abs(tail - ndtr(-np.abs(TAILS))) <= 1e-9 * tail + resolution)
    assert_allclose(np.ravel(at.support), reference.support())


@cases(BY_MOMENTS)
def test_moments_are_as_stated(transform, family, parameters):
    z = np.linspace(-12, 12, 601)
    weights = stats.norm.pdf(z) * (z[1] - z[0])
    x = transform({"x": family(**parameters)}).to_x(z[:, None])[:, 0]
    mean = parameters["mean"]
    std = parameters.get("std") or parameters["cov"] * abs(mean)
    assert weights @ (x - mean) / std == pytest.approx(0, abs=1e-10)
    assert np.sqrt(weights @ (x - mean) ** 2) == pytest.approx(std, rel=1e-10)


@cases(ALL)
def test_round_trip(transform, family, parameters):
    at = transform({"x": family(**parameters)})
    x = at.to_x(TAILS)
    resolution = 8 * np.spacing(np.abs(x)) / at.pullback(TAILS, [1.0])
    resolved = resolution < 0.01
    assert resolved.sum() >= 5
    assert np.all((np.abs(at.to_u(x) - TAILS) <= 1e-9 + resolution)[resolved])
    lower, upper = at.support
    assert at.to_u([lower - 1, upper + 1]).tolist() == [[-np.inf], [np.inf]]


@cases(ALL)
def test_far_tails_are_finite_and_monotone(by_inputs, family, parameters):
    law, p, _ = by_inputs(family, parameters)
    at, u = law.at(p), np.r_[-200, np.linspace(-37, 37, 741), 200][:, None]
    x = at.to_x(u)
    assert np.all(np.diff(x, axis=0) >= 0)
    assert np.all((x >= at.support[0]) & (x <= at.support[1]))
    assert np.isfinite([x, at.pullback(u, [1.0])]).all()
    assert np.isfinite([at.pullback_inputs(u, [1.0]), at.score(u)]).all()


@cases(ALL)
def test_derivatives_match_differences(by_inputs, differences, family, parameters):
    law, p, steps = by_inputs(family, parameters)
    at = law.at(p)
    # A truncated x is a difference of numbers as large as its parent's mean.
    offset = abs(parameters.get("mean", 0)) if "Truncated" in family.__name__ else 0
    rounding = 8 * np.spacing(np.abs(at.to_x(TAILS)) + offset * (np.abs(TAILS) < 5))
    slope = at.pullback(TAILS, [1.0])
    expected = differences(at.to_x, TAILS, 2e-4)[:, 0]
    assert np.all(np.abs(slope - expected) <= 1e-7 * slope + rounding / 2e-4)

    rates = at.pullback_inputs(TAILS, [1.0])
    expected = differences(lambda p: law.at(p).to_x(TAILS)[:, 0], p, steps / 4)
    allowed = 1e-7 * np.abs(rates) + (1e-11 * slope + 4 * rounding) / steps
    assert np.all(np.abs(rates - expected) <= allowed)


@cases(ALL)
def test_score_matches_differences_of_the_log_density(by_inputs, differences, family, parameters):
    law, p, steps = by_inputs(family, parameters)
    u = np.array([[-1.2], [0.1], [1.5]])
    x = law.at(p).to_x(u)

    def log_density(p):
        at = law.at(p)
        z = at.to_u(x)
        return (stats.norm.logpdf(z) - np.log(at.pullback(z, [1.0])))[:, 0]

    expected = differences(log_density, p, 4 * steps)
    assert_allclose(law.at(p).score(u) * steps, expected * steps, rtol=1e-6, atol=1e-10)


@pytest.mark.parametrize("shape", [0.2, 3.0, 400.0])
@pytest.mark.parametrize("z", [-9.0, 0.5, 9.0])
def test_gamma_shape_derivative_matches_quadrature(transform, shape, z):
    at = transform({"x": Gamma(shape="a", scale=1)}, a=shape)
    log_x = np.log(at.to_x([z])[0])
    mean_log = stats.loggamma(shape).mean()

    def integrand(s):
        return (s - mean_log) * np.exp(shape * (s - log_x) - np.exp(s) + np.exp(log_x))

    limits = (log_x, log_x + 8) if z > 0 else (log_x, log_x - 60 / min(shape, 10))
    expected = np.exp(log_x) * integrate.quad(integrand, *limits, epsabs=0, epsrel=1e-11)[0]
    assert at.pullback_inputs([z], [1.0])[0] == pytest.approx(expected, rel=1e-8, abs=0)


def test_beta_tails_match_the_power_law(transform):
    z = np.linspace(-37, 37, 75)[:, None]
    x = transform({"x": Beta(alpha=3, beta=1)}).to_x(z)
    assert_allclose(x, np.exp(log_ndtr(z) / 3), rtol=1e-11)
    x = transform({"x": Beta(alpha=1, beta=50, lower=-1, upper=0)}).to_x(z)
    assert_allclose(x, -np.exp(log_ndtr(-z) / 50), rtol=1e-11)


@pytest.mark.parametrize("parent", [Exponential(scale=2), stats.expon(scale=2)])
@pytest.mark.parametrize("start", [0.5, 300.0])
def test_a_truncated_exponential_is_a_shifted_one(transform, parent, start):
    x = transform({"x": Truncated(parent, lower=start)}).to_x(TAILS)
    assert_allclose(x, start - 2 * log_ndtr(-TAILS), rtol=1e-12)


@pytest.mark.parametrize("side", [-1, 1])
def test_truncation_resolves_tiny_distances_to_a_bound_at_zero(transform, side):
    bound = {"lower": 0} if side > 0 else {"upper": 0}
    at = transform({"x": Truncated(Normal(mean=3 * side, std=1), **bound)})
    z = np.array([[-9.3], [-20.0]])
    assert_allclose(side * at.to_x(side * z), ndtr(z) * ndtr(3) / stats.norm.pdf(3), rtol=1e-10)


def test_truncation_twice_is_truncation_once(transform):
    twice = Truncated(Truncated(Normal(mean="m", std=2), lower=-1), upper=2)
    z = np.array([[-3.0], [0.2], [3.0]])
    assert_allclose(
        transform({"x": twice}, m=1).to_x(z), stats.truncnorm(-1, 0.5, 1, 2).ppf(ndtr(z))
    )


@cases(ALL)
def test_is_an_immutable_value(transform, family, parameters):
    original = family(**parameters)
    copies = [pickle.loads(pickle.dumps(original))]
    copies.append(eval(repr(original).replace("scipy.", "")))
    expected = transform({"x": original}).to_x(TAILS)
    for copy in copies:
        assert np.array_equal(transform({"x": copy}).to_x(TAILS), expected)
    with pytest.raises(AttributeError, match="cannot be changed"):
        original.mean = 1


def test_shape_and_references():
    distribution = Truncated(Gamma(shape="k", scale="s"), lower=[[0], [1]], upper="top")
    assert distribution.shape == (2, 1)
    assert distribution.references == (
        ("k", "distribution.shape", "number"),
        ("s", "distribution.scale", "spread"),
        ("top", "upper", "location"),
    )
    assert Exponential(rate="r").references == (("r", "rate", "rate"),)


@pytest.mark.parametrize(
    "build, error, message",
    [
        (lambda: Normal(1, 2), TypeError, "positional"),
        (lambda: Normal(mean=1), TypeError, r"takes \(mean, std\) or \(mean, cov\).*\(mean\)"),
        (lambda: Gumbel(mean=1, scale=1), TypeError, r"given \(mean, scale\)"),
        (lambda: Normal(mean=1, std=1, cov=1), TypeError, r"given \(mean, std, cov\)"),
        (lambda: Normal(mean="m", std=-1), ValueError, "std must be positive, but std=-1"),
        (lambda: Normal(mean=1, cov=[1, 0]), ValueError, "cov=0 at entry 1"),
        (lambda: Normal(mean=np.nan, std=1), ValueError, "mean must be finite"),
        (lambda: Normal(mean=0, cov=1), ValueError, "mean must not be zero"),
        (lambda: Normal(mean=["a", "b"], std=1), TypeError, "mean must be a real number"),
        (lambda: Normal(mean=[1, 2], std=[1, 2, 3]), ValueError, "do not broadcast"),
        (lambda: Lognormal(mean=-1, std="s"), ValueError, "mean must be positive"),
        (lambda: Exponential(mean=-1), ValueError, "mean must be positive"),
        (lambda: Uniform(lower=2, upper=2), ValueError, "lower must be below upper"),
        (lambda: Beta(mean=2, std=0.1), ValueError, "mean must be below upper"),
        (lambda: Beta(mean=0.5, std=0.5), ValueError, "variance must be below"),
        (lambda: Truncated(Normal(mean=0, std=1)), TypeError, "needs lower, upper or both"),
        (lambda: Truncated(stats.norm(), lower=np.nan), ValueError, "lower must be a number"),
        (lambda: Truncated(stats.norm(), lower=40), ValueError, "enclose some probability"),
        (lambda: Truncated(Gamma(mean=1, std=1), upper=0), ValueError, "enclose some"),
    ],
)
def test_bad_parameters_are_refused(build, error, message):
    with pytest.raises(error, match=message):
        build()
