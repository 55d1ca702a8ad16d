"""Limits that are variables, and systems of systems, against closed forms."""

from itertools import product

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from scipy import stats
from support import differences, group, problem, sized

import rbdo_mdao as rb

N = lambda mean, std: rb.Normal(mean=mean, std=std)  # noqa: E731


def bar():
    units = {"stress": "MPa", "load": "MPa", "strength": "kPa", "allowed": "GPa"}
    formulas = ["stress = 2 * load", "allowed = strength / 1e6"]
    return om.ExecComp(formulas, **{name: {"units": unit} for name, unit in units.items()})


@pytest.mark.parametrize(
    "limit", ["allowed", "strength", N("level", 1), stats.norm(10, 1)], ids=type
)
@pytest.mark.parametrize("derivatives", ["auto", "fd"])
def test_a_limit_is_an_output_an_input_or_a_law(limit, derivatives):
    rel = rb.ReliabilityGroup(rb.OpenMDAOModel(bar, derivatives=derivatives))
    rel.add_random("load", N("mean", 0.5))
    if isinstance(limit, str):
        rel.add_random("strength", N(1e4, 1e3))
    rel.add_failure_mode("stress", upper=limit)
    prob = problem(rel, mean=2.5, **({"level": 10} if isinstance(limit, rb.Normal) else {}))
    prob.run_model()
    assert prob["stress:beta"] == approx(5 / 2**0.5)
    assert prob.compute_totals("stress:beta", "mean", return_format="array") == approx(-(2**0.5))


def test_a_random_limit_costs_no_runs_of_its_own(tmp_path):
    seen = []

    def model(s):
        seen.append(float(s))
        return {"y": s**3}

    for _ in range(2):
        rel = rb.ReliabilityGroup(rb.FunctionModel(model, "y"), journal=tmp_path / "runs.db")
        rel.add_random("s", N(1, 0.1))
        rel.add_failure_mode("y", upper=N(2.5, 0.2))
        seen.clear()
        problem(rel).run_model()
        assert rel.calls.values == len(seen) == len(set(seen))
    assert len(seen) < 10  # The journal has given the rest.


def test_entries_and_both_sides_with_limits_of_their_own():
    model = rb.FunctionModel(
        lambda s, low: {"y": s * np.ones(3), "high": np.array([3, 4, 5.0])}, ["y", "high"]
    )
    rel = rb.ReliabilityGroup(model, executor=None)
    rel.add_random("s", N(0, 1))
    rel.add_parameter("low", -3.5)
    rel.add_failure_mode("y", lower="low", upper="high", indices=[0, 2])
    prob = problem(rel)
    prob.run_model()
    assert prob["y:pf"] == approx(stats.norm.sf([3, 5]) + stats.norm.sf(3.5), rel=1e-5)


def test_a_design_against_a_fitted_limit():
    data = stats.norm(100, 5).rvs(30, random_state=0)
    rel = group(
        lambda d, s: s / d,
        {"s": N(100, 1e-3)},
        upper=rb.fit(data, "Normal"),
        pf=0.01,
        confidence=0.95,
    )
    stress = 100 / sized(rel, rb.VerifiedDriver(disp=False), 2.0, lower=0.5)["d"]
    assert (data.mean() - stress) / data.std(ddof=1) == approx(3.064, rel=5e-3)


@pytest.mark.parametrize(
    ("limit", "message"),
    [("alowed", "no output 'alowed'.*allowed"), (N(np.ones(3), 1), r"shape \(3,\).*cannot limit")],
)
def test_a_limit_that_does_not_fit_is_refused(limit, message):
    rel = rb.ReliabilityGroup(bar)
    rel.add_random("load", N(1, 1))
    rel.add_failure_mode("stress", upper=limit)
    with pytest.raises(ValueError, match=message):
        problem(rel)


INDICES, SHARED = np.array([2.0, 2.2, 2.6, 1.8, 3.0]), 0.5
SYSTEMS = {
    "cut sets": (
        [
            ("ab", ["g0", "g1"], {"kind": "parallel"}),
            ("cd", ["g2", "g3"], {"kind": "parallel"}),
            ("top", ["ab", "cd", "g4"], {}),
        ],
        lambda f: (f[0] and f[1]) or (f[2] and f[3]) or f[4],
    ),
    "two chains": (
        [
            ("top", ["ab", "cd"], {"kind": "parallel"}),
            ("ab", ["g0", "g1"], {}),
            ("cd", ["g2", "g1", "g3"], {}),
        ],
        lambda f: (f[0] or f[1]) and (f[2] or f[1] or f[3]),
    ),
    "3 of 5": ([("top", [f"g{i}" for i in range(5)], {"at_least": 3})], lambda f: sum(f) >= 3),
    "2 of 3 with a chain": (
        [("ab", ["g0", "g1"], {}), ("top", ["ab", "g2", "g3"], {"at_least": 2})],
        lambda f: (f[0] or f[1]) + f[2] + f[3] >= 2,
    ),
}


