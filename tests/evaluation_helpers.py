"""Shorthand for the tests of the evaluation layer."""

import numpy as np

from rbdo_mdao.evaluation._differences import Stencil
from rbdo_mdao.evaluation._evaluator import Evaluator
from rbdo_mdao.evaluation._model import Request
from rbdo_mdao.evaluation.adapters._openmdao_model import as_model


def bind(model, inputs, outputs, parent=None):
    """Bind a model to names or requests."""
    inputs, outputs = (
        [Request(each) if isinstance(each, str) else each for each in group]
        for group in (inputs, outputs)
    )
    return as_model(model).bind(inputs, outputs, parent)


def evaluator(model, inputs, outputs, guess=None):
    return Evaluator(bind(model, inputs, outputs), guess)


def value(evaluator, x):
    return evaluator.values(np.array([x], dtype=float))[0]


def jacobian(evaluator, x, rows=None, columns=None, scale=0.1, lower=-np.inf, upper=np.inf):
    """Return the Jacobian at x, by default all of it."""
    x = np.array(x, dtype=float)
    if rows is None:
        rows = range(evaluator.rows(len(evaluator.outputs) - 1)[-1] + 1)
    if columns is None:
        columns = range(len(x))
    steps = Stencil(*(np.broadcast_to(each, x.shape) for each in (scale, lower, upper)))
    return evaluator.jacobian(x, np.array(rows), np.array(columns), steps)
