"""A quick look at a surrogate along rays from the origin: which limits are near, and where."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from numpy.linalg import norm
from scipy.special import log_ndtr, ndtri_exp

from rbdo_mdao._arrays import TINY, Array, Indices
from rbdo_mdao.reliability._estimate import MAX_INDEX, Value
from rbdo_mdao.reliability._limit_state import LimitState, OutputLimit, Response, SystemLimit
from rbdo_mdao.reliability.sampling._anchors import NEGLIGIBLE
from rbdo_mdao.reliability.sampling._points import normal_points
from rbdo_mdao.reliability.sampling._roots import Along, Brackets, scan
from rbdo_mdao.reliability.search._regions import STEPS, find_regions
from rbdo_mdao.reliability.surrogates._surrogate import SurrogateResponse

#: A one-sided limit at any design: its row, sign and bound.
Key = tuple[int, float, float]
_MARKS = np.linspace(0, 1, 13)
_MOST_RAYS = 4  # of one limit


def key_of(side: OutputLimit) -> Key:
    return side.row, side.sign, side.bound


def reach_of(target: float | None) -> float:
    """Return the index beyond which the digits of a probability decide nothing."""
    return 8.0 if target is None else abs(target) + 3.0


@dataclass(frozen=True)
class Ray:
    """The unit vector in which g falls, and the signed distance along it to the limit."""

    way: Array
    index: float

    @property
    def point(self) -> Array:
        return self.index * self.way


def _along(response: Response, keys: Sequence[Key], ways: Array) -> Along:
    """Return what gives each limit's g along a ray of its own, backward where the origin fails."""
    rows, signs, bounds = (np.array(part) for part in zip(*keys, strict=True))
    centre = signs * (response.values(np.zeros((1, response.size)))[0, rows] - bounds)
    ways = np.where(centre < 0, -1, 1)[:, None] * ways

    def along(which: Indices, t: Array) -> Array:
        y = response.values(t[:, None] * ways[which])
        return signs[which] * (y[np.arange(t.size), rows[which]] - bounds[which])

    return along


def _scan(along: Along, count: int, reach: float) -> Array:
    return scan(along, np.arange(count), np.tile(reach * _MARKS, (count, 1)))


def _read(g: Array, reach: float) -> tuple[float, int]:
    """Return a scan's index, and the step that decides it.

    Beyond the reach the index grows as a logarithm, which understates it and keeps it in scale.
    """
    side = -1.0 if g[0] < 0 else 1.0
    h = side * g
    if (crossed := np.flatnonzero(h[1:] <= 0)).size:
        i = int(crossed[0]) + 1
        share = h[i - 1] / (h[i - 1] - h[i] or 1.0)
        return side * reach * _MARKS[1] * (i - 1 + share), i
    i = int(np.argmin(h[1:])) + 1
    if h[0] - h[i] <= 1e-13 * h[0]:
        return side * np.inf, i
    return side * reach * (1 + np.log(h[0] / (h[0] - h[i]))), i


def find_rays(
    response: SurrogateResponse, keys: Sequence[Key], reach: float
) -> dict[Key, list[Ray]]:
    """Return for each limit a ray toward each failure region that matters, the nearest first."""
    others = np.vstack([*normal_points(STEPS, response.size, 0)])
    starts = np.vstack([0 * others[0], reach / 2 * others / norm(others, axis=1, keepdims=True)])
    found = {}
    for key in keys:
        side = OutputLimit(response, *key)
        u = find_regions(partial(response.tangents, side), starts, reach)[:_MOST_RAYS]
        back, radii = -1.0 if side.value(starts[0]) < 0 else 1.0, norm(u, axis=1, keepdims=True)
        # A design point at the centre has no direction, but its gradient has.
        ways = np.where(radii > 0, back * u, -response.tangents(side, u)[1])
        ways /= norm(ways, axis=1, keepdims=True) + TINY
        scans = _scan(_along(response, [key] * len(ways), ways), len(ways), reach)
        rays = [Ray(way, _read(g, reach)[0]) for way, g in zip(ways, scans, strict=True)]
        rays.sort(key=lambda ray: abs(ray.index))
        found[key] = [ray for ray in rays if ray.index**2 <= rays[0].index ** 2 + NEGLIGIBLE]
    return found


def ray_indices(
    response: Response, rays: Mapping[Key, list[Ray]], keys: Sequence[Key], reach: float
) -> dict[Key, Value]:
    """Return each limit's index along fixed rays, which is smooth in the design."""
    pairs = [(key, ray.way) for key in keys for ray in rays[key]]
    along = _along(response, [key for key, _ in pairs], np.array([way for _, way in pairs]))
    scans, lines = _scan(along, len(pairs), reach), np.arange(len(pairs))
    brackets = Brackets.of_grid(lines, np.tile(reach * _MARKS, (lines.size, 1)), scans)
    crossed, first = np.unique(brackets.lines, return_index=True)
    roots = dict(zip(crossed.tolist(), brackets.refined(along, 1e-9).t[first], strict=True))
    values: dict[Key, Value] = {}
    for line, ((key, way), g) in enumerate(zip(pairs, scans, strict=True)):
        value = _index(OutputLimit(response, *key), way, g, roots.get(line), reach)
        values[key] = min(values.get(key, value), value, key=lambda each: abs(each.value))
    return values


def _index(side: OutputLimit, way: Array, g: Array, root: float | None, reach: float) -> Value:
    (index, step), back = _read(g, reach), -1.0 if g[0] < 0 else 1.0
    if root is not None or not g[0]:
        t = back * (root or 0.0)
        return Value(t, lambda: -side.sensitivity(t * way) / (side.gradient(t * way) @ way or 1.0))
    if np.isinf(index):  # The output has no scatter, so only its value can guide an optimizer.
        scale = side.scale or 1.0
        index = back * (MAX_INDEX + np.log1p(abs(g[0]) / scale))
        return Value(index, lambda: side.sensitivity(0 * way) / (scale + abs(g[0])))

    def derivative() -> Array:
        centre, end = side.sensitivity(0 * way), side.sensitivity(back * reach * _MARKS[step] * way)
        return back * reach * (centre / g[0] - (centre - end) / (g[0] - g[step]))

    return Value(index, derivative)


def joined(limit: LimitState, indices: Mapping[Key, Value]) -> Value:
    """Return a rough index of an event from those of its limits, as if they were independent."""
    if not isinstance(limit, SystemLimit):
        assert isinstance(limit, OutputLimit)
        return indices[key_of(limit)]
    flip = 1.0 if limit.series else -1.0  # A parallel system's safety is a union.
    members = [joined(member, indices) for member in limit.members]
    z = flip * np.array([member.value for member in members])
    if z.min() > 8:
        index = float(-ndtri_exp(np.logaddexp.reduce(log_ndtr(-z))))
    else:
        index = float(ndtri_exp(log_ndtr(z).sum()))
    weights = np.exp((index**2 - z**2) / 2 + log_ndtr(index) - log_ndtr(z))

    @cache
    def derivative() -> Array:
        kept = np.flatnonzero(weights > 1e-7 * weights.max())
        return np.sum([weights[i] * members[i].derivative() for i in kept], axis=0)

    return Value(flip * index, derivative)
