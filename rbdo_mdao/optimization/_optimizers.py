"""The optimizers that can be chosen by name: SciPy's, CasADi's IPOPT and pyOptSparse's."""

import os
import signal
import warnings
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import ExitStack, redirect_stdout, suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, minimize
from scipy.sparse import csr_array

from rbdo_mdao._arrays import Array
from rbdo_mdao.protocols import Optimizer, Solution, Subproblem

SCIPY = ("SLSQP", "COBYLA", "COBYQA", "trust-constr")
DENSE = 100  # With more variables than this, IPOPT is faster than SLSQP.
_RESTLESS = 25  # Evaluations on one spot, more than two of SLSQP's failed line searches take.
_NO_DESCENT = 8  # SLSQP's status for a line search that ends at the limit of its precision.
_SEPARABLE = 40  # Iterations in which IPOPT ends, if a diagonal Hessian is good enough.
# With its default barrier, trust-constr stops well inside the constraints.
_BARRIER = dict.fromkeys(("initial_barrier_parameter", "initial_barrier_tolerance"), 1e-6)
_IPOPT = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0.0, "mu_strategy": "adaptive"}
_IPOPT["limited_memory_initialization"] = "scalar2"
# The options that silence each, those that take `maxiter` and `tol`, and its statuses of success.
_PYOPTSPARSE: dict[str, tuple[dict[str, Any], list[str], list[int]]] = {
    "IPOPT": (_IPOPT | {"output_file": ""}, ["max_iter", "tol"], [0, 1]),
    "SNOPT": ({"iPrint": 0, "iSumm": 0}, ["Major iterations limit"], [1]),
    "pyoptsparse:SLSQP": ({"IPRINT": -1}, ["MAXIT", "ACC"], [0, _NO_DESCENT]),
    "PSQP": ({"IPRINT": 0}, ["MIT", "TOLC"], [1, 2, 4, -6, -7]),
    "NLPQLP": ({"iPrint": 0}, ["maxIt", "accuracy"], [0]),
    "ParOpt": ({f"{part}output_file": os.devnull for part in ("", "tr_", "mma_")}, [], []),
    "CONMIN": ({"IPRINT": 0}, ["ITMAX", "DABFUN"], []),
    "ALPSO": ({"fileout": 0}, [], []),
    "NSGA2": ({"PrintOut": 0}, [], []),
}


def optimizer_for(choice: str | Optimizer, settings: Mapping[str, Any]) -> Optimizer:
    """Return the optimizer of this name, with `settings` as its options."""
    if isinstance(choice, Optimizer):
        return choice
    if choice in SCIPY:
        solver = partial(_scipy, choice, settings, ["exact", "limited-memory"])
        return _Watched(solver, probes=2 * choice.startswith("COBY"))
    name = str(choice).removeprefix("pyoptsparse:")
    if not (known := _PYOPTSPARSE.get(choice) or _PYOPTSPARSE.get(name)):
        names = ", ".join([*SCIPY, *_PYOPTSPARSE])
        raise ValueError(f"optimizer={choice!r} is not known: choose from {names}.")
    try:
        with redirect_stdout(None):
            import_module("pyoptsparse").OPT(name)
    except Exception as error:  # Older releases raise a class of their own.
        raise ImportError(
            f"optimizer={choice!r} needs pyOptSparse, built with {name} ({error}). Get it with "
            "`conda install -c conda-forge pyoptsparse`; SNOPT, NLPQLP and ParOpt come separately."
        ) from error
    return _Watched(partial(_pyoptsparse, name, known[0] | dict(settings), *known[1:]))


