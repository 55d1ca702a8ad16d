"""What the report says, against closed forms and against optimizing again."""

import json

import numpy as np
import openmdao.api as om
import pytest
import user_problems
from pytest import approx
from reports import Page, check_report
from scipy import stats
from support import group, problem, slsqp, standard

import rbdo_mdao as rb
from rbdo_mdao import problems


def rod(driver=None, cov=0.1, **options):
    """Its mass is 2 kg times 1 + cov * beta."""
    study = rb.ReliabilityProblem(
        user_problems.rod, driver or rb.VerifiedDriver(disp=False), **options
    )
    study.add_random("tie.load", rb.Normal(cov=cov))
    study.require("tie.stress", beta=3)
    assert study.setup().run_driver().success
    return study


def test_the_first_screen_answers_three_questions():
    text = check_report(
        rod(),
        "Yes. The target is met on the model itself.",
        "tie.mass is 2.6",
        "kg (30.0%) more than the 2 kg of the deterministic optimum",
        "In 'tie.stress': tie.load 100%",
    )
    order = ["safe enough?", "cost?", "drives the risk?", "What was assumed", "To repeat it"]
    assert sorted(order, key=text.index) == order
    assert "tie.stress|tie.stress|1|at most 250|MPa|" in text
    assert "tie.load (kN)|65" in text and "seed=0" in text and f"numpy {np.__version__}" in text


@pytest.mark.parametrize("driver", [rb.SAPDriver, rb.SORADriver, rb.VerifiedDriver, slsqp])
def test_what_a_change_is_worth_has_the_closed_form(driver):
    data = rb.report_data(rod(driver(disp=False), start="given"))
    worth = data["modes"][0]["worth"]
    assert worth["per_index"] == approx(0.2, rel=0.01)
    tenth = stats.norm.isf(stats.norm.sf(3) / 10) - 3
    assert worth["target_times"]["a_tenth"] == approx(0.2 * tenth, rel=0.01)
    assert worth["tighter_scatter"] == approx({"tie.load": -0.06}, rel=0.01)
    assert data["optimization"]["deterministic"] == {
        "value": approx(2, rel=0.01),
        "source": "extrapolated",
    }


@pytest.mark.parametrize("driver", [rb.SAPDriver, slsqp])
@pytest.mark.parametrize("method", [rb.PMA(), rb.FORM()], ids=["PMA", "FORM"])
def test_worth_agrees_with_optimizing_again_for_dependent_inputs_and_a_maximum(driver, method):
    def solved(beta=3.0, narrow=1.0):
        model = rb.FunctionModel(
            lambda a, b, r, d: {"g": r - d * (a + b), "h": 900 - r}, ["g", "h"]
        )
        rel = rb.ReliabilityGroup(model, method)
        rel.add_random("a", rb.Gumbel(mean=3, std=0.6 * narrow))
        rel.add_random("b", rb.Normal(mean=5, std=0.5))
        rel.add_random("r", rb.Lognormal(mean=80, cov=0.08))
        rel.correlate(["a", "b"], 0.5)
        rel.add_parameter("d", 3.0)
        for name in "gh":
            rel.add_failure_mode(name, beta=beta)
        prob = om.Problem(driver=driver(disp=False), reports=False)
        prob.model.add_subsystem("rel", rel, promotes=["*"])
        prob.model.add_subsystem("use", om.ExecComp("payload = 7 * d", d=3.0), promotes=["*"])
        prob.model.add_design_var("d", lower=1, upper=20, ref0=1, ref=9)
        prob.model.add_objective("payload", ref=-50)
        assert prob.setup().run_driver().success
        return prob

    prob = solved()
    active, idle = (mode["worth"] for mode in rb.report_data(prob)["modes"])
    base = prob["payload"].item()
    assert active["per_index"] == approx((base - solved(beta=3.02)["payload"]) / 0.02, rel=0.02)
    assert active["tighter_scatter"]["a"] == approx(
        10 * (base - solved(narrow=0.99)["payload"]), rel=0.03
    )
    assert idle["per_index"] == 0
    text = check_report(
        prob, "payload (maximized) is", "were a tenth|were half|were twice|g|-", fine=False
    )
    assert "cost" not in text.replace("What does it cost?", "")


def test_prices_and_the_deterministic_optimum_belong_to_their_inputs():
    study = rod()
    study.set_val("tie.area", 300.0)
    study.run_model()
    data = rb.report_data(study)
    assert data["modes"][0]["worth"] is None
    assert data["optimization"]["deterministic"] == {
        "value": approx(2, rel=1e-3),
        "source": "solved",
    }
    study.set_val("tie.load", 60)
    study.run_model()
    assert rb.report_data(study)["optimization"]["deterministic"] is None
    assert (
        "(25.0%) more than the 2.4 kg"
        in rb.report_data(study, deterministic=2.4)["summary"]["cost"]
    )
    with pytest.raises(ValueError, match="deterministic='yes' must be one number"):
        rb.report_data(study, deterministic="yes")


