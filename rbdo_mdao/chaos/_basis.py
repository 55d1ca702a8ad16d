"""Polynomials orthonormal under any dependent law (Lee and Rahman 2022)."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy.linalg import lapack, solve_triangular

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.chaos._family import Family
from rbdo_mdao.chaos._moments import is_independent, law_moments, marginal_family, sample_moments
from rbdo_mdao.chaos._samples import as_points, as_table, as_weights, require_degrees
from rbdo_mdao.chaos._terms import SMALLER, as_terms
from rbdo_mdao.probability._law import Transform

MAX_DEPENDENT_TERMS = 4_000


class Basis:
    """Products of each marginal's orthonormal polynomials, whitened by their moment matrix.

    The paper whitens monomials. These products span the same space and give the same basis,
    from a far better conditioned matrix. The whitening waits until something needs it: the
    values, gradients and moments of a fit do not.

    Attributes
    ----------
    terms
        The exponents of each polynomial's leading term, with shape (L, N).
    family
        The polynomials of the marginals.
    """

    def __init__(
        self, family: Family, terms: Indices, moments: Callable[[Indices], Array] | None
    ) -> None:
        self.family, self.terms, self._moments = family, terms, moments

    @classmethod
    def of_law(cls, transform: Transform, terms: Indices, *, seed: int = 0) -> "Basis":
        """Return the basis of a law. `seed` serves where the moments must be sampled."""
        terms = as_terms(terms, transform.size)
        family = marginal_family(transform, terms.max(axis=0))
        if is_independent(transform):
            return cls(family, terms, None)
        return cls(family, terms, partial(law_moments, transform, family, seed=seed))

    @classmethod
    def of_samples(cls, x: Array, terms: Indices, weights: Array | None = None) -> "Basis":
        """Return the basis that is orthonormal over the rows of x."""
        x = as_table("x", x)
        terms, weights = as_terms(terms, x.shape[1]), as_weights(weights, len(x))
        require_degrees(x, weights, terms.max(axis=0))
        family = Family.of_points(x, weights, terms.max(axis=0))
        return cls(family, terms, partial(sample_moments, x, weights, family))

    def __call__(self, x: Array) -> Array:
        """Return the L polynomials at n points, with shape (n, L)."""
        products = self.family.products(self.terms, as_points(x, self.terms.shape[1]))
        if self._root is None:
            return products
        return solve_triangular(self._root, products.T, trans="T").T

    def moments(self, terms: Indices) -> Array | None:
        """Return the moment matrix of these terms' products, or None for the identity."""
        if self._moments is None:
            return None
        if len(terms) > MAX_DEPENDENT_TERMS:
            raise ValueError(
                f"The moment matrix of {len(terms):,} terms needs {8e-9 * len(terms) ** 2:.2f} GB; "
                f"dependent inputs allow at most {MAX_DEPENDENT_TERMS:,} terms. {SMALLER}"
            )
        return self._matrix if np.array_equal(terms, self.terms) else self._moments(terms)

    def whiten(self, coefficients: Array) -> Array:
        """Turn coefficients of the family's products into those of this basis."""
        return coefficients if self._root is None else self._root @ coefficients

    @cached_property
    def _matrix(self) -> Array:
        assert self._moments is not None
        return self._moments(self.terms)

    @cached_property
    def _root(self) -> Array | None:
        matrix = self.moments(self.terms)
        if matrix is None:
            return None
        root, failed = lapack.dpotrf(matrix)
        if failed or not lapack.dpocon(root, np.abs(matrix).sum(axis=0).max())[0] > 1e-13:
            raise ValueError(
                f"The basis of {len(self.terms)} terms is ill-conditioned: the inputs are almost "
                f"functions of each other, or are known from too few samples. {SMALLER}"
            )
        return root
