"""The design loop on sized structures, and on problems that are stated in awkward numbers."""

import warnings
from concurrent.futures import Executor, Future

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from scipy import stats
from scipy.special import logsumexp
from support import sized
from user_problems import arms, stations

import rbdo_mdao as rb

every_driver = pytest.mark.parametrize(
    "driver", [rb.SAPDriver, rb.SORADriver, rb.SingleLoopDriver, rb.VerifiedDriver]
)


def above(least, std):
    """Return a group in which a normal variable with the mean "d" must stay above a value."""
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda x: {"g": x - least}, "g"))
    rel.add_random("x", rb.Normal(mean="d", std=std))
    rel.add_failure_mode("g", beta=3)
    return rel


def designed(rel, driver, formulas, start, lower, upper):
    prob = om.Problem(driver=driver, reports=False)
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    prob.model.add_subsystem("other", om.ExecComp(formulas), promotes=["*"])
    prob.model.set_input_defaults("d", start)
    prob.model.add_design_var("d", lower=lower, upper=upper)
    prob.model.add_objective("cost")
    return prob


@pytest.mark.parametrize("driver", [rb.SAPDriver, rb.VerifiedDriver])
@pytest.mark.parametrize("count", [6, 24])
def test_stations_under_one_ks_function(count, driver):
    # With one load, KS is 1 at its quantile, and each station's share of KS goes as its mass.
    load, rho, arm = stats.lognorm(0.1).isf(1e-3), 50, arms(count)
    usage = np.ones(count)
    for _ in range(50):
        shares = arm / usage**2
        usage = 1 + np.log(shares / shares.sum()) / rho
    study = rb.ReliabilityProblem(lambda: stations(count, rho), driver(disp=False))
    study.add_random("load", rb.Lognormal(mu=0, sigma=0.1))
    study.require("stress", pf=1e-3)
    assert study.setup().run_driver().success
    assert study["size"].sum() == approx(np.sum(load * arm / usage), rel=1e-3)
    assert logsumexp(rho * load * arm / study["size"]) / rho == approx(1, abs=1e-3)


@pytest.mark.slow
def test_hundreds_of_stations_are_each_fully_stressed():
    study = rb.ReliabilityProblem(lambda: stations(200), rb.SAPDriver(disp=False))
    study.add_random("load", rb.Lognormal(mu=0, sigma=0.1))
    study.require("stress", beta=3, each=True)
    assert study.setup().run_driver().success
    assert study["size"] == approx(np.exp(0.3) * arms(200), rel=1e-4)


@every_driver
def test_a_small_ordinary_constraint_is_judged_by_its_own_gradient(driver):
    prob = designed(above(1, 0.3), driver(disp=False), ["cost = d", "sag = 1e-4 / d"], 2.0, 2, 20)
    prob.model.add_constraint("sag", upper=1e-5)
    assert prob.setup().run_driver().success
    assert prob["d"] == approx(10, rel=1e-4)


@every_driver
def test_a_range_that_is_small_beside_its_value(driver):
    prob = designed(above(1e6, 0.1), driver(disp=False), "cost = d", 1e6 + 0.9, 1e6, 1e6 + 1)
    assert prob.setup().run_driver().success
    assert prob["d"] - 1e6 == approx(0.3, abs=1e-3)


@pytest.mark.parametrize("driver", [rb.SAPDriver, rb.VerifiedDriver])
def test_a_step_that_is_far_worse_than_predicted_is_taken_back(driver):
    # Below 4 the capacity collapses, and from there no slope leads back.
    def g(load, d):
        return {"g": (1 + 0.1 * d) / (1 + np.exp(8 * (4 - d))) - load}

    rel = rb.ReliabilityGroup(rb.FunctionModel(g, "g"))
    rel.add_random("load", rb.Normal(mean=0.4, std=0.1))
    rel.add_failure_mode("g", beta=3)
    prob = sized(rel, driver(disp=False), 9.0, upper=10)
    assert min(cycle.cost for cycle in prob.driver.history) < 2
    assert prob["d"] == approx(4, rel=1e-3)


@every_driver
def test_an_infeasible_problem_ends_at_its_least_violation(driver):
    prob = designed(above(9, 1), driver(disp=False), "cost = d", 2.0, 1, 10)
    with pytest.warns(rb.ConvergenceWarning, match="no feasible design.*'g:margin' is short by 2"):
        assert not prob.setup().run_driver().success
    assert prob["d"] == approx(10)


