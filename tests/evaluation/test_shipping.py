"""A worker that is a new interpreter holds the script's model, or the study stops."""

import importlib
import multiprocessing
import subprocess
import sys
import time
from pathlib import Path

import openmdao.api as om
import pytest
from pytest import approx
from support import problem

import rbdo_mdao as rb

LEGACY = """
from dataclasses import dataclass

load, factor, table = 1.0, 1.0, {"factor": 1.0}


class Material:
    factor = 1.0


@dataclass
class Settings:
    factor: float = 1.0


settings = Settings()


def stress(table=table):
    return load * factor * table["factor"] * Material.factor * settings.factor
"""


@pytest.fixture
def spawning():
    before = multiprocessing.get_start_method(allow_none=True)
    multiprocessing.set_start_method("spawn", force=True)
    yield
    multiprocessing.set_start_method(before, force=True)


def index(stress, **options):
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda s: {"g": stress(s)}, {"g": ()}), **options)
    rel.add_random("s", rb.Normal(mean=1, std=0.1))
    rel.add_failure_mode("g", upper=260)
    prob = problem(rel)
    try:
        prob.run_model()
    finally:
        prob.cleanup()
    return prob["g:beta"]


def test_a_module_keeps_one_set_of_globals_and_the_scripts_settings(
    spawning, monkeypatch, tmp_path
):
    (tmp_path / "legacy_code.py").write_text(LEGACY)
    monkeypatch.syspath_prepend(tmp_path)
    legacy = importlib.import_module("legacy_code")
    legacy.factor, legacy.table["factor"], legacy.Material.factor = 2.0, 4.0, 5.0
    legacy.settings.factor = 5.0

    def stress(s):
        legacy.load = s
        return legacy.stress()

    try:
        assert index(stress, executor=1) == approx(3)
    finally:
        del sys.modules["legacy_code"]


def test_a_setting_that_cannot_be_sent_stops_the_study(spawning, monkeypatch):
    monkeypatch.setattr(om, "load_factor", 200.0, raising=False)
    with pytest.raises(RuntimeError, match=r"another model than the script.* is 100, .* is 200"):
        index(lambda s: s * getattr(om, "load_factor", 100.0), executor=1)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("detached", [False, True])
def test_a_timeout_ends_the_programs_of_its_run(tmp_path, detached):
    def hanging(s):
        program = subprocess.Popen(["sleep", "30"], start_new_session=detached)
        (tmp_path / f"{program.pid}.pid").touch()
        return program.wait()

    def is_running(file):
        stat = Path("/proc", file.stem, "stat")
        return stat.exists() and stat.read_text().rpartition(")")[2].split()[0] != "Z"

    with pytest.raises(om.AnalysisError, match="timeout"):
        index(hanging, timeout=0.5)
    time.sleep(0.5)
    started = list(tmp_path.glob("*.pid"))
    assert started and not any(map(is_running, started))
