"""Where many parallel lines cross a limit state, with all lines advanced in each batch of runs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rbdo_mdao._arrays import Array, Indices

#: Returns h at the distance t along each of the given lines. The event is h < 0.
Along = Callable[[Indices, Array], Array]
#: The spacing of a scan, which can miss an interval that is shorter.
SPACING = 0.5


@dataclass(frozen=True)
class Brackets:
    """Intervals in which h changes sign, in order of line and then of distance."""

    lines: Indices
    t: Array  # shape (2, n): the two ends, the nearer first
    h: Array
    #: For every line, whether it is in the event where it starts.
    starts_inside: NDArray[np.bool_]


@dataclass(frozen=True)
class Roots:
    """The root in each bracket, and the nearby point at which the model last ran."""

    t: Array
    last_run: Array
    #: Whether h jumps across zero there.
    abrupt: NDArray[np.bool_]


def scan(along: Along, lines: Indices, start: Array, end: Array, guess: float) -> Brackets:
    """Return every change of sign on a grid, one of whose points lies just beyond `guess`."""
    steps = np.arange((start.min() - guess) // SPACING - 1, (end.max() - guess) // SPACING + 2)
    t = np.clip(guess + SPACING * (steps + 0.1), start[:, None], end[:, None])
    h = along(np.repeat(lines, steps.size), t.ravel()).reshape(t.shape)
    rows, columns = np.nonzero(np.diff(h < 0, axis=1))
    ends = np.array([columns, columns + 1])
    return Brackets(lines[rows], t[rows, ends], h[rows, ends], h[:, 0] < 0)


def march(along: Along, start: Array, end: Array, guess: float, slope: float) -> Brackets:
    """Return the change of sign of each line, if h falls along it at very roughly `slope`."""
    t = np.tile(np.clip(guess, start, end), (2, 1))
    h = np.tile(along(np.arange(start.size), t[0]), (2, 1))
    inside = h[0] < 0
    stride = np.where(inside, -1, 1) * np.minimum(1.2 * abs(h[0]) / slope + 0.01, 1.5)
    stop = np.where(inside, start, end)
    while (going := np.flatnonzero(((h[1] < 0) == inside) & (t[1] != stop))).size:
        t[0, going], h[0, going] = t[1, going], h[1, going]
        t[1, going] = np.clip(t[1] + stride, start, end)[going]
        h[1, going] = along(going, t[1, going])
        stride = np.copysign(np.clip(2 * abs(stride), SPACING / 2, 2.0), stride)
    crossed = (h[1] < 0) != inside
    t, h = (np.where(inside, pair[::-1], pair)[:, crossed] for pair in (t, h))
    return Brackets(np.flatnonzero(crossed), t, h, inside & ~crossed)


def refine(along: Along, brackets: Brackets, slope: float) -> Roots:
    """Return the roots to about 1e-7, by secant steps that fall back on bisection."""
    ends, starts_inside = brackets.t.copy(), brackets.h[0] < 0
    t, h = brackets.t.copy(), brackets.h.copy()  # The last two runs on each line.
    roots, abrupt = np.empty(t.shape[1]), np.zeros(t.shape[1], dtype=bool)
    going = np.arange(t.shape[1])
    for iteration in range(100):
        (t0, t1), (h0, h1), (near, far) = t[:, going], h[:, going], ends[:, going]
        with np.errstate(all="ignore"):
            secant = t1 - h1 * (t1 - t0) / (h1 - h0)
        usable = np.isfinite(h0) & (near <= secant) & (secant <= far)
        small = abs(h1) < 1e-3 * slope
        # The error that a secant step leaves is about the product of the last two steps.
        settled = usable & small & (abs(secant - t1) * np.maximum(abs(t1 - t0), 1e-2) < 1e-7)
        slow = iteration > 6 and iteration % 2 == 1  # Every other step then bisects.
        trial = np.where(settled if slow else usable, secant, (near + far) / 2)
        roots[going], abrupt[going] = trial, ~small
        going = going[~settled & (far - near > 1e-7)]
        if not going.size:
            break
        t[0, going], h[0, going] = t[1, going], h[1, going]
        t[1, going], h[1, going] = roots[going], along(brackets.lines[going], roots[going])
        ends[((h[1, going] < 0) != starts_inside[going]).astype(int), going] = roots[going]
    return Roots(roots, t[1], abrupt)
