"""Solvers that OpenMDAO's top level does not show: linear ones, inner ones and submodels'."""

import numpy as np
import openmdao.api as om
import pytest
from evaluation_helpers import bind
from pytest import approx
from support import problem

import rbdo_mdao as rb


@pytest.mark.parametrize("linear", [om.LinearBlockGS, om.LinearBlockJac])
def test_a_linear_solver_that_stops_converging_does_not_spoil_beta(linear):
    def model():
        group = om.Group()
        for name, formula in {"a": "y = x + k*z", "b": "z = y", "c": "g = s - y"}.items():
            group.add_subsystem(name, om.ExecComp(formula), promotes=["*"])
        group.nonlinear_solver = om.NonlinearBlockGS(maxiter=2000, atol=1e-13, rtol=1e-15)
        group.linear_solver = linear(maxiter=60)
        return group

    rel = rb.ReliabilityGroup(model)
    rel.add_parameter("k", val=0.1)
    rel.add_random("x", rb.Normal(mean=1, std=0.1))
    rel.add_random("s", rb.Normal(mean=14, std=1))
    rel.add_failure_mode("g")
    prob = problem(rel)
    prob.run_model()
    prob.set_val("k", 0.9)
    with pytest.warns(rb.DerivativeWarning, match="derivatives did not converge: Solver 'LN"):
        prob.run_model()
    assert prob["g:beta"] == approx(4 / np.sqrt(2), rel=1e-5)


def cube_root(steps):
    group = om.Group()
    group.add_subsystem("c", om.ExecComp("cube = y**3"), promotes=["*"])
    balance = om.BalanceComp("y", val=1.0, lhs_name="cube", rhs_name="a")
    group.add_subsystem("b", balance, promotes=["*"])
    group.nonlinear_solver = om.NewtonSolver(solve_subsystems=False, maxiter=steps, iprint=-1)
    group.linear_solver = om.DirectSolver()
    return group


@pytest.mark.parametrize(("outer_steps", "converges"), [(40, True), (1, False)])
def test_an_inner_solver_is_judged_by_where_the_outer_one_ends(outer_steps, converges):
    def model():
        group = om.Group()
        group.add_subsystem("inner", cube_root(2), promotes=["*"])
        group.nonlinear_solver = om.NewtonSolver(
            solve_subsystems=True, max_sub_solves=1, maxiter=outer_steps, iprint=-1
        )
        group.linear_solver = om.DirectSolver()
        return group

    y, reasons = bind(model, ["a"], ["y"]).run(np.array([[27.0]]))
    assert y.item() == approx(3 if converges else np.nan, nan_ok=True)
    assert bool(reasons) != converges


@pytest.mark.parametrize("depth", [1, 2])
def test_a_solver_inside_a_submodel_fails_the_run(depth):
    def model():
        group = cube_root(7)
        for _ in range(depth):
            inner = om.Problem(reports=False)
            inner.model.add_subsystem("held", group, promotes=["*"])
            group = om.Group()
            submodel = om.SubmodelComp(problem=inner, inputs=["a"], outputs=["y"])
            group.add_subsystem("sub", submodel, promotes=["*"])
        return group

    y, reasons = bind(model, ["a"], ["y"]).run(np.array([[1.331], [1e9], [1.728]]))
    assert y.ravel() == approx([1.1, np.nan, 1.2], nan_ok=True)
    assert "converge" in reasons[1]
