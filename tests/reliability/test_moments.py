"""Means and standard deviations against closed forms."""

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from support import differences, problem, slsqp

import rbdo_mdao as rb


def product_of(size, method=None):
    def model(x, k):
        return {"y": k * x.prod(axis=-1)}

    rel = rb.ReliabilityGroup(rb.FunctionModel(model, "y", vectorized=True))
    rel.add_random("x", rb.Lognormal(mean="m", cov=np.full(size, 0.1)))
    rel.add_parameter("k", 2.0)
    rel.add_moments("y", method=method)
    prob = problem(rel, m=1.5)
    prob.run_model()
    return prob


@pytest.mark.parametrize(("size", "rtol"), [(1, 1e-9), (2, 1e-7), (3, 1e-6), (8, 2e-2)])
def test_moments_of_a_product(size, rtol):
    prob = product_of(size)
    mean = 2 * 1.5**size
    assert prob.get_val("y:mean") == approx(mean, rel=rtol / 10)
    assert prob.get_val("y:std") == approx(mean * np.sqrt(1.01**size - 1), rel=rtol)


@pytest.mark.parametrize("size", [2, 4])
def test_partials(size):
    prob = product_of(size)
    for of in ("y:mean", "y:std"):
        for wrt in ("m", "k"):
            analytic = prob.compute_totals(of, wrt, return_format="array")
            assert analytic == approx(differences(prob, of, wrt), rel=1e-5)


@pytest.mark.parametrize("samples", [1024, 100_000])
def test_moments_by_sampling(samples):
    prob = product_of(2, rb.MonteCarlo(samples=samples))
    exact = {"y:mean": 4.5, "y:std": 4.5 * np.sqrt(1.01**2 - 1)}
    for name, value in exact.items():
        assert prob.get_val(name) == approx(value, rel=20 / samples)
        slopes = prob.compute_totals(name, ["m", "k"], return_format="array")[0]
        assert slopes == approx(value / np.array([1.5, 1.5, 2]), rel=2e-2)


def test_a_robust_objective():
    rel = rb.ReliabilityGroup(lambda: om.ExecComp("y = (x - 2)**2", y={"units": "kg"}))
    rel.add_random("x", rb.Normal(mean="d", std=0.5))
    rel.add_moments("y")
    prob = om.Problem(driver=slsqp(tol=1e-10), reports=False)
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    prob.model.add_subsystem("robust", om.ExecComp("c = m + 3 * s", units="g"))
    prob.model.connect("y:mean", "robust.m")
    prob.model.connect("y:std", "robust.s")
    prob.model.add_design_var("d", lower=0, upper=5)
    prob.model.add_objective("robust.c", ref=1e3)
    prob.setup()
    assert prob.run_driver().success
    assert prob.get_val("robust.c") == approx(250 * (1 + 3 * np.sqrt(2)))


def test_a_failed_run_is_an_error():
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda x: {"y": np.sqrt(x)}, "y"))
    rel.add_random("x", rb.Normal(mean=1, std=1))
    rel.add_moments("y")
    with pytest.raises(om.AnalysisError, match="failed at x=-"):
        problem(rel).run_model()


def moments_of(function, distribution, **options):
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda x: {"y": function(x)}, "y", vectorized=True))
    rel.add_random("x", distribution)
    rel.add_moments("y", **options)
    prob = problem(rel)
    prob.run_model()
    return prob["y:mean"].item(), prob["y:std"].item()


def ishigami(x):
    return np.sin(x[..., 0]) * (1 + 0.1 * x[..., 2] ** 4) + 7 * np.sin(x[..., 1]) ** 2


def uniform(half, size):
    return rb.Uniform(lower=np.full(size, -half), upper=half)


@pytest.mark.parametrize(
    ("function", "distribution", "mean", "std"),
    [
        (ishigami, uniform(np.pi, 3), 3.5, 3.72083),
        *(
            (lambda x: (x**2).sum(axis=-1), uniform(1, n), n / 3, (4 * n / 45) ** 0.5)
            for n in (1, 2, 3, 4, 10)
        ),
        (lambda x: np.cos(3 * x[..., 0]), rb.Normal(mean=[0.0], std=1), np.exp(-4.5), 0.70702),
        (
            lambda x: abs(x).sum(axis=-1),
            rb.Normal(mean=np.zeros(2), std=1),
            2 * np.sqrt(2 / np.pi),
            np.sqrt(2 - 4 / np.pi),
        ),
    ],
)
@pytest.mark.filterwarnings("error::rbdo_mdao.ReliabilityWarning")
def test_the_rule_is_refined_to_its_tolerance(function, distribution, mean, std):
    assert moments_of(function, distribution) == approx((mean, std), abs=0.02 * std)


def test_a_tolerance_beyond_the_budget_is_said_to_be_missed():
    with pytest.warns(rb.ReliabilityWarning, match="may be off by .* raise max_calls"):
        moments_of(ishigami, uniform(np.pi, 3), rtol=1e-4, max_calls=300)


def test_too_many_variables_are_refused_before_any_sampling():
    many = rb.Normal(mean=np.zeros(5000), std=1)
    with pytest.raises(ValueError, match=r"at most 4096 random variables, not 5000.*MonteCarlo"):
        moments_of(lambda x: x.sum(axis=-1), many)
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda x: {"g": 3 - x[0]}, {"g": ()}))
    rel.add_random("x", many)
    rel.add_failure_mode("g")
    prob = problem(rel)
    prob.final_setup()
    with pytest.raises(ValueError, match="at most 4096 random variables"):
        rb.verify(prob)
    assert rel.calls.values == 0
