import numpy as np
import openmdao.api as om
import pytest
from evaluation_helpers import evaluator, jacobian
from numpy.testing import assert_allclose

from rbdo_mdao._errors import DerivativeWarning, NoiseWarning
from rbdo_mdao.evaluation._evaluator import Calls
from rbdo_mdao.evaluation._model import Request
from rbdo_mdao.evaluation.adapters._function_model import FunctionModel


def with_gradient(formula, gradient, size):
    model = FunctionModel(
        lambda x: {"y": formula(x)}, {"y": ()}, lambda x: {("y", "x"): gradient(x)}
    )
    return evaluator(model, [Request("x", shape=(size,))], ["y"])


def random_model(seed, size, spoil=1.0):
    """Return a smooth model with inputs and output of any magnitude, its mean and its scales."""
    rng = np.random.default_rng(seed)
    scale, unit = 10.0 ** rng.uniform(-9, 12, size), 10.0 ** rng.uniform(-9, 12)
    mean = scale * rng.choice([0, 10, 1000], size)
    slope = rng.uniform(0.5, 1.5, size) * rng.choice([-1, 1], size)
    bend, mix = rng.uniform(0.05, 0.5, size), rng.normal(size=size) / size**0.5
    spoilt = np.where(np.arange(size) == rng.integers(size), spoil, 1.0)

    def formula(x):
        u = (x - mean) / scale
        return unit * (slope @ (np.exp(bend * u) / bend) + 0.3 * np.cos(mix @ u))

    def gradient(x):
        u = (x - mean) / scale
        return spoilt * unit * (slope * np.exp(bend * u) - 0.3 * np.sin(mix @ u) * mix) / scale

    return with_gradient(formula, gradient, size), mean, scale


@pytest.mark.parametrize("size", [1, 3, 1000])
def test_correct_derivatives_pass_for_one_value_and_one_gradient(size):
    for seed in range(30):
        e, mean, scale = random_model(seed, size)
        jacobian(e, mean, scale=scale)
        assert e.calls == Calls(values=2, gradients=2)
        jacobian(e, mean + scale, scale=scale)
        jacobian(e, mean, scale=scale)
        assert e.calls == Calls(values=3, gradients=3)


@pytest.mark.parametrize("size", [1, 3, 1000])
@pytest.mark.parametrize("spoil", [0.0, 2.0, -1.0, 1.2])
def test_one_wrong_partial_is_found_even_in_a_column_not_asked_for(size, spoil):
    for seed in range(10):
        e, mean, scale = random_model(seed, size, spoil)
        with pytest.warns(DerivativeWarning, match="derivatives of 'y' are"):
            found = jacobian(e, mean, columns=[0], scale=scale)
        right = jacobian(random_model(seed, size)[0], mean, columns=[0], scale=scale)
        assert e.differences
        assert_allclose(found, right, rtol=1e-4)


def noise(x):
    return np.sin(1e7 * x.sum())


@pytest.mark.parametrize(
    ("formula", "gradient"),
    [
        (lambda x: np.sum(x**2), lambda x: 2 * x),
        (lambda x: np.sum(x**3), lambda x: 3 * x**2),
        (lambda x: np.sum(x**6), lambda x: 6 * x**5),
        (lambda x: np.sum(np.abs(x)), np.sign),
        (lambda x: np.max(x), lambda x: np.eye(2)[np.argmax(x)]),
        (lambda x: np.sum(x + (np.abs(x) > 0.01)), np.ones_like),
        (lambda x: np.sum(np.sin(100 * x)), lambda x: 100 * np.cos(100 * x)),
        (lambda x: 1e13 + x.sum(), np.ones_like),
        (lambda x: 7.0, np.zeros_like),
    ],
    ids=["square", "cube", "sixth", "abs", "max", "jump", "wave", "far", "flat"],
)
def test_awkward_but_correct_models_pass(formula, gradient):
    e = with_gradient(formula, gradient, 2)
    assert_allclose(jacobian(e, [0, 0], scale=1.0), [gradient(np.zeros(2))])
    assert not e.differences
    assert e.calls.values <= 4  # The last tells a kink from a wrong first Jacobian.


@pytest.mark.parametrize(("slope", "level"), [(1.0, 1e-4), (0.0, 1e-16)])
def test_noise_is_measured_and_not_blamed_on_the_derivatives(slope, level):
    e = with_gradient(lambda x: slope * x.sum() + level * noise(x), lambda x: slope + 0 * x, 2)
    with pytest.warns(NoiseWarning):
        assert_allclose(jacobian(e, [0, 0], scale=1.0), [[slope, slope]])
    assert not e.differences
    assert e.noise.levels == pytest.approx(level / np.sqrt(2), rel=0.6, abs=0)


