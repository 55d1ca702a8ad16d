"""The component that runs a reliability analysis."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import openmdao.api as om

from rbdo_mdao._arrays import Array
from rbdo_mdao.components._analysis import Analysis, Snapshot
from rbdo_mdao.components._checks import outer_name
from rbdo_mdao.components._owner import AnalysisOwner
from rbdo_mdao.reliability._estimate import Value


class ReliabilityComp(AnalysisOwner, om.ExplicitComponent):
    """A reliability analysis of a model, by any method, with analytic partials.

    It takes the declarations of `ReliabilityGroup` and gives the same outputs, but adds no
    constraint. In place of a margin, a mode with a target has ``name:index``, which is at least the
    target index exactly when the target is met: the input of a `ProbabilisticConstraintComp`.
    """

    def setup(self) -> None:
        self._analysis = analysis = self._bind()
        for name, variable in analysis.inputs.items():
            val = np.broadcast_to(variable.default, variable.shape).reshape(variable.shape or 1)
            self.add_input(outer_name(name), val=val.copy(), units=variable.units)
        for mode in analysis.modes.values():
            for suffix, units in mode.outputs.items():
                self.add_output(f"{mode.name}:{suffix}", np.zeros(mode.shape), units=units)
        for name, moments in analysis.moments.items():
            for suffix in ("mean", "std"):
                output = moments.output
                self.add_output(f"{name}:{suffix}", np.zeros(output.shape or 1), units=output.units)
        if analysis.inputs:
            self.declare_partials("*", "*")

    def compute(self, inputs: Any, outputs: Any) -> None:
        p = self._design(inputs)
        if not self.under_approx:
            self._bound.latest = (
                None  # Should the analysis raise, an older result must not stand in.
            )
        snapshot = self._bound.at(np.ascontiguousarray(p.real))
        if not self.under_approx:
            self._bound.note(snapshot)
        for name, values in self._values(snapshot):
            flat = np.array([value.value for value in values])
            if self.under_complex_step:  # The model runs on real numbers only.
                flat = flat + 1j * (_jacobian(values) @ p.imag)
            outputs[name] = flat.reshape(outputs[name].shape)

    def compute_partials(self, inputs: Any, partials: Any) -> None:
        layout = self._bound.layout
        if not layout.size:
            return
        p, snapshot = np.ascontiguousarray(self._design(inputs).real), self._bound.latest
        if snapshot is None or not np.array_equal(p, snapshot.response.p):
            snapshot = self._bound.at(p)
        for name, values in self._values(snapshot):
            jacobian = _jacobian(values)
            if not np.isfinite(jacobian).all():
                raise om.AnalysisError(
                    f"{self.pathname!r}: {name!r} has no derivative at "
                    f"{layout.describe(snapshot.response.p)}, because the model fails nearby."
                )
            for wrt, columns in layout.slices.items():
                partials[name, outer_name(wrt)] = jacobian[:, columns]

    @property
    def _bound(self) -> Analysis:
        if self._analysis is None or self._analysis.outdated:
            raise RuntimeError(
                f"{self.pathname!r}: variables or modes were declared after setup; declare them "
                "first, or call setup again."
            )
        return self._analysis

    def _design(self, inputs: Any) -> Array:
        parts = [np.ravel(inputs[outer_name(name)]) for name in self._bound.layout]
        return np.concatenate(parts) if parts else np.zeros(0)

    def _values(self, snapshot: Snapshot) -> Iterator[tuple[str, list[Value]]]:
        for mode in self._bound.modes.values():
            for suffix in mode.outputs:
                estimates = snapshot.estimates[mode.name]
                yield f"{mode.name}:{suffix}", [getattr(each, suffix) for each in estimates]
        for name, moments in snapshot.moments.items():
            yield f"{name}:mean", moments.mean
            yield f"{name}:std", moments.std

    def _is_current(self, prob: om.Problem) -> bool:
        """Return whether the latest analysis is of the values that the inputs now have."""
        analysis = self._bound
        if analysis.latest is None:
            return False
        prefix = f"{self.pathname}." if self.pathname else ""
        now = {
            name: prob.get_val(prefix + outer_name(name), units=variable.units)
            for name, variable in analysis.inputs.items()
        }
        return np.allclose(analysis.layout.pack(now), analysis.latest.response.p, 1e-14, 0)


def _jacobian(values: list[Value]) -> Array:
    return np.array([value.derivative() for value in values])
