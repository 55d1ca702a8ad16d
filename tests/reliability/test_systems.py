"""First-order systems against closed forms and quadrature."""

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from scipy import integrate, stats
from support import differences, problem, slsqp, standard

import rbdo_mdao as rb

sf = stats.norm.sf


def system(g, variables, kind, method=None, bounds=None, **target):
    """Return a group whose system "s" has the entries of g as its members."""
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda **x: {"g": np.array(g(**x))}, "g"), method)
    for name, distribution in variables.items():
        rel.add_random(name, distribution)
    rel.add_failure_mode("g", **(bounds or {}))
    rel.add_failure_system("s", ["g"], kind, **target)
    return rel


def probability(g, size, kind, **options):
    rel = system(g, standard(size), kind, **options)
    problem(rel).run_model()
    return rel.result("s").pf


def both_exceed(a, b, rho):
    def slice_at(z):
        return stats.norm.pdf(z) * sf((b - rho * z) / np.sqrt(1 - rho**2))

    return integrate.quad(slice_at, a, a + 12, epsabs=0)[0]


@pytest.mark.parametrize(("kind", "pf"), [("series", 2.6980e-3), ("parallel", 1.8222e-6)])
def test_two_independent_members(kind, pf):
    assert probability(lambda u: 3 - u, 2, kind) == approx(pf, rel=1e-4)


@pytest.mark.parametrize("rho", [-0.6, 0.5, 0.95])
@pytest.mark.parametrize(("a", "b"), [(3, 2.5), (6, 6.2), (-1, 0.5), (-2, -1)])
def test_two_correlated_members(a, b, rho):
    def g(u):
        return [a - u[0], 1e6 * (b - rho * u[0] - np.sqrt(1 - rho**2) * u[1])]

    both = both_exceed(a, b, rho)
    assert probability(g, 2, "parallel") == approx(both, rel=2e-3, abs=0)
    assert probability(g, 2, "series") == approx(sf(a) + sf(b) - both, rel=1e-3, abs=0)


def test_more_members_than_variables():
    def box(u):
        return [3 - u[0], 3 + u[0], 2.5 - u[1], 2.5 + u[1], 6 - 2 * u[0]]

    assert probability(box, 2, "series") == approx(1 - (1 - 2 * sf(3)) * (1 - 2 * sf(2.5)), 1e-4)


def test_two_sided_members():
    bounds = {"lower": -2.5, "upper": 2}
    one = sf(2) + sf(2.5)
    assert probability(lambda u: u, 3, "parallel", bounds=bounds) == approx(one**3, rel=1e-4)
    assert probability(lambda u: u, 3, "series", bounds=bounds) == approx(1 - (1 - one) ** 3, 1e-4)


def test_a_parallel_system_is_linearized_where_both_fail():
    def g(u):
        return [2 - u[0] + 0.15 * u[1] ** 2, 2.5 - u[1]]

    def slice_at(z):
        return stats.norm.pdf(z) * sf(2 + 0.15 * z**2)

    exact = integrate.quad(slice_at, 2.5, 9, epsabs=0)[0]
    assert sf(2) * sf(2.5) > 15 * exact
    assert probability(g, 2, "parallel") == approx(exact, rel=0.05)


def test_members_that_never_fail_together():
    with pytest.warns(rb.ReliabilityWarning, match="no point was found"):
        assert probability(lambda u: [3 - u[0], 3 + u[0]], 2, "parallel") == 0


@pytest.mark.parametrize("kind", ["series", "parallel"])
@pytest.mark.parametrize("mean", [4.0, 2.2])
def test_partials_follow_the_turning_of_the_planes(kind, mean):
    variables = {"a": rb.Lognormal(mean="m", std="s"), "b": rb.Gumbel(mean=2, std=0.3)}
    rel = system(lambda a, b, k: [a - k * b, 0.6 * a**2 - b**2 - k], variables, kind, beta=3)
    rel.add_parameter("k", 1.2)
    prob = problem(rel, m=mean, s=0.5)
    prob.run_model()
    for wrt in ("m", "s", "k"):
        analytic = prob.compute_totals("s:margin", wrt, return_format="array")
        assert analytic == approx(differences(prob, "s:margin", wrt, 1e-3), rel=2e-3)


def test_design_meets_a_target_that_two_modes_share():
    variables = {"x": rb.Normal(mean="d", std=np.ones(2))}
    prob = om.Problem(driver=slsqp(), reports=False)
    rel = system(lambda x: x, variables, "series", rb.PMA(), pf=1e-3)
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    prob.model.add_subsystem(
        "sum", om.ExecComp("c = d[0] + 2 * d[1]", d=np.ones(2)), promotes=["*"]
    )
    prob.model.add_design_var("d", lower=0, upper=10)
    prob.model.add_objective("c")
    prob.setup()
    assert prob.run_driver().success
    d = prob.get_val("d")
    assert 1 - stats.norm.cdf(d).prod() == approx(1e-3, rel=1e-4)
    hazards = stats.norm.pdf(d) / stats.norm.cdf(d)
    assert hazards[1] / hazards[0] == approx(2, rel=1e-2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modes": ["gg"]}, "'gg' is not a failure mode. Did you mean 'g'"),
        ({"modes": []}, "must list the names"),
        ({"modes": ["g"], "kind": "union"}, "kind='union'"),
        ({"modes": ["g"], "method": rb.PMA(), "beta": 3}, "PMA gives no probability"),
    ],
)
def test_mistakes(options, message):
    rel = system(lambda u: 3 - u, standard(2), "series")
    with pytest.raises(ValueError, match=message):
        rel.add_failure_system("other", **options)
        problem(rel)
