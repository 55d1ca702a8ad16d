"""Designs to a confidence, against exact tolerance limits and posteriors that are sampled here."""

import runpy
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from run_counts import note_runs
from scipy import stats
from support import analyse, differences, group, problem, sized, slsqp

import rbdo_mdao as rb


def specimens(count, seed=0):
    return stats.norm(100, 5).rvs(count, random_state=seed)


def tolerance_factor(count, survival):
    return stats.nct(count - 1, stats.norm.ppf(survival) * count**0.5).ppf(0.95) / count**0.5


def posterior(data, seed=0, size=400_000):
    """Return means and standard deviations, from the normal-inverse-gamma law."""
    rng = np.random.default_rng(seed)
    std = np.std(data, ddof=1) * np.sqrt((data.size - 1) / rng.chisquare(data.size - 1, size))
    return data.mean() + std * rng.standard_normal(size) / data.size**0.5, std


def rod(data, method=None, confidence=0.95, load=None, **target):
    laws = {"r": rb.fit(data, "Normal")} | ({"s": load} if load else {})
    g = (lambda d, r, s: r - s / d) if load else (lambda d, r: r - 100 / d)
    return group(g, laws, method, vectorized=True, confidence=confidence, **target)


def quiet(driver):
    return slsqp() if driver is None else driver(disp=False)


@pytest.mark.parametrize(
    ("count", "pf", "factor"),
    [(30, 0.01, 3.064), (30, 0.1, 1.777), (10, 0.01, 3.981), (10, 0.1, 2.355)],
)
def test_a_and_b_basis(count, pf, factor):
    data = specimens(count)
    prob = sized(rod(data, pf=pf), rb.VerifiedDriver(disp=False), 2.0, lower=0.5)
    assert (data.mean() - 100 / prob["d"]) / data.std(ddof=1) == approx(factor, rel=3e-3)


@pytest.mark.parametrize(
    ("driver", "method"),
    [
        (None, None),
        (None, rb.FORM()),
        (rb.SAPDriver, None),
        (rb.SORADriver, None),
        (rb.SingleLoopDriver, None),
        (rb.MPSSDriver, None),
        (rb.SAPDriver, rb.SORM()),
        (rb.SAPDriver, rb.LineSampling()),
        (rb.SAPDriver, rb.MonteCarlo()),
        (rb.VerifiedDriver, rb.Kriging()),
    ],
    ids=lambda each: getattr(each, "__name__", type(each).__name__),
)
@pytest.mark.filterwarnings("ignore:.*d=1.05. the surrogate is poor")  # on the way, at the bound
def test_every_driver_and_method_gives_the_tolerance_limit(driver, method):
    data = specimens(5)
    prob = sized(rod(data, method, pf=0.01), quiet(driver), 1.5, lower=1.05)
    factor = (data.mean() - 100 / prob["d"]) / data.std(ddof=1)
    assert factor == approx(tolerance_factor(5, 0.99), rel=0.01)


def test_a_quantile_with_a_confidence_is_the_basis_value():
    data = specimens(10)
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda r: {"r2": 2 * r}, "r2"))
    rel.add_random("r", rb.fit(data, "Normal"))
    rel.add_quantile("a_basis", "r2", 0.01, confidence=0.95)
    prob = problem(rel)
    prob.run_model()
    assert (data.mean() - prob["a_basis:quantile"] / 2) / data.std(ddof=1) == approx(
        3.981, rel=3e-3
    )


LOAD = rb.Normal(mean=100, std=6)


def test_the_result_shows_both_probabilities_and_the_worth_of_tests():
    data = specimens(10)
    prob = sized(rod(data, load=LOAD, pf=1e-3), rb.VerifiedDriver(disp=False), 2.0, lower=0.5)
    d, result = prob["d"].item(), prob.model.rel.result("g")
    mean, std = posterior(data)
    assert np.mean((mean - 100 / d) / np.hypot(std, 6 / d) > 3.0902) == approx(0.95, abs=0.004)
    assert result.pf_at_confidence == approx(1e-3, rel=0.02)
    best = stats.norm.sf((data.mean() - 100 / d) / np.hypot(data.std(), 6 / d))
    assert result.pf_best_estimate == approx(best, rel=0.1)
    doubled = sized(rod(np.tile(data, 2), load=LOAD, pf=1e-3), rb.SAPDriver(disp=False), 2.0, 0.5)
    assert result.worth_of_tests["r"] == approx(d - doubled["d"].item(), rel=0.1)
    assert "with 95% confidence" in str(result) and "twice the tests of 'r'" in str(result)
    assert set(result.worst_case) == {"r.mean", "r.std"}


@pytest.mark.parametrize("driver", [None, rb.SAPDriver, rb.VerifiedDriver])
def test_a_confidence_makes_the_design_safer(driver):
    plain, confident = (
        sized(rod(specimens(10), None, level, LOAD, pf=1e-3), quiet(driver), 2.0, 0.5)
        for level in (None, 0.95)
    )
    [[least], [safer]] = (
        each.driver.get_design_var_values().values() for each in (plain, confident)
    )
    assert safer > least
    note_runs(confident.model.rel.calls.values)


