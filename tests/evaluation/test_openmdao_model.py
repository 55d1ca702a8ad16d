import pickle
import warnings
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from evaluation_helpers import bind, evaluator, jacobian, value
from numpy.testing import assert_allclose

from rbdo_mdao._errors import DerivativeWarning
from rbdo_mdao.evaluation._evaluator import Calls, Evaluator
from rbdo_mdao.evaluation.adapters._openmdao_model import OpenMDAOModel, as_model


class Product(om.ExplicitComponent):
    """y = a * b, with sound or faulty partials. It logs its runs."""

    def initialize(self):
        self.options.declare("fault", None)
        self.options.declare("log", [], recordable=False)

    def setup(self):
        self.add_input("a")
        self.add_input("b")
        self.add_output("y", ref=7.0, res_ref=3.0)
        declared = {"none": [], "undeclared": ["a"]}.get(self.options["fault"], ["a", "b"])
        for name in declared:
            self.declare_partials("y", name)

    def compute(self, inputs, outputs):
        self.options["log"].append(inputs["a"][0])
        outputs["y"] = inputs["a"] * inputs["b"]

    def compute_partials(self, inputs, partials):
        fault = self.options["fault"]
        if fault == "raises":
            raise NotImplementedError("not yet")
        if fault != "none":
            partials["y", "a"] = inputs["b"]
        if fault in (None, "doubled"):
            partials["y", "b"] = inputs["a"] * (2 if fault else 1)


class ForwardOnly(om.ExplicitComponent):
    def setup(self):
        self.add_input("x", np.ones(2))
        self.add_output("y")

    def compute(self, inputs, outputs):
        outputs["y"] = inputs["x"] @ [2, 3]

    def compute_jacvec_product(self, inputs, d_inputs, d_outputs, mode):
        if mode == "fwd":
            d_outputs["y"] += d_inputs["x"] @ [2, 3]


def cycle(linear_solver=None, solver=om.NonlinearBlockGS):
    """p = x + q / 4 and q = p / 2, so p = 8 x / 7."""
    group = om.Group()
    group.add_subsystem("one", om.ExecComp("p = x + q / 4"), promotes=["*"])
    group.add_subsystem("two", om.ExecComp("q = p / 2"), promotes=["*"])
    group.nonlinear_solver = solver(maxiter=50)
    if linear_solver:
        group.linear_solver = linear_solver()
    return group


@pytest.mark.parametrize("mode", ["auto", "fwd", "rev"])
def test_a_jacobian_reruns_the_model_only_at_an_earlier_point(mode):
    log = []
    e = evaluator(OpenMDAOModel(lambda: Product(log=log), mode=mode), ["a", "b"], ["y"])
    first = jacobian(e, [2, 3])
    log.clear()
    e.values(np.array([[4.0, 5.0], [6.0, 7.0]]))
    assert_allclose(jacobian(e, [6, 7]), [[7, 6]])
    assert log == [4, 6]
    assert_allclose(jacobian(e, [4, 5]), [[5, 4]])
    assert_allclose(jacobian(e, [6, 7]), [[7, 6]])
    assert log == [4, 6, 4]
    assert e.calls == Calls(values=4, gradients=4)
    # Earlier results are not views of the model's vectors.
    assert_allclose(first, [[3, 2]])
    assert_allclose(value(e, [2, 3]), 6)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("none", "are all zero"),
        ("undeclared", "zero with respect to 'b'"),
        ("unfilled", "zero with respect to 'b'"),
        ("doubled", "are wrong.*check_partials"),
        ("raises", "raised NotImplementedError.*not yet"),
    ],
)
def test_faulty_partials_give_way_to_differences(fault, message):
    e = evaluator(lambda: Product(fault=fault), ["a", "b"], ["y"])
    with pytest.warns(DerivativeWarning, match=message):
        assert_allclose(jacobian(e, [2, 3]), [[3, 2]])


def test_derivatives_can_be_trusted_or_left_alone():
    def build(fault, derivatives):
        model = OpenMDAOModel(lambda: Product(fault=fault), derivatives=derivatives)
        return evaluator(model, ["a", "b"], ["y"])

    trusted, unasked = build("doubled", "model"), build("raises", "fd")
    assert_allclose(jacobian(trusted, [2, 3]), [[3, 4]])
    assert_allclose(jacobian(unasked, [2, 3]), [[3, 2]])
    assert (trusted.calls, unasked.calls) == (Calls(1, 1), Calls(3 + 6, 0))
    with pytest.raises(NotImplementedError, match="a=2, b=3"):
        jacobian(build("raises", "model"), [2, 3])


