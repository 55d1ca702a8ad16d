import warnings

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
def law_of():
    """Return a function from distributions, named a, b, c and so on, to their transform."""

    def make(distributions, *dependence, joints=()):
        named = dict(zip("abcdefgh", map(as_distribution, distributions), strict=False))
        names = [*named, *(name for joint in joints for name in joint.names)]
        return Law(named, Layout(dict.fromkeys(names, ())), Layout({}), dependence, joints).at([])

    return make
