"""Gradients use the sparsity that the model declares."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import openmdao.api as om
import pytest
from evaluation_helpers import bind, evaluator, jacobian
from numpy.testing import assert_allclose
from scipy import sparse

import rbdo_mdao as rb
from rbdo_mdao.evaluation._evaluator import Evaluator
from rbdo_mdao.evaluation._model import Request, Solve

pytestmark = pytest.mark.filterwarnings("ignore::openmdao.utils.om_warnings.OpenMDAOWarning")


class Counted(om.LinearRunOnce):
    def __init__(self, log):
        super().__init__()
        self.log = log

    def solve(self, mode, *args, **kwargs):
        self.log.append(mode)
        return super().solve(mode, *args, **kwargs)


class Squares(om.ExplicitComponent):
    """y = load * A @ x**2 and mass = sum(x), so that slopes in x vanish where x does."""

    def __init__(self, matrix, form="rows"):
        super().__init__()
        self.matrix, self.form, self.runs = sparse.coo_matrix(matrix), form, 0

    def setup(self):
        a = self.matrix
        self.add_input("x", np.ones(a.shape[1]), units="m")
        self.add_input("load")
        self.add_output("y", np.ones(a.shape[0]), ref=30.0, units="m")
        self.add_output("mass")
        declared = {"rows": {"rows": a.row, "cols": a.col}, "scipy": {"val": a.tocsr()}}
        self.declare_partials("y", "x", **declared[self.form])
        self.declare_partials("y", "load")
        self.declare_partials("mass", "x", val=1.0)

    def compute(self, inputs, outputs):
        self.runs += 1
        outputs["y"] = inputs["load"] * (self.matrix @ inputs["x"] ** 2)
        outputs["mass"] = inputs["x"].sum()

    def compute_partials(self, inputs, partials):
        a = self.matrix.copy()
        a.data = 2 * inputs["load"] * a.data * inputs["x"][a.col]
        partials["y", "x"] = a.data if self.form == "rows" else a.tocsr()
        partials["y", "load"] = self.matrix @ inputs["x"] ** 2


def squares(matrix, log, form="rows"):
    group = om.Group()
    group.add_subsystem("squares", Squares(matrix, form), promotes=["*"])
    group.linear_solver = Counted(log)
    return group


def exact(matrix, point):
    load, x = point[0], point[1:]
    return np.block([[(matrix @ x**2)[:, None], 2 * load * matrix * x], [0, np.ones(x.size)]])


def band(size, width):
    return np.tri(size, k=width) - np.tri(size, k=-width - 1)


def solves_of_openmdao(matrix):
    prob = om.Problem(squares(matrix, log := []), om.ScipyOptimizeDriver(), reports=False)
    prob.model.add_design_var("x")
    prob.model.add_objective("mass")
    prob.model.add_constraint("y", upper=1)
    prob.driver.declare_coloring(show_summary=False)
    prob.setup().run_model()
    prob.compute_totals()
    log.clear()
    prob.compute_totals()
    assert len(log) < 10
    return len(log)


PATTERNS = {
    "diagonal": np.eye(40),
    "banded": band(40, 2),
    "panels": np.kron(np.eye(12), np.ones((5, 1))),
    "sums": np.kron(np.eye(20), np.ones((1, 3))),
    "arrow": np.eye(40) + np.eye(40, 1) + np.eye(1, 40),
}


@pytest.mark.parametrize("form", ["rows", "scipy"])
@pytest.mark.parametrize("name", PATTERNS)
def test_the_solves_are_openmdaos_and_one_for_the_load(name, form):
    matrix, log = PATTERNS[name], []
    e = evaluator(lambda: squares(matrix, log, form), ["load", "x"], ["y", "mass"])
    first, later = np.random.default_rng(0).uniform(1, 2, (2, e.inputs.size))
    first[1::2] = 0  # a zero by coincidence
    assert_allclose(jacobian(e, first), exact(matrix, first))
    log.clear()
    for row, gradient in enumerate(exact(matrix, later)):
        assert_allclose(jacobian(e, later, [row])[0], gradient)
    assert len(log) <= solves_of_openmdao(matrix) + 1


@pytest.mark.parametrize("mode", ["fwd", "rev"])
def test_a_chosen_direction_is_kept(mode):
    matrix, log = band(40, 1), []
    model = rb.OpenMDAOModel(lambda: squares(matrix, log), mode=mode, derivatives="model")
    x = np.linspace(1, 2, 40)
    assert_allclose(jacobian(evaluator(model, ["x"], ["y"]), x), 2 * matrix * x)
    assert log == [mode] * (3 + 1)


def test_large_jacobians_are_kept_without_their_zeros():
    matrix, log, made = band(1000, 1), [], []

    def factory():
        made.append(squares(matrix, log))
        return made[0]

    e = evaluator(rb.OpenMDAOModel(factory, derivatives="model"), ["load", "x"], ["y", "mass"])
    points = np.random.default_rng(0).uniform(1, 2, (20, 1001))  # more than fit if dense
    for point in [*points, points[0]]:
        found = jacobian(e, point)
    assert_allclose(found, exact(matrix, points[0]))
    assert (len(log), made[0].squares.runs) == (20 * 5 + 1, 20)


class Half(om.ImplicitComponent):
    def setup(self):
        self.add_input("p", np.ones(24))
        self.add_output("q", np.ones(24))
        for name, slope in (("q", 2.0), ("p", -1.0)):
            self.declare_partials("q", name, rows=np.arange(24), cols=np.arange(24), val=slope)

    def apply_nonlinear(self, inputs, outputs, residuals):
        residuals["q"] = 2 * outputs["q"] - inputs["p"]


def tangled(log, variant):
    """Indices, units, a cycle, an implicit component and a part with the variant's derivatives."""
    n, model = 24, om.Group()
    ones = {"val": np.ones(n)}
    diagonal = partial(om.ExecComp, has_diag_partials=True, shape=n)
    model.add_subsystem("sizes", om.IndepVarComp("t", np.ones((2, n)), units="cm"), promotes=["*"])
    model.add_subsystem("squares", Squares(np.eye(n)), promotes=["load", "mass"])
    model.connect("t", "squares.x", np.roll(np.arange(2 * n)[::-2], 5), flat_src_indices=True)
    loop = model.add_subsystem("loop", om.Group(), promotes=["*"])
    loop.add_subsystem("ahead", diagonal("p = a + q / 4"), promotes=["*"])
    loop.add_subsystem("back", Half(), promotes=["*"])
    loop.nonlinear_solver = om.NewtonSolver(solve_subsystems=False)
    loop.linear_solver = om.DirectSolver()
    model.connect("squares.y", "a")
    last = model.add_subsystem("last", om.Group(), promotes=["*"])
    last.add_subsystem("z", om.ExecComp("z = p * p[::-1]", z=ones, p=ones), promotes=["*"])
    if variant == "approximated":
        last.approx_totals(form="central", step=0.1)  # exact for a quadratic
    model.linear_solver = Counted(log)
    return om.Problem(model, reports=False).setup()