def test_a_forward_only_component():
    with pytest.warns(DerivativeWarning, match="all zero.*lacks mode 'rev'"):
        assert_allclose(jacobian(evaluator(ForwardOnly, ["x"], ["y"]), [1, 1]), [[2, 3]])
    e = evaluator(OpenMDAOModel(ForwardOnly, mode="fwd"), ["x"], ["y"])
    assert_allclose(jacobian(e, [1, 1]), [[2, 3]])


def test_a_cycle_with_the_default_linear_solver():
    with pytest.warns(DerivativeWarning, match="without a linear solver"):
        assert_allclose(jacobian(evaluator(cycle, ["x"], ["p"]), [1]), 8 / 7, rtol=1e-6)


@pytest.mark.parametrize("mode", ["fwd", "rev"])
@pytest.mark.parametrize("linear_solver", [om.DirectSolver, om.LinearBlockGS, om.ScipyKrylov])
def test_a_cycle_with_a_linear_solver(mode, linear_solver):
    e = evaluator(OpenMDAOModel(lambda: cycle(linear_solver), mode=mode), ["x"], ["p"])
    assert_allclose(jacobian(e, [1]), 8 / 7)


def optimized(**approximation):
    group = om.Group()
    metres = {"val": np.ones(3), "units": "m"}
    group.add_subsystem("c", om.ExecComp("y = x**2", x=metres, y=metres), promotes=["*"])
    group.add_subsystem("d", om.ExecComp("f = 5 * z"), promotes=["*"])
    group.add_design_var("x", indices=[0], units="cm", scaler=10.0)
    group.add_constraint("y", indices=[1], units="mm", upper=1.0, ref=100.0)
    group.add_objective("y", index=0, alias="first", scaler=-2.0)
    if approximation:
        group.approx_totals(**approximation)
    return group


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mode", ["fwd", "rev"])
@pytest.mark.parametrize(
    ("approximation", "calls"),
    [
        ({}, Calls(2, 2)),
        ({"method": "cs"}, Calls(2, 2)),
        ({"step": 1e-3, "form": "central"}, Calls(2, 2)),
        ({"method": "fd"}, Calls(5 + 6, 0)),
    ],
)
def test_the_models_own_optimization_problem_and_approx_totals(mode, approximation, calls):
    e = evaluator(OpenMDAOModel(lambda: optimized(**approximation), mode=mode), ["z", "x"], "yf")
    expected = [[0, 4, 0, 0], [0, 0, 6, 0], [0, 0, 0, 8], [5, 0, 0, 0]]
    assert_allclose(jacobian(e, [1, 2, 3, 4]), expected, rtol=1e-6)
    assert e.calls == calls


def test_components_off_the_path_are_not_differentiated():
    def factory():
        group = om.Group()
        group.add_subsystem("used", Product(), promotes=["*"])
        group.add_subsystem("unused", Product(fault="raises"), promotes_inputs=["a"])
        return group

    assert_allclose(jacobian(evaluator(factory, ["a", "b"], ["y"]), [2, 3]), [[3, 2]])


def test_an_output_that_depends_on_no_input():
    assert_allclose(jacobian(evaluator(optimized, ["z"], ["y"]), [1]), np.zeros((3, 1)))


class Nodes(om.ExplicitComponent):
    def initialize(self):
        self.options.declare("num_nodes", types=int)
        self.options.declare("log", [], recordable=False)

    def setup(self):
        n = self.options["num_nodes"]
        self.add_input("a", np.ones(n))
        self.add_input("b", np.ones((n, 2)))
        self.add_input("shared")
        self.add_output("y", np.ones(n))
        self.declare_partials("y", ["a", "b"], method="cs")

    def compute(self, inputs, outputs):
        if not self.under_complex_step:
            self.options["log"].append(inputs["a"].tolist())
        if np.any(inputs["a"] == 0):
            raise om.AnalysisError("a is zero")
        # The product with a dense matrix spreads one NaN over every node.
        outputs["y"] = np.eye(len(inputs["a"])) @ np.sqrt(inputs["a"]) * (inputs["b"] @ [1, 2])


