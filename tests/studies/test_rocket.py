"""The dymos study, against an integrator and a sampler that know nothing of it."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from reports import check_report

import rbdo_mdao as rb

pytest.importorskip("dymos")
pytestmark = pytest.mark.filterwarnings("ignore::openmdao.utils.om_warnings.OpenMDAOWarning")


@pytest.fixture
def rocket(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    return importlib.import_module("rocket")


def thrust_of(study):
    assert study.setup().run_driver().success
    return study.get_val("burn.parameters:thrust", "kN").item()


def sampled_pf(thrust, duration, count, steps=64):
    """Return the share of flights whose pressure passes its limit, by Runge-Kutta steps."""
    z = np.random.default_rng(0).standard_normal((3, count))
    thrust, density = 1e3 * thrust * (1 + 0.03 * z[0]), 1.225 * (1 + 0.03 * z[1])
    sigma = np.sqrt(np.log(1 + 0.08**2))
    drag = 0.45 * np.exp(sigma * z[2] - sigma**2 / 2)

    def pressure(state):
        return density * np.exp(-state[0] / 8500) * state[1] ** 2 / 2

    def rates(state, t):
        force = thrust - pressure(state) * drag * 0.05
        return np.array([state[1], force / (250 - thrust / 2200 * t) - 9.80665])

    state, worst, h = np.zeros((2, count)), np.zeros(count), duration / steps
    for t in h * np.arange(steps):
        a = rates(state, t)
        b = rates(state + h / 2 * a, t + h / 2)
        c = rates(state + h / 2 * b, t + h / 2)
        state = state + h / 6 * (a + 2 * b + 2 * c + rates(state + h * c, t + h))
        worst = np.maximum(worst, pressure(state))
    return np.mean(worst > 150e3)


@pytest.mark.slow
def test_collocation_and_solved_segments_end_at_one_true_design(rocket):
    studies = [
        rocket.build(how, driver=rb.VerifiedDriver(disp=False))
        for how in ("collocation", "solve_segments")
    ]
    collocated, solved = map(thrust_of, studies)
    assert collocated == approx(solved, rel=3e-3)
    text = check_report(
        studies[0],
        "Yes. The target is met",
        "apogee (maximized) is 75.",
        "less than the 76.5",
        "In 'burn.q[path]': burn.parameters:thrust 60%",
        "at most 150|kPa",
        "Lognormal(mean='burn.parameters:drag', cov=0.08)|0.45|0.036",
        "are solved for",
    )
    assert text.count("burn.q[path][") == 1 and "Warnings" not in text
    flight = studies[0].nominal()
    assert abs(flight.get_val("burn.collocation_constraint.defects:v")).max() < 1e-6
    duration = flight.get_val("burn.t_duration").item()
    assert 1e3 * collocated * duration == approx(300e3, rel=1e-4)
    # 400 failures are expected, so 15% is three standard errors.
    assert sampled_pf(collocated, duration, 400_000) == approx(1e-3, rel=0.15)


@pytest.mark.slow
def test_shooting_gives_the_design_of_collocation(rocket):
    collocated, shot = (
        thrust_of(rocket.build(how, 4, rb.SAPDriver(disp=False)))
        for how in ("collocation", "shooting")
    )
    assert shot == approx(collocated, rel=3e-3)


def test_frozen_states_are_refused(rocket):
    study = rb.ReliabilityProblem(rocket.make_problem)
    study.add_random("burn.parameters:drag", rb.Lognormal(cov=0.08))
    study.require("*[path]", pf=1e-3)
    with pytest.raises(ValueError, match=r"defects:v.*solve_for.*nominal_only"):
        study.setup()
