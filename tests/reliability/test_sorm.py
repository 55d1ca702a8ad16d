"""SORM against recomputed benchmarks, closed forms and integrals over paraboloids."""

import numpy as np
import pytest
import reference_values as reference
from pytest import approx
from scipy import stats
from support import analyse, differences, group, problem, standard

import rbdo_mdao as rb
from rbdo_mdao import problems

FORMULAS = ["breitung", "hohenbichler", "tvedt", "cai-elishakoff"]


def paraboloid(beta, curvature, size, formula="hohenbichler"):
    def g(u):
        return beta - u[0] + curvature / 2 * u[1:] @ u[1:]

    return analyse(g, standard(size), rb.SORM(formula=formula))


def exact(beta, curvature, size):
    return stats.chi2(size - 1).expect(lambda q: stats.norm.sf(beta + curvature / 2 * q))


@pytest.mark.parametrize("derivatives", [True, False])
@pytest.mark.parametrize("formula", FORMULAS[:2])
@pytest.mark.parametrize("row", [row for row in reference.ANALYSES if row.breitung_pf], ids=str)
def test_benchmarks(row, formula, derivatives):
    method = rb.SORM(formula=formula)
    prob = problems.load(row.name, **row.options, method=method, derivatives=derivatives)
    prob.setup()
    prob.run_model()
    assert prob.get_val("g:pf") == approx(getattr(row, f"{formula}_pf"), rel=5e-3)


def test_breitung_closed_form():
    assert paraboloid(3, 0.2, 5, "breitung").pf == approx(stats.norm.sf(3) / 1.6**2, rel=1e-5)


@pytest.mark.parametrize(
    ("formula", "beta", "curvature", "error"),
    [
        ("tvedt", 3, 0.2, 5e-3),
        ("tvedt", 4, -0.05, 5e-3),
        ("cai-elishakoff", 3, 0.02, 1e-4),
        ("cai-elishakoff", 0.5, -0.05, 1e-4),
    ],
)
def test_higher_terms(formula, beta, curvature, error):
    assert paraboloid(beta, curvature, 4, formula).pf == approx(
        exact(beta, curvature, 4), rel=error
    )


@pytest.mark.parametrize(
    ("formula", "beta", "curvature", "size"),
    [
        ("hohenbichler", 3, -0.32, 2),  # The root is of a negative number.
        ("tvedt", 3, -0.3, 2),
        ("breitung", 3, -0.33, 2),  # Close to the pole.
        ("breitung", 0.1, 0.2, 11),  # Far from the asymptote.
        ("hohenbichler", 0.5, -0.1, 31),  # Above 1.
        ("cai-elishakoff", 3, 1.0, 3),  # Below 0.
    ],
)
def test_formula_outside_its_range(formula, beta, curvature, size):
    with pytest.warns(rb.ReliabilityWarning, match=f"the formula '{formula}'"):
        result = paraboloid(beta, curvature, size, formula)
    assert result.status == rb.Status.DOUBTFUL
    assert result.pf == approx(exact(beta, curvature, size), rel=0.05)


@pytest.mark.filterwarnings("ignore::rbdo_mdao.ReliabilityWarning")
def test_index_stays_smooth_as_the_formula_gives_way():
    rel = group(lambda u, k: 3 - u[0] - k / 2 * u[1] ** 2, standard(2), rb.SORM(tol=1e-9))
    rel.add_parameter("k", 0.0)
    prob, indices = problem(rel), []
    for k in np.linspace(0.26, 0.32, 13):
        prob.set_val("k", k)
        prob.run_model()
        slope = differences(prob, "g:beta", "k", 1e-4)
        assert prob.compute_totals("g:beta", "k", return_format="array") == approx(slope, abs=0.01)
        indices.append(prob.get_val("g:beta").item())
    assert abs(np.diff(indices)).max() < 0.15


@pytest.mark.parametrize(("derivatives", "extra"), [(True, (9, 9)), (False, (54, 0))])
def test_cost(derivatives, extra):
    calls = []
    for method in (rb.SORM(), rb.FORM()):
        prob = problems.ten_bar_reliability(method=method, derivatives=derivatives)
        prob.setup()
        prob.run_model()
        calls.append(np.array([prob.model.rel.calls.values, prob.model.rel.calls.gradients]))
    assert tuple(calls[0] - calls[1]) == extra


def test_model_fails_next_to_the_design_point():
    def g(u):
        return np.nan if u[0] > 2.9 and 0.015 < abs(u[1]) < 0.025 else 3 - u[0] + 0.1 * u[1] ** 2

    with pytest.warns(rb.ReliabilityWarning, match="the probability is FORM's"):
        assert analyse(g, standard(2), rb.SORM()).beta == approx(3)


def test_unknown_formula():
    with pytest.raises(ValueError, match="formula='zhao' is not valid; give one of 'breitung'"):
        rb.SORM(formula="zhao")


@pytest.mark.parametrize("shift", [0.0, 0.15])
def test_design_points_on_both_sides_of_a_saddle_are_added(shift):
    def g(a, b):
        return 3 - a - 0.3 * (b - shift) ** 2

    variables = {"a": rb.Normal(mean="m", std=1), "b": rb.Normal(mean=0, std=1)}
    prob = problem(group(g, variables, rb.SORM()), m=0.0)
    prob.run_model()
    assert prob["g:pf"] == approx(stats.norm.expect(lambda b: stats.norm.sf(g(0, b))), rel=0.05)
    slope = prob.compute_totals("g:beta", "m", return_format="array")
    assert slope == approx(differences(prob, "g:beta", "m"), rel=5e-3)
    with pytest.warns(rb.ReliabilityWarning, match="second design point"):
        problem(group(g, variables, rb.FORM()), m=0.0).run_model()
