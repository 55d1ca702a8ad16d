"""Parameters that are functions of other variables, and variables that the model does not take."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import integrate, stats
from support import differences, problem

import rbdo_mdao as rb


def sea(period, method=None):
    """The logarithm of the period is normal: 0.5 * log(height) + 1, with a scatter of 0.1."""
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda period: {"g": period}, "g"), method)
    rel.add_random("height", rb.Lognormal(mu="level", sigma=0.4), latent=True)
    rel.add_random("period", rb.Lognormal(mu=rb.Given("height", period), sigma=0.1))
    rel.add_failure_mode("g", upper=np.exp(2))
    return rel


@pytest.mark.parametrize(
    "period", [lambda h: 0.5 * np.log(h) + 1, lambda h: 0.5 * math.log(h) + 1 if h > 0 else 0]
)
def test_a_function_of_a_latent_variable(period):
    prob = problem(rel := sea(period), level=0.8)
    prob.run_model()
    spread = np.hypot(0.2, 0.1)
    assert prob["g:beta"] == approx(0.6 / spread)
    assert rel.result("g").importance["height"] == approx(0.8)
    assert prob.compute_totals("g:beta", "level", return_format="array") == approx(-0.5 / spread)


@pytest.mark.parametrize("method", [rb.ImportanceSampling(), rb.GPCE()], ids=repr)
def test_a_spread_that_is_a_function(method):
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda x: {"g": x}, "g"), method)
    rel.add_random("z", rb.Normal(mean=0, std=1), latent=True)
    rel.add_random("x", rb.Normal(mean=0, std=rb.Given("z", lambda z: np.exp(0.2 * z))))
    rel.add_failure_mode("g", upper=3)
    problem(rel).run_model()
    exact = integrate.quad(lambda z: stats.norm.pdf(z) * stats.norm.sf(3 / np.exp(0.2 * z)), -9, 9)
    assert rel.result("g").pf == approx(exact[0], rel=0.15)


@pytest.mark.parametrize(
    ("function", "matrix"),
    [
        (np.sum, np.ones((3, 3))),
        (np.cumsum, np.tril(np.ones((3, 3)))),
        (lambda z: z[::-1] * [1, 2, 3], np.diag([1.0, 2, 3])[:, ::-1]),
        (lambda z: z - z.mean(), np.eye(3) - 1 / 3),
    ],
)
def test_a_function_of_a_whole_array(function, matrix):
    weights = np.array([1.0, -2, 4])
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda x: {"g": x @ weights}, "g"))
    rel.add_random("z", rb.Normal(mean="m", std=[1, 2, 3]), latent=True)
    rel.add_random("x", rb.Normal(mean=rb.Given("z", function), std=np.ones(3)))
    rel.add_failure_mode("g", upper=30)
    rel.add_moments("g")
    prob = problem(rel, m=np.zeros(3))
    prob.run_model()
    spread = np.linalg.norm(np.r_[weights @ matrix * [1, 2, 3], weights])
    assert prob["g:beta"] == approx(30 / spread) and prob["g:std"] == approx(spread)
    found = prob.compute_totals("g:beta", "m", return_format="array")
    assert found == approx(differences(prob, "g:beta", "m"), rel=1e-4, abs=1e-7)


def test_a_latent_variable_as_a_limit_and_in_a_correlation():
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda s: {"g": s}, "g"))
    rel.add_random("s", rb.Normal(mean=5, std=1))
    rel.add_random("r", rb.Normal(mean=8, std=1), latent=True)
    rel.correlate(["r", "s"], 0.5)
    rel.add_failure_mode("g", upper="r")
    problem(rel).run_model()
    assert rel.result("g").beta == approx(3)


def test_a_function_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"'period' has shape \(\), but Given\('height', <lambda>"):
        problem(sea(lambda h: [h, h]), level=0.8).run_model()
    with pytest.raises(TypeError, match="takes a function"):
        rb.Given("height", 2)
