"""A verified design by the optimizer that the user has chosen."""

from importlib.util import find_spec

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from scipy.optimize import linprog
from user_problems import arms, stations

import rbdo_mdao as rb

STATIONS = 5


def needs_pyoptsparse(test):
    skipped = pytest.mark.skipif(not find_spec("pyoptsparse"), reason="needs pyOptSparse")
    return pytest.mark.pyoptsparse(skipped(test))


def verified(factory, driver=None):
    study = rb.ReliabilityProblem(factory, driver)
    study.add_random("load", rb.Lognormal(mu=0, sigma=0.1))
    study.require("stress", beta=3, each=True)
    assert study.setup().run_driver().success
    assert study.driver.verification["stress"].verdict == "meets"
    assert study["size"] == approx(np.exp(0.3) * arms(STATIONS), rel=1e-3)
    return study


class SequentialLinearProgramming:
    """An optimizer from public names alone."""

    def __init__(self):
        self.solved = 0

    def solve(self, problem: rb.Subproblem) -> rb.Solution:
        self.solved += 1
        x = problem.start
        for _ in range(problem.maxiter):
            rows, (gradient, jacobian) = problem.values(x)[1], problem.derivatives(x)
            bounds = np.c_[problem.lower - x, problem.upper - x]
            found = linprog(gradient, A_ub=-jacobian, b_ub=rows, bounds=bounds)
            if not found.success:
                break
            x = x + found.x
            if abs(found.fun) < problem.tol:
                return rb.Solution(x, converged=True)
        return rb.Solution(x, converged=False)


def test_an_optimizer_of_ones_own():
    own = SequentialLinearProgramming()
    assert isinstance(own, rb.Optimizer)
    verified(lambda: stations(STATIONS), rb.VerifiedDriver(optimizer=own, disp=False))
    assert own.solved


@needs_pyoptsparse
@pytest.mark.parametrize("name", ["IPOPT", "PSQP", "pyoptsparse:SLSQP"])
def test_an_optimizer_of_pyoptsparse(name):
    verified(lambda: stations(STATIONS), rb.VerifiedDriver(optimizer=name, disp=False))


def with_ipopt(log):
    prob = stations(STATIONS)
    prob.driver = om.pyOptSparseDriver(optimizer="IPOPT", print_results=False)
    prob.driver.opt_settings |= {"output_file": str(log), "file_print_level": 5}
    return prob


@needs_pyoptsparse
def test_the_factorys_own_optimizer_is_taken_over_with_its_settings(tmp_path):
    study = verified(lambda: with_ipopt(tmp_path / "own.log"))
    assert study.driver.options["optimizer"] == "IPOPT"
    assert "Optimal Solution Found" in (tmp_path / "own.log").read_text()


@needs_pyoptsparse
def test_an_optimizer_that_is_named_outranks_the_factorys(tmp_path):
    verified(lambda: with_ipopt(tmp_path / "own.log"), rb.VerifiedDriver(optimizer="SLSQP"))
    assert not (tmp_path / "own.log").exists()
