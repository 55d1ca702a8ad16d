"""A quick look at a surrogate along rays from the origin: which limits are near, and where."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.linalg import norm
from scipy.special import log_ndtr, ndtri_exp

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._estimate import MAX_INDEX, Value
from rbdo_mdao.reliability._limit_state import LimitState, OutputLimit, Response, SystemLimit
from rbdo_mdao.reliability.sampling._anchors import NEGLIGIBLE
from rbdo_mdao.reliability.sampling._points import normal_points
from rbdo_mdao.reliability.sampling._roots import Brackets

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


def _scan(response: Response, keys: Sequence[Key], ways: Array, reach: float) -> Array:
    """Return g at the steps of each ray, which runs backward where the origin fails."""
    rows, signs, bounds = (np.array(part) for part in zip(*keys, strict=True))
    centre = signs * (response.values(np.zeros((1, response.size)))[0, rows] - bounds)
    ends = reach * np.where(centre < 0, -1, 1)[:, None] * ways
    u = ends[:, None, :] * _STEPS[1:, None]
    y = response.values(u.reshape(-1, response.size)).reshape(len(keys), _STEPS.size - 1, -1)
    return np.c_[centre, signs[:, None] * (y[np.arange(len(keys)), :, rows] - bounds[:, None])]


def _read(g: Array, reach: float) -> tuple[float, int, bool]:
    """Return a scan's index, the step that decides it, and whether the limit was crossed.

    Beyond the reach the index grows as a logarithm, which understates it and keeps it in scale.
    """
    side = -1.0 if g[0] < 0 else 1.0
    h = side * g
    if (crossed := np.flatnonzero(h[1:] <= 0)).size:
        i = int(crossed[0]) + 1
        share = h[i - 1] / (h[i - 1] - h[i] or 1.0)
        return side * reach * _STEPS[1] * (i - 1 + share), i, True
    i = int(np.argmin(h[1:])) + 1
    if h[0] - h[i] <= 1e-13 * h[0]:
        return side * np.inf, i, False
    return side * reach * (1 + np.log(h[0] / (h[0] - h[i]))), i, False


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
        return Ray(way, _read(_scan(side.response, [key_of(side)], way[None], reach)[0], reach)[0])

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
    scans = _scan(response, [key for key, _ in pairs], np.array([way for _, way in pairs]), reach)
    values: dict[Key, Value] = {}
    for (key, way), g in zip(pairs, scans, strict=True):
        value = _index(OutputLimit(response, *key), way, g, reach)
        values[key] = min(values.get(key, value), value, key=lambda each: abs(each.value))
    return values


def _index(side: OutputLimit, way: Array, g: Array, reach: float) -> Value:
    index, step, crossed = _read(g, reach)
    back = -1.0 if g[0] < 0 else 1.0
    ends = back * reach * _STEPS[step - 1 : step + 1]
    if crossed:
        bracket = Brackets(
            np.zeros(1, dtype=np.intp), abs(ends)[:, None], g[step - 1 : step + 1, None], g[:1] < 0
        )
        t = back * bracket.refined(lambda _, t: side.values(back * t[:, None] * way), 1e-9).t[0]
        return Value(t, lambda: -side.sensitivity(t * way) / (side.gradient(t * way) @ way or 1.0))
    if np.isinf(index):  # The output has no scatter, so only its value can guide an optimizer.
        scale = side.scale or 1.0
        index = back * (MAX_INDEX + np.log1p(abs(g[0]) / scale))
        return Value(index, lambda: side.sensitivity(0 * way) / (scale + abs(g[0])))

    def derivative() -> Array:
        centre, end = side.sensitivity(0 * way), side.sensitivity(ends[1] * way)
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
