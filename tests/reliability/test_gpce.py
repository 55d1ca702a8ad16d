"""GPCE and GPCEComp, against closed forms and quadrature."""

import numpy as np
import openmdao.api as om
import pytest
from run_counts import note_runs
from scipy import integrate, stats
from scipy.special import ndtr

import rbdo_mdao as rb
from rbdo_mdao import problems


def model(g):
    return rb.FunctionModel(lambda **inputs: {"y": g(**inputs)}, ["y"], vectorized=True)


def run(system, **inputs):
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("rel", system, promotes=["*"])
    prob.setup()
    for name, value in inputs.items():
        prob[name] = value
    prob.run_model()
    return prob


def in_standard_normals(g, method=None, size=2, **mode):
    rel = rb.ReliabilityGroup(model(g), method or rb.GPCE())
    rel.add_random("u", rb.Normal(mean=np.zeros(size), std=1))
    rel.add_failure_mode("y", **mode)
    return rel


def assert_partials(prob, outputs, inputs):
    totals = prob.compute_totals(outputs, inputs)
    runs = prob.model.rel.calls.values
    for name in inputs:
        centre, found = prob[name].copy(), []
        for sign in (1, -1):
            prob[name] = centre * (1 + sign * 1e-4)
            prob.run_model()
            found.append({of: prob[of].ravel().copy() for of in outputs})
        prob[name] = centre
        for of in outputs:
            slope = (found[0][of] - found[1][of]) / (2e-4 * centre)
            allowed = 1e-3 * abs(slope).max() + 1e-9 * abs(found[0][of]).max()
            assert totals[of, name].ravel() == pytest.approx(slope, abs=allowed), (of, name)
    assert prob.model.rel.calls.values == runs


@pytest.mark.parametrize("size", [2, 5])
def test_moments_of_a_polynomial_are_exact_for_correlated_lognormals(size):
    rel = rb.ReliabilityGroup(model(lambda x: x[:, 0] ** 2 * x[:, 1]), rb.GPCE(order=3))
    rel.add_random("x", rb.Lognormal(mean=np.full(size, 2.0), cov=0.2))
    rel.correlate(["x"], 0.5)
    rel.add_moments("y")
    prob = run(rel)
    own, shared = np.log1p(0.04), np.log1p(0.5 * 0.04)
    log_mean, log_variance = 3 * (np.log(2) - own / 2), 5 * own + 4 * shared
    true = stats.lognorm(np.sqrt(log_variance), scale=np.exp(log_mean))
    assert prob["y:mean"] == pytest.approx(true.mean(), rel=1e-8)
    assert prob["y:std"] == pytest.approx(true.std(), rel=1e-8)


def test_a_curved_limit_with_no_derivatives():
    rel = in_standard_normals(lambda u: np.exp(0.3 * (3 - u[:, 0])) - 1 + 0.03 * u[:, 1] ** 2)
    prob = run(rel)
    true = integrate.quad(
        lambda t: stats.norm.pdf(t) * ndtr(np.log(1 - 0.03 * t**2) / 0.3 - 3), -5.5, 5.5
    )[0]
    assert prob["y:pf"] == pytest.approx(true, rel=0.03)
    note_runs(rel.calls.values)
    assert rel.calls.gradients == 0


@pytest.mark.parametrize(
    ("kind", "true"), [("series", 1 - ndtr(2) * ndtr(2.5)), ("parallel", ndtr(-2) * ndtr(-2.5))]
)
def test_systems(kind, true):
    rel = in_standard_normals(lambda u: np.exp(-0.2 * u), lower=np.exp([-0.4, -0.5]))
    rel.add_failure_system("both", ["y"], kind=kind)
    assert run(rel)["both:pf"] == pytest.approx(true, rel=0.03)


def test_both_sides_of_a_range_count():
    prob = run(in_standard_normals(lambda u: np.sinh(u[:, 0] / 3), lower=-1, upper=1.2))
    true = ndtr(-3 * np.arcsinh(1)) + ndtr(-3 * np.arcsinh(1.2))
    assert prob["y:pf"] == pytest.approx(true, rel=0.03)


def test_a_region_that_only_the_fit_has_is_not_believed():
    # A parabola through the runs near the centre crosses zero; the function never does.
    rel = in_standard_normals(lambda u: 0.2 + 1 / (1 + (u[:, 0] / 3) ** 2) + 0.01 * u[:, 1], beta=3)
    assert run(rel)["y:pf"] < 1e-6


def test_a_poor_fit_is_doubtful():
    rel = in_standard_normals(lambda u: 3 - u[:, 0] + np.sin(7 * u[:, 1]), rb.GPCE(order=2))
    with pytest.warns(rb.ReliabilityWarning, match="the surrogate is poor"):
        run(rel)
    assert rel.result("y").status == rb.Status.DOUBTFUL


def test_moments_of_a_poor_fit_warn():
    rel = rb.ReliabilityGroup(model(lambda x: np.sin(5 * x)), rb.GPCE(order=1))
    rel.add_random("x", rb.Normal(mean=0, std=1))
    rel.add_moments("y")
    with pytest.warns(rb.ReliabilityWarning, match="moments are doubtful"):
        run(rel)


