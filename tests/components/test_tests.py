"""Probabilities among the articles that pass a test, against closed forms and quadrature."""

import importlib
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from scipy import integrate, stats
from support import differences, problem

import rbdo_mdao as rb

pytestmark = pytest.mark.filterwarnings("ignore::openmdao.utils.om_warnings.OpenMDAOWarning")
R, S = stats.norm(10, 1.5), stats.norm(5, 1)
PROOF = {"lower": 0, "at": {"s": 8.0}}


def bar(method=None, model=None, **options):
    model = model or (lambda: om.ExecComp(["g = r - s", "gauge = 2 * r"], do_coloring=False))
    rel = rb.ReliabilityGroup(model, method, **options)
    rel.add_random("r", rb.Normal(mean="m", std=1.5))
    rel.add_random("s", rb.Normal(mean=5, std=1))
    rel.add_failure_mode("g")
    return rel


def run(rel, **values):
    prob = problem(rel, m=10.0, **values)
    prob.run_model()
    return prob


def exact(likelihood):
    """Return P(r < s), given evidence with this likelihood in r."""
    r = np.linspace(0, 20, 400_001)
    weights = R.pdf(r) * likelihood(r)
    return integrate.simpson(weights * S.sf(r), x=r) / integrate.simpson(weights, x=r)


CASES = {
    "proof": ("g", PROOF, lambda r: r > 8),
    "severe": (
        "g",
        {"lower": 0, "at": {"s": 7.0}, "error": 0.5},
        lambda r: stats.norm.cdf(r, 7, 0.5),
    ),
    "range": ("gauge", {"lower": 15, "upper": 18}, lambda r: (r > 7.5) & (r < 9)),
    "measured": ("gauge", {"measured": 17, "error": 1.5}, lambda r: stats.norm.pdf(17, 2 * r, 1.5)),
    "precise": (
        "gauge",
        {"measured": 17, "error": 0.05},
        lambda r: stats.norm.pdf(17, 2 * r, 0.05),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_planes_are_exact_and_verification_agrees(case):
    output, options, likelihood = CASES[case]
    (rel := bar()).add_test("check", output, **options)
    prob = run(rel)
    assert prob["g:pf"] == approx(exact(likelihood), rel=0.01)
    found = prob.compute_totals("g:beta", "m", return_format="array")
    assert found == approx(differences(prob, "g:beta", "m", 1e-3), rel=0.01, abs=1e-4)
    verified = rb.verify(prob)["g"]
    assert verified.pf == approx(exact(likelihood), rel=0.08) and verified.converged


def test_the_rejection_and_the_partials_in_the_test_load():
    (rel := bar()).add_test("proof", "g", lower=0, at={"s": "load"})
    prob = run(rel, load=8.0)
    assert prob["proof:pf"] == approx(R.cdf(8))
    for of in ("g:beta", "proof:pf"):
        found = prob.compute_totals(of, "load", return_format="array")
        assert found == approx(differences(prob, of, "load", 1e-3), rel=0.01)
    assert rb.verify(prob)["proof"].pf == approx(R.cdf(8), rel=0.05)


@pytest.mark.parametrize(
    "method", [rb.ImportanceSampling(), rb.SubsetSimulation()], ids=lambda m: type(m).__name__
)
def test_other_methods(method):
    (rel := bar(method)).add_test("proof", "g", **PROOF)
    assert run(rel)["g:pf"] == approx(exact(lambda r: r > 8), rel=0.15)


def test_two_tests_and_a_test_load_that_scatters():
    rel = bar()
    rel.add_random("rig", rb.Normal(mean=7, std=0.5), latent=True)
    rel.add_test("first", "g", lower=0, at={"s": "rig"})
    rel.add_test("second", "gauge", lower=15)
    prob, passes = run(rel), stats.norm(7, 0.5).cdf
    assert prob["g:pf"] == approx(exact(lambda r: passes(r) * (r > 7.5)), rel=0.01)
    both = integrate.quad(lambda r: R.pdf(r) * passes(r), 0, 7.5)[0]
    assert prob["second:pf"] == approx(both / (1 - prob["first:pf"]), rel=0.01)


def test_an_input_that_only_the_test_sets_and_every_run_is_counted(tmp_path):
    seen = []

    def model(r, s, gravity=1.0):
        seen.append(gravity)
        return {"g": r - gravity * s, "spun": r - 4 * gravity}

    rel = bar(model=rb.FunctionModel(model, ["g", "spun"]), journal=tmp_path / "runs")
    rel.add_test("spin", "spun", lower=0, at={"gravity": 2})
    assert run(rel)["g:pf"] == approx(exact(lambda r: r > 8), rel=0.01)
    assert set(seen) == {1.0, 2.0} and rel.calls.values == len(seen)


def test_a_union_of_entries():
    def model(r, s):
        return {"g": r - s * np.array([1.0, 0.9, 0.8])}

    rel = bar(model=rb.FunctionModel(model, {"g": 3}))
    rel.add_failure_system("any", ["g"])
    rel.add_test("proof", "g", **PROOF)
    prob = run(rel)
    assert prob["any:pf"] == approx(exact(lambda r: r > 8), rel=0.01)
    assert prob["g:pf"][0] == approx(prob["any:pf"], rel=0.01)
    assert prob["proof:pf"] == approx(R.cdf(8), rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lower": 40}, "hardly any article passes the test 'check'"),
        ({"measured": 60, "error": 1}, "can hardly give what was measured"),
    ],
)
def test_what_can_hardly_happen_is_an_error(options, message):
    (rel := bar()).add_test("check", "gauge", **options)
    with pytest.raises(om.AnalysisError, match=message):
        run(rel)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "give lower or upper"),
        ({"measured": 1}, "measured and error"),
        ({"measured": 1, "error": 1, "lower": 0}, "or else"),
        ({"measured": 1, "error": 0}, "above 0"),
        ({"lower": 0, "at": {"ss": 1}}, "no input 'ss'"),
        ({"lower": 0, "at": {"s": [1, 2]}}, "shape"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        (rel := bar()).add_test("check", "g", **options)
        run(rel)


def test_the_vessel_is_designed_with_its_proof_pressure(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    vessel = importlib.import_module("vessel")
    study = vessel.make_study(0.01)
    assert "proof" in str(study.dry_run())
    assert study.run_driver().success
    pf, rejected = vessel.by_quadrature(study["wall"].item(), study["proof_pressure"].item())
    assert pf == approx(vessel.TARGET, rel=0.03) and rejected == approx(0.01, rel=0.03)
    assert study.nominal()["pressure"] == approx(10)
    text = rb.write_report(study, tmp_path / "vessel.html").read_text()
    assert "in a test with pressure at proof_pressure" in text
