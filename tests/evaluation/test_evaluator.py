import numpy as np
import pytest
from evaluation_helpers import evaluator, jacobian, value
from numpy.testing import assert_allclose, assert_array_equal

from rbdo_mdao.evaluation._cache import Cache, point_key
from rbdo_mdao.evaluation._evaluator import Calls
from rbdo_mdao.evaluation._model import Request
from rbdo_mdao.evaluation.adapters._function_model import FunctionModel


def recorded(formula, size, outputs=(), **options):
    """Return an evaluator of y = formula(x), and the list of the points at which it runs."""
    points = []

    def func(x):
        points.append(x.copy())
        return {"y": formula(x)}

    model = FunctionModel(func, {"y": outputs}, **options)
    return evaluator(model, [Request("x", shape=(size,))], ["y"]), points


@pytest.mark.parametrize("size", [2, 50])
def test_each_distinct_point_runs_once(size):
    rng = np.random.default_rng(1)
    pool = rng.normal(size=(10, size))
    pool[1] = np.nextafter(pool[0], 9)
    e, points = recorded(np.sum, size)
    for _ in range(8):
        x = pool[rng.integers(10, size=7)]
        y = e.values(x)
        assert_allclose(y[:, 0], x.sum(axis=1))
        y[:] = 0
    assert e.calls.values == len(points) == len(np.unique(points, axis=0)) == 10


def test_the_sign_of_zero_makes_no_new_point():
    assert point_key(np.array([0.0])) == point_key(np.array([-0.0]))


def test_samples_can_bypass_the_cache():
    e, points = recorded(np.square, 1, vectorized=True)
    x = np.arange(1000.0)[:, None]
    assert_array_equal(e.values(x, remember=False), x**2)
    value(e, [3])
    assert (len(points), e.calls.values) == (2, 1001)
    assert e.values(x[:0]).shape == e.values(x[:0], remember=False).shape == (0, 1)


def test_the_cache_forgets_what_was_used_least_recently():
    cache = Cache(capacity=25_000)
    cache.put("a", 1, 10_000)
    cache.put("b", 2, 10_000)
    cache.get("a")
    cache.put("c", 3, 10_000)
    assert [cache.get(key) for key in "abc"] == [1, None, 3]


def test_an_undefined_entry_leaves_the_others_alone():
    e, _ = recorded(np.log, 2, 2)
    assert_array_equal(value(e, [0, 1]), [np.nan, 0])
    assert "'y[0]'" in e.why_failed(np.array([0.0, 1.0]))
    assert_allclose(jacobian(e, [0, 1]), [[np.nan, np.nan], [0, 1]], rtol=1e-5)


def test_differences_run_only_the_columns_asked_and_keep_every_output():
    e, _ = recorded(lambda x: [x[0] * x[1], x[2] * x[0]], 3, 2)
    assert e.differences
    assert_allclose(jacobian(e, [1, 2, 3], [0], [2, 0]), [[0, 2]])
    assert_allclose(jacobian(e, [1, 2, 3], [1], [0, 2]), [[3, 1]])
    assert e.calls == Calls(values=3 + 8, gradients=0)  # Eight look for noise.


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e12])
@pytest.mark.parametrize("mean", [0.0, 5.0, 1e4])
def test_differences_are_accurate_at_any_scale(unit, mean):
    e, _ = recorded(lambda x: np.exp(x / unit - mean), 1)
    assert_allclose(jacobian(e, [mean * unit], scale=unit), 1 / unit, rtol=1e-5)


@pytest.mark.parametrize(("x", "scale"), [(1e12, 1e-3), (1.0, 1e-20), (0.0, 0.0), (3.0, np.inf)])
def test_a_step_is_never_lost(x, scale):
    e, _ = recorded(lambda x: 2 * x, 1)
    assert_allclose(jacobian(e, [x], scale=scale), 2)


def test_the_step_is_an_option():
    e, points = recorded(np.sum, 1, step=1e-2)
    jacobian(e, [1.0], scale=0.5)
    assert_allclose(points, [[1.0], [1.01]])


@pytest.mark.parametrize("analytic", [False, True])
def test_no_step_leaves_the_support(analytic):
    options = {"jacobian": lambda x: {("y", "x"): 2 * x}} if analytic else {}
    e, points = recorded(lambda x: x @ x, 4, **options)
    lower, upper = np.array([1, 1, 1, 1]), np.array([2, 2, 1 + 1e-7, 2])
    x = np.array([1, 2, 1, 1.999])
    assert_allclose(jacobian(e, x, scale=0.3, lower=lower, upper=upper), [2 * x], rtol=1e-5)
    assert np.all((lower <= points) & (points <= upper))


def test_a_failed_forward_step_is_taken_backwards():
    e, _ = recorded(lambda x: x @ x if x[0] <= 1 else np.nan, 2)
    jacobian(e, [0, 3])
    before = e.calls.values
    assert_allclose(jacobian(e, [1, 3]), [[2, 6]], rtol=1e-5)
    assert e.calls.values - before == 4


def test_a_derivative_that_cannot_be_had_is_nan():
    e, _ = recorded(lambda x: x[1] if x[0] == 1 else np.nan, 2)
    assert_allclose(jacobian(e, [1, 3]), [[np.nan, 1]])
    before = e.calls.values
    assert np.isnan(jacobian(e, [2, 3])).all()
    assert e.calls.values == before + 1
