"""FORM and PMA against closed forms, and on limit states that defeat the textbook iterations."""

from contextlib import nullcontext

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from scipy import stats
from support import analyse, group, problem, standard

import rbdo_mdao as rb

CUBES = {"a": rb.Normal(mean=10, std=5), "b": rb.Normal(mean=9.9, std=5)}
ROOTED = {"x": rb.Normal(mean=4, std=1)}
APART = {"r": rb.Uniform(lower=5, upper=6), "s": rb.Uniform(lower=1, upper=4)}

HARD = {
    "hl-rf cycles": (lambda a, b: a**3 + b**3 - 18, CUBES, 2.22599),
    "saddle": (lambda u: 3 - u[0] - 0.3 * u[1] ** 2, standard(2), 2.68742),
    "saddle among many": (lambda u: 3 - u[7] - 0.3 * u[31] ** 2, standard(40), 2.68742),
    "shallow saddle": (lambda u: 3 - u[0] - 0.18 * u[1] ** 2, standard(2), 2.991758),
    "undefined beyond": (lambda x: np.sqrt(x) - 0.5, ROOTED, 3.75),
    "flat at the mean": (lambda u: 3 - u[0] * u[1], standard(2), np.sqrt(6)),
    "saddle at the mean": (lambda u: 9 + u[0] ** 2 - u[1] ** 2 / 4, standard(3), 6),
    "inflection at the mean": (lambda u: 27 - u[0] ** 3, standard(2), 3),
    "plateau": (lambda u: min(1, 4 - u[0]), standard(5), 4),
    "island": (lambda u: (u[0] - 4) ** 2 + u[1] ** 2 - 1, standard(2), 3),
    "steepening": (lambda u: 1e4 - np.exp(3 * u[0]), standard(2), np.log(1e4) / 3),
    "flattening": (lambda u: np.exp(-3 * u[0]) - 1e-4, standard(2), np.log(1e4) / 3),
    "pole beyond": (lambda u: 10 - 1 / np.cos(0.4 + 0.3 * u[0]), standard(2), 3.568763),
    "failed mean": (lambda u: -2 - u[0] + 0.1 * u[1] ** 2, standard(2), -2),
    "on the limit": (lambda u: u[0] + u[1], standard(2), 0),
    "singular at the mean": (lambda u: (3 - u[0]) * u[0] / u[0], standard(1), 3),
}
TWINS = ("saddle", "saddle among many", "flat at the mean")


@pytest.mark.parametrize("case", HARD)
def test_index_of_a_hard_limit_state(case):
    g, variables, beta = HARD[case]
    with (
        pytest.warns(rb.ReliabilityWarning, match="second design")
        if case in TWINS
        else nullcontext()
    ):
        result = analyse(g, variables)
    assert result.status == ("doubtful" if case in TWINS else "converged")
    assert result.beta == approx(beta, abs=1e-5)
    assert result.pf == approx(stats.norm.sf(beta), rel=1e-4)


@pytest.mark.parametrize("case", HARD)
@pytest.mark.parametrize("method", [rb.PMA(), rb.AdaptiveFORM(), rb.AdaptiveFORM(factor=0.4)])
def test_margin_changes_sign_at_the_index(case, method):
    g, variables, beta = HARD[case]
    assert analyse(g, variables, method, beta=beta - 0.02).margin > 0
    assert analyse(g, variables, method, beta=beta + 0.02).margin < 0


@pytest.mark.parametrize("seed", range(12))
def test_quantile_is_the_least_value_in_the_ball(seed):
    rng = np.random.default_rng(seed)
    slope, bend = rng.normal(size=2), rng.normal(scale=0.3, size=(2, 2))

    def g(u):
        return 2 - u @ slope + np.einsum("...i,ij,...j", u, bend, u)

    angle = np.linspace(0, 2 * np.pi, 3000)
    grid = np.linspace(0, 3, 300)[:, None, None] * np.c_[np.cos(angle), np.sin(angle)]
    assert analyse(g, standard(2), beta=3).quantile == approx(g(grid).min(), abs=1e-4)


