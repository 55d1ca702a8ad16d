"""`fit` finds the maximum of SciPy's likelihood, tests it, and takes data as they are held."""

import importlib
import io
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import optimize, stats
from support import analyse, group, problem

import rbdo_mdao as rb

pytestmark = pytest.mark.filterwarnings("ignore:.*the data contradict")
FAMILIES = ("Normal", "Lognormal", "Weibull", "Gumbel", "Gamma", "GEV", "Weibull3")
LIVES = np.array([500.0, 120, 500, 310, 500, 220, 410, 500])


@pytest.fixture
def fits(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples" / "benchmarks")
    return importlib.import_module("fits")


def generated(fits, family, kind, seed=0):
    rng = np.random.default_rng([seed, FAMILIES.index(family), fits.KINDS.index(kind)])
    law, *own = fits.LAWS[family](*fits.true_parameters(family, rng))
    return fits.observed(law(*own), 3000 if kind in fits.KINDS[3:] else 300, kind, 0.6, rng)


@pytest.mark.parametrize("kind", ["complete", "stopped", "random", "inspected", "pass or fail"])
@pytest.mark.parametrize("family", FAMILIES)
def test_no_neighbour_is_likelier_and_a_change_of_units_moves_the_fit(fits, family, kind):
    ends = np.array(generated(fits, family, kind))
    found = np.array([*rb.fit(fits.as_data(*ends), family).parameters.values()])
    best = fits.log_likelihood(family, found, *ends)
    for step in np.random.default_rng(0).normal(size=(12, found.size)):
        for size in (1e-3, 1e-6):
            assert fits.log_likelihood(family, found * (1 + size * step), *ends) < best + 1e-7
    shift = 0 if family in ("Lognormal", "Weibull", "Gamma") else -7 * found[1]
    moved = 1e-4 * (ends + shift)
    other = [*rb.fit(fits.as_data(*moved), family).parameters.values()]
    change = np.sum(ends[0] == ends[1]) * np.log(1e-4)
    assert fits.log_likelihood(family, other, *moved) + change == approx(best, abs=1e-5)


@pytest.mark.parametrize("survivors", [1000, 8000, 10**7])
def test_a_few_failures_among_many_survivors(survivors):
    hours, counts = np.array([2.0, 60, 110, 140, 170, 200, 6e4]), [1] * 6 + [survivors]
    logs = np.log(hours / hours.max())
    shape = optimize.brentq(
        lambda k: 1 / k + logs[:6].mean() - np.average(logs, weights=counts * np.exp(k * logs)),
        0.01,
        9,
    )
    found = rb.fit(hours, "Weibull", censored=hours > 1e4, counts=counts)
    assert found.parameters["shape"] == approx(shape, rel=1e-5) and found.count == survivors + 6


def test_data_as_engineers_hold_them():
    flags, table = LIVES >= 500, pd.DataFrame({"life": LIVES}, index=list("abcdefgh"))
    record = np.genfromtxt(io.StringIO("life\n" + "\n".join(map(str, LIVES))), names=True)
    wanted = approx(rb.fit(LIVES, "Weibull", censored=flags).parameters)
    for data, options in [
        (table.life.sort_values(), {"censored": table.life >= 500}),
        (table, {"censored": (table >= 500)[::-1].astype(int)}),
        (table.life.astype("Float64"), {"censored": (table.life >= 500).astype("boolean")}),
        (record, {"censored": flags.astype(float)}),
        (tuple(LIVES), {"censored": flags.tolist()}),
        (
            [120, 220, 310, 410, 500, 9],
            {"censored": [0, 0, 0, 0, 1, 0], "counts": [1, 1, 1, 1, 4, 0]},
        ),
    ]:
        assert rb.fit(data, "Weibull", **options).parameters == wanted


def test_fixed_parameters():
    weibayes = rb.fit(LIVES, "Weibull", censored=LIVES >= 500, fixed={"shape": 3})
    assert weibayes.parameters == approx({"shape": 3, "scale": (np.sum(LIVES**3) / 4) ** (1 / 3)})
    about = rb.fit(LIVES, "Normal", fixed={"mean": 400}).parameters
    assert about == approx({"mean": 400, "std": np.sqrt(np.mean((LIVES - 400) ** 2))})
    shifted = rb.fit(LIVES + 50, "Weibull3", fixed={"threshold": 50}).parameters
    assert shifted == approx(rb.fit(LIVES, "Weibull").parameters | {"threshold": 50})
    gumbel = rb.fit(LIVES, "GEV", fixed={"shape": 0}).parameters
    assert gumbel == approx(rb.fit(LIVES, "Gumbel").parameters | {"shape": 0})
    gamma = rb.fit(LIVES, "Gamma", fixed={"scale": 60}).parameters
    assert gamma["shape"] == approx(stats.gamma.fit(LIVES, floc=0, fscale=60)[0], rel=1e-4)


def beta_at(law, bound, side="lower"):
    return analyse(lambda x: x, {"x": law}, confidence=0.95, **{side: bound}).beta


def test_a_confidence_with_a_known_spread_is_the_classical_one():
    law = rb.fit(LIVES, "Normal", fixed={"std": 100})
    assert beta_at(law, 0) == approx(LIVES.mean() / 100 - 1.64485 / np.sqrt(8), abs=0.01)


@pytest.mark.parametrize(("side", "bound"), [("lower", 330), ("upper", 490)])
def test_without_a_family_a_confidence_covers_the_worst_that_the_data_allow(side, bound):
    coupons = [412, 398, 431, 405, 420, 389, 416, 424, 401, 409, 395, 418]
    each = [beta_at(rb.fit(coupons, family), bound, side) for family in FAMILIES[:5]]
    assert max(each) > min(each) + 1
    assert beta_at(rb.fit(coupons), bound, side) == approx(min(each), abs=0.03)


def test_a_confidence_covers_the_shape():
    floods = stats.genextreme(-0.1, 10, 1).ppf((np.arange(60) + 0.5) / 60)
    free = rb.fit(floods, "GEV")
    known = rb.fit(floods, "GEV", fixed={"shape": free.parameters["shape"]})
    assert beta_at(free, 22, "upper") < beta_at(known, 22, "upper") - 0.3


def test_false_alarms_are_rare_and_a_heavier_tail_is_found(fits):
    for kind in ("complete", "random"):
        assert 0.02 < fits.alarms("Weibull", stats.weibull_min(3), 40, kind, 200, 0) < 0.09
    assert fits.alarms("Normal", stats.t(4), 200, "complete", 30, 0) > 0.8


def test_rounding_is_no_misfit():
    values, counts = np.unique(
        stats.norm(400, 20).rvs(2000, random_state=0).round(-1), return_counts=True
    )
    assert rb.fit(values, "Normal", counts=counts).p_value > 0.05


def test_a_misfit_warns_and_the_report_shows_the_data(tmp_path):
    floods = np.r_[stats.gumbel_r(1.35, 0.15).ppf((np.arange(89) + 0.5) / 89), 3.4]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        prob = problem(group(lambda x: x, {"x": rb.fit(floods)}, upper=4))
        prob.run_model()
    assert sum("the data contradict Gumbel" in str(each.message) for each in caught) == 2
    data = rb.report_data(prob)
    assert "contradict" in data["warnings"][0]
    assert data["modes"][0]["way_to_fail"][0]["beyond_data"]["ranges"] == approx(
        0.6 / np.ptp(floods)
    )
    text = rb.write_report(prob, tmp_path / "floods.html").read_text()
    assert 'alt="fit plot"' in text and "beyond them by 0.26 times" in text


@pytest.mark.parametrize(
    ("law", "peer"),
    [
        (rb.GEV(loc="a", scale="b", shape="c"), lambda a, b, c: stats.genextreme(-c, a, b)),
        (
            rb.Weibull(threshold="a", scale="b", shape="d"),
            lambda a, b, d: stats.weibull_min(d, a, b),
        ),
    ],
)
@pytest.mark.parametrize("shape", [-0.2, 0.0, 0.3])
def test_the_new_laws_and_their_partials(law, peer, shape):
    names = ["a", "b", "c" if isinstance(law, rb.GEV) else "d"]
    at = np.array([1.0, 2.0, shape + 2 * (names[2] == "d")])
    bound = peer(*at).isf(1e-3)
    prob = problem(group(lambda x: x, {"x": law}, upper=bound), **dict(zip(names, at, strict=True)))
    prob.run_model()
    assert prob["g:pf"] == approx(1e-3, rel=1e-5)
    slopes = [(peer(*at + h).sf(bound) - peer(*at - h).sf(bound)) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert prob.compute_totals("g:pf", names, return_format="array")[0] == approx(slopes, rel=1e-3)


def test_a_weibull_threshold_with_moments():
    law = rb.Weibull(mean=10, cov=0.1, threshold=7)
    rel = group(lambda x: x, {"x": law}, lower=7.5)
    rel.add_moments("g")
    (prob := problem(rel)).run_model()
    assert (prob["g:mean"], prob["g:std"]) == (approx(10, rel=1e-3), approx(1, rel=1e-2))
