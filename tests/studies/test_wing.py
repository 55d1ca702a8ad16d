"""The wing study on two panels."""

import importlib
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from reports import check_report
from scipy import stats

import rbdo_mdao as rb

pytest.importorskip("openaerostruct")


@pytest.fixture
def wing(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    return importlib.import_module("wing")


def test_pull_up_is_openaerostructs_own_point_with_another_modulus(wing):
    wing = importlib.import_module("wing_physics")
    cruise = wing.Cruise(2, 2)
    cruise.surface["E"] *= 0.8
    cruise.surface["G"] *= 0.8
    plain = om.Problem(cruise, reports=False).setup()
    plain.set_val("alpha", 12.0)
    plain.run_model()
    weight = 9.80665 * (120e3 + plain.get_val("wing.structural_mass") + 9e4)

    scaled = om.Problem(wing.PullUp(2, 2), reports=False).setup()
    scaled.set_val("modulus", 0.8 * wing.MODULUS)
    scaled.set_val("strength", 400.0)
    scaled.set_val("fuel", 9e4)
    scaled.set_val("load_factor", plain.get_val("point.wing_perf.L") / weight)
    scaled.run_model()
    usage = plain.get_val("point.wing_perf.vonmises", units="MPa").ravel() / 400
    assert scaled.get_val("ends.usage").ravel() == approx(usage, rel=1e-5)
    assert 0 <= scaled.get_val("usage").item() - usage.max() <= np.log(4) / 100


@pytest.mark.slow
def test_verified_wing_is_trimmed_and_at_its_target(wing):
    driver = rb.VerifiedDriver(rtol=0.2, tol=1e-3, disp=False)
    prob = wing.optimized(wing.build(driver, 2, 2))
    verified = wing.design_of(prob, prob.calls.values, driver.verification)
    assert prob.get_val("trim") == approx(0, abs=1e-3)
    assert verified.spar.verdict == "meets"
    assert verified.spar.pf == approx(stats.norm.sf(3), rel=0.2)

    check_report(
        prob,
        "Yes. The target is met",
        "deterministic optimum",
        "In 'spar': pull_up.",
        "Weibull(",
        "correlation 0.5",
        "if the scatter of",
    )

    sized = wing.optimized(wing.make_problem(2, 2))
    assert sized.get_val("pull_up.usage").item() == approx(1, abs=1e-4)
    assert verified.fuel < sized.get_val("fuel", units="t").item()

    wing.report({"verified": verified})
    assert Path("wing.png").stat().st_size > 10_000


@pytest.mark.slow
def test_a_wing_from_coupon_tests_shows_what_more_would_save(wing):
    coupons = importlib.import_module("wing_coupons")
    study = coupons.design(panels=2, controls=2, rtol=0.2)
    spar = study.result("spar")
    assert spar.pf_at_confidence == approx(stats.norm.sf(3), rel=0.2)
    assert spar.pf_best_estimate < spar.pf_at_confidence / 2
    assert 1e-3 < spar.worth_of_tests["pull_up.strength"] / study["fuel"].item() < 0.03
