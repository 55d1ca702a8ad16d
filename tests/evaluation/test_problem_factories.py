"""A factory that returns a Problem: its values, guesses and settings reach every copy."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from scipy import stats
from support import problem, slsqp

import rbdo_mdao as rb


def two_roots(guess=3.0, run=False, **setup):
    """x**2 - 3 x + a = 0, with the root that the guess leads to, times a factor set afterwards."""
    prob = om.Problem(reports=False)
    equations = ["y = x**2 - 3 * x + a", "z = factor * x"]
    prob.model.add_subsystem("f", om.ExecComp(equations, a=2.0), promotes=["*"])
    prob.model.add_subsystem("root", om.BalanceComp("x", lhs_name="y"), promotes=["x", "y"])
    prob.model.nonlinear_solver = om.NewtonSolver(solve_subsystems=False, maxiter=1, iprint=-1)
    prob.model.linear_solver = om.DirectSolver()
    prob.setup(**setup)
    prob.model.nonlinear_solver.options.set(maxiter=30, atol=1e-6)
    prob.set_val("x", guess)
    prob.set_val("factor", 10.0)
    if run:
        prob.run_model()
    return prob


def beta_of(model, upper, **options):
    rel = rb.ReliabilityGroup(model, **options)
    rel.add_random("a", rb.Normal(std=0.03))
    rel.add_failure_mode("z", upper=upper)
    prob = problem(rel)
    prob.run_model()
    prob.cleanup()
    return rel.result("z").beta


@pytest.mark.parametrize(
    "executor", [None, 2, ThreadPoolExecutor(2)], ids=["one", "two", "threads"]
)
@pytest.mark.parametrize(("guess", "x"), [(3.0, 2.1), (0.0, 1.1)])
def test_the_guess_picks_the_root(guess, x, executor):
    beta = abs(3 * x - x**2 - 2) / 0.03
    assert beta_of(lambda: two_roots(guess), 10 * x, executor=executor) == approx(beta, 1e-5)


@pytest.mark.parametrize("setup", [{"mode": "fwd"}, {"mode": "rev"}])
def test_the_direction_of_its_setup_is_kept(setup):
    assert beta_of(lambda: two_roots(**setup), 21) == approx(0.11 / 0.03, 1e-5)


def test_a_solved_start_does_not_hide_a_small_step():
    model = rb.OpenMDAOModel(lambda: two_roots(run=True), derivatives="fd")
    assert beta_of(model, 21) == approx(0.11 / 0.03, 1e-5)


def scaled(finish):
    prob = om.Problem(driver=slsqp(), reports=False)
    comp = om.ExecComp(["stress = n * load", "f = (n - 2.5)**2"])
    prob.model.add_subsystem("c", comp, promotes=["*"])
    prob.model.add_design_var("n")
    prob.model.add_objective("f")
    finish(prob)
    return prob


def pf_of(model):
    rel = rb.ReliabilityGroup(model)
    rel.add_random("load", rb.Normal(mean=100, std=10))
    rel.add_failure_mode("stress", upper=300)
    problem(rel).run_model()
    return rel.result("stress").pf, rel.calls


@pytest.mark.parametrize(
    "finish",
    [
        lambda prob: prob.setup().set_val("n", 2.5),
        lambda prob: prob.setup(derivatives=False).set_val("n", 2.5),
        lambda prob: prob.setup().run_driver(),
        lambda prob: prob.model.set_input_defaults("n", 2.5),
    ],
    ids=["set", "without derivatives", "optimized", "not set up"],
)
def test_values_are_kept(finish):
    assert pf_of(lambda: scaled(finish))[0] == approx(stats.norm.sf(2), rel=1e-4)


def test_differenced_partials_serve_other_inputs_than_the_drivers():
    class Differenced(om.ExplicitComponent):
        def setup(self):
            self.add_input("n")
            self.add_input("load")
            self.add_output("stress")
            self.declare_partials("*", "*", method="fd")

        def compute(self, inputs, outputs):
            outputs["stress"] = inputs["n"] * inputs["load"]

    def factory():
        prob = om.Problem(driver=slsqp(), reports=False)
        prob.model.add_subsystem("c", Differenced(), promotes=["*"])
        prob.model.add_design_var("n", lower=2.5)
        prob.model.add_objective("stress")
        prob.setup().run_driver()
        return prob

    pf, calls = pf_of(factory)
    assert pf == approx(stats.norm.sf(2), rel=1e-4) and calls.gradients > 1


@pytest.mark.parametrize("part", ["root", "component", "wrapped"])
def test_a_system_taken_from_a_problem_says_that_its_values_are_lost(part):
    def factory():
        model = scaled(lambda prob: prob.setup().set_val("n", 2.5)).model
        if part != "wrapped":
            return model if part == "root" else model.c
        group = om.Group()
        group.add_subsystem("c", model.c, promotes=["*"])
        return group

    with pytest.warns(rb.ReliabilityWarning, match="lost.*return the Problem"):
        pf_of(factory)


def test_the_first_run_is_the_users_own():
    own = two_roots()
    own.run_model()
    study = rb.ReliabilityProblem(two_roots)
    study.add_random("a", rb.Lognormal(cov=0.01))
    study.add_failure_mode("z", upper=21)
    assert np.array_equal(study.setup().nominal()["z"], own["z"])


def test_the_same_problem_twice_is_refused():
    shared = two_roots()
    beta_of(lambda: shared, 21)
    with pytest.raises(ValueError, match="same Problem twice"):
        beta_of(lambda: shared, 21)
