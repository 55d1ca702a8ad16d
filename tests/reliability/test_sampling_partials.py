"""Partials of the sampling methods, and optimization with them."""

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from reference_values import ANALYSES, OPTIMA
from sampling_support import ALL, IS, LS, MC, build, gradient_error, name, solved, totals
from scipy import stats
from support import differences, problem, slsqp, standard

import rbdo_mdao as rb
from rbdo_mdao import problems

sf, density = stats.norm.sf, stats.norm.pdf


def assert_within_error(prob, wrt, true, within):
    """Compare d pf / dp with the truth; `wrt` lists all inputs in the group's order."""
    found, error = totals(prob, "e:pf", wrt), gradient_error(prob)
    assert np.all(abs(found - true) <= 3.5 * error + 1e-4 * np.linalg.norm(true))
    assert np.linalg.norm(error) < within * np.linalg.norm(true)


@pytest.mark.parametrize("method", ALL, ids=name)
def test_mean_spread_and_parameter_with_correlation(method):
    variables = {"a": rb.Normal(mean="m", std=1), "b": rb.Normal(mean=0, std="s")}
    rel = build(lambda a, b, c: c - a - b, variables, method, {"c": 4.5})
    rel.correlate(["a", "b"], 0.5)
    prob = problem(rel, m=0.5, s=1.0)
    prob.run_model()
    std = np.sqrt(3)
    slope = density(4 / std) / std
    assert_within_error(prob, ["m", "s", "c"], slope * np.array([1, 2, -1]), 0.3)


@pytest.mark.parametrize("method", ALL, ids=name)
def test_moving_support(method):
    variables = {"x": rb.Uniform(mean="m", std=1 / np.sqrt(12)), "y": rb.Uniform(lower=0, upper=1)}
    prob = solved(lambda x, y: x + y - 0.3, variables, method, values={"m": 0.5})
    assert_within_error(prob, ["m"], np.array([-0.3]), 0.3)  # pf = (0.8 - m)^2 / 2


def test_score_function_takes_no_runs_and_crosses_a_jump():
    variables = {"x": rb.Lognormal(mean="m", cov=0.2)}
    prob = solved(lambda x: np.where(x > 1.5, -1.0, 5.0), variables, MC, values={"m": 1.0})
    calls, sigma = prob.model.rel.calls.values, np.sqrt(np.log(1.04))
    z = np.log(1.5) / sigma + sigma / 2
    assert prob["e:pf"] == approx(sf(z), rel=0.01)
    assert_within_error(prob, ["m"], np.array([density(z) / sigma]), 0.02)
    assert prob.model.rel.calls.values == calls


def test_a_jump_that_a_parameter_moves_is_reported():
    with pytest.warns(rb.ReliabilityWarning, match="jumps at its limit"):
        solved(lambda u, c: np.sign(c - u[:, 0]), standard(1), MC, {"c": 2.0})


@pytest.mark.parametrize("method", ALL, ids=name)
def test_every_face_of_a_system_has_its_derivative(method):
    prob = solved(lambda u, c: c - u, standard(2), method, {"c": [0.01, 2.0]}, kind="parallel")
    true = -density([0.01, 2.0]) * sf([2.0, 0.01])
    assert_within_error(prob, ["c"], true, 0.35)
    assert np.all(totals(prob, "e:pf", ["c"]) < 0.4 * true)


def bent(u, c):
    first = c[:, 0] - u[:, 0] + 0.1 * c[:, 1] * u[:, 1] ** 2 - 0.2 * c[:, 1] * u[:, 2]
    second = c[:, 1] - u[:, 1] - 0.2 * c[:, 0] * u[:, 0] + 0.05 * c[:, 0] * u[:, 2] ** 2
    return np.column_stack([first, second])


@pytest.mark.parametrize("method", [MC, IS, LS], ids=name)
@pytest.mark.parametrize("kind", [None, "series", "parallel"])
@pytest.mark.parametrize("c", [(1.6, 1.3), (-0.8, -0.6)])
def test_margin_has_the_slope_of_its_own_values(method, kind, c):
    g = bent if kind else lambda u, c: bent(u, c)[:, 0]
    prob = solved(g, standard(3), method, {"c": c}, kind=kind, beta=1)
    assert (prob["e:margin"] >= 0) == (prob["e:pf"] <= sf(1))
    found = totals(prob, "e:margin", ["c"])
    own = differences(prob, "e:margin", "c", 1e-4).ravel()
    assert np.linalg.norm(found - own) < 0.01 * np.linalg.norm(own)


@pytest.mark.parametrize(
    "row", [row for row in ANALYSES if row.name in ("cubic", "quartic")], ids=str
)
def test_line_sampling_on_benchmarks(row):
    prob = problems.load(row.name, method=rb.LineSampling(), num_nodes=256, **row.options).setup()
    prob.run_model()
    assert abs(prob["g:pf"] - row.true_pf) < 3.5 * prob.model.rel.result("g").standard_error
    found, own = totals(prob, "g:pf", ["d"]), differences(prob, "g:pf", "d", 1e-5).ravel()
    assert np.linalg.norm(found - own) < 0.01 * np.linalg.norm(own)


@pytest.mark.parametrize("title", ["three-constraint-power", "cantilever"])
@pytest.mark.slow
def test_line_sampling_ends_at_the_true_targets(title):
    prob = problems.load(title, method=rb.LineSampling(), num_nodes=256).setup()
    assert prob.run_driver().success
    (row,) = (row for row in OPTIMA if row.name == title)
    for mode in ("g1", "g2"):
        # Both are active at the true optimum, so this is the change in log pf from its target.
        slope = totals(prob, f"{mode}:pf", ["d"]) / prob[f"{mode}:pf"]
        assert abs(slope @ (prob["d"] - row.true_design)) < 0.03


@pytest.mark.slow
def test_line_sampling_sizes_the_ten_bar_truss():
    prob = problems.load("ten-bar-rbdo", method=rb.LineSampling(), num_nodes=256).setup()
    assert prob.run_driver().success
    (row,) = (row for row in OPTIMA if row.name == "ten-bar-rbdo")
    assert prob["cost"] == approx(row.true_cost, rel=0.003)


@pytest.mark.parametrize("method", [rb.MonteCarlo(samples=2**14), IS, LS], ids=name)
@pytest.mark.parametrize("start", [(6.0, 7.0), (-5.0, 0.0)])
def test_slsqp_meets_a_system_target_between_vertices(method, start):
    rel = build(lambda u, c: c - u, standard(2), method, {"c": start}, kind="series", pf=0.02)
    prob = om.Problem(driver=slsqp(), reports=False)
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    prob.model.add_subsystem("sum", om.ExecComp("cost = sum(c)", c=np.ones(2)), promotes=["*"])
    prob.model.set_input_defaults("c", np.array(start))
    prob.model.add_design_var("c", lower=-10, upper=10)
    prob.model.add_objective("cost")
    assert prob.setup().run_driver().success
    assert 1 - np.prod(1 - sf(prob["c"])) == approx(0.02, rel=0.05)
    assert prob["cost"] == approx(2 * stats.norm.isf(1 - np.sqrt(0.98)), rel=0.01)
