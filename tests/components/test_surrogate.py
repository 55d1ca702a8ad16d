"""GPCESurrogate, alone and inside OpenMDAO's metamodel."""

import numpy as np
import openmdao.api as om
import pytest
from numpy.testing import assert_allclose
from openmdao.utils.assert_utils import assert_check_partials
from openmdao.utils.testing_utils import force_check_partials

import rbdo_mdao as rb


def model(a, b):
    return np.stack([a * b[..., 0] ** 2, a + b[..., 0] * b[..., 1]], axis=-1)


@pytest.mark.parametrize("vec_size", [1, 3])
@pytest.mark.parametrize("options", [{}, {"order": 3}, {"sparse": True}])
def test_in_a_metamodel(vec_size, options):
    rng = np.random.default_rng(0)
    a, b = rng.random(80), rng.random((80, 2))
    lead = (vec_size,) if vec_size > 1 else ()
    comp = om.MetaModelUnStructuredComp(
        vec_size=vec_size, default_surrogate=rb.GPCESurrogate(**options)
    )
    at_a, at_b = rng.random(lead), rng.random((*lead, 2))
    comp.add_input("a", at_a, training_data=a)
    comp.add_input("b", at_b, training_data=b)
    comp.add_output("y", np.zeros((*lead, 2)), training_data=model(a, b))
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("meta", comp)
    prob.setup(force_alloc_complex=True)
    prob.run_model()
    assert_allclose(prob.get_val("meta.y"), model(at_a, at_b), atol=1e-11)
    # A plain check_partials passes over OpenMDAO's own components.
    checked = force_check_partials(prob, method="cs", out_stream=None)
    assert len(checked["meta"]) == 2
    assert_check_partials(checked, atol=1e-10, rtol=1e-10)


def test_degree_eight_in_a_modulus():
    z, fresh = np.split(np.random.default_rng(0).standard_normal((60, 1)), [40])
    surrogate = rb.GPCESurrogate(order=8)
    surrogate.train(2e11 + 1e9 * z, (1 + z) ** 8)
    assert_allclose(surrogate.predict_many(2e11 + 1e9 * fresh), (1 + fresh) ** 8, atol=1e-8)
    with pytest.raises(ValueError, match=r"shape \(points, 1\), not \(1, 20\)"):
        surrogate.predict_many(fresh.T)


def test_a_poor_fit_warns():
    x = np.linspace(-1, 1, 30)
    with pytest.warns(rb.ReliabilityWarning, match="output 1 is fitted poorly"):
        rb.GPCESurrogate(order=2).train(x, np.c_[x, np.sign(x)])


def test_misuse():
    with pytest.raises(RuntimeError, match="not been trained"):
        rb.GPCESurrogate().predict([1.0])
    with pytest.raises(ValueError, match="order"):
        rb.GPCESurrogate(order=0)
