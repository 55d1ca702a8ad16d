"""Screening of large array modes, against a search of every entry."""

import numpy as np
import pytest
from pytest import approx
from run_counts import note_runs
from scipy import stats
from support import differences, problem

import rbdo_mdao as rb


def stresses(method, seed=0, **bounds):
    weights = (
        np.random.default_rng(seed).uniform(size=(60, 5)) ** 3 * np.linspace(1, 0.1, 60)[:, None]
    )

    def model(x, v):
        s = weights @ (1 / x)
        s[-1] += 0.25 * v**2  # It fails by a variable that has no slope at the centre.
        return {"s": s}

    rel = rb.ReliabilityGroup(rb.FunctionModel(model, "s"), method)
    rel.add_random("x", rb.Lognormal(mean="d", cov=np.full(5, 0.15)))
    rel.add_random("v", rb.Normal(mean=0, std=1))
    rel.add_failure_mode("s", beta=3, upper=2, **bounds)
    prob = problem(rel, d=1)
    prob.run_model()
    return prob


@pytest.mark.filterwarnings("ignore::rbdo_mdao.ConvergenceWarning")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("bounds", [{}, {"lower": -2}])
def test_screening_keeps_the_verdicts(seed, bounds):
    screened, full = (stresses(rb.PMA(screen=on), seed, **bounds) for on in (True, False))
    found, exact = screened.get_val("s:margin"), full.get_val("s:margin")
    assert ((found >= 0) == (exact >= 0)).all()
    near = exact < 0.5
    assert near.any() and found[near] == approx(exact[near], abs=1e-6)
    note_runs(screened.model.rel.calls.values)
    statuses = np.array([entry.status for entry in screened.model.rel.result("s").entries])
    assert set(statuses[abs(found - exact) > 1e-4]) == {"out of range"}
    assert statuses[-1] == "converged"


@pytest.mark.filterwarnings("ignore:.*a second design point")
def test_partials_of_screened_entries_match_their_outputs():
    prob = stresses(rb.FORM())
    far = [entry.status == "out of range" for entry in prob.model.rel.result("s").entries]
    analytic = prob.compute_totals("s:margin", "d", return_format="array")
    assert sum(far) > 30
    assert analytic[far] == approx(differences(prob, "s:margin", "d")[far], rel=1e-3, abs=1e-3)


def test_a_large_series_system_with_and_without_screening():
    indices = np.r_[3.0, 3.2, 4.5, np.linspace(7, 12, 27)]
    calls = []
    for screen in (True, False):
        model = rb.FunctionModel(lambda u: {"g": indices - u}, "g")
        rel = rb.ReliabilityGroup(model, rb.FORM(screen=screen))
        rel.add_random("u", rb.Normal(mean=np.zeros(30), std=1))
        rel.add_failure_mode("g")
        rel.add_failure_system("any", ["g"], beta=3)
        problem(rel).run_model()
        assert rel.result("any").pf == approx(1 - stats.norm.cdf(indices).prod(), rel=1e-4)
        calls.append(rel.calls.values)
    note_runs(calls[0])
