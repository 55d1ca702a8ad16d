"""Worst cases over intervals, against closed forms and grids."""

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from scipy import optimize, stats
from support import analyse, differences, group, problem, sized, slsqp

import rbdo_mdao as rb

N = lambda mean, std: rb.Normal(mean=mean, std=std)  # noqa: E731
DRIVERS = [None, rb.SAPDriver, rb.SORADriver, rb.VerifiedDriver]


def quiet(driver):
    return slsqp() if driver is None else driver(disp=False)


@pytest.mark.parametrize(
    "method",
    [rb.FORM(), rb.SORM(), rb.LineSampling(), rb.MonteCarlo(), rb.SubsetSimulation(), rb.Kriging()],
    ids=type,
)
def test_the_worst_corner(method):
    laws = {"r": N(rb.Interval(9, 11), 1), "s": N(4, rb.Interval(0.5, 1)), "k": rb.Interval(0, 1)}
    result = analyse(lambda r, s, k: r - s - k, laws, method, vectorized=True)
    assert result.pf == approx(
        stats.norm.sf(4 / 2**0.5), rel=1e-4 + 3 * (result.standard_error or 0) / result.pf
    )
    assert result.worst_case == approx({"r.mean": 9, "s.std": 1, "k": 1})


def gain(ratio):
    return 1 / np.hypot(1 - ratio**2, 0.3 * ratio)


PEAK = optimize.minimize_scalar(lambda ratio: -gain(ratio), bounds=(0.5, 1.5), method="bounded")


def resonance(ends, **target):
    laws = {"s": N(1, 0.1), "w": rb.Interval(*ends) if ends else N(PEAK.x, 1e-6)}
    return group(lambda d, s, w: d - s * gain(w), laws, **target)


@pytest.mark.parametrize("ends", [(0.2, 1.2), (0.1, 4), (0.9, 3)], ids=str)
@pytest.mark.parametrize("driver", DRIVERS)
def test_a_worst_case_inside_the_interval(ends, driver):
    prob = sized(resonance(ends, beta=3), quiet(driver), 8.0)
    assert prob["d"] == approx(-1.3 * PEAK.fun, rel=2e-3)
    assert prob.model.rel.result("g").worst_case["w"] == approx(PEAK.x, abs=0.01)


@pytest.mark.parametrize("seed", range(8))
def test_the_worst_of_several_local_ones(seed):
    rng = np.random.default_rng(seed)
    heights, phases = rng.uniform(0.1, 0.5, 2), rng.uniform(0, 6, 2)

    def wave(k):
        return heights[0] * np.sin(5 * k + phases[0]) + heights[1] * np.sin(11 * k + phases[1])

    result = analyse(lambda s, k: 4 - s - wave(k), {"s": N(0, 1), "k": rb.Interval(0, 1)})
    assert result.beta == approx(4 - wave(np.linspace(0, 1, 10_001)).max(), abs=1e-3)


@pytest.mark.parametrize("driver", DRIVERS)
def test_each_side_of_a_range_has_its_own_worst_case(driver):
    laws = {"x": N("centre", 1), "k": rb.Interval(-2, 3)}
    rel = group(lambda d, x, k: (x + k) / d, laws, lower=-1, upper=1, beta=3)
    rel.add_design_var("centre", lower=-5, upper=5)
    prob = sized(rel, quiet(driver), 12.0, lower=1.0)
    assert (prob["d"].item(), prob["centre"].item()) == approx((5.5, -0.5), abs=0.02)


@pytest.mark.parametrize("driver", DRIVERS)
def test_a_corner_costs_at_most_twice_the_runs(driver):
    def runs(mean, k):
        laws = {"r": rb.Lognormal(mean=mean, cov=0.1), "s": rb.Gumbel(mean=5, cov=0.2)}
        rel = group(lambda d, r, s, k=1.2: r - k * s / d, laws | k, beta=3)
        prob = sized(rel, quiet(driver), 3.0, lower=0.2)
        return prob["d"].item(), rel.calls.values

    plain, worst = runs(9, {}), runs(rb.Interval(9, 11), {"k": rb.Interval(0.8, 1.2)})
    assert worst[0] == approx(plain[0], rel=2e-3) and worst[1] <= 2 * plain[1]


def test_a_tolerance_band_around_a_design_variable():
    def make():
        prob = om.Problem(reports=False)
        prob.model.add_subsystem("rod", om.ExecComp("stress = load / area"), promotes=["*"])
        prob.model.add_design_var("area", lower=0.5, upper=9)
        prob.model.add_objective("area")
        prob.model.add_constraint("stress", upper=100)
        return prob

    study = rb.ReliabilityProblem(make, rb.VerifiedDriver(disp=False))
    study.add_random("load", N(100, 10))
    study.add_random("area", rb.Interval(-0.05, 0.1), shift="area")
    study.require("stress", beta=3)
    assert study.setup().run_driver().success
    assert study["area"] == approx(1.35, rel=1e-3)


def test_partials_at_a_worst_case_that_moves():
    laws = {"s": rb.Lognormal(mean="m", cov=0.1), "k": rb.Interval(0, 3)}
    prob = problem(group(lambda s, k: 6 - s * k + k**2 / 2, laws), m=2.0)
    prob.run_model()
    analytic = prob.compute_totals("g:beta", "m", return_format="array")
    assert analytic == approx(differences(prob, "g:beta", "m", step=0.01), rel=2e-3)
    for pair in prob.check_partials(out_stream=None, form="central")["rel.analysis"].values():
        assert pair["J_fwd"] == approx(pair["J_fd"], rel=1e-4)


@pytest.mark.parametrize("entries", [3, 40])
def test_every_entry_of_an_array_has_its_own(entries):
    slopes = np.linspace(-1, 0.9, entries)
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda s, k: {"g": 4 - s - k * slopes}, "g"))
    rel.add_random("s", N(0, 1))
    rel.add_random("k", rb.Interval(-1, 1))
    rel.add_failure_mode("g", beta=2)
    prob = problem(rel)
    prob.run_model()
    assert prob["g:margin"] == approx(2 - abs(slopes), abs=1e-3)
    assert rb.verify(prob)["g"].pf == approx(stats.norm.sf(3), rel=0.05)


def test_moments_say_that_they_have_no_worst_case():
    rel = group(lambda s: s, {"s": N(rb.Interval(3, 5), 1)})
    rel.add_moments("m", "g")
    with pytest.warns(rb.ReliabilityWarning, match="middle"):
        prob = problem(rel)
    prob.run_model()
    assert prob["m:mean"] == approx(4)
