"""Plots small enough for a cell of a table, as SVG. They need no library and hold no names."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao._table import rounded
from rbdo_mdao.reporting._figures import BLUE, GREY, RED

_MOST_POINTS = 400


def histogram(edges: Sequence[float], shares: Sequence[float]) -> str:
    width, height = 130, 30
    x = np.repeat(np.linspace(0, width, len(edges)), 2)
    y = height * (1 - np.r_[0, np.repeat(shares, 2), 0] / max(shares))
    ends = _text(0, height + 11, edges[0]) + _text(width, height + 11, edges[-1], "end")
    return _svg(width, height + 13, f'<polygon points="{_points(x, y)}" fill="{BLUE}"/>{ends}')


def curve(
    values: ArrayLike, limits: Sequence[ArrayLike] = (), others: Sequence[ArrayLike] = ()
) -> str:
    """Plot an array by entry, with its limits dashed and other arrays in grey."""
    left, width, height, pad = 46, 240, 52, 5
    own = np.asarray(values, dtype=float)
    lines = [(own, f'stroke="{BLUE}" stroke-width="1.5"')]
    lines += [
        (np.broadcast_to(np.asarray(a, float), own.shape), f'stroke="{GREY}"') for a in others
    ]
    seen = np.concatenate([line for line, _ in lines])
    if not (seen := seen[np.isfinite(seen)]).size:
        return ""
    reach = 3 * max(np.ptp(seen), 0.1 * abs(seen).max())  # A remote limit would flatten the rest.
    for limit in (np.broadcast_to(np.asarray(each, float), own.shape) for each in limits):
        near = np.where((limit > seen.min() - reach) & (limit < seen.max() + reach), limit, np.nan)
        lines.append((near, f'stroke="{RED}" stroke-dasharray="4 3"'))
    low, high = np.nanmin([line for line, _ in lines]), np.nanmax([line for line, _ in lines])
    body = _text(left - 4, 9, high, "end") + _text(left - 4, height - 2, low, "end")
    for line, style in reversed(lines):
        kept = _extremes(line)
        x = left + (width - left - 1) * kept / max(own.size - 1, 1)
        y = pad + (height - 2 * pad) * ((high - line[kept]) / (high - low) if high > low else 0.5)
        body += f'<polyline points="{_points(x, y)}" fill="none" {style}/>'
    return _svg(width, height, body)


def bar(share: float) -> str:
    return _svg(80, 10, f'<rect width="{80 * share:.1f}" height="10" fill="{BLUE}"/>')


def _extremes(line: Array) -> Indices:
    """Return the entries to draw: of a long array, the least and the greatest of each stretch."""
    known = np.flatnonzero(np.isfinite(line))
    if known.size <= _MOST_POINTS:
        return known
    parts = np.array_split(known, _MOST_POINTS // 2)
    return np.unique([own[pick(line[own])] for own in parts for pick in (np.argmin, np.argmax)])


def _points(x: ArrayLike, y: ArrayLike) -> str:
    return " ".join(f"{a:.1f},{b:.1f}" for a, b in np.broadcast(x, y))


def _text(x: float, y: float, number: float, anchor: str = "start") -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}">{rounded(number)}</text>'


def _svg(width: int, height: int, body: str) -> str:
    return f'<svg width="{width}" height="{height}" viewBox="0 0 {width} {height}">{body}</svg>'