@pytest.mark.parametrize("variant", ["coloured", "approximated"])
def test_sparsity_is_followed_through_a_model(variant):
    log = []
    inputs = ["load", Request("t", "m")]
    e = evaluator(lambda: tangled(log, variant), inputs, ["z", "q", "mass"])
    for x in np.random.default_rng(0).uniform(1, 2, (2, 49)):
        log.clear()
        found = jacobian(e, x)
        own = tangled([], variant)
        own.set_solver_print(-1)
        own.set_val("load", x[0])
        own.set_val("t", x[1:].reshape(2, -1), units="m")
        own.run_model()
        totals = own.compute_totals(["z", "q", "mass"], ["load", "t"], "array")
        assert_allclose(found, totals * np.r_[1, np.full(48, 100)], atol=1e-10)
    e.values(x[None] + 1)
    log.clear()
    jacobian(e, x + 1)
    assert len(log) <= (4 if variant == "coloured" else 25)


class OneWay(om.ExplicitComponent):
    """y = x * (1, 2, ...) in reverse mode; forwards it is silent, or raises."""

    def __init__(self, raises):
        super().__init__()
        self.raises = raises

    def setup(self):
        self.add_input("x", np.ones(40))
        self.add_output("y", np.ones((3, 40)))

    def compute(self, inputs, outputs):
        outputs["y"] = inputs["x"] * np.arange(1, 41)

    def compute_jacvec_product(self, inputs, d_inputs, d_outputs, mode):
        if mode == "rev":
            d_inputs["x"] += d_outputs["y"].sum(axis=0) * np.arange(1, 41)
        elif self.raises:
            raise NotImplementedError


