"""Polynomials in one variable at a time, and their products."""

from dataclasses import dataclass

import numpy as np

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.chaos._terms import lowered


@dataclass(frozen=True)
class Family:
    """For each variable, p[0] = 1 and b[k+1] p[k+1] = (x - a[k]) p[k] - b[k] p[k-1].

    `a` has shape (order, N) and `b` has shape (order + 1, N). Powers of x are never formed, so
    a mean far from zero costs no accuracy.
    """

    a: Array
    b: Array

    @classmethod
    def of_points(cls, x: Array, weights: Array, degrees: Indices, order: int = 1) -> "Family":
        """Return the family orthonormal on each column of x, up to that column's degree.

        This is Stieltjes's procedure. The weights sum to one. The family reaches at least `order`.
        """
        order = max(degrees.max(), order)
        a, b = np.zeros((order, x.shape[1])), np.ones((order + 1, x.shape[1]))
        previous, current = np.zeros_like(x), np.ones_like(x)
        for k in range(order):
            density = weights[:, None] * current**2
            a[k] = np.where(k < np.maximum(degrees, 1), (density * x).sum(axis=0), a[0])
            following = (x - a[k]) * current - b[k] * previous
            norm = np.sqrt(weights @ following**2)
            # Past a column's degree the points may define no polynomial, and any will serve.
            b[k + 1] = np.where((k < np.maximum(degrees, 1)) & (norm > 0), norm, b[k])
            previous, current = current, following / b[k + 1]
        return cls(a, b)

    @property
    def order(self) -> int:
        return len(self.a)

    def select(self, variables: Indices) -> "Family":
        return Family(self.a[:, variables], self.b[:, variables])

    def up_to(self, order: int) -> "Family":
        order = max(order, 1)
        return Family(self.a[:order], self.b[: order + 1])

    def values(self, x: Array) -> Array:
        """Return p[k] of variable i at n points in row k N + i, with n columns."""
        columns = np.ascontiguousarray(x.T)
        a, b = self.a[..., None], self.b[..., None]
        p = np.empty((self.order + 1, *columns.shape), dtype=x.dtype)
        p[0] = 1
        for k in range(self.order):
            following = np.subtract(columns, a[k], out=p[k + 1])
            if k:
                following *= p[k]
                following -= b[k] * p[k - 1]
            following *= 1 / b[k + 1]
        return p.reshape(len(p) * len(columns), len(x))

    def products(self, terms: Indices, x: Array) -> Array:
        """Return each term's product of polynomials at each point, with shape (n, L)."""
        return multiply(self.values(x), factors(terms)).T

    def times_x(self, order: int) -> Array:
        """Return J, with shape (N, order + 1, order + 1), such that x p[k] = sum J[k, j] p[j].

        Rows from the family's own order on are left at zero.
        """
        jacobi = np.zeros((self.a.shape[1], order + 1, order + 1))
        for k in range(min(order, self.order)):
            jacobi[:, k, k], jacobi[:, k, k + 1] = self.a[k], self.b[k + 1]
            if k:
                jacobi[:, k, k - 1] = self.b[k]
        return jacobi

    def connection(self, times_x: Array) -> Array:
        """Return C such that p[k] = sum C[k, j] q[j], given how x multiplies the family q."""
        first = np.zeros_like(times_x)
        first[:, 0, 0] = 1
        return self._recur(times_x, first, np.zeros_like(times_x))

    def derivative(self) -> Array:
        """Return D such that dp[k]/dx = sum D[k, j] p[j]."""
        jacobi = self.times_x(self.order)
        identity = np.broadcast_to(np.eye(self.order + 1), jacobi.shape)
        return self._recur(jacobi, np.zeros_like(jacobi), identity)

    def _recur(self, times_x: Array, rows: Array, source: Array) -> Array:
        """Run the recurrence on vectors of coefficients, adding `source` at each step."""
        for k in range(self.order):
            shifted = times_x - self.a[k, :, None, None] * np.eye(self.order + 1)
            following = np.einsum("ij,ijl->il", rows[:, k], shifted) + source[:, k]
            if k:
                following -= self.b[k, :, None] * rows[:, k - 1]
            rows[:, k + 1] = following / self.b[k + 1, :, None]
        return rows


def factors(terms: Indices) -> Indices:
    """Return, in each column, the rows of `Family.values` whose product is that term."""
    rows, variables = np.nonzero(terms)
    place = np.arange(rows.size) - np.searchsorted(rows, rows)
    table = np.zeros((place.max(initial=0) + 1, len(terms)), dtype=np.intp)
    table[place, rows] = terms[rows, variables] * terms.shape[1] + variables
    return table


def multiply(values: Array, table: Indices) -> Array:
    """Return the products that a table of `factors` describes, with shape (L, n)."""
    product = values[table[0]]
    for rows in table[1:]:
        product *= values[rows]
    return product


def substitute(terms: Indices, coefficients: Array, connection: Array) -> Array:
    """Return the coefficients, with shape (L, K), of the same polynomials in another family."""
    below = lowered(terms)
    result = coefficients.copy()
    for i, matrix in enumerate(connection):
        rows = np.flatnonzero(terms[:, i])
        given, degrees = result[rows], terms[rows, i]
        result[rows] *= matrix[degrees, degrees, None]
        add_lower(result, given, rows, degrees, below[:, i], matrix)
    return result


def add_lower(
    total: Array, given: Array, rows: Indices, degrees: Indices, below: Indices, matrix: Array
) -> None:
    """Add what the part of `matrix` below its diagonal makes of one variable in these rows."""
    for drop in range(1, degrees.max(initial=0) + 1):
        left = degrees >= drop
        rows, degrees, given = below[rows[left]], degrees[left], given[left]
        total[rows] += matrix[degrees, degrees - drop, None] * given
