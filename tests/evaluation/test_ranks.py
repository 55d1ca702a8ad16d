"""A model that spans MPI ranks, against the same model in one process."""

import json
import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import openmdao.api as om
import pytest
from pytest import approx
from support import problem

import rbdo_mdao as rb

SCRIPT = Path(__file__).with_name("ranked_study.py")


def run(folder, processes, ranks):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    start = [shutil.which("mpirun", path=path), "-n", str(processes)] if ranks else []
    command = [*start, sys.executable, SCRIPT, folder, str(ranks)]
    subprocess.run(command, check=True, cwd=folder, timeout=300)
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(processes)]


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    [found] = run(tmp_path_factory.mktemp("serial"), 1, 0)
    assert found["one rank fails"][1] and found["one point fails"][1]
    assert "The mesh has folded" in found["a bug"]
    return found


@pytest.mark.petsc
@pytest.mark.skipif(not find_spec("petsc4py"), reason="needs petsc4py")
@pytest.mark.parametrize("ranks", [2, 1])
def test_two_ranks_give_the_serial_answers_whatever_fails(serial, tmp_path, ranks):
    first, second = run(tmp_path, 2, ranks)
    assert first == second
    for name, wanted in serial.items():
        assert first[name] == (wanted if name == "a bug" else approx(wanted, rel=1e-4)), name


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ranks": 2}, "mpirun -n 2"),
        ({"ranks": 0}, "'ranks' is less than"),
        ({"ranks": 1, "executor": 2}, "leave out executor"),
        ({"ranks": 1, "timeout": 5}, "leave out timeout"),
    ],
)
def test_what_cannot_be_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        rel = rb.ReliabilityGroup(lambda: om.ExecComp("g = x"), **options)
        rel.add_random("x", rb.Normal(cov=0.1))
        rel.add_failure_mode("g")
        problem(rel)