@dataclass(frozen=True)
class _Watched:
    """Stops a solver at an exception, or when noise in a constraint keeps it on one spot.

    Compiled solvers lose exceptions, so it is shown a problem with every point optimal instead.
    """

    solver: Callable[[Subproblem], tuple[Array, bool]]
    probes: int = 0  # Points for each variable that stand in for derivatives.

    def solve(self, p: Subproblem) -> Solution:
        recent = deque([p.start], maxlen=_RESTLESS + self.probes * p.start.size)
        spot = min(10 * p.tol**0.75, (p.upper - p.lower).max() / _RESTLESS)
        stops: list[BaseException | None] = []

        def watched(function: Callable, flat: tuple, x: Array) -> Any:
            try:
                if not stops and not np.array_equal(x, recent[-1]):
                    recent.append(x.copy())
                    if len(recent) == recent.maxlen and np.ptp(recent, axis=0).max() < spot:
                        stops.append(None)
                return flat if stops else function(x)
            except BaseException as error:
                stops.append(error)
                return flat

        values = partial(watched, p.values, (p.values(p.start)[0] - 1, 1.0 - p.equality))
        level = 0 * p.start, csr_array((p.equality.size, p.start.size))
        derivatives = partial(watched, p.derivatives, level)
        with ExitStack() as undo:
            with suppress(ValueError):  # Only the main thread gets Ctrl-C.
                if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                    old = signal.signal(signal.SIGINT, lambda *_: stops.append(KeyboardInterrupt()))
                    undo.callback(signal.signal, signal.SIGINT, old)
            x, ended = self.solver(replace(p, values=values, derivatives=derivatives))
        for error in filter(None, stops):
            raise error
        rows = p.values(x := np.clip(recent[-1] if stops else x, p.lower, p.upper))[1]
        violation = np.where(p.equality, abs(rows), -rows).max(initial=0)
        return Solution(x, bool((ended or stops) and violation <= spot + p.tol))


def _scipy(method: str, settings: Mapping, hessians: list, p: Subproblem) -> tuple[Array, bool]:
    if method == "SLSQP" and p.start.size > DENSE:
        x, status = _ipopt(p, hessians[0])
        # Without a slope, the problem was stopped, and the Hessian is not to blame.
        if not status.startswith(("Solve", "Infeasible")) and p.derivatives(x)[0].any():
            hessians.reverse()  # The next cycle's problem is much like this one.
            x, status = _ipopt(p, hessians[0])
        return x, status.startswith(("Solve", "Search_Direction"))

    def constraint(rows: np.ndarray, upper: float) -> NonlinearConstraint:
        return NonlinearConstraint(
            lambda x: p.values(x)[1][rows], 0, upper, lambda x: p.derivatives(x)[1].toarray()[rows]
        )

    cobyla = {"rhobeg": (p.upper - p.lower).max() / 2, "maxiter": p.maxiter * (p.start.size + 1)}
    defaults = {"trust-constr": _BARRIER, "COBYLA": cobyla}.get(method, {})
    # Before SciPy 1.16, COBYLA takes an equality only as a narrow band.
    kinds = ((~p.equality, np.inf), (p.equality, p.tol * (method == "COBYLA")))
    with warnings.catch_warnings():
        # SciPy remarks on steps that it clips to the bounds, and on linear functions.
        warnings.filterwarnings("ignore", module=r"scipy\.")
        found = minimize(
            lambda x: p.values(x)[0],
            p.start,
            jac=None if method.startswith("COBY") else lambda x: p.derivatives(x)[0].copy(),
            method=method,
            bounds=Bounds(p.lower, p.upper),
            constraints=[constraint(rows, upper) for rows, upper in kinds if rows.any()],
            tol=p.tol,
            options={"maxiter": p.maxiter, **defaults, **settings},
        )
    return found.x, found.success or (method, found.status) == ("SLSQP", _NO_DESCENT)


