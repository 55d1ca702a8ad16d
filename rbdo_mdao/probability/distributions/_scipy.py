"""SciPy distributions as marginals, with their tails checked and mended."""

import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, log_ndtr, logsumexp, ndtr, ndtri

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.probability._special import REACH, z_from_tails
from rbdo_mdao.probability.distributions._parameters import Deferred, Distribution, Values
from rbdo_mdao.probability.marginals._closed_forms import Bound, Flags, Marginal
from rbdo_mdao.probability.marginals._kernel_density import KernelDensity

# Beyond this |z|, a tail that SciPy computes as 1 - cdf has fewer than eleven digits.
_TAIL = 4.25
_LARGEST = 1e305
_NEW_NAMES = {"sf": "ccdf", "ppf": "icdf", "isf": "iccdf"}

# Double-exponential quadrature: abscissae pi sinh(s), and the logarithms of their weights.
_STEPS = np.arange(-52, 53)[:, None] / 16
_NODES, _LOG_WEIGHTS = np.pi * np.sinh(_STEPS), np.log(np.pi * np.cosh(_STEPS) / 16)


class SciPyDistribution(Distribution):
    """A frozen or new-style SciPy distribution. Its one parameter numbers its entries."""

    _source: Any

    def __init__(self, source: Any, discrete: bool = False) -> None:
        vars(self).update(_source=source, _has_atoms=discrete, _is_discrete=discrete)
        given = [*getattr(source, "args", ()), *getattr(source, "kwds", {}).values()]
        if any(isinstance(value, str | Deferred) for value in given):
            raise TypeError(
                f"A parameter of {self!r} cannot name an input. Use one of this package's "
                "distributions, or give add_random a shift or a scale."
            )
        with _unchecked():
            lower, upper = np.broadcast_arrays(*source.support(), _method(source, "cdf")(0.5))[:2]
        if not np.all(lower < upper):
            raise ValueError(f"SciPy does not accept the parameters of {self!r}.")
        super().__init__(entry=np.arange(lower.size).reshape(lower.shape))

    def __repr__(self) -> str:
        source = self._source
        if not hasattr(source, "dist"):
            return repr(source)
        given = [*map(repr, source.args), *(f"{k}={v!r}" for k, v in source.kwds.items())]
        return f"scipy.stats.{source.dist.name}({', '.join(given)})"

    def _family(self) -> Hashable:
        return id(self._source)

    def _native(self, given: Values) -> tuple[Array, ...]:
        return (given["entry"],)

    def _marginal(self, *native: Array) -> Marginal:
        kind = DiscreteMarginal if self._is_discrete else SciPyMarginal
        return kind(self._source, self.shape, native[0].astype(np.intp))


def wrap_scipy(source: Any) -> Distribution:
    """Wrap a univariate SciPy distribution; refuse anything else."""
    # Importing scipy.stats is slow, and whoever comes here has done so already.
    from scipy import stats

    family = getattr(source, "dist", source)
    lineage = {parent.__name__ for parent in type(source).__mro__}
    discrete = isinstance(family, stats.rv_discrete) or "DiscreteDistribution" in lineage
    if isinstance(source, stats.gaussian_kde):
        return KernelDensity(source)
    if lineage & {"multi_rv_generic", "multi_rv_frozen"}:
        raise TypeError(
            f"{type(source).__name__} is multivariate. Give each variable its marginal "
            "distribution, then state their dependence with correlate or couple."
        )
    if isinstance(source, stats.rv_continuous | stats.rv_discrete):
        if source.numargs:
            raise TypeError(
                f"scipy.stats.{source.name} needs its parameters: write "
                f"scipy.stats.{source.name}({source.shapes}) with numbers."
            )
        return SciPyDistribution(source(), discrete)
    new_style = not isinstance(source, type) and hasattr(source, "iccdf")
    if isinstance(family, stats.rv_continuous | stats.rv_discrete) or new_style:
        return SciPyDistribution(source, discrete)
    raise TypeError(
        f"{source!r} is not a distribution. Give one such as Normal(mean=1, std=0.1), or a "
        "SciPy distribution with its parameters."
    )


