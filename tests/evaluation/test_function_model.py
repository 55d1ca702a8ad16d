import math
import pickle

import numpy as np
import pytest
from evaluation_helpers import bind, evaluator, jacobian, value
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from rbdo_mdao._errors import DerivativeWarning
from rbdo_mdao.evaluation._model import Request
from rbdo_mdao.evaluation.adapters._function_model import FunctionModel


def bar(load, area=2.0, factors=(1.0, 3.0)):
    return {"stress": load / area, "scaled": load * np.asarray(factors)}


def test_shapes_are_learnt_from_one_run_that_is_kept():
    e = evaluator(FunctionModel(bar, ["stress", "scaled"]), ["load"], ["scaled", "stress"], [4.0])
    assert [output.shape for output in e.outputs] == [(2,), ()]
    assert_array_equal(e.rows(1), [2])
    assert_array_equal(value(e, [4]), [4, 12, 2])
    assert e.calls.values == 1


def test_declared_shapes_need_no_run():
    e = evaluator(FunctionModel(bar, {"scaled": 2}), ["load"], ["scaled"])
    assert e.outputs[0].shape == (2,)
    assert e.calls.values == 0


def test_a_probe_that_raises_assumes_scalars_and_a_mismatch_names_the_mend():
    def func(x):
        assert x > 0
        return {"y": np.full(3, x)}

    e = evaluator(FunctionModel(func, "y"), ["x"], ["y"], guess=[0.0])
    with pytest.raises(ValueError, match=r"outputs=\{'y': \(3,\)\}"):
        value(e, [1])


def test_defaults_come_from_val_then_the_signature_then_ones():
    model = FunctionModel(bar, "stress")
    inputs = bind(model, ["load", "area", "factors"], ["stress"]).inputs
    assert [each.default.tolist() for each in inputs] == [1, 2, [1, 3]]
    inputs = bind(model, [Request("load", shape=(2,)), Request("area", val=5)], ["stress"]).inputs
    assert [each.default.tolist() for each in inputs] == [[1, 1], 5]


@pytest.mark.parametrize("vectorized", [False, True])
def test_the_function_gets_arguments_of_its_own(vectorized):
    seen = []

    def func(a, b):
        seen.append((type(a), np.shape(a), b.shape))
        b *= 2
        return {"y": a + b.sum(axis=-1)}

    model = FunctionModel(func, {"y": ()}, vectorized=vectorized)
    x = np.array([[1.0, 2, 3], [4, 5, 6]])
    y = evaluator(model, ["a", Request("b", shape=(2,))], ["y"]).values(x)
    assert_array_equal(y, [[11], [26]])
    assert_array_equal(x, [[1, 2, 3], [4, 5, 6]])
    assert seen == ([(np.ndarray, (2,), (2, 2))] if vectorized else [(np.float64, (), (2,))] * 2)


@pytest.mark.parametrize(
    ("inputs", "outputs", "message"),
    [
        (["load", "aera"], ["stress"], "no input 'aera'. Did you mean 'area'"),
        (["area"], ["stress"], "needs 'load'; declare it"),
        (["load"], ["stres"], "no output 'stres'. Did you mean 'stress'"),
        (["load"], ["strain"], "returned no 'strain'"),
        ([Request("load", "pounds")], ["stress"], "unknown units 'pounds'"),
        (["load"], [Request("stress", "Pa"), Request("stress", "psi")], "no units to convert"),
        ([Request("load", shape=(2,), val=[1, 2, 3])], ["stress"], r"shape \(3,\)"),
    ],
)
def test_bad_declarations(inputs, outputs, message):
    with pytest.raises(ValueError, match=message):
        evaluator(FunctionModel(bar, ["stress", "strain"]), inputs, outputs)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"func": 3}, "func must be a function"),
        ({"jacobian": {}}, "jacobian must be a function"),
        ({"outputs": []}, "outputs must be a name"),
        ({"outputs": {"stress": 1.5}}, "shape of 'stress'"),
        ({"step": 0}, "between 0 and 1"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        FunctionModel(**{"func": bar, "outputs": "stress", **options})


@pytest.mark.parametrize(
    ("func", "vectorized", "message"),
    [
        (lambda x: x, False, "must return a dict"),
        (lambda x: {"y": None}, False, "'y' must be a number"),
        (lambda x: {"y": np.sum(x)}, True, "leading axis of points"),
    ],
)
def test_bad_results(func, vectorized, message):
    with pytest.raises((TypeError, ValueError), match=message):
        evaluator(FunctionModel(func, "y", vectorized=vectorized), ["x"], ["y"])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        (lambda x: math.sqrt(x), "ValueError"),
        (lambda x: 1 / float(x + 1), "ZeroDivisionError"),
        (lambda x: math.exp(-1000 * x), "OverflowError"),
        (lambda x: math.sin(float(x) ** 0.5), "complex"),
        (lambda x: np.linalg.inv([[x + 1]])[0, 0], "Singular"),
        (lambda x: float(x) ** 0.5, "NaN or infinity for 'y'"),
        (lambda x: np.log(x), "NaN or infinity for 'y'"),
        (lambda x: 1 / (x + 1), "NaN or infinity for 'y'"),
    ],
)
def test_a_point_without_an_answer_is_nan(formula, reason):
    e = evaluator(FunctionModel(lambda x: {"y": formula(x)}, "y"), ["x"], ["y"])
    assert_array_equal(e.values(np.array([[-1.0], [1.0]]))[:, 0], [np.nan, formula(1.0)])
    assert reason in e.why_failed(np.array([-1.0]))


