"""Restart from a journal, and the files that it must refuse."""

import signal
import sqlite3
import subprocess
import sys
from collections import Counter
from contextlib import closing
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from support import problem

import rbdo_mdao as rb

FORMAT_1 = Path(__file__).with_name("journal_format_1.sql")
CHECK_RUNS = 5  # for one mode: nearest its limit, newest, lowest, highest and oldest

SCRIPT = """
import os, signal, sys
import numpy as np, openmdao.api as om, rbdo_mdao as rb

MAIN, LAST, WORKERS = os.getpid(), int(sys.argv[1]), int(sys.argv[2]) or None

def model(x):
    with open("started", "a") as log:
        log.write(x.tobytes().hex() + "\\n")
    if len(open("started").readlines()) >= LAST:
        os.killpg(MAIN, signal.SIGKILL)
    return {"g": np.array([x[0] ** 2 * x[1] / 20 - 1, x[0] + 2 * x[1] - 8])}

rel = rb.ReliabilityGroup(rb.FunctionModel(model, "g"), executor=WORKERS, journal="runs.db")
rel.add_random("x", rb.Normal(mean="d", std=[0.3, 0.3]))
rel.add_failure_mode("g", beta=3)
prob = om.Problem(driver=rb.VerifiedDriver(rtol=0.1, disp=False), reports=False)
prob.model.add_subsystem("rel", rel, promotes=["*"])
cost = om.ExecComp("c = sum(d)", d=np.ones(2), do_coloring=False)
prob.model.add_subsystem("c", cost, promotes=["*"])
prob.model.add_design_var("d", lower=0, upper=10)
prob.model.add_objective("c")
prob.setup()
prob.set_val("d", 5)
assert prob.run_driver().success
print(prob.get_val("d").tolist())
"""


def run_script(folder, last=10**9, workers=0):
    folder.mkdir(exist_ok=True)
    command = [sys.executable, "-c", SCRIPT, str(last), str(workers)]
    return subprocess.run(
        command, cwd=folder, capture_output=True, text=True, timeout=120, start_new_session=True
    )


@pytest.mark.parametrize("workers", [0, 2])
@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_optimum(tmp_path, workers):
    whole = run_script(tmp_path / "whole")
    assert whole.returncode == 0, whole.stderr
    needed = (tmp_path / "whole/started").read_text().split()
    moments = [2, 25, len(needed) - 20]
    for last in moments:
        assert run_script(tmp_path / "killed", last, workers).returncode == -signal.SIGKILL
    resumed = run_script(tmp_path / "killed", workers=workers)
    assert resumed.stdout == whole.stdout
    started = Counter((tmp_path / "killed/started").read_text().split())
    assert set(started) == set(needed)
    # Each restart repeats the check's runs, and per worker a run begun and one not yet collected.
    assert started.total() - len(needed) <= len(moments) * (CHECK_RUNS + max(2 * workers, 1))


def study(formula="g = r - s**2", names="rs", method=None, **options):
    rel = rb.ReliabilityGroup(lambda: om.ExecComp(formula), method, journal="runs.db")
    for name, mean in zip(names, (10, 2), strict=True):
        rel.add_random(name, rb.Normal(mean=mean, std=0.3))
    rel.add_failure_mode("g", **options)
    problem(rel).run_model()
    return rel


@pytest.mark.parametrize("method", [rb.FORM(), rb.MonteCarlo(samples=200)])
def test_a_second_run_costs_only_the_check(method):
    first, second = (study(method=method, lower=5) for _ in range(2))
    assert first.calls.values > 3
    assert 1 <= second.calls.values <= min(CHECK_RUNS, max(first.calls.values // 4, 2))
    assert second.calls.gradients <= min(first.calls.gradients, 3)
    assert second.result("g").pf == first.result("g").pf


def test_failed_runs_and_rows_of_a_large_jacobian_are_replayed():
    class Rooted(om.ExplicitComponent):
        def setup(self):
            self.add_input("x", shape=40)
            self.add_output("g", shape=40)
            self.declare_partials("g", "x")

        def compute(self, inputs, outputs):
            outputs["g"] = np.sqrt(inputs["x"].sum()) - 0.5

        def compute_partials(self, inputs, partials):
            partials["g", "x"] = 0.5 / np.sqrt(inputs["x"].sum())

    def run():
        rel = rb.ReliabilityGroup(Rooted, journal="runs.db")
        rel.add_random("x", rb.Normal(mean=0.1, std=1 / np.sqrt(40)))
        rel.add_failure_mode("g", indices=[0, 39])
        problem(rel).run_model()
        assert rel.result("g").beta == approx(3.75)
        return rel.calls

    assert run().failures > 0
    again = run()
    assert again.values <= CHECK_RUNS and again.gradients <= 3


def refused(message, make=study):
    before = Path("runs.db").read_bytes()
    with pytest.raises(ValueError, match=message):
        make()
    assert Path("runs.db").read_bytes() == before


def test_other_variables_are_refused_by_name():
    study()
    refused("has the input 's'.* this one has the input 't'", lambda: study("g = r - t**2", "rt"))


def test_a_changed_model_is_noticed():
    study()
    refused("has since changed: at r=.* holds g=", lambda: study("g = r - 1.0001 * s**2"))


def test_foreign_files_are_refused():
    Path("runs.db").write_text("my notes")
    refused("not a journal")
    Path("runs.db").unlink()
    with closing(sqlite3.connect("runs.db")) as db:
        db.execute("CREATE TABLE results (x)")
    refused("not a journal")


def test_a_later_format_is_refused():
    study()
    with closing(sqlite3.connect("runs.db")) as db:
        db.execute("PRAGMA user_version = 3")
    refused("has format 3")


def test_damage_is_refused():
    study()
    whole = Path("runs.db").read_bytes()
    Path("runs.db").write_bytes(whole[: len(whole) // 2])
    refused("is damaged")
    centre = np.array([10.0, 2.0, 6.0]).tobytes()
    assert centre in whole
    Path("runs.db").write_bytes(whole.replace(centre, np.array([10.0, 2.0, 7.0]).tobytes()))
    refused("does not match its checksum")
    for text in (b"inputr", b"run"):
        Path("runs.db").write_bytes(whole.replace(text, text[:-1] + b"\xff"))
        refused("is damaged")


def test_a_file_of_format_1_is_replayed():
    with closing(sqlite3.connect("runs.db")) as db:
        db.executescript(FORMAT_1.read_text())
    with closing(sqlite3.connect("runs.db")) as db:
        stored = db.execute("SELECT * FROM results").fetchall()
    rel = study("g = r - 4 * s")
    with closing(sqlite3.connect("runs.db")) as db:
        now = db.execute("SELECT * FROM results").fetchall()
    assert now[: len(stored)] == stored
    assert rel.calls.values <= 2 + sum(row[2] == "run" for row in now[len(stored) :])
    assert rel.result("g").beta == approx(2 / (0.3 * np.sqrt(17)))
    assert rel.calls.values < rel.result("g").calls.values


def test_names_stay_text():
    name = "x'); DROP TABLE results; --"
    for expected in (None, 2):
        rel = rb.ReliabilityGroup(
            rb.FunctionModel(lambda **x: {"g": x[name]}, "g"), journal="a/b.db"
        )
        rel.add_random(name, rb.Normal(mean=3, std=1))
        rel.add_failure_mode("g")
        problem(rel).run_model()
        assert rel.result("g").beta == approx(3)
        assert expected in (None, rel.calls.values)
