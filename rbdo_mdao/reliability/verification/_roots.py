"""Where many lines cross into failure, found in batches and in few runs each."""

from collections.abc import Callable

import numpy as np

from rbdo_mdao._arrays import Array, Indices


def find_roots(
    g_at: Callable[[Indices, Array], Array],
    guess: Array,
    slope: Array,
    doubt: Array,
    ends: tuple[Array, Array],
    tol: Array,
) -> tuple[Array, Array]:
    """Return the distance at which each line starts to fail, and the slope of -g measured there.

    `g_at(lines, t)` gives g at the distance t along those lines. `slope` is the one expected and
    `doubt` its relative error: a line whose first Newton step is surely within `tol` takes one run,
    and its measured slope is NaN. A line that fails throughout, or never, gets one of its `ends`.
    """
    low, high = ends
    count = len(guess)
    safe, unsafe = np.full(count, -np.inf), np.full(count, np.inf)
    t, slope, measured = np.clip(guess, low, high), slope.copy(), np.full(count, np.nan)
    last_t, last_g = t.copy(), np.full(count, np.nan)
    i = np.arange(count)
    for iteration in range(30):
        if not i.size:
            break
        here, g = t[i], g_at(i, t[i])
        is_safe = g >= 0
        safe[i], unsafe[i] = np.where(is_safe, here, safe[i]), np.where(is_safe, unsafe[i], here)
        moved = abs(here - last_t[i])
        with np.errstate(all="ignore"):
            if iteration:
                secant = (last_g[i] - g) / (here - last_t[i])
                change = abs(np.log(secant / slope[i]))
                falling = secant > 0
                slope[i] = np.where(falling, secant, slope[i])
                # The first change is from a guess, so the length of the secant says more.
                drift = np.minimum(2 * change, moved) if iteration == 1 else 2 * change
                error = np.where(falling & (change < 0.6), drift + 0.05, np.inf)
                measured[i] = np.where(falling, secant, np.nan)
            else:
                falling, error = np.isfinite(g), doubt
            step = g / slope[i]
            target = here + step
            inside = falling & (target >= safe[i]) & (target <= unsafe[i])
            close = inside & (abs(step) * error < tol[i]) & (abs(step) < 0.25)
            width = unsafe[i] - safe[i]
            middle = (safe[i] + unsafe[i]) / 2

        # Bisection takes every third step, since secants crawl along a plateau or from a pole.
        newton = inside & ((iteration < 3) | (iteration % 3 > 0) | close)
        longest = np.maximum(2 * moved, 1.0)
        outward = here + np.where(is_safe, 1, -1) * np.maximum(2 * moved, 0.25)
        blind = np.where(np.isfinite(width), middle, outward)
        # A step too short to change g would measure no slope.
        least = np.where(close, 0.0, tol[i])
        stepped = here + np.where(is_safe, 1, -1) * np.clip(abs(step), least, longest)
        newton &= (stepped >= safe[i]) & (stepped <= unsafe[i])
        last_t[i], last_g[i] = here, g
        t[i] = np.clip(np.where(newton, stepped, blind), low[i], high[i])
        at_end = (safe[i] >= high[i]) | (unsafe[i] <= low[i])
        i = i[~(close | at_end | (width < 4 * tol[i]))]
    return t, measured