def test_a_bug_keeps_its_type_and_gains_the_point():
    e = evaluator(FunctionModel(lambda x: {"y": [1][int(x)]}, {"y": ()}), ["x"], ["y"])
    with pytest.raises(IndexError) as caught:
        value(e, [2.5])
    assert caught.value.__notes__[0] == "The model was run at x=2.5."
    assert "failures=IndexError" in caught.value.__notes__[1]


def test_one_bad_point_does_not_fail_a_vectorized_batch():
    def func(x):
        return {"y": np.linalg.inv(x[:, None, None])[:, 0, 0]}

    e = evaluator(FunctionModel(func, {"y": ()}, vectorized=True), ["x"], ["y"])
    y = e.values(np.array([[1.0], [2.0], [0.0], [4.0], [5.0]]))
    assert_allclose(y[:, 0], [1, 0.5, np.nan, 0.25, 0.2])
    assert e.calls.values == 5


def test_vectorized_jacobians_may_be_constants_sparse_or_per_point():
    matrix = np.array([[1.0, 2, 3], [4, 5, 6]])
    model = FunctionModel(
        lambda a, b, c: {"y": b @ matrix.T + a[:, None], "z": c**2},
        ["y", "z"],
        lambda a, b, c: {("y", "a"): 1, ("y", "b"): sparse.csr_array(matrix), ("z", "c"): 2 * c},
        vectorized=True,
    )
    e = evaluator(model, ["a", Request("b", shape=(3,)), "c"], ["y", "z"])
    expected = [[1, 1, 2, 3, 0], [1, 4, 5, 6, 0], [0, 0, 0, 0, 10]]
    assert_array_equal(jacobian(e, [1, 2, 3, 4, 5]), expected)


def test_a_block_of_the_wrong_shape_is_named():
    model = FunctionModel(lambda x: {"y": x**2}, "y", lambda x: {("y", "x"): 2 * x})
    e = evaluator(model, [Request("x", shape=(2,))], ["y"])
    with pytest.warns(DerivativeWarning, match=r"shape \(2,\), but must have shape \(2, 2\)"):
        assert_allclose(jacobian(e, [1, 2]), np.diag([2, 4]), rtol=1e-5)


def test_pickling():
    model = pickle.loads(pickle.dumps(FunctionModel(math.hypot, {"y": 2}, step=1e-3)))
    assert bind(model, [], ["y"]).step == 1e-3


@pytest.mark.parametrize(
    "name", ["acosh", "asin", "atanh", "gamma", "lgamma", "log", "log1p", "sqrt"]
)
def test_a_domain_error_is_a_failed_run_however_python_words_it(name):
    model = FunctionModel(lambda x: {"y": getattr(math, name)(x)}, {"y": ()})
    y, reasons = bind(model, ["x"], ["y"]).run(np.array([[-3.0]]))
    assert np.isnan(y).all() and reasons[0].startswith("ValueError")
