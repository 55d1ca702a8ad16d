"""The deterministic optimum, as a start for the search for a reliable one."""

import warnings
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import openmdao.api as om
from numpy.typing import NDArray

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao._errors import BudgetEndedError
from rbdo_mdao.components.analysis._analysis import Analysis
from rbdo_mdao.components.analysis._nominal import NominalRun
from rbdo_mdao.components.analysis._snapshot import Snapshot
from rbdo_mdao.components.declaring._checks import outer_name
from rbdo_mdao.components.systems._lookup import reliability_comps
from rbdo_mdao.drivers._chain import Chain
from rbdo_mdao.drivers._space import DesignSpace, cost_of
from rbdo_mdao.evaluation import _openmdao_private as private
from rbdo_mdao.reliability._limit_state import Response
from rbdo_mdao.study._declaring import add_designs, add_responses
from rbdo_mdao.study._nominal_comp import NominalComp
from rbdo_mdao.study._takeover import Takeover

_ROUGHLY = 1e-4  # SLSQP's tolerance. The scatter will move the design by far more.
_TAUGHT = 12  # The last gradients of the way teach a driver's local models their curvature.


def move_to_deterministic_optimum(
    study: om.Problem, takeover: Takeover, analysis: Analysis, most: int
) -> None:
    """Solve the user's own problem in at most `most` runs; if that fails, move nothing."""
    comp = next(own for own in reliability_comps(study) if own._current_analysis() is analysis)
    analysis.move_within(Chain(study.driver, DesignSpace(study.driver), comp).ranges)
    prob = om.Problem(_NominalModel(takeover, analysis), comm=study.comm, reports=False)
    prob.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=_ROUGHLY, disp=False)
    own = takeover.own_driver
    if type(own) is om.ScipyOptimizeDriver and own.options["optimizer"] == "SLSQP":
        tol = max(own.options["tol"], _ROUGHLY)
        prob.driver.options.set(tol=tol, maxiter=own.options["maxiter"])
    prob.setup(parent=study)
    designs = [design.name for design, _ in takeover.designs]
    for name in designs:
        prob.set_val(name, study.get_val(name))
    for name in analysis.inputs.keys() - takeover.links.keys():
        prob.set_val(f"rel.{outer_name(name)}", study.get_val(name))

    varied = analysis.layout.pack({name: name in takeover.links for name in analysis.layout}) > 0
    stand_in = _NominalOnly(varied)
    before = analysis.evaluator.runs
    with analysis.answered_by(stand_in), suppress(om.AnalysisError, BudgetEndedError):
        with warnings.catch_warnings(), analysis.evaluator.allowing(most):
            # The study's own driver will say what matters.
            warnings.simplefilter("ignore", om.DerivativesWarning)
            warnings.filterwarnings("ignore", module=r"scipy\.optimize")
            solved = prob.run_driver().success
        if solved and not private.has_own_objective(study.model):
            p = analysis.variables.design(
                {name: prob.get_val(f"rel.{outer_name(name)}") for name in analysis.inputs}
            )
            analysis.deterministic = np.where(varied, np.nan, p), cost_of(prob.driver)
        if solved:
            analysis.approach = [*stand_in.differentiated.values()][-_TAUGHT:]
            for name in designs:
                study.set_val(name, prob.get_val(name))
    analysis.lead_in += analysis.evaluator.runs - before


class _NominalModel(om.Group):
    """The user's own optimization, on the nominal outputs of an analysis."""

    def __init__(self, takeover: Takeover, analysis: Analysis) -> None:
        super().__init__()
        self._takeover, self._analysis = takeover, analysis

    def setup(self) -> None:
        takeover = self._takeover
        self._responses_taken = [*takeover.constraints, *takeover.required]
        used = {each.variable for each in (*takeover.objectives, *self._responses_taken)}
        names = {inner: name for inner, name in takeover.names.items() if name in used}
        self._design = self.add_subsystem("design_variables", om.IndepVarComp())
        comp = NominalComp(lambda: self._analysis, [*names], needed=True)
        self.add_subsystem("rel", comp, promotes_outputs=[*names.items()])

    def configure(self) -> None:
        add_designs(self, self._design, "rel", self._takeover, self._analysis)
        add_responses(self, self._takeover.objectives, self._responses_taken)


class _NominalOnly:
    """Spares the differences in the inputs that are not designed, and notes the way taken."""

    def __init__(self, varied: NDArray[np.bool_]) -> None:
        self._varied = varied
        self.differentiated: dict[int, Response] = {}

    def answers(self, response: Response) -> Snapshot:
        return Snapshot(response)

    def nominal(self, response: Response) -> NominalRun:
        return _NotedRun(response, self._varied, self.differentiated)


@dataclass(frozen=True)
class _NotedRun(NominalRun):
    differentiated: dict[int, Response] = field(default_factory=dict)

    def jacobian(self, rows: Indices) -> Array:
        self.differentiated[id(self.response)] = self.response
        return super().jacobian(rows)
