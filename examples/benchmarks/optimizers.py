"""Existing solvers on the large subproblems of a design loop.

usage: optimizers.py [SIZE [SOLVER ...]]    (with one solver, each problem gets a row)

Each problem is convex, and built around its optimum: the objective is the sum of the active
constraints' gradients there, times chosen multipliers. A cell gives how many of its boxes were
solved, and the mean seconds with the price of the calls added (and without). Two of the solvers are
not dependencies: pip install nlopt unopy
"""

import sys
import time
import warnings
from dataclasses import replace
from unittest.mock import patch

import numpy as np
from scipy import optimize, sparse, special

from rbdo_mdao import Solution, Subproblem
from rbdo_mdao.optimization import _optimizers

TOL, MAXITER = 1e-8, 200
COSTS = 0.02, 0.05  # The seconds that values and derivatives take in a design with 1,000 variables.
PATIENCE = 5  # Seconds of processor time for one solve.


def beam(n, rng):
    """Return the rows of one dense constraint, as terms (matrix, power), and which are active."""
    edges = np.linspace(1, 0, n + 1)
    return [(sparse.csr_array(-np.diff(edges**3)[None]), -3)], np.ones(1, bool)


def stressed(n, rng):
    return [(sparse.eye_array(n), -2)], np.ones(n, bool)


def coupled(n, rng):
    """Banded stresses, limits on the taper, and a deflection."""
    bands = sparse.diags_array([0.1, 1, 0.1], offsets=[-1, 0, 1], shape=(n, n))
    taper = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    ((tip, _),), _ = beam(n, rng)
    terms = [(bands, -2), (taper, 1), (tip, -3)]
    return terms, np.r_[np.arange(n) < 0.7 * n, np.arange(n - 1) > 0.9 * n, True]


def tall(n, rng):
    """Ten variables under n dense constraints."""
    return [(sparse.csr_array(rng.random((n, 10)) ** 4), -1)], np.arange(n) < 6


FAMILIES = {"beam": beam, "stressed": stressed, "coupled": coupled, "tall": tall}
# The half-width of the box, and the range of the optimum's distance from the start in that unit.
BOXES = {
    "wide": (0.9, -0.8, 0.3),
    "narrow": (0.02, -1.5, 1),
    "near": (0.5, -1e-3, 1e-3),
    "tiny": (1e-6, -1.5, 1),
    "infeasible": (0.02, 1, 5),
    "minimax": (0.02, 1, 5),
}


def subproblem(family, box, size):
    """Return a problem in relative steps from the start, and its least objective, if any."""
    rng = np.random.default_rng(0)
    terms, active = FAMILIES[family](size, rng)
    n, (radius, *span) = terms[0][0].shape[1], BOXES[box]
    best = np.maximum(radius * rng.uniform(*span, n), -radius)
    start = np.linspace(1.5, 0.3, n) / (1 + best)

    def loads(step):
        return np.concatenate([part @ (start * (1 + step)) ** power for part, power in terms])

    def slopes(step):
        x = start * (1 + step)
        parts = [part @ sparse.diags_array(k * start * x ** (k - 1)) for part, k in terms]
        return -sparse.csr_array(sparse.vstack(parts))

    origin = np.zeros(n)
    scale = 1 / abs(slopes(origin)).sum(axis=1)
    limits = loads(best) + ~active * rng.uniform(0.001, 0.2, active.size) / scale
    counts = np.diff(slopes(origin).indptr)
    weights = slopes(best).T @ (active * scale * counts * rng.uniform(0.5, 1, active.size))
    weights += (best == -radius) * abs(weights).mean() * rng.random(n)
    weights /= abs(weights).sum()
    problem = Subproblem(
        origin,
        origin - radius,
        origin + radius,
        lambda step: (weights @ step, scale * (limits - loads(step))),
        lambda step: (weights, sparse.csr_array(sparse.diags_array(scale) @ slopes(step))),
        lambda: slopes(origin),
        np.zeros(active.size, bool),
        np.concatenate([np.full(part.shape[0], power == 1) for part, power in terms]),
        TOL,
        MAXITER,
    )
    if box == "minimax":  # Each row but a linear one is best in the upper corner of the box.
        return minimax(problem), -problem.values(problem.upper)[1][~problem.linear].min()
    return problem, None if box == "infeasible" else weights @ best


