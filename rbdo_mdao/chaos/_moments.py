"""The moment matrix E[P P'] of products P of the marginals' orthonormal polynomials."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.chaos._family import Family, substitute
from rbdo_mdao.chaos._samples import require_degrees
from rbdo_mdao.chaos._terms import lowered, positions, union
from rbdo_mdao.probability.dependence._rosenblatt import GaussianMap
from rbdo_mdao.probability.dependence._samples import JointBlockAt
from rbdo_mdao.probability.joint._blocks import BlockAt
from rbdo_mdao.probability.joint._conditional import ConditionalBlockAt
from rbdo_mdao.probability.joint._law import AnyBlockAt, Transform

# The trapezoidal rule in z converges geometrically for a smooth x(z), and copes with kinks.
_NODES = np.arange(-224, 225) / 16
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
# Steps and radii of that rule for dependent blocks small enough for a grid.
_GRIDS = {1: (1 / 16, 12.0), 2: (1 / 6, 11.0), 3: (0.4, 9.0)}
_SOBOL_POINTS = 2**16


def marginal_family(transform: Transform, degrees: Indices) -> Family:
    """Return the polynomials orthonormal under each marginal distribution."""
    order = max(degrees.max(), 1)
    a, b = np.empty((order, transform.size)), np.empty((order + 1, transform.size))
    for block in transform.blocks:
        columns = np.arange(transform.size)[block.columns]
        if isinstance(block, JointBlockAt):
            x, weights = _table(block)
            require_degrees(x, weights, degrees[columns], columns)
        elif isinstance(block, ConditionalBlockAt):
            u, weights = _normal_rule(columns.size, 0)
            x = block.to_x(u)
        else:
            x = block.marginals.to_x(np.repeat(_NODES[:, None], columns.size, axis=1))
            weights = _WEIGHTS
        own = Family.of_points(x, weights, degrees[columns], order)
        if isinstance(block, BlockAt):
            _require_light_tails(own, x, degrees[columns], columns)
        a[:, columns], b[:, columns] = own.a, own.b
    return Family(a, b)


def is_independent(transform: Transform) -> bool:
    return all(isinstance(block, BlockAt) and block.copula is None for block in transform.blocks)


def law_moments(transform: Transform, family: Family, terms: Indices, seed: int) -> Array:
    """Return the moment matrix under a law, as the product of those of its independent blocks."""
    matrix = np.ones((len(terms), len(terms)))
    for block in transform.blocks:
        columns = np.arange(transform.size)[block.columns]
        own = union(terms[:, columns])
        rows = positions(terms[:, columns], own)
        if isinstance(block, BlockAt) and block.copula is None:
            matrix *= rows[:, None] == rows
        else:
            matrix *= _block_moments(block, family.select(columns), own, seed)[np.ix_(rows, rows)]
    return matrix


def sample_moments(x: Array, weights: Array, family: Family, terms: Indices) -> Array:
    """Return the moment matrix of weighted points."""
    matrix = np.zeros((len(terms), len(terms)))
    for start in range(0, len(x), 1024):
        rows = slice(start, start + 1024)
        scaled = family.products(terms, x[rows]) * np.sqrt(weights[rows, None])
        matrix += scaled.T @ scaled
    return matrix


def _table(block: JointBlockAt) -> tuple[Array, Array]:
    """Return every row of a law that is given by samples, and their weights."""
    count = len(block._block.rows)
    return block.to_x(ndtri((np.arange(count)[:, None] + 0.5) / count)), np.full(count, 1 / count)


def _require_light_tails(family: Family, x: Array, degrees: Indices, columns: Indices) -> None:
    """Refuse a polynomial whose variance comes from where the rule or the marginal's map ends."""
    far = np.abs(_NODES[:, None])
    ends = (far > 13) | ((far > 6) & ((x == x[0]) | (x == x[-1])))
    highest = family.values(x)[degrees * columns.size + np.arange(columns.size)].T
    for i in np.flatnonzero(~(_WEIGHTS @ (ends * highest**2) < 1e-3))[:1]:
        raise ValueError(
            f"The tail of input {columns[i]} is too heavy for degree {degrees[i]}: such a "
            "polynomial has no variance that can be computed. Lower the order, or truncate "
            "the distribution."
        )


