"""The importance sampler: it runs points of any mixtures, and weights them back to the true law."""

import numpy as np
from numpy.typing import NDArray

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._limit_state import LimitState
from rbdo_mdao.reliability.sampling._limits import Runs
from rbdo_mdao.reliability.sampling.importance._mixture import Mixture


class ImportanceSampler:
    """A weighted sample of the event ``side * g < 0``. It keeps no point, only two numbers each."""

    def __init__(self, limit: LimitState, side: float = 1.0) -> None:
        self.runs, self._side = Runs(limit), side
        self._parts: list[tuple[Array, Array, float]] = []

    def add(
        self, mixture: Mixture, u: Array, credit: float = 1.0, *, remember: bool = False
    ) -> NDArray[np.bool_]:
        """Run points drawn from a mixture whose shares sum to 1, and return which are in the event.

        `credit` is how much each counts beside the points of other calls. It must be settled before
        they run, which keeps out bias.
        """
        g = self.runs.at(u, remember=remember)
        self._parts.append((g, mixture.ratios(u), credit))
        return self._holds(g)

    @property
    def g(self) -> Array:
        """At every point so far; -inf where the model failed."""
        return np.concatenate([g for g, *_ in self._parts])

    @property
    def inside(self) -> NDArray[np.bool_]:
        return self._holds(self.g)

    @property
    def shares(self) -> Array:
        """Each point's part in the estimate."""
        credits = np.concatenate([np.full(g.size, credit) for g, _, credit in self._parts])
        return credits / credits.sum()

    @property
    def weights(self) -> Array:
        """The probability that each point stands for."""
        return self.shares * np.concatenate([ratios for _, ratios, _ in self._parts])

    @property
    def failed_probability(self) -> float:
        return float(self.weights @ np.isneginf(self.g))

    def _holds(self, g: Array) -> NDArray[np.bool_]:
        return (g < 0) == (self._side > 0)
