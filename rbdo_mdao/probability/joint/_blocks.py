"""Sets of variables that are independent of all others, each with its own map u -> z -> x."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from rbdo_mdao._arrays import Array, Layout
from rbdo_mdao.probability.dependence._nataf import Nataf
from rbdo_mdao.probability.dependence._rosenblatt import Rosenblatt
from rbdo_mdao.probability.dependence._statements import Correlation, Coupling, listing
from rbdo_mdao.probability.distributions._parameters import Distribution
from rbdo_mdao.probability.joint._batches import Marginals, as_slice

_SKETCHED, _NODES = 12.0, 769  # the extent in z of a table of the marginals, and its rows


class Block:
    """Marginals joined by one statement of dependence, or by none.

    Attributes
    ----------
    columns
        Where the block's entries lie in u and in x.
    inputs
        The positions in p on which it depends.
    """

    def __init__(
        self,
        distributions: Mapping[str, Distribution],
        variables: Layout,
        inputs: Layout,
        dependence: Correlation | Coupling | None = None,
    ) -> None:
        self.marginals = Marginals(distributions, variables, inputs)
        entries = np.concatenate([variables.indices(name) for name in distributions])
        self.columns, self._size = as_slice(entries), entries.size
        self.inputs, owners = np.unique(self.marginals.slot_inputs, return_inverse=True)
        self.slot_sums = csr_array(
            (np.ones(owners.size), (owners, np.arange(owners.size))),
            shape=(self.inputs.size, owners.size),
        )
        self.copula: Nataf | Rosenblatt | None = None
        if isinstance(dependence, Correlation):
            self.copula = Nataf(dependence.rho, self.marginals)
        elif isinstance(dependence, Coupling):
            label = f"The {type(dependence.copula).__name__} of {listing(dependence.names)}"
            self.copula = dependence.copula._map(entries.size, label)

    @property
    def moving(self) -> NDArray[np.bool_]:
        """Which of its entries depend on p at fixed u."""
        moves = np.full(self._size, self.copula is not None and self.inputs.size > 0)
        moves[self.marginals.slot_entries] = True
        return moves

    def moved_by(self, inputs: NDArray[np.bool_]) -> NDArray[np.bool_]:
        entries = self.marginals.slot_entries[inputs[self.marginals.slot_inputs]]
        return np.isin(np.arange(self._size), entries)

    def at(self, p: Array) -> "BlockAt":
        return BlockAt(self, p)


class BlockAt:
    """A block at one p. It offers what `Transform` does, over its own columns and inputs."""

    def __init__(self, block: Block, p: Array) -> None:
        self.columns, self.inputs = block.columns, block.inputs
        self._slot_sums, self._slot_entries = block.slot_sums, block.marginals.slot_entries
        self.marginals = block.marginals.at(p)
        copula = block.copula
        self.copula = copula.at(p, self.marginals) if isinstance(copula, Nataf) else copula
        self._table: Array | None = None

    def marginal_normals(self, u: Array) -> Array:
        return u if self.copula is None else self.copula.to_z(u)

    def to_x(self, u: Array) -> Array:
        return self.marginals.to_x(self.marginal_normals(u))

    def sketch(self, u: Array) -> Array:
        grid = np.linspace(-_SKETCHED, _SKETCHED, _NODES)
        z = (np.clip(self.marginal_normals(u), grid[0], grid[-2]) - grid[0]) / (grid[1] - grid[0])
        if self._table is None:
            self._table = self.marginals.to_x(np.outer(grid, np.ones(u.shape[1])))
        below = z.astype(np.intp)
        first = np.take_along_axis(self._table, below, axis=0)
        return first + (z - below) * (np.take_along_axis(self._table[1:], below, axis=0) - first)

    def to_u(self, x: Array) -> Array:
        z = self.marginals.to_z(x)
        if self.copula is None:
            return z
        # Nothing can be conditioned on an impossible value, so the median stands in for it.
        finite = np.isfinite(z)
        return np.where(finite, self.copula.to_u(np.where(finite, z, 0.0)), z)

    def pullback(self, u: Array, dg_dx: Array) -> Array:
        dg_dz = dg_dx * self.marginals.slope(self.marginal_normals(u))
        return dg_dz if self.copula is None else self.copula.pullback(u, dg_dz)

    def pullback_inputs(self, u: Array, dg_dx: Array) -> Array:
        z = self.marginal_normals(u)
        by_slot = dg_dx[:, self._slot_entries] * self.marginals.tangents(z)
        if self.copula is not None:
            self.copula.add_pullback_slots(u, dg_dx * self.marginals.slope(z), by_slot)
        return (self._slot_sums @ by_slot.T).T

    def mean(self) -> Array:
        return self.marginals.mean

    def pullback_mean(self, dg_dx: Array) -> Array:
        by_slot = dg_dx[:, self._slot_entries] * self.marginals.mean_tangents
        return (self._slot_sums @ by_slot.T).T

    def score(self, u: Array) -> Array:
        z = self.marginal_normals(u)
        by_slot = self.marginals.scores(z)
        if self.copula is not None:
            # At fixed x, a parameter moves the z at which the copula's density is taken.
            slope = np.maximum(self.marginals.slope(z), 1e-290)[:, self._slot_entries]
            dz = -self.marginals.tangents(z) / slope
            by_slot += self.copula.log_density_gradient(z)[:, self._slot_entries] * dz
            self.copula.add_score_slots(z, by_slot)
        return (self._slot_sums @ by_slot.T).T

    def moves_support(self) -> NDArray[np.bool_]:
        return self._slot_sums @ self.marginals.moves_support().astype(float) > 0

    def support(self) -> Array:
        return self.marginals.support()

    def spread(self) -> Array:
        return spread_of(self.marginals.to_x, self.marginals.size)

    def saturates(self, z: float) -> bool:
        steps = np.repeat([[-z], [1 - z], [z - 1], [z]], self.marginals.size, axis=1)
        x = self.marginals.to_x(steps)
        return bool((np.minimum(x[1] - x[0], x[3] - x[2]) < 0.02 * self.spread()).any())


def spread_of(to_x: Callable[[Array], Array], size: int) -> Array:
    """Return half the width of the central 68 percent; where one value holds those, go farther."""
    spread = np.zeros(size)
    for z in (1.0, 2.0, 3.0, 4.5, 7.0):
        below, above = to_x(np.repeat([[-z], [z]], size, axis=1))
        if (spread := np.where(spread > 0, spread, (above - below) / (2 * z))).all():
            break
    return np.maximum(spread, np.spacing(np.abs(above)))
