import warnings

import numpy as np
import pytest

from rbdo_mdao._arrays import Layout
from rbdo_mdao.probability.distributions._families import as_distribution
from rbdo_mdao.probability.joint._law import Law


@pytest.fixture(autouse=True)
def no_floating_point_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        yield


@pytest.fixture
def make_law():
    """Return a function from distributions and the inputs' values to a law and its p."""

    def make(distributions, dependence=(), shapes=None, **inputs):
        distributions = {name: as_distribution(d) for name, d in distributions.items()}
        variables = Layout({name: d.shape for name, d in distributions.items()} | (shapes or {}))
        layout = Layout({name: np.shape(value) for name, value in inputs.items()})
        return Law(distributions, variables, layout, dependence), layout.pack(inputs)

    return make


@pytest.fixture
def transform(make_law):
    """Return a function from distributions and the inputs' values to the law at those values."""

    def make(*args, **kwargs):
        law, p = make_law(*args, **kwargs)
        return law.at(p)

    return make


@pytest.fixture
def differences():
    """Return sixth-order differences along the last axis of `at`, stacked on a last axis."""

    def differentiate(function, at, step=1e-4):
        columns = []
        steps = np.broadcast_to(step, at.shape[-1])
        for h, move in zip(steps, np.diag(steps), strict=True):
            d1, d2, d3 = (function(at + k * move) - function(at - k * move) for k in (1, 2, 3))
            columns.append((45 * d1 - 9 * d2 + d3) / (60 * h))
        return np.stack(columns, axis=-1)

    return differentiate
