"""A journal never replays a changed model, and keeps what is still good."""

import resource
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from support import problem

import rbdo_mdao as rb

FORMAT_2 = Path(__file__).with_name("journal_format_2.sql")
pytestmark = pytest.mark.filterwarnings("ignore::rbdo_mdao.ReliabilityWarning")  # few samples


def study(function, method=None, modes="g", jacobian=None):
    model = rb.FunctionModel(function, dict.fromkeys("gh"[: len(function(0.0, 0.0))], ()), jacobian)
    rel = rb.ReliabilityGroup(model, method, journal="runs.db")
    for name in "xy":
        rel.add_random(name, rb.Normal(mean=0, std=1))
    for name in modes:
        rel.add_failure_mode(name)
    problem(rel).run_model()
    return rel


def query(text):
    with closing(sqlite3.connect("runs.db")) as db:
        return db.execute(text).fetchall()


def plane(x, y):
    return {"g": 2 - x - 0.5 * y}


SURROUNDINGS = {
    "plain": lambda x, y, g: g,
    "a penalty": lambda x, y, g: 1e20 if y > 0.3 and x < 0 else g,
    "a pole": lambda x, y, g: g + (x < 0) / (y - 0.1) ** 8,
    "failed runs": lambda x, y, g: np.nan if x < 0.5 else g,
}
CHANGES = {
    "everywhere": lambda g: g - 1e-4,
    "near the limit": lambda g: g - 0.1 * (abs(g) < 0.2),
    "in the tail": lambda g: g * (1 + (g < -0.5)),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
@pytest.mark.parametrize("around", SURROUNDINGS.values(), ids=SURROUNDINGS)
def test_a_change_is_noticed(around, change):
    sampling = rb.MonteCarlo(samples=256)
    study(lambda x, y: {"g": around(x, y, plane(x, y)["g"])}, sampling)
    before = Path("runs.db").read_bytes()
    with pytest.raises(ValueError, match="has since changed"):
        study(lambda x, y: {"g": around(x, y, change(plane(x, y)["g"]))}, sampling)
    assert Path("runs.db").read_bytes() == before


def test_failed_runs_have_a_reason_and_are_run_again_once_the_model_is_mended():
    sampling = rb.MonteCarlo(samples=128)
    first = study(lambda x, y: {"g": np.inf if y < -1 else plane(x, y)["g"]}, sampling)
    assert len(query("SELECT id FROM results WHERE reason != ''")) == first.calls.failures > 10
    mended = study(plane, sampling)
    assert not query("SELECT id FROM results WHERE reason != ''")
    assert mended.calls.values <= first.calls.failures + 9
    assert mended.result("g").pf < 0.06 < first.result("g").pf


def test_mended_derivatives_replace_the_stored_ones():
    def curved(x, y):
        return {"g": 3 - x - y - 0.05 * y**3}

    def slopes(cubic):
        return lambda x, y: {("g", "x"): -1.0, ("g", "y"): -1 - cubic * y**2}

    wrong = study(curved, jacobian=slopes(0.0)).result("g").beta
    resumed = study(curved, jacobian=slopes(0.15)).result("g").beta
    Path("runs.db").unlink()
    assert resumed == study(curved, jacobian=slopes(0.15)).result("g").beta != wrong


def both(x, y):
    return {"g": 2 - x - 0.5 * y, "h": 3 - y}


def test_an_added_output_costs_only_its_own_runs():
    sampling = rb.MonteCarlo(samples=256)
    first = study(plane, sampling)
    assert query("PRAGMA user_version") == [(1,)]
    model = rb.FunctionModel(both, {"g": (), "h": ()})
    for most in (30, 16):
        rel = rb.ReliabilityGroup(model, journal="runs.db")
        for name in "xy":
            rel.add_random(name, rb.Normal(mean=0, std=1))
        rel.add_failure_mode("h")
        rel.add_failure_mode("g", method=sampling)
        problem(rel).run_model()
        assert rel.result("g").pf == first.result("g").pf
        assert rel.result("h").beta == approx(3)
        assert rel.calls.values <= most
    assert query("PRAGMA user_version") == [(2,)]
    assert study(plane, sampling).calls.values <= 16


def test_a_file_of_format_2_is_replayed():
    with closing(sqlite3.connect("runs.db")) as db:
        db.executescript(FORMAT_2.read_text())
    stored = query("SELECT * FROM results")
    rel = study(both, rb.MonteCarlo(samples=16), "gh")
    assert query("SELECT * FROM results")[: len(stored)] == stored
    assert rel.calls.values < 16


def test_side_files_of_a_deleted_journal_are_not_rolled_into_a_new_one():
    study(plane, rb.MonteCarlo(samples=512))
    with closing(sqlite3.connect("runs.db")) as db:
        db.execute("PRAGMA cache_size = 1")  # The change spills into the file, as in a commit.
        db.execute("UPDATE results SET reason = 'half written'")
        shutil.copy("runs.db-journal", "hot")
    Path("runs.db").unlink()
    Path("hot").rename("runs.db-journal")
    assert study(plane).result("g").beta == approx(2 / np.sqrt(1.25))
    assert query("PRAGMA integrity_check") == [("ok",)]


def test_after_a_full_disk_the_study_carries_on():
    sampling, limits = rb.MonteCarlo(samples=256), resource.getrlimit(resource.RLIMIT_FSIZE)
    study(plane)
    resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, limits[1]))
    try:
        with pytest.raises(ValueError, match=r"are intact. Free some space"):
            study(plane, sampling)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert study(plane, sampling).calls.values < 230
