"""Verification by way of a learned model, against closed forms and generated problems."""

import importlib
import warnings
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from run_counts import note_runs
from scipy.special import ndtr
from support import group, problem, standard
from threadpoolctl import ThreadpoolController

import rbdo_mdao as rb

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture
def cases(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples" / "benchmarks")
    return importlib.import_module("hard_cases"), importlib.import_module("generated_cases")


def covers(found, pf):
    return found.interval[0] <= pf <= found.interval[1]


def curved(u):
    return np.expm1(0.3 * (3 - u[..., 0] + 0.1 * u[..., 1] ** 2))


def curved_pf():
    z, weights = np.polynomial.hermite_e.hermegauss(60)
    return weights @ ndtr(-3 - 0.1 * z**2) / weights.sum()


@pytest.mark.parametrize(
    "name",
    ["two design points", "island", "kink", "bounded variables", "parallel pair"],
)
def test_a_smooth_output_is_verified_on_the_learned_model(cases, name):
    case = cases[0].CASES[name]
    found, calls = case.measure()
    assert found.reached and found.estimator == "learned model"
    assert found.pf == approx(case.pf, rel=0.05)
    note_runs(calls)


@pytest.mark.parametrize("seed", range(4))
def test_all_four_branches_are_found(cases, seed):
    case = cases[0].CASES["four branches"]
    found, _ = case.measure(seed=seed)
    assert found.pf == approx(case.pf, rel=0.05)
    assert "4 failure regions" in found.message


@pytest.mark.parametrize("name", ["failed runs", "pass or fail"])
def test_the_edge_of_failed_runs_or_of_a_jump_is_learnt(cases, name):
    case = cases[0].CASES[name]
    found, calls = case.measure()
    assert found.reached
    assert ("failed model runs" in found.message) == (name == "failed runs")
    assert found.pf == approx(case.pf, rel=0.05)
    note_runs(calls)


@pytest.mark.parametrize("name", ["steep second region", "thin band at a pole"])
def test_a_region_that_no_slope_leads_to_is_found(cases, name):
    case = cases[0].CASES[name]
    found, _ = case.measure()
    assert found.reached
    assert found.pf == approx(case.pf, rel=0.1)


@pytest.mark.parametrize("kind", ["one region", "steep", "jump", "mixed"])
@pytest.mark.parametrize("size", [3, 6])
@pytest.mark.slow
def test_generated_problems_are_within_a_tenth(cases, kind, size):
    case, _ = cases[1].generated(kind, 500, size)
    assert case.measure()[0].pf == approx(case.pf, rel=0.1)


@pytest.mark.parametrize("name", ["two design points", "four branches", "pass or fail"])
@pytest.mark.parametrize("budget", [1, 10, 22, 45])
def test_a_small_budget_is_kept_and_owned_up_to(cases, name, budget):
    found, calls = cases[0].CASES[name].measure(runs=budget)
    assert calls <= budget
    assert covers(found, cases[0].CASES[name].pf)
    assert found.reached or f"budget of {budget} runs" in found.message


@pytest.mark.parametrize(("scale", "order"), [(1e-9, [0, 1, 2]), (1e9, [2, 0, 1])])
def test_units_and_the_order_of_variables_do_not_matter(scale, order):
    variables = {"x": rb.Normal(mean=np.full(3, 5 * scale), std=scale)}
    rel = group(lambda x: curved(x[..., order] / scale - 5) / scale, variables, vectorized=True)
    found = rb.verify(problem(rel))["g"]
    assert found.pf == approx(curved_pf(), rel=0.03)
    note_runs(found.calls)


def test_an_output_printed_to_four_decimals_is_learnt():
    rel = group(lambda u: np.round(curved(u), 4), standard(2), rb.Kriging(), vectorized=True)
    found = rb.verify(problem(rel))["g"]
    assert found.pf == approx(curved_pf(), rel=0.05)
    note_runs(rel.calls.values)


def test_noise_in_every_run_is_part_of_the_probability():
    rng = np.random.default_rng(0)
    rel = group(
        lambda u: 3 - u[:, 0] + 0.03 * rng.standard_normal(len(u)), standard(3), vectorized=True
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rb.ReliabilityWarning)  # FORM's, about its differences
        found = rb.verify(problem(rel))["g"]
    assert found.pf == approx(ndtr(-3 / np.hypot(1, 0.03)), rel=0.08)


def test_of_several_modes_a_remote_one_is_only_bounded():
    def model(u):
        return {"a": curved(u), "b": 3.1 + u[..., 2], "c": 9 + u[..., 0] - u[..., 3]}

    rel = rb.ReliabilityGroup(rb.FunctionModel(model, ["a", "b", "c"], vectorized=True))
    rel.add_random("u", standard(4)["u"])
    for name in "abc":
        rel.add_failure_mode(name, beta=3)
    found = rb.verify(problem(rel))
    assert [found[name].pf for name in "ab"] == approx([curved_pf(), ndtr(-3.1)], rel=0.03)
    assert found["c"].estimator == "learned bound" and found["c"].verdict == "meets"
    note_runs(rel.calls.values)
    assert "the interval rests on fresh runs" in str(found)


def test_learning_can_be_turned_off_and_asking_again_costs_nothing():
    prob = problem(group(curved, standard(2), vectorized=True))
    first, again, sampled = (rb.verify(prob, learn=on)["g"] for on in (True, True, False))
    assert (again.interval, again.calls) == (first.interval, 0)
    assert sampled.estimator == "importance sampling"
    assert sampled.pf == approx(curved_pf(), rel=0.1) and sampled.miss < first.miss
    note_runs(first.calls)


def test_a_second_verification_checks_at_new_places():
    points = []

    def model(u):
        points.extend(np.atleast_2d(u))
        return curved(u)

    prob = problem(group(model, standard(4), vectorized=True))
    rb.verify(prob)
    earlier = np.array(points)
    rb.verify(prob, rtol=0.051)
    gaps = [np.linalg.norm(earlier - u, axis=1).min() for u in points[len(earlier) :]]
    assert gaps and np.median(gaps) > 0.3


@pytest.mark.parametrize("count", [100, 600])
def test_many_parameters(count):
    rel = group(lambda u, d: curved(u) * d.mean(axis=-1), standard(2), vectorized=True)
    rel.add_parameter("d", np.ones(count))
    found = rb.verify(problem(rel))["g"]
    assert found.estimator == "learned model" and found.pf == approx(curved_pf(), rel=0.05)


@pytest.mark.parametrize("size", [32, 33, 200])
def test_the_count_of_variables_does_not_choose_the_estimator(size):
    rel = group(lambda u: 3 - u.sum(axis=-1) / size**0.5, standard(size), vectorized=True)
    found = rb.verify(problem(rel))["g"]
    assert found.estimator == "learned model" and found.pf == approx(ndtr(-3), rel=0.05)


def test_the_model_keeps_the_users_threads():
    seen, libraries = set(), ThreadpoolController().select(user_api="blas")

    def model(u):
        seen.update(each.num_threads for each in libraries.lib_controllers)
        return curved(u)

    with libraries.limit(limits=2):
        rb.verify(problem(group(model, standard(2), vectorized=True)))
        assert seen == {each.num_threads for each in libraries.lib_controllers} == {2}


@pytest.mark.parametrize("seed", [518, 582, 699])
def test_a_probe_beside_a_flat_region_is_not_put_down_to_it(cases, seed):
    """With these seeds no run falls in the two likeliest regions, but for probes at their sides."""
    case = cases[0].CASES["four branches"]
    assert case.measure(seed=seed)[0].pf == approx(case.pf, rel=0.05)
