"""Terms, and orthonormality judged by rules and samples that the basis has not seen."""

from itertools import product

import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermegauss, hermevander
from numpy.testing import assert_allclose
from scipy import special, stats

import rbdo_mdao as rb
from rbdo_mdao.chaos._basis import Basis
from rbdo_mdao.chaos._terms import count_terms, terms
from rbdo_mdao.probability.dependence._samples import Joint
from rbdo_mdao.probability.dependence._statements import Correlation, Coupling


def departure(basis, x, weights=None):
    """Return how far the basis's moment matrix over these points is from the identity."""
    values = basis(x)
    weights = np.ones(len(x)) if weights is None else weights
    return abs((values.T * weights) @ values / weights.sum() - np.eye(len(basis.terms))).max()


def gauss_rule(law, count):
    nodes, weights = hermegauss(count)
    index = np.indices([count] * law.size).reshape(law.size, -1).T
    return law.to_x(nodes[index]), weights[index].prod(axis=1)


@pytest.mark.parametrize("size, order, width", [(1, 5, None), (3, 0, None), (4, 4, 2), (3, 5, 7)])
def test_terms_match_enumeration(size, order, width):
    expected = [
        row
        for row in product(range(order + 1), repeat=size)
        if sum(row) <= order and np.count_nonzero(row) <= (width or size)
    ]
    found = terms(size, order, width)
    assert sorted(map(tuple, found)) == expected
    assert count_terms(size, order, width) == len(expected)
    assert (np.diff(found.sum(axis=1)) >= 0).all()


def test_normal_basis_is_hermite(law_of):
    z = np.linspace(-4, 4, 9)
    basis = Basis.of_law(law_of([rb.Normal(mean=2e11, std=1e9)]), terms(1, 8))
    expected = hermevander(z, 8) / np.sqrt(special.factorial(np.arange(9)))
    assert_allclose(basis(2e11 + 1e9 * z[:, None]), expected, atol=1e-10)


NORMALS = [rb.Normal(mean=2e11, std=1e9), *(rb.Normal(mean=k, std=0.3) for k in range(3))]
LOGNORMALS = [rb.Lognormal(mean=10.0**k, cov=0.15 + 0.02 * k) for k in range(4)]
MIXED = [rb.Gumbel(mean=5, std=1), rb.Weibull(mean=3, cov=0.2), rb.Lognormal(mean=1, cov=0.1)]
MATRIX = [[1, 0.6, -0.3, 0], [0.6, 1, 0.1, 0.2], [-0.3, 0.1, 1, 0.5], [0, 0.2, 0.5, 1]]


@pytest.mark.parametrize(
    "marginals, dependence, order, nodes, tolerance",
    [
        (NORMALS, Correlation(list("abcd"), MATRIX), 5, 6, 1e-9),
        (NORMALS, Correlation(["d", "a"], -0.8), 4, 5, 1e-9),
        (LOGNORMALS, Correlation(list("abcd"), MATRIX), 3, 12, 1e-6),
        ([rb.Lognormal(mean=1, cov=0.01)] * 2, Correlation(["a", "b"], 0.8), 6, 20, 1e-8),
        (MIXED, Correlation(list("abc"), 0.4), 3, 30, 1e-6),
    ],
)
def test_orthonormal_under_a_gauss_rule(law_of, marginals, dependence, order, nodes, tolerance):
    law = law_of(marginals, dependence)
    assert departure(Basis.of_law(law, terms(law.size, order)), *gauss_rule(law, nodes)) < tolerance


@pytest.mark.parametrize("size", [2, 3, 5])
def test_orthonormal_on_fresh_samples_of_a_copula(law_of, size):
    copula = Coupling(list("abcde"[:size]), rb.ClaytonCopula(theta=1.0))
    law = law_of([rb.Uniform(lower=1, upper=2)] * size, copula)
    # Marshall and Olkin's construction shares nothing with the law's own map.
    rng, count = np.random.default_rng(1), 200_000
    x = 1 + 1 / (1 + rng.exponential(size=(count, size)) / rng.exponential(size=(count, 1)))
    assert departure(Basis.of_law(law, terms(size, 2)), x) < 0.03


def test_weighted_samples():
    rng = np.random.default_rng(0)
    x, weights = rng.lognormal(size=(300, 3)).cumsum(axis=1), rng.random(300)
    assert departure(Basis.of_samples(x, terms(3, 3), weights), x, weights) < 1e-8


def test_measured_rows_beside_a_distribution(law_of):
    rows = np.random.default_rng(0).random((40, 2)).cumsum(axis=1)
    law = law_of([rb.Normal(mean=0, std=1)], joints=[Joint(["s", "t"], rows)])
    nodes, weights = hermegauss(4)
    x = np.c_[np.repeat(nodes, 40), np.tile(rows, (4, 1))]
    assert departure(Basis.of_law(law, terms(3, 3)), x, np.repeat(weights, 40)) < 1e-9


def test_refusals(law_of):
    with pytest.raises(ValueError, match=r"order 6 in 50 variables has 32,468,436 .* interaction"):
        terms(50, 6)
    with pytest.raises(ValueError, match=r"order must be an integer of at least 0, not 2\.5"):
        terms(2, 2.5)
    x = np.random.default_rng(0).random((30, 2))
    with pytest.raises(ValueError, match="include every divisor"):
        Basis.of_samples(x, [[0, 0], [1, 1]])
    with pytest.raises(ValueError, match="ill-conditioned"):
        Basis.of_samples(x[:, [0, 0]], terms(2, 2))(x)
    with pytest.raises(ValueError, match="tail of input 1 is too heavy for degree 2"):
        Basis.of_law(law_of([stats.t(30), stats.t(3)]), terms(2, 2))(x)
