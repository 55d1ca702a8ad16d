"""Any law, scaled and then shifted by inputs, so that a design can move it."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.probability.distributions._parameters import (
    Distribution,
    Parameter,
    Rule,
    Values,
    show,
)
from rbdo_mdao.probability.marginals._closed_forms import Bound, Flags, Marginal


class Affine(Distribution):
    """The law of ``shift + scale * x``."""

    _parent: Distribution

    def __init__(self, parent: Distribution, shift: Parameter | None, scale: Parameter | None):
        vars(self).update(
            _parent=parent, _has_atoms=parent._has_atoms, _is_discrete=parent._is_discrete
        )
        shift, scale = 0.0 if shift is None else shift, 1.0 if scale is None else scale
        super().__init__(**parent._inherited("distribution"), shift=shift, factor=scale)

    def __repr__(self) -> str:
        shift, scale = (show(self._given[name]) for name in ("shift", "factor"))
        return f"{shift} + {scale} * {self._parent!r}".removeprefix("0.0 + ").replace(
            " 1.0 * ", " "
        )

    def _family(self) -> Hashable:
        return super()._family(), self._parent._family()

    def _native(self, given: Values) -> tuple[Array, ...]:
        return *self._parent._native_within("distribution", given), given["shift"], given["factor"]

    def _marginal(self, *native: Array) -> Marginal:
        parent = self._parent._marginal(*native[:-2])
        return AffineMarginal(parent, native[-2], native[-1])

    def _rules(self) -> Iterator[Rule]:
        yield from self._parent._rules_within("distribution")
        yield Rule(("shift",), np.isfinite, "shift must be finite")
        yield Rule(("factor",), lambda f: (f > 0) & (f < np.inf), "scale must be positive")


@dataclass
class AffineMarginal(Marginal):
    parent: Marginal
    shift: Array
    scale: Array

    def to_x(self, z: Array) -> Array:
        return self.shift + self.scale * self.parent.to_x(z)

    def to_z(self, x: Array) -> Array:
        return self.parent.to_z((x - self.shift) / self.scale)

    def log_density(self, z: Array) -> Array:
        return self.parent.log_density(z) - np.log(self.scale)

    def slope(self, z: Array) -> Array:
        return self.scale * self.parent.slope(z)

    def tangents(self, z: Array) -> list[Array]:
        inherited = (self.scale * each for each in self.parent.tangents(z))
        return [*inherited, np.ones_like(z), self.parent.to_x(z)]

    def scores(self, z: Array) -> list[Array]:
        return [*self.parent.scores(z), np.zeros(z.shape), np.zeros(z.shape)]

    def support(self) -> tuple[Bound, Bound]:
        lower, upper = self.parent.support()
        return self.shift + self.scale * lower, self.shift + self.scale * upper

    def moves_support(self) -> Flags:
        """A law may have steps anywhere, so the shift and the scale are given no score."""
        return *self.parent.moves_support(), True, True

    def expectation(self, size: int) -> Array:
        return self.shift + self.scale * self.parent.expectation(size)

    def expectation_tangents(self, size: int) -> list[Array]:
        inherited = (self.scale * each for each in self.parent.expectation_tangents(size))
        return [*inherited, np.ones(size), self.parent.expectation(size)]
