import numpy as np
import openmdao.api as om
import pytest
from evaluation_helpers import bind, evaluator, jacobian, value
from numpy.testing import assert_allclose

from rbdo_mdao.evaluation._model import Request


class Plant(om.Group):
    """Every way in which a variable can be fed."""

    def setup(self):
        given = self.add_subsystem("given", om.IndepVarComp())
        given.add_output("lengths", [100.0, 200, 300, 400, 500], units="cm")
        given.add_discrete_output("count", 3)
        metres = {"units": "m"}
        self.add_subsystem("pick", om.ExecComp("y = 3 * x", x=metres, y=metres))
        self.connect("given.lengths", "pick.x", src_indices=[3])
        self.add_subsystem("twin", om.ExecComp("y = sum(x)", x={"shape": 2, "units": "m"}))
        self.connect("given.lengths", "twin.x", src_indices=[0, 0])
        self.add_subsystem("next", om.ExecComp("y = 2 * x", x=metres))
        self.connect("pick.y", "next.x")
        hot = om.ExecComp("hot = 2 * T", T={"units": "degC"}, hot={"units": "degC"})
        self.add_subsystem("heater", hot, promotes=["*"])
        self.add_subsystem("probe", om.ExecComp("read = T", T={"units": "K"}), promotes=["*"])
        self.set_input_defaults("T", 50.0, units="degF")


def test_an_input_fed_in_other_units_through_src_indices():
    e = evaluator(Plant, ["pick.x"], ["pick.y", "twin.y"])
    assert_allclose(value(e, [2]), [6, 2])
    assert_allclose(jacobian(e, [2]), [[3], [0]])


def test_an_independent_output_and_an_input_read_as_an_output():
    e = evaluator(Plant, [Request("given.lengths", "mm")], ["next.y", "twin.y", "pick.x"])
    x = [1000, 0, 0, 2000, 0]
    assert_allclose(value(e, x), [12, 2, 2])
    assert_allclose(jacobian(e, x) * 1000, [[0, 0, 0, 6, 0], [2, 0, 0, 0, 0], [0, 0, 0, 1, 0]])


def test_offset_units_and_one_output_in_two_units():
    e = evaluator(Plant, [Request("T", "K")], ["hot", Request("hot", "degF"), "read"])
    assert_allclose(value(e, [323.15]), [100, 212, 323.15])
    assert_allclose(jacobian(e, [323.15]), [[2], [3.6], [1]])


@pytest.mark.parametrize(
    ("request_", "units", "default"),
    [
        (Request("T"), "degF", [50]),
        (Request("T", "degC"), "degC", [10]),
        (Request("heater.T"), "degC", [10]),
        (Request("T", "K", val=300), "K", [300]),
        (Request("pick.x"), "m", [4]),
        (Request("given.lengths", "m"), "m", [1, 2, 3, 4, 5]),
        (Request("given.lengths", val=7), "cm", [7] * 5),
    ],
)
def test_units_and_defaults(request_, units, default):
    (variable,) = bind(Plant, [request_], ["hot"]).inputs
    assert (variable.units, variable.shape) == (units, (len(default),))
    assert_allclose(variable.default, default)


@pytest.mark.parametrize(
    ("inputs", "outputs", "message"),
    [
        (["given.length"], ["hot"], "no input 'given.length'. Did you mean 'given.lengths'"),
        (["T"], ["hott"], "no output 'hott'. Did you mean 'hot'"),
        (["hot"], ["read"], "'hot' is computed by 'heater'.*that component's inputs"),
        (["next.x"], ["read"], "'next.x' is computed by 'pick'"),
        ([Request("T", "kg")], ["hot"], "'T' is declared in 'kg', which is incompatible.*'degF'"),
        (["T"], [Request("hot", "m")], "'hot' is declared in 'm', which is incompatible"),
        (["T"], [Request("read", "K")], "has no units in the model"),
        ([Request("T", "kelvins")], ["hot"], "unknown units 'kelvins'"),
        ([Request("T", shape=(3,))], ["hot"], r"shape \(3,\), but has shape \(1,\)"),
        ([Request("given.lengths", val=[1, 2])], ["hot"], r"shape \(2,\), but has shape \(5,\)"),
        (["T", "probe.T"], ["hot"], "'T' and 'probe.T' are the same variable"),
        (["given.lengths", "pick.x"], ["hot"], "'given.lengths' and 'pick.x' are the same"),
        (["twin.x"], ["hot"], "declare its source, 'given.lengths'"),
        (["given.count"], ["hot"], "'given.count' is a discrete variable"),
        (["T"], ["given.count"], "'given.count' is a discrete variable"),
    ],
)
def test_bad_declarations(inputs, outputs, message):
    with pytest.raises(ValueError, match=message):
        bind(Plant, inputs, outputs)


def test_a_matrix_keeps_its_shape():
    def factory():
        return om.ExecComp("y = a[0, 1] * a[1, 2]", a=np.ones((2, 3)))

    e = evaluator(factory, [Request("a", shape=(3,))], ["y"])
    assert e.inputs.shapes == {"a": (2, 3)}
    assert_allclose(jacobian(e, [1, 2, 3, 4, 5, 6]), [[0, 6, 0, 0, 0, 2]])


class Squares(om.ExplicitComponent):
    def setup(self):
        self.add_input("x", shape_by_conn=True)
        self.add_output("y", copy_shape="x")

    def setup_partials(self):
        self.declare_partials("y", "x", method="cs")

    def compute(self, inputs, outputs):
        outputs["y"] = inputs["x"] ** 2


def connected_squares():
    group = om.Group()
    group.add_subsystem("given", om.IndepVarComp("x", np.ones(3)), promotes=["*"])
    group.add_subsystem("squares", Squares(), promotes=["*"])
    return group


@pytest.mark.filterwarnings("ignore:.*shape_by_conn")
@pytest.mark.parametrize(("factory", "shape"), [(Squares, (3,)), (connected_squares, ())])
def test_shape_by_conn_follows_the_model_or_else_the_declaration(factory, shape):
    e = evaluator(factory, [Request("x", shape=shape)], ["y"])
    assert_allclose(jacobian(e, [1, 2, 3]), np.diag([2, 4, 6]))