def test_a_fixed_variable_is_kept_from_the_optimizer():
    def factory():
        prob = stations(3)
        prob.model.add_design_var("load", lower=1, upper=1)
        return prob

    study = rb.ReliabilityProblem(factory, rb.SAPDriver(optimizer="COBYLA", disp=False))
    study.add_random("load", rb.Normal(cov=0.1))
    study.require("stress", beta=3, each=True)
    assert study.setup().run_driver().success
    assert study["size"] == approx(1.3 * arms(3), rel=1e-3)


@pytest.mark.parametrize("name", ["BoundsAutoscaler", "HessianAutoscaler"])
def test_openmdaos_autoscaler_changes_nothing(name):
    if not hasattr(om, name):
        pytest.skip("needs a newer OpenMDAO")
    study = rb.ReliabilityProblem(lambda: stations(3), rb.SAPDriver(disp=False))
    study.driver.autoscaler = getattr(om, name)()
    study.add_random("load", rb.Normal(cov=0.1))
    study.require("stress", beta=3, each=True)
    assert study.setup().run_driver().success
    assert study["size"] == approx(1.3 * arms(3), rel=1e-3)


@pytest.mark.parametrize(("loads", "far_off"), [(1, False), (100, True)])
def test_a_first_order_success_says_so_and_warns_if_it_is_far_off(loads, far_off):
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda load, d: {"g": d - load.mean()}, "g"))
    rel.add_random("load", rb.Gamma(mean=np.ones(loads), cov=1.0))
    rel.add_failure_mode("g", pf=1e-3)
    with warnings.catch_warnings(record=True, action="always") as seen:
        prob = sized(rel, rb.SAPDriver(disp=False), 2.0, lower=0.1)
    assert (stats.gamma(loads, scale=1 / loads).sf(prob["d"].item()) > 0.1) == far_off
    assert any("first order is far off for 'g'" in str(each.message) for each in seen) == far_off
    assert "first order" in prob.driver.message


class Batches(Executor):
    """Does each job at once, and notes how many were handed out before an answer was read."""

    def __init__(self):
        self.sizes, self._reading = [], True

    def submit(self, work, *args):
        if self._reading:
            self.sizes.append(0)
        self._reading = False
        self.sizes[-1] += 1
        future, answer = Future(), work(*args)
        future.set_result(answer)

        def result(timeout=None):
            self._reading = True
            return answer

        future.result = result
        return future


def test_the_worst_cases_of_one_design_go_out_together():
    def g(x):
        return {"g": x**2 - np.arange(1, 5)}

    model = rb.FunctionModel(g, {"g": 4}, lambda x: {("g", "x"): np.diag(2 * x)})
    rel = rb.ReliabilityGroup(model, executor=(batches := Batches()))
    rel.add_random("x", rb.Normal(mean="d", std=np.full(4, 0.3)))
    rel.add_failure_mode("g", beta=3)
    prob = om.Problem(driver=rb.SAPDriver(disp=False), reports=False)
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    prob.model.add_subsystem("sum", om.ExecComp("cost = sum(d)", d=np.ones(4)), promotes=["*"])
    prob.model.set_input_defaults("d", np.full(4, 4.0))
    prob.model.add_design_var("d", lower=1, upper=5)
    prob.model.add_objective("cost")
    assert prob.setup().run_driver().success
    assert prob["d"] == approx(np.sqrt(np.arange(1, 5)) + 0.9, rel=1e-4)
    assert batches.sizes.count(4) >= 2


def test_a_union_too_large_to_optimize_is_refused_at_once_with_a_way_out():
    def jacobian(d, u):
        return {("g", "d"): np.ones((501, 1)), ("g", "u"): -np.eye(501)}

    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda d, u: {"g": d - u}, "g", jacobian))
    rel.add_random("u", rb.Normal(mean=np.zeros(501), std=1))
    rel.add_failure_mode("g")
    rel.add_failure_system("any", ["g"], pf=1e-3)
    with pytest.raises(ValueError, match=r"501 limits .* at most 500.*each=True"):
        sized(rel, rb.VerifiedDriver(disp=False), 5.0)
    assert rel.calls.values < 20
