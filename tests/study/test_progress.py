"""Progress on a terminal, in a notebook and in a log, and what Ctrl-C leaves."""

import io
import logging
import re
import sys
from itertools import count

import numpy as np
import pytest
import user_problems
from pytest import approx
from support import group, problem, standard
from user_problems import Rod

import rbdo_mdao as rb
from rbdo_mdao.evaluation import _progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


Notebook = type("OutStream", (io.StringIO,), {"__module__": "ipykernel.iostream"})


@pytest.fixture
def slow_rod(monkeypatch):
    """A study of which each run seems to take two minutes."""
    monkeypatch.setattr(Rod, "runs", [])
    monkeypatch.setattr(_progress, "monotonic", lambda: 120.0 * len(Rod.runs))
    return study_of_rod


def study_of_rod(driver=None):
    study = rb.ReliabilityProblem(user_problems.rod, driver)
    study.add_random("tie.load", rb.Gumbel(cov=0.16))
    study.add_random("tie.area", rb.Normal(cov=0.03))
    study.require("tie.stress", pf=1e-3)
    return study.setup()


def check_course(text, study):
    stages = ["deterministic optimum", "cycle 1", "learning the model", "verifying the design"]
    places = [text.index(stage) for stage in stages]
    assert places == sorted(places)
    runs = [int(each) for each in re.findall(r": (\d+) runs", text)]
    assert runs == sorted(runs) and runs[-1] >= study.calls.values - 2
    assert re.search(r"best so far: tie.mass 3\.\d+, 'tie.stress' has a pf of 0\.000\d+ to", text)
    for done, more, hours, minutes in re.findall(
        r"(\d+) runs; about (\d+) more, (\d+):(\d+)", text
    ):
        assert 1 / 3 < (int(done) + int(more)) / study.calls.values < 3
        assert 60 * int(hours) + int(minutes) == approx(2 * int(more), abs=1)
    assert "more," in text


def test_a_terminal_shows_the_whole_study_and_is_left_clean(slow_rod, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    monkeypatch.setenv("COLUMNS", "120")
    (study := slow_rod()).run_driver()
    check_course(screen.getvalue(), study)
    assert screen.getvalue().endswith("\x1b[J\r")


def test_a_notebook_has_one_line_that_is_rewritten(slow_rod, monkeypatch, capsys):
    monkeypatch.setattr(sys, "stdout", cell := Notebook())
    (study := slow_rod()).run_driver()
    check_course(cell.getvalue(), study)
    assert "\x1b" not in cell.getvalue() and "runs" not in capsys.readouterr().err


def test_redirected_output_gets_whole_lines(slow_rod, capsys):
    (study := slow_rod()).run_driver()
    log = capsys.readouterr().err
    check_course(log, study)
    assert "\r" not in log and "\x1b" not in log


def test_a_logger_gets_them_even_from_a_silent_driver(slow_rod, caplog, capsys):
    with caplog.at_level(logging.INFO, "rbdo_mdao"):
        (study := slow_rod(rb.VerifiedDriver(disp=False))).run_driver()
    check_course(caplog.text, study)
    assert "VerifiedDriver: ended after" in caplog.messages[-1]
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("slow", [True, False])
def test_nothing_shows_for_a_silent_driver_or_a_quick_study(slow_rod, monkeypatch, slow):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    if not slow:
        monkeypatch.setattr(_progress, "monotonic", lambda: 0.01 * len(Rod.runs))
    slow_rod(rb.VerifiedDriver(disp=not slow)).run_driver()
    assert not screen.getvalue()


def test_a_batch_on_its_own_counts_down_with_its_failures(monkeypatch, capsys):
    runs = []

    def g(u):
        runs.append(u)
        return np.nan if len(runs) == 3 else 1 - u[0]

    monkeypatch.setattr(_progress, "monotonic", lambda: 60.0 * len(runs))
    with pytest.warns(rb.ReliabilityWarning):
        problem(group(g, standard(1), rb.MonteCarlo(samples=10))).run_model()
    assert "4 runs, 1 failed; about 6 more in this batch, 0:06:00" in capsys.readouterr().err


def interrupted(monkeypatch, driver, at):
    study, numbers, compute = study_of_rod(driver), count(1), Rod.compute

    def stopping(*args):
        number = next(numbers)
        assert number <= at, "The model ran again after Ctrl-C."
        if number == at:
            raise KeyboardInterrupt
        compute(*args)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Rod, "compute", stopping)
        study.run_driver()
    return study


@pytest.mark.parametrize("driver", [rb.VerifiedDriver, rb.SAPDriver, rb.SORADriver, rb.MPSSDriver])
@pytest.mark.slow
def test_ctrl_c_at_any_run_leaves_an_honest_result(monkeypatch, driver):
    whole = study_of_rod(driver(disp=False))
    whole.run_driver()
    total = whole.calls.values
    for at in sorted({*range(1, total, max(total // 9, 1)), total}):
        study = interrupted(monkeypatch, driver(disp=False), at)
        assert not study.driver.result.success and study.driver.message.startswith("interrupted")
        area = study.get_val("tie.area", "mm**2").item()
        if named := re.search(r"tie.mass ([\d.]+),", study.driver.message):
            assert float(named[1]) == approx(0.01 * area, rel=1e-5)
            assert study.get_val("tie.mass") == approx(0.01 * area, rel=1e-2)
        summary = rb.report_data(study)["summary"]
        assert not summary["fine"] and "interrupted" in summary["outcome"]
    assert area == approx(whole.get_val("tie.area", "mm**2"), rel=0.01)


def test_a_study_goes_on_after_ctrl_c(monkeypatch, capsys):
    study = interrupted(monkeypatch, rb.VerifiedDriver(disp=False), 25)
    assert re.search(r"best design so far .*not verified\): tie.area=3\.", capsys.readouterr().out)
    assert study.run_driver().success
    assert study.driver.verification["tie.stress"].verdict == "meets"
