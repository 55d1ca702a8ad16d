"""The failure regions of a true or a fitted limit state, by searches from many starts at once."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.linalg import norm

from rbdo_mdao._arrays import TINY, Array

#: From rows of u to g and its gradient at each. Either may be NaN.
Tangents = Callable[[Array], tuple[Array, Array]]

STEPS = 16
_SAME = 0.95  # Cosine of the angle within which two design points stand for one region.
_FADING = 0.8
_CLOSE = 0.05  # in u


def same_region(u: Array, known: Sequence[Array] | Array) -> bool:
    """Return whether `u` lies in nearly the same direction as a known point."""
    others = np.reshape(known, (-1, u.size))
    return bool((others @ u > _SAME * norm(u) * norm(others, axis=1)).any())


def find_regions(
    tangents: Tangents, starts: Array, reach: float, known: Sequence[Array] | Array = ()
) -> Array:
    """Return a design point for each new region, nearest first, or its lowest point within reach.

    A search ends once it enters the region of a better one or of a `known` point, as in
    multi-level single linkage (Rinnooy Kan and Timmer 1987).
    """
    u, ranks = _within(starts, reach), np.full(len(starts), np.inf)
    moving = kept = np.arange(len(u))
    for step in range(STEPS):
        if not moving.size:
            break
        g, slopes = tangents(here := u[moving])
        slopes, squares = np.nan_to_num(slopes), np.sum(np.nan_to_num(slopes) ** 2, axis=1) + TINY
        # Hasofer and Lind's step. Its part along the surface fades, so as to settle in a corner.
        onto = _within((np.nan_to_num(g) / squares)[:, None] * slopes, 2.0)
        aside = here - (np.sum(here * slopes, axis=1) / squares)[:, None] * slopes
        aside = _within(aside, 2.0) * _FADING**step * slopes.any(axis=1, keepdims=True)
        u[moving] = _within(here - onto - aside, reach)
        ranks[moving] = norm(here, axis=1) + np.nan_to_num(abs(g) / np.sqrt(squares))
        moving = moving[norm(u[moving] - here, axis=1) > _CLOSE]
        kept = kept[_distinct(u[kept], ranks[kept], known)] if step else kept
        moving = np.intersect1d(moving, kept)
    return u[kept[_distinct(u[kept], ranks[kept], known)]]


def _distinct(u: Array, ranks: Array, known: Sequence[Array] | Array) -> list[int]:
    """Return the positions of the best point of each region that is not known, best first."""
    points = np.vstack([np.reshape(known, (-1, u.shape[1])), u[order := np.argsort(ranks)]])
    ways = points / (norm(points, axis=1, keepdims=True) + TINY)
    linked, kept = ways @ ways.T > _SAME, np.arange(len(points)) < len(known)
    for i in range(len(known), len(points)):
        kept[i] = not (linked[i] & kept).any()
    return order[kept[len(known) :]].tolist()


def _within(u: Array, radius: float) -> Array:
    return u * (radius / np.maximum(norm(u, axis=1, keepdims=True), radius))
