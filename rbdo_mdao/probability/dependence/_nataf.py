"""The Gaussian copula that gives physical variables a stated Pearson correlation.

Expand each standardized variable in orthonormal Hermite polynomials of its z, with
coefficients a[k]. By Mehler's formula, two variables whose z have correlation r then have
Pearson correlation sum(a[k] b[k] r^k). Nataf's double integral so becomes one quadrature for
each variable and the root of one polynomial for each distinct pair.
"""

from functools import cache, cached_property

import numpy as np
from scipy.special import gammaln

from rbdo_mdao._arrays import Array, Indices, Layout
from rbdo_mdao.probability._special import log_phi, solve_increasing
from rbdo_mdao.probability.dependence._rosenblatt import GaussianMap, cholesky
from rbdo_mdao.probability.dependence._statements import listing
from rbdo_mdao.probability.distributions._families import Normal
from rbdo_mdao.probability.joint._batches import BatchAt, Marginals, MarginalsAt, entry_name
from rbdo_mdao.probability.marginals._closed_forms import LognormalMarginal, NormalMarginal

_DEGREES = np.arange(1, 129)[:, None]
# The trapezoidal rule converges as fast as Gauss-Hermite for a smooth x(z), and far faster
# when the density has kinks or jumps.
_NODES = np.arange(-448, 449)[:, None] / 32
_WEIGHTS = np.exp(log_phi(_NODES[:, 0])) / 32


class Nataf:
    """Finds the copula for each value of the inputs, and remembers the last."""

    def __init__(self, pearson: Array, marginals: Marginals) -> None:
        self.pearson, self.marginals = pearson, marginals
        self.pairs = np.nonzero(np.triu(pearson, 1))
        self._last: tuple[bytes, NatafMap] | None = None

        # A normal variable keeps its shape whatever its parameters, so it counts as known.
        known = np.ones(len(pearson), dtype=bool)
        self._fixed_series = np.repeat(_DEGREES == 1, len(pearson), axis=1).astype(float)
        for batch in marginals.batches:
            if batch.fixed is not None:
                self._fixed_series[:, batch.columns] = _hermite_series(batch.fixed)
            elif not isinstance(batch.family, Normal):
                known[batch.columns] = False
        self._shaping_inputs = marginals.slot_inputs[~known[marginals.slot_entries]]

        # What is wrong among the known entries is wrong whatever the inputs.
        first, second = self.pairs
        both = known[first] & known[second]
        self.factor(
            _adjusted(
                self.pearson, self.marginals.layout, self._fixed_series, first[both], second[both]
            )
        )

    def at(self, p: Array, marginals: MarginalsAt) -> "NatafMap":
        key, last = p[self._shaping_inputs].tobytes(), self._last
        if last is None or last[0] != key:
            series = self._fixed_series.copy()
            for batch in marginals.batches:
                if batch.referenced:
                    series[:, batch.columns] = _hermite_series(batch)
            matrix = _adjusted(self.pearson, self.marginals.layout, series, *self.pairs)
            last = self._last = key, NatafMap(self, marginals, series, matrix)
        return last[1]

    def factor(self, matrix: Array) -> Array:
        subject = (
            f"After the Nataf adjustment for the marginals of {listing(self.marginals.layout)}, "
            "the correlation matrix"
        )
        return cholesky(matrix, subject, "Weaken the correlations, or state a copula instead.")


def normal_correlation(pearson: Array, marginals: Marginals, p: Array) -> Array:
    """Return the correlation of the z that gives some marginals this one, at one p."""
    if all(isinstance(batch.family, Normal) for batch in marginals.batches):
        return pearson
    series = np.empty((_DEGREES.size, len(pearson)))
    for batch in marginals.at(p).batches:
        series[:, batch.columns] = _hermite_series(batch)
    first, second = np.nonzero(np.triu(pearson, 1))
    return _adjusted(pearson, marginals.layout, series, first, second)


