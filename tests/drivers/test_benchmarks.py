"""The sequential strategies on the published problems."""

import pytest
import reference_values as reference
from pytest import approx

import rbdo_mdao as rb
from rbdo_mdao import problems

DRIVERS = [rb.SAPDriver, rb.SORADriver, rb.SingleLoopDriver]
OPTIMA = [r for r in reference.OPTIMA if r.name not in ("eccentric-column", "twenty-one-bar-truss")]
FIRST = {row.name: row for row in reversed(OPTIMA)} | {"three-constraint": OPTIMA[1]}


def solve(row, driver, **options):
    prob = problems.load(row.name, **row.options, **options)
    prob.driver = driver
    prob.driver.options["disp"] = False
    prob.setup()
    assert prob.run_driver().success
    assert prob.get_val("cost").item() == approx(row.form_cost, rel=1e-4)
    return prob


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("row", OPTIMA, ids=str)
def test_form_optimum(row, driver):
    solve(row, driver())


@pytest.mark.parametrize("name", ["three-constraint", "cantilever", "uniform-linear"])
def test_unilevel_formulation(name):
    solve(FIRST[name], rb.SingleLoopDriver(formulation="unilevel"))


@pytest.mark.parametrize("name", FIRST)
def test_form_as_the_method(name):
    solve(FIRST[name], rb.SAPDriver(), method=rb.FORM())


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("three-constraint", (0.5, 0.5)),
        ("three-constraint", (10, 10)),
        ("three-constraint-correlated", (1, 1)),
        ("three-constraint-correlated", (9, 4)),
        ("three-constraint-power", (1, 1)),
        ("cantilever", (0.1, 0.1)),
        ("cantilever", (5, 0.3)),
        ("short-column", (0.1, 0.1)),
        ("ten-bar-rbdo", 1),
        ("uniform-linear", (3.5, 3.5)),
        ("uniform-linear", (1, 1)),
    ],
    ids=str,
)
@pytest.mark.slow
def test_other_starts(name, start, driver):
    solve(FIRST[name], driver(), start=start)


@pytest.mark.parametrize("driver", DRIVERS)
def test_infeasible_problem_reports_failure(driver):
    prob = problems.load(reference.INFEASIBLE.name, **reference.INFEASIBLE.options)
    prob.driver = driver(disp=False)
    prob.setup()
    with pytest.warns(rb.ConvergenceWarning, match=r"no feasible design.*g\d:margin"):
        assert not prob.run_driver().success
    assert min(prob.get_val(f"g{i}:margin") for i in (1, 2, 3)) < -0.1
    assert len(prob.driver.history) < 20


@pytest.mark.filterwarnings("ignore::rbdo_mdao.ReliabilityWarning")
@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.slow
def test_a_pole_beside_the_limit_state(driver):
    prob = problems.eccentric_column()
    prob.driver = driver(disp=False)
    prob.setup()
    assert prob.run_driver().success
    # To first order the thin band of g1 governs, half a percent beyond the optimum of g2.
    assert prob.get_val("cost") == approx(0.01516, rel=6e-3)


def test_a_series_system():
    row = next(r for r in reference.OPTIMA if r.options == {"case": 2})
    prob = problems.load(row.name, **row.options)
    prob.driver = rb.SAPDriver(disp=False)
    prob.setup()
    assert prob.run_driver().success
    assert prob.get_val("cost") == approx(row.form_cost, rel=1e-3)
    assert prob.get_val("g:beta") == approx(3, abs=1e-3)


def test_a_finer_method_is_respected():
    prob = problems.ten_bar_rbdo(method=rb.SORM())
    prob.driver = rb.SAPDriver(disp=False)
    prob.setup()
    assert prob.run_driver().success
    assert prob.get_val("cost") == approx(FIRST["ten-bar-rbdo"].true_cost, rel=5e-4)
