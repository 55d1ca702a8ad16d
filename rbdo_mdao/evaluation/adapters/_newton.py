"""Newton's method for a square system whose every residual costs a model run.

Steps are damped and judged by the natural monotonicity test (Deuflhard 2004, section 3.3): the next
correction, taken with the old Jacobian, must be shorter. That needs no scale for the residuals.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm
from openmdao.core.analysis_error import AnalysisError
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.evaluation.adapters._colouring import coloured

# Corrections, relative to the size of the variables:
_CONVERGED = 1e-11  # so that differences of the solution keep five digits
_NOISE = 1e-5  # what a model's own solvers or rounding may leave, once no step gains any more
_NEARBY = 1e-4  # over which a Jacobian stays good
_FAST = 1e-3  # A contraction that shows the Jacobian to be good for another step.
_MOST_STEPS = 60
_LEAST_DAMPING = 1e-4


class NotSolvedError(AnalysisError):
    """Newton's method found no solution."""


@dataclass(frozen=True)
class Root:
    """A solution, and the factors of a Jacobian taken near it."""

    s: Array
    factors: SuperLU


def newton(
    residual: Callable[[Array], Array],
    factorize: Callable[[Array], SuperLU],
    size: Callable[[Array], Array],
    s: Array,
    factors: SuperLU | None = None,
) -> Root:
    """Return the root that `s` leads to. The last call of `residual` is at that root.

    Parameters
    ----------
    residual
        Gives NaN where the model fails.
    factorize
        Factorizes the Jacobian at the point of the last call of `residual`.
    size
        Gives the size against which each variable's correction is measured.
    factors
        Those of a solution nearby.
    """
    r = residual(s)
    if not np.isfinite(r).all():
        raise NotSolvedError("the model gives no residuals at the first guess")
    reach = _NEARBY  # the longest correction for which `factors` still serve
    for _ in range(_MOST_STEPS):
        fresh = factors is None or abs(factors.solve(r) / size(s)).max() > reach
        if fresh:
            factors = factorize(s)
        assert factors is not None
        step = -factors.solve(r)
        length = abs(step / size(s)).max()
        if length <= _CONVERGED:
            return Root(s, factors)
        trusted = fresh and length > _NOISE
        found = _damped(residual, factors, s, step, size(abs(s) + abs(step)), trusted)
        if found is not None:
            s, r, contraction = found
            reach = np.inf if contraction < _FAST else _CONVERGED
            continue
        r = residual(s)
        if fresh and length <= _NOISE:
            return Root(s, factors)
        if fresh:
            raise NotSolvedError("no step of Newton's method comes nearer to a solution")
        factors = None
    raise NotSolvedError(f"Newton's method did not converge in {_MOST_STEPS} steps")


def _damped(
    residual: Callable[[Array], Array],
    factors: SuperLU,
    s: Array,
    step: Array,
    size: Array,
    shorten: bool,
) -> tuple[Array, Array, float] | None:
    """Return the first point along `step` that passes, its residual, and the contraction there."""
    damping, length = 1.0, norm(step / size)
    while damping >= (_LEAST_DAMPING if shorten else 1.0):
        r = residual(s + damping * step)
        if not np.isfinite(r).all():
            damping /= 2
            continue
        following = -factors.solve(r)
        contraction = float(norm(following / size) / length)
        if contraction <= 1 - damping / 4:
            return s + damping * step, r, contraction
        # What the linear model missed estimates the curvature, and so the best damping.
        missed = norm((following - (1 - damping) * step) / size)
        damping *= float(np.clip(damping * length / (2 * missed), 0.1, 0.5))
    return None


class SparseJacobian:
    """A square Jacobian from few products with vectors (Curtis, Powell and Reid 1974).

    The first takes a product for each column, and shows which entries are not zero. Later ones take
    a product for each set of columns that share no row. An entry may have been zero only by chance,
    so one more product tests each result, and the pattern grows if that fails.

    Parameters
    ----------
    rtol
        The relative error of a product.
    """

    def __init__(self, rtol: float) -> None:
        self._rtol = rtol
        self._pattern: sparse.csc_array | None = None
        self._colours: Indices = np.zeros(0, dtype=np.intp)

    def __call__(self, product: Callable[[Array], Array], size: Array) -> sparse.csc_array:
        """Return the matrix. `product` takes vectors of about `size` as rows, and returns rows."""
        if self._pattern is not None and self._colours.max() + 2 < size.size:
            test = size * np.random.default_rng(0).uniform(0.5, 1.0, size.size)
            seeds = size * (self._colours == np.arange(self._colours.max() + 1)[:, None])
            found = product(np.vstack([seeds, test]))
            rows, columns = self._pattern.nonzero()
            entries = found[self._colours[columns], rows] / size[columns]
            matrix = sparse.csc_array((entries, (rows, columns)), shape=self._pattern.shape)
            if (abs(matrix @ test - found[-1]) <= self._rtol * (abs(matrix) @ test)).all():
                return matrix
        columns = (product(one * np.eye(1, size.size, j)) / one for j, one in enumerate(size))
        matrix = sparse.csc_array(sparse.vstack([sparse.csr_array(c) for c in columns]).T)
        pattern = matrix != 0 if self._pattern is None else self._pattern + (matrix != 0)
        if self._pattern is None or pattern.nnz > self._pattern.nnz:
            self._pattern, self._colours = pattern, coloured(pattern.toarray())
        return matrix


def factorized(matrix: sparse.csc_array) -> SuperLU:
    if not np.isfinite(matrix.data).all():
        raise NotSolvedError("the derivatives of the equalities are not finite")
    try:
        return splu(sparse.csc_matrix(matrix))
    except RuntimeError:
        raise NotSolvedError("the equalities do not determine the variables") from None