@pytest.mark.parametrize("term", [lambda x: x[1] ** 2, lambda x: x[1] ** 3, lambda x: x[0] * x[1]])
def test_a_missing_partial_is_found_where_it_is_zero(term):
    e = with_gradient(lambda x: 3 - x[0] - 0.3 * term(x), lambda x: [-1, 0], 2)
    with pytest.warns(DerivativeWarning, match="are wrong"):
        jacobian(e, [0, 0], scale=1.0)


def test_the_warning_comes_once_and_names_the_suspect():
    model = FunctionModel(lambda a, b: {"g": a * b}, "g", lambda a, b: {("g", "a"): b})
    e = evaluator(model, ["a", "b"], ["g"])
    with pytest.warns(DerivativeWarning, match="'g' are wrong.*zero with respect to 'b'"):
        jacobian(e, [1, 1])
    gradients = e.calls.gradients
    assert_allclose(jacobian(e, [2, 3]), [[3, 2]])
    assert e.calls.gradients == gradients


def test_a_plateau_vouches_for_nothing_beyond_it():
    e = with_gradient(lambda x: max(x[0] - 5, 0), np.zeros_like, 1)
    assert jacobian(e, [0]) == jacobian(e, [1]) == 0
    assert e.calls.values == 3
    with pytest.warns(DerivativeWarning, match="all zero"):
        assert_allclose(jacobian(e, [6]), 1)


def test_a_nan_jacobian_is_replaced_at_that_point_only_and_the_check_still_comes():
    e = with_gradient(lambda x: 3 * x[0], lambda x: 6 * x / x, 1)
    assert_allclose(jacobian(e, [0]), 3)
    assert not e.differences
    with pytest.warns(DerivativeWarning, match="are wrong"):
        assert_allclose(jacobian(e, [1]), 3)


@pytest.mark.parametrize("side", [-1, 1])
def test_the_check_turns_round_where_the_model_fails(side):
    e = with_gradient(lambda x: x[0] if side * x[0] >= 0 else np.nan, lambda x: [2.0], 1)
    with pytest.warns(DerivativeWarning, match="are wrong"):
        assert_allclose(jacobian(e, [0]), 1)


def test_derivatives_that_cannot_be_checked_are_never_used():
    e = with_gradient(lambda x: x[0] if abs(x[0] - round(x[0])) < 1e-4 else np.nan, np.sign, 1)
    for x in range(-4, 0):
        assert_allclose(jacobian(e, [x]), 1)
    with pytest.warns(DerivativeWarning, match="could not be checked"):
        assert_allclose(jacobian(e, [-5]), 1)


class ManyStresses(om.ExplicitComponent):
    """1,000 outputs of very different sizes, which counts its linear solves."""

    def __init__(self, log, wrong=None):
        super().__init__()
        rng = np.random.default_rng(2)
        self.matrix = rng.normal(size=(1000, 50)) * 10.0 ** rng.uniform(-6, 9, (1000, 1))
        self.claimed, self.log = self.matrix.copy(), log
        if wrong is not None:
            self.claimed[wrong, np.argmax(np.abs(self.matrix[wrong]))] *= 2

    def setup(self):
        self.add_input("x", np.ones(50))
        self.add_output("y", np.ones(1000))

    def compute(self, inputs, outputs):
        outputs["y"] = self.matrix @ inputs["x"] ** 2

    def compute_jacvec_product(self, inputs, d_inputs, d_outputs, mode):
        self.log.append(mode)
        d_inputs["x"] += 2 * inputs["x"] * (d_outputs["y"] @ self.claimed)


def test_many_outputs_are_checked_in_a_few_solves_and_then_cost_one_each():
    solves = []
    e = evaluator(lambda: ManyStresses(solves), ["x"], ["y"])
    matrix = ManyStresses([]).matrix
    assert_allclose(jacobian(e, np.ones(50), [7]), 2 * matrix[[7]])
    assert len(solves) < 40
    assert e.calls == Calls(values=3, gradients=2)
    solves.clear()
    assert_allclose(jacobian(e, np.full(50, 2), [900, 3]), 4 * matrix[[900, 3]])
    assert_allclose(jacobian(e, np.ones(50), [7, 8]), 2 * matrix[[7, 8]])
    assert len(solves) == 3
    assert e.calls == Calls(values=4, gradients=3)


@pytest.mark.parametrize("wrong", range(1, 1000, 111))
def test_one_wrong_output_among_many_is_named(wrong):
    e = evaluator(lambda: ManyStresses([], wrong), ["x"], ["y"])
    with pytest.warns(DerivativeWarning, match=rf"'y\[{wrong}\]' are wrong"):
        jacobian(e, np.ones(50), [0])