@pytest.mark.parametrize("mode", ["fwd", "rev"])
def test_vectorized_points_go_in_padded_batches(mode):
    log = []
    model = OpenMDAOModel(
        lambda num_nodes: Nodes(num_nodes=num_nodes, log=log),
        num_nodes=3,
        mode=mode,
        derivatives="model",
    )
    e = evaluator(model, ["a", "b"], ["y"])
    assert e.inputs.shapes == {"a": (), "b": (2,)}
    x = np.array([[a, 1.0, 2.0] for a in (1, 4, 9, 16, 25)])
    assert_allclose(e.values(x)[:, 0], [5, 10, 15, 20, 25])
    assert_allclose(jacobian(e, x[4]), [[0.5, 5, 10]])
    assert log == [[1, 4, 9], [16, 25, 25]]
    assert e.calls == Calls(values=5, gradients=1)


@pytest.mark.parametrize("bad", [0.0, -1.0])
def test_one_bad_node_does_not_fail_the_others(bad):
    e = evaluator(OpenMDAOModel(Nodes, num_nodes=4), ["a"], ["y"])
    assert_allclose(e.values(np.array([[1], [bad], [4], [9]]))[:, 0], [3, np.nan, 6, 9])


class FourNodes(om.Group):
    def setup(self):
        self.add_subsystem("nodes", Nodes(num_nodes=4), promotes=["*"])


def test_a_factory_need_not_take_num_nodes():
    assert_allclose(value(evaluator(OpenMDAOModel(FourNodes, num_nodes=4), "a", "y"), [4]), 6)
    with pytest.raises(ValueError, match="'shared' needs a leading axis of 4"):
        bind(OpenMDAOModel(FourNodes, num_nodes=4), ["shared"], ["y"])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: as_model(Product()), r"instance of Product.*lambda: Product\(...\)"),
        (lambda: as_model(om.Problem()), "is a Problem; pass the class"),
        (lambda: as_model("beam"), "but is 'beam'"),
        (lambda: as_model(lambda x: x), "needs x.*FunctionModel"),
        (lambda: bind(dict, [], []), "must return an OpenMDAO Group or Component"),
        (lambda: OpenMDAOModel(Product, mode="reverse"), "but is 'reverse'"),
        (lambda: OpenMDAOModel(Product, derivatives="cs"), "but is 'cs'"),
        (lambda: OpenMDAOModel(Product, num_nodes=0), "positive integer"),
        (lambda: OpenMDAOModel(Product, step=-1), "between 0 and 1"),
    ],
)
def test_bad_models(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_factory_that_returns_one_instance_is_refused():
    shared = Product()
    bind(lambda: shared, ["a"], ["y"])
    with pytest.raises(ValueError, match="same Product twice"):
        bind(lambda: shared, ["a"], ["y"])


def test_pickling():
    model = pickle.loads(pickle.dumps(OpenMDAOModel(om.Group, step=1e-3)))
    assert bind(model, [], []).step == 1e-3


def test_repeated_outer_setup_leaves_no_folders_and_no_warnings(monkeypatch):
    monkeypatch.delenv("OPENMDAO_REPORTS")
    found = []

    class Owner(om.ExplicitComponent):
        def setup(self):
            self.add_output("unused")
            found.append(jacobian(Evaluator(bind(optimized, "x", "y", self)), [1, 2, 3]))

    outer = om.Problem(reports=False)
    outer.model.add_subsystem("owner", Owner())
    with warnings.catch_warnings(action="error"):
        outer.setup()
        outer.setup()
    assert_allclose(found, [np.diag([2, 4, 6])] * 2)
    assert list(Path().iterdir()) == []


def test_an_aerostructural_wing_runs_unchanged():
    from wing_model import Wing

    inputs = ["v", "alpha", "wing.thickness_cp"]
    outputs = ["point.wing_perf.failure", "point.fuelburn"]
    x = np.array([240.0, 4.0, 0.04, 0.07])
    e = evaluator(Wing, inputs, outputs)
    found = jacobian(e, x, scale=0.1 * x)
    assert e.calls == Calls(values=2, gradients=2)

    alone = om.Problem(Wing(), reports=False, group_by_pre_opt_post=False).setup()
    alone.set_solver_print(-1)
    for name, val in e.inputs.unpack(x).items():
        alone.set_val(name, val)
    alone.run_model()
    assert_allclose(value(e, x), [alone.get_val(name)[0] for name in outputs])
    assert_allclose(found, alone.compute_totals(outputs, inputs, "array"), rtol=1e-6)
