"""A sparse Jacobian from few linear solves, in both directions."""

from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np
from scipy import sparse

from rbdo_mdao._arrays import Array, Indices

#: From a mode and seeds to a row for each: J @ seed, or in mode "rev" seed @ J.
Product = Callable[[str, Iterable[Array]], Array]

_TRIED = 8  # ways to share the rows between the directions, and as many for the columns
_AGREED = 1e-4  # of a row's size
_ROUND_OFF = 1e-8  # A row so much smaller than the largest may hold nothing else.


class Colouring:
    """Columns that share no row share a forward solve, and rows likewise a reverse one.

    `pattern` has the entries that may be other than zero. The model is trusted in the direction
    `mode`. It may be tried in `both`, but may lack the other without saying so. So the first result
    is tested, and if it fails, each row or column gets a solve of its own from then on.
    """

    def __init__(self, pattern: np.ndarray, mode: str, both: bool) -> None:
        self._mode, self._shape, self._tests_left = mode, pattern.shape, 1
        self.solves = self._seeded = pattern.shape[mode == "fwd"]
        self._sweeps: dict[str, tuple[Indices, tuple[Indices, ...]]] = {}
        for way, other, own in (("fwd", "rev", pattern), ("rev", "fwd", pattern.T)):
            # Rows that cross many short columns keep them apart, so these may go the other way.
            rank = np.argsort(-(own / own.sum(axis=0).clip(1)).sum(axis=1), kind="stable")
            least = np.maximum.accumulate(np.r_[0, own.sum(axis=1)[rank[::-1]]])[::-1]
            least[1:] += own[rank].cumsum(axis=0, dtype=np.int32).max(axis=1, initial=0)
            for count in np.argsort(least, kind="stable")[:_TRIED] if both else [0] * (way == mode):
                if least[count] < self.solves:
                    turned = np.isin(np.arange(len(own)), rank[:count])[:, None]
                    self._consider({way: own & ~turned, other: (own & turned).T})

    def _consider(self, parts: dict[str, np.ndarray]) -> None:
        sweeps = {way: (coloured(p), p.nonzero()) for way, p in parts.items() if p.any()}
        if 0 < (solves := sum(each.max() + 1 for each, _ in sweeps.values())) < self.solves:
            self.solves, self._sweeps = solves, sweeps

    def jacobian(self, product: Product, x: Array) -> Array | sparse.csr_array:
        if self._sweeps and not self._tests_left:
            return self._gathered(product)
        with suppress(Exception):
            if self._sweeps and self._agrees(matrix := self._gathered(product), product, x):
                self._tests_left = 0
                return matrix
        plain = product(self._mode, (np.eye(1, self._seeded, i)[0] for i in range(self._seeded)))
        if np.isfinite(plain).all():  # Otherwise the point is at fault.
            self.solves, self._sweeps = self._seeded, {}
        return plain.T if self._mode == "fwd" else plain

    def _gathered(self, product: Product) -> sparse.csr_array:
        parts = []
        for mode, (colours, (read, seeded)) in self._sweeps.items():
            found = product(mode, (colours == each for each in range(colours.max() + 1)))
            where = (read, seeded) if mode == "fwd" else (seeded, read)
            parts.append(sparse.csr_array((found[colours[seeded], read], where), self._shape))
        return sum(parts[1:], parts[0])

    def _agrees(self, matrix: sparse.csr_array, product: Product, x: Array) -> bool:
        size, seed = np.where(x, abs(x), 1), np.random.default_rng(0).uniform(0.5, 1, self._seeded)
        rows = abs(matrix) @ size
        rows += _ROUND_OFF * (rows.max() or 1.0)
        if self._mode == "fwd":
            error = (product("fwd", [seed * size]) - matrix @ (seed * size)) / rows
        else:
            error = (product("rev", [seed / rows]) - (seed / rows) @ matrix) * size
        return bool((abs(error) <= _AGREED).all())


def coloured(pattern: np.ndarray) -> Indices:
    """Return a number for each column, such that those that share a row differ; -1 if empty."""
    colours, taken = np.full(pattern.shape[1], -1), [0] * pattern.shape[1]
    for column in np.argsort(-pattern.sum(axis=0), kind="stable")[: pattern.any(axis=0).sum()]:
        rows = int.from_bytes(np.packbits(pattern[:, column]).tobytes())
        colours[column] = next(colour for colour, held in enumerate(taken) if not held & rows)
        taken[colours[column]] |= rows
    return colours
