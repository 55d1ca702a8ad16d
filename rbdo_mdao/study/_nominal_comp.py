"""The component that gives the model's responses with every random input at its mean."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rbdo_mdao.components.analysis._analysis import Analysis
from rbdo_mdao.components.systems._design_comp import DesignComp


class NominalComp(DesignComp):
    """Some of an analysis's nominal outputs.

    Parameters
    ----------
    analysis
        Returns the analysis, which is another once the model has changed.
    needed
        Whether a value that is missing is a failure of the whole design.
    """

    def __init__(
        self, analysis: Callable[[], Analysis], names: Sequence[str], needed: bool
    ) -> None:
        super().__init__()
        self._analysis, self._names, self._needed = analysis, names, needed

    def setup(self) -> None:
        analysis = self._analysis()
        self._add_design(analysis)
        for name in self._names:
            variable = analysis.nominal[name][0]
            self.add_output(name, np.zeros(variable.shape or 1), units=variable.units)
        self._rows = {name: analysis.nominal[name][1] for name in self._names}

    def compute(self, inputs: Any, outputs: Any) -> None:
        nominal = self._analysis().nominal_at(self._design(inputs))
        for name, rows in self._rows.items():
            if self._needed:
                nominal.require(rows)
            values = nominal.values(rows)
            if self.under_complex_step:  # The model runs on real numbers only.
                values = values + 1j * (nominal.jacobian(rows) @ self._as_given(inputs).imag)
            outputs[name] = values.reshape(outputs[name].shape)

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        p = self._design(inputs)
        if p.size:
            nominal = self._analysis().nominal_at(p)
            for name, rows in self._rows.items():
                self._set_partials(partials, name, nominal.jacobian(rows), p)
