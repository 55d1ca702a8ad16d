"""The base of the benchmark models: a component that evaluates one point or many."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import openmdao.api as om
from numpy.typing import ArrayLike

from rbdo_mdao._arrays import Array

Values = dict[str, Array]
Jacobian = dict[tuple[str, str], Array]


class PointwiseComp(om.ExplicitComponent):
    """A model whose points do not affect one another.

    A subclass gives its inputs' values at one nominal point, and two methods that take the inputs
    by keyword, each with a leading axis of points. ``values`` returns the outputs and ``jacobian``
    the nonzero derivatives, shaped (points, *output shape, *input shape). The shapes of the
    variables and the sparsity of the partials follow from those.
    """

    nominal: Mapping[str, ArrayLike]
    units: Mapping[str, str] = {}
    values: Callable[..., Values]
    jacobian: Callable[..., Jacobian]

    def initialize(self) -> None:
        self.options.declare(
            "num_nodes",
            default=None,
            types=int,
            lower=1,
            allow_none=True,
            desc="Points per run, along a leading axis of every variable. None: no such axis.",
        )

    def setup(self) -> None:
        nodes = self.options["num_nodes"]
        leading = () if nodes is None else (nodes,)
        point = {name: np.array([value], dtype=float) for name, value in self.nominal.items()}
        results = self.values(**point)
        for add, variables in ((self.add_input, point), (self.add_output, results)):
            for name, (value,) in variables.items():
                filled = np.full(leading + value.shape, value)
                add(name, val=np.atleast_1d(filled), units=self.units.get(name))

        for of, wrt in self.jacobian(**point):
            height, width = results[of].size, point[wrt].size
            node, row, col = np.indices((nodes or 1, height, width)).reshape(3, -1)
            self.declare_partials(of, wrt, rows=node * height + row, cols=node * width + col)

    def compute(self, inputs: Any, outputs: Any) -> None:
        for name, value in self.values(**self._by_point(inputs)).items():
            outputs[name] = value.reshape(outputs[name].shape)

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        for pair, blocks in self.jacobian(**self._by_point(inputs)).items():
            partials[pair] = blocks.ravel()

    def _by_point(self, inputs: Any) -> Values:
        return {
            name: inputs[name].reshape(-1, *np.shape(value)) for name, value in self.nominal.items()
        }
