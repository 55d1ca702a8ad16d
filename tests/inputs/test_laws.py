"""Conditional, mixed, discrete and shifted laws, against closed forms and SciPy."""

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from scipy import integrate, optimize, stats
from support import analyse, differences, group, problem, sized

import rbdo_mdao as rb

N = lambda mean, std: rb.Normal(mean=mean, std=std)  # noqa: E731
SAMPLE = np.random.default_rng(0).gamma(4, size=60)


def exceedance(law, bound, method=None, **values):
    rel = group(lambda x: x, {"x": law}, method, vectorized=True, upper=bound)
    prob = problem(rel, **values)
    prob.run_model()
    return prob


@pytest.mark.parametrize(
    ("law", "bound", "pf"),
    [
        (rb.Triangular(0, 1, 3), 2.8, 0.2**2 / 6),
        (rb.Triangular(0, 3, 3), 2.99, 1 - (2.99 / 3) ** 2),
        (rb.Triangular(0, 0, 3), 2.5, (0.5 / 3) ** 2),
        (
            rb.Mixture([N(0, 1), stats.gumbel_r(3, 0.5)], [0.9, 0.1]),
            5,
            0.9 * stats.norm.sf(5) + 0.1 * stats.gumbel_r(3, 0.5).sf(5),
        ),
        (stats.gaussian_kde(SAMPLE), 11, stats.gaussian_kde(SAMPLE).integrate_box_1d(11, np.inf)),
    ],
    ids=["triangle", "peak at the top", "peak at the bottom", "mixture", "kernel density"],
)
def test_tail_of_a_continuous_law(law, bound, pf):
    assert exceedance(law, bound)["g:pf"] == approx(pf, rel=1e-5)


@pytest.mark.parametrize(
    "law",
    [
        rb.Triangular("a", "b", 4.0),
        rb.Mixture([N("a", 1), rb.Lognormal(mean="b", cov=0.3)], [0.3, 0.7]),
        rb.Truncated(rb.Mixture([N("a", 1), N(2, "b")], [0.5, 0.5]), lower=-1),
    ],
    ids=["triangle", "mixture", "truncated mixture"],
)
def test_partials_in_the_parameters(law):
    prob = exceedance(law, 3.7, a=0.5, b=1.5)
    for name in "ab":
        analytic = prob.compute_totals("g:beta", name, return_format="array")
        assert analytic == approx(differences(prob, "g:beta", name), rel=1e-5)


@pytest.mark.parametrize(
    "law", [stats.triang(0.3), stats.gaussian_kde(SAMPLE), N(0.5, 0.1)], ids=type
)
def test_any_law_is_shifted_and_scaled_by_inputs(law):
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda x: {"g": x}, "g"))
    rel.add_random("x", law, shift="at", scale="by")
    rel.add_failure_mode("g", upper=3.8)
    prob = problem(rel, at=2, by=2)
    prob.run_model()
    assert prob["g:pf"] == approx(exceedance(law, 0.9)["g:pf"], rel=1e-6)
    for name in ("at", "by"):
        analytic = prob.compute_totals("g:beta", name, return_format="array")
        assert analytic == approx(differences(prob, "g:beta", name, 1e-5), rel=1e-4)


def waves(mean, driver):
    rel = group(lambda d, h, t: d - h - t, {"h": N(3, 1), "t": N(mean, 1)}, beta=3)
    return sized(rel, driver, 20)


@pytest.mark.parametrize("driver", [rb.SAPDriver, rb.VerifiedDriver, rb.MPSSDriver])
def test_a_conditional_law(driver):
    assert waves(rb.Given("h"), driver(disp=False))["d"] == approx(6 + 3 * 5**0.5, rel=2e-3)


def test_a_bare_name_of_a_random_variable_points_to_given():
    with pytest.warns(rb.ReliabilityWarning) as seen:
        waves("h", rb.SAPDriver(disp=False))
    assert any("Given('h')" in str(each.message) for each in seen)


def test_a_designed_mean_that_two_variables_share_is_no_mistake():
    rel = group(lambda a, b: 9 - a - b, {"a": N("a", 1), "b": N("a", 1)})
    problem(rel, a=2).run_model()
    assert rel.result("g").beta == approx(5 / 2**0.5)


