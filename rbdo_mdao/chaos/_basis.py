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
from rbdo_mdao.probability.joint._law import Transform

MAX_DEPENDENT_TERMS = 4_000


class Basis:
    """Products of each marginal's orthonormal polynomials, whitened by their moment matrix.

    The paper whitens monic products. Normalizing them first gives the same basis from a matrix
    that is the identity for independent inputs. Nothing is computed until it is needed: the
    values and gradients of a fit need no basis, and its moments need no whitening.

    Attributes
    ----------
    terms
        The exponents of each polynomial's leading term, with shape (L, N).
    """

    def __init__(
        self,
        terms: Indices,
        family: Callable[[Indices], Family],
        moments: Callable[[Family, Indices], Array] | None,
    ) -> None:
        self.terms, self._family, self._moments = terms, family, moments

    @classmethod
    def of_law(cls, transform: Transform, terms: Indices, *, seed: int = 0) -> "Basis":
        """Return the basis of a law. `seed` serves where the moments must be sampled."""
        moments = None if is_independent(transform) else partial(law_moments, transform, seed=seed)
        return cls(as_terms(terms, transform.size), partial(marginal_family, transform), moments)

    @classmethod
    def of_samples(cls, x: Array, terms: Indices, weights: Array | None = None) -> "Basis":
        """Return the basis that is orthonormal over the rows of x."""
        x = as_table("x", x)
        terms, weights = as_terms(terms, x.shape[1]), as_weights(weights, len(x))
        require_degrees(x, weights, terms.max(axis=0))
        return cls(
            terms, partial(Family.of_points, x, weights), partial(sample_moments, x, weights)
        )

    @cached_property
    def family(self) -> Family:
        """The polynomials of the marginals."""
        return self._family(self.terms.max(axis=0))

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
        if np.array_equal(terms, self.terms):
            return self._matrix
        return self._moments(self.family, terms)

    def whiten(self, coefficients: Array) -> Array:
        """Turn coefficients of the family's products into those of this basis."""
        return coefficients if self._root is None else self._root @ coefficients

    @cached_property
    def _matrix(self) -> Array:
        assert self._moments is not None
        return self._moments(self.family, self.terms)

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
