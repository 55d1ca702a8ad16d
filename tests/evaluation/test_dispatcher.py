"""Common batches, and the memory that a batch leaves behind."""

import gc
import threading
import weakref
from functools import cached_property, partial

import numpy as np
import pytest
from evaluation_helpers import bind, jacobian, value

import rbdo_mdao as rb
from rbdo_mdao.evaluation._evaluator import Calls, Evaluator


def recording(**options):
    """Return an evaluator of x**2, and the list of the batches that it runs."""
    batches = []

    def square(x):
        assert threading.current_thread() is caller
        batches.append(x.tolist())
        return {"y": x**2}

    caller = threading.current_thread()
    model = rb.FunctionModel(square, {"y": ()}, vectorized=True, **options)
    return Evaluator(bind(model, ["x"], ["y"]), parallel=True), batches


def test_nested_functions_share_batches_and_count_their_own_runs():
    e, batches = recording()

    def walk(*points):
        before = e.calls
        return [value(e, [x])[0] for x in points], (e.calls - before).values

    found = e.together(
        [partial(walk, 0, 1, 2), lambda: e.together([partial(walk, 0, 3), partial(walk, 4)])]
    )
    assert found == [([0, 1, 4], 3), [([0, 9], 1), ([16], 1)]]
    assert batches == [[0, 4], [1, 3], [2]]
    assert e.calls == Calls(values=5)


def test_derivatives_are_checked_once_for_all():
    e, _ = recording(jacobian=lambda x: {("y", "x"): 2 * x})
    assert e.at_each(partial(jacobian, e), np.array([[1.0], [2], [3]])).ravel().tolist() == [
        2,
        4,
        6,
    ]
    assert e.calls == Calls(values=4, gradients=4)


def test_the_first_error_in_order_is_raised_and_no_thread_is_left():
    e, _ = recording()
    threads = set(threading.enumerate())

    def fail(name, steps):
        for x in range(steps):
            value(e, [x])
        raise ValueError(name)

    with pytest.raises(ValueError, match="first"):
        e.together(
            [partial(fail, "first", 3), partial(fail, "second", 1), partial(fail, "last", 9)]
        )
    assert set(threading.enumerate()) <= threads


def test_a_cached_property_may_run_the_model():
    e, _ = recording()

    class Lazy:
        @cached_property
        def y(self):
            return value(e, [3])[0]

    assert e.together([lambda: Lazy().y] * 2) == [9, 9]


def test_a_batch_is_freed_without_the_garbage_collector():
    e, _ = recording()
    x = np.ones((5, 1))
    gc.disable()
    try:
        alive = [weakref.ref(x), weakref.ref(e.values(x, remember=False))]
        del x
        assert all(each() is None for each in alive)
    finally:
        gc.enable()
