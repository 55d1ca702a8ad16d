"""Measuring noise, and what follows it: steps, searches, the journal, and the words."""

import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pytest import approx
from rough_models import LIMIT, pf, rod, spoiled
from scipy.optimize import minimize_scalar
from scipy.special import ndtri
from support import group, problem, standard

import rbdo_mdao as rb


def analysed(rel, area=330.0):
    problem(rel, d=area).run_model()
    return rel.result("stress")


@pytest.mark.parametrize("seed", range(12))
def test_the_level_is_found_whatever_the_units(seed):
    rng = np.random.default_rng(seed)
    size, level, unit = rng.integers(1, 9), 10 ** rng.uniform(-7, -3), 10 ** rng.uniform(-9, 9)

    def g(u):
        return unit * (3 - np.sum(u + 0.05 * u**2) / np.sqrt(size) + level * rng.standard_normal())

    rel = group(g, standard(size))
    with pytest.warns(rb.NoiseWarning) as seen:
        problem(rel).run_model()
    assert [each.category for each in seen].count(rb.NoiseWarning) == 1
    measured = rel._current_analysis().evaluator.noise.levels.item()
    assert 1 / 3 < measured / (level * unit) < 3


@pytest.mark.parametrize("kind", ["six digits", "noise", "fresh noise", "single precision"])
@pytest.mark.parametrize("method", [rb.FORM, rb.SORM, rb.Univariate, rb.LineSampling])
def test_methods_find_the_index_through_noise(kind, method):
    with pytest.warns(rb.NoiseWarning, match="'stress'"):
        found = analysed(rod(spoiled(kind), method=method()))
    assert found.converged and found.beta == approx(-ndtri(pf(330)), abs=0.02)


@pytest.mark.filterwarnings("ignore::rbdo_mdao.NoiseWarning")
@pytest.mark.parametrize("bend", [1, 2])
def test_a_search_converges_where_long_differences_are_biased_by_a_strong_bend(bend):
    for offset in np.linspace(0.2, 1.6, 8):

        def surface(t, offset=offset):
            return 3 + bend * (t - offset) ** 2

        rel = group(lambda u: round(surface(u[1]) - u[0] + 7, 5) - 7, standard(2), method=rb.FORM())
        problem(rel).run_model()
        beta = minimize_scalar(lambda t: np.hypot(t, surface(t))).fun
        assert rel.result("g").converged and rel.result("g").beta == approx(beta, abs=1e-3)


def test_a_slope_of_zero_is_not_believed_at_once():
    with pytest.warns(rb.NoiseWarning, match="rounded to 3 digits"):
        found = analysed(rod(spoiled("three digits"), method=rb.FORM()))
    assert found.beta == approx(-ndtri(pf(330)), abs=0.05)


def test_the_check_costs_a_clean_model_at_most_eight_runs_and_a_given_step_none():
    chosen, given = (rod(spoiled("clean"), model={"step": step}) for step in (None, 1e-6))
    assert analysed(chosen).margin == analysed(given).margin
    assert 0 < chosen.calls.values - given.calls.values <= 8


def test_a_step_that_is_too_short_gives_no_false_convergence():
    with warnings.catch_warnings(action="ignore"):
        found = analysed(rod(spoiled("noise"), method=rb.FORM(), model={"step": 1e-6}))
    assert not found.converged or found.beta == approx(-ndtri(pf(330)), abs=0.05)


@pytest.mark.filterwarnings("ignore::rbdo_mdao.NoiseWarning")
@pytest.mark.parametrize("kind", ["fresh noise", "six digits"])
def test_a_journal_allows_for_noise_but_not_for_a_change(kind):
    stress = spoiled(kind)
    first, second = (rod(stress, journal="runs.db") for _ in range(2))
    assert analysed(first).margin == analysed(second).margin
    with pytest.raises(ValueError, match="changed"):
        analysed(rod(lambda load, area: 1.02 * stress(load, area), journal="runs.db"))


class MeshError(Exception):
    pass


def meshed(load, area):
    if load / area > 1.05 * LIMIT:
        raise MeshError("inverted element")
    return load / area


def test_only_the_exceptions_named_are_failed_runs():
    rel = rod(meshed, method=rb.MonteCarlo(samples=2000), model={"failures": MeshError})
    with warnings.catch_warnings(action="ignore"):
        assert analysed(rel, 230.0).pf == approx(pf(230), rel=0.1)
    assert rel.calls.failures == approx(2000 * pf(230, 1.05 * LIMIT), rel=0.15)
    with pytest.raises(MeshError):
        analysed(
            rod(meshed, method=rb.MonteCarlo(samples=2000), model={"failures": KeyError}), 230.0
        )
    with pytest.raises((TypeError, ValueError), match="failures"):
        rod(meshed, model={"failures": "MeshError"})


@pytest.mark.parametrize("executor", [None, 2])
def test_a_run_that_hangs_is_ended_and_counts_as_failed(executor):
    def hanging(load, area):
        time.sleep(600 * (load > 71e3))
        return load / area

    rel = rod(hanging, method=rb.MonteCarlo(samples=64), executor=executor, timeout=1.0)
    prob = problem(rel, d=900.0)
    with pytest.warns(rb.ReliabilityWarning, match="model runs failed"):
        prob.run_model()
    prob.cleanup()
    assert 1 <= rel.calls.failures <= 3
    assert rel.result("stress").pf == approx(rel.calls.failures / 64, rel=0.1)


def test_a_timeout_that_cannot_work_is_refused():
    with pytest.raises(ValueError, match="positive number of seconds"):
        rod(meshed, timeout=-1)
    with ThreadPoolExecutor() as pool, pytest.raises(ValueError, match="cannot end a run"):
        problem(rod(meshed, executor=pool, timeout=5))
