"""Quantiles, and the values that an objective uses, against closed forms."""

import numpy as np
import pytest
from pytest import approx
from scipy import optimize, stats
from support import differences, group, problem, sized, slsqp

import rbdo_mdao as rb

N = lambda mean, std: rb.Normal(mean=mean, std=std)  # noqa: E731


def quantile_of(function, laws, probability, method=None):
    model = rb.FunctionModel(lambda **x: {"y": function(**x)}, {"y": ()}, vectorized=True)
    rel = rb.ReliabilityGroup(model, method)
    for name, law in laws.items():
        rel.add_random(name, law)
    rel.add_quantile("q", "y", probability)
    return rel


def least(function, bounds):
    return optimize.minimize_scalar(function, bounds=bounds, method="bounded").x


@pytest.mark.parametrize("probability", [0.01, 0.5, 0.975])
@pytest.mark.parametrize("method", [None, rb.FORM()], ids=type)
def test_a_first_order_quantile_and_its_partials(probability, method):
    laws = {"a": rb.Lognormal(mu="m", sigma=0.3), "b": rb.Lognormal(mu=0, sigma=0.4)}
    prob = problem(quantile_of(lambda a, b: a * b, laws, probability, method), m=1)
    prob.run_model()
    right = stats.lognorm(0.5, scale=np.e).ppf(probability)
    assert prob["q:quantile"] == approx(right, rel=1e-6)
    assert prob.compute_totals("q:quantile", "m", return_format="array") == approx(right, rel=1e-4)


@pytest.mark.parametrize("probability", [0.02, 0.99])
@pytest.mark.parametrize(
    "method", [rb.SORM(), rb.LineSampling(), rb.MonteCarlo(), rb.GPCE(), rb.Kriging()], ids=type
)
def test_a_quantile_by_a_finer_method(probability, method):
    laws = {"a": N("m", 1), "b": N(0, 1)}
    prob = problem(quantile_of(lambda a, b: a**2 + b**2, laws, probability, method), m=5)
    prob.run_model()
    right = lambda m: stats.ncx2(2, m**2).ppf(probability)  # noqa: E731
    assert prob["q:quantile"] == approx(right(5), rel=6e-3)
    analytic = prob.compute_totals("q:quantile", "m", return_format="array")
    assert analytic == approx((right(5.001) - right(4.999)) / 0.002, rel=0.02)
    assert analytic == approx(differences(prob, "q:quantile", "m"), rel=5e-3)
    verified = rb.verify(prob)["q"]
    assert verified.pf == approx(min(probability, 1 - probability), rel=0.1) == verified.target


def test_a_quantile_under_steps_and_under_an_interval():
    prob = problem(quantile_of(lambda n, u: n + u, {"n": stats.poisson(3), "u": N(0, 1)}, 0.99))
    prob.run_model()
    beyond = stats.poisson(3).pmf(range(40)) @ stats.norm.sf(prob["q:quantile"] - np.arange(40))
    assert beyond == approx(0.01, rel=0.05)
    for probability, mean in (0.9, 2), (0.1, 1):
        prob = problem(quantile_of(lambda a: a, {"a": N(rb.Interval(1, 2), 1)}, probability))
        prob.run_model()
        assert prob["q:quantile"] == approx(stats.norm(mean).ppf(probability))


@pytest.mark.parametrize("driver", [None, rb.SAPDriver, rb.MPSSDriver, rb.VerifiedDriver])
def test_every_driver_minimizes_a_quantile(driver):
    rel = quantile_of(lambda d, a: d + a / d, {"a": N(4, 1)}, 0.95)
    driver = driver(disp=False) if driver else slsqp()
    prob = sized(rel, driver, 1.0, lower=0.5, objective="q", q="q:quantile")
    assert prob["cost"] == approx(2 * stats.norm(4, 1).ppf(0.95) ** 0.5, rel=1e-3)


def off_target(d):
    return d**2 / 4 * stats.ncx2(1, (2 * (d - 3) / d) ** 2).ppf(0.975)


@pytest.mark.parametrize("by", ["add_quantile", "PMA"])
@pytest.mark.slow
def test_a_quantile_with_two_tails_is_corrected(by):
    function, laws = lambda d, a: (a * d - 3) ** 2, {"a": N(1, 0.5)}
    if by == "PMA":
        rel, name = group(function, laws, upper=1e3, pf=0.025), "g"
    else:
        rel, name = quantile_of(function, laws, 0.975), "q"
    prob = sized(rel, rb.VerifiedDriver(disp=False), 3.0, 0.5, 5, "q", q=f"{name}:quantile")
    assert prob["d"] == approx(least(off_target, (0.5, 5)), rel=0.02)
    assert prob[f"{name}:quantile"] == approx(off_target(prob["d"].item()), rel=5e-3)


@pytest.mark.parametrize("learn", [True, False])
@pytest.mark.slow
def test_expected_cost_needs_no_target(learn):
    laws = {"a": N(3, 1), "b": N(np.zeros(3), 1)}
    rel = group(lambda d, a, b: d - np.sqrt(a**2 + (b**2).sum(1)), laws, vectorized=True)
    driver = rb.VerifiedDriver(disp=False, learn=learn)
    prob = sized(rel, driver, 9.0, 3.0, objective="d + 500 * p", p="g:pf")
    pf = lambda d: stats.ncx2(4, 9).sf(d**2)  # noqa: E731
    assert prob["d"] == approx(least(lambda d: d + 500 * pf(d), (4, 9)), rel=3e-3)
    assert prob["g:pf"] == approx(pf(prob["d"].item()), rel=0.03)
    assert driver.verification["g"].pf == approx(prob["g:pf"].item(), rel=0.02)


def test_the_moments_of_a_poor_surrogate_are_corrected():
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda d, a: {"y": np.exp(a) / d}, "y"))
    rel.add_random("a", N(0, 0.5))
    rel.add_moments("y", method=rb.GPCE(order=1))
    with pytest.warns(rb.ReliabilityWarning, match="moments are doubtful"):
        prob = sized(
            rel, rb.VerifiedDriver(disp=False), 1.0, 0.3, None, "d + m + s", m="y:mean", s="y:std"
        )
    law = stats.lognorm(0.5, scale=1 / prob["d"].item())
    assert [prob["y:mean"].item(), prob["y:std"].item()] == approx(
        [law.mean(), law.std()], abs=0.02 * law.std()
    )


def test_a_probability_outside_the_range_is_refused():
    with pytest.raises(ValueError, match=r"Quantile 'q': probability=97.5 must lie"):
        quantile_of(lambda a: a, {}, 97.5)
