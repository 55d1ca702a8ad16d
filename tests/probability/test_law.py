"""Shapes, inputs and size."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from rbdo_mdao.probability.distributions._families import (
    Beta,
    Exponential,
    Gumbel,
    Lognormal,
    Normal,
    Truncated,
    Uniform,
)


def test_inputs_broadcast_and_are_shared(transform):
    variables = {
        "a": Normal(mean="row", std="s"),
        "b": Uniform(lower=0, upper=1),
        "c": Normal(mean="s", std="s"),
    }
    at = transform(variables, shapes={"a": (2, 3), "b": (1,)}, row=[1, 2, 3], other=0, s=[2])
    u = np.array([0, 1, 2, 3, 4, 5, 0, 1.0])
    assert_allclose(at.to_x(u), [1, 4, 7, 7, 10, 13, 0.5, 4])
    assert_allclose(at.pullback_inputs(u, np.ones(8)), [2, 2, 2, 0, 17])
    assert_allclose(at.spread, [2, 2, 2, 2, 2, 2, 0.3413447, 2], rtol=1e-6)
    assert at.score(u).shape == (5,)
    assert at.score(np.empty((0, 8))).shape == (0, 5)


@pytest.mark.parametrize(
    "distribution, moves",
    [
        (Lognormal(mean="d", std=1), False),
        (Uniform(mean="d", std=1), True),
        (Uniform(mean=5, std="d"), True),
        (Exponential(mean="d"), False),
        (Exponential(mean="d", std=1), True),
        (Beta(mean="d", std=1, upper=9), False),
        (Beta(alpha=2, beta=2, upper="d"), True),
        (Truncated(Normal(mean="d", std=1), lower=0), False),
        (Truncated(Normal(mean=0, std=1), upper="d"), True),
        (Truncated(Uniform(lower=0, upper=1), upper="d"), False),
        (Truncated(Uniform(mean="d", std=1), lower=1.5), True),
        (Truncated(Uniform(mean="d", std=1), lower=1.5, upper=2.5), False),
    ],
    ids=repr,
)
def test_moves_support(transform, distribution, moves):
    assert transform({"x": distribution}, other=1, d=2).moves_support.tolist() == [False, moves]


def test_a_bad_input_value_is_named(make_law):
    variables = {"a": Normal(mean=0, std="t"), "b": Normal(mean=[0, 0], std="s")}
    law, p = make_law(variables, t=1, s=[1, -2])
    with pytest.raises(ValueError, match=r"'b\[1\]': std must be .* std=-2 \(input 's\[1\]'\)"):
        law.at(p)
    law, p = make_law({"x": Truncated(Lognormal(mean="m", std=1), upper=3)}, m=np.nan)
    with pytest.raises(ValueError, match=r"'x': mean must be finite.*=nan \(input 'm'\)"):
        law.at(p)


def test_a_bad_reference_is_named(make_law):
    with pytest.raises(ValueError, match=r"mean='widht' names no input. Did you mean 'width'"):
        make_law({"x": Normal(mean="widht", std=1)}, width=1)
    with pytest.raises(ValueError, match=r"'x' has shape \(\), .*\(input 'm'\) has shape \(2,\)"):
        make_law({"x": Normal(mean="m", std=1)}, m=[1, 2])


@pytest.mark.parametrize("count", [1, 1000])
def test_many_entries_need_no_square_matrix(make_law, count):
    size = 10_000 // count
    variables = {f"x{i}": Gumbel(mean=f"m{i}", std=1) for i in range(count)}
    inputs = {f"m{i}": np.ones(size) for i in range(count)}
    tracemalloc.start()
    law, p = make_law(variables, shapes=dict.fromkeys(variables, (size,)), **inputs)
    weights = np.arange(10_000.0)
    rates = law.at(p).pullback_inputs(np.ones(10_000), weights)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_allclose(rates, weights)
    assert peak < 20e6