def _block_moments(block: AnyBlockAt, family: Family, terms: Indices, seed: int) -> Array:
    if isinstance(block, JointBlockAt):
        return sample_moments(*_table(block), family, terms)
    size = terms.shape[1]
    if isinstance(block, BlockAt) and isinstance(block.copula, GaussianMap):
        factor = block.marginal_normals(np.eye(size))
        correlation = factor.T @ factor
        x = block.marginals.to_x(np.repeat(np.arange(-6.0, 7.0)[:, None], size, axis=1))
        if _is_straight(x):
            return _normal_moments(correlation, terms)
        if x.min() > 0 and _is_straight(np.log(x)):
            sigma = np.log(x[-1] / x[0]) / 12
            matrix, error = _lognormal_moments(correlation * np.outer(sigma, sigma), family, terms)
            if error < (1e-9 if size in _GRIDS else 1e-4):
                return matrix
    u, weights = _normal_rule(size, seed)
    return sample_moments(block.to_x(u), weights, family, terms)


def _is_straight(columns: Array) -> bool:
    steps = np.diff(columns, axis=0)
    return bool(np.allclose(steps, steps[0], rtol=1e-9, atol=0))


def _normal_moments(correlation: Array, terms: Indices) -> Array:
    """Return the moments of products of Hermite polynomials, by Stein's lemma.

    E[z_i f] = sum_j R_ij E[df/dz_j] gives each row from those of the term's divisors.
    """
    below, roots = lowered(terms), np.sqrt(terms)
    rows, variables = np.nonzero(terms)
    divisors, slopes = below[rows, variables], roots[rows, variables]
    others = correlation - np.eye(len(correlation))
    matrix = np.zeros((len(terms), len(terms)))
    matrix[0, 0] = 1
    # The first pass finds the means, in column 0, which the second needs as row 0.
    for _ in range(2):
        for row in range(1, len(terms)):
            i = terms[row].argmax()
            parent = below[row, i]
            j = np.flatnonzero(terms[parent])
            own = (others[i, j] * roots[parent, j]) @ matrix[below[parent, j]]
            paired = correlation[i, variables] * slopes * matrix[parent, divisors]
            matrix[row] = (own + np.bincount(rows, paired, len(terms))) / roots[row, i]
        matrix[0] = matrix[:, 0]
    return matrix


def _lognormal_moments(covariance: Array, family: Family, terms: Indices) -> tuple[Array, float]:
    """Return the moments through those of the powers of x / mean, and a bound on round-off.

    The powers cancel badly when the spread is small and the degree high.
    """
    cross = terms @ covariance @ terms.T
    own = (np.diag(cross) - terms @ np.diag(covariance)) / 2
    powers = np.exp(cross + own[:, None] + own)
    times_x = family.a[0, :, None, None] * np.eye(family.order + 1, k=1)
    change = substitute(terms, np.eye(len(terms)), family.connection(times_x))
    largest = (np.abs(change) * (powers @ np.abs(change))).sum(axis=0).max()
    return change.T @ powers @ change, float(largest * np.finfo(float).eps)


def _normal_rule(size: int, seed: int) -> tuple[Array, Array]:
    """Return points and weights that integrate over independent standard normals."""
    if size in _GRIDS:
        step, radius = _GRIDS[size]
        axis = step * np.arange(-int(radius / step), int(radius / step) + 1)
        u = np.stack(np.meshgrid(*[axis] * size), axis=-1).reshape(-1, size)
        u = u[np.linalg.norm(u, axis=1) <= radius]
        weights = np.exp(-(u**2).sum(axis=1) / 2)
    else:
        # Half a step of Sobol's lattice keeps every point off the cube's faces.
        u = ndtri(qmc.Sobol(size, seed=seed).random(_SOBOL_POINTS) + 2.0**-31)
        weights = np.ones(len(u))
    return u, weights / weights.sum()
