"""Most tests size r ~ N(d, 1) against a load, where the optimum is d = load + beta exactly."""

import csv
import warnings
from functools import partial

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from scipy.special import ndtr

import rbdo_mdao as rb
from rbdo_mdao import problems


def reserve(r, load):
    return {"g": r - load}


def group(func=reserve, **mode):
    rel = rb.ReliabilityGroup(rb.FunctionModel(func, ["g"]))
    rel.add_random("r", rb.Normal(mean="d", std=1))
    rel.add_parameter("load", val=2.0)
    rel.add_failure_mode("g", beta=3, **mode)
    return rel


def bar(rel=None, upper=20, **kwargs):
    prob = om.Problem()
    prob.model.add_subsystem("rel", rel or group(**kwargs), promotes=["*"])
    prob.model.add_subsystem("price", om.ExecComp("cost = 2 * d"), promotes=["*"])
    prob.model.set_input_defaults("d", 4.0)
    prob.model.add_design_var("d", lower=0, upper=upper, ref=10)
    prob.model.add_objective("cost", ref=7)
    return prob


def test_default_strategies_find_and_verify_the_exact_optimum(capsys):
    rows = rb.compare(bar)
    assert [row.label for row in rows] == ["SLSQP", "SORA", "SAP", "single-loop", "verified"]
    for row in rows:
        assert row.success
        assert row.design["d"] == approx(5, abs=0.01)
        assert row.cost == approx(2 * row.design["d"][0])
        assert row.modes["g"].pf == approx(ndtr(2 - row.design["d"][0]), rel=0.05)
        assert row.modes["g"].target == approx(ndtr(-3))
    assert rows["SAP"] is rows[2] is rows[1:][1]
    assert capsys.readouterr().out == ""


def test_points_are_the_runs_that_the_model_saw():
    seen = []

    def counted(r, load):
        seen.append(r)
        return reserve(r, load)

    def build():
        seen.clear()
        return bar(func=counted)

    (alone,) = rb.compare(build, drivers="SAP", verify=False)
    assert (alone.points, alone.verification_points, alone.modes) == (len(seen), 0, {})
    (row,) = rb.compare(build, drivers="SAP")
    assert (row.points, row.verification_points) == (alone.points, len(seen) - alone.points)


@pytest.mark.parametrize("driver", ["cobyla", "Trust-Constr", "unilevel"])
def test_named_drivers_reach_the_published_optimum(driver):
    (row,) = rb.compare("three-constraint", drivers=driver, verify=False)
    assert row.success
    assert row.cost == approx(6.7257, rel=1e-3)


def test_differential_evolution_repeats_and_reports_its_best_design():
    costs = []

    def evolution():
        driver = om.ScipyOptimizeDriver(optimizer="differential_evolution", maxiter=2)
        driver.opt_settings.update(
            seed=1, polish=False, popsize=8, callback=lambda x, convergence: costs.append(20 * x[0])
        )
        return driver

    drivers = ["differential_evolution", "differential-evolution", evolution]
    first, second, short = rb.compare(bar, drivers=drivers, verify=False)
    assert first.success
    assert first.cost == second.cost == approx(10, rel=2e-3)
    assert not short.success
    assert short.cost == approx(costs[-1])


def test_methods_cross_drivers_of_every_form():
    instance = om.ScipyOptimizeDriver(optimizer="SLSQP")
    drivers = [instance, rb.SAPDriver, lambda: rb.SAPDriver(move_limit=0.5)]
    rows = rb.compare(bar, ["form", rb.PMA()], drivers, verify=False)
    names = ["SLSQP", "SAPDriver", "SAPDriver (2)"]
    assert [row.label for row in rows] == [f"{m} / {d}" for m in ("FORM", "PMA") for d in names]
    assert [row.cost for row in rows] == approx([10] * 6, rel=1e-4)
    assert instance.iter_count == 0


@pytest.mark.parametrize("method", [None, "FORM"])
@pytest.mark.parametrize("driver", ["SLSQP", "SAP"])
@pytest.mark.parametrize("run", [False, True])
def test_values_set_after_setup_survive(method, driver, run):
    def build():
        prob = bar().setup()
        prob.set_val("load", 7.0)
        if run:
            prob.run_model()
        return prob

    (row,) = rb.compare(build, method, driver, verify=False)
    assert row.success
    assert row.design["d"] == approx(10, rel=1e-4)


