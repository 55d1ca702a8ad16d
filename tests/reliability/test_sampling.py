"""Probabilities from the sampling methods, against closed forms, and what they say of them."""

import tracemalloc
from dataclasses import replace

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from run_counts import note_runs
from sampling_support import ALL, IS, LS, MC, SUBSET, build, name, result, solved, totals
from scipy import integrate, stats
from support import problem, standard

import rbdo_mdao as rb
from rbdo_mdao.reliability.sampling._points import normal_points, pick_points

sf = stats.norm.sf


def parabola(u, beta=2.5):
    return beta - u[:, 0] + 0.15 * u[:, 1] ** 2


def parabola_pf(beta=2.5):
    return integrate.quad(lambda v: stats.norm.pdf(v) * sf(beta + 0.15 * v**2), -9, 9)[0]


def assert_near(found, pf, within):
    assert abs(found.pf - pf) < 3.5 * found.standard_error + 1e-6 * pf
    assert found.standard_error < within * min(pf, 1 - pf)


@pytest.mark.parametrize("sobol", [True, False])
def test_points_do_not_depend_on_the_chunks(sobol):
    whole = np.vstack(list(normal_points(1000, 3, 1, sobol=sobol)))
    chunks = list(normal_points(700, 3, 1, sobol=sobol, width=2**13))
    assert len(chunks) > 5
    assert np.array_equal(np.vstack(chunks), whole[:700])
    assert np.array_equal(pick_points(chunks, np.array([699, 0, 64])), whole[[699, 0, 64]])


@pytest.mark.parametrize("method", ALL, ids=name)
@pytest.mark.parametrize("beta", [2.5, 0.0, -1.0])
def test_curved_limit_state(method, beta):
    found = result(lambda u: parabola(u, beta), standard(2), method)
    assert_near(found, parabola_pf(beta), 0.25)
    assert found.status == "converged"
    assert found.pf == approx(sf(found.beta))


@pytest.mark.parametrize("method", [IS, LS, SUBSET], ids=name)
def test_rare_failure_in_many_variables(method):
    found = result(lambda u: 1e-6 * (5.5 - u.sum(axis=1) / np.sqrt(40)), standard(40), method)
    assert_near(found, sf(5.5), 0.5)


@pytest.mark.parametrize("method", [replace(MC, sampler="random"), IS, LS, SUBSET], ids=name)
def test_standard_error_is_honest_and_smoothing_adds_no_bias(method):
    def skewed(u):
        return np.exp(0.5 * parabola(u, 2.2)) - 1

    found = [result(skewed, standard(2), replace(method, seed=seed)) for seed in range(30)]
    errors = np.array([each.pf for each in found]) - parabola_pf(2.2)
    stated = np.mean([each.standard_error for each in found])
    assert 0.5 < errors.std() / stated < 1.35
    assert abs(errors.mean()) < 0.5 * stated


@pytest.mark.parametrize("method", ALL, ids=name)
def test_result_depends_on_the_design_alone(method):
    def g(u, c):
        return parabola(u, c) + 0.1 * c * u[:, 1]

    prob = solved(g, standard(2), method, {"c": 1.0})
    prob.set_val("c", 2.0)
    prob.run_model()
    assert prob["e:pf"] == approx(result(g, standard(2), method, {"c": 2.0}).pf, rel=1e-5)


@pytest.mark.parametrize("method", ALL, ids=name)
def test_two_sided_range(method):
    found = result(lambda u: u[:, 0], standard(2), method, bounds={"lower": -2.4, "upper": 2.2})
    assert_near(found, sf(2.4) + sf(2.2), 0.2)


@pytest.mark.parametrize("method", [rb.MonteCarlo(), IS, LS, SUBSET], ids=name)
def test_series_system(method):
    assert_near(result(lambda u: 3 - u, standard(2), method, kind="series"), 2.6980e-3, 0.2)


