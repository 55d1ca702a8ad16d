"""The Kriging method, against closed forms and the recomputed references."""

import numpy as np
import pytest
from pytest import approx
from reference_values import ANALYSES, OPTIMA
from run_counts import note_runs
from scipy import stats
from scipy.special import ndtr
from support import differences, group, problem, standard

import rbdo_mdao as rb
from rbdo_mdao import problems


def analysed(g, size=2, **mode):
    rel = group(g, standard(size), rb.Kriging(), vectorized=True, **mode)
    problem(rel).run_model()
    return rel.result("g")


@pytest.mark.parametrize("derivatives", [True, False])
@pytest.mark.parametrize("name", ["cubic", "rotating-disk", "ten-bar-reliability"])
def test_published_problems(name, derivatives):
    prob = problems.load(name, method=rb.Kriging(), derivatives=derivatives).setup()
    prob.run_model()
    assert prob["g:pf"] == approx(next(r.true_pf for r in ANALYSES if r.name == name), rel=0.03)
    note_runs(prob.model.rel.calls.values)
    assert (prob.model.rel.calls.gradients > 0) == derivatives


def test_four_branches():
    def g(u):
        t, v = u.sum(axis=1) / np.sqrt(2), (u[:, 0] - u[:, 1]) / np.sqrt(2)
        return np.minimum(3 + 0.2 * v**2 - abs(t), np.sqrt(2) * (3.5 - abs(v)))

    assert analysed(g).pf == approx(2.2228e-3, rel=0.05)  # by quadrature


def test_values_moments_and_partials():
    variables = {"r": rb.Lognormal(mean="m", cov=0.1), "s": rb.Lognormal(mean=5, cov="c")}
    rel = group(lambda r, s, t: r * t**2 - s, variables, rb.Kriging(), vectorized=True)
    rel.add_parameter("t", 1.1)
    rel.add_moments("g")
    prob = problem(rel, m=7.0, c=0.15)
    prob.run_model()
    variances = np.log1p([0.1**2, 0.15**2])
    spread = np.sqrt(variances.sum())
    assert prob["g:beta"] == approx((np.log(8.47 / 5) + np.diff(variances) / 2) / spread, rel=3e-3)
    assert [prob["g:mean"], prob["g:std"]] == approx([3.47, np.hypot(0.847, 0.75)], rel=3e-3)
    slopes = prob.compute_totals("g:beta", ["m", "t"], return_format="array").ravel()
    assert slopes == approx([1 / 7 / spread, 2 / 1.1 / spread], rel=0.02)
    runs = rel.calls.values
    for of in ("g:pf", "g:mean", "g:std"):
        for wrt in "mct":
            own = prob.compute_totals(of, wrt, return_format="array").copy()
            assert own == approx(differences(prob, of, wrt), rel=2e-3, abs=1e-4 * abs(prob[of][0]))
    assert rel.calls.values == runs


@pytest.mark.parametrize(
    ("kind", "true"), [("series", 1 - ndtr(2) * ndtr(2.5)), ("parallel", ndtr(-2) * ndtr(-2.5))]
)
def test_systems(kind, true):
    model = rb.FunctionModel(lambda u: {"g": np.sinh([2, 2.5] - u)}, "g")
    rel = rb.ReliabilityGroup(model, rb.Kriging())
    rel.add_random("u", standard(2)["u"])
    rel.add_failure_mode("g")
    rel.add_failure_system("both", ["g"], kind=kind)
    prob = problem(rel)
    prob.run_model()
    assert prob["both:pf"] == approx(true, rel=0.03)


def test_a_table_of_samples():
    a = np.random.default_rng(1).gamma(9, 1 / 9, (20_000, 2))
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda a, b: {"g": 2.5 - a * b}, "g"), rb.Kriging())
    rel.add_joint(["a", "b"], a)
    rel.add_failure_mode("g")
    problem(rel).run_model()
    assert rel.result("g").pf == approx(np.mean(a.prod(axis=1) > 2.5), rel=0.05)


@pytest.mark.parametrize(
    ("g", "size", "message"),
    [
        (
            lambda u: np.where(u[:, 1:].sum(axis=1) > 7, -1, 3 - u[:, 0]),
            6,
            "jumps across its limit",
        ),
        (lambda u: np.where(u[:, 1] > 3, np.nan, 3 - u[:, 0]), 2, "runs failed"),
        (lambda u: 1 - 0.05 / (3 - u[:, 0]), 2, "doubtful"),
    ],
    ids=["jump", "failed runs", "pole"],
)
def test_what_it_cannot_learn_is_doubtful(g, size, message):
    with pytest.warns(rb.ReliabilityWarning, match=message):
        assert analysed(g, size).status == "doubtful"


@pytest.mark.parametrize("driver", [None, rb.SAPDriver, rb.MPSSDriver])
def test_any_driver_reaches_the_true_optimum(driver):
    prob = problems.three_constraint(method=rb.Kriging(), derivatives=False)
    if driver:
        prob.driver = driver(disp=False)
    assert prob.setup().run_driver().success
    true = next(r.true_cost for r in OPTIMA if r.name == "three-constraint-power")
    assert prob["cost"] == approx(true, rel=2e-4)
    note_runs(prob.model.rel.calls.values)


def test_with_many_variables_it_steps_aside():
    found = analysed(lambda u: 3 - u.sum(axis=1) / 45**0.5, 45)
    assert found.pf == approx(stats.norm.sf(3), rel=1e-3)


def test_bad_options():
    with pytest.raises(ValueError, match=r"Kriging: rtol=2 is not valid"):
        rb.Kriging(rtol=2)