@pytest.mark.parametrize("raises", [False, True])
def test_a_missing_direction_is_noticed(raises):
    e = evaluator(lambda: OneWay(raises), ["x"], ["y"])
    for x in (1.0, 2.0):
        assert_allclose(jacobian(e, np.full(40, x)), np.tile(np.diag(np.arange(1, 41)), (3, 1)))
    assert not e.differences


def test_sparsity_is_followed_through_a_solve():
    def factory():
        group = om.Group()
        comp = om.ExecComp(["gap = s**2 - x", "y = s * x"], has_diag_partials=True, shape=30)
        group.add_subsystem("comp", comp, promotes=["*"])
        group.add_design_var("s")
        group.add_constraint("gap", equals=0, indices=np.roll(np.arange(30), 15))
        return group

    e = evaluator(rb.OpenMDAOModel(factory).solving(Solve(("s",), ("gap",))), ["x"], ["y"])
    for x in np.random.default_rng(0).uniform(1, 2, (2, 30)):
        assert_allclose(jacobian(e, x), np.diag(1.5 * x**0.5), atol=1e-9)


def test_rows_that_are_asked_together_go_out_in_one_batch(monkeypatch):
    matrix, batches = np.tri(40), []
    model = rb.OpenMDAOModel(lambda: squares(matrix, []), derivatives="model")
    bound = bind(model, ["load", "x"], ["y", "mass"])
    own = bound.jacobians
    monkeypatch.setattr(bound, "jacobians", lambda x, w: batches.append(len(x)) or own(x, w))
    e, points = Evaluator(bound, parallel=True), np.random.default_rng(0).uniform(1, 2, (3, 41))
    asked = [(points[0], [3]), (points[0], [7, 5]), (points[1], [40]), (points[2], range(41))]
    found = e.together(partial(jacobian, e, *each) for each in asked)
    for each, (point, rows) in zip(found, asked, strict=True):
        assert_allclose(each, exact(matrix, point)[rows])
    assert batches == [4] and e.calls.gradients == 3


@pytest.mark.parametrize("matrix", [band(20, 1), np.tri(20)], ids=["banded", "full"])
def test_workers_and_a_journal_give_the_serial_answer(matrix):
    def indices(**options):
        rel = rb.ReliabilityGroup(lambda: squares(matrix, []), rb.FORM(screen=False), **options)
        rel.add_random("x", rb.Normal(mean=np.ones(20), std=0.1))
        rel.add_random("load", rb.Normal(mean=1, std=0.1))
        rel.add_failure_mode("y", upper=rb.Normal(mean=1.5 * matrix.sum(axis=1), std=0.1))
        prob = om.Problem(rel, reports=False).setup()
        prob.run_model()
        prob.cleanup()
        return prob["y:beta"].tolist(), rel.calls

    serial, calls = indices()
    with ThreadPoolExecutor(2) as pool:
        assert indices(executor=pool, journal="runs.db") == (serial, calls)
    replayed, calls = indices(journal="runs.db")
    assert replayed == serial and calls.gradients <= 3