def test_every_kind_of_assumption_is_stated_and_the_json_has_the_same():
    def model(load, gust, count, field, wear, span=12.5, grade="<steel>"):
        return {"stress": (load + gust + count + field.mean()) * wear, "sag": field * load}

    rel = rb.ReliabilityGroup(rb.FunctionModel(model, {"stress": (), "sag": 6}), rb.FORM())
    rel.add_random("load", rb.Gumbel(mean=51.5, std=8), units="kN")
    rel.add_random("gust", rb.fit(stats.norm(9, 2).rvs(30, random_state=0), "Normal"))
    rel.add_random("count", stats.gamma(3))
    rel.correlate(["load", "count"], 0.25)
    rel.add_random_field("field", rb.Normal(mean=1, std=0.1), np.linspace(0, 1, 6), 0.5)
    rel.add_random("wear", rb.Interval(1.0, 1.2))
    rel.add_failure_mode("stress", upper=rb.Normal(mean=140, std=5), pf=1e-3, confidence=0.9)
    rel.add_failure_mode("sag", lower=1.25, upper=187.25)
    rel.add_failure_system("either", ["stress", "sag"])
    rel.add_quantile("high", "stress", 0.975)
    prob = problem(rel)
    prob.run_model()
    before = rel.calls
    check_report(
        prob,
        "load (kN)|Gumbel(mean=51.5, std=8.0)|51.5|8|",
        "fitted to 30 values",
        "scipy.stats.gamma(3)|3|1.73|",
        "load, count|correlation 0.25",
        "a field of 6 points",
        "Interval(1.0, 1.2), at its worst",
        "stress:upper|Normal(mean=140.0, std=5.0)",
        "at most stress:upper",
        "sag|6|at least 1.25 and at most 187.25",
        "either|1 of stress, sag",
        "its quantile at 0.975",
        "span = 12.5|grade = '<steel>'",
        "worst case: ",
        fine=False,
    )
    stored, data = json.loads(rb.write_report(prob, "r.json").read_text()), rb.report_data(prob)
    for each in (stored, data):
        del each["record"]["written"]
    assert stored == data and rel.calls == before
    assert stored["modes"][1]["estimate"]["index_by_entry"] == approx(prob.get_val("sag:beta"))
    load = stored["assumptions"][0]["random"][0]
    scale = 8 * np.sqrt(6) / np.pi
    law = stats.gumbel_r(51.5 - np.euler_gamma * scale, scale)
    assert load["histogram"]["shares"] == approx(
        np.diff(law.cdf(load["histogram"]["edges"])), abs=0.015
    )


def test_a_models_own_defaults_are_listed_only_if_they_act():
    def make():
        prob = om.Problem(reports=False)
        rod = om.ExecComp("stress = load / area", area={"units": "mm**2"})
        prob.model.add_subsystem("rod", rod, promotes=["*"])
        prob.model.add_subsystem("paint", om.ExecComp("price = 2 * coats"), promotes=["*"])
        prob.setup().set_val("area", 0.75)
        return prob

    rel = rb.ReliabilityGroup(make)
    rel.add_random("load", rb.Normal(mean=1, std=0.1))
    rel.add_failure_mode("stress", upper=1.7)
    (prob := problem(rel)).run_model()
    rb.verify(prob)
    assert "coats" not in check_report(
        prob, "area (mm**2) = 0.75", "No target is set.", "rtol=0.05"
    )


def test_an_array_is_one_row_with_a_plot():
    study = rb.ReliabilityProblem(user_problems.cantilever, rb.SAPDriver(disp=False))
    study.add_random("load", rb.Normal(cov=0.1))
    study.require("stress", beta=3, each=True)
    study.setup().run_driver()
    page = Page(rb.write_report(study))
    assert page.text.count("stress[") == 1 and "30 entries" in page.text and "polyline" in page.tags


def test_a_doubt_is_told_once():
    prob = problem(group(lambda u: 3 - u[0] + abs(u[1]), standard(2)))
    with pytest.warns(rb.ConvergenceWarning):
        prob.run_model()
    message = prob.model.rel.result("g").message
    assert check_report(prob, fine=False).count(message) == 1


@pytest.mark.parametrize(
    ("driver", "options", "cause"),
    [
        (rb.VerifiedDriver, {"max_calls": 2}, "the budget of 2 model runs ended"),
        (rb.VerifiedDriver, {"max_calls": 30}, "Raise max_calls by"),
        (rb.SAPDriver, {"max_cycles": 1}, "not converged in 1 cycles"),
    ],
)
def test_a_failed_run_has_a_report_that_says_why(driver, options, cause):
    prob = problems.cantilever()
    prob.driver = driver(disp=False, **options)
    with pytest.warns(rb.ConvergenceWarning):
        prob.setup().run_driver()
    text = check_report(prob, "failed: ", cause, "Normal(", fine=False)
    assert "enough?|Not known." in text or "enough?|Probably not." in text
    assert "Yes." not in text and "would be worth" not in text


def test_the_price_of_a_union_agrees_with_optimizing_again():
    def solved(beta):
        study = rb.ReliabilityProblem(lambda: user_problems.cantilever(6), rb.SAPDriver(disp=False))
        study.add_random("load", rb.Gumbel(cov=0.2))
        study.require("stress", beta=beta)
        assert study.setup().run_driver().success
        return rb.report_data(study)

    low, middle, high = map(solved, (2.9, 3.0, 3.1))
    rise = high["optimization"]["objective"]["value"] - low["optimization"]["objective"]["value"]
    assert middle["modes"][0]["worth"]["per_index"] == approx(rise / 0.2, rel=0.05)


def test_a_design_that_is_far_from_its_target_is_not_just_unknown():
    study = rb.ReliabilityProblem(user_problems.rod, rb.VerifiedDriver(disp=False))
    study.add_random("tie.load", rb.Gumbel(std=125))
    study.require("tie.stress", pf=1e-9)
    with pytest.warns(rb.ConvergenceWarning):
        study.setup().run_driver()
    check_report(study, "Probably not.", "no feasible design", "Widen the bounds", fine=False)
