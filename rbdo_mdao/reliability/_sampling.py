"""Seeded standard normal points, in chunks of bounded memory and in independent replicates."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import ndtri

from rbdo_mdao._arrays import Array

#: Independent scrambles that share a sample. Their scatter gives its standard error.
REPLICATES = 16
_CHUNK_ENTRIES = 2**19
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


def replicated_points(
    count: int, size: int, seed: int, *, sobol: bool = True, width: int = 0
) -> Iterator[tuple[int, Array]]:
    """Yield chunks of `count` points in all, each with the number of its replicate."""
    for replicate in range(REPLICATES):
        share = len(range(replicate, count, REPLICATES))
        for u in normal_points(share, size, (seed, replicate), sobol=sobol, width=width):
            yield replicate, u


def error_of_sum(parts: Array) -> Array:
    """Return the standard error of the sum of independent, like terms along the first axis."""
    return np.sqrt(len(parts)) * parts.std(axis=0, ddof=1)
