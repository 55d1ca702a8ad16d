"""Equality constraints of the model that random inputs disturb, and that nothing solves."""

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.components.analysis._nominal import NominalRun
from rbdo_mdao.components.analysis._variables import Variables
from rbdo_mdao.components.declaring._statements import Statements
from rbdo_mdao.evaluation._evaluator import Evaluator
from rbdo_mdao.evaluation._model import BoundModel
from rbdo_mdao.probability.dependence._statements import listing
from rbdo_mdao.reliability._limit_state import Response
from rbdo_mdao.reliability.search._guesses import random_direction

_SHORTENINGS = (1.0, -0.1)  # of the step away from the nominal point, should the model fail
_UNDISTURBED = 1e-8  # An equality that moves less, in the driver's scaling, shows only round-off.


class OpenEqualities:
    """Those downstream of a random input are suspects, and two runs show whether they move."""

    def __init__(
        self, declared: Statements, model: BoundModel, evaluator: Evaluator, variables: Variables
    ) -> None:
        self._model, self._evaluator, self._variables = model, evaluator, variables
        taken = {each.name for each in declared.random.values()} - declared.latent
        self._suspects = model.open_equalities(taken, declared.nominal_only)
        #: Whether a finding is an error.
        self.refusing = False

    def check(self, response: Response) -> str:
        """Return the finding, the first time only; an empty string if there is none."""
        suspects, self._suspects = self._suspects, []
        if not suspects:
            return ""
        for share in _SHORTENINGS:
            aside = response.model_inputs(share * random_direction(response.size, 0))
            x = np.array([NominalRun(response).x, aside])
            if (disturbed := self._disturbed(suspects, x)) is not None:
                break
        if disturbed == []:
            return ""
        finding = (
            f"the random inputs {'disturb' if disturbed else 'may disturb'} the equality "
            f"constraints {listing(disturbed or suspects)}, which nothing solves. If those are "
            "part of the physics, such as collocation defects, trim or couplings, every "
            "probability is wrong until you call solve_for(variables, equalities). If they are "
            "meant for the nominal design only, say so with nominal_only(equalities)."
        )
        if self.refusing:
            self._suspects = suspects
            raise ValueError(finding)
        return finding

    def _disturbed(self, suspects: list[str], x: Array) -> list[str] | None:
        """Run at two points, and return the equalities that differ; None if a run fails."""
        found = [self._model.run_with(suspects, each) for each in self._variables.to_model(x)]
        y, values = np.vstack([runs[0] for runs, _ in found]), [each for _, each in found]
        reasons = {row: why for row, (runs, _) in enumerate(found) for why in runs[1].values()}
        self._evaluator.adopt(x, (self._variables.from_model(x, y), reasons))
        if reasons:
            return None
        return [
            name
            for name, first, second in zip(suspects, *values, strict=True)
            if (abs(second - first) > _UNDISTURBED * np.maximum(abs(first), 1)).any()
        ]
