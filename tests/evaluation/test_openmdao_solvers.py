import math

import numpy as np
import openmdao.api as om
import pytest
from evaluation_helpers import evaluator, jacobian, value
from numpy.testing import assert_allclose, assert_array_equal

from rbdo_mdao.evaluation.adapters._openmdao_model import OpenMDAOModel


class Root(om.ImplicitComponent):
    """size * (y**2 - x) = 0, which has no root for negative x."""

    def __init__(self, size=1.0, start=1.0, lower=None):
        super().__init__()
        self.size, self.start, self.lower = size, start, lower

    def setup(self):
        self.add_input("x")
        self.add_output("y", self.start, lower=self.lower)
        self.declare_partials("y", ["x", "y"])

    def apply_nonlinear(self, inputs, outputs, residuals):
        residuals["y"] = self.size * (outputs["y"] ** 2 - inputs["x"])

    def linearize(self, inputs, outputs, partials):
        partials["y", "x"] = -self.size
        partials["y", "y"] = 2 * self.size * outputs["y"]


def solved(system, linear_solver=om.DirectSolver, **options):
    system.nonlinear_solver = om.NewtonSolver(
        **{"solve_subsystems": False, "maxiter": 30, **options}
    )
    system.linear_solver = linear_solver()
    return system


def grouped(**systems):
    group = om.Group()
    for name, system in systems.items():
        group.add_subsystem(name, system, promotes=["*"])
    return group


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("wrap", [lambda root: root, lambda root: grouped(root=root)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"err_on_non_converge": True},
        {"err_on_non_converge": True, "restart_from_successful": True},
        {"linear_solver": om.ScipyKrylov},
    ],
)
def test_an_unconverged_solve_fails_quietly_and_poisons_nothing(wrap, options, capsys):
    e = evaluator(lambda: solved(wrap(Root()), **options), ["x"], ["y"])
    y = e.values(np.array([[4.0], [-3.3], [9.0], [np.nan], [16.0]]))
    assert_allclose(y[:, 0], [2, np.nan, 3, np.nan, 4])
    assert "failed to converge" in e.why_failed(np.array([-3.3]))
    assert_allclose(jacobian(e, [9]), 1 / 6)
    assert capsys.readouterr().out == ""


def test_a_singular_direct_solver_is_a_failed_run():
    e = evaluator(lambda: solved(grouped(root=Root())), ["x"], ["y"])
    assert np.isnan(value(e, [-1]))  # The first Newton step lands on y = 0.
    assert "Singular" in e.why_failed(np.array([-1.0]))
    assert_allclose(value(e, [4]), 2)


def test_a_solver_held_at_a_bound_has_failed():
    e = evaluator(lambda: solved(Root(start=3.0, lower=2.0)), ["x"], ["y"])
    assert np.isnan(value(e, [3.9999]))


@pytest.mark.parametrize("raises", [False, True])
def test_a_stall_at_round_off_is_not_a_failure(raises):
    e = evaluator(lambda: solved(Root(1e12), rtol=1e-30, err_on_non_converge=raises), "x", "y")
    assert_allclose(value(e, [2]), math.sqrt(2), rtol=1e-14)
    assert np.isnan(value(e, [-2.2]))


def test_a_single_pass_is_taken_as_meant():
    assert_allclose(value(evaluator(lambda: solved(Root(), maxiter=1), "x", "y"), [4]), 2.5)
    assert np.isnan(value(evaluator(lambda: solved(Root(), maxiter=2), "x", "y"), [4]))


def test_a_nested_solver_may_give_up_in_early_passes():
    def factory():
        group = grouped(root=solved(Root(), maxiter=2))
        group.nonlinear_solver = om.NonlinearBlockGS(maxiter=20)
        return group

    assert_allclose(value(evaluator(factory, "x", "y"), [100]), 10)


def test_results_do_not_depend_on_the_order_of_the_points():
    x = np.random.default_rng(0).uniform(1, 9, (6, 1))
    first, second = (evaluator(lambda: solved(Root(), rtol=1e-4), "x", "y") for _ in range(2))
    assert_array_equal(first.values(x), second.values(x[::-1])[::-1])


def test_a_loose_solver_still_sees_a_difference_step():
    model = OpenMDAOModel(lambda: solved(Root(), atol=1e-4), derivatives="fd")
    assert_allclose(jacobian(evaluator(model, "x", "y"), [4]), 0.25, rtol=1e-4)


def test_the_last_solution_is_tried_where_the_initial_states_fail():
    def factory():
        return solved(Root(), maxiter=8)

    assert np.isnan(value(evaluator(factory, "x", "y"), [1e4]))
    assert_allclose(evaluator(factory, "x", "y").values(np.array([[400], [1e4]])), [[20], [100]])


@pytest.mark.parametrize("nested", [False, True])
def test_states_off_the_path_still_converge_after_a_jacobian(nested):
    def factory():
        roots = grouped(root=Root(), twice=om.ExecComp("z = 2 * x"))
        if nested:
            return grouped(inner=solved(roots, om.ScipyKrylov))
        return solved(roots, om.ScipyKrylov)

    e = evaluator(factory, "x", "z")
    for x in (4, 9):
        assert_allclose(jacobian(e, [x]), 2)


class Formula(om.ExplicitComponent):
    def __init__(self, formula):
        super().__init__()
        self.formula = formula

    def setup(self):
        self.add_input("x")
        self.add_output("y")

    def compute(self, inputs, outputs):
        outputs["y"] = self.formula(inputs["x"].item())


def refuse(x):
    if x < 0:
        raise om.AnalysisError("the mesh folded")
    return x


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        (refuse, "the mesh folded"),
        (math.sqrt, "ValueError"),
        (np.sqrt, "NaN or infinity for 'y'"),
        (lambda x: 2 / (x + 1), "ZeroDivisionError"),
        (lambda x: 10.0 ** (400 - 400 * x), "OverflowError"),
    ],
)
def test_a_component_without_an_answer(formula, reason):
    e = evaluator(lambda: Formula(formula), "x", "y")
    assert_allclose(e.values(np.array([[-1.0], [1.0]])), [[np.nan], [1]])
    assert reason in e.why_failed(np.array([-1.0]))


def test_a_bug_keeps_its_type_and_gains_the_point():
    e = evaluator(lambda: Formula(lambda x: x.imaginary), "x", "y")
    with pytest.raises(AttributeError, match=r"run at x=2\.5"):
        value(e, [2.5])