@pytest.mark.parametrize(
    ("method", "within"),
    [(rb.ImportanceSampling(), 0.04), (rb.LineSampling(), 0.04), (SUBSET, 0.4)],
    ids=name,
)
def test_parallel_system(method, within):
    assert_near(result(lambda u: 3 - u, standard(2), method, kind="parallel"), 1.8222e-6, within)


@pytest.mark.parametrize("method", ALL, ids=name)
@pytest.mark.parametrize("kind", ["series", "parallel"])
@pytest.mark.parametrize("limits", [(1.5, 0.5), (-0.5, 1.5), (-1.0, -0.8)])
def test_systems_of_unlike_members_that_may_fail_at_the_origin(method, kind, limits):
    a, b = sf(limits)
    found = result(lambda u: (limits - u) * [1e6, 1e-3], standard(2), method, kind=kind)
    assert_near(found, a + b - a * b if kind == "series" else a * b, 0.25)


@pytest.mark.parametrize("method", ALL, ids=name)
@pytest.mark.parametrize("kind", ["series", "parallel"])
def test_system_of_ranges(method, kind):
    one = sf(2) + sf(1.7)
    found = result(lambda u: u, standard(2), method, kind=kind, bounds={"lower": -2, "upper": 1.7})
    assert_near(found, 2 * one - one**2 if kind == "series" else one**2, 0.25)


@pytest.mark.parametrize("method", [IS, LS], ids=name)
def test_irrelevant_and_repeated_members_change_nothing(method):
    def g(u):
        return np.r_[3.0, 3.0, 3.0, np.linspace(7, 12, 97)] - u[:, [0, 1, 0] + [2] * 97]

    found = result(g, standard(3), method, kind="series")
    assert_near(found, 2.6980e-3, 0.05)
    note_runs(found.calls.values)


def test_one_pass_serves_all_modes():
    rel = build(lambda u: 2 - u, standard(3), rb.MonteCarlo(samples=1e4, sampler="random"))
    problem(rel).run_model()
    assert rel.calls.values <= 10_001  # One run finds the shape of the output.
    for entry in rel.result("e").entries:
        assert_near(entry, sf(2), 0.12)


def test_the_sample_is_never_held_whole():
    tracemalloc.start()
    result(lambda u: 2 - u[:, 0], standard(32), rb.MonteCarlo(samples=2**20))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 0.5 * 2**20 * 32 * 8


@pytest.mark.parametrize("method", [MC, SUBSET], ids=name)
def test_no_failure_still_guides_the_optimizer(method):
    prob = solved(lambda u, c: c - u[:, 0], standard(1), method, {"c": 8.0}, beta=2)
    found = prob.model.rel.result("e")
    assert found.status == "out of range"
    assert "only known to be below" in found.message
    assert found.margin == approx(6, rel=0.3)
    assert totals(prob, "e:margin", ["c"]) == approx([1], rel=0.4)


@pytest.mark.parametrize("method", ALL, ids=name)
def test_no_success_still_guides_the_optimizer(method):
    prob = solved(lambda u, c: c - u[:, 0], standard(1), method, {"c": -8.0}, beta=2)
    assert prob["e:pf"] > 0.999
    assert prob["e:margin"] < -7
    assert totals(prob, "e:margin", ["c"]) > 0.5


@pytest.mark.parametrize("target", [{"beta": 4.5}, {}])
def test_too_few_samples_are_not_taken_for_safety(target):
    with pytest.warns(rb.ReliabilityWarning, match="0 of 1000 samples failed.*give .* samples"):
        found = result(lambda u: 6 - u[:, 0], standard(1), rb.MonteCarlo(samples=1000), **target)
    assert found.status == "doubtful"


@pytest.mark.parametrize("method", ALL, ids=name)
def test_failed_runs_count_as_failures(method):
    def g(u):
        return np.where(u[:, 1] > 1.8, np.nan, 2 - u[:, 0])

    with pytest.warns(rb.ReliabilityWarning, match=r"\d+ of \d+ model runs failed"):
        found = result(g, standard(2), method)
    assert abs(found.pf - (1 - (1 - sf(2)) * (1 - sf(1.8)))) < 3.5 * found.standard_error