@pytest.mark.parametrize(
    ("method", "output", "rtol"),
    [(rb.FORM(), "g:beta", 3e-3), (rb.PMA(), "g:margin", 3e-3), (rb.SORM(), "g:beta", 0.01)],
    ids=["FORM", "PMA", "SORM"],
)
def test_partials_hold_as_the_case_moves(method, output, rtol):
    laws = {
        "r": rb.fit(stats.weibull_min(20, scale=100).rvs(12, random_state=1), "Weibull"),
        "s": rb.fit(specimens(15, 2), "Gumbel"),
        "t": rb.Lognormal(mean="m", cov=0.03),
    }
    prob = problem(group(lambda r, s, t: r - s / t, laws, method, beta=3, confidence=0.9), m=1.7)
    prob.run_model()
    analytic = prob.compute_totals(output, "m", return_format="array")
    assert analytic == approx(differences(prob, output, "m", step=0.01), rel=rtol)
    for pair in prob.check_partials(out_stream=None, form="central")["rel.analysis"].values():
        assert pair["J_fwd"] == approx(pair["J_fd"], rel=2e-3)


@pytest.mark.parametrize("driver", [rb.SAPDriver, rb.VerifiedDriver])
def test_a_system_whose_members_have_their_own_tests(driver):
    data = [specimens(10, seed) for seed in range(4)]
    data = [100 + 5 * stats.zscore(each) for each in data]
    model = rb.FunctionModel(lambda d, **r: {"g": np.array([*r.values()]) - 100 / d}, "g")
    rel = rb.ReliabilityGroup(model)
    for i, each in enumerate(data):
        rel.add_random(f"r{i}", rb.fit(each, "Normal"))
    rel.add_failure_mode("g")
    rel.add_failure_system("any", ["g"], pf=0.01, confidence=0.95)
    bound = 100 / sized(rel, driver(disp=False), 2.0, lower=0.5)["d"].item()
    safe = np.prod([stats.norm.sf(bound, *posterior(each, i)) for i, each in enumerate(data)], 0)
    assert np.mean(safe > 0.99) == approx(0.95, abs=0.01)


def test_both_tails_of_one_fit():
    data = specimens(10)
    rel = group(
        lambda d, r: (r - data.mean()) / d,
        {"r": rb.fit(data, "Normal")},
        lower=-1,
        upper=1,
        pf=0.01,
        confidence=0.95,
    )
    factor = sized(rel, rb.SAPDriver(disp=False), 30.0, lower=1.0)["d"].item() / data.std(ddof=1)
    assert factor == approx(4.437, rel=0.02)  # the exact two-sided tolerance factor


def test_a_study_requires_a_confidence_of_many_entries():
    def make():
        prob, load = om.Problem(reports=False), {"val": np.linspace(20, 100, 30)}
        bar = om.ExecComp("use = load / area / strength", load=load, use={"shape": 30})
        prob.model.add_subsystem("bar", bar, promotes=["*"])
        prob.model.add_design_var("area", lower=0.5, upper=9)
        prob.model.add_objective("area")
        prob.model.add_constraint("use", upper=1)
        return prob

    data = specimens(30)
    for each in (False, True):
        study = rb.ReliabilityProblem(make, rb.VerifiedDriver(disp=False))
        study.add_random("strength", rb.fit(data, "Normal"))
        study.require("use", pf=0.01, each=each, confidence=0.95)
        assert study.setup().run_driver().success
        assert (data.mean() - 100 / study["area"]) / data.std(ddof=1) == approx(3.064, rel=5e-3)
        assert study.nominal()["strength"] == approx(data.mean())


def test_modes_whose_cases_lie_close_share_their_samples():
    data, shares = specimens(10), np.array([0.8, 0.83, 0.86])
    model = rb.FunctionModel(
        lambda r, s: {"g": r[:, None] - np.outer(s, shares)}, "g", vectorized=True
    )
    rel = rb.ReliabilityGroup(model, rb.MonteCarlo())
    rel.add_random("r", rb.fit(data, "Normal"))
    rel.add_random("s", LOAD)
    rel.add_failure_mode("g", confidence=0.95)
    prob = problem(rel)
    prob.run_model()
    mean, std = (each[:, None] for each in posterior(data))
    pf = stats.norm.sf((mean - 100 * shares) / np.hypot(std, 6 * shares))
    assert prob["g:pf"] == approx(np.quantile(pf, 0.95, axis=0), rel=0.04)
    assert rel.calls.values < 101_000


def test_verify_measures_at_the_confidence():
    data = specimens(10)
    rel = rod(data, load=LOAD)
    rel.add_parameter("d", 1.4)
    mean, std = posterior(data)
    pf = np.quantile(stats.norm.sf((mean - 100 / 1.4) / np.hypot(std, 6 / 1.4)), 0.95)
    assert rb.verify(problem(rel))["g"].pf == approx(pf, rel=0.08)


@pytest.mark.parametrize("family", ["Lognormal", "Weibull"])
def test_simulated_campaigns_meet_their_target_about_as_often_as_promised(family):
    script = Path(__file__).parents[2] / "examples" / "benchmarks" / "confidence.py"
    campaign = runpy.run_path(str(script))["campaign"]
    # At a confidence of 0.7, a few campaigns show a design that is too bold or too timid.
    ratios = [campaign(family, 10, seed, rb.SAPDriver, [0.7])[0][0] for seed in range(30)]
    assert stats.binomtest(sum(ratio <= 1 for ratio in ratios), 30, 0.7).pvalue > 0.05


def test_a_confidence_needs_a_fit_and_a_probability():
    with pytest.raises(ValueError, match="no distribution comes from fit"):
        analyse(lambda s: s, {"s": LOAD}, confidence=0.95)
    with pytest.raises(ValueError, match="confidence=95 must lie"):
        rod(specimens(5), confidence=95)


def test_safety_factors_are_those_of_the_design_point():
    result = analyse(lambda r, s: r - s, {"r": rb.Normal(mean=150, std=8), "s": LOAD})
    assert result.safety_factors == approx({"r": 150 / 118, "s": 118 / 100})
    assert "1.271" in str(result)