def _ipopt(p: Subproblem, hessian: str) -> tuple[Array, str]:
    """Solve with the objective times n, since the barrier of each bound adds to its error."""
    ca, (m, n) = import_module("casadi"), (pattern := p.sparsity().tocoo()).shape
    jacobian = ca.Sparsity.triplet(m, n, pattern.row.tolist(), pattern.col.tolist())
    at, reach = np.array(jacobian.get_triplet()), np.minimum(p.tol**0.5, (p.upper - p.lower) / 2)

    def curvature(x: Array, _: Array, weight: Array, prices: Array) -> list[Array]:
        """Return the diagonal of the Lagrangian's Hessian, if that is all there is of it."""
        step = np.copysign(reach, p.lower + p.upper - 2 * x)
        here, there = (n * weight * g + prices @ j for g, j in map(p.derivatives, (x, x + step)))
        return [abs((there - here) / step)]

    def callback(run: Callable, inputs: list[int], *outputs: Any) -> Any:
        methods = {
            "get_n_in": lambda _: len(inputs),
            "get_n_out": lambda _: len(outputs),
            "get_sparsity_in": lambda _, i: ca.Sparsity.dense(inputs[i]),
            "get_sparsity_out": lambda _, i: outputs[i],
            "eval": lambda _, xs: [*map(ca.DM, outputs, run(*(x.full().ravel() for x in xs)))],
        }
        (made := type("Callback", (ca.Callback,), methods)()).construct("callback")
        return made

    f, g, gradient = map(ca.Sparsity.dense, (1, m, n))
    values = callback(lambda x: (n * p.values(x)[0], p.values(x)[1]), [n], f, g)
    most = min(_SEPARABLE, p.maxiter) if hessian == "exact" else p.maxiter
    options = {
        "grad_f": callback(lambda x, _: (0, n * p.derivatives(x)[0]), [n, 0], f, gradient),
        "jac_g": callback(lambda x, _: (0, _entries(p, x, *at)), [n, 0], g, jacobian),
        "hess_lag": callback(curvature, [n, 0, 1, m], ca.Sparsity.diag(n)),
        "ipopt": _IPOPT | {"tol": p.tol, "max_iter": most, "hessian_approximation": hessian},
    } | {"no_nlp_grad": True, "calc_lam_p": False, "print_time": False}
    nlp = dict(zip("xfg", [x := ca.MX.sym("x", n), *values(x)], strict=True))
    solver = ca.nlpsol("solver", "ipopt", nlp, options)
    found = solver(x0=p.start, lbx=p.lower, ubx=p.upper, lbg=0, ubg=np.where(p.equality, 0, np.inf))
    return found["x"].full().ravel(), solver.stats()["return_status"]


def _entries(p: Subproblem, x: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
    return np.ravel(p.derivatives(x)[1][rows, columns]) if rows.size else np.zeros(0)


def _pyoptsparse(name: str, options: dict, keys: list, success: list, p: Subproblem) -> tuple:
    module, pattern, n = import_module("pyoptsparse"), p.sparsity(), p.start.size
    curved = {"curved": np.flatnonzero(~p.linear)} if not p.linear.all() else {}
    linear = {"linear": np.flatnonzero(p.linear)} if p.linear.any() else {}

    def block(rows: np.ndarray, x: Array) -> dict:
        i, j = pattern[rows].tocoo().coords
        return {"x": {"coo": [i, j, _entries(p, x, rows[i], j)], "shape": [rows.size, n]}}

    def values(at: dict) -> dict:
        f, g = p.values(at["x"])
        return {"f": n * f} | {key: g[rows] for key, rows in curved.items()}

    def derivatives(at: dict, _: dict) -> dict:
        blocks = {key: block(rows, at["x"]) for key, rows in curved.items()}
        return {"f": {"x": n * p.derivatives(at["x"])[0]}} | blocks

    problem = module.Optimization("cycle", values, getattr(module.pyOpt_MPI.MPI, "COMM_SELF", None))
    problem.addVarGroup("x", n, lower=p.lower, upper=p.upper, value=p.start)
    problem.addObj("f")
    lower = p.linear * (p.derivatives(p.start)[1] @ p.start - p.values(p.start)[1])
    for key, rows in (curved | linear).items():
        ends = {"lower": lower[rows], "upper": [lower[i] if p.equality[i] else None for i in rows]}
        problem.addConGroup(key, rows.size, linear=key in linear, jac=block(rows, p.start), **ends)
    options = dict(zip(keys, (p.maxiter, p.tol), strict=False)) | options
    found = module.OPT(name, options=options)(problem, sens=derivatives)
    return found.xStar["x"], not success or found.optInform["value"] in success
