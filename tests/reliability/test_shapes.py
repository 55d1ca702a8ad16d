"""Verification of outputs with dips and steps, against quadrature."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.special import ndtr
from support import group, problem, standard

import rbdo_mdao as rb

SUITE = runpy.run_path(str(Path(__file__).parents[2] / "examples/benchmarks/shaped_cases.py"))

pytestmark = pytest.mark.filterwarnings("ignore::rbdo_mdao.ReliabilityWarning")  # FORM's


@pytest.mark.parametrize("seed", range(len(SUITE["SHAPES"])))
def test_each_shape_is_measured_within_a_tenth(seed):
    case = SUITE["Shaped"].drawn(seed)
    found, _ = case.verified()
    assert found.converged and found.pf == approx(case.pf, rel=0.1)


@pytest.mark.slow
def test_intervals_cover_the_truth_over_many_shapes():
    right, covered, low, _ = np.transpose([SUITE["verified"](seed) for seed in range(100, 128)])
    assert right.sum() >= 26 and covered.sum() >= 25 and low.sum() <= 1


def test_a_result_says_what_could_have_been_missed_and_a_short_search_says_more():
    def verified(**options):
        rel = group(lambda u: 3 - u[:, 0], standard(4), vectorized=True)
        return rb.verify(problem(rel), **options)["g"]

    whole, short = verified(), verified(max_calls=40)
    assert whole.searched == approx(0.85 * 3, rel=0.01)
    # A probe is normal along any direction, with a standard deviation of 0.75 times the index.
    meets = np.diff(ndtr((0.85 * 3 + np.array([-0.5, 0.5])) / (0.75 * 3))).item()
    assert [whole.miss, short.miss] == approx((1 - meets) ** np.array([64, 20]), rel=0.1)
    assert f"with a chance of {whole.miss:.1%}" in whole.basis


@pytest.mark.parametrize("seed", range(3))
def test_the_advice_on_a_budget_works(seed):
    case = SUITE["Shaped"].drawn(1)
    short, _ = case.verified(max_calls=300, seed=seed)
    assert not short.converged
    advice = int(short.message.split("raise max_calls to ")[1].split(";")[0])
    assert case.verified(max_calls=advice, seed=seed)[0].converged


def test_runs_are_proposed_in_whole_batches():
    sizes = []

    def model(u):
        sizes.append(len(u))
        return 3 - u[:, 0]

    prob = problem(group(model, standard(2), vectorized=True))
    assert rb.verify(prob, batch=24)["g"].pf == approx(ndtr(-3), rel=0.05)
    assert sizes[-1] == 24
    with pytest.raises(ValueError, match="batch=0 is not valid"):
        rb.verify(prob, batch=0)
