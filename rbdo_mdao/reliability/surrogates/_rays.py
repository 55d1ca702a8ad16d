"""A quick look at a surrogate along rays from the origin: which limits are near, and where."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.linalg import norm
from scipy.special import log_ndtr, ndtri_exp

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.reliability._estimate import MAX_INDEX, Value
from rbdo_mdao.reliability._limit_state import LimitState, OutputLimit, Response, SystemLimit
from rbdo_mdao.reliability.sampling._anchors import NEGLIGIBLE
from rbdo_mdao.reliability.sampling._points import normal_points
from rbdo_mdao.reliability.sampling._roots import Along, Brackets, scan

#: A one-sided limit at any design: its row, sign and bound.
Key = tuple[int, float, float]
_STEPS = np.linspace(0, 1, 13)
_TURNS = 4
_PROBES = 64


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
    return scan(along, np.arange(count), np.tile(reach * _STEPS, (count, 1)))


def _read(g: Array, reach: float) -> tuple[float, int]:
    """Return a scan's index, and the step that decides it.

    Beyond the reach the index grows as a logarithm, which understates it and keeps it in scale.
    """
    side = -1.0 if g[0] < 0 else 1.0
    h = side * g
    if (crossed := np.flatnonzero(h[1:] <= 0)).size:
        i = int(crossed[0]) + 1
        share = h[i - 1] / (h[i - 1] - h[i] or 1.0)
        return side * reach * _STEPS[1] * (i - 1 + share), i
    i = int(np.argmin(h[1:])) + 1
    if h[0] - h[i] <= 1e-13 * h[0]:
        return side * np.inf, i
    return side * reach * (1 + np.log(h[0] / (h[0] - h[i]))), i


def find_rays(response: Response, keys: Sequence[Key], reach: float) -> dict[Key, list[Ray]]:
    """Return for each limit a ray toward each failure region that matters, the nearest first."""
    n = response.size
    axes = np.eye(min(n, _PROBES), n)
    probes = np.vstack([axes, -axes, *normal_points(_PROBES, n, 0)])
    probes /= norm(probes, axis=1, keepdims=True)
    y = response.values((reach * probes[:, None, :] * _STEPS[:, None]).reshape(-1, n))
    found = {}
    for key in keys:
        side = OutputLimit(response, *key)
        g = side.of_outputs(y).reshape(len(probes), -1)
        back = -1.0 if g[0, 0] < 0 else 1.0
        downhill = -side.gradient(np.zeros(n))
        best = back * probes[np.argmin((back * g).min(axis=1))]
        rays = [_descend(side, downhill / norm(downhill) if downhill.any() else best, reach)]
        # A probe that crosses the limit away from the known regions has met another one.
        crossing = np.flatnonzero((back * g < 0).any(axis=1))
        met = [Ray(back * probes[i], _read(g[i], reach)[0]) for i in crossing]
        tries = 0
        for probe in sorted(met, key=lambda ray: abs(ray.index)):
            if tries == 3 or probe.index**2 > min(ray.index**2 for ray in rays) + NEGLIGIBLE:
                break
            if all(probe.index * (probe.way @ ray.way) / (ray.index or 1) < 0.6 for ray in rays):
                tries, new = tries + 1, _descend(side, probe.way, reach)
                rays += [new] if all(new.way @ ray.way < 0.9 for ray in rays) else []
        found[key] = sorted(rays, key=lambda ray: abs(ray.index))
    return found


def _descend(side: OutputLimit, way: Array, reach: float) -> Ray:
    """Turn a ray toward the gradient where it meets the limit, while that brings it nearer."""

    def along(way: Array) -> Ray:
        [g] = _scan(_along(side.response, [key_of(side)], way[None]), 1, reach)
        return Ray(way, _read(g, reach)[0])

    ray, share = along(way), 1.0
    for _ in range(_TURNS if abs(ray.index) < 1.5 * reach else 0):
        downhill = -side.gradient(np.clip(ray.index, -reach, reach) * ray.way)
        way = (1 - share) * ray.way + share * downhill / (norm(downhill) or 1.0)
        if not way.any() or norm(way - ray.way) < 0.02:
            break
        new = along(way / norm(way))
        ray, share = (new, share) if abs(new.index) < abs(ray.index) else (ray, share / 2)
    return ray


def ray_indices(
    response: Response, rays: Mapping[Key, list[Ray]], keys: Sequence[Key], reach: float
) -> dict[Key, Value]:
    """Return each limit's index along fixed rays, which is smooth in the design."""
    pairs = [(key, ray.way) for key in keys for ray in rays[key]]
    along = _along(response, [key for key, _ in pairs], np.array([way for _, way in pairs]))
    scans, lines = _scan(along, len(pairs), reach), np.arange(len(pairs))
    brackets = Brackets.of_grid(lines, np.tile(reach * _STEPS, (lines.size, 1)), scans)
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
        centre, end = side.sensitivity(0 * way), side.sensitivity(back * reach * _STEPS[step] * way)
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
