"""The user's own Problem, put at a study's design."""

import numpy as np
import openmdao.api as om

from rbdo_mdao._arrays import Array
from rbdo_mdao.components.analysis._analysis import Analysis
from rbdo_mdao.components.analysis._nominal import NominalRun
from rbdo_mdao.components.declaring._checks import outer_name
from rbdo_mdao.evaluation import _openmdao_private as private
from rbdo_mdao.evaluation._model import Request
from rbdo_mdao.evaluation.adapters._openmdao_model import OpenMDAOModel
from rbdo_mdao.evaluation.adapters._openmdao_variables import Catalogue
from rbdo_mdao.evaluation.adapters._rebuilt import as_arguments
from rbdo_mdao.study._takeover import Takeover


def nominal_problem(
    recipe: OpenMDAOModel, analysis: Analysis, takeover: Takeover, run: NominalRun
) -> om.Problem:
    """Return a new one that has made the nominal `run`, with its computed variables left alone."""
    declared = analysis.declared
    means = analysis.runner.original.layout.unpack(analysis.variables.to_model(run.x[None])[0])
    arguments = {name: value for name, value in means.items() if takeover.is_argument(name)}
    prob = recipe._open_for_user(as_arguments(arguments))
    others = {*arguments, *declared.computed}
    inputs = [each for each in declared.inputs if each.name not in others]
    _set(
        prob, inputs, np.concatenate([np.zeros(0), *(means[each.name].ravel() for each in inputs)])
    )
    for name, each in takeover.solutions.items():
        rows = analysis.nominal[outer_name(name)][1][each.entries]
        run.require(rows)
        _set(prob, [Request(each.variable, entries=tuple(each.entries.tolist()))], run.values(rows))
    prob.run_model()
    return prob


def _set(prob: om.Problem, requests: list[Request], values: Array) -> None:
    ports = Catalogue(prob, None).inputs(requests)
    vector = private.whole(prob.model, private.output_vector(prob.model))
    vector[ports.positions[0]] = values / ports.factor - ports.offset
