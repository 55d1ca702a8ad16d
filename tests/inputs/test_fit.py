"""`fit`, against SciPy's own estimates, and its messages."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from support import analyse

import rbdo_mdao as rb

TRUE = {
    "Normal": stats.norm(400, 20),
    "Lognormal": stats.lognorm(0.4, scale=400),
    "Weibull": stats.weibull_min(8, scale=400),
    "Gumbel": stats.gumbel_r(400, 20),
    "Gamma": stats.gamma(3, scale=100),
}


@pytest.mark.parametrize("family", TRUE)
def test_the_best_estimate_is_scipys_and_the_family_is_recognized(family):
    data = TRUE[family].rvs(3000, random_state=1)
    fitted, law = rb.fit(data), TRUE[family].dist
    assert fitted.family is getattr(rb, family)
    own = law(*law.fit(data, **({} if family in ("Normal", "Gumbel") else {"floc": 0})))
    assert analyse(lambda x: x, {"x": fitted}, lower=own.ppf(1e-3)).pf == approx(1e-3, rel=2e-3)


@pytest.mark.parametrize("family", TRUE)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_fit_does_not_depend_on_units(family, unit):
    data = TRUE[family].rvs(15, random_state=2)
    flags, bound = data > np.quantile(data, 0.8), 0.9 * data.min()

    def pf(factor):
        law = rb.fit(factor * data, family, censored=flags)
        return analyse(lambda x: x, {"x": law}, lower=factor * bound, confidence=0.9).pf

    assert pf(unit) == approx(pf(1), rel=5e-3)


def test_run_outs_count_as_survivors():
    lives = stats.weibull_min(2, scale=100).rvs(400, random_state=3)
    stopped, flags = np.minimum(lives, 90), lives > 90
    censored = stats.CensoredData.right_censored(stopped, flags)
    shape, _, scale = stats.weibull_min.fit(censored, floc=0)
    for fitted in rb.fit(stopped, rb.Weibull, censored=flags), rb.fit(censored, stats.weibull_min):
        assert fitted.parameters == approx({"shape": shape, "scale": scale}, rel=1e-3)
        assert f"{flags.sum()} censored" in repr(fitted)


def test_the_families_are_compared_in_print_and_in_a_plot():
    data = pd.Series(TRUE["Weibull"].rvs(12, random_state=4), index=list("abcdefghijkl"))
    fitted = rb.fit(data, censored=data > 420)
    assert all(family in str(fitted) for family in TRUE) and "rule out none" in str(fitted)
    assert str(pickle.loads(pickle.dumps(fitted))) == str(fitted)
    lines = {line.get_label(): line for line in rb.plot_fit(fitted).axes[0].lines}
    assert sorted(lines["measured"].get_xdata()) == sorted(data[data <= 420])
    assert set(TRUE) < set(lines)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([1.0, "2,5", 3.0], {}, "'2,5', which is text"),
        (pd.Series([1.0, "n/a", 3.0], index=list("xyz")), {}, "at 'y' is 'n/a'"),
        ([1.0, np.nan, 3.0, 4.0], {}, "gaps.*position 1"),
        ([1.0, None, 3.0, 4.0], {}, "gaps"),
        ([1.0, 2.0], {}, "too few"),
        ([], {}, "too few"),
        ([5, 5, 5, 5], {}, "identical"),
        (np.ones((4, 2)), {}, "one list"),
        ([1, 2, 3], {"censored": [1, 1, 1]}, "no specimen has failed"),
        ([3, 3, 2], {"censored": [0, 0, 1]}, "might all be 3"),
        (stats.CensoredData(left=[1, 1, 2], right=[1, 2, 2]), {}, "no more frequent at the higher"),
        (stats.CensoredData(left=[3, 4], right=[1, 2]), {}, "no scatter"),
        (np.arange(1, 9) ** 6, {"family": "Weibull3"}, "keeps rising"),
        (pd.DataFrame({"a": [1, 2, 3], "b": [4, 5, 7]}), {}, "the columns a, b"),
        (np.ones(3, [("a", float), ("b", float)]), {}, "the columns a, b"),
        (pd.Series([1.0, None, 3, 4], index=list("wxyz")), {}, "gaps.*at 'x'"),
        (pd.Series([1, 2, 4]), {"censored": pd.Series([0, 0, 1], list("abc"))}, "repeat or differ"),
        ([1, 2, 3], {"censored": [0, 2, 0]}, "censored is 2 at position 1"),
        ([1, 2, 3], {"censored": ["no", "no", "yes"]}, "at position 0 is 'no'"),
        ([1, 2, 3], {"counts": [1, 0.5, 2]}, "counts is 0.5 at position 1"),
        ([1, 2, 3], {"fixed": {"shape": 2}}, "give that too"),
        ([1, 2, 3], {"family": "Normal", "fixed": {"shape": 2}}, "one of \\['mean', 'std'"),
        ([1, 2, 3], {"family": "Weibull", "fixed": {"shape": -2}}, "shape must be positive"),
        ([1, 2, 3], {"censored": [0, 1]}, "each of the 3"),
        ([-1, 2, 3], {"family": "Weibull"}, "is positive"),
        ([1, 2, 3], {"family": "Weibul"}, "Weibull"),
    ],
)
def test_data_that_cannot_be_fitted_are_named(data, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rb.fit(data, **options)
