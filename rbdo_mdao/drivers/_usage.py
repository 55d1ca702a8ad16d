"""What an optimization takes from an analysis, and what it can change there."""

import numpy as np
import openmdao.api as om

from rbdo_mdao.components.systems._reliability_comp import ReliabilityComp
from rbdo_mdao.drivers._nominal_model import NominalModel
from rbdo_mdao.evaluation import _openmdao_private as private
from rbdo_mdao.evaluation.adapters._optimization import Optimization


def usage_of(comp: ReliabilityComp, prob: om.Problem) -> tuple[set[str], NominalModel]:
    """Return the outputs that a response or a component takes, and a model of the nominal."""
    analysis, declared = comp._current_analysis(), Optimization.of(prob)
    responses = [*declared.objectives.values(), *declared.constraints.values()]
    connected = set(private.connections(prob.model).values())
    taken = connected | {response.source for response in responses}
    outputs = {name.rpartition(".")[2] for name in taken if name.startswith(f"{comp.pathname}.")}

    nominal: dict[int, float] = {}
    group = comp.pathname.rpartition(".")[0]
    own = {name: name.rpartition(".")[2] for name in taken if name.startswith(f"{group}.")}
    for source in (name for name in own if own[name] in analysis.nominal):
        _, rows = analysis.nominal[own[source]]
        nominal |= dict.fromkeys(rows.tolist() if source in connected else (), 1.0)
        for each in (response for response in responses if response.source == source):
            more = each.scaler < 0 if each.name in declared.objectives else np.isinf(each.upper)
            nominal |= zip(rows[each.entries].tolist(), np.where(more, 1.0, -1.0), strict=True)

    designed = comp._wiring.designed()
    varied = analysis.layout.pack({name: name in designed for name in analysis.layout}) > 0
    return outputs, NominalModel(dict(sorted(nominal.items())), varied, bool(analysis.nominal))
