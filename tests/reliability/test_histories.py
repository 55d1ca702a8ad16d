"""Time histories and stress fields: hundreds of entries, of which a few govern."""

import numpy as np
import pytest
from pytest import approx
from run_counts import note_runs
from scipy import stats
from support import differences, problem

import rbdo_mdao as rb

LIMIT = 1.22


def history(seed, entries=120):
    """Return the number of variables, and a response with two peaks that starts from zero."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, entries)
    size = rng.integers(3, 9)
    peaks = zip(
        [1, rng.uniform(0.6, 1)], rng.uniform(0.2, 0.9, 2), rng.uniform(0.1, 0.3, 2), strict=True
    )
    shape = t**0.3 * sum(height * np.exp(-(((t - at) / width) ** 2)) for height, at, width in peaks)
    effects = rng.normal(size=(size, 3)) @ [np.ones_like(t), t, np.sin(4 * t) / 2]
    effects *= 0.06 / np.linalg.norm(effects, axis=0).mean()
    bends = 0.003 * rng.normal(size=size)
    return size, lambda u: shape / shape.max() * (np.exp(u @ effects) + (u**2 @ bends)[..., None])


def analysed(seed, kind, method=None, entries=120, **target):
    """`kind` is "greatest" for the peak alone, "each" for an array mode, or "any" for its union."""
    size, response = history(seed, entries)
    farthest = [0.0]

    def model(u, gain):
        farthest[0] = max(farthest[0], abs(u).max())
        q = gain[:, None] * response(u)
        return {"q": q.max(axis=1) if kind == "greatest" else q}

    rel = rb.ReliabilityGroup(rb.FunctionModel(model, "q", vectorized=True), method or rb.FORM())
    rel.add_random("u", rb.Normal(mean=np.zeros(size), std=1))
    rel.add_parameter("gain")
    rel.add_failure_mode("q", upper=LIMIT, **({} if kind == "any" else target))
    if kind == "any":
        rel.add_failure_system("any", ["q"], **target)
    prob = problem(rel)
    prob.run_model()
    return prob, rel, farthest


@pytest.mark.parametrize("target", [{}, {"pf": 1e-3}], ids=str)
@pytest.mark.parametrize("seed", range(20, 24))
def test_a_union_has_the_probability_of_its_peak(seed, target):
    prob, rel, farthest = analysed(seed, "any", **target)
    peak_prob, *_ = analysed(seed, "greatest", **target)
    assert rel.result("any").converged and rel.result("q").converged
    found, alone = rb.verify(prob), rb.verify(peak_prob)["q"]
    assert found["any"].pf == approx(alone.pf, rel=0.07)
    note_runs(rel.calls.values)
    assert farthest[0] < 9


@pytest.mark.parametrize("seed", range(20, 24))
def test_borrowed_planes_give_the_union_of_searched_ones(seed):
    borrowing, searching = (
        analysed(seed, "any", rb.FORM(screen=on), 40)[0] for on in (True, False)
    )
    assert borrowing["any:pf"] == approx(searching["any:pf"], rel=0.01)
    analytic = borrowing.compute_totals("any:beta", "gain", return_format="array").copy()
    assert analytic == approx(differences(borrowing, "any:beta", "gain"), rel=0.03)


@pytest.mark.parametrize("method", [rb.SORM(), rb.LineSampling()], ids=str)
def test_finer_methods_correct_the_borrowed_planes_too(method):
    prob, rel, _ = analysed(21, "any", method)
    assert rel.result("any").pf == approx(rb.verify(prob, 0.02)["any"].pf, rel=0.06)


def test_every_entrys_interval_holds_its_own_probability():
    size, response = history(22)
    u = np.random.default_rng(0).standard_normal((100, 4000, size))
    shares = np.mean([(response(block) > LIMIT).mean(axis=0) for block in u], axis=0)
    prob = analysed(22, "each", pf=2 * shares.max())[0]
    found = rb.verify(prob)["q"]
    assert found.verdict == "meets" and found.pf == approx(shares.max(), rel=0.2)
    assert sum(entry.estimator == "bound" for entry in found.entries) > 100
    uppers = np.array([entry.interval[1] for entry in found.entries])
    assert (shares - 3 * np.sqrt(shares / 400_000) <= uppers).all()


@pytest.mark.parametrize(("learn", "most"), [(False, 300), (True, 40)])
@pytest.mark.parametrize("entries", [12, 120])
def test_max_calls_bounds_a_whole_mode(entries, learn, most):
    prob, rel, _ = analysed(20, "each", entries=entries)
    before = rel.calls.values
    with pytest.warns(rb.ConvergenceWarning, match=f"budget of {most} runs"):
        found = rb.verify(prob, max_calls=most, learn=learn)
    assert found["q"].calls == rel.calls.values - before <= most


@pytest.mark.parametrize("first", [0.0, 13.0], ids=["inside", "on the limit"])
@pytest.mark.parametrize("entries", [3, 50])
def test_a_fixed_first_node_is_no_cause_for_doubt(entries, first):
    t = np.linspace(0, 1, entries)
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda a: {"q": first + (a - first) * t}, "q"))
    rel.add_random("a", rb.Normal(mean=10, std=1))
    rel.add_failure_mode("q", upper=13)
    rel.add_failure_system("ever", ["q"], pf=1e-2)
    prob = problem(rel)
    prob.run_model()
    assert prob["ever:beta"] == approx(3, rel=1e-3) and prob["q:pf"][0] == 0
    assert rb.verify(prob)["ever"].pf == approx(stats.norm.sf(3), rel=0.05)


def test_an_entry_that_fails_in_another_way_is_not_lost_among_its_neighbours():
    t = np.linspace(0.5, 1, 60)

    def model(a, b):
        return {"q": np.outer(a, t) + np.outer(b**2, np.eye(1, 60, 20)) / 4}

    rel = rb.ReliabilityGroup(rb.FunctionModel(model, "q", vectorized=True))
    rel.add_random("a", rb.Normal(mean=0, std=1))
    rel.add_random("b", rb.Normal(mean=0, std=1))
    rel.add_failure_mode("q", upper=3.2)
    rel.add_failure_system("any", ["q"])
    prob = problem(rel)
    with pytest.warns(rb.ReliabilityWarning, match="a second design point"):
        prob.run_model()
    b = np.linspace(-9, 9, 4001)
    pf = (
        stats.norm.sf(np.minimum(3.2, (3.2 - b**2 / 4) / t[20])) @ stats.norm.pdf(b) * (b[1] - b[0])
    )
    assert prob["any:pf"] > 1.3 * stats.norm.sf(3.2)
    assert rb.verify(prob)["any"].pf == approx(pf, rel=0.06)


@pytest.mark.parametrize("sections", [15, 40])
@pytest.mark.slow
def test_a_field_with_scatter_at_every_section(sections):
    def model(load, strength):
        return {"margin": strength - load[:, None]}

    rel = rb.ReliabilityGroup(
        rb.FunctionModel(
            model,
            "margin",
            lambda load, strength: {
                ("margin", "load"): -1.0,
                ("margin", "strength"): np.eye(sections),
            },
            True,
        )
    )
    rel.add_random("load", rb.Normal(mean=0, std=1))
    rel.add_random("strength", rb.Normal(mean=np.full(sections, 4.2), std=0.5))
    rel.add_failure_mode("margin")
    rel.add_failure_system("any", ["margin"])
    prob = problem(rel)
    prob.run_model()
    z, weights = np.polynomial.hermite_e.hermegauss(120)
    pf = 1 - weights @ stats.norm.cdf((4.2 - z) / 0.5) ** sections / weights.sum()
    found = rb.verify(prob)["any"]
    assert prob["any:pf"] == approx(pf, rel=0.01)
    assert found.pf == approx(pf, rel=0.05)
    note_runs(found.calls)


def test_a_lone_search_does_not_go_where_it_expects_nothing():
    seen = []

    def model(x):
        seen.append(abs(x))
        return {"g": 60 - x}

    rel = rb.ReliabilityGroup(rb.FunctionModel(model, "g"))
    rel.add_random("x", rb.Normal(mean=0, std=1))
    rel.add_failure_mode("g")
    problem(rel).run_model()
    assert rel.result("g").beta == approx(60) and max(seen) < 12.1