def aggregated(box, n, rho, coupling):
    """Return a problem with one KS function of n stresses, plus a term of rank 5."""
    rng, (radius, *span) = np.random.default_rng(0), BOXES[box]
    best = np.maximum(radius * rng.uniform(*span, n), -radius)
    arms, origin = (1 + best) * rng.uniform(0.95, 1, n), np.zeros(n)
    waves = coupling / n * np.cos(np.outer(np.arange(1, 6), np.linspace(0, np.pi, n)))

    def load(step):
        return special.logsumexp(rho * arms / (1 + step)) / rho + np.sum((waves @ step) ** 2)

    def slope(step):
        stresses = arms / (1 + step)
        return special.softmax(rho * stresses) * stresses / (1 + step) - 2 * waves @ step @ waves

    weights = slope(best) + (best == -radius) * abs(slope(best))
    weights, scale, limit = weights / abs(weights).sum(), 1 / abs(slope(origin)).sum(), load(best)
    problem = Subproblem(
        origin,
        origin - radius,
        origin + radius,
        lambda step: (weights @ step, np.array([scale * (limit - load(step))])),
        lambda step: (weights, sparse.csr_array(scale * slope(step)[None])),
        lambda: sparse.csr_array(np.ones((1, n))),
        np.zeros(1, bool),
        np.zeros(1, bool),
        TOL,
        MAXITER,
    )
    return problem, weights @ best


def problems(size):
    """Return each family's problems by their boxes."""
    found = {name: {box: subproblem(name, box, size) for box in BOXES} for name in FAMILIES}
    for name, shape in {"low rank": (1, 5), "KS": (50, 0)}.items():
        found[name] = {box: aggregated(box, size, *shape) for box in list(BOXES)[:4]}
    return found


def minimax(problem):
    """Return the problem of the least greatest violation of the nonlinear constraints."""
    worst = -problem.values(problem.start)[1].min()
    rows, last = ~problem.linear, np.r_[0 * problem.start, 1]

    def widened(matrix):
        return sparse.csr_array(sparse.hstack([matrix[rows], np.ones((rows.sum(), 1))]))

    return replace(
        problem,
        start=np.r_[problem.start, worst],
        lower=np.r_[problem.lower, 0],
        upper=np.r_[problem.upper, 2 * worst],
        values=lambda z: (z[-1], problem.values(z[:-1])[1][rows] + z[-1]),
        derivatives=lambda z: (last, widened(problem.derivatives(z[:-1])[1])),
        sparsity=lambda: widened(problem.sparsity()),
        equality=problem.equality[rows],
        linear=problem.linear[rows],
    )


class Counted:
    """Keeps the last answer of a function, and counts the others and their time."""

    def __init__(self, function):
        self.function, self.x, self.calls, self.seconds = function, None, 0, 0
        self.deadline = time.process_time() + PATIENCE

    def __call__(self, x):
        began = time.process_time()
        if began > self.deadline:
            raise TimeoutError
        if not np.array_equal(x, self.x):
            self.x, self.answer, self.calls = np.array(x), self.function(x), self.calls + 1
            self.seconds += time.process_time() - began
        return self.answer


def default(dense=_optimizers.DENSE):
    optimizer = _optimizers.optimizer_for("SLSQP", {})

    def solve(problem):
        with patch.object(_optimizers, "DENSE", dense):
            return optimizer.solve(problem)

    return solve


def ipopt_bfgs(p):
    x, status = _optimizers._ipopt(p, "limited-memory")
    return Solution(x, status.startswith("Solve"))


def trust_constr(p):
    n, barrier = p.start.size, ("initial_barrier_parameter", "initial_barrier_tolerance")
    found = optimize.minimize(
        lambda x: n * p.values(x)[0],
        p.start,
        jac=lambda x: n * p.derivatives(x)[0],
        hess=lambda x: sparse.csr_array((n, n)),
        method="trust-constr",
        bounds=optimize.Bounds(p.lower, p.upper),
        constraints=optimize.NonlinearConstraint(
            lambda x: p.values(x)[1], 0, np.inf, lambda x: p.derivatives(x)[1]
        ),
        tol=p.tol,
        options={"maxiter": p.maxiter, "sparse_jacobian": True} | dict.fromkeys(barrier, 1e-6),
    )
    return Solution(found.x, found.success)