def test_failed_runs_are_not_safe():
    rel = in_standard_normals(lambda u: np.where(u[:, 1] > 1, np.nan, 4 - u[:, 0]))
    with pytest.warns(rb.ReliabilityWarning, match="runs failed"):
        prob = run(rel)
    assert ndtr(-1) / 3 < prob["y:pf"] < 3 * ndtr(-1)


def test_a_model_that_always_fails_is_an_error():
    with pytest.raises(om.AnalysisError, match="the model failed at"):
        run(in_standard_normals(lambda u: np.nan * u[:, 0]))


def test_measured_dependent_samples_are_the_only_law():
    rng = np.random.default_rng(1)
    a = rng.gamma(9, 1 / 9, 20_000)
    b = a**2 + 0.3 * rng.standard_normal(a.size)

    def g(a, b):
        return 6 - a * np.exp(0.3 * b)

    rel = rb.ReliabilityGroup(model(g), rb.GPCE())
    rel.add_joint(["a", "b"], np.c_[a, b])
    rel.add_failure_mode("y")
    rel.add_moments("y")
    prob = run(rel)
    assert prob["y:pf"] == pytest.approx(np.mean(g(a, b) < 0), rel=0.05)
    assert prob["y:mean"] == pytest.approx(g(a, b).mean(), rel=0.01)
    note_runs(rel.calls.values)


def test_plain_settings_are_the_papers():
    method = rb.GPCE(order=3, points=30, training="plain", estimator=rb.MonteCarlo(samples=2**18))
    prob = problems.three_constraint_correlated(method=method, start=(5.635566, 3.495779)).setup()
    prob.run_model()
    assert prob.model.rel.calls.values == 30
    assert prob["g2:pf"] == pytest.approx(ndtr(-3), rel=0.05)


def test_partials_on_a_fixed_surrogate():
    comp = rb.GPCEComp(model(lambda r, s, w, t: r * t**2 / w - s))
    comp.add_random("r", rb.Lognormal(mean="strength", cov=0.1))
    comp.add_random("s", rb.Normal(mean=5, std="scatter"))
    comp.add_random("w", rb.Uniform(mean="width", std=0.03))
    comp.add_parameter("t", 1.0)
    comp.correlate(["r", "s"], 0.3)
    comp.add_failure_mode("y")
    comp.add_moments("y")
    prob = run(comp, strength=7.0, scatter=0.8, width=1.1, t=1.1)
    suffixes = ("pf", "beta", "mean", "std", "coefficients", "total", "correlative")
    assert_partials(prob, [f"y:{s}" for s in suffixes], ["strength", "scatter", "width", "t"])


def test_coefficients_and_shares_of_an_array_output():
    comp = rb.GPCEComp(model(lambda x: np.c_[x[:, 0] + 2 * x[:, 1], x.prod(1)]), rb.GPCE(order=2))
    comp.add_random("x", rb.Normal(mean=[1.0, 0.0], std=1))
    comp.add_moments("y")
    prob = run(comp)
    assert prob["y:coefficients"][:, 0] == pytest.approx([1, 0], abs=1e-10)
    assert np.sum(prob["y:coefficients"][:, 1:] ** 2, axis=1) == pytest.approx([5, 2])
    assert prob["y:first_order"] == pytest.approx(np.array([[0.2, 0.8], [0, 0.5]]), abs=1e-10)
    assert prob["y:total"] == pytest.approx(np.array([[0.2, 0.8], [0.5, 1]]))
    assert comp.terms["y"].shape == (6, 2)


@pytest.mark.parametrize(
    "options", [{"order": 0}, {"order": 2.5}, {"training": "fast"}, {"estimator": rb.PMA()}]
)
def test_invalid_options_are_named(options):
    with pytest.raises(ValueError, match=f"GPCE: {next(iter(options))}="):
        rb.GPCE(**options)


@pytest.mark.parametrize(
    ("method", "message"),
    [(rb.GPCE(order=2, points=20), "too few for the 1326 terms"), (rb.GPCE(order=6), "in memory")],
)
def test_an_impossible_fit_is_refused_before_any_sample_runs(method, message):
    rel = in_standard_normals(lambda u: 9 - u.sum(axis=1), method, size=50)
    with pytest.raises(ValueError, match=message):
        run(rel)
    assert rel.calls.values <= 1


def test_fifty_variables():
    rel = in_standard_normals(lambda u: 3 - u.sum(axis=1) / 50**0.5, size=50)
    assert run(rel)["y:pf"] == pytest.approx(ndtr(-3), rel=1e-4)
    note_runs(rel.calls.values)


def test_gpce_comp_refuses_another_method():
    with pytest.raises(TypeError, match="is not a GPCE"):
        run(rb.GPCEComp(model(lambda x: x), rb.FORM()))


def test_more_lines_are_taken_where_few_would_be_noisy():
    prob = problems.cubic(method=rb.GPCE()).setup()
    prob.run_model()
    assert prob["g:pf"] == pytest.approx(0.01902, rel=0.02)  # by quadrature


def test_a_second_way_to_fail_that_the_centre_does_not_show_is_noticed():
    rel = in_standard_normals(lambda u: np.minimum(5 - u[:, 0], 4 * (3 - u[:, 1])), beta=3)
    with pytest.warns(rb.ReliabilityWarning, match="where the surrogate is safe"):
        run(rel)