class SciPyMarginal(Marginal):
    """The private methods take flat arrays of points, and the entry each belongs to.

    A side is -1 for the lower tail and +1 for the upper.
    """

    reach = REACH

    def __init__(self, source: Any, shape: tuple[int, ...], entries: Indices) -> None:
        self.source, self.shape, self.entries = source, shape, entries
        with _unchecked():
            lower, upper = (np.broadcast_to(end, shape).ravel() for end in source.support())
            self.median = np.ravel(_method(source, "ppf")(0.5))
        self.ends = {-1: lower.astype(float), +1: upper.astype(float)}

    def to_x(self, z: Array) -> Array:
        entries = np.broadcast_to(self.entries, z.shape)
        x = np.full(z.shape, np.nan)
        with _unchecked():
            for side, name in (-1, "ppf"), (+1, "isf"):
                depth = np.minimum(side * z, REACH)
                body, tail = (depth >= 0) & (depth <= _TAIL), depth > _TAIL
                x[body] = self._call(name, ndtr(-depth[body]), entries[body])
                if tail.any():
                    # These are costly, and a grid repeats them.
                    keys, copies = np.unique(depth[tail] + 1j * entries[tail], return_inverse=True)
                    x[tail] = self._tail_quantile(side, keys.real, keys.imag.astype(np.intp))[
                        copies
                    ]
        if np.any(np.isnan(x) & ~np.isnan(z)):
            raise ValueError(f"SciPy returned NaN for a quantile of {self.source!r}.")
        return x

    def to_z(self, x: Array) -> Array:
        flat, entries = x.ravel(), np.broadcast_to(self.entries, x.shape).ravel()
        with _unchecked():
            below, above = (self._log_tail(side, flat, entries) for side in (-1, +1))
        return np.where(np.isnan(x), np.nan, z_from_tails(below, above).reshape(x.shape))

    def log_density(self, z: Array) -> Array:
        entries = np.broadcast_to(self.entries, z.shape).ravel()
        # Where x has rounded to an end, the density there may be zero or infinite.
        inside = [np.nextafter(self.ends[side], -side * np.inf)[entries] for side in (-1, +1)]
        with _unchecked():
            result = self._call("logpdf", np.clip(self.to_x(z).ravel(), *inside), entries)
        # Where the density has underflowed, x has stopped moving: that is a zero slope.
        return np.where(result > -np.inf, result, np.inf).reshape(z.shape)

    def tangents(self, z: Array) -> list[Array]:
        return [np.zeros_like(z)]

    def scores(self, z: Array) -> list[Array]:
        return [np.zeros_like(z)]

    def support(self) -> tuple[Bound, Bound]:
        return self.ends[-1][self.entries], self.ends[+1][self.entries]

    def moves_support(self) -> Flags:
        return (False,)

    def _call(self, name: str, points: Array, entries: Indices) -> Array:
        """Evaluate a method of the source; with array parameters, one column per entry."""
        method = _method(self.source, name)
        if not points.size:
            return points
        if not self.shape:
            return np.array(method(points), dtype=float)
        order = np.argsort(entries, kind="stable")
        rows = np.empty_like(order)
        rows[order] = np.arange(order.size) - np.searchsorted(entries[order], entries[order])
        table = np.full((rows.max() + 1, self.median.size), 0.5)
        table[rows, entries] = points
        return method(table.reshape(-1, *self.shape)).reshape(table.shape)[rows, entries]

    def _log_tail(self, side: int, x: Array, entries: Indices) -> Array:
        """Return the logarithm of the probability beyond x."""
        tail = self._call("sf" if side > 0 else "cdf", x, entries)
        inside = side * x < side * self.ends[side][entries]
        result = np.where(inside, np.log(tail), -np.inf)
        far = inside & ~(tail > ndtr(-_TAIL)) & (side * x > side * self.median[entries])
        if far.any():
            # Many distributions subtract from one here, so the density is a better witness.
            # A multiple of the rounding unit betrays a subtraction outright.
            integral, converged = self._integrate(side, x[far], entries[far])
            coarse = ~(tail[far] > 0) | (tail[far] % 2.0**-56 == 0)
            agree = np.abs(integral - result[far]) < 1e-10
            result[far] = np.where((coarse | converged) & ~agree, integral, result[far])
        return result

    def _integrate(self, side: int, x: Array, entries: Indices) -> tuple[Array, NDArray[np.bool_]]:
        """Return the log of the density's integral beyond x, and whether half the nodes agree."""
        room = np.abs(self.ends[side][entries] - x)
        bounded = np.isfinite(room)
        scale = np.abs(x - self.median[entries])
        offset = np.where(bounded, room * expit(_NODES), scale * np.exp(_NODES))
        log_weights = _LOG_WEIGHTS + np.log(offset) + np.where(bounded, np.log(expit(-_NODES)), 0)
        points = (x + side * offset).ravel()
        log_density = self._call("logpdf", points, np.tile(entries, _NODES.size))
        terms = log_weights + log_density.reshape(offset.shape)
        terms = np.where(np.isfinite(terms), terms, -np.inf)
        integral, rough = logsumexp(terms, axis=0), logsumexp(terms[::2], axis=0) + np.log(2)
        return integral, np.abs(integral - rough) < 1e-7

    def _tail_quantile(self, side: int, depth: Array, entries: Indices) -> Array:
        """Return SciPy's quantile where the tail probability confirms it; elsewhere bisect."""
        name = "isf" if side > 0 else "ppf"
        target = log_ndtr(-depth)
        end = np.clip(self.ends[side][entries], -_LARGEST, _LARGEST)
        try:
            x = self._call(name, ndtr(-depth), entries)
        except OverflowError:
            x = np.full(depth.shape, np.nan)
        slack = 1e-10 * np.minimum(np.abs(x - self.median[entries]), np.abs(end - x))
        slack = side * (slack + 4 * np.spacing(np.abs(x)))
        confirmed = (
            (side * x <= side * end)
            & (self._log_tail(side, x - slack, entries) >= target)
            & (self._log_tail(side, x + slack, entries) <= target)
        )
        if not confirmed.all():
            x[~confirmed] = self._bisect(side, target[~confirmed], entries[~confirmed])
        return x

    def _bisect(self, side: int, target: Array, entries: Indices) -> Array:
        """Return the x whose log tail probability is the target, to the last bit."""
        inner = self.median[entries]
        outer = np.clip(self.ends[side][entries], -_LARGEST, _LARGEST)
        # Step outwards first, since many distributions return nonsense at absurd arguments.
        edge = self._call("isf" if side > 0 else "ppf", np.full(inner.shape, 1e-3), entries)
        distance, growth = np.abs(edge - inner) + np.spacing(np.abs(inner)), 2.0
        while (open_ := np.flatnonzero(distance < np.abs(outer - inner))).size:
            trial = inner[open_] + side * distance[open_]
            short = self._log_tail(side, trial, entries[open_]) > target[open_]
            inner[open_[short]], outer[open_[~short]] = trial[short], trial[~short]
            distance, growth = distance * growth, growth * 1.5
        # Halving the count of floats between the two ends works at any magnitude.
        near, far = _rank(inner.view(np.int64)), _rank(outer.view(np.int64))
        for _ in range(64):
            middle = (near >> 1) + (far >> 1) + (near & far & 1)
            if np.all((middle == near) | (middle == far)):
                break
            short = self._log_tail(side, _rank(middle).view(float), entries) > target
            near, far = np.where(short, middle, near), np.where(short, far, middle)
        return _rank(far).view(float)


