"""A study among recorders, workers, journals, reports and the command line; and its refusals."""

import subprocess
import sys
from pathlib import Path

import openmdao.api as om
import pytest
from pytest import approx
from scipy import stats
from user_problems import cantilever, rod, sellar_idf

import rbdo_mdao as rb


def rod_study(factory=rod, **options):
    study = rb.ReliabilityProblem(factory, rb.VerifiedDriver(disp=False), **options)
    study.add_random("tie.load", rb.Normal(cov=0.1))
    study.require("tie.stress", beta=3)
    return study


def highest():
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("jet", om.ExecComp(["altitude = 100 * v", "q = rho * v"]))
    prob.model.add_design_var("jet.v", lower=0.1, upper=99)
    prob.model.add_objective("jet.altitude", ref=-1000)
    prob.model.add_constraint("jet.q", upper=13)
    study = rb.ReliabilityProblem(lambda: prob, rb.SAPDriver())
    study.add_random("jet.rho", rb.Normal(cov=0.1))
    study.require("jet.q", beta=3)
    return study


def test_a_recorder_speaks_the_users_names():
    study = rod_study()
    study.driver.add_recorder(om.SqliteRecorder("cases.sql"))
    study.setup().run_driver()
    study.cleanup()
    cases = om.CaseReader(study.get_outputs_dir() / "cases.sql").get_cases("driver")
    for case in cases:
        assert case.get_objectives()["tie.mass"] == approx(0.01 * case.get_val("tie.area", "mm**2"))
    assert set(cases[-1].get_design_vars()) == {"tie.area"}
    assert cases[-1].get_constraints()["tie.stress:margin"] == approx(0, abs=1e-3)
    assert list(study.driver.verification) == ["tie.stress"]
    assert study.result("tie.stress").design_point["tie.load"] == approx(65, rel=1e-2)


def test_the_factorys_recorders_and_reports_stay_silent(monkeypatch):
    def factory():
        prob = rod()
        prob.model.add_recorder(om.SqliteRecorder("own.sql"))
        om.Problem().setup().final_setup()
        return prob

    monkeypatch.delenv("OPENMDAO_REPORTS")
    rod_study(factory).setup().run_model()
    assert not [path for path in Path().rglob("*") if path.is_file()]


def test_workers_and_a_journal_give_the_serial_design():
    studies = [rod_study(**options) for options in ({}, *[{"executor": 2, "journal": "runs"}] * 2)]
    for study in studies:
        assert study.setup().run_driver().success
        study.cleanup()
    assert studies[0]["tie.area"] == studies[1]["tie.area"] == studies[2]["tie.area"]
    assert studies[1].calls.values == studies[0].calls.values > 20
    assert studies[2].calls.values <= 8  # the journal's own check


def test_a_maximized_objective_is_shown_as_such(capsys):
    study = highest().setup()
    assert study.run_driver().success
    assert study["jet.altitude"] == approx(1000, rel=1e-4)
    assert "jet.altitude (maximized) 999.9" in capsys.readouterr().out
    assert "jet.altitude (maximized)" in rb.write_report(study).read_text()
    assert "maximized" in rb.plot_convergence(study).axes[0].get_ylabel()
    rows = rb.compare(highest, drivers="SAP", verify=False)
    assert "jet.altitude (maximized)" in str(rows) and rows[0].cost == approx(1000, rel=1e-4)


def test_compare_changes_method_and_driver():
    rows = rb.compare(rod_study, methods=["FORM", "PMA"], drivers=["SLSQP", "SAP"])
    for row in rows:
        assert row.success and row.cost == approx(2.6, rel=1e-3) and set(row.design) == {"tie.area"}
        assert row.modes["tie.stress"].pf == approx(stats.norm.sf(3), rel=0.06)


def test_the_report_and_the_plots_of_a_union():
    study = rb.ReliabilityProblem(cantilever, rb.SAPDriver(disp=False))
    study.add_random("load", rb.Normal(cov=0.1))
    study.require("stress", beta=3, name="spar.any")
    study.setup().run_driver()
    rb.verify(study)
    assert "<td>spar.any</td>" in rb.write_report(study).read_text()
    legend = rb.plot_limit_states(study, "load", "depth[0]", points=5).legends[0]
    assert legend.get_texts()[0].get_text() == "spar.any fails"


def test_the_command_line_takes_a_study():
    script = f"{Path(__file__).parents[2]}/examples/quick_start.py:build"
    command = ["-m", "openmdao", "rbdo", "compare", script, "--drivers", "SAP", "--no-verify"]
    done = subprocess.run([sys.executable, *command], capture_output=True, text=True)
    assert done.returncode == 0 and "width=" in done.stdout


def test_a_second_setup_starts_afresh():
    study = rod_study().setup()
    study.run_driver()
    study.setup().run_model()
    assert study["tie.area"] == 500 and study["tie.stress:margin"] == approx(12)


def test_an_exact_name_wins_over_a_glob():
    def factory():
        prob = om.Problem(reports=False)
        prob.model.add_subsystem("c", om.ExecComp(["g = 3 - x", "h = 2 - x"]), promotes=["*"])
        prob.model.add_constraint("g", lower=0, alias="g[1]")
        prob.model.add_constraint("h", lower=0, alias="g1")
        return prob

    study = rb.ReliabilityProblem(factory, method=rb.FORM())
    study.add_random("x", rb.Normal(std=1))
    study.require("g[1]", beta=1)
    study.setup().run_model()
    assert study.result("g[1]").beta == approx(2) == study["g:1:beta"]


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda s: s.require("con3", beta=3), "no inequality 'con3'. Did you mean 'con"),
        (lambda s: s.require("gaps.gap1", beta=3), "is an equality"),
        (lambda s: s.require("con2"), "needs a target"),
        (lambda s: s.require(7, beta=3), "a name, a glob or a list"),
        (lambda s: s.require("con1", beta=2), "already in use"),
        (lambda s: s.require("con*", beta=3, method=rb.PMA()), "gives no probability"),
        (lambda s: s.add_random("z", rb.Normal(mean=2, std=1)), "Leave out the mean"),
        (lambda s: s.solve_for("y1", "*gap*"), r"1 unknowns \('y1': 1\) and 2 equations"),
        (lambda s: s.solve_for("y*", "con1"), "no equality constraint 'con1'"),
        (lambda s: s.solve_for(["x", "y1"], "*gap*"), "'x' is solved for"),
        (lambda s: s.nominal_only("gap3"), "no equality 'gap3'"),
    ],
)
def test_refusals(declare, message):
    study = rb.ReliabilityProblem(sellar_idf)
    study.add_random("x", rb.Normal(std=0.1))
    study.require("con1", pf=1e-3)
    with pytest.raises((TypeError, ValueError), match=message):
        declare(study)
        study.setup()


def test_a_function_is_refused():
    with pytest.raises(TypeError, match="use ReliabilityGroup"):
        rb.ReliabilityProblem(rb.FunctionModel(lambda x: {"g": x}, "g"))
