"""What a plain group says of the way in which it is fed; and distributions without a mean."""

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from support import group, problem

import rbdo_mdao as rb


def bar():
    equations = ["stress = load / (b * h)"]
    whole = om.Group()
    whole.add_subsystem("bar", om.ExecComp(equations, load=100.0, b=2.0), promotes=["*"])
    whole.add_subsystem("paint", om.ExecComp("price = 2 * coats"), promotes=["*"])
    return whole


def run(declare, design="b", promotes=("*",), nominal=("*",), model=bar):
    rel = rb.ReliabilityGroup(model)
    rel.add_random("load", rb.Normal(mean=100, std=10))
    rel.add_failure_mode("stress", upper=70)
    declare(rel)
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("nominal", bar(), promotes=nominal)
    prob.model.add_subsystem("rel", rel, promotes=promotes)
    prob.model.add_design_var(design)
    prob.setup().run_model()
    return prob


@pytest.mark.parametrize(
    ("declare", "options", "mend"),
    [
        (lambda rel: None, {}, "add_parameter"),
        (lambda rel: None, {"design": "nominal.b", "nominal": []}, "add_parameter"),
        (lambda rel: rel.add_parameter("b"), {"promotes": []}, "Promote"),
        (lambda rel: rel.add_random("b", rb.Normal(mean=2, std=0.1)), {}, "Leave the mean out"),
        (
            lambda rel: None,
            {"model": rb.FunctionModel(lambda load, b=2.0: {"stress": load / b}, "stress")},
            "add_parameter",
        ),
    ],
    ids=["undeclared", "dotted", "unpromoted", "fixed mean", "function"],
)
def test_a_design_variable_that_never_arrives(declare, options, mend):
    with pytest.warns(rb.ReliabilityWarning, match=f"never reaches 'b'.*{mend}") as seen:
        prob = run(declare, **options)
        prob.run_model()
    assert len(seen) == 1
    assert "never reaches" in rb.write_report(prob).read_text()


@pytest.mark.parametrize(
    ("declare", "design"),
    [
        (lambda rel: rel.add_parameter("b"), "b"),
        (lambda rel: rel.add_random("b", rb.Normal(cov=1e-9)), "b"),
        (lambda rel: None, "coats"),  # which cannot act on the stress
    ],
)
def test_sound_wiring_is_passed_in_silence(declare, design):
    assert run(declare, design)["stress:beta"] == approx(4)


@pytest.mark.parametrize(
    "law", [rb.Normal(mean=3, std="s"), rb.Normal(mean="s", std=1), rb.Gumbel(loc="s", scale=1)]
)
def test_an_input_left_at_an_arbitrary_default(law):
    with pytest.warns(rb.ReliabilityWarning, match="'s'.*left at 1"):
        unset = problem(group(lambda x: x, {"x": law}))
        unset.run_model()
    meant = problem(group(lambda x: x, {"x": law}), s=1.0)
    meant.run_model()
    assert meant["g:beta"] == unset["g:beta"]


def test_such_an_input_may_be_shared_or_designed():
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("cost", om.ExecComp("f = s"), promotes=["*"])
    prob.model.add_subsystem("rel", group(lambda x: x, {"x": rb.Normal(mean=3, std="s")}), ["*"])
    prob.model.add_design_var("s")
    prob.setup().run_model()
    assert prob["g:beta"] == approx(3)


@pytest.mark.parametrize(
    "law",
    [
        rb.Normal,
        rb.Lognormal,
        rb.Uniform,
        rb.Gumbel,
        rb.Weibull,
        rb.Gamma,
        rb.Exponential,
        lambda **given: rb.Beta(**given, upper=300),
        lambda **given: rb.Truncated(rb.Normal(**given), lower=90),
    ],
)
@pytest.mark.parametrize("spread", [{"std": 10}, {"cov": 0.1}], ids=str)
def test_without_a_mean_it_is_centred_on_the_models_value(law, spread):
    betas = []
    for mean in ({}, {"mean": 100}):
        rel = rb.ReliabilityGroup(bar)
        rel.add_random("load", law(**mean, **spread))
        rel.add_failure_mode("stress", upper=57)
        problem(rel).run_model()
        betas.append(rel.result("stress").beta)
    assert np.isfinite(betas[0]) and betas[0] == approx(betas[1], rel=1e-9)


def test_one_such_law_serves_several_variables():
    law = rb.Normal(cov=0.1)
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda r=8.0, s=6.0: {"g": r - s}, "g"))
    rel.add_random("r", law)
    rel.add_random("s", law)
    rel.add_failure_mode("g")
    problem(rel).run_model()
    assert rel.result("g").beta == approx(2) and repr(law) == "Normal(cov=0.1)"
