"""`verify` as a user meets it. The estimator's own accuracy is tested with the hard cases."""

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from scipy.stats import norm
from support import group, problem, standard

import rbdo_mdao as rb


def shifted(method=None, **target):
    rel = group(lambda u, d: d - u[..., 0], standard(2), method, vectorized=True, **target)
    rel.add_parameter("d", 3.0)
    return rel


@pytest.mark.parametrize(("beta", "verdict"), [(2.8, "meets"), (3, "undecided"), (3.2, "violates")])
def test_verdicts(beta, verdict):
    rel = shifted(beta=beta)
    prob = problem(rel)
    prob.run_model()
    before, margin = rel.calls.values, prob.get_val("g:margin").copy()
    found = rb.verify(prob)["g"]
    assert found.verdict == found["verdict"] == verdict
    assert found.interval[0] <= norm.sf(3) <= found.interval[1]
    assert found.interval[1] - found.interval[0] <= 0.1 * found.pf
    assert found.target == approx(norm.sf(beta))
    assert found.calls == rel.calls.values - before > 0
    assert prob.get_val("g:margin") == margin


def test_it_finds_the_region_that_form_misses():
    rel = group(
        lambda u: np.minimum(3 - u[..., 0], 9 + 3 * u[..., 1]), standard(2), vectorized=True
    )
    prob = problem(rel)
    found = rb.verify(prob)
    assert prob.get_val("g:pf") == approx(norm.sf(3))
    assert found["g"].pf == approx(2.698e-3, rel=0.05)
    assert found["g"].target is None
    assert "2 failure regions" in str(found)


def test_it_measures_the_design_that_is_set_now():
    prob = problem(shifted())
    prob.run_model()
    prob.set_val("d", 2.0)
    assert rb.verify(prob)["g"].pf == approx(norm.sf(2), rel=0.05)


def test_arrays_systems_and_several_groups():
    prob = om.Problem(reports=False)
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda u: {"g": [3, 2.5] - u}, "g", vectorized=True))
    rel.add_random("u", standard(2)["u"])
    rel.add_failure_mode("g", beta=2.7)
    rel.add_failure_system("both", ["g"], "parallel")
    prob.model.add_subsystem("one", rel)
    prob.model.add_subsystem("two", shifted())
    prob.setup()
    found = rb.verify(prob)
    assert list(found) == ["one.g", "both", "two.g"]
    assert [entry.verdict for entry in found["one.g"].entries] == ["meets", "violates"]
    assert found["one.g"].verdict == "violates"
    assert found["both"].pf == approx(norm.sf(3) * norm.sf(2.5), rel=0.1)
    with pytest.raises(KeyError, match="Did you mean 'both'"):
        found["bot"]


@pytest.mark.parametrize(("learn", "most"), [(False, 30), (True, 10)])
def test_a_small_budget_is_kept_and_reported(learn, most):
    prob = problem(shifted(beta=3))
    with pytest.warns(rb.ConvergenceWarning, match="raise max_calls"):
        found = rb.verify(prob, max_calls=most, learn=learn)["g"]
    assert found.calls <= most and not found.converged and found.verdict == "undecided"


def test_impossible_failure_needs_no_warning():
    variables = {"r": rb.Uniform(lower=5, upper=6), "s": rb.Uniform(lower=1, upper=4)}
    found = rb.verify(problem(group(lambda r, s: r - s, variables)))["g"]
    assert found.pf == 0 and found.interval[1] < 1e-12


def test_mistakes():
    with pytest.raises(ValueError, match="rtol=5 must lie between 0 and 1"):
        rb.verify(problem(shifted()), rtol=5)
    with pytest.raises(ValueError, match="no ReliabilityGroup"):
        rb.verify(om.Problem(reports=False))
