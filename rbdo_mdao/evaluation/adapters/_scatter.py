"""Computed variables that scatter, in a model that is left as its author wired it.

A change of variables: where a component computes y, the model stores ``a * y + b``. Everything else
reads that, and the component itself still works in y. So it may be explicit or implicit, have a
solver of its own, or lie in a cycle. Its partials in y are divided by a, and the others stand.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.core.component import Component

from rbdo_mdao._arrays import Array, Mask
from rbdo_mdao.evaluation import _openmdao_private as private
from rbdo_mdao.evaluation.adapters._openmdao_variables import Ports


class Scatter:
    """The computed ones among some inputs, as far as this rank holds them.

    Attributes
    ----------
    entries : ndarray of bool
        Which entries of the inputs they are.
    factor, offset : ndarray
        Those of the ports, but such that each of these entries is converted to its a or its b.
    sources : list of str
        The outputs whose derivatives that involves.
    """

    def __init__(self, model: om.Group, ports: Ports) -> None:
        self._vector = private.output_vector(model)
        own = [v.computed * (1 + v.default.ravel()) for v in ports.variables]
        kinds = np.concatenate([np.zeros(0), *own])  # 1 for an offset, and 2 for a factor
        self.entries = kinds > 0
        self.factor = np.where(kinds == 2, 1.0, ports.factor)
        self.offset = np.where(self.entries, 0.0, ports.offset)
        held, zeros, self._b = np.zeros((3, self._vector.size))
        private.whole(model, held)[ports.positions] = kinds
        private.whole(model, zeros)[ports.positions] = ports.offset
        self._at, self._a = np.flatnonzero(held), np.ones(held.size)
        self._relative, self._zeros = held[self._at] == 2, zeros[self._at]

        computed = [s for s, v in zip(ports.sources, ports.variables, strict=True) if v.computed]
        owners = dict(filter(None, (private.owner_of(model, source) for source in computed)))
        self._changes = {
            _Change(comp, self._a[span], self._b[span], held[span] > 0): span
            for comp, span in owners.items()
        }
        paths = {source.rpartition(".")[0] for source in computed}
        self.sources = [n for n in private.outputs_of(model) if n.rpartition(".")[0] in paths]
        self.approximated = any(private.is_approximated(model, source) for source in computed)

    def begin(self, start: Array) -> None:
        """Take each a or b from its place in the vector, and put the start of a run there."""
        if self._at.size:
            given, at = self._vector[self._at], self._at
            a = self._a[at] = np.where(self._relative, given, 1.0)
            b = self._b[at] = np.where(self._relative, (given - 1) * self._zeros, given)
            self._vector[at] = a * start[at] + b

    def removed(self) -> Array:
        """Return a copy of the outputs, with each y in its place."""
        return (self._vector - self._b) / self._a

    def convert(self, mode: str) -> None:
        """Turn seeds in a or b into ones in the residuals, or in mode "rev", turn results back."""
        if self._at.size:
            rates = np.zeros(self._vector.size)
            rates[self._at] = np.where(self._relative, self.removed()[self._at] + self._zeros, 1.0)
            for change, span in self._changes.items():
                change.convert(mode, rates[span])


class _Change:
    """Hides the change of variables from one component."""

    def __init__(self, comp: Component, a: Array, b: Array, scattered: Mask) -> None:
        self._comp, self._a, self._b, self._scattered = comp, a, b, scattered
        self._inside = False
        #: Its partials in y, which lie divided by a while an assembled Jacobian may read them.
        self._undivided: list[tuple[Array, Array]] = []
        private.wrap_work(comp, self._around)

    def convert(self, mode: str, rates: Array) -> None:
        """A change of b acts on the residuals as the opposite change of the stored value does."""
        outputs, residuals = private.linear_vectors(self._comp)
        given = residuals.copy()
        outputs[:] = -given * rates if mode == "fwd" else 0.0
        self._comp.run_apply_linear(mode)
        if mode == "fwd":
            residuals += np.where(self._scattered, 0.0, given)
            outputs[:] = 0.0
        else:
            residuals[:] = np.where(self._scattered, -outputs * rates, given)

    def _around(self, kind: str, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if self._inside:  # Its own solver calls.
            return method(*args, **kwargs)
        while self._undivided:
            np.copyto(*self._undivided.pop())
        own = partial(self._linear, method) if kind == "linear" else method
        with private.unscaled_outputs(self._comp):
            y = private.output_vector(self._comp)
            y -= self._b
            y /= self._a
        self._inside = True
        try:
            return own(*args, **kwargs)
        finally:
            self._inside = False
            with private.unscaled_outputs(self._comp):
                y *= self._a
                y += self._b

    def _linear(self, method: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        changes, _ = private.linear_vectors(self._comp)
        changes /= (rate := 1 / self._a if "rev" in args else self._a)
        try:
            return method(*args, **kwargs)
        finally:
            changes *= rate
            for values, places in private.partials_in_outputs(self._comp):
                self._undivided.append((values, values.copy()))
                values /= self._a[places]
