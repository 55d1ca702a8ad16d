"""`dry_run`, and `openmdao rbdo check`."""

import subprocess
import sys
import time

import numpy as np
import openmdao.api as om
import pytest
import user_problems
from pytest import approx
from run_counts import note_runs
from support import group, problem
from user_problems import Rod

import rbdo_mdao as rb
from rbdo_mdao import problems

LOAD = {"load": rb.Normal(mean=100, std=10)}


def rod():
    study = rb.ReliabilityProblem(user_problems.rod, rb.VerifiedDriver(disp=False))
    study.add_random("tie.load", rb.Gumbel(cov=0.16))
    study.require("tie.stress", pf=1e-3)
    return study


def test_it_lists_names_and_units_and_changes_nothing():
    study, plain = rod(), rod()
    found = study.dry_run()
    assert found.runs == study.calls.values
    note_runs(found.runs)
    assert (found.derivatives, found.noise, found.problems) == ("right", {}, ())
    rows = [" ".join(line.split()) for line in str(found).splitlines()]
    assert "tie.load kN Gumbel(mean='tie.load', cov=0.16) 50 50" in rows
    assert "tie.stress tie.stress MPa at most 250 100" in rows
    assert study.get_val("tie.area", "mm**2") == approx(500)
    with pytest.raises(RuntimeError, match="run_model"):
        study.result("tie.stress")
    assert study.run_driver().success and plain.setup().run_driver().success
    assert study["tie.area"] == approx(plain["tie.area"], rel=2e-3)
    assert 1 / 3 < study.calls.values / found.likely_runs < 3


def test_a_limit_in_other_units_is_to_be_mended_and_a_weak_start_is_not():
    slip, weak = rod(), rod()
    slip.add_failure_mode("yield", "tie.stress", upper=0.25, pf=1e-3, units="MPa")
    weak.add_failure_mode("yield", "tie.stress", upper=90, pf=1e-3, units="MPa")
    [problem] = slip.dry_run().problems
    assert "'yield' is 100 at the means, and should be at most 0.25 MPa. Check the units" in problem
    found = weak.dry_run()
    assert not found.problems and "Limits: 'yield' is 100 at the means" in str(found)


def test_a_mean_is_shown_beside_the_models_own_value():
    study = rb.ReliabilityProblem(user_problems.rod)
    study.add_random("tie.load", rb.Normal(mean=36, std=3))
    study.require("tie.stress", pf=1e-3)
    assert "std=3.0) 36 50" in " ".join(str(study.dry_run()).split())


def test_a_cov_in_percent_is_to_be_mended():
    study = rb.ReliabilityProblem(user_problems.rod)
    study.add_random("tie.load", rb.Normal(cov=3))
    study.require("tie.stress", pf=1e-3)
    with pytest.warns(rb.ReliabilityWarning, match="'tie.load'.*For 3%, give cov=0.03"):
        assert len(study.dry_run().problems) == 1


def test_a_newcomers_slips_are_told_their_mend():
    misspelt, unbounded = rod(), rod()
    misspelt.add_random("tie.lod", rb.Normal(cov=0.1))
    unbounded.require("tie.mass", pf=1e-3)
    with pytest.raises(ValueError, match=r"no input 'tie\.lod'"):
        misspelt.dry_run()
    with pytest.raises(ValueError, match="call add_failure_mode"):
        unbounded.dry_run()
    with pytest.raises(ValueError, match="make a ReliabilityProblem"):
        rb.dry_run(user_problems.rod())
    with pytest.raises(TypeError, match=r"as in \(mean=\.\.\., std=\.\.\.\)"):
        rb.Normal(36, 3.6)


def test_wrong_derivatives_are_named(monkeypatch):
    right = Rod.compute_partials

    def wrong(self, inputs, partials):
        right(self, inputs, partials)
        partials["stress", "load"] *= 1.1

    monkeypatch.setattr(Rod, "compute_partials", wrong)
    found = rod().dry_run()
    assert found.derivatives == "wrong" and "'tie.stress' are wrong" in found.problems[0]
    monkeypatch.undo()
    assert found.likely_runs > rod().dry_run().likely_runs


def test_rounding_and_the_time_of_a_run(monkeypatch):
    now = [0.0]

    def g(load):
        now[0] += 30
        return float(f"{500 - load**1.2:.6g}")

    monkeypatch.setattr("rbdo_mdao.study._dry_run.perf_counter", lambda: now[0])
    found = rb.dry_run(problem(group(g, LOAD)))
    assert found.derivatives == "absent"
    note_runs(found.runs)
    assert found.noise["g"] == approx(1e-3 / np.sqrt(12), rel=0.6)
    assert "rounded to 6 digits" in str(found)
    assert found.seconds_per_run == 30 and found.likely_seconds == 30 * found.likely_runs


def test_many_inputs_take_no_more_runs():
    laws = ({"x": rb.Normal(mean=np.ones(size), std=0.1)} for size in (2, 500))
    few, many = (rb.dry_run(problem(group(lambda x: 600 - x.sum(), each))) for each in laws)
    assert many.runs <= few.runs


def test_a_model_that_fails_is_reported_and_not_raised(monkeypatch):
    def fail(*_):
        raise om.AnalysisError("no <mesh>")

    monkeypatch.setattr(Rod, "compute", fail)
    found = rod().dry_run()
    assert "no <mesh>" in found.problems[0] and not found.likely_runs
    assert "<mesh>" not in found._repr_html_()


def test_inputs_that_another_discipline_computes_are_used():
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("loads", om.ExecComp("mean = 40 * lever", lever=2.0), promotes=["*"])
    rel = group(lambda load: 150 - load, {"load": rb.Normal(mean="mean", std=5)})
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    assert str(rb.dry_run(prob)).splitlines()[4].split()[-1] == "70"


def test_results_outlast_it():
    prob = problems.three_constraint().setup()
    prob.run_driver()
    before = prob.model.rel.result("g1").margin
    rb.dry_run(prob)
    assert prob.model.rel.result("g1").margin == before


def test_the_command_fails_for_what_should_be_mended(tmp_path):
    (tmp_path / "rod.py").write_text("""
import openmdao.api as om, rbdo_mdao as rb
def build(mean=100):
    rel = rb.ReliabilityGroup(lambda: om.ExecComp("stress = 2 * load"))
    rel.add_random("load", rb.Normal(mean=mean, std=10))
    rel.add_failure_mode("stress", upper=300)
    return om.Problem(rel)
""")
    command = [sys.executable, "-m", "openmdao.utils.om", "rbdo", "check", "rod.py:build"]
    good, bad = (
        subprocess.run(command + more, capture_output=True, text=True, timeout=120, check=False)
        for more in ([], ["--set", "mean=forgotten"])
    )
    assert good.returncode == 0 and "the model's own are right" in good.stdout
    assert bad.returncode == 1 and "Mend first: the input 'forgotten'" in bad.stdout


def test_after_a_resume_it_times_a_real_run(tmp_path):
    def slow(load):
        time.sleep(0.02)
        return {"g": 150 - load}

    for _ in range(2):
        rel = rb.ReliabilityGroup(rb.FunctionModel(slow, {"g": ()}), journal=tmp_path / "runs")
        rel.add_random("load", LOAD["load"])
        rel.add_failure_mode("g")
        assert rb.dry_run(problem(rel)).seconds_per_run >= 0.02
