"""Each optimizer that has a name, against optima in closed form."""

import os
import signal
import sys
import threading
from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
import scipy
from pytest import approx
from scipy import sparse

import rbdo_mdao as rb
from rbdo_mdao.optimization._optimizers import DENSE, optimizer_for

needs_pyoptsparse = pytest.mark.skipif(not find_spec("pyoptsparse"), reason="needs pyOptSparse")
LARGE = DENSE + 20


def theirs(name, *rest):
    return pytest.param(name, *rest, marks=[pytest.mark.pyoptsparse, needs_pyoptsparse])


has_cobyqa = np.lib.NumpyVersion(scipy.__version__) >= "1.14.0"
each_optimizer = pytest.mark.parametrize(
    ("name", "n"),
    [
        ("SLSQP", 4),
        ("SLSQP", LARGE),
        ("COBYLA", 4),
        pytest.param("COBYQA", 4, marks=pytest.mark.skipif(not has_cobyqa, reason="SciPy 1.14")),
        ("trust-constr", 4),
        *(theirs(name, 4) for name in ("IPOPT", "PSQP", "pyoptsparse:SLSQP")),
    ],
)


def problem(n, values, derivatives, equality=(), linear=None, radius=1.0):
    """Return a problem whose Jacobian, like any sparse product, omits entries that are 0."""

    def slopes(x):
        gradient, rows = derivatives(x)
        return gradient, sparse.csr_array(rows)

    return rb.Subproblem(
        start=np.zeros(n),
        lower=np.full(n, -radius),
        upper=np.full(n, radius),
        values=values,
        derivatives=slopes,
        sparsity=lambda: slopes(np.full(n, 0.123))[1],
        equality=np.array(equality, bool),
        linear=np.zeros(len(equality), bool) if linear is None else np.array(linear, bool),
        tol=1e-8,
        maxiter=200,
    )


def ball(n, centre=0.0, **options):
    """The least mean of x, with a mean square distance from `centre` of at most 1/4."""
    return problem(
        n,
        lambda x: (x.mean(), np.array([0.25 - np.mean((x - centre) ** 2)])),
        lambda x: (np.full(n, 1 / n), -2 * (x - centre)[None] / n),
        [False],
        **options,
    )


def assert_solved(name, given, x, within=1e-3):
    found = optimizer_for(name, {}).solve(given)
    assert found.converged is True
    assert found.x == approx(x, abs=within)
    assert (given.lower <= found.x).all() and (found.x <= given.upper).all()
    return found.x


@each_optimizer
def test_a_curved_constraint_in_silence(name, n, capfd):
    x = assert_solved(name, ball(n), -0.5)
    assert x.mean() == approx(-0.5, abs=1e-5)
    assert capfd.readouterr() == ("", "") and not os.listdir()


@each_optimizer
def test_no_constraints(name, n):
    aim = np.linspace(-1.5, 0.7, n)
    given = problem(
        n,
        lambda x: (np.cosh(x - aim).mean(), np.zeros(0)),
        lambda x: (np.sinh(x - aim) / n, np.zeros((0, n))),
    )
    assert_solved(name, given, np.maximum(aim, -1))


@each_optimizer
def test_equalities_and_linear_rows_in_any_order(name, n):
    """The point nearest 0 with x0 = -0.3, exp(x1) = 0.8, x2 >= 0.2 and exp(x3) >= 1.5."""
    linear = np.array([True, False, True, False])
    levels = np.array([-0.3, 0.8, 0.2, 1.5])
    given = problem(
        n,
        lambda x: (x @ x / 2, np.where(linear, x[:4], np.exp(x[:4])) - levels),
        lambda x: (x.copy(), np.where(linear, 1, np.exp(x[:4]))[:, None] * np.eye(4, n)),
        [True, True, False, False],
        linear,
    )
    best = np.r_[-0.3, np.log(0.8), 0.2, np.log(1.5), np.zeros(n - 4)]
    assert_solved(name, replace(given, start=np.full(n, 0.1)), best)


@each_optimizer
def test_only_linear_rows(name, n):
    given = problem(
        n,
        lambda x: (x @ x / n, np.array([x.mean() - 0.4])),
        lambda x: (2 * x / n, np.full((1, n), 1 / n)),
        [False],
        [True],
    )
    assert_solved(name, given, 0.4)


@each_optimizer
def test_a_narrow_box(name, n):
    assert_solved(name, ball(n, radius=1e-3), -1e-3, within=2e-5)


@each_optimizer
def test_an_infeasible_problem_is_not_converged(name, n):
    found = optimizer_for(name, {}).solve(ball(n, centre=0.7, radius=0.1))
    assert found.converged is False and abs(found.x).max() <= 0.1


@each_optimizer
@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("part", ["values", "derivatives"])
def test_an_exception_is_passed_on(name, n, error, part, capfd):
    if name.startswith("COBY") and part == "derivatives":
        pytest.skip("it asks for none")
    given, raised = ball(n), []

    def failing(x):
        if x.any():
            raised.append(error("mine"))
            raise raised[-1]
        return getattr(given, part)(x)

    with pytest.raises(error, match="mine"):
        optimizer_for(name, {}).solve(replace(given, **{part: failing}))
    assert len(raised) == 1 and capfd.readouterr() == ("", "")