def exact(case, shift=0.0):
    """Given the load that they share, the members fail independently."""
    z, weights = np.polynomial.hermite_e.hermegauss(80)
    each = stats.norm.sf((INDICES + shift - SHARED**0.5 * z[:, None]) / (1 - SHARED) ** 0.5)
    states = [state for state in product((0, 1), repeat=5) if SYSTEMS[case][1](state)]
    return sum(weights @ np.where(s, each, 1 - each).prod(axis=1) for s in states) / weights.sum()


def system(case, method=None, **target):
    def margins(d, z, u):
        g = INDICES + d[:, None] - SHARED**0.5 * z[:, None] - (1 - SHARED) ** 0.5 * u
        return {f"g{i}": g[:, i] for i in range(5)}

    rel = rb.ReliabilityGroup(
        rb.FunctionModel(margins, {f"g{i}": () for i in range(5)}, vectorized=True)
    )
    rel.add_random("z", N(0, 1))
    rel.add_random("u", N(np.zeros(5), 1))
    for i in range(5):
        rel.add_failure_mode(f"g{i}")
    for name, members, options in SYSTEMS[case][0]:
        rel.add_failure_system(
            name, members, **options, **({"method": method} | target if name == "top" else {})
        )
    return rel


@pytest.mark.parametrize(
    ("case", "method", "rtol"),
    [
        *((case, rb.FORM(), 2e-3) for case in SYSTEMS),
        *((case, rb.MonteCarlo(), 0.1) for case in SYSTEMS),
        ("cut sets", rb.ImportanceSampling(), 0.1),
        ("two chains", rb.LineSampling(), 0.1),
        ("cut sets", rb.GPCE(), 0.1),
    ],
)
def test_a_system_of_systems(case, method, rtol):
    rel = system(case, method)
    rel.add_parameter("d", 0)
    prob = problem(rel)
    prob.run_model()
    assert prob["top:pf"] == approx(exact(case), rel=rtol)
    slope = prob.compute_totals("top:pf", "d", return_format="array")
    assert slope == approx((exact(case, 1e-4) - exact(case, -1e-4)) / 2e-4, rel=2 * rtol)


@pytest.mark.parametrize("case", SYSTEMS)
def test_a_system_of_systems_is_verified_at_its_target(case):
    prob = sized(system(case, pf=1e-4), rb.VerifiedDriver(0.05, disp=False), 2.0)
    assert exact(case, prob["d"].item()) == approx(1e-4, rel=0.07)


@pytest.mark.parametrize("shift", [0.0, -3.0])
def test_partials_of_a_tree_whose_planes_turn(shift):
    model = rb.FunctionModel(
        lambda a, b, c: {"g": shift + np.array([5 - a * b, 3.5 - a - c / 2, 2.6 - b * c**0.5])}, "g"
    )
    rel = rb.ReliabilityGroup(model)
    for name in "abc":
        rel.add_random(name, rb.Lognormal(mean=1.5, std="s" if name == "a" else 0.3))
    rel.add_failure_mode("g", lower=-1.0 if shift else 0.0)
    rel.add_failure_system("two", ["g"], at_least=2)
    prob = problem(rel, s=0.4)
    prob.run_model()
    analytic = prob.compute_totals("two:beta", "s", return_format="array")
    assert analytic == approx(differences(prob, "two:beta", "s", 1e-3), rel=0.01)


@pytest.mark.parametrize(
    ("systems", "message"),
    [
        ([("a", ["g", "b"], {}), ("b", ["a"], {})], "a member of itself"),
        ([("a", ["g"], {"at_least": 31})], "only 30 members"),
        ([("a", ["g"], {"at_least": 5})], "142,506 ways"),
        ([("a", ["g"], {"at_least": 0})], "whole number from 1"),
    ],
)
def test_a_system_that_cannot_be_is_refused(systems, message):
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda u: {"g": 3 - u}, "g"))
    rel.add_random("u", N(np.zeros(30), 1))
    rel.add_failure_mode("g")
    with pytest.raises(ValueError, match=message):
        for name, members, options in systems:
            rel.add_failure_system(name, members, **options)
        problem(rel)
