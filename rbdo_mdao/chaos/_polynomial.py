"""Polynomials with several outputs, arranged for evaluation at many points."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.chaos._family import Family, add_lower, factors, multiply, substitute
from rbdo_mdao.chaos._terms import lowered

# The numbers held for one block of points: few enough to stay in the processor's cache.
_BLOCK = 600_000
# The most points in a block. NumPy copies rows of up to 4096 entries when it broadcasts over them.
_POINTS = 5000
# The cost of an elementwise product, in multiplications within a matrix product.
_ELEMENTWISE = 15


class _Scheme(NamedTuple):
    """A way to evaluate, with its cost and the numbers it holds, both for one point."""

    cost: int
    width: int
    build: Callable[[], Callable[[Array], Array]]


@dataclass(frozen=True)
class Polynomial:
    """Sums of a family's products. `coefficients` has a row per term and a column per output."""

    family: Family
    terms: Indices
    coefficients: Array

    def __call__(self, x: Array) -> Array:
        evaluate, step = self._evaluator
        y = np.empty((len(x), self.coefficients.shape[1]), dtype=x.dtype)
        for start in range(0, len(x), step):
            y[start : start + step] = evaluate(x[start : start + step])
        return y

    def in_family(self, family: Family) -> "Polynomial":
        """Return the same polynomials as sums of another family's products."""
        connection = self.family.connection(family.times_x(self.family.order))
        return Polynomial(family, self.terms, substitute(self.terms, self.coefficients, connection))

    @cached_property
    def derivative(self) -> "Polynomial":
        """The polynomials whose output k N + i is the slope of output k in variable i."""
        below = lowered(self.terms)
        slopes = np.zeros((*self.coefficients.shape, self.terms.shape[1]))
        for i, matrix in enumerate(self.family.derivative()):
            rows = np.flatnonzero(self.terms[:, i])
            given, degrees = self.coefficients[rows], self.terms[rows, i]
            add_lower(slopes[..., i], given, rows, degrees, below[:, i], matrix)
        kept = np.unique(np.maximum(below, 0))
        return Polynomial(self.family, self.terms[kept], slopes[kept].reshape(kept.size, -1))

    @cached_property
    def _evaluator(self) -> tuple[Callable[[Array], Array], int]:
        size = self.terms.shape[1]
        schemes = [self._factored(size), self._factored(size // 2)]
        if self.terms[-1].sum() <= 2:
            schemes.append(self._quadratic())
        best = min(schemes, key=lambda scheme: scheme.cost)
        return best.build(), min(max(_BLOCK // best.width, 64), _POINTS)

    def _factored(self, cut: int) -> _Scheme:
        """Evaluate as l' C r, with l the products of the variables before `cut`, r of the rest."""
        before = np.arange(self.terms.shape[1]) < cut
        left, in_left = np.unique(factors(self.terms * before), axis=1, return_inverse=True)
        right, in_right = np.unique(factors(self.terms * ~before), axis=1, return_inverse=True)
        outputs, lefts, rights = self.coefficients.shape[1], left.shape[1], right.shape[1]

        def build() -> Callable[[Array], Array]:
            table = np.zeros((outputs, rights, lefts))
            table[:, in_right.ravel(), in_left.ravel()] = self.coefficients.T
            matrix = table.reshape(-1, lefts)

            def evaluate(x: Array) -> Array:
                values = self.family.values(x)
                partial = (matrix @ multiply(values, left)).reshape(outputs, rights, -1)
                return np.einsum("krn,rn->nk", partial, multiply(values, right))

            return evaluate

        passes = 2 * (left.size + right.size) + outputs * rights
        width = lefts + (outputs + 1) * rights + self.family.b.size
        return _Scheme(_ELEMENTWISE * passes + outputs * rights * lefts, width, build)

    def _quadratic(self) -> _Scheme:
        """Evaluate as c + t' (g + H t), with t the distance from the family's centre."""
        size, outputs = self.terms.shape[1], self.coefficients.shape[1]

        def build() -> Callable[[Array], Array]:
            centre, order = self.family.a[0], self.family.order
            times_x = centre[:, None, None] * np.eye(order + 1) + np.eye(order + 1, k=1)
            powers = substitute(self.terms, self.coefficients, self.family.connection(times_x))
            degrees, used = self.terms.sum(axis=1), self.terms > 0
            first, last = used.argmax(axis=1), size - 1 - used[:, ::-1].argmax(axis=1)
            slope, curvature = np.zeros((size, outputs)), np.zeros((size, outputs, size))
            slope[first[degrees == 1]] = powers[degrees == 1]
            curvature[first[degrees == 2], :, last[degrees == 2]] = powers[degrees == 2]
            matrix = curvature.reshape(size, -1)

            def evaluate(x: Array) -> Array:
                t = x - centre
                bent = (t @ matrix).reshape(len(t), outputs, size)
                return np.einsum("nki,ni->nk", bent, t) + t @ slope + powers[0]

            return evaluate

        return _Scheme(size * outputs * (size + _ELEMENTWISE), size * (outputs + 2), build)