class DiscreteMarginal(SciPyMarginal):
    """Its x is a step function of z."""

    reach = 7.5  # SciPy takes a discrete upper tail from 1 - cdf.

    def to_x(self, z: Array) -> Array:
        entries = np.broadcast_to(self.entries, z.shape).ravel()
        with _unchecked():
            below = ndtr(np.clip(z, -self.reach, self.reach)).ravel()
            return self._call("ppf", below, entries).reshape(z.shape)

    def to_z(self, x: Array) -> Array:
        """Return the middle of each value's step."""
        entries = np.broadcast_to(self.entries, x.shape).ravel()
        with _unchecked():
            below, own = (self._call(name, x.ravel(), entries) for name in ("cdf", "pmf"))
        return ndtri(np.clip(below - own / 2, 0.0, 1.0)).reshape(x.shape)

    def log_density(self, z: Array) -> Array:
        return np.full(z.shape, np.inf)

    def expectation(self, size: int) -> Array:
        """Return the median, for a nominal run needs a value that can occur."""
        return self.median[self.entries].astype(float)


def _rank(bits: NDArray[np.int64]) -> NDArray[np.int64]:
    """Map the bits of floats to integers in the same order, and back."""
    return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)


def _method(source: Any, name: str) -> Any:
    return getattr(source, name if hasattr(source, name) else _NEW_NAMES[name])


@contextmanager
def _unchecked() -> Iterator[None]:
    """Let SciPy overflow or give up quietly in far tails, where every result is checked."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        yield
