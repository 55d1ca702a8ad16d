"""The component that runs a reliability analysis."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.components.analysis._analysis import Analysis
from rbdo_mdao.components.analysis._snapshot import Snapshot
from rbdo_mdao.components.systems._design_comp import DesignComp
from rbdo_mdao.components.systems._owner import AnalysisOwner
from rbdo_mdao.components.systems._wiring import Wiring
from rbdo_mdao.evaluation._openmdao_private import is_solving
from rbdo_mdao.reliability._estimate import Value


class ReliabilityComp(AnalysisOwner, DesignComp):
    """A reliability analysis of a model, by any method, with analytic partials.

    It takes the declarations of `ReliabilityGroup` and gives the same outputs, but adds no
    constraint. In place of a margin, a mode with a target has ``name:index``, which is at least the
    target index exactly when the target is met: the input of a `ProbabilisticConstraintComp`.
    """

    def setup(self) -> None:
        analysis = self._set_up_analysis()
        self._wired: Wiring | None = None
        self._unchecked = True
        self._add_design(analysis)
        for mode in analysis.modes.values():
            for suffix, (shape, units) in mode.outputs.items():
                self.add_output(f"{mode.name}:{suffix}", np.zeros(shape), units=units)
        for name, moments in analysis.moments.items():
            for suffix in ("mean", "std"):
                output = moments.output
                self.add_output(f"{name}:{suffix}", np.zeros(output.shape or 1), units=output.units)

    def compute(self, inputs: Any, outputs: Any) -> None:
        analysis, p = self._current_analysis(), self._design(inputs)
        if is_solving(self):
            if self._unchecked:
                self._unchecked = False
                for mistake in self._wiring.mistakes(analysis, self._as_given(inputs)):
                    analysis.cautions.of_mistake(mistake)
            snapshot = analysis.move_to(p)
            self._wiring.note()
        else:
            snapshot = analysis.at(p)
        for name, values in self._values(analysis, snapshot):
            flat = np.array([value.value for value in values])
            if self.under_complex_step:  # The model runs on real numbers only.
                flat = flat + 1j * (_jacobian(values) @ self._as_given(inputs).imag)
            outputs[name] = flat.reshape(outputs[name].shape)

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        analysis, p = self._current_analysis(), self._design(inputs)
        if p.size:
            for name, values in self._values(analysis, analysis.at(p)):
                self._set_partials(partials, name, _jacobian(values), p)

    @property
    def _wiring(self) -> Wiring:
        self._wired = self._wired or Wiring(self, self._current_analysis())
        return self._wired

    def _is_current(self) -> bool:
        """Return whether the latest results are those that a run would now give."""
        return self._current_analysis().latest is not None and self._wiring.unchanged

    def _values(self, analysis: Analysis, snapshot: Snapshot) -> Iterator[tuple[str, list[Value]]]:
        for mode in analysis.modes.values():
            for suffix in mode.outputs:
                yield f"{mode.name}:{suffix}", mode.values(suffix, snapshot.estimates[mode.name])
        for name, moments in snapshot.moments.items():
            yield f"{name}:mean", moments.mean
            yield f"{name}:std", moments.std


def _jacobian(values: list[Value]) -> Array:
    return np.array([value.derivative() for value in values])
