"""The estimator behind verify(), against closed forms and quadrature."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.random import default_rng
from pytest import approx
from run_counts import note_runs
from scipy.special import ndtr
from scipy.stats import multivariate_normal

from rbdo_mdao.reliability.measurement._measurement import Measurement, measured
from rbdo_mdao.reliability.measurement._question import Effort, Question
from rbdo_mdao.reliability.sampling._roots import find_roots
from rbdo_mdao.reliability.surrogates._edges import account_for, edges_of
from rbdo_mdao.reliability.surrogates._failed_runs import failed_runs, outputs_at
from rbdo_mdao.reliability.surrogates._runs import Frame

SUITE = runpy.run_path(str(Path(__file__).parents[2] / "examples/benchmarks/hard_cases.py"))
CASES, case = SUITE["CASES"], SUITE["case"]
SLOW = {"failed mean, rare, 100 variables", "outside a sphere", "corner of five planes"}

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
run = SUITE["Case"].measure


def covers(found, pf):
    return found.interval[0] <= pf <= found.interval[1]


@pytest.mark.parametrize("name", [name for name in CASES if name not in SLOW])
@pytest.mark.slow
def test_hard_case_is_within_a_tenth(name):
    found, _ = run(CASES[name])
    assert found.reached
    assert found.pf == approx(CASES[name].pf, rel=0.1)
    assert np.ptp(found.interval) <= 0.1 * found.pf
    assert covers(found, found.pf)


@pytest.mark.slow
def test_runs_that_failed_in_a_mere_pocket_of_the_fit_are_not_forgotten():
    found, _ = CASES["eccentric column"].measure(0.05, seed=504)
    assert found.pf == approx(CASES["eccentric column"].pf, rel=0.1)


@pytest.mark.parametrize("seed", [704, 705])
def test_no_interval_is_negligible_beside_a_run_that_failed_near_the_centre(seed):
    """A scan meets the thin band at the pole, which the fit and the first fresh runs then miss."""
    found, _ = CASES["eccentric column"].measure(runs=430, seed=seed)
    assert not found.reached and covers(found, CASES["eccentric column"].pf)


@pytest.mark.parametrize("name", ["kink", "stripes", "steep second region"])
@pytest.mark.slow
def test_intervals_cover_the_truth_and_seeds_differ(name):
    found = [run(CASES[name], seed=seed)[0] for seed in range(10)]
    assert sum(covers(each, CASES[name].pf) for each in found) >= 9
    assert len({each.pf for each in found}) == 10


def test_the_same_seed_gives_the_same_answer():
    assert run(CASES["kink"])[0].interval == run(CASES["kink"])[0].interval


def test_regions_come_likeliest_first_with_their_shares():
    found, _ = run(case(lambda u: np.minimum(3.3 - u[:, 0], 9 * (3 + u[:, 1])), 3, 0))
    assert np.array(found.regions) == approx(np.array([[0, -3, 0], [3.3, 0, 0]]), abs=0.05)
    each = ndtr([-3, -3.3])
    assert found.shares == approx(each / each.sum(), abs=0.02)
    assert "2 failure regions" in found.message


def test_a_band_beyond_which_failure_ends_again():
    found, _ = run(case(lambda u: abs(u[:, 0] - 3.2) - 0.2, 6, 0))
    assert found.pf == approx(ndtr(-3) - ndtr(-3.4), rel=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_a_failure_is_kept_when_gradients_lead_away_from_it(seed):
    def g(u):
        x, y = u.T
        return np.minimum(
            np.maximum(y**3 - x**2 + 3, 2 - x - 8 * y), np.hypot(x + 3, y + 3) ** 2 - 4
        )

    points = np.random.default_rng(0).standard_normal((1_000_000, 2))
    assert run(case(g, 2, 0), seed=seed)[0].pf == approx(np.mean(g(points) < 0), rel=0.06)


def test_failed_runs_count_and_their_share_is_told():
    found, _ = run(case(lambda u: np.where(u[:, 1] > 3, np.nan, 3 - u[:, 0]), 2, 0))
    assert found.pf == approx(2 * ndtr(-3), rel=0.05)
    share = found.message.split("failed model runs count as failures, and are about ")[1]
    assert int(share.split("%")[0]) == approx(50, abs=20)


@pytest.mark.parametrize(("start", "size", "rate"), [(1.5, 0.05, 1.2), (2.0, 0.1, 1.0)])
def test_a_kink_to_a_steepening_branch_is_not_taken_for_a_dip(start, size, rate):
    def g(u):
        return np.minimum(1 - 0.3 * u[:, 0], start - size * np.exp(rate * u[:, 1]))

    found, _ = run(case(g, 3, 0))
    assert not found.rough
    exact = SUITE["union"](ndtr(-1 / 0.3), ndtr(-np.log(start / size) / rate))
    assert found.pf == approx(exact, rel=0.05)


def failing_where(region, size=4):
    return case(lambda u: np.where(region(*u.T[1:]), np.nan, 3.2 - u[:, 0]), size, 0)


@pytest.mark.parametrize("seed", range(3))
def test_a_smooth_edge_is_measured_by_bisection_and_not_counted(seed):
    found, _ = run(failing_where(lambda a, b, _: a + 0.05 * b**2 > 3.1), seed=seed)
    beyond = SUITE["mean"](lambda b: ndtr(0.05 * b**2 - 3.1))
    assert found.estimator == "learned model"
    assert covers(found, SUITE["union"](ndtr(-3.2), beyond))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_an_edge_that_seldom_decides_is_checked_at_many_different_points(seed):
    def g(u):
        aslant = 0.85 * u[:, 0] + np.sqrt(1 - 0.85**2) * u[:, 1]
        return np.where((u[:, 0] > 3.45) | (aslant > 3.5), np.nan, 3.2 - u[:, 0])

    pf = 1 - multivariate_normal(cov=[[1, 0.85], [0.85, 1]]).cdf([3.2, 3.5])
    own = Measurement([Question(case(g, 12, pf).limit(), 3.2, 1e-9)], Effort(0.02, seed))
    assert own.verified(100_000)[0].pf == approx(pf, rel=0.04)
    for stage in own.learners[0].stages:
        assert len(np.unique(stage.sample.u, axis=0)) > 0.8 * len(stage.terms)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("region", "chance"),
    [
        (lambda a, *_: (a > 2.2) & (a < 2.9), ndtr(-2.2) - ndtr(-2.9)),
        (lambda a, b, _: (a > 2.2) & (b > -0.8), ndtr(-2.2) * ndtr(0.8)),
    ],
    ids=["band", "wedge"],
)
def test_a_region_is_not_taken_to_go_on_where_the_model_runs_again(region, chance, seed):
    found, _ = run(failing_where(region), seed=seed)
    assert found.pf == approx(SUITE["union"](ndtr(-3.2), chance), rel=0.06)


@pytest.mark.parametrize("seed", range(4))
def test_an_edge_measured_along_one_path_over_a_corner_keeps_the_centre_on_its_near_side(seed):
    limit, rng = failing_where(lambda a, b, _: a + 0.3 * abs(b) > 3).limit(), default_rng(seed)
    frame = Frame(limit.response, 0)
    assert account_for(limit, np.array([0.0, 3, -4, 0]))
    [edge] = edges_of(limit)
    for _ in range(12):
        edge.measure(frame, rng.uniform([-0.1, 2.5, -4, -0.1], [0.1, 2.5, 4, 0.1], (1, 4)))
        assert 2 < edge.heights(frame.inputs(np.zeros((1, 4)))).item() < 6  # It is 2.9 away.


def test_a_run_just_inside_a_region_is_no_crash():
    response = failing_where(lambda a, *_: a > 3).limit().response
    frame, v = Frame(response, 0), np.array([[0, 3 + 1e-5, 0, 0], [1, 3 + 1e-5, 0, 0]])
    assert np.isnan(outputs_at(frame, v, np.array([0]))).all()
    assert not failed_runs(response.evaluator).crashes


@pytest.mark.parametrize("seed", range(3))
def test_runs_that_crash_at_random_are_left_out_and_told_of(seed):
    def g(u):
        return np.where(1e5 * u[:, 1] % 1 < 0.03, np.nan, 2.5 - u[:, 0])

    found, calls = run(case(g, 3, 0), seed=seed)
    assert found.reached and found.pf == approx(ndtr(-2.5), rel=0.05)
    assert "crashed where a close neighbour did not" in found.message
    note_runs(calls)


@pytest.mark.parametrize("name", ["even odds", "four branches", "island", "pass or fail"])
@pytest.mark.parametrize("budget", [1, 20, 150, 250, 600])
def test_a_small_budget_is_kept_and_owned_up_to(name, budget):
    found, calls = run(CASES[name], runs=budget)
    assert calls <= budget
    assert covers(found, CASES[name].pf)
    assert found.reached or f"budget of {budget} runs" in found.message


@pytest.mark.parametrize("negligible", [0.0, 1e-9])
@pytest.mark.slow
def test_impossible_failure_gets_a_bound(negligible):
    found, calls = run(case(lambda u: ndtr(u).sum(axis=1) + 0.01, 3, 0), negligible=negligible)
    assert found.reached and found.interval[0] == 0 <= found.pf < found.interval[1] < 1e-9
    assert "no failure was found" in found.message
    note_runs(calls)


def test_an_output_that_never_moves_gets_only_the_binomial_bound():
    found, _ = run(case(lambda u: np.ones(len(u)), 2, 0))
    assert found.interval == approx((0, 1 - 0.025**1e-4))
    assert not found.reached
    assert "no failure was found in 10000 random points" in found.message


def test_a_negligible_probability_is_covered():
    island = CASES["island"]
    found, calls = run(island, negligible=10 * island.pf)
    assert found.reached
    assert covers(found, island.pf)
    note_runs(calls)


@pytest.mark.parametrize("shape", [np.positive, np.sign, np.cbrt, np.tanh, np.sinh])
def test_roots_are_found_whatever_the_shape_of_g(shape):
    rng = np.random.default_rng(0)
    truth, ones = rng.uniform(-1, 7, 200), np.ones(200)
    roots = find_roots(
        lambda i, t: shape(3 * (truth[i] - t)),
        guess=3 * ones,
        slope=rng.lognormal(size=200),
        ends=(0 * ones, 6 * ones),
        tol=1e-3,
    ).t
    assert roots == approx(np.clip(truth, 0, 6), abs=5e-3)


def test_a_probability_that_is_clearly_not_the_aim_blames_no_budget():
    own = CASES["pass or fail"]
    question = Question(own.limit(), 4.5, aim=ndtr(-4.5))
    found = measured(question, Effort(rtol=1e-3), 20_000)
    assert covers(found, own.pf)
    assert found.wanting > 20_000
    assert "budget" not in found.message
