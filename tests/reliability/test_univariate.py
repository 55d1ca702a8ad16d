"""Univariate decomposition against true probabilities."""

import numpy as np
import pytest
import reference_values as reference
from pytest import approx
from scipy import stats
from support import analyse, group, problem, standard

import rbdo_mdao as rb
from rbdo_mdao import problems

ROWS = {row.name: row for row in reference.ANALYSES}


def run(name, method, derivatives=True):
    prob = problems.load(name, method=method, derivatives=derivatives)
    prob.setup()
    prob.run_model()
    return prob


@pytest.mark.parametrize("derivatives", [True, False])
@pytest.mark.parametrize(
    ("name", "size", "error"),
    [
        ("cubic", 2, 5e-3),
        ("quartic", 2, 5e-3),
        ("rotating-disk", 6, 0.04),
        ("ten-bar-reliability", 10, 0.06),
    ],
)
def test_benchmarks(name, size, error, derivatives):
    prob, row = run(name, rb.Univariate(), derivatives), ROWS[name]
    assert prob.get_val("g:pf") == approx(row.true_pf, rel=error)
    calls, search = prob.model.rel.calls, run(name, rb.FORM(), derivatives).model.rel.calls
    assert calls.values - search.values <= 4 * size
    assert calls.gradients == search.gradients
    if size == 2:
        gradient = prob.compute_totals("g:pf", "d", return_format="array")[0]
        assert gradient == approx(row.true_gradient, rel=error)


@pytest.mark.parametrize(("name", "pf"), [("cubic", 0.01987118), ("quartic", 0.003313)])
def test_direct_nodes_give_the_recomputed_five_node_values(name, pf):
    assert run(name, rb.Univariate(integration="direct")).get_val("g:pf") == approx(pf, rel=2e-4)


def test_simulation_is_within_its_error():
    result = run("quartic", rb.Univariate(integration="simulation")).model.rel.result("g")
    assert abs(result.pf - ROWS["quartic"].true_pf) < 4 * result.standard_error < 0.01 * result.pf


def test_quadratic_form_follows_a_bend_along_the_normal():
    def g(u):
        return 0.1 * (u[0] - 3) ** 2 + 3 - u[0] - 0.1 * u[1] ** 2

    pf = stats.norm.expect(lambda v: stats.norm.sf(8 - np.sqrt(25 + v * v)))
    assert analyse(g, standard(2), rb.Univariate(form="quadratic")).pf == approx(pf, rel=1e-4)
    assert analyse(g, standard(2), rb.Univariate()).pf != approx(pf, rel=0.02)


@pytest.mark.parametrize("integration", ["interpolant", "simulation"])
@pytest.mark.parametrize(("size", "curvature"), [(10, 0.2), (10, -0.1), (50, 0.03), (50, -0.03)])
def test_many_curved_axes(size, curvature, integration):
    normal = np.random.default_rng(size).normal(size=size)
    normal /= np.linalg.norm(normal)

    def g(u):
        return 3 - normal @ u + curvature / 2 * (u @ u - (normal @ u) ** 2)

    pf = stats.chi2(size - 1).expect(lambda q: stats.norm.sf(3 + curvature / 2 * q))
    assert analyse(g, standard(size), rb.Univariate(integration=integration)).pf == approx(
        pf, rel=0.03
    )


def test_extrapolation_invents_no_failure():
    """The quartic through these five nodes plunges at 5.6, where there is more mass than pf."""
    pf = stats.norm.expect(lambda v: 1e9 * stats.norm.sf(5 + np.hypot(1, v))) / 1e9
    result = analyse(lambda u: 5 + np.hypot(1, u[1]) - u[0], standard(2), rb.Univariate())
    assert result.pf == approx(pf, rel=0.1)


def test_failure_beyond_the_nodes_is_doubted():
    def g(u):
        return 4 - u[0] - 0.05 * u[1] ** 3

    with pytest.warns(rb.ReliabilityWarning, match="beyond the last nodes; raise points"):
        analyse(g, standard(2), rb.Univariate())


def test_nearer_failure_is_doubted():
    with pytest.warns(rb.ReliabilityWarning, match="nearer than the design point"):
        analyse(lambda u: 4 - u[0] - 0.1 * u[1] ** 4, standard(2), rb.Univariate())


@pytest.mark.parametrize("form", ["linear", "quadratic"])
def test_failed_runs_do_not_count_as_safe(form):
    def g(u, c):
        return c - u[0] + 0.1 * u[1] ** 2

    def broken(u, c):
        return np.nan if u[1] > 2.5 or u[0] > 3.5 else g(u, c)

    rel = group(broken, standard(2), rb.Univariate(form=form))
    rel.add_parameter("c", 3.0)
    prob = problem(rel)
    with pytest.warns(rb.ReliabilityWarning, match="the model failed at . of the nodes"):
        prob.run_model()
    assert rel.result("g").status == rb.Status.DOUBTFUL
    assert rel.result("g").pf > analyse(lambda u: g(u, 3), standard(2), rb.Univariate()).pf
    assert prob.compute_totals("g:beta", "c", return_format="array") == approx(1, abs=0.1)


@pytest.mark.parametrize(
    "option",
    [{"points": 4}, {"points": 5.0}, {"form": "cubic"}, {"integration": "mc"}, {"samples": 2}],
    ids=str,
)
def test_bad_options(option):
    with pytest.raises(ValueError, match=f"Univariate: {next(iter(option))}=.* is not valid; give"):
        rb.Univariate(**option)
