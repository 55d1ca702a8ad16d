"""A model that fails on 2% of its inputs, from end to end. Its index is (m - 3) / sqrt(2)."""

import zlib

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from scipy.special import ndtr

import rbdo_mdao as rb


def problem(salt, method=None, executor=None, beta=None):
    def flaky(r, s):
        if zlib.crc32(np.array([r, s, salt]).tobytes()) % 50 == 0:
            raise om.AnalysisError("the mesh is tangled")
        return {"g": r - s}

    rel = rb.ReliabilityGroup(rb.FunctionModel(flaky, "g"), method, executor)
    rel.add_random("r", rb.Normal(mean="m", std=1))
    rel.add_random("s", rb.Normal(mean=3, std=1))
    rel.add_failure_mode("g", beta=beta)
    prob = om.Problem()
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    prob.model.add_subsystem("cost", om.ExecComp("f = m"), promotes=["*"])
    prob.model.set_input_defaults("m", 6.0)
    prob.model.add_design_var("m", lower=3, upper=12)
    prob.model.add_objective("f")
    prob.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False)
    return prob.setup()


@pytest.mark.parametrize("optimize", [False, True])
def test_searches_are_right_or_say_why_not(optimize):
    survived = 0
    for salt in range(30):
        prob = problem(salt, rb.FORM(), beta=3.0)
        try:
            prob.run_driver() if optimize else prob.run_model()
        except om.AnalysisError as error:
            assert "the mesh is tangled" in str(error)
            continue
        assert prob["g:beta"] == approx(3.0 if optimize else 3 / np.sqrt(2), abs=1e-4)
        survived += prob.model.rel.calls.failures > 0
    assert survived


@pytest.mark.parametrize("executor", [None, 2])
def test_sampling_counts_failed_runs_as_failures_and_says_so(executor):
    prob = problem(0, rb.MonteCarlo(samples=8000), executor)
    with pytest.warns(rb.ReliabilityWarning, match="doubtful"):
        prob.run_model()
    prob.cleanup()
    result = prob.model.rel.result("g")
    assert result.calls.failures == approx(160, abs=40)
    assert str(result.calls.failures) in result.message
    assert result.pf == approx(0.02 + 0.98 * ndtr(-3 / np.sqrt(2)), abs=0.005)


@pytest.mark.filterwarnings("ignore::rbdo_mdao.ReliabilityWarning")
@pytest.mark.parametrize("learn", [True, False])
def test_verify_leaves_out_runs_that_crash_at_random_and_says_so(learn):
    met = 0
    for salt in range(1, 5):
        prob = problem(salt, rb.FORM(), beta=2.0)
        found = rb.verify(prob, max_calls=5000, learn=learn)["g"]
        assert found.converged and found.pf == approx(ndtr(-3 / np.sqrt(2)), rel=0.06)
        if prob.model.rel.calls.failures:
            assert "crashed where a close neighbour did not" in found.message
            met += 1
    assert met >= 2