def _adjusted(
    stated: Array, layout: Layout, series: Array, first: Indices, second: Indices
) -> Array:
    """Return the correlation matrix of z that gives these pairs their Pearson correlation."""
    correlated = np.count_nonzero(stated, axis=0) > 1
    for entry in np.flatnonzero(correlated & np.isnan(series[0]))[:1]:
        raise ValueError(
            f"The variance of {entry_name(layout, entry)!r} is infinite, or is decided by "
            "values rarer than 1e-15, so a Pearson correlation cannot describe it. State "
            "its dependence with a copula."
        )
    matrix = np.eye(layout.size)
    if not first.size:
        return matrix
    shapes, shape_of = np.unique(np.nan_to_num(series), axis=1, return_inverse=True)
    shapes, shape_of = _trim(shapes), shape_of.ravel()
    # A complex key sorts by the two shapes and then by the correlation.
    keys = shape_of[first] * layout.size + shape_of[second] + 1j * stated[first, second]
    _, distinct, copies = np.unique(keys, return_index=True, return_inverse=True)
    i, j = first[distinct], second[distinct]
    target, one = stated[i, j], np.ones(distinct.size)

    def pearson(r: Array) -> tuple[Array, Array]:
        return _mehler(shapes, shape_of[i], shapes, shape_of[j], r)

    least, most = pearson(-one)[0], pearson(one)[0]
    for k in np.flatnonzero((target <= least) | (target >= most))[:1]:
        raise ValueError(
            f"{entry_name(layout, i[k])!r} and {entry_name(layout, j[k])!r} cannot have "
            f"correlation {target[k]:.10g}: their distributions attain only "
            f"{least[k]:.4f} to {most[k]:.4f}."
        )

    def residual(r: Array) -> tuple[Array, Array]:
        value, slope = pearson(r)
        return value - target, slope

    roots = solve_increasing(residual, target, -one, one)
    matrix[first, second] = matrix[second, first] = roots[copies]
    return matrix


class NatafMap(GaussianMap):
    """A Gaussian copula whose matrix R changes with the marginals' parameters.

    A slot of entry i changes only row and column i: dR = e r' + r e', with e the unit vector.
    """

    def __init__(self, nataf: Nataf, marginals: MarginalsAt, series: Array, matrix: Array) -> None:
        super().__init__(nataf.factor(matrix))
        self.marginals, self.series, self.matrix = marginals, series, matrix
        self.slot_entries = nataf.marginals.slot_entries

    @cached_property
    def _changes(self) -> tuple[Indices, Indices, Array]:
        """The slots that change the matrix, their entries, and their vectors r as rows."""
        rates = np.hstack(
            [self.series[:, :0]]
            + [rate for batch in self.marginals.batches for rate in _series_rates(batch)]
        )
        slots = np.flatnonzero(np.nan_to_num(rates).any(axis=0))
        entries = self.slot_entries[slots]
        rows = self.matrix[entries]
        rows[np.arange(slots.size), entries] = 0.0
        k, j = np.nonzero(rows)
        series = _trim(np.nan_to_num(self.series))
        # The Pearson correlation stays as stated: differentiate Mehler's sum implicitly.
        by_slot = _mehler(rates, slots[k], series, j, rows[k, j])[0]
        by_r = _mehler(series, entries[k], series, j, rows[k, j])[1]
        rows[k, j] = -by_slot / by_r
        return slots, entries, rows

    def add_pullback_slots(self, u: Array, dg_dz: Array, total: Array) -> None:
        # dL = L tril(inv(L) dR inv(L)'), with the diagonal of the triangle halved.
        slots, entries, rows = self._changes
        dg_du = self.pullback(u, dg_dz)
        units = self.to_u(np.eye(len(self.factor))[entries])
        for slot, e, r in zip(slots, units, self.to_u(rows), strict=True):
            du = e * np.cumsum(r * u, axis=1) + r * np.cumsum(e * u, axis=1) - e * r * u
            total[:, slot] += np.sum(dg_du * du, axis=1)

    def add_score_slots(self, z: Array, total: Array) -> None:
        # d log c = (q' dR q - trace(inv(R) dR)) / 2, with q = inv(R) z.
        slots, entries, rows = self._changes
        q = self.solve(z)
        traces = self.solve(rows)[np.arange(slots.size), entries]
        total[:, slots] += q[:, entries] * (q @ rows.T) - traces


