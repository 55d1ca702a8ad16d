"""The wingbox study on four panels."""

import importlib
import json
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from scipy import integrate

import rbdo_mdao as rb

pytest.importorskip("openaerostruct")

#: The first-order optimum, rounded. It fails more often than allowed, and is a short way to start.
NEAR = {
    "twist": [6.18, 7.14],
    "t_over_c": [0.146, 0.07],
    "skin": [0.0157, 0.0268],
    "spar": [0.00366, 0.0156],
}


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    return importlib.import_module


def test_ks_is_one_at_the_critical_strength(example):
    stress = np.random.default_rng(0).uniform(380, 400, (3, 16))
    strength = example("wingbox_check").critical_strength(stress, aggregated=True)
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("worst", om.KSComp(width=16, vec_size=3, rho=100))
    prob.setup().set_val("worst.g", stress / strength[:, None])
    prob.run_model()
    assert prob.get_val("worst.KS") == approx(1, abs=1e-9)


def test_the_check_finds_a_known_probability(example, monkeypatch):
    checking = example("wingbox_check")

    def stress(load):  # No power of the load, so the check's fit is not exact.
        return 150 + 30 * load**2

    def pull_up(design, small):
        return lambda inputs: stress(inputs[0]) * np.repeat([0.9, 1], 4)

    def exact(factor):
        load, strength = checking.LOAD_FACTOR, checking.STRENGTH
        return integrate.quad(lambda n: load.pdf(n) * strength.cdf(factor * stress(n)), 1, 7)[0]

    monkeypatch.setattr(checking, "PullUp", pull_up)
    checked = checking.check(NEAR, aggregated=False, small=True)
    assert checked.error < 0.03 * checked.pf
    assert checked.pf == approx(exact(1), abs=3 * checked.error)
    assert checked.elements == approx([exact(0.9), exact(1)], rel=0.1)


@pytest.mark.slow
def test_verified_wingbox_is_at_its_target_by_an_independent_check(example):
    figure = example("wingbox_figure")
    driver = rb.VerifiedDriver(rtol=0.2, tol=1e-3, disp=False)
    study = example("wingbox").make_study(False, small=True, driver=driver).setup()
    for name, val in NEAR.items():
        study.set_val(name, val)
    assert study.run_driver().success
    verified = driver.verification["stress"]
    assert verified.verdict == "meets"
    assert study.get_val("cruise.CL") == approx(0.5, abs=1e-3)
    assert study.nominal().get_val("fuel_gap") == approx(0, abs=1e-3)

    design = figure.design_of(study.nominal(), study.calls.values, study.calls.gradients, verified)
    checked = example("wingbox_check").check(design["variables"], False, True, samples=16)
    low, high = verified.interval
    assert low - 3 * checked.error < checked.pf < high + 3 * checked.error
    assert checked.pf == approx(1e-4, rel=0.25)
    assert checked.elements.max() < 1.02 * checked.pf

    # With every design in its file, the script only draws.
    design["check"] = {**checked._asdict(), "elements": checked.elements.tolist()}
    designs = {f"{way}, {form}": design for way in figure.COLOURS for form in figure.FORMS}
    Path("designs.json").write_text(json.dumps({"small": designs}))
    figure.main(["small", "--designs", "designs.json"])
    assert Path("wingbox.png").stat().st_size > 10_000
