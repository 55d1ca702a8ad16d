"""A cheap test of a model's derivatives against the change of its outputs.

Along a segment from a to b, the trapezoid rule gives y(b) - y(a) = (J(a) + J(b)) (b - a) / 2 up to
third order. That allows a long segment, which a solver's noise does not disturb and which shows a
missing partial even if it happens to be zero at a. Every input moves at once, so a model that
passes has paid one value and one gradient, and one more value if it has many outputs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.evaluation._differences import Stencil
from rbdo_mdao.evaluation._noise import NoiseGauge

_LENGTH = 0.1  # of the first segment, in units of each input's scale
_SHRINK = 0.01  # length of the second segment over that of the first
_RTOL = 2e-4  # of the 2-norm of the terms J[i] * step[i]
_CURVATURE = 0.02  # of the 2-norm of the change in those terms along the segment
_ALIKE = 0.2  # Slopes that differ by less, relatively, are those of one smooth piece.
_ROUND_OFF = 16 * np.finfo(float).eps
_ERRATIC = 0.5  # of an entry, as its change over the first segment
_NOISES = 6.0  # Times the noise of an output, that its change may be off by.
_SLIGHT = 0.01  # Of a change. So small an error may come from jumps that lie far apart.
_BLENDS = 16  # adjoint solves per point that screen the outputs of a model with many


@dataclass(frozen=True)
class Mismatch:
    """An output whose change on a short segment is not what its derivatives predict."""

    row: int
    actual: float
    predicted: float
    gradient: Array


@dataclass(frozen=True)
class _Segment:
    actual: Array
    predicted: Array
    tolerance: Array

    @property
    def error(self) -> Array:
        return np.abs(self.actual - self.predicted)


class DerivativeCheck:
    """Remembers which outputs have derivatives that can be trusted.

    Parameters
    ----------
    starts : ndarray
        Where each output variable starts among the K entries, and then K.
    values : callable
        ``values(x)`` returns all outputs at one point.
    jacobian : callable
        ``jacobian(x, rows)`` returns rows of the model's own Jacobian.
    adjoint : callable, optional
        ``adjoint(x, weights)`` returns weighted sums of all rows. Given if rows are costly.
    noise : NoiseGauge
        It is asked to look if an output neither passes nor merely has a kink.
    """

    def __init__(
        self,
        starts: Indices,
        values: Callable[[Array], Array],
        jacobian: Callable[[Array, Indices], Array],
        adjoint: Callable[[Array, Array], Array] | None,
        noise: NoiseGauge,
    ) -> None:
        self._noise = noise
        self._values, self._jacobian, self._adjoint = values, jacobian, adjoint
        self._starts, size = starts, starts[-1]
        self._rng = np.random.default_rng(0)
        self._passed = np.zeros(size, dtype=bool)
        # On a plateau any missing derivative passes, so that verdict holds only at its level.
        self._plateau = np.full(size, np.nan)

    def trusts(self, y: Array) -> np.ndarray:
        """Return, for each output at a point with these values, whether it has passed."""
        return self._passed | (y == self._plateau)

    def run(self, a: Array, asked: Indices, stencil: Stencil) -> Mismatch | None:
        """Test every output that has not passed yet. One that is not finite stays untested."""
        ya = self._values(a)
        screening = self._adjoint is not None and np.count_nonzero(~self._passed) > _BLENDS
        aside = self._values(a + stencil.fit(a, self._draw_step(a, stencil))) if screening else ya
        drawn = self._draw_step(a, stencil)
        for sign in (1, -1):
            step = stencil.fit(a, sign * drawn) / (1 + _SHRINK)  # Room for both segments.
            b = a + step
            yb = self._values(b)
            if np.isfinite(yb[asked]).all():
                break
        rows = np.flatnonzero(np.isfinite(ya + yb) & ~self._passed)
        if not rows.size:
            return None
        self._plateau[rows] = np.nan
        if screening:
            exact = np.intersect1d(asked[:_BLENDS], rows)
            self._jacobian(b, exact)  # Now, while the model stands at b.
            rows = np.union1d(exact, self._screen(a, b, np.setdiff1d(rows, exact), aside))
        first = self._segment(a, b, rows)
        self._accept(rows[first.error <= first.tolerance], ya, yb)
        suspect = first.error > first.tolerance
        if not suspect.any():
            return None

        # A kink or a sharp bend on the first segment is gone on a far shorter one that follows it.
        # The error of a wrong derivative shrinks with the segment, and that of noise does not.
        rows, c = rows[suspect], b + _SHRINK * step
        second = self._segment(b, c, rows)
        noise = second.error > 10 * _SHRINK * first.error[suspect]
        # An entry may be the round-off of its array's largest. Its changes then do not shrink so,
        # or else are as large as itself.
        before = np.maximum(np.abs(first.actual), first.error)[suspect]
        smooth = (second.actual != 0) & (np.abs(second.actual) < 10 * _SHRINK * before)
        smooth &= np.abs(first.actual[suspect]) < _ERRATIC * np.abs(ya[rows])
        noise |= ~smooth & (second.error <= _ROUND_OFF * self._largest(ya)[rows])
        amiss = second.error > second.tolerance
        if (amiss & (second.error > _ROUND_OFF * self._largest(ya)[rows])).any():
            self._noise.look(a, rows[amiss], stencil)
            noise |= first.error[suspect] < _NOISES * self._noise.level(rows, ya[rows])
        slight = amiss & ~noise & (second.error < _SLIGHT * np.abs(second.actual))
        if slight.any() and self._noise.look_far(a, rows[slight], stencil):
            # Between its jumps, an output that is remeshed has the slope of its own mesh.
            along = second.error / (_LENGTH * _SHRINK)
            noise |= slight & (along < _NOISES * self._noise.level(rows, ya[rows]))
        wrong = amiss & ~noise
        if not wrong.any():
            if mismatch := self._wrong_at_start(a, b, rows[~amiss], stencil):
                return mismatch
            self._accept(rows[np.isfinite(second.error)], ya, yb)
            return None
        worst = int(np.argmax(wrong))
        gradient = self._jacobian(b, rows[[worst]])[0]
        return Mismatch(int(rows[worst]), second.actual[worst], second.predicted[worst], gradient)

    def _wrong_at_start(self, a: Array, b: Array, rows: Indices, at: Stencil) -> Mismatch | None:
        """Return an output that has b's slope on both sides of `a`, but is given another there.

        A model's first Jacobian may differ from all later ones, as when it learns its sparsity.
        """
        ya, slopes, back = self._values(a)[rows], self._jacobian(a, rows), _SHRINK * (a - b)
        change, predicted = self._values(b)[rows] - ya, slopes @ (b - a)
        alike = partial(np.isclose, b=change, rtol=_ALIKE, atol=0)
        off = alike(self._jacobian(b, rows) @ (b - a)) & (abs(change - predicted) > abs(change) / 2)
        if off.any() and np.array_equal(at.fit(a, back), back):
            for i in np.flatnonzero(off & alike((ya - self._values(a + back)[rows]) / _SHRINK)):
                return Mismatch(int(rows[i]), change[i], predicted[i], slopes[i])
        return None

    def _draw_step(self, a: Array, stencil: Stencil) -> Array:
        return _LENGTH * self._draw(len(a)) * stencil.typical(a)

    def _draw(self, count: int) -> Array:
        """Return numbers of either sign, unequal so that errors do not cancel, and none small."""
        return self._rng.choice([-1.0, 1.0], count) * self._rng.uniform(0.5, 1.0, count)

    def _accept(self, rows: Indices, ya: Array, yb: Array) -> None:
        flat = ya[rows] == yb[rows]
        self._passed[rows[~flat]] = True
        self._plateau[rows[flat]] = ya[rows[flat]]

    def _segment(self, a: Array, b: Array, rows: Indices) -> _Segment:
        # In this order, each Jacobian is taken while the model still stands at its point.
        ya, ja = self._values(a), self._jacobian(a, rows)
        yb = self._values(b)[rows]
        jb = self._jacobian(b, rows) if np.isfinite(yb).any() else np.full_like(ja, np.nan)
        return _compare(a, b, yb - ya[rows], np.abs(ya[rows]), ja, jb)

    def _largest(self, y: Array) -> Array:
        """Return the greatest size in each entry's array."""
        return np.repeat(np.fmax.reduceat(np.abs(y), self._starts[:-1]), np.diff(self._starts))

    def _screen(self, a: Array, b: Array, rows: Indices, aside: Array) -> Indices:
        """Test random blends of the outputs, and return the members of those that fail."""
        assert self._adjoint is not None
        ya, yb = self._values(a), self._values(b)
        change, size = (yb - ya)[rows], np.abs(ya[rows])
        # Each output should count alike, whatever its units. One that by chance hardly changes
        # towards b would drown the others, so its change towards a second point is used too.
        worth = np.fmax(np.abs(change), np.abs(aside - ya)[rows]) + _ROUND_OFF / _RTOL * size
        blend = np.arange(len(rows)) % _BLENDS
        weights = np.zeros((_BLENDS, len(ya)))
        weights[blend, rows] = self._draw(len(rows)) / np.where(worth > 0, worth, 1.0)
        jb, ja = self._adjoint(b, weights), self._adjoint(a, weights)
        weights = weights[:, rows]
        segment = _compare(a, b, weights @ change, np.abs(weights) @ size, ja, jb)
        passed = (segment.error <= segment.tolerance)[blend]
        self._accept(rows[passed], ya, yb)
        return rows[~passed]


def _compare(a: Array, b: Array, change: Array, size: Array, ja: Array, jb: Array) -> _Segment:
    start, end = ja * (b - a), jb * (b - a)
    tolerance = (
        _RTOL * np.hypot.reduce(np.maximum(np.abs(start), np.abs(end)), axis=1)
        + _CURVATURE * np.hypot.reduce(np.abs(end - start), axis=1)
        + _ROUND_OFF * (size + np.abs(ja) @ np.abs(a))
    )
    return _Segment(change, (start + end).sum(axis=1) / 2, tolerance)
