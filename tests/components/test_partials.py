"""Analytic partials against differences, for means, spreads and parameters."""

import openmdao.api as om
import pytest
from openmdao.utils.assert_utils import assert_check_partials
from pytest import approx
from support import differences, problem

import rbdo_mdao as rb

METHODS = [rb.FORM(), rb.PMA(), rb.AdaptiveFORM(), rb.AdaptiveFORM(factor=0.4)]
DESIGN = {"m": 6.0, "s": 0.4, "c": 0.12, "k": 1.3}


def model():
    return om.ExecComp(["g = k * r - q**1.5 - 0.2 * t * q", "h = r * t / q"])


def coupled_group(method, copula=None):
    rel = rb.ReliabilityGroup(model, method)
    rel.add_random("r", rb.Lognormal(mean="m", std="s"))
    rel.add_random("q", rb.Gumbel(mean=2, cov="c"))
    rel.add_random("t", rb.Weibull(mean="k", std=0.2))
    rel.add_parameter("k")
    if copula:
        rel.couple(["r", "q", "t"], copula)
    else:
        rel.correlate(["r", "q", "t"], [[1, 0.3, -0.2], [0.3, 1, 0.4], [-0.2, 0.4, 1]])
    rel.add_failure_mode("g", beta=3)
    rel.add_failure_mode("h", lower=2.2, upper=6, pf=1e-2)
    return rel


def assert_jacobians_agree(data, at_least):
    assert len(data) >= at_least
    for key, pair in data.items():
        analytic = pair.get("J_fwd", pair.get("J_rev"))
        assert analytic == approx(pair["J_fd"], rel=1e-5, abs=1e-8), key


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("copula", [None, rb.ClaytonCopula(1.5)], ids=["Nataf", "Clayton"])
@pytest.mark.filterwarnings("ignore:.*a second design point")
def test_partials(method, copula):
    prob = problem(coupled_group(method, copula), **DESIGN)
    prob.run_model()
    data = prob.check_partials(out_stream=None, form="central", step=1e-5)
    assert_jacobians_agree(data["rel.analysis"], at_least=8)


@pytest.mark.parametrize("method", METHODS[:2], ids=repr)
@pytest.mark.parametrize("mode", ["fwd", "rev"])
def test_totals(method, mode):
    prob = problem(coupled_group(method))
    prob.setup(mode=mode)
    for name, value in DESIGN.items():
        prob.set_val(name, value)
    prob.run_model()
    data = prob.check_totals(
        ["g:margin", "h:margin"], list(DESIGN), out_stream=None, form="central"
    )
    assert_jacobians_agree(data, at_least=8)


@pytest.mark.parametrize("method", METHODS[:2], ids=repr)
@pytest.mark.parametrize("m", [2.0, 1.4, 0.8])
def test_margin_where_the_mean_fails(method, m):
    rel = rb.ReliabilityGroup(model, method)
    rel.add_random("r", rb.Normal(mean="m", std=0.2))
    rel.add_random("q", rb.Normal(mean=2, std=0.15))
    rel.add_failure_mode("g", beta=3)
    prob = problem(rel, m=m)
    prob.run_model()
    assert prob.get_val("g:margin") < -5
    analytic = prob.compute_totals("g:margin", "m", return_format="array")
    assert analytic == approx(differences(prob, "g:margin", "m"), rel=1e-5)


def test_a_check_leaves_the_next_partials_and_the_result_alone():
    rel = coupled_group(rb.FORM())
    prob = problem(rel, **DESIGN)
    prob.run_model()
    before = prob.compute_totals("g:beta", "m", return_format="array").copy()
    prob.check_partials(out_stream=None, step=1e-2)
    assert rel.result("g").beta == prob.get_val("g:beta")
    assert prob.compute_totals("g:beta", "m", return_format="array") == approx(before, rel=1e-5)


def test_outer_complex_step_gives_the_derivative():
    prob = problem(coupled_group(rb.FORM()))
    prob.model.approx_totals(method="cs")
    prob.setup()
    for name, value in DESIGN.items():
        prob.set_val(name, value)
    prob.run_model()
    stepped = prob.compute_totals("g:margin", "m", return_format="array")
    assert stepped == approx(differences(prob, "g:margin", "m"), rel=1e-5)


@pytest.mark.parametrize(
    ("measure", "value"), [("index", [2, 4]), ("beta", [2, 4]), ("pf", [0.02275013, 3.167124e-5])]
)
def test_constraint_component(measure, value):
    prob = om.Problem(reports=False)
    comp = rb.ProbabilisticConstraintComp(pf=0.001349898, measure=measure, shape=2)
    prob.model.add_subsystem("limit", comp, promotes=["*"])
    prob.setup()
    prob.set_val(measure, value)
    prob.run_model()
    assert prob.get_val("margin") == approx([-1, 1], abs=1e-6)
    data = prob.check_partials(out_stream=None, form="central", step_calc="rel_element")
    assert data["limit"]
    assert_check_partials(data, atol=0, rtol=1e-6)
