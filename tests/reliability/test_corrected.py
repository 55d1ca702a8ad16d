"""What SORM and Univariate share: partials, invariance, odd cases and optimization."""

import numpy as np
import pytest
import reference_values as reference
from numpy.linalg import norm
from pytest import approx
from run_counts import note_runs
from scipy.special import ndtr, roots_hermitenorm
from support import analyse, differences, group, problem, standard

import rbdo_mdao as rb
from rbdo_mdao import problems

DEFAULTS = [rb.SORM(), rb.Univariate()]
VARIANTS = [
    *DEFAULTS,
    rb.SORM(formula="breitung"),
    rb.SORM(formula="tvedt"),
    rb.SORM(formula="cai-elishakoff"),
    rb.Univariate(form="quadratic", points=7),
    rb.Univariate(integration="direct"),
    rb.Univariate(integration="simulation", form="quadratic", samples=512),
]
OPTIMA = {row.name: row for row in reference.OPTIMA}
NODES, MASS = roots_hermitenorm(60)
MASS = MASS / MASS.sum()


def label(method):
    return "-".join([type(method).__name__, *(v for v in vars(method).values() if str(v) == v)])


defaults = pytest.mark.parametrize("method", DEFAULTS, ids=label)
variants = pytest.mark.parametrize("method", VARIANTS, ids=label)


def gradient_error(prob, of, wrt="p", step=1e-3):
    prob.run_model()
    partials = prob.compute_totals(of, wrt, return_format="array")
    expected = differences(prob, of, wrt, step)
    return norm(partials - expected) / norm(expected)


def with_parameters(g, variables, method, p, **mode):
    rel = group(g, variables, method, **mode)
    rel.add_parameter("p", np.array(p, dtype=float))
    return problem(rel)


def twisted(u, p):
    """The entries of p shift, bend and turn the limit state."""
    bend = p[1] * (0.05 * u[0] ** 2 + 0.04 * u[0] * u[1] + 0.004 * u[1] ** 3 + 0.02 * u[2] ** 2)
    return p[0] - u[2] - 0.5 * p[2] * u[0] + 0.4 * u[1] + bend


@variants
@pytest.mark.parametrize("distance", [2.5, -1.5])
def test_partials_follow_curvature_and_turning(method, distance):
    prob = with_parameters(twisted, standard(3), method, [distance, 1, 1])
    assert gradient_error(prob, "g:beta") < 1e-3


@defaults
@pytest.mark.parametrize("derivatives", [True, False])
def test_partials_of_the_truss(method, derivatives):
    prob = problems.ten_bar_reliability(method=method, derivatives=derivatives)
    prob.setup()
    assert gradient_error(prob, "g:pf", "d") < 5e-3


@defaults
def test_partials_stay_true_along_a_path(method):
    """Without model derivatives, a part of the gradient may come from an earlier design."""
    probs = [problems.ten_bar_reliability(method=method, derivatives=d) for d in (True, False)]
    for prob in probs:
        prob.setup()
    for d in 2.5 + np.outer(np.linspace(0, 0.1, 6), np.random.default_rng(1).normal(size=10)):
        gradients = []
        for prob in probs:
            prob.set_val("d", d)
            prob.run_model()
            gradients.append(prob.compute_totals("g:beta", "d", return_format="array"))
        assert norm(gradients[1] - gradients[0]) < 0.01 * norm(gradients[0])


@defaults
def test_partials_in_the_parameters_of_correlated_variables(method):
    variables = {
        "a": rb.Lognormal(mean="m", std=1.5),
        "b": rb.Gumbel(mean=3, std="s"),
        "c": rb.Lognormal(mean=1, cov=0.2),
    }
    rel = group(lambda a, b, c: a - b * c, variables, method)
    rel.correlate(["a", "b", "c"], 0.3)
    prob = problem(rel, m=8.0, s=0.6)
    assert max(gradient_error(prob, "g:beta", wrt) for wrt in "ms") < 2e-3


@defaults
@pytest.mark.parametrize("distance", [-3.0, -7.0])
def test_margin_of_a_far_too_weak_design(method, distance):
    prob = with_parameters(twisted, standard(3), method, [distance, 0.3, 1], beta=3)
    assert gradient_error(prob, "g:margin") < 1e-3
    assert prob.get_val("g:margin") < prob.get_val("g:beta") - 3


@defaults
def test_margin_with_bounded_variables(method):
    variables = {"x": rb.Uniform(mean=np.zeros(2), std=1)}
    prob = with_parameters(
        lambda x, p: p[0] - x[0] - p[1] * x[1], variables, method, [3.5, 2], beta=2
    )
    assert gradient_error(prob, "g:margin") < 1e-3
    beta = prob.get_val("g:beta").item()
    met = with_parameters(
        lambda x, p: p[0] - x[0] - p[1] * x[1], variables, method, [3.5, 2], beta=beta
    )
    met.run_model()
    assert met.get_val("g:margin") == approx(0, abs=1e-5)


@defaults
def test_parameter_that_wakes_an_unused_variable(method):
    prob = with_parameters(lambda u, p: 3 - u[0] + p[0] * u[1] ** 2, standard(2), method, [0])
    prob.run_model()
    # To first order the index gains the mean of the new term.
    assert prob.compute_totals("g:beta", "p", return_format="array") == approx(1, rel=1e-3)


