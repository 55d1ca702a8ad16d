"""The benchmarks under first-order methods and SLSQP, against the reference values."""

import numpy as np
import pytest
import reference_values as reference
from pytest import approx
from run_counts import note_runs

import rbdo_mdao as rb
from rbdo_mdao import problems

METHODS = {"PMA": rb.PMA(), "FORM": rb.FORM()}
# The reference optimum of the eccentric column leaves out its first mode, and the 21-bar truss
# has a system target.
OPTIMA = [r for r in reference.OPTIMA if r.name not in ("eccentric-column", "twenty-one-bar-truss")]
FIRST = {row.name: row for row in reversed(OPTIMA)}
# SLSQP may pass through designs at which a search does not converge; the last one is checked.
en_route = pytest.mark.filterwarnings("ignore::rbdo_mdao.ReliabilityWarning")


def solve(row, **options):
    prob = problems.load(row.name, **row.options, **options)
    prob.setup()
    assert prob.run_driver().success
    assert prob.get_val("cost").item() == approx(row.form_cost, rel=1e-4)
    for name in prob.driver.get_constraint_values():
        if name.endswith(":margin"):
            assert prob.model.rel.result(name.removesuffix(":margin")).converged
    return prob


@pytest.mark.parametrize("derivatives", [True, False])
@pytest.mark.parametrize("row", reference.ANALYSES, ids=str)
def test_index(row, derivatives):
    prob = problems.load(row.name, **row.options, derivatives=derivatives)
    prob.setup()
    prob.run_model()
    assert prob.get_val("g:beta") == approx(row.form_beta, abs=1e-5)
    if row.design_point_u:
        assert prob.model.rel.result("g").design_point_u == approx(row.design_point_u, abs=1e-4)
    if row.form_gradient:
        gradient = prob.compute_totals("g:pf", "d", return_format="array")[0]
        assert gradient == approx(row.form_gradient, abs=1e-5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("row", OPTIMA, ids=str)
def test_optimum(row, method):
    solve(row, method=METHODS[method])


@pytest.mark.parametrize("factor", [None, 0.5])
@pytest.mark.parametrize("name", FIRST)
def test_adaptive_optimum(name, factor):
    solve(FIRST[name], method=rb.AdaptiveFORM(factor=factor))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("row", "start"),
    [(row, start) for row in OPTIMA for start in reference.OTHER_STARTS.get(row.name, [])],
    ids=str,
)
def test_published_starts(row, start, method):
    solve(row, start=start, method=METHODS[method])


@en_route
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("three-constraint", (0, 0)),
        ("three-constraint", (0.5, 0.5)),
        ("three-constraint", (10, 10)),
        ("cantilever", (0.1, 0.1)),
        ("cantilever", (0.3, 1)),
        ("short-column", (0.1, 0.1)),
        ("ten-bar-rbdo", 1),
        ("uniform-linear", (1, 1)),
    ],
    ids=str,
)
def test_far_infeasible_start(name, start, method):
    solve(FIRST[name], start=start, method=METHODS[method])


@en_route
@pytest.mark.parametrize("method", METHODS)
def test_infeasible_problem_reports_failure(method):
    row = reference.INFEASIBLE
    prob = problems.load(row.name, **row.options, method=METHODS[method])
    prob.driver.options["maxiter"] = 30
    prob.setup()
    assert not prob.run_driver().success
    assert min(prob.get_val(f"g{i}:margin") for i in (1, 2, 3)) < -0.1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("derivatives", [True, False])
def test_with_and_without_derivatives(method, derivatives):
    prob = solve(OPTIMA[1], method=METHODS[method], derivatives=derivatives)
    assert OPTIMA[1].options == {"marginal": "normal", "std": 0.3, "beta": 3}
    assert prob.driver.result.success
    note_runs(prob.model.rel.calls.values)


def test_worst_points_of_uniform_linear():
    prob = problems.uniform_linear()
    prob.setup()
    prob.run_model()
    for name, u in reference.UNIFORM_LINEAR_PMA_POINTS.items():
        assert prob.model.rel.result(name).design_point_u == approx(np.array(u), abs=1e-5)
