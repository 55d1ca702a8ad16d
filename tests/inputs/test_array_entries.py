"""Some entries of an array scatter, and the others stay as the model or the design has them."""

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from support import differences, problem

import rbdo_mdao as rb

pytestmark = pytest.mark.filterwarnings("ignore::openmdao.utils.om_warnings.OpenMDAOWarning")
VALUES, WEIGHTS = np.arange(1.0, 7).reshape(2, 3), np.array([[3.0, -1, 2], [1, 4, -2]])
TOTAL = np.sum(VALUES * WEIGHTS)


def component():
    return om.ExecComp("g = sum(w * x)", x={"val": VALUES, "units": "m"}, w=WEIGHTS)


def function(x=VALUES):
    return {"g": np.sum(WEIGHTS * x)}


def factory(x=VALUES):
    return om.ExecComp(f"g = k * {float(np.sum(WEIGHTS * x))!r}")


MODELS = pytest.mark.parametrize("model", [component, rb.FunctionModel(function, "g"), factory])


def analysed(rel, **values):
    rel.add_failure_mode("g", upper=TOTAL + 2)
    prob = problem(rel, **values)
    prob.run_model()
    return prob


@MODELS
@pytest.mark.parametrize(
    "indices", [[1], -1, om.slicer[:, 1], om.slicer[0, 1:], ([0, 1], [2, 0]), WEIGHTS > 2], ids=str
)
def test_it_indexes_as_numpy_does(model, indices):
    rel = rb.ReliabilityGroup(model)
    rel.add_random("x", rb.Normal(cov=0.05), indices=indices)
    analysed(rel)
    spreads = np.zeros((2, 3))
    spreads[indices] = 0.05 * (VALUES * WEIGHTS)[indices]
    result, size = rel.result("g"), np.linalg.norm(spreads)
    assert result.beta == approx(2 / size)
    assert result.importance["x"] == approx((spreads / size) ** 2, abs=1e-7)
    assert result.design_point["x"] == approx(VALUES + 2 * spreads**2 / size**2 / WEIGHTS)


@MODELS
def test_calls_share_an_array_and_a_correlation(model):
    rel = rb.ReliabilityGroup(model)
    rel.add_random("x", rb.Normal(mean=1.1, std=0.1), indices=om.slicer[0, 0])
    rel.add_random("x", rb.Normal(std=0.2), indices=om.slicer[1, 1])
    rel.correlate(["x"], 0.5)
    analysed(rel)
    assert rel.result("g").beta == approx(1.7 / np.sqrt(0.3**2 + 0.8**2 + 0.3 * 0.8))


@MODELS
@pytest.mark.parametrize("law", [rb.Normal(cov=0.1), rb.Lognormal(mean=2, std=0.3)], ids=repr)
def test_the_input_of_the_group_is_the_whole_array(model, law):
    rel = rb.ReliabilityGroup(model)
    rel.add_random("x", law, indices=om.slicer[0, 1:])
    rel.add_parameter("x")
    prob = analysed(rel, x=VALUES - 0.05)
    found = prob.compute_totals("g:beta", "x", return_format="array")
    assert found == approx(differences(prob, "g:beta", "x"), rel=1e-3, abs=1e-7)
    assert np.count_nonzero(found) == (6 if law.references else 4)


def test_an_interval_and_a_shifted_law_follow_their_own_entries():
    rel = rb.ReliabilityGroup(component)
    rel.add_random("x", rb.Normal(mean=0, std=0.1), shift="x", indices=om.slicer[1, 1])
    rel.add_random("x", rb.Interval(-0.1, 0.2), shift="x", indices=om.slicer[0, 0])
    analysed(rel, x=VALUES)
    assert rel.result("g").beta == approx((2 - 0.6) / 0.4)


def cases():
    prob = om.Problem(reports=False)
    formulas = ["stress = sum(n / t)", "mass = sum(t)"]
    prob.model.add_subsystem("c", om.ExecComp(formulas, n=[1.0, 4.0], t=np.full(2, 5.0)), ["*"])
    prob.model.add_design_var("t", lower=0.1, upper=20)
    prob.model.add_objective("mass")
    prob.model.add_constraint("stress", upper=1)
    return prob.setup()


@pytest.mark.parametrize("driver", [rb.SAPDriver, rb.VerifiedDriver])
@pytest.mark.parametrize(
    ("name", "cov", "worst"),
    [("n", 0.1875, 6.25), ("t", 0.12, 4 / 0.64)],
)
def test_a_study_with_one_entry_of_a_load_or_of_a_design(driver, name, cov, worst):
    study = rb.ReliabilityProblem(cases, driver(disp=False))
    study.add_random(name, rb.Normal(cov=cov), indices=[1])
    study.require("stress", beta=3)
    assert study.setup().run_driver().success
    assert study["t"] == approx(np.sqrt([1, worst]) * (1 + np.sqrt(worst)), rel=5e-3)
    assert study.nominal()["t"] == approx(study["t"]) and study.nominal()["n"] == approx([1, 4])


def test_a_designed_entry_needs_a_law_that_follows_it():
    study = rb.ReliabilityProblem(cases)
    study.add_random("t", rb.Normal(mean=5, std=0.1), indices=[1])
    study.require("stress", beta=3)
    with pytest.raises(ValueError, match=r"'t\[1\]' is designed"):
        study.setup()


def test_the_solve_sets_the_other_entries():
    def march():
        prob, x = om.Problem(reports=False), np.ones(3)
        steps = om.ExecComp(["defect = x[1:] - 2 * x[:-1]", "g = x[2]"], x=x, defect=np.ones(2))
        prob.model.add_subsystem("steps", steps, promotes=["*"])
        prob.model.add_design_var("x", indices=[1, 2])
        prob.model.add_constraint("defect", equals=0)
        return prob

    rel = rb.ReliabilityGroup(march)
    rel.add_random("x", rb.Normal(std=0.1), indices=[0])
    rel.solve_for("x", "defect")
    rel.add_failure_mode("g", upper=5)
    prob = problem(rel)
    prob.run_model()
    assert rel.result("g").beta == approx(2.5)
    assert prob.compute_totals("g:beta", "x", return_format="array")[0] == approx([-10, 0, 0])


@MODELS
@pytest.mark.parametrize(
    ("calls", "message"),
    [
        ([("x[1]", {})], r"add_random\('x', ..., indices=\[1\]\)"),
        ([("x[0, :]", {})], r"indices=om.slicer\[0, :\]"),
        ([("x", {"indices": [2]})], r"indices=\[2\] do not select entries of 'x'.*\(2, 3\)"),
        ([("x", {"indices": [0]}), ("x", {"indices": om.slicer[:, 1]})], "already random"),
        ([("x", {"indices": [0, 0]})], "already random"),
        ([("x", {"indices": [0]}), ("x", {})], "already random"),
        ([("x", {}), ("x", {"indices": [0]})], "already random"),
        ([("x", {"indices": [0]}), ("x", {"indices": [1], "units": "ft"})], "the same"),
    ],
)
def test_mistakes_are_named(model, calls, message):
    rel = rb.ReliabilityGroup(model)
    with pytest.raises(ValueError, match=message):
        for name, options in calls:
            rel.add_random(name, rb.Normal(cov=0.1), **options)
        analysed(rel)