def _mehler(a: Array, i: Indices, b: Array, j: Indices, r: Array) -> tuple[Array, Array]:
    """Return sum(a[k, i] b[k, j] r^(k + 1)) over the rows of b, and its derivative in r."""
    value, slope = np.zeros(r.shape), np.zeros(r.shape)
    for k in reversed(range(len(b))):
        value += a[k, i] * b[k, j]
        slope = slope * r + value
        value *= r
    return value, slope


def _trim(series: Array) -> Array:
    """Drop the degrees that add nothing to any variance."""
    return series[: np.flatnonzero(np.abs(series).max(axis=1) > 1e-9)[-1] + 1]


@cache
def _projection() -> Array:
    """Return the matrix from values at the nodes to coefficients of degree one and up."""
    rows = [np.zeros(_WEIGHTS.size), _WEIGHTS]
    for degree in _DEGREES[:, 0]:
        rows.append((_NODES[:, 0] * rows[-1] - np.sqrt(degree - 1) * rows[-2]) / np.sqrt(degree))
    return np.array(rows[2:])


def _standardized(batch: BatchAt) -> tuple[Array, Array]:
    """Return (x - mean) / std at the nodes, or NaN without a usable variance, and std."""
    x = batch.marginal.to_x(np.repeat(_NODES, batch.size, axis=1))
    with np.errstate(over="ignore", invalid="ignore"):
        x = x - x[len(x) // 2]
        x -= _WEIGHTS @ x
        shares = _WEIGHTS[:, None] * x * x
        variance = shares.sum(axis=0)
        usable = shares[np.abs(_NODES[:, 0]) > 8].sum(axis=0) < 1e-3 * variance
    std = np.sqrt(np.where(usable, variance, np.nan))
    return x / std, std


def _hermite_series(batch: BatchAt) -> Array:
    """Return the coefficients, with shape (degrees, entries)."""
    marginal = batch.marginal
    if isinstance(marginal, NormalMarginal):
        return np.repeat(_DEGREES == 1, batch.size, axis=1).astype(float)
    if isinstance(marginal, LognormalMarginal):
        # The sum is then the familiar expm1(r sigma1 sigma2) / (cov1 cov2).
        variance = marginal.sigma**2
        log_cov_squared = variance + np.log(-np.expm1(-variance))
        series = np.exp((_DEGREES * np.log(variance) - gammaln(_DEGREES + 1) - log_cov_squared) / 2)
        return np.where(series[-1] + (variance > _DEGREES.size) < 1e-6, series, np.nan)
    return _projection() @ _standardized(batch)[0]


def _series_rates(batch: BatchAt) -> list[Array]:
    """Return the derivative of the coefficients in each referenced parameter."""
    marginal = batch.marginal
    if not batch.referenced or isinstance(marginal, NormalMarginal):
        return [np.zeros((_DEGREES.size, batch.size)) for _ in batch.referenced]
    if isinstance(marginal, LognormalMarginal):
        sigma = marginal.sigma
        by_sigma = _hermite_series(batch) * (_DEGREES / sigma + sigma / np.expm1(-(sigma**2)))
        return batch.chain([np.zeros_like(by_sigma), by_sigma])
    y, std = _standardized(batch)
    rates = []
    for tangent in batch.chain(marginal.tangents(np.repeat(_NODES, batch.size, axis=1))):
        dy = (tangent - tangent[len(y) // 2]) / std
        rates.append(_projection() @ (dy - y * (_WEIGHTS @ (y * dy))))
    return rates
