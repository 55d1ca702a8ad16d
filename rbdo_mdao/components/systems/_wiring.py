"""How a reliability component is fed by the model around it, and the mistakes that this shows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import openmdao.api as om

from rbdo_mdao._arrays import Array
from rbdo_mdao.components.analysis._analysis import Analysis
from rbdo_mdao.components.declaring._checks import outer_name
from rbdo_mdao.evaluation import _openmdao_private as private

#: Where an input starts that has no value. It is 1 but for its last bit, by which it can be told
#: from a 1 that the user has set.
UNSET = float(np.nextafter(1.0, 0.0))


class Wiring:
    """What lies upstream of a component whose Problem is completely set up."""

    def __init__(self, comp: om.ExplicitComponent, analysis: Analysis) -> None:
        self._root = root = private.root_of(comp)
        self._inputs = {name: f"{comp.pathname}.{outer_name(name)}" for name in analysis.inputs}
        self._upstream = private.upstream(root, self._inputs.values())
        self._independent = [n for n in private.independent_outputs(root) if n in self._upstream]
        self._noted: list[Any] | None = None

    def note(self) -> None:
        """Remember the values from which the component's inputs have just been computed."""
        self._noted = private.independent_values(self._root, self._independent)

    @property
    def unchanged(self) -> bool:
        """Whether nothing upstream has been set to another value since `note`."""
        now = private.independent_values(self._root, self._independent)
        return self._noted is not None and all(map(_same, self._noted, now))

    def designed(self) -> list[str]:
        """Return the inputs that a design variable can change."""
        reached = private.downstream(self._root, private.design_variables(self._root).values())
        fed = private.connections(self._root)
        return [name for name, path in self._inputs.items() if fed[path] in reached]

    def mistakes(self, analysis: Analysis, p: Array) -> Iterator[str]:
        """Yield what seems to have been left out; `p` is the first design, as OpenMDAO holds it."""
        yield from self._unlinked(analysis)
        designed = self.designed()
        for name, value in analysis.layout.unpack(p).items():
            if name not in designed and (value == UNSET).any():
                yield (
                    f"the input {outer_name(name)!r}, which a distribution names, is left at 1 for "
                    "want of a value. Set it, connect it, or put a number in the distribution."
                )

    def _unlinked(self, analysis: Analysis) -> Iterator[str]:
        fed, model = private.connections(self._root), analysis.runner.original
        direct = {fed[path] for path in self._inputs.values()}
        outputs = [output.name for output in model.outputs]
        promoted = self._root.get_io_metadata("input", ["tags"])
        for name, source in private.design_variables(self._root).items():
            if source in direct:
                continue
            reaches = source in self._upstream
            takers = (
                [] if reaches else [m["prom_name"] for n, m in promoted.items() if fed[n] == source]
            )
            found = (model.input_named(each, outputs) for each in _endings([name, *takers]))
            namesake = next(filter(None, found), None)
            if namesake is None or (reaches and namesake in analysis.variables.declared):
                continue
            if namesake in analysis.variables.declared and namesake not in analysis.parameters:
                mend = "Leave the mean out of its distribution"
            else:
                mend = f"Declare it with add_parameter({namesake!r})"
            link = f"or connect it to the group's input {outer_name(namesake)!r}."
            yield (
                f"the design variable {name!r} never reaches {namesake!r} of the analysed model, "
                "so the probabilities are not those of the design. "
                + (
                    f"Promote {link}"
                    if namesake in analysis.inputs
                    else f"{mend}, and promote {link}"
                )
            )


def _endings(names: list[str]) -> Iterator[str]:
    """Yield what each name would be in a model that lies at any depth along its path."""
    for name in names:
        parts = name.split(".")
        for start in range(len(parts)):
            yield ".".join(parts[start:])
        yield parts[-1].replace(":", ".")


def _same(before: Any, now: Any) -> bool:
    try:
        return before is now or bool(np.array_equal(before, now))
    except (TypeError, ValueError):  # A discrete value may be anything.
        return False