@pytest.mark.parametrize(
    "method", [rb.LineSampling(), rb.MonteCarlo(samples=400_000), rb.GPCE(), rb.Kriging()], ids=type
)
def test_a_chain_of_conditional_laws_and_its_partials(method):
    laws = {
        "t": rb.Lognormal(mean=rb.Given("h"), cov=0.15),
        "h": rb.Gumbel(mean="m", cov=0.2),
    }
    prob = problem(group(lambda h, t: 12 - h - t, laws, method, vectorized=True), m=3)
    prob.run_model()

    def pf(mean):
        scale, sigma = 0.2 * mean * 6**0.5 / np.pi, np.log1p(0.15**2) ** 0.5
        h = stats.gumbel_r(mean - np.euler_gamma * scale, scale)
        tail = lambda x: stats.lognorm(sigma, scale=x / np.hypot(1, 0.15)).sf(12 - x)  # noqa: E731
        return integrate.quad(lambda x: h.pdf(x) * tail(x), 0.5, 30, points=[5, 6, 7])[0]

    assert prob["g:pf"] == approx(pf(3), rel=0.05)
    slope = prob.compute_totals("g:pf", "m", return_format="array")
    assert slope == approx((pf(3.001) - pf(2.999)) / 0.002, rel=0.07)


@pytest.mark.parametrize(
    ("laws", "message"),
    [
        ({"a": N(rb.Given("c"), 1), "b": N(0, 1)}, "names no random variable"),
        ({"a": N(rb.Given("b"), 1), "b": N(rb.Given("a"), 1)}, "cannot be given itself"),
    ],
)
def test_a_condition_that_cannot_hold_is_refused(laws, message):
    with pytest.raises(ValueError, match=message):
        problem(group(lambda a, b: a + b, laws))


def test_a_condition_in_other_units_is_refused():
    rel = rb.ReliabilityGroup(lambda: om.ExecComp("g = a + b", a={"units": "m"}, b={"units": "mm"}))
    rel.add_random("a", N(1, 1))
    rel.add_random("b", N(rb.Given("a"), 1))
    rel.add_failure_mode("g")
    with pytest.raises(ValueError, match=r"'a' is in 'm'.*must be in 'mm'"):
        problem(rel)


COUNTS = np.arange(40)
STEPPED = {
    "count": (
        stats.poisson(3),
        lambda d: stats.poisson(3).pmf(COUNTS) @ stats.norm.cdf(COUNTS - d),
    ),
    "rare load": (
        rb.Mixture([0, N(6, 1)], [0.95, 0.05]),
        lambda d: 0.95 * stats.norm.cdf(-d) + 0.05 * stats.norm.cdf((6 - d) / 2**0.5),
    ),
}


def with_steps(case, method=None, **target):
    def margin(d, r, n):
        assert case != "count" or np.all(n == np.round(n)), "a count must stay whole"
        return d + r - n

    return group(margin, {"r": N(0, 1), "n": STEPPED[case][0]}, method, vectorized=True, **target)


@pytest.mark.parametrize("case", STEPPED)
@pytest.mark.parametrize("method", [None, rb.MonteCarlo(), rb.Kriging()], ids=type)
def test_a_law_with_steps(case, method):
    rel = with_steps(case, method)
    rel.add_parameter("d", 8)
    prob = problem(rel)
    prob.run_model()
    pf = STEPPED[case][1]
    assert prob["g:pf"] == approx(pf(8), rel=0.06)
    slope = prob.compute_totals("g:pf", "d", return_format="array")
    assert slope == approx((pf(8.01) - pf(7.99)) / 0.02, rel=0.25)
    assert rb.verify(prob)["g"].pf == approx(pf(8), rel=0.08)


@pytest.mark.parametrize("case", STEPPED)
@pytest.mark.slow
def test_a_design_under_a_law_with_steps_is_verified(case):
    prob = sized(with_steps(case, pf=1e-3), rb.VerifiedDriver(0.05, disp=False), 12)
    right = optimize.brentq(lambda d: STEPPED[case][1](d) - 1e-3, 3, 20)
    assert prob["d"] == approx(right, abs=0.06)


@pytest.mark.parametrize("method", [rb.FORM(), rb.SORM(), rb.LineSampling()], ids=type)
def test_a_search_refuses_steps_at_setup_and_says_what_serves(method):
    with pytest.raises(ValueError, match=r"steps of 'n'. Use method=GPCE\(\) or method=MonteCarlo"):
        analyse(lambda n: 9 - n, {"n": stats.poisson(3)}, method)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rb.Triangular(0, 4, 3), "mode must not be above upper"),
        (lambda: rb.Mixture([0, N(1, 1)], [0.5, 0.6]), "sum to 1"),
        (lambda: rb.Mixture([N(1, 1)], [0.5, 0.5]), "one weight each"),
        (lambda: rb.Interval(2, 1), "in that order"),
        (lambda: N(1, rb.Interval(-1, 1)), "std must be positive"),
    ],
)
def test_bad_parameters_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
