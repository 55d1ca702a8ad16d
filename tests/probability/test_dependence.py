"""One set of tests for every kind of dependence, then each kind against its closed forms."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import log_ndtr, ndtr

from rbdo_mdao.probability.dependence._copulas import (
    ClaytonCopula,
    FrankCopula,
    GaussianCopula,
    GumbelCopula,
    StudentCopula,
)
from rbdo_mdao.probability.dependence._statements import Correlation, Coupling
from rbdo_mdao.probability.distributions._families import (
    Beta,
    Exponential,
    Gamma,
    Gumbel,
    Lognormal,
    Normal,
    Truncated,
    Uniform,
    Weibull,
)

MIXED = {
    "a": Lognormal(mean="m", std="s"),
    "free": Gumbel(mean="s", std=1),
    "b": Weibull(mean="pair", std="s"),
    "c": Normal(mean="m", cov=0.2),
    "d": Truncated(Gamma(mean="m", std=1), lower="s"),
    "e": Beta(mean="m", std="s", lower=-1, upper=7),
    "f": stats.logistic(),
}
INPUTS = {"m": 2.0, "unused": 7.0, "s": 0.6, "pair": [1.5, 3.0]}
NAMES = ["c", "a", "b", "f", "e", "d"]
COPULAS = [
    GaussianCopula(0.5),
    StudentCopula(0.5, 4),
    StudentCopula(-0.1, 1),
    StudentCopula(0.9, 300),
    ClaytonCopula(0.01),
    ClaytonCopula(tau=0.8),
    GumbelCopula(1),
    GumbelCopula(1.5),
    GumbelCopula(tau=0.9),
    FrankCopula(0.01),
    FrankCopula(4),
    FrankCopula(tau=0.9),
]
KINDS = {
    "independent": [],
    "Nataf": [Correlation(["a", "b", "c"], 0.4), Correlation(["c", "d", "e", "f"], -0.15)],
    "two blocks": [Coupling(["d", "a"], FrankCopula(-5)), Correlation(["b"], 0.7)],
} | {repr(copula): [Coupling(NAMES, copula)] for copula in COPULAS}
STANDARD = Normal(mean=0, std=1)
U, WEIGHTS = np.random.default_rng(1).normal(scale=0.7, size=(2, 4, 8))


@pytest.fixture(params=KINDS)
def mixed(request, make_law):
    return make_law(MIXED, KINDS[request.param], shapes={"b": (2,)}, **INPUTS)


@pytest.fixture
def coupled(transform):
    def make(copula, size=2):
        return transform({"z": STANDARD}, [Coupling(["z"], copula)], shapes={"z": (size,)})

    return make


def test_round_trip_and_marginals(mixed, transform):
    law, p = mixed
    at = pickle.loads(pickle.dumps(law)).at(p)
    x = at.to_x(U)
    assert_allclose(at.to_u(x), U, atol=1e-9)
    assert_allclose(transform(MIXED, shapes={"b": (2,)}, **INPUTS).to_u(x), at.marginal_normals(U))
    x[:, 0] = -1
    assert np.isneginf(at.to_u(x)[:, 0]).all()
    assert np.isfinite(at.to_u(x)[:, 1:]).all()


def test_pullbacks_match_differences(mixed, differences):
    law, p = mixed
    at = law.at(p)
    by_u = differences(lambda u: np.sum(WEIGHTS * at.to_x(u), axis=1), U)
    by_p = differences(lambda p: np.sum(WEIGHTS * law.at(p).to_x(U), axis=1), p)
    assert_allclose(at.pullback(U, WEIGHTS), by_u, atol=1e-8)
    assert_allclose(at.pullback_inputs(U, WEIGHTS), by_p, atol=1e-8)


def test_score_matches_differences_of_the_log_density(mixed, differences):
    law, p = mixed
    x = law.at(p).to_x(U[0])

    def log_density(p):
        at = law.at(p)
        u = at.to_u(x)
        return -u @ u / 2 - np.linalg.slogdet(at.pullback(u, np.eye(8)))[1]

    assert_allclose(law.at(p).score(U[0]), differences(log_density, p), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("copula", COPULAS, ids=repr)
def test_copula_tails(coupled, differences, copula):
    at = coupled(copula, 3)
    rays = np.r_[np.eye(3), -np.eye(3), np.random.default_rng(2).normal(size=(30, 3))]
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    u = 9.3 * rays
    # Heavy tails can make a later entry a copy of an earlier one, to within rounding.
    jacobian = np.stack([at.pullback(u, row) for row in np.eye(3)], axis=1)
    rounding = 1e-13 * np.abs(np.linalg.inv(jacobian)).sum(axis=2)
    assert np.all(np.abs(at.to_u(at.to_x(u)) - u) < 1e-9 + rounding)
    assert_allclose(jacobian, differences(at.to_x, u, 1e-5), rtol=1e-6, atol=1e-7)
    for far in 37 * rays, 37 * np.sign(rays), 100 * rays:
        assert np.isfinite([at.to_x(far), at.pullback(far, np.ones(3))]).all()


@pytest.mark.parametrize(
    "copula, tau",
    [
        (GaussianCopula(tau=-0.4), -0.4),
        (StudentCopula(tau=0.5, df=3), 0.5),
        (ClaytonCopula(tau=0.5), 0.5),
        (GumbelCopula(tau=0.6), 0.6),
        (FrankCopula(tau=0.3), 0.3),
        (FrankCopula(tau=-0.7), -0.7),
    ],
    ids=repr,
)
def test_samples_have_the_stated_tau_and_normal_marginals(coupled, copula, tau):
    size = 4 if tau > 0 else 2
    z = coupled(copula, size).to_x(stats.norm.ppf(stats.qmc.Sobol(size, seed=0).random(4096)))
    for other in z.T[:-1]:
        assert stats.kendalltau(other, z[:, -1])[0] == pytest.approx(tau, abs=0.01)
    assert stats.kstest(z[:, -1], "norm")[0] < 0.01


@pytest.mark.parametrize(
    "copula, cdf",
    [
        (ClaytonCopula(2), lambda v: (np.sum(v**-2.0) - 2) ** -0.5),
        (GumbelCopula(2), lambda v: np.exp(-np.linalg.norm(np.log(v)))),
        (FrankCopula(3), lambda v: -np.log1p(np.expm1(-3 * v).prod() / np.expm1(-3) ** 2) / 3),
    ],
)
def test_archimedean_conditionals_match_the_textbook_cdf(coupled, differences, copula, cdf):
    def mixed_partial(v):
        return differences(lambda v: differences(cdf, v, 1e-3)[0], v, 1e-3)[1]

    v = np.array([0.3, 0.6, 0.45])
    expected = mixed_partial(v) / mixed_partial(np.array([0.3, 0.6, 1.0]))
    assert ndtr(coupled(copula, 3).to_u(stats.norm.ppf(v))[2]) == pytest.approx(expected, rel=1e-7)


def test_far_tails_match_closed_forms(coupled):
    z = np.array([[-9.0, -9.2], [-1.0, -9.0], [-3.0, 9.0], [9.0, 9.2], [9.0, -5.0]])
    a, b = -log_ndtr(z).T
    clayton = -1.5 * np.log1p(np.exp(-2 * a) * np.expm1(2 * b))
    gumbel = -b * b / (a + np.hypot(a, b)) - np.log1p((b / a) ** 2) / 2
    for copula, expected in (ClaytonCopula(2), clayton), (GumbelCopula(2), gumbel):
        assert_allclose(log_ndtr(coupled(copula).to_u(z)[:, 1]), expected, rtol=1e-10)

    # With two degrees of freedom the Student quantile is elementary.
    t = (ndtr(z) - ndtr(-z)) / np.sqrt(2 * ndtr(z) * ndtr(-z))
    given = (t[:, 1] - 0.6 * t[:, 0]) / np.sqrt(0.64 * (2 + t[:, 0] ** 2) / 3)
    u = coupled(StudentCopula(0.6, 2)).to_u(z)[:, 1]
    assert_allclose(ndtr(-np.abs(u)), stats.t.sf(np.abs(given), 3), rtol=1e-9)


def test_frank_tau_matches_the_published_value():
    assert FrankCopula(tau=0.5).theta == pytest.approx(5.7363, abs=1e-4)
    assert FrankCopula(tau=-1e-9).theta == pytest.approx(-9e-9, rel=1e-9, abs=0)


def normal_correlation(at):
    factor = at.marginal_normals(np.eye(at.size)).T
    return factor @ factor.T


@pytest.mark.parametrize(
    "first, second, expected",
    [
        (STANDARD, Normal(mean=1e9, std=1e-3), 0.6),
        (
            Lognormal(mean=1, cov=0.3),
            Lognormal(mean=5, cov=2),
            np.log(1.36) / np.sqrt(np.log(1.09) * np.log(5)),
        ),
        (STANDARD, Lognormal(mean=5, cov=0.8), 0.48 / np.sqrt(np.log(1.64))),
        (STANDARD, stats.lognorm(1), 0.6 * np.sqrt(np.e - 1)),
        (STANDARD, Uniform(lower=0, upper=1), 0.6 * np.sqrt(np.pi / 3)),
        (Uniform(mean=1, std=1), stats.uniform(), 2 * np.sin(0.6 * np.pi / 6)),
    ],
)
def test_nataf_matches_closed_forms(transform, first, second, expected):
    at = transform({"a": first, "b": second}, [Correlation(["a", "b"], 0.6)])
    assert normal_correlation(at)[0, 1] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("rho", [-0.5, 0.8])
@pytest.mark.parametrize(
    "other, tolerance",
    [
        (Weibull(mean=1, cov=1.2), 1e-10),
        (Gamma(mean=1, cov=0.5), 1e-10),
        (Beta(alpha=0.5, beta=0.8), 1e-10),
        (Truncated(STANDARD, lower=0), 1e-10),
        (stats.t(5), 1e-10),
        (stats.triang(0.3), 1e-6),
    ],
)
def test_nataf_gives_the_pearson_correlation(transform, other, tolerance, rho):
    at = transform({"a": other, "b": Gumbel(mean=3, std=1)}, [Correlation(["a", "b"], rho)])
    u = np.stack(np.meshgrid(np.linspace(-10, 10, 1001), np.linspace(-10, 10, 41)), -1)
    u = u.reshape(-1, 2)
    covariance = np.cov(at.to_x(u).T, aweights=stats.norm.pdf(u).prod(axis=1), ddof=0)
    assert covariance[0, 1] / np.sqrt(covariance[0, 0]) == pytest.approx(rho, abs=tolerance)


@pytest.mark.parametrize("spread, expected", [("cov", -17.055953), ("std", -20.016180)])
def test_correlated_lognormal_score(transform, spread, expected):
    """Lee and Rahman (2022), Table 1, with its misprints corrected."""
    pair = {"x": Lognormal(mean="d", **{spread: 0.15})}
    at = transform(pair, [Correlation(["x"], 0.7982)], shapes={"x": (2,)}, d=[1, 1])
    assert at.score(at.to_u([0.8, 0.9]))[0] == pytest.approx(expected, abs=1e-6)


def test_overlapping_correlations_merge_in_any_order(transform):
    variables = {"a": STANDARD, "b": Normal(mean=[0, 0], std=1), "c": STANDARD}
    matrix = [[1, 0.1, 0.2], [0.1, 1, 0.5], [0.2, 0.5, 1]]
    statements = [
        Correlation(["c", "b"], matrix),
        Correlation("b", 0.5),
        Correlation(["a", "c"], -0.3),
    ]
    expected = [[1, 0, 0, -0.3], [0, 1, 0.5, 0.1], [0, 0.5, 1, 0.2], [-0.3, 0.1, 0.2, 1]]
    for order in statements, statements[::-1]:
        assert_allclose(transform(variables, order).to_x(np.eye(4)).T, np.linalg.cholesky(expected))


def test_nataf_is_solved_again_only_when_a_shape_may_change(make_law):
    variables = {"a": Normal(mean="m", std=1), "b": Weibull(mean="w", std=1)}
    law, _ = make_law(variables, [Correlation(["a", "b"], 0.5)], m=1, w=2)
    first, moved, reshaped = (law.at(p).blocks[0].copula for p in ([1, 2], [5, 2], [5, 3]))
    assert first is moved
    assert first.factor[1, 0] != reshaped.factor[1, 0]


def test_a_correlation_can_become_unattainable(make_law):
    variables = {"a": STANDARD, "b": Lognormal(mean="m", std=1)}
    law, p = make_law(variables, [Correlation(["a", "b"], 0.9)], m=5)
    law.at(p)
    with pytest.raises(ValueError, match=r"attain only -0.8326 to 0.8326"):
        law.at([1.0])


@pytest.mark.parametrize(
    "dependence, message",
    [
        ([Correlation(["e", "f"], -0.7)], r"'e' and 'f' cannot have .* -0.7: .* -0.6449 to 1.0000"),
        ([Correlation(["e", "f", "g"], -0.45)], "After the Nataf adjustment .* not positive def"),
        ([Correlation(["a", "b", "e"], -0.5)], "smallest eigenvalue"),
        ([Correlation(["a", "b"], 0.9), Correlation(["b", "e"], 0.9)], "zero for pairs not stated"),
        ([Correlation(["a", "b"], 0.1), Correlation(["b", "a"], 0.2)], "twice, as 0.1 and as 0.2"),
        ([Correlation(["a", "heavy"], 0.1)], "variance of 'heavy' is infinite"),
        ([Correlation(["a", "heavi"], 0.1)], "Did you mean 'heavy'"),
        ([Correlation(["a"], 0.1)], "two or more entries"),
        ([Correlation(["a", "b"], np.eye(3))], "3 by 3 matrix, but the variables have 2 entries"),
        ([Correlation(["field"], 0.1)], "1001 entries .* limit is 1000"),
        ([Coupling(["a", "b"], FrankCopula(1)), Correlation(["b", "e"], 0.1)], "'b' is coupled"),
        ([Coupling(["a", "b", "e"], FrankCopula(-1))], "only two entries, not 3"),
        ([Coupling(["a", "b", "e"], GaussianCopula(-0.6))], "not positive definite"),
    ],
)
def test_the_law_refuses_bad_dependence(make_law, dependence, message):
    variables = {"a": Normal(mean="m", std=1), "b": STANDARD, "field": STANDARD}
    variables |= dict.fromkeys("efg", Exponential(mean=1)) | {"heavy": stats.t(2)}
    with pytest.raises(ValueError, match=message):
        make_law(variables, dependence, shapes={"field": (1001,)}, m=0)


@pytest.mark.parametrize(
    "build, error, message",
    [
        (lambda: Correlation(["a", "b"], 1), ValueError, "compute the other from it"),
        (lambda: Correlation(["a", "b"], np.nan), ValueError, "between -1 and 1, not nan"),
        (lambda: Correlation(["a", "b"], "r"), TypeError, "only the parameters of a distribution"),
        (lambda: Correlation(["a", "b"], [0.1, 0.2]), ValueError, "square matrix"),
        (lambda: Correlation(["a", "b"], [[4, 0], [0, 1]]), ValueError, "ones on its diagonal"),
        (lambda: Correlation(["a", "b"], [[1, 0.5], [0, 1]]), ValueError, "symmetric"),
        (lambda: Correlation("x", 1.9 * np.eye(3) - 0.9), ValueError, "eigenvalue is -0.8"),
        (lambda: Correlation(["a", "a"], 0.1), ValueError, "'a' is named twice"),
        (lambda: Correlation({"a", "b"}, 0.1), TypeError, "give a list"),
        (lambda: Coupling(["a", "b"], 0.5), TypeError, "coupled by a copula such as"),
        (lambda: GaussianCopula(0.5, tau=0.5), TypeError, "exactly one of rho and tau"),
        (lambda: StudentCopula(0.5), TypeError, "df must be a real number"),
        (lambda: StudentCopula(0.5, 0), ValueError, "df must be at least 1"),
        (lambda: ClaytonCopula(-0.5), ValueError, "For negative dependence use"),
        (lambda: GumbelCopula(tau=1), ValueError, "tau=1 is out of range"),
        (lambda: FrankCopula(0), ValueError, "nonzero theta"),
        (lambda: FrankCopula("theta"), TypeError, "theta must be a number"),
    ],
)
def test_bad_statements_are_refused_at_once(build, error, message):
    with pytest.raises(error, match=message):
        build()
