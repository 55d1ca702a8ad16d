"""Finite differences whose steps suit the noise of the outputs (Moré and Wild 2012)."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.linalg import norm

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.evaluation._cache import Cache, point_key
from rbdo_mdao.evaluation._differences import Stencil, differences, relative_steps
from rbdo_mdao.evaluation._model import DEFAULT_STEP
from rbdo_mdao.evaluation._noise import NoiseGauge

# The errors of noise and of curvature balance at a step of this many scales for each root of the
# noise ratio, if the slope changes by about a sixth over one scale.
_BALANCE, _LONGEST = 4.0, 1.5
_USUAL_SCALE = 1 / 8  # of an input's size. One that scatters less may be stepped as if it had that.
_SHARE, _LEAST_STRETCH = 0.7, 0.1  # An input with this share of a scatter takes the usual step.
_ALIKE = 3.0  # Steps within this factor of those wanted will do, if they have been run.
_AMISS = 5.0  # A step that is off by this factor is taken again.


class Differences:
    """Forward differences of a model.

    Parameters
    ----------
    values
        Returns the outputs at each row of points, of which those given as `rows` are needed.
    step
        The user's relative step, or None to choose it.
    alone
        Calls a function while no other search has its turn.
    """

    def __init__(
        self,
        values: Callable[..., Array],
        gauge: NoiseGauge,
        step: float | None,
        alone: Callable[[Callable[[], Any]], Any],
    ) -> None:
        self._values, self._gauge, self._step, self._alone = values, gauge, step, alone
        self.chooses = step is None
        #: The length and the steps of those taken at each point of a noisy model.
        self._taken: Cache[list[tuple[float, Array]]] = Cache(2**24)
        #: By how much each input's step is lengthened, since it moves the outputs little.
        self._stretch: Array | float = 1.0

    def length(self, rows: Indices) -> float:
        """Return the step that the noise of some outputs calls for, in scales; 0 without any."""
        return min(_BALANCE * np.sqrt(self._gauge.ratio(rows)), _LONGEST)

    def steps(self, x: Array, rows: Indices, stencil: Stencil) -> Array:
        """Return the steps that new differences of some outputs would take."""
        least = relative_steps(x, stencil, self._step or DEFAULT_STEP)
        if self._step or not (length := self.length(rows)):
            return least
        stretch = np.minimum(self._stretch, _most_stretch(x, stencil))
        return np.maximum(length * stretch * stencil.typical(x), least)

    def __call__(self, x: Array, rows: Indices, columns: Indices, stencil: Stencil) -> Array:
        gauge, chooses = self._gauge, self.chooses
        new = gauge.is_noisy and self._taken.get(point_key(x)) is None
        if chooses and (new or not gauge.is_noisy) and not gauge.has_looked(x, rows, stencil):
            self._alone(partial(gauge.look, x, rows, stencil))
        if chooses and gauge.levels[rows].any():
            return self._through_noise(x, rows, columns, stencil)
        values, steps = partial(self._values, rows=rows), self.steps(x, rows, stencil)
        slopes = differences(values, x, rows, columns, stencil, steps)
        if chooses and not gauge.believes_zeros and (flat := (slopes == 0).all(axis=0)).any():
            unseen = columns[flat]
            if not flat.all():  # Those that move no output at all are the likeliest to be rounded.
                moved = x + np.eye(x.size)[unseen] * stencil.fit(x, steps)
                inert = (values(moved) == values(x[None])).all(axis=1)
                unseen = unseen[inert] if inert.any() else unseen
            test = partial(gauge.test_zeros, x, rows, unseen, stencil)
            self._alone(lambda: gauge.believes_zeros or test())
            if gauge.levels[rows].any():
                return self._through_noise(x, rows, columns, stencil)
        return slopes

    def _through_noise(self, x: Array, rows: Indices, columns: Indices, stencil: Stencil) -> Array:
        length, taken = self.length(rows), self._taken.get(point_key(x)) or []
        steps = next((s for own, s in taken if 1 / _ALIKE < own / length < _ALIKE), None)
        if steps is None:
            steps = self._tried(x, rows, columns, stencil)
            self._taken.put(point_key(x), [*taken, (self.length(rows), steps)], steps.nbytes)
        return differences(self._values, x, rows, columns, stencil, steps)

    def _tried(self, x: Array, rows: Indices, columns: Indices, stencil: Stencil) -> Array:
        """Return steps that have been run once, and mended where they proved far off."""
        gauge, scale, steps = self._gauge, stencil.typical(x), self.steps(x, rows, stencil)
        noisy = np.flatnonzero(gauge.levels)
        slopes = differences(self._values, x, noisy, columns, stencil, steps)
        growth = gauge.level(noisy, self._values(x[None])[0, noisy]) / gauge.levels[noisy]
        changes = np.nan_to_num(abs(slopes.T) / growth) * scale[columns, None]
        of_chance = changes[columns < (x.size if stencil.random is None else stencil.random)]
        scatters = np.maximum(norm(of_chance, axis=0), _LEAST_STRETCH * norm(changes, axis=0))
        gauge.scatters[noisy] = np.maximum(scatters, gauge.scatters[noisy] / 2)
        # Each input's step is to change some output by a like share of its scatter.
        shares = np.max(changes / (gauge.scatters + gauge.levels)[noisy], axis=1) + 1e-300
        stretch, most = np.array(np.broadcast_to(self._stretch, x.shape)), _most_stretch(x, stencil)
        stretch[columns] = np.clip(_SHARE / shares, _LEAST_STRETCH, most[columns])
        self._stretch = stretch
        wanted = self.steps(x, rows, stencil)
        return np.where(abs(np.log(wanted / steps)) > np.log(_AMISS), wanted, steps)


def _most_stretch(x: Array, stencil: Stencil) -> Array:
    return np.maximum(_USUAL_SCALE * abs(x) / stencil.typical(x), 1.0)