@pytest.mark.parametrize("beta", [-3, -1, 0, 0.5, 3, 9.26234])
def test_quantile_of_one_variable_is_exact(beta):
    result = analyse(lambda x: x, {"x": rb.Gumbel(loc=10, scale=2)}, upper=30, beta=beta)
    assert result.quantile == approx(stats.gumbel_r(10, 2).isf(stats.norm.sf(beta)), rel=1e-9)
    assert (result.margin >= 0) == (result.quantile <= 30)


def test_tail_of_a_scipy_distribution():
    law = stats.t(8)
    assert analyse(lambda x: x, {"x": law}, upper=law.isf(1e-20)).pf == approx(1e-20, 1e-5, 0)


@pytest.mark.parametrize(("sign", "pf", "word"), [(1, 0, "impossible"), (-1, 1, "certain")])
def test_supports_that_do_not_meet(sign, pf, word):
    result = analyse(lambda r, s: sign * (r - s), APART)
    assert result.pf == pf
    assert word in result.status
    assert np.isfinite(result.beta) and sign * result.beta > 30


def test_a_limit_far_beyond_the_target_is_extrapolated_and_says_so():
    result = analyse(lambda u: 20 - u[0], standard(2), rb.FORM(), beta=3)
    assert result.status is rb.Status.OUT_OF_RANGE
    assert result.margin == approx(17)


def test_a_thin_band_beside_a_pole_is_not_strode_over():
    result = analyse(lambda u: 1 - 0.1 * u[0] - 0.02 / (3.1 - u[0]), standard(2))
    assert result.beta == approx(np.roots([0.1, -1.31, 3.08]).min())


def test_an_absurd_gradient_is_not_taken_for_convergence():
    # ExecComp gives the real part of the root of a negative number, and a slope of 1e40.
    rel = rb.ReliabilityGroup(lambda: om.ExecComp("g = x**0.5 - 0.5"))
    rel.add_random("x", ROOTED["x"])
    rel.add_failure_mode("g")
    problem(rel).run_model()
    assert rel.result("g").beta == approx(3.75)


def test_both_sides_of_a_range_count():
    result = analyse(lambda u: u[0], standard(1), lower=-3, upper=3.2)
    assert result.pf == approx(stats.norm.sf(3) + stats.norm.sf(3.2))
    assert analyse(lambda u: u[0], standard(1), lower=-3.1, upper=3.1, beta=3).margin < 0


def test_a_range_that_the_mean_misses():
    result = analyse(lambda u: u[0], standard(1), lower=1, upper=1.5)
    assert 1 - result.pf == approx(stats.norm.cdf(1.5) - stats.norm.cdf(1))


@pytest.mark.parametrize("method", [rb.FORM(), rb.PMA(), rb.AdaptiveFORM(factor=0.5)])
@pytest.mark.parametrize("scale", [1e-9, 1e12])
def test_scale_of_g_changes_nothing(method, scale):
    plain = analyse(lambda a, b: a**3 + b**3 - 18, CUBES, method, beta=2)
    scaled = analyse(lambda a, b: scale * (a**3 + b**3 - 18), CUBES, method, beta=2)
    assert scaled.margin == approx(plain.margin, abs=1e-8)


def test_unused_variables_and_order_change_nothing():
    marginals = {"a": rb.Lognormal(mean=9, cov=0.1), "b": rb.Gumbel(mean=2, std=0.3)}
    spare = {"c": rb.Uniform(lower=0, upper=1), "d": rb.Weibull(mean=np.ones(3), std=0.2)}
    results = []
    for variables in (marginals, dict(reversed((marginals | spare).items()))):
        rel = group(lambda a, b, **_: a - b**2, variables)
        rel.correlate(["a", "b"], 0.4)
        problem(rel).run_model()
        results.append(rel.result("g"))
    plain, padded = results
    assert padded.beta == approx(plain.beta, abs=1e-8)
    assert padded.importance["b"] == approx(plain.importance["b"], abs=1e-5)
    assert padded.importance["d"] == approx(0, abs=1e-10)


@pytest.mark.parametrize("method", [rb.FORM(maxiter=1), rb.PMA(maxiter=1)])
def test_running_out_of_iterations_is_reported(method):
    with pytest.warns(rb.ConvergenceWarning, match="maxiter"):
        result = analyse(HARD["saddle"][0], standard(2), method, beta=3)
    assert result.status == "unconverged" and not result.converged


