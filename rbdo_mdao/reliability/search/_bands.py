"""Thin bands of failure, which a search would stride over."""

from collections.abc import Callable

import numpy as np
from numpy.linalg import norm

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._noise import WITHIN, Noise


def find_band(
    g_at: Callable[[Array], Array], end: Array, stride: float, noise: Noise
) -> Array | None:
    """Return a point that fails, or fails to run, on the way from the centre to `end`.

    A search strides over a thin band of failure, as beside a pole or a resonance. Such a band bends
    g from afar, and unlike a smooth bend this one does not fade when the step is halved.
    """
    t = np.linspace(0, 1, max(int(norm(end) / stride), 3) + 2)
    g = g_at(t[:, None] * end)
    if not (g >= 0).all():
        return t[np.argmin(g >= 0)] * end
    bends = abs(np.diff(g, 2))
    usual = np.convolve(np.pad(bends, 2, "edge"), [0.5, 0, 0, 0, 0.5], "valid")
    for i in {np.argmax(bends), np.argmax(bends / (usual + 1e-3 * g[0] + 1e-300))}:
        near, values, bend = t[i : i + 3], g[i : i + 3], bends[i]
        for _ in range(14):
            if bend <= 1e-4 * g[0] + WITHIN * np.sqrt(6) * noise.value:
                break
            near = np.linspace(near[0], near[2], 5)
            values = np.insert(values, [1, 2], g_at(near[1::2, None] * end))
            if not (values >= 0).all():
                return near[np.argmin(values >= 0)] * end
            finer = abs(np.diff(values, 2))
            if finer.max() < 0.55 * bend:
                break
            j = np.argmax(finer)
            near, values, bend = near[j : j + 3], values[j : j + 3], finer[j]
    return None
