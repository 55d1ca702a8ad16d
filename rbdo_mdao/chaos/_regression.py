"""Weighted least squares on products of polynomials, with leave-one-out residuals."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack, qr, solve_triangular
from scipy.special import gammaln

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.chaos._family import Family
from rbdo_mdao.chaos._terms import MAX_ENTRIES, SMALLER, lowered

# A relative mean square error that only round-off explains.
EXACT = 1e-24
FEWEST_SPARSE_POINTS = 4


class Solution(NamedTuple):
    """The fit of one output."""

    terms: Indices
    coefficients: Array
    loo_residuals: Array
    loo_error: float


class IllConditioned(ValueError):
    """The points do not tell the terms apart."""


class Regression:
    """Fits to fixed data, in polynomials orthonormal on the data's own columns.

    Those span the same space as any law's basis, and stay well conditioned when the points lie
    far out in the law's tail.
    """

    def __init__(self, x: Array, y: Array, weights: Array, degrees: Indices) -> None:
        self.x, self.weights, self.count = x, weights, int(np.count_nonzero(weights))
        self.family = Family.of_points(x, weights, degrees)
        # Taking one of the values away leaves exact zeros of a constant output.
        self._offset = y[weights.argmax()]
        self._y = y - self._offset
        self._variance = weights @ (self._y - weights @ self._y) ** 2
        self._roots = np.sqrt(weights)

    def dense(self, terms: Indices) -> list[Solution]:
        """Fit every output on all the terms, by one QR factorization."""
        if self.count <= len(terms):
            raise ValueError(
                f"{self.count} samples are too few for {len(terms)} terms: at least "
                f"{len(terms) + 1} are needed, and {3 * len(terms)} are advisable. Add samples, "
                "lower the order or the interaction, or set sparse=True."
            )
        products = self._products(terms)
        q, r = qr(self._roots[:, None] * products, mode="economic", check_finite=False)
        # SciPy 1.13 has no estimate for a triangle, but r is its own LU factorization.
        if not lapack.dgecon(r, np.abs(r).sum(axis=0).max())[0] > 1e-12:
            raise IllConditioned(
                f"The fit of {len(terms)} terms is ill-conditioned: in these samples some inputs "
                "are almost functions of the others. Spread the samples, or lower the order."
            )
        coefficients = solve_triangular(r, q.T @ (self._roots[:, None] * self._y))
        residuals, leverage = self._y - products @ coefficients, np.einsum("nl,nl->n", q, q)
        return [
            self._solution(k, terms, coefficients[:, k], _left_out(residuals[:, k], leverage))
            for k in range(self._y.shape[1])
        ]

    def sparse(self, terms: Indices, outputs: Indices) -> list[Solution]:
        """Fit each of these outputs on its own choice among the terms."""
        if self.count < FEWEST_SPARSE_POINTS:
            raise ValueError(
                f"{self.count} samples are too few for a sparse fit, which needs at least "
                f"{FEWEST_SPARSE_POINTS}. Add samples."
            )
        products, below = self._products(terms), lowered(terms)
        scaled = products * self._roots[:, None]
        norms = np.maximum(np.linalg.norm(scaled, axis=0), 1e-8)
        scaled /= norms
        divisors = [row[row >= 0].tolist() for row in below]
        # Terms of one degree and one number of variables are of a kind.
        kinds = terms.sum(axis=1) * terms.sum(axis=1).max() + np.count_nonzero(terms, axis=1)
        solutions = []
        for k in outputs:
            chosen, coefficients, leverage = self._pursue(scaled, divisors, kinds, k)
            coefficients /= norms[chosen]
            left_out = _left_out(self._y[:, k] - products[:, chosen] @ coefficients, leverage)
            left_out *= np.sqrt(self._optimism(kinds[chosen], kinds))
            order = np.argsort(chosen)
            solutions.append(self._solution(k, terms[chosen[order]], coefficients[order], left_out))
        return solutions

    def _pursue(
        self, columns: Array, divisors: list[list[int]], kinds: Indices, output: int
    ) -> tuple[Indices, Array, Array]:
        """Return the terms, coefficients and leverages of an orthogonal matching pursuit.

        Terms enter in growing batches, each with its divisors, while the error falls.
        """
        total = columns.shape[1]
        most = min(total, 2 * self.count // 3)
        target = self._roots * self._y[:, output]
        q, r = np.empty((len(target), most), order="F"), np.zeros((most, most))
        residual, leverage = target.copy(), np.zeros(len(target))
        chosen: list[int] = []
        barred = np.zeros(total, dtype=bool)
        # The best of m useless terms explains about 2 log(m) / n of what is left.
        luck = 2 * np.log(np.bincount(kinds)[kinds]) / self.count
        batch, stale = [0], 0
        least, size, kept = np.inf, 1, self.weights
        while batch and stale < 4 and least > EXACT * self._variance[output]:
            old, new = slice(len(chosen)), slice(len(chosen), len(chosen) + len(batch))
            block, r[old, new] = columns[:, batch], 0
            # Gram-Schmidt done twice is orthogonal to round-off.
            for _ in range(2):
                overlap = q[:, old].T @ block
                block -= q[:, old] @ overlap
                r[old, new] += overlap
            q[:, new], r[new, new] = qr(block, mode="economic", check_finite=False)
            redundant = np.abs(np.diag(r[new, new])) < 1e-9
            if redundant.any():
                barred[batch[redundant.argmax()]] = True
            else:
                chosen += batch
                residual -= q[:, new] @ (q[:, new].T @ residual)
                leverage = leverage + (q[:, new] ** 2).sum(axis=1)
                error = (_left_out(residual, leverage) ** 2).sum()
                error *= self._optimism(kinds[chosen], kinds)
                # A start that explains little is no reason to stop: many terms may share evenly.
                stale += error > 1.2 * least or least < 0.5 * self._variance[output]
                if error < least:
                    least, size, kept, stale = error, len(chosen), leverage, 0
            scores = (residual @ columns) ** 2 - luck * (residual @ residual)
            batch = _next_batch(scores, chosen, barred, divisors, most)
        coefficients = solve_triangular(r[:size, :size], q[:, :size].T @ target)
        return np.array(chosen[:size]), coefficients, kept

    def _optimism(self, chosen: Indices, offered: Indices) -> float:
        """Return by what factor the best choice of terms would seem to explain pure noise.

        A left-out point has still helped to choose the terms. The factor is the penalty of the
        extended Bayesian information criterion on the number of choices within each kind.
        """
        total = np.bincount(offered)
        taken = np.bincount(chosen, minlength=total.size)
        log_choices = (gammaln(total + 1) - gammaln(taken + 1) - gammaln(total - taken + 1)).sum()
        return float(np.exp(2 * log_choices / self.count))

    def _products(self, terms: Indices) -> Array:
        if (entries := len(self.x) * len(terms)) > MAX_ENTRIES:
            raise ValueError(
                f"A fit of {len(terms):,} terms to {len(self.x):,} samples needs a matrix of "
                f"{8e-9 * entries:.1f} GB, and the limit is {8e-9 * MAX_ENTRIES:.1f} GB. {SMALLER}"
            )
        return self.family.products(terms, self.x)

    def _solution(self, k: int, terms: Indices, coefficients: Array, left_out: Array) -> Solution:
        error = self.weights @ left_out**2 / self._variance[k] if self._variance[k] else 0.0
        constant = self._offset[k] * (np.arange(len(terms)) == 0)
        return Solution(terms, coefficients + constant, left_out, float(error))


def _left_out(residuals: Array, leverage: Array) -> Array:
    free = 1 - leverage
    return np.divide(residuals, free, out=np.full(free.shape, np.inf), where=free > 1e-13)


def _next_batch(
    scores: Array,
    chosen: list[int],
    barred: NDArray[np.bool_],
    divisors: list[list[int]],
    most: int,
) -> list[int]:
    """Return the best-scoring terms with the divisors they lack, in rising degree."""
    wanted = min(1 + len(chosen) // 4, most - len(chosen))
    taken = set(chosen)
    batch: list[int] = []
    for term in np.argsort(-scores).tolist():
        if len(batch) >= wanted:
            break
        lacking, frontier = set(), {term} - taken
        while frontier:
            lacking |= frontier
            frontier = {below for each in frontier for below in divisors[each]} - taken
        if len(taken) + len(lacking) <= most and not any(barred[each] for each in lacking):
            taken |= lacking
            batch += lacking
    return sorted(batch)
