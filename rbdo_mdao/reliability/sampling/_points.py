"""Seeded standard normal points, in chunks of bounded memory and in independent replicates."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy.special import ndtri

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.reliability._method import Method

#: Independent scrambles that share a sample. Their scatter gives its standard error.
REPLICATES = 16
_CHUNK_ENTRIES = 2**17
_SOBOL_BITS = 30


def normal_points(
    count: int, size: int, seed: int | Sequence[int], *, sobol: bool = True, width: int = 0
) -> Iterator[Array]:
    """Yield `count` standard normal points of `size` entries, as the rows of several chunks.

    They are one scrambled Sobol sequence, or else pseudo-random. A larger count extends a smaller
    one. `width` is how many numbers the caller will hold for each point, if more than `size`.
    """
    from scipy.stats import qmc

    rng = np.random.default_rng(seed)
    rows = 2 ** int(np.log2(max(_CHUNK_ENTRIES // max(size, width, 1), 1)))
    engine = None
    if sobol and 0 < size <= qmc.Sobol.MAXDIM:
        engine = qmc.Sobol(size, bits=_SOBOL_BITS, seed=rng)
    for start in range(0, count, rows):
        n = min(rows, count - start)
        if engine is None:
            yield rng.standard_normal((n, size))
        else:  # SciPy wants a power of two. The middle of a cell is never 0.
            corners = engine.random(1 << (n - 1).bit_length())[:n]
            yield ndtri(corners + 0.5 ** (_SOBOL_BITS + 1))


def sobol_normals(count: int, size: int, rng: np.random.Generator) -> Array:
    return np.vstack(list(normal_points(count, size, int(rng.integers(2**63)))))


def replicated_points(
    count: int, size: int, seed: int, *, sobol: bool = True, width: int = 0
) -> Iterator[tuple[int, Array]]:
    """Yield chunks of `count` points in all, each with the number of its replicate."""
    for replicate in range(REPLICATES):
        share = len(range(replicate, count, REPLICATES))
        for u in normal_points(share, size, (seed, replicate), sobol=sobol, width=width):
            yield replicate, u


def pick_points(chunks: Iterable[Array], positions: Indices) -> Array:
    """Return the points at these positions in a sample, which is drawn again rather than kept."""
    order, picked, start = np.argsort(positions), [], 0
    rising = positions[order]
    for u in chunks:
        picked.append(u[rising[(start <= rising) & (rising < start + len(u))] - start])
        start += len(u)
    return np.vstack(picked)[np.argsort(order)]


def error_of_sum(parts: Array) -> Array:
    """Return the standard error of the sum of independent, like terms along the first axis."""
    deviations = parts - parts.mean(axis=0)
    # Squares of the smallest probabilities would underflow.
    return np.hypot.reduce(deviations, axis=0) * np.sqrt(len(parts) / (len(parts) - 1))


def normal_density(z: Array | float) -> Array:
    return np.exp(-np.square(z) / 2) / np.sqrt(2 * np.pi)


def settle_count(method: Method, option: str, least: int) -> None:
    """Check an option that counts points, and make a float such as 1e6 a whole number."""
    value = getattr(method, option)
    if isinstance(value, float) and value.is_integer():
        object.__setattr__(method, option, int(value))
    method._require_count(option, least)
