"""Joint laws given by samples or by a sampler."""

import numpy as np
import pytest
from pytest import approx
from scipy import stats
from support import differences, problem

import rbdo_mdao as rb

NORMAL = stats.multivariate_normal([8, 6], [[1, 0.5], [0.5, 1]])  # r - s is N(2, 1)
MEASURED = NORMAL.rvs(3000, random_state=1)
FAILED = np.mean(MEASURED[:, 0] < MEASURED[:, 1])


class Frame:
    """As much of a DataFrame as the package relies on."""

    def __init__(self, **columns):
        self.columns, self._data = list(columns), columns

    def __getitem__(self, names):
        return np.column_stack([self._data[name] for name in names])


def joint(source, method=None, mode=None, **options):
    model = rb.FunctionModel(lambda r, s: {"g": r - s}, "g", vectorized=True)
    rel = rb.ReliabilityGroup(model, method or rb.MonteCarlo())
    rel.add_joint(["r", "s"], source, **options)
    rel.add_failure_mode("g", **(mode or {}))
    return rel


@pytest.mark.parametrize("source", [MEASURED, Frame(id=0, s=MEASURED[:, 1], r=MEASURED[:, 0])])
def test_measured_samples_run_once_each_and_carry_their_own_error(source):
    rel = joint(source)
    problem(rel).run_model()
    result = rel.result("g")
    assert result.pf == approx(FAILED, rel=0.03)
    assert result.standard_error == approx(np.sqrt(FAILED / 3000), rel=0.1)
    assert rel.calls.values <= 3001


def test_a_sampler():
    rel = joint(stats.multivariate_t([8, 6], [[1, 0.5], [0.5, 1]], df=5))
    prob = problem(rel)
    prob.run_model()
    assert rel.result("g").pf == approx(stats.t(5).sf(2), abs=3 * rel.result("g").standard_error)
    assert rb.verify(prob)["g"].pf == approx(stats.t(5).sf(2), rel=0.07)


def test_a_multivariate_normal_serves_every_method():
    rel = joint(NORMAL, rb.FORM())
    problem(rel).run_model()
    assert rel.result("g").beta == approx(2)


def test_shift_and_scale_have_partials():
    rel = joint(NORMAL, mode={"beta": 2}, shift={"s": "more"}, scale={"r": "size"})
    prob = problem(rel, more=0.5, size=1.1)
    prob.run_model()
    spread = np.sqrt(1.21 + 1 - 1.1)
    assert prob.get_val("g:beta") == approx(2.3 / spread, abs=0.02)
    for wrt in ("more", "size"):
        analytic = prob.compute_totals("g:margin", wrt, return_format="array")
        assert analytic == approx(differences(prob, "g:margin", wrt, 1e-3), rel=2e-2)


def test_too_few_samples_for_the_target_is_said():
    prob = problem(joint(MEASURED, mode={"lower": -5, "pf": 1e-4}))
    with pytest.warns(rb.ReliabilityWarning, match="3000 samples of the inputs cannot resolve"):
        prob.run_model()
    with pytest.warns(rb.ConvergenceWarning, match="allow no finer interval"):
        assert rb.verify(prob)["g"].verdict == "undecided"


def test_verify_takes_each_row_once():
    with pytest.warns(rb.ConvergenceWarning, match="3000 samples"):
        found = rb.verify(problem(joint(MEASURED)))["g"]
    assert found.pf == approx(FAILED, abs=1e-12)
    assert found.interval[0] < stats.norm.sf(2) < found.interval[1]


def test_moments_of_one_array_variable():
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda x: {"y": x.sum()}, "y"))
    rel.add_joint(["x"], MEASURED[:256])
    rel.add_moments("y")
    prob = problem(rel)
    prob.run_model()
    assert prob.get_val("y:mean") == approx(MEASURED[:256].sum(axis=1).mean())
    assert prob.get_val("y:std") == approx(MEASURED[:256].sum(axis=1).std())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: joint(MEASURED, rb.FORM()), r"FORM.*GPCE\(\) or method=MonteCarlo"),
        (lambda: joint(np.ones((50, 3))), "3 columns, but those variables have 2 entries"),
        (lambda: joint(MEASURED.T), r"shape \(2, 3000\)"),
        (lambda: joint(np.r_[MEASURED, [[1, np.nan]]]), "in row 3000"),
        (lambda: joint(Frame(r=0, ss=0)), "no column 's'. Did you mean 'ss'"),
        (lambda: joint("data.csv"), "array or DataFrame"),
        (lambda: joint(MEASURED, shift={"t": "d"}), "shift names 't'"),
    ],
)
def test_mistakes(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        problem(make())