def test_a_kink_at_the_design_point_is_reported():
    with pytest.warns(rb.ConvergenceWarning, match="kink"):
        result = analyse(lambda u: 3 - u[0] + abs(u[1]), standard(2))
    assert result.beta == approx(3, abs=1e-3)


def test_an_output_that_ignores_the_inputs_is_reported():
    with pytest.warns(rb.ReliabilityWarning, match="deterministic"):
        result = analyse(lambda u: 2.0, standard(2))
    assert result.pf == 0 and not result.converged


def test_noise_does_not_stop_a_search():
    def smooth(u):
        return 3 - u[0] - 0.1 * u[1] ** 2 + 0.2 * u[1]

    noisy = analyse(lambda u: smooth(u) + 1e-10 * np.sin(1e9 * u.sum()), standard(2))
    assert noisy.converged
    assert noisy.beta == approx(analyse(smooth, standard(2)).beta, abs=1e-5)


@pytest.mark.parametrize("method", [rb.FORM(), rb.PMA(), rb.AdaptiveFORM(factor=0.5)])
def test_failed_runs_that_hide_the_design_point_are_an_error(method):
    def g(u):
        if u[0] > 2:
            raise om.AnalysisError("the mesh folded")
        return 3 - u[0]

    with pytest.raises(om.AnalysisError, match=r"failed at u=\[ *2\.\d+.*the mesh folded"):
        analyse(g, standard(2), method, beta=2.5)


def test_failed_runs_beyond_a_missed_target_still_give_a_margin():
    with pytest.warns(rb.ConvergenceWarning, match="target is missed"):
        result = analyse(HARD["undefined beyond"][0], ROOTED, beta=5)
    assert result.margin == approx(3.75 - 5)


def test_a_pole_inside_the_ball_still_gives_a_margin():
    with pytest.warns(rb.ConvergenceWarning, match="pole"):
        result = analyse(HARD["pole beyond"][0], standard(2), beta=4)
    assert result.margin == approx(3.568763 - 4, abs=1e-5)


@pytest.mark.parametrize("method", [rb.FORM(), rb.PMA()])
@pytest.mark.parametrize(
    ("g", "before", "after", "beta"),
    [
        (lambda u, c: 3 - u[0] - c * u[1] ** 2, 0.0, 0.3, 2.687419),
        (lambda u, c: min(3.5 - u[0], c - u[1]), 4.0, 2.0, 2.0),
    ],
    ids=["becomes a saddle", "another branch governs"],
)
@pytest.mark.filterwarnings("ignore:.*a second design point")
def test_a_stale_design_point_is_left(method, g, before, after, beta):
    rel = group(g, standard(2), method, beta=beta)
    rel.add_parameter("c")
    prob = problem(rel, c=before)
    prob.run_model()
    prob.set_val("c", after)
    prob.run_model()
    assert rel.result("g").margin == approx(0, abs=1e-5)


def test_automatic_margin_is_forms_when_missed_and_pmas_when_met():
    g = HARD["hl-rf cycles"][0]
    for beta, twin in [(3, rb.FORM()), (2, rb.PMA())]:
        margin = analyse(g, CUBES, rb.AdaptiveFORM(), beta=beta).margin
        assert margin == approx(analyse(g, CUBES, twin, beta=beta).margin, abs=1e-8)


def test_factor_moves_the_point_from_forms_to_pmas():
    g = HARD["hl-rf cycles"][0]
    points = [
        analyse(g, CUBES, rb.AdaptiveFORM(factor=f), beta=1).design_point_u
        for f in (0, 0.3, 0.7, 1)
    ]
    radii = np.linalg.norm(points, axis=1)
    assert radii[[0, -1]] == approx([2.22599, 1], abs=1e-5)
    assert (np.diff(radii) < -0.05).all()


@pytest.mark.parametrize(
    "make", [lambda: rb.FORM(tol=0), lambda: rb.PMA(maxiter=0.5), lambda: rb.AdaptiveFORM(factor=2)]
)
def test_bad_options_are_refused(make):
    with pytest.raises(ValueError, match=r"=\S+ is not valid; give"):
        make()
