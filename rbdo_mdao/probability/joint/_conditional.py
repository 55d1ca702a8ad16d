"""Laws whose parameters are other random variables."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rbdo_mdao._arrays import Array, Indices, Layout
from rbdo_mdao._errors import suggest
from rbdo_mdao.probability.dependence._statements import listing
from rbdo_mdao.probability.distributions._parameters import Distribution
from rbdo_mdao.probability.joint._batches import BatchAt
from rbdo_mdao.probability.joint._blocks import spread_of
from rbdo_mdao.probability.joint._given import Child, parents_of

_CHECKED = 4.75  # A parameter must be valid out to this z, a probability of 1e-6.
_RETREATS = 60


def conditional_order(distributions: Mapping[str, Distribution], variables: Layout) -> list[str]:
    """Return the variables with a conditional law, each after those that it is given."""
    graph = {
        name: [g.name for g in parents_of(law).values()] for name, law in distributions.items()
    }
    for name, parents in graph.items():
        for parent in set(parents) - set(variables):
            raise ValueError(
                f"Random variable {name!r}: Given({parent!r}) names no random variable. "
                f"{suggest(parent, variables)} For an input of the group, give the bare name."
            )
    try:
        return [name for name in TopologicalSorter(graph).static_order() if graph.get(name)]
    except CycleError as error:
        circle = listing(error.args[1][1:])
        raise ValueError(
            f"{circle}: a law cannot be given itself, even by way of others."
        ) from None


class ConditionalBlock:
    """A whole law: blocks of variables that are given nothing, and then the others in order.

    Each of the others finds its parameters in one vector, which is p followed by x.
    """

    columns = slice(None)

    def __init__(
        self, roots: Sequence[Any], laws: Mapping[str, Distribution], x: Layout, p: Layout
    ) -> None:
        self.roots, self.size, self.input_size = roots, x.size, p.size
        self.children = [Child(name, law, x, p) for name, law in laws.items()]
        named = [where for child in self.children for where in child.positions.values()]
        every = np.concatenate([*named, *(root.inputs for root in roots)])
        self.inputs = np.unique(every[every < p.size])

    @property
    def moving(self) -> NDArray[np.bool_]:
        return self._spread_down([root.moving for root in self.roots], np.ones(self.input_size))

    def moved_by(self, inputs: NDArray[np.bool_]) -> NDArray[np.bool_]:
        return self._spread_down([root.moved_by(inputs) for root in self.roots], inputs)

    def at(self, p: Array) -> "ConditionalBlockAt":
        return ConditionalBlockAt(self, p)

    def _spread_down(self, of_roots: list[Any], inputs: NDArray[Any]) -> NDArray[np.bool_]:
        moves = np.r_[inputs, np.zeros(self.size)].astype(bool)
        for root, own in zip(self.roots, of_roots, strict=True):
            moves[self.input_size :][root.columns] = own
        for child in self.children:
            own = np.any(np.broadcast_arrays(*(moves[where] for where in child.sources())), axis=0)
            moves[self.input_size + child.entries] = own
        return moves[self.input_size :]


class ConditionalBlockAt:
    """It offers what `BlockAt` does. Points are flattened, as each has parameters of its own."""

    def __init__(self, block: ConditionalBlock, p: Array) -> None:
        self.columns, self.inputs = block.columns, block.inputs
        self._children, self._size, self._p = block.children, block.size, p
        self._roots = [root.at(p) for root in block.roots]
        #: Whether some z is not its own u.
        self.copula = any(root.copula for root in self._roots) or None
        self._medians: Array | None = None
        u = np.outer([0.0, -_CHECKED, _CHECKED], np.ones(self._size))
        x = self._of_roots("to_x", u)
        for child in self._children:
            for row in self._with_inputs(x):
                try:
                    child.checked(child.values(row[None]))
                except ValueError as error:
                    mend = "If a variable that it is given goes so far, bound that with Truncated."
                    raise ValueError(f"{error} {mend}") from None
            x[:, child.entries] = self._apply(child, x, "to_x", u)
        self._median_x, self._medians = x[:1], self._with_inputs(x)[0]
        self._sizes = np.ptp(self._with_inputs(x), axis=0) / (2 * _CHECKED)

    def marginal_normals(self, u: Array) -> Array:
        return self._of_roots("marginal_normals", u)

    def to_x(self, u: Array) -> Array:
        x = self._of_roots("to_x", u)
        for child in self._children:
            x[:, child.entries] = self._apply(child, x, "to_x", u)
        return x

    def to_u(self, x: Array) -> Array:
        u = self._of_roots("to_u", x)
        for child in self._children:
            u[:, child.entries] = self._apply(child, x, "to_z", x)
        return u

    def pullback(self, u: Array, dg_dx: Array) -> Array:
        x = self.to_x(u)
        total = self._chained(x, u, dg_dx)[1]
        dg_du = self._of_roots("pullback", u, total)
        for child in self._children:
            dg_du[:, child.entries] = total[:, child.entries] * self._apply(child, x, "slope", u)
        return dg_du

    def pullback_inputs(self, u: Array, dg_dx: Array) -> Array:
        by_input, total = self._chained(self.to_x(u), u, dg_dx)
        return self._adding_roots(by_input, "pullback_inputs", u, total)

    def mean(self) -> Array:
        """Return each one's mean, given that the others are at theirs."""
        return self._means[0].copy()

    def pullback_mean(self, dg_dx: Array) -> Array:
        by_input, total = self._chained(self._means, None, dg_dx)
        return self._adding_roots(by_input, "pullback_mean", total)

    def score(self, u: Array) -> Array:
        x, total = self.to_x(u), np.zeros((len(u), self._p.size + self._size))
        for child in self._children:
            batch = self._batch(child, x)
            scores = batch.chain(batch.marginal.scores(u[:, child.entries].reshape(1, -1)))
            for where, each in zip(child.positions.values(), scores, strict=True):
                np.add.at(total.T, where, each.reshape(len(u), -1).T)
        return self._adding_roots(total[:, : self._p.size], "score", u)

    def moves_support(self) -> NDArray[np.bool_]:
        moves = np.zeros(self._p.size + self._size, dtype=bool)
        for root in self._roots:
            moves[root.inputs] |= root.moves_support()
        for _, where, flags in self._moving_ends():
            moves[where[flags]] = True
        return moves[self.inputs]

    def support(self) -> Array:
        ends = np.empty((2, self._size))
        for root in self._roots:
            ends[:, root.columns] = root.support()
        for child in self._children:
            ends[0, child.entries], ends[1, child.entries] = self._typical(child).marginal.support()
        for child, where, flags in self._moving_ends():
            ends[:, child.entries[flags & (where >= self._p.size)]] = [[-np.inf], [np.inf]]
        return ends

    def spread(self) -> Array:
        """Return that of each one's own part, together with what the others pass on to it."""
        spread = np.empty(self._size)
        for root in self._roots:
            spread[root.columns] = root.spread()
        for child in self._children:
            batch, sizes = self._typical(child), np.r_[0 * self._p, spread]
            rates = batch.chain(batch.marginal.tangents(np.zeros((1, batch.size))))
            sources = zip(
                rates, child.slopes(self._with_inputs(self._median_x), self._sizes), strict=True
            )
            passed = ((r * slope)[0] * sizes[w] for r, own in sources for w, slope in own)
            own = spread_of(batch.marginal.to_x, batch.size)
            spread[child.entries] = np.linalg.norm([own, *passed], axis=0)
        return spread

    def saturates(self, z: float) -> bool:
        ends = (self._typical(child).marginal.support() for child in self._children)
        bounded = any((np.isfinite(lower) & np.isfinite(upper)).any() for lower, upper in ends)
        return bounded or any(root.saturates(z) for root in self._roots)

    @cached_property
    def _means(self) -> Array:
        x = np.zeros((1, self._size))
        for root in self._roots:
            x[:, root.columns] = root.mean()
        for child in self._children:
            x[:, child.entries] = self._batch(child, x).mean()
        return x

    def _typical(self, child: Child) -> BatchAt:
        return self._batch(child, self._median_x)

    def _moving_ends(self) -> Iterator[tuple[Child, Indices, NDArray[np.bool_]]]:
        for child in self._children:
            pairs = zip(child.positions.values(), self._typical(child).moves_support(), strict=True)
            yield from ((child, where, flags) for where, flags in pairs)

    def _with_inputs(self, x: Array) -> Array:
        return np.c_[np.tile(self._p, (len(x), 1)), x]

    def _of_roots(self, method: str, *points: Array) -> Array:
        result = points[-1].copy()
        for root in self._roots:
            result[:, root.columns] = getattr(root, method)(*(p[:, root.columns] for p in points))
        return result

    def _adding_roots(self, by_input: Array, method: str, *points: Array) -> Array:
        for root in (root for root in self._roots if root.inputs.size):
            by_input[:, root.inputs] += getattr(root, method)(*(p[:, root.columns] for p in points))
        return by_input[:, self.inputs]

    def _batch(self, child: Child, x: Array) -> BatchAt:
        """Return a child at every point. Far out, invalid parameters retreat toward valid ones."""
        both = self._with_inputs(x)
        for _ in range(_RETREATS):
            values = child.values(both)
            invalid = child.family._invalid(values).reshape(len(x), -1).any(axis=1)
            if self._medians is None or not invalid.any():
                break
            both[invalid] += 0.2 * (self._medians - np.nan_to_num(both[invalid]))
        return BatchAt(child, values)

    def _apply(self, child: Child, x: Array, method: str, points: Array) -> Array:
        own = points[:, child.entries]
        return getattr(self._batch(child, x).marginal, method)(own.reshape(1, -1)).reshape(
            own.shape
        )

    def _chained(self, x: Array, u: Array | None, dg_dx: Array) -> tuple[Array, Array]:
        """Return what reaches p through the children, and each x's derivative with theirs.

        Without `u`, it is that of the means.
        """
        total = np.c_[np.zeros((len(dg_dx), self._p.size)), dg_dx]
        for child in reversed(self._children):
            batch, own = self._batch(child, x), total[:, self._p.size + child.entries]
            if u is None:
                rates = batch.mean_tangents()
            else:
                rates = batch.chain(batch.marginal.tangents(u[:, child.entries].reshape(1, -1)))
            for rate, sources in zip(
                rates, child.slopes(self._with_inputs(x), self._sizes), strict=True
            ):
                for where, slope in sources:
                    np.add.at(
                        total.T, where, (own * rate.reshape(len(x), -1) * np.nan_to_num(slope)).T
                    )
        return total[:, : self._p.size], total[:, self._p.size :]