@each_optimizer
def test_noise_in_a_constraint_does_not_keep_it_going(name, n):
    given, seen = ball(n, centre=np.linspace(0, 0.2, n)), set()

    def noisy(x):
        seen.add(x.tobytes())
        objective, rows = given.values(x)
        return objective, rows + 1e-7 * np.sin(1e12 * x.sum())

    loose = replace(given, values=noisy, tol=1e-9, maxiter=1000)
    assert_solved(name, loose, np.linspace(0, 0.2, n) - 0.5, within=3e-3)
    assert len(seen) < 500


def counted(given):
    calls = []
    return replace(given, derivatives=lambda x: calls.append(x) or given.derivatives(x)), calls


def stressed(n):
    """Least weight with a / (1 + x)**2 <= 1 for each variable."""
    a = np.linspace(0.3, 2, n)
    given = problem(
        n,
        lambda x: (x.mean(), 1 - a / (1 + x) ** 2),
        lambda x: (np.full(n, 1 / n), sparse.diags_array(2 * a / (1 + x) ** 3)),
        [False] * n,
        radius=0.9,
    )
    return given, np.sqrt(a) - 1


def beam(n):
    """Least weight with the sum of c / (1 + x)**3 at most 1."""
    c = np.linspace(0.01, 2, n) / n
    given = problem(
        n,
        lambda x: (x.mean(), np.array([1 - c @ (1 + x) ** -3])),
        lambda x: (np.full(n, 1 / n), (3 * c * (1 + x) ** -4)[None]),
        [False],
        radius=0.9,
    )
    return given, c**0.25 * np.sum(c**0.25) ** (1 / 3) - 1


@pytest.mark.parametrize("name", ["SLSQP", theirs("IPOPT")])
@pytest.mark.parametrize("family", [stressed, beam])
def test_a_thousand_variables(name, family):
    given, best = family(1000)
    watched, calls = counted(given)
    objective, rows = given.values(assert_solved(name, watched, best))
    assert objective == approx(best.mean(), abs=1e-7) and rows.min() > -1e-8
    assert len({x.tobytes() for x in calls}) < 100


def test_a_large_problem_that_is_far_from_separable():
    """The Hessian that fails in one cycle is not tried first in the next."""
    n, optimizer = LARGE, optimizer_for("SLSQP", {})
    waves = np.cos(np.outer(np.arange(5), np.linspace(0, np.pi, n)))
    hessian, best = (np.eye(n) + waves.T @ waves) / n, 0.5 * np.sin(np.arange(n) / 9)
    given = problem(
        n,
        lambda x: ((x - best) @ hessian @ (x - best) / 2, np.zeros(0)),
        lambda x: (hessian @ (x - best), np.zeros((0, n))),
    )
    costs = []
    for _ in range(2):
        watched, calls = counted(given)
        found = optimizer.solve(watched)
        assert found.converged and found.x == approx(best, abs=1e-4)
        costs.append(len(calls))
    assert costs[1] < costs[0] / 2


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.parametrize("name", ["SLSQP", theirs("IPOPT")])
@pytest.mark.parametrize("delay", [0.05, 0.08, 0.11, 0.14])
def test_control_c_stops_compiled_code(name, delay, request):
    # A job that a shell has put in the background ignores the signal.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    given, optimizer = stressed(3000)[0], optimizer_for(name, {})
    optimizer.solve(stressed(LARGE)[0])
    timer = threading.Timer(delay, signal.raise_signal, [signal.SIGINT])
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        while timer.is_alive():
            optimizer.solve(given)


@pytest.mark.parametrize(
    ("name", "settings"),
    [("SLSQP", {"maxiter": 1}), theirs("IPOPT", {"max_iter": 1}), theirs("PSQP", {"MIT": 1})],
)
def test_settings_are_the_optimizers_options(name, settings):
    assert optimizer_for(name, {}).solve(beam(5)[0]).converged
    assert not optimizer_for(name, settings).solve(beam(5)[0]).converged


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        theirs("CONMIN", {}),
        theirs("ALPSO", {"seed": 1}),
        theirs("NSGA2", {"maxGen": 30, "seed": 1}),
    ],
)
def test_an_optimizer_that_gives_no_status(name, settings, capfd):
    assert optimizer_for(name, settings).solve(ball(2)).x.mean() == approx(-0.5, abs=0.02)
    assert capfd.readouterr() == ("", "") and not os.listdir()


def test_an_optimizer_of_ones_own_is_used_as_it_is():
    class Corner:
        def solve(self, problem: rb.Subproblem) -> rb.Solution:
            return rb.Solution(problem.lower, True)

    assert isinstance(mine := Corner(), rb.Optimizer)
    assert optimizer_for(mine, {}) is mine


@pytest.mark.parametrize("name", ["BFGS", "pyoptsparse:COBYLA", None])
def test_an_unknown_name(name):
    with pytest.raises(ValueError, match=rf"optimizer={name!r}.*choose from SLSQP.*IPOPT"):
        optimizer_for(name, {})


@pytest.mark.parametrize("name", ["IPOPT", "pyoptsparse:IPOPT", "pyoptsparse:SLSQP"])
def test_without_pyoptsparse_the_error_says_how_to_get_it(name, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyoptsparse", None)
    with pytest.raises(ImportError, match="conda install -c conda-forge pyoptsparse"):
        optimizer_for(name, {})


@pytest.mark.pyoptsparse
@needs_pyoptsparse
def test_an_optimizer_that_pyoptsparse_was_built_without(capfd):
    if find_spec("pyoptsparse.pyNLPQLP.nlpqlp"):
        pytest.skip("NLPQLP is installed")
    with pytest.raises(ImportError, match="built with NLPQLP"):
        optimizer_for("NLPQLP", {})
    assert capfd.readouterr() == ("", "")