def test_the_method_reaches_a_group_built_in_setup_and_the_mode_survives():
    class Parent(om.Group):
        def setup(self):
            self.add_subsystem("inner", group(), promotes=["*"])

    built = []

    def build():
        built.append(bar(Parent()).setup(mode="rev", force_alloc_complex=True))
        return built[-1]

    (row,) = rb.compare(build, "SORM", verify=False)
    assert row.success
    assert built[-1].model.rel.inner.result("g").method == rb.SORM()
    assert built[-1]._orig_mode == "rev"


def test_a_mode_that_keeps_its_own_method_is_named():
    (row,) = rb.compare(partial(bar, method=rb.PMA()), "SORM", verify=False)
    assert "'g' keeps the method that it names, PMA." in row.warnings


def test_failures_are_rows():
    class Broken(om.ScipyOptimizeDriver):
        def run(self):
            warnings.warn("about to break", stacklevel=1)
            raise RuntimeError("no licence")

    strategies = {"broken": (None, Broken), "own": (None, None), "fine": ("PMA", "SAP")}
    rows = rb.compare(bar, strategies=strategies)
    broken, own, fine = rows
    assert (broken.success, broken.cost, broken.design) == (False, None, {})
    assert "about to break" in broken.warnings
    assert own.message == "ValueError: Driver is not an optimizer."
    assert fine.success
    assert "broken: RuntimeError: no licence" in str(rows)


def test_an_infeasible_problem_fails_with_the_reason():
    for row in rb.compare(partial(bar, upper=4), drivers=["SLSQP", "SAP"]):
        assert not row.success
        assert row.message
        assert row.modes["g"].verdict == "violates"


def test_success_at_an_infeasible_design_is_not_believed():
    class Hasty(om.ScipyOptimizeDriver):
        def run(self):
            self._run_solve_nonlinear()
            return False

    (row,) = rb.compare(bar, drivers=Hasty, verify=False)
    assert not row.success
    assert "'g:margin' is violated by 1" in row.message


def test_an_interrupt_is_not_a_row():
    def interrupted(r, load):
        if r < 3.5:  # which setup does not reach
            raise KeyboardInterrupt
        return reserve(r, load)

    with pytest.raises(KeyboardInterrupt):
        rb.compare(partial(bar, func=interrupted))


def test_csv_is_exact_and_labels_stay_inert(tmp_path):
    strategies = {"=<b>": (None, "SAP"), "none": (None, om.AnalysisDriver)}
    rows = rb.compare("three-constraint", strategies=strategies)
    rows.to_csv(tmp_path / "rows.csv")
    good, bad = csv.DictReader((tmp_path / "rows.csv").read_text().splitlines())
    assert good["label"] == "'=<b>"
    assert float(good["cost"]) == rows[0].cost
    assert np.array_equal([float(good[f"design:d[{i}]"]) for i in (0, 1)], rows[0].design["d"])
    assert float(good["g1:pf_high"]) == rows[0].modes["g1"].interval[1]
    assert (bad["success"], bad["cost"], bad["g1:pf"]) == ("False", "", "")
    assert "=&lt;b&gt;" in rows._repr_html_()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"drivers": ["SAP", "slsq"]}, "no driver named 'slsq'. Did you mean 'SLSQP'"),
        ({"methods": "magic"}, "no method named 'magic'.*FORM, PMA"),
        ({"methods": [rb.SAPDriver]}, "is not a method"),
        ({"drivers": rb.FORM()}, "is not a driver"),
        ({"drivers": []}, "drivers is empty"),
        ({"methods": {"a": (None, "SAP")}}, "pass it as strategies="),
        ({"strategies": {"a": "SAP"}}, r"give \(method, driver\)"),
        ({"strategies": {"a": (None, "SAP")}, "drivers": "SAP"}, "not both"),
        ({"rtol": 5}, "rtol=5 must lie between"),
        ({"problem": "three"}, "Did you mean 'three-constraint'"),
        ({"problem": "cubic"}, "nothing to optimize"),
        ({"problem": lambda: None}, "must return an om.Problem, not NoneType"),
        ({"problem": om.Problem}, "no ReliabilityGroup"),
    ],
)
def test_mistakes_are_refused_before_anything_runs(arguments, message):
    untouched = partial(bar, func=lambda r, load: pytest.fail("The model ran."))
    with pytest.raises((ValueError, TypeError), match=message):
        rb.compare(**{"problem": untouched, **arguments})


def test_one_problem_cannot_serve_every_strategy():
    prob = problems.three_constraint()
    with pytest.raises(TypeError, match="not an instance of Problem"):
        rb.compare(prob)
    with pytest.raises(ValueError, match="same model twice"):
        rb.compare(lambda: prob)
