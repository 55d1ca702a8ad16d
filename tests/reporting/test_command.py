import csv
import os
import subprocess
import sys
import tomllib
from argparse import ArgumentParser
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path

import pytest
from pytest import approx

from rbdo_mdao import problems
from rbdo_mdao.reporting._command import command

ROOT = Path(__file__).parents[2]
MODEL = """
import openmdao.api as om
import rbdo_mdao as rb
from loads import LOAD

def build(beta=3):
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda r: {"g": r - LOAD}, ["g"]))
    rel.add_random("r", rb.Normal(mean="d", std=1))
    rel.add_failure_mode("g", beta=beta)
    prob = om.Problem()
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    prob.model.add_subsystem("price", om.ExecComp("cost = d"), promotes=["*"])
    prob.model.add_design_var("d", lower=0, upper=20)
    prob.model.add_objective("cost")
    prob.model.set_input_defaults("d", 4.0)
    prob.model.add_recorder(om.SqliteRecorder("cases.sql"))
    return prob

if __name__ == "__main__":
    raise SystemExit("run as a script")
"""


@pytest.fixture
def rbdo(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "argv", list(sys.argv))
    add_arguments, execute, _ = command()
    parser = ArgumentParser()
    add_arguments(parser)
    return lambda line: execute(parser.parse_args(line.split()), [])


def read(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_list(rbdo, capsys):
    rbdo("list")
    words = capsys.readouterr().out.split()
    assert {*problems.names(), "marginal=normal", "SORM,", "single-loop,"} <= set(words)


def test_a_variant_of_a_built_in_problem(rbdo, capsys):
    rbdo("compare three-constraint --drivers sap,sora --set beta=2 derivatives=false --csv a.csv")
    rows = read("a.csv")
    assert [row["label"] for row in rows] == ["SAP", "SORA"]
    assert float(rows[0]["g1:target"]) == approx(0.02275, rel=1e-3)
    assert rows[0]["gradients"] == "0"
    assert "verdict" in capsys.readouterr().out


@pytest.mark.skipif(
    not entry_points(group="openmdao_command", name="rbdo"), reason="the plugin is not installed"
)
def test_a_file_runs_and_leaves_only_the_csv(tmp_path):
    (tmp_path / "source").mkdir()
    (tmp_path / "source" / "model.py").write_text(MODEL)
    (tmp_path / "source" / "loads.py").write_text("LOAD = 2")
    environment = {k: v for k, v in os.environ.items() if not k.startswith("OPENMDAO")}
    line = "rbdo compare source/model.py:build --methods FORM --set beta=2 --no-verify --csv a.csv"
    subprocess.run(
        [sys.executable, "-m", "openmdao.utils.om", *line.split()], env=environment, check=True
    )
    assert float(read("a.csv")[0]["cost"]) == approx(4, rel=1e-4)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "source"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("cantilver", "Did you mean 'cantilever'"),
        ("cantilever --drivers simplex", "no driver named 'simplex'"),
        ("cantilever --rtol 2", "rtol=2.0 must lie between"),
        ("cantilever --csv nowhere/a.csv", "a folder that exists"),
        ("short-column --set load=B", "no argument 'load'. Did you mean 'loads'"),
        ("short-column --set loads=C", "loads must be 'A' or 'B'"),
        ("short-column --set loads", "must be NAME=VALUE"),
        ("missing.py:build", "no file 'missing.py'"),
        ("mine.py", "as in mine.py:build"),
        ("mine.py:biuld", "no function 'biuld'. Did you mean 'build'"),
        ("mine.py:build", "ZeroDivisionError"),
        ("three-constraint --set std=0.6 beta=4 --drivers SAP --no-verify", "no strategy succ"),
    ],
)
def test_mistakes_exit_with_a_message(rbdo, line, message):
    Path("mine.py").write_text("def build():\n    return 1 / 0\n")
    with pytest.raises(SystemExit, match=message):
        rbdo(f"compare {line}")


def test_entry_points_load():
    groups = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["entry-points"]
    for group, entries in groups.items():
        for name, value in entries.items():
            assert callable(EntryPoint(name, value, group).load())