def uno(p):
    import unopy

    (m, n), at = p.sparsity().shape, p.sparsity().tocoo().coords
    model = unopy.Model(unopy.PROBLEM_NONLINEAR, n, unopy.ZERO_BASED_INDEXING)
    model.set_variables_lower_bounds(p.lower)
    model.set_variables_upper_bounds(p.upper)
    model.set_initial_primal_iterate(p.start)
    model.set_objective(
        unopy.MINIMIZE,
        lambda x: n * p.values(x)[0],
        lambda x, out: np.copyto(out, n * p.derivatives(x)[0]),
    )
    model.set_constraints(
        m,
        lambda x, out: np.copyto(out, p.values(x)[1]),
        np.zeros(m),
        np.full(m, np.inf),
        at[0].size,
        *at,
        lambda x, out: np.copyto(out, p.derivatives(x)[1][at]),
    )
    solver = unopy.UnoSolver()
    solver.set_preset("ipopt")
    options = {"logger": "SILENT", "hessian_model": "LBFGS", "max_iterations": p.maxiter}
    for option in (options | {"primal_tolerance": p.tol, "dual_tolerance": p.tol}).items():
        solver.set_option(*option)
    found = solver.optimize(model)
    return Solution(np.array(found.primal_solution)[:n], found.solution_status.name[0] == "F")


def mma(p):
    import nlopt

    def objective(x, gradient):
        gradient[:] = p.derivatives(x)[0]
        return p.values(x)[0]

    def constraints(out, x, jacobian):
        out[:], jacobian[:] = -p.values(x)[1], -p.derivatives(x)[1].toarray()

    solver = nlopt.opt(nlopt.LD_MMA, p.start.size)
    solver.set_min_objective(objective)
    solver.add_inequality_mconstraint(constraints, np.full(p.equality.size, p.tol))
    solver.set_lower_bounds(p.lower)
    solver.set_upper_bounds(p.upper)
    solver.set_ftol_abs(p.tol / 100)
    solver.set_maxeval(p.maxiter)
    solver.set_param("dual_maxeval", 1000)  # Or one iteration outlasts all patience.
    x = solver.optimize(p.start)
    return Solution(x, p.values(x)[1].min() > -p.tol)


# Each makes a solver, which is kept for one family as it is for one design.
SOLVERS = {
    "default": default,
    "IPOPT": lambda: default(dense=0),
    "SLSQP": lambda: default(dense=np.inf),
    "IPOPT-BFGS": lambda: ipopt_bfgs,
    "Uno": lambda: uno,
    "trust-constr": lambda: trust_constr,
    "MMA": lambda: mma,
}


def measure(solve, problem, best):
    """Return the solver's own seconds, its calls, its verdict and its errors."""
    values, derivatives = Counted(problem.values), Counted(problem.derivatives)
    began = time.process_time()
    found = solve(replace(problem, values=values, derivatives=derivatives))
    own = time.process_time() - began - values.seconds - derivatives.seconds
    objective, rows = problem.values(found.x)
    errors = (0, 0) if best is None else (abs(objective - best), max(-rows.min(), 0))
    return own, values.calls, derivatives.calls, found.converged, *errors


def cell(solve, boxes, each=None):
    solved, own_seconds, seconds = 0, [], []
    for box, (problem, best) in boxes.items():
        try:
            own, *calls, converged, error, violation = measure(solve, problem, best)
        except TimeoutError:
            return f"over {PATIENCE} s"
        solved += converged == (best is not None) and error < 1e-7 and violation < 2 * TOL
        own_seconds.append(own)
        seconds.append(own + np.dot(COSTS, calls))
        if each:
            print(
                f"{each:9}{box:11}{own:5.2f} s", *calls, converged, f"{error:.0e} {violation:.0e}"
            )
    return f"{solved}/{len(boxes)}, {np.mean(seconds):.1f} s ({np.mean(own_seconds):.2f})"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    size, *names = sys.argv[1:] or ["1000"]
    families = problems(int(size))
    default(dense=0)(families["beam"]["near"][0])  # The import is not timed.
    print("| solver |", " | ".join(families), "|\n" + "|---" * (len(families) + 1) + "|")
    for name in names or [name for name in SOLVERS if name != "IPOPT"]:
        cells = [
            cell(SOLVERS[name](), boxes, len(names) == 1 and family)
            for family, boxes in families.items()
        ]
        print(f"| {name} |", " | ".join(cells), "|", flush=True)