@pytest.mark.parametrize("method", [MC, SUBSET], ids=name)
def test_a_model_that_nearly_always_fails_is_an_error(method):
    with pytest.raises(om.AnalysisError, match="the model failed at u="):
        result(lambda u: np.where(abs(u[:, 0]) > 0.05, np.nan, 1.0), standard(1), method)


@pytest.mark.parametrize("method", [IS, LS], ids=name)
def test_a_second_region_is_noticed(method):
    with pytest.warns(rb.ReliabilityWarning, match="also crossed at"):
        result(lambda u: np.minimum(3 - u[:, 0], 3.2 - u[:, 1]), standard(3), method)


@pytest.mark.parametrize("method", [rb.ImportanceSampling(), rb.LineSampling()], ids=name)
def test_a_mode_far_from_its_target_is_out_of_range(method):
    found = result(lambda u: parabola(u, 7), standard(2), method, beta=3)
    assert found.status == "out of range"
    note_runs(found.calls.values)
    assert_near(found, parabola_pf(7), 0.4)


def test_a_lead_that_curvature_undoes_is_sampled_in_full():
    def g(u):
        return 6.5 - u[:, 0] - 0.04 * np.sum(u[:, 1:] ** 2, axis=1)

    found = result(g, standard(101), rb.LineSampling(), beta=3)
    pf = integrate.quad(lambda r: stats.chi2.pdf(r, 100) * sf(6.5 - 0.04 * r), 30, 250)[0]
    assert found.margin < 0
    assert_near(found, pf, 0.2)


@pytest.mark.parametrize("method", [IS, LS], ids=name)
def test_no_design_point_gives_the_answer_of_the_search(method):
    found = result(lambda x: 2 - x, {"x": rb.Uniform(lower=0, upper=1)}, method, beta=3)
    assert (found.status, found.pf) == ("failure impossible", 0)
    assert found.margin > 0


@pytest.mark.parametrize(
    ("g", "pf"),
    [
        (lambda u: (2.5 - u[:, 0]) * (2.8 + u[:, 0]), sf(2.5) + sf(2.8)),
        (lambda u: (2 - u[:, 0]) * (2.9 - u[:, 0]), sf(2) - sf(2.9)),
    ],
)
def test_lines_with_several_roots(g, pf):
    assert result(g, standard(2), LS).pf == approx(pf, rel=1e-6)


def test_lines_without_a_root():
    def g(u):
        return 1 - np.exp(u[:, 0] - 2).clip(max=5) * np.exp(-(u[:, 1] ** 2))

    edge = np.sqrt(np.log(5))
    pf = integrate.quad(lambda v: stats.norm.pdf(v) * sf(2 + v**2), -edge, edge)[0]
    assert_near(result(g, standard(2), rb.LineSampling()), pf, 0.05)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rb.MonteCarlo(samples=100.5), "samples=100.5 is not valid; give a whole number"),
        (lambda: rb.MonteCarlo(sampler="halton"), "'sobol', 'random'"),
        (lambda: rb.ImportanceSampling(samples=5), "samples=5 .* at least 32"),
        (lambda: rb.LineSampling(lines=0), "lines=0 .* at least 32"),
        (lambda: rb.SubsetSimulation(seed=-1), "seed=-1"),
    ],
)
def test_bad_options(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_the_margin_of_bounded_variables_rises_all_the_way_to_the_target():
    """The sum of two uniform variables exceeds 2 - gap with a chance of gap**2 / 2."""
    variables, margins = {"x": rb.Uniform(lower=np.zeros(2), upper=1)}, []
    fine = rb.LineSampling()
    for gap in np.geomspace(0.6, 0.01, 12):
        found = result(lambda x, gap=gap: 2 - gap - x.sum(axis=1), variables, fine, beta=4)
        assert_near(found, gap**2 / 2, 0.05)
        margins.append(found.margin)
    assert (np.diff(margins) > 0).all() and margins[-1] < 0
