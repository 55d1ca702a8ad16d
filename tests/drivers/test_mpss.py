"""Designs found on polynomial surrogates, against optima from quadrature and closed forms."""

import numpy as np
import openmdao.api as om
import pytest
from scipy.special import ndtr

import rbdo_mdao as rb
from rbdo_mdao import problems

# Lee and Rahman (2022), example 1: the true optima by quadrature.
OPTIMA = {0.4: (5.635566, 3.495779), -0.4: (6.152992, 3.258611), 0.0: (5.85753, 3.415486)}
# Designs far from the optimum may have doubtful analyses; the final ones are checked.
on_the_way = pytest.mark.filterwarnings("ignore::rbdo_mdao._errors.ReliabilityWarning")


def solve(prob, driver=None):
    prob.driver = driver or prob.driver
    prob.setup()
    assert prob.run_driver().success
    return prob


def design(rel, objective, **variables):
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    for name, (start, lower, upper) in variables.items():
        prob.model.set_input_defaults(name, start)
        prob.model.add_design_var(name, lower=lower, upper=upper)
    prob.model.add_objective(objective)
    return prob


@on_the_way
@pytest.mark.parametrize(("rho", "start"), [(0.4, (5, 5)), (-0.4, (1, 1)), (0.0, (9, 4))])
def test_three_constraints_from_feasible_and_infeasible_starts(rho, start):
    prob = problems.three_constraint_correlated(rho=rho, start=start)
    rel = solve(prob, rb.MPSSDriver(disp=False)).model.rel
    assert prob["d"] == pytest.approx(OPTIMA[rho], abs=3e-3)
    assert rel.calls.gradients == 0
    assert all(rel.result(name).converged for name in ("g1", "g2", "g3"))
    assert prob["g2:quantile"] == pytest.approx(0, abs=0.01)


@on_the_way
@pytest.mark.slow
def test_a_pole_in_an_inactive_mode_leaves_the_design_right_but_no_success():
    prob = problems.eccentric_column()
    prob.driver = rb.MPSSDriver(disp=False)
    assert not prob.setup().run_driver().success
    assert "'g1' is doubtful" in prob.driver.message
    assert prob["d"] == pytest.approx([0.096511, 0.005], rel=2e-3)
    assert prob.model.rel.result("g1").status == rb.Status.DOUBTFUL


@pytest.mark.parametrize("driver", [None, rb.VerifiedDriver(disp=False), rb.SAPDriver(disp=False)])
def test_gpce_under_other_drivers(driver):
    prob = solve(problems.three_constraint_correlated(method=rb.GPCE()), driver)
    assert prob["d"] == pytest.approx(OPTIMA[0.4], abs=5e-3)


@pytest.mark.slow
def test_the_papers_plain_settings():
    method = rb.GPCE(order=3, points=30, training="plain", estimator=rb.MonteCarlo(samples=2**15))
    prob = solve(problems.three_constraint_correlated(method=method), rb.MPSSDriver(disp=False))
    assert prob["d"] == pytest.approx(OPTIMA[0.4], abs=0.03)
    assert prob.model.rel.calls.values % 30 == 0


@pytest.mark.parametrize(
    "driver", [rb.MPSSDriver(disp=False), om.ScipyOptimizeDriver(optimizer="SLSQP", disp=False)]
)
def test_a_mean_as_objective_with_a_deterministic_design_variable(driver):
    def outputs(x, t):
        return {"cost": x**2 + (t - 2) ** 2, "g": x + t - 5}

    rel = rb.ReliabilityGroup(rb.FunctionModel(outputs, ["cost", "g"]), rb.GPCE())
    rel.add_random("x", rb.Normal(mean="d", std=0.2))
    rel.add_parameter("t", 4.0)
    rel.add_moments("cost")
    rel.add_failure_mode("g", beta=3)
    prob = solve(design(rel, "cost:mean", d=(3.0, 0.5, 6), t=(4.0, 1, 6)), driver)
    assert [prob["d"][0], prob["t"][0]] == pytest.approx([1.8, 3.8], abs=2e-3)
    assert prob["cost:mean"] == pytest.approx(2 * 1.8**2 + 0.04, rel=1e-3)


def test_a_noisy_model():
    def noisy(r, s):
        return {"g": r - s + 0.01 * np.sin(1e7 * r * s)}

    rel = rb.ReliabilityGroup(rb.FunctionModel(noisy, ["g"]))
    rel.add_random("r", rb.Normal(mean="d", std=0.3))
    rel.add_random("s", rb.Normal(mean=4, std=0.4))
    rel.add_failure_mode("g", beta=3)
    prob = solve(design(rel, "d", d=(9.0, 1, 10)), rb.MPSSDriver(disp=False))
    assert ndtr((4 - prob["d"]) / 0.5) == pytest.approx(ndtr(-3), rel=0.05)


@on_the_way
def test_an_unreachable_target_is_reported():
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda r: {"g": r - 5}, ["g"]))
    rel.add_random("r", rb.Normal(mean="d", std=1))
    rel.add_failure_mode("g", beta=3)
    prob = design(rel, "d", d=(2.0, 1, 6))
    prob.driver = rb.MPSSDriver(disp=False)
    assert not prob.setup().run_driver().success
    assert "no feasible design" in prob.driver.message