def correlated(method, names):
    def g(a, b, c, **_):
        return 4 - a - 0.5 * b + 0.3 * c + 0.1 * a * c + 0.08 * b**2 + 0.01 * c**3

    rel = group(g, {name: rb.Normal(mean=0, std=1) for name in names}, method)
    rho = {"ab": 0.5, "ac": -0.3, "bc": 0.2, "az": 0.4}
    joined = [name for name in names if name != "y"]
    matrix = [[rho.get("".join(sorted(i + j)), float(i == j)) for j in joined] for i in joined]
    rel.correlate(joined, np.array(matrix))
    problem(rel).run_model()
    return rel.result("g")


@variants
def test_order_and_unused_variables_change_nothing(method):
    pf = correlated(method, "abc").pf
    # SORM's differences are taken in a basis that does depend on the order.
    tolerance = 2e-4 if isinstance(method, rb.SORM) else 1e-5
    for names in ("cab", "bca", "zcyba"):
        assert correlated(method, names).pf == approx(pf, rel=tolerance)


@defaults
def test_unused_variables_cost_two_runs(method):
    def extra(size):
        runs = [
            analyse(lambda u: twisted(u, [3, 1, 1]), standard(size), each).calls.values
            for each in (method, rb.FORM())
        ]
        return runs[0] - runs[1]

    assert extra(20) == extra(3) + 2


@variants
@pytest.mark.parametrize("size", [1, 2, 5])
@pytest.mark.parametrize("beta", [-2.0, 0.0, 3.0])
def test_plane_is_exact(method, size, beta):
    result = analyse(lambda u: beta - u.sum() / np.sqrt(size), standard(size), method)
    assert result.converged
    assert result.beta == approx(beta, abs=1e-6)


@variants
def test_complement(method):
    results = [
        analyse(lambda u, s=s: s * twisted(u, [2, 1, 1]), standard(3), method) for s in (1, -1)
    ]
    assert results[0].pf + results[1].pf == approx(1, abs=1e-7)


@defaults
def test_no_design_point(method):
    result = analyse(lambda x: 5 - x.sum(), {"x": rb.Uniform(mean=np.zeros(2), std=1)}, method)
    assert (result.status, result.pf) == (rb.Status.IMPOSSIBLE, 0)
    result = analyse(lambda u: 30 - u.sum(), standard(2), method, beta=3)
    assert result.status == rb.Status.OUT_OF_RANGE
    assert "first-order only" in result.message


@pytest.mark.parametrize(("method", "size"), [(rb.SORM(), 201), (rb.Univariate(), 1001)])
def test_size_limit(method, size):
    with pytest.raises(ValueError, match=f"at most {size - 1} random variables, not {size}"):
        analyse(lambda u: 3 - u[0], standard(size), method)


def solve(name, method, derivatives=False, **options):
    prob = problems.load(name, method=method, derivatives=derivatives, **options)
    prob.driver.options["maxiter"] = 60
    prob.setup()
    assert prob.run_driver().success
    if not derivatives:
        note_runs(prob.model.rel.calls.values)
    return prob


@defaults
def test_three_constraint_optimum(method):
    d1, d2 = solve("three-constraint-power", method).get_val("d")
    pf1 = MASS @ ndtr((20 / (d1 + 0.3 * NODES) ** 2 - d2) / 0.3)
    std = 0.3 * np.sqrt(2)  # of the sum and of the difference, which are independent
    centre = d1 + d2 - 5
    wide = np.linspace(-8, 8, 16001)
    reach = np.sqrt(np.maximum(30 - (d1 - d2 + std * wide - 12) ** 2 / 4, 0))
    inside = ndtr((reach - centre) / std) - ndtr((-reach - centre) / std)
    pf2 = np.average(inside, weights=np.exp(-(wide**2) / 2))
    assert [pf1, pf2] == approx([ndtr(-3)] * 2, rel=0.03)


@defaults
def test_cantilever_optimum(method):
    w, t = solve("cantilever", method).get_val("d")
    a, b = 600 / (w * t * t), 600 / (w * w * t)
    pf1 = ndtr((1000 * a + 500 * b - 40000) / norm([2000, 100 * a, 100 * b]))
    load = np.hypot((1000 + 100 * NODES[:, None]) / t**2, (500 + 100 * NODES) / w**2)
    pf2 = MASS @ ndtr((4e6 * load / (2.5 * w * t) - 29e6) / 1.45e6) @ MASS
    assert [pf1, pf2] == approx(ndtr([-2.5, -3.5]), rel=0.03)


@defaults
@pytest.mark.parametrize("derivatives", [True, False])
def test_ten_bar_optimum(method, derivatives):
    prob = solve("ten-bar-rbdo", method, derivatives)
    assert prob.get_val("cost") == approx(OPTIMA["ten-bar-rbdo"].true_cost, rel=3e-3)


@pytest.mark.filterwarnings("ignore::rbdo_mdao.ReliabilityWarning")  # on the way only
@defaults
@pytest.mark.parametrize(
    ("name", "start"),
    [
        ("three-constraint-power", (1, 1)),
        ("cantilever", (0.3, 1)),
        ("ten-bar-rbdo", 1),
        ("uniform-linear", (1, 1)),
    ],
    ids=str,
)
def test_far_infeasible_start(method, name, start):
    prob = solve(name, method, derivatives=True, start=start)
    assert prob.get_val("cost") == approx(OPTIMA[name].true_cost, rel=3e-3)
