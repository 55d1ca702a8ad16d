"""Limit states as the sampling methods need them."""

from functools import cached_property

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._limit_state import LimitState, SystemLimit
from rbdo_mdao.reliability.sampling._points import normal_points

_PILOT = 16


def performance(limit: LimitState, y: Array) -> Array:
    """Return g for each row of outputs. A failed run is the worst of failures."""
    return _worst_if_failed(limit.of_outputs(y))


def performance_at(limit: LimitState, u: Array, *, remember: bool = True) -> Array:
    """Run the model at each row of `u`, and return its `performance`."""
    return _worst_if_failed(limit.values(u, remember=remember))


class Runs:
    """Gives the `performance` of a limit state, and counts the runs that failed."""

    def __init__(self, limit: LimitState) -> None:
        self._limit, self.total, self.failed = limit, 0, 0
        self.example: Array | None = None

    def at(self, u: Array, *, remember: bool = True) -> Array:
        g = performance_at(self._limit, u, remember=remember)
        broken = np.isneginf(g)
        self.total, self.failed = self.total + g.size, self.failed + int(broken.sum())
        if self.example is None and broken.any():
            self.example = u[broken][0]
        return g


def _worst_if_failed(g: Array) -> Array:
    return np.where(np.isnan(g), -np.inf, g)


def balanced(limit: LimitState) -> LimitState:
    """Return the same event, with the members of a system scaled by their scatter.

    Derivatives come from the samples with g near zero. This scaling makes that layer about as
    thick on every member's face, so that none is left out.
    """
    if not isinstance(limit, SystemLimit):
        return limit
    members = tuple(balanced(member) for member in limit.members)
    return _Balanced(limit.response, members, limit.series, limit.exclusive)


class _Balanced(SystemLimit):
    @cached_property
    def _quartiles(self) -> list[tuple[float, Array | None]]:
        """Each member's interquartile range over a few fixed points, and the two that set it."""
        if self.exclusive:  # Both sides are the same output.
            return [(1.0, None)] * len(self.members)
        u = np.vstack(list(normal_points(_PILOT, self.size, 0)))
        y = self.response.values(u, rows=self.rows)
        found: list[tuple[float, Array | None]] = []
        for member in self.members:
            g = member.of_outputs(y)
            ends = np.argsort(g)[[_PILOT // 4, -1 - _PILOT // 4]]
            spread = float(g[ends[1]] - g[ends[0]])
            found.append((spread, u[ends]) if spread > 0 else (member.scale or 1.0, None))
        return found

    @cached_property
    def sizes(self) -> Array:
        return np.array([size for size, _ in self._quartiles])

    @cached_property
    def _growth(self) -> dict[int, Array]:
        """The derivatives of the sizes found so far."""
        return {}

    def sensitivity(self, u: Array) -> Array:
        i = self.governing(u)
        member, (size, ends) = self.members[i], self._quartiles[i]
        if ends is None:
            return member.sensitivity(u) / size
        if i not in self._growth:
            self._growth[i] = member.sensitivity(ends[1]) - member.sensitivity(ends[0])
        return (member.sensitivity(u) - member.value(u) / size * self._growth[i]) / size
