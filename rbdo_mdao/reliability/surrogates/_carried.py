"""Carrying a surrogate to designs that lie very many standard deviations away.

A dimension held to a hundredth of a percent may still be designed over tens of percent. No fit to
its scatter can tell what that does, so two runs at the scale of the design measure it.
"""

from functools import cached_property

import numpy as np
from numpy.linalg import norm

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.reliability._limit_state import Response
from rbdo_mdao.reliability.surrogates._surrogate import Pieces, SurrogateResponse

_TIGHT, _STEP = 5e-3, 0.02  # Shares of a variable's size: its scatter, and the step of those runs.
_GENTLE = 0.25  # The most that an output may bend over that step, relative to its rise.
_SAME_SITE = 0.7  # in u


class TightVariables:
    """The designed variables with next to no scatter, as seen from the design of a fit.

    Parameters
    ----------
    places
        For outputs that are near a limit, the point in u at which that is likeliest to be met.
    """

    def __init__(self, response: Response, places: dict[int, Array]) -> None:
        self._response, self._places = response, places
        self.centre = response.model_inputs(np.zeros(response.size))
        moving = np.asarray(response.law.moving if response.law.smooth else [], dtype=np.intp)
        self.columns = moving[response.transform.spread[moving] < _TIGHT * abs(self.centre[moving])]

    @cached_property
    def parabolas(self) -> tuple[Indices, Array, Array]:
        """Those in which all outputs are gentle, with the slopes and bends; a row for each."""
        steps = _STEP * self.centre[self.columns, None]
        moves = steps * np.eye(self.centre.size)[self.columns]
        moves = np.vstack([0 * moves[:1], moves, -moves])
        values, sites = self._response.evaluator.values, [np.zeros(self._response.size)]
        y = values(self.centre + moves)
        for row, u in self._places.items():
            site = min(sites, key=lambda each: float(norm(each - u)))
            if norm(site - u) > _SAME_SITE:
                sites.append(site := u)
            own = values(self._response.model_inputs(site) + moves)[:, row]
            y[:, row] = own if np.isfinite(own).all() else y[:, row]
        ahead, behind = np.split(y[1:] - y[0], 2)
        rise, bend = (ahead - behind) / 2, (ahead + behind) / 2
        scale = np.maximum(abs(rise), _GENTLE * abs(rise).max(axis=0)) + 1e-12 * abs(y[0])
        gentle = (abs(bend) <= _GENTLE * scale).all(axis=1)
        return self.columns[gentle], (rise / steps)[gentle], (bend / steps**2)[gentle]


class CarriedResponse(SurrogateResponse):
    """The surrogate sees tight variables around their old centre, and parabolas add the rest."""

    def __init__(self, true: Response, surrogate: Pieces, tight: TightVariables) -> None:
        super().__init__(true, surrogate)
        self._tight, self._origin = tight, np.zeros(self.size)
        moved = super().model_inputs(self._origin) - tight.centre
        self._shift, self._rise = np.zeros(moved.size), np.zeros(surrogate.size)
        if moved.any():
            columns, slopes, bends = tight.parabolas
            self._shift[columns] = own = moved[columns]
            self._rise = own @ slopes + own**2 @ bends

    def model_inputs(self, u: Array) -> Array:
        return super().model_inputs(u) - self._shift

    def values(self, u: Array, *, remember: bool = True, rows: Indices | None = None) -> Array:
        return super().values(u) + self._rise

    def sensitivity(self, u: Array, row: int) -> Array:
        columns, slopes, bends = self._tight.parabolas
        missed = np.zeros(self._shift.size)
        missed[columns] = slopes[:, row] + 2 * self._shift[columns] * bends[:, row]
        missed[columns] -= self._derivative(u, row, columns)
        return super().sensitivity(u, row) + self.to_inputs(self._origin, missed)
