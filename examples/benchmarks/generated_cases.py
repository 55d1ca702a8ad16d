"""Generated limit states with known answers: curved, turned, and with one region or several.

The first region lies beyond a paraboloid. The second is a half-space in a random direction that
holds 15 to 50% of pf. The output shows it only close by ("steep") or not at all ("jump"). A "mixed"
output is the least or the greatest of several curved responses of unlike steepness.
"""

import numpy as np
from hard_cases import case
from scipy import stats
from scipy.optimize import brentq
from scipy.special import ndtr, ndtri

KINDS = ("one region", "steep", "jump", "mixed")
SIZES = (2, 3, 4, 5, 6, 8, 10, 14, 20)
# The output is one of these functions of the distance from the first region.
_SHAPES = (lambda h: h, lambda h: np.expm1(0.3 * h), lambda h: -np.expm1(-0.25 * h), np.arcsinh)


def generated(kind, seed, size=None):
    """Return a case and its number of variables."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    if kind == "mixed":
        return _mixed(rng, size or int(rng.choice(SIZES[:6])))
    size = size or int(rng.choice(SIZES))
    beta, shape = rng.uniform(2.2, 4.0), _SHAPES[rng.integers(len(_SHAPES))]
    curvatures = rng.uniform(-0.16, 0.3, size - 1) * min(1, np.sqrt(4 / size))
    wave, scale = rng.choice([0, 0, 0.1, 0.2]), 10 ** rng.uniform(-6, 6)
    turn = stats.ortho_group.rvs(size, random_state=rng)
    way = stats.uniform_direction(size).rvs(random_state=rng)

    def root(across):
        return beta + across**2 @ curvatures / 2 + wave * np.sin(1.3 * across[:, 0])

    # Along lines in the first direction both regions are intervals, so each line is exact.
    across = ndtri(stats.qmc.Sobol(size - 1, seed=0).random_base2(16).clip(1e-12, 1 - 1e-12))
    wide = 1 + 0.6 / np.sqrt(size)
    weights = wide ** (size - 1) * np.exp((1 - wide**2) * np.sum(across**2, axis=1) / 2)
    across, weights = wide * across, weights / weights.sum()
    roots = root(across)
    first = weights @ ndtr(-roots)

    def only_second(index):
        border = (index - across @ way[1:]) / way[0]
        inside = ndtr(-np.maximum(roots, border))
        return ndtr(-index) - weights @ (inside if way[0] > 0 else ndtr(-roots) - inside)

    share, steepness = rng.uniform(0.15, 0.5), rng.uniform(5, 30)
    second = 0.0 if kind == "one region" else first * share / (1 - share)
    index = brentq(lambda b: only_second(b) - second, 0.5, 9) if second else np.inf

    def g(u):
        t = u @ turn
        h, other = root(t[:, 1:]) - t[:, 0], index - t @ way
        h = np.where(other < 0, -1.0, h) if kind == "jump" else np.minimum(h, steepness * other)
        return scale * shape(h)

    return case(g, size, first + second), size


def _mixed(rng, size):
    """The answer is a count over a million widened Sobol points, good to about 0.5%."""
    count = rng.integers(2, 6)
    ways = stats.uniform_direction(size).rvs(count, random_state=rng)
    indices, slopes = rng.uniform(2.5, 3.6, count), 3 ** rng.uniform(-1, 1, count)
    bends = rng.normal(0, 0.06 / np.sqrt(size), (count, size, size))
    waves, tunes = rng.choice([0, 0, 0.15], count), rng.normal(0, 1.5 / size**0.5, (size, count))
    if corner := rng.random() < 0.3:
        ways[0] = ways[1] + 0.7 * ways[0]

    def g(u):
        curved = np.sum((u @ bends) * u, axis=2).T + waves * np.sin(u @ tunes)
        each = slopes * (indices - u @ ways.T + curved)
        if corner:
            each[:, 0] = each[:, 1] = each[:, :2].max(axis=1)
        return each.min(axis=1)

    u = ndtri(stats.qmc.Sobol(size, seed=0).random_base2(20).clip(1e-12, 1 - 1e-12))
    wide = np.sqrt(1 + 6 / size)
    weights = wide**size * np.exp((1 - wide**2) * np.sum(u**2, axis=1) / 2)
    return case(g, size, np.mean(weights * (g(wide * u) < 0))), size
