"""The base of the components whose inputs are the design p of an analysis."""

from typing import Any

import numpy as np
import openmdao.api as om

from rbdo_mdao._arrays import Array
from rbdo_mdao.components.analysis._analysis import Analysis
from rbdo_mdao.components.declaring._checks import outer_name
from rbdo_mdao.components.systems._wiring import UNSET


class DesignComp(om.ExplicitComponent):
    """Every output depends on every input."""

    def _add_design(self, analysis: Analysis) -> None:
        self._layout = analysis.variables.public
        self._unknowns = analysis.unknowns.usual
        for name, variable in analysis.inputs.items():
            val = np.full(variable.shape, variable.default if variable.has_value else UNSET)
            self.add_input(outer_name(name), val.reshape(variable.shape or 1), units=variable.units)
        if analysis.inputs:
            self.declare_partials("*", "*")

    def _as_given(self, inputs: Any) -> Array:
        """Return the inputs end to end, and then the unknowns; under complex step, complex."""
        return np.concatenate([*(inputs[outer_name(n)].flat for n in self._layout), self._unknowns])

    def _design(self, inputs: Any) -> Array:
        p = self._as_given(inputs).real
        return np.where(p == UNSET, 1.0, p)

    def _set_partials(self, partials: Any, name: str, jacobian: Array, p: Array) -> None:
        if not np.isfinite(jacobian[:, : self._layout.size]).all():
            raise om.AnalysisError(
                f"{self.pathname!r}: {name!r} has no derivative at {self._layout.describe(p)}, "
                "because the model fails nearby."
            )
        for wrt, columns in self._layout.slices.items():
            partials[name, outer_name(wrt)] = jacobian[:, columns]
