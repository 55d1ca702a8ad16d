"""The component that compares an analysis with its target."""

import math
from typing import Any

import numpy as np
import openmdao.api as om
from scipy.special import ndtri

from rbdo_mdao._arrays import Array
from rbdo_mdao.components.declaring._checks import per_entry, target_index


class ProbabilisticConstraintComp(om.ExplicitComponent):
    """Turn a reliability index or a probability into a margin against a target.

    The output ``margin`` is the reliability index less the target index. Give the target as `beta`
    or `pf`. The input is named by `measure`: connect ``"index"`` to ``name:index`` of a
    `ReliabilityComp`, which every method gives, or ``"beta"`` or ``"pf"`` to any such output.

    Examples
    --------
    >>> limit = ProbabilisticConstraintComp(pf=1e-4, measure="pf")
    """

    def initialize(self) -> None:
        self.options.declare("beta", default=None, desc="Least reliability index allowed.")
        self.options.declare("pf", default=None, desc="Greatest probability of failure allowed.")
        self.options.declare(
            "measure",
            default="index",
            values=("index", "beta", "pf"),
            desc="The name and the meaning of the input.",
        )
        self.options.declare(
            "shape", default=(1,), types=(int, tuple), desc="Shape of the input and the margin."
        )

    def setup(self) -> None:
        owner = repr(self.pathname)
        target = target_index(self.options["beta"], self.options["pf"], owner)
        if target is None:
            raise ValueError(f"{owner}: there is no target; give beta or pf.")
        shape = np.empty(self.options["shape"] or 1).shape
        self._target = per_entry(target, shape, "the target", owner).reshape(shape)

        measure = self.options["measure"]
        self.add_input(measure, np.full(shape, 0.5 if measure == "pf" else 0.0))
        self.add_output("margin", np.zeros(shape), desc="At least 0 when the target is met.")
        diagonal = np.arange(math.prod(shape))
        self.declare_partials("margin", measure, rows=diagonal, cols=diagonal, val=1.0)

    def compute(self, inputs: Any, outputs: Any) -> None:
        index = inputs[self.options["measure"]]
        if self.options["measure"] == "pf":
            value, slope = self._index_of(index.real)
            index = value + 1j * slope * index.imag if self.under_complex_step else value
        outputs["margin"] = index - self._target

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        if self.options["measure"] == "pf":
            partials["margin", "pf"] = self._index_of(inputs["pf"].real)[1].ravel()

    def _index_of(self, pf: Array) -> tuple[Array, Array]:
        """Return the index and its slope, finite even for a probability of 0 or 1."""
        if not ((pf >= 0) & (pf <= 1)).all():
            raise om.AnalysisError(f"{self.pathname!r}: pf={pf} must lie from 0 to 1.")
        inside = np.clip(pf, 1e-300, 1 - 1e-16)
        index = -ndtri(inside)
        return index, np.where(inside == pf, -np.sqrt(2 * np.pi) * np.exp(index**2 / 2), 0.0)
