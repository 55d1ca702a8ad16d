"""What more tests would be worth: the last cycle's problem again, with narrower fits."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace

import numpy as np
import openmdao.api as om

from rbdo_mdao._errors import BudgetEndedError
from rbdo_mdao.components._mode import Entry
from rbdo_mdao.drivers._plan import Plan
from rbdo_mdao.drivers._space import DesignSpace
from rbdo_mdao.drivers._subproblem import Subproblem
from rbdo_mdao.probability._unknowns import Unknowns
from rbdo_mdao.reliability.worst_case._cases import Cases

_REACH = 0.3  # of each design variable's size


def note_worth_of_tests(
    plans: list[Plan], problem: Subproblem, space: DesignSpace, scaler: float
) -> None:
    """Leave each analysis the gain for each of its fits, if the plans can give it without a run.

    `scaler` is the objective's. The model is left at the problem's start.
    """
    x = problem.start
    lower, upper = x - _REACH * problem.size, x + _REACH * problem.size
    problem = replace(
        problem, lower=np.maximum(lower, space.lower), upper=np.minimum(upper, space.upper)
    )

    def optimum() -> float:
        with ExitStack() as stack, suppress(BudgetEndedError, om.AnalysisError):
            for each in plans:
                stack.enter_context(each.analysis.evaluator.allowing(0))
            space.run(x)
            for each in plans:
                if each.nominal_model and each.latest:
                    stack.enter_context(each.nominal_model.modelled(each.latest.response))
            if (found := problem.solve()).optimal:
                return float(found.responses.objective)
        return np.nan

    now = optimum()
    for plan in plans:
        unknowns = plan.analysis.unknowns
        gains: dict[str, float] = {}
        for number, fit in enumerate(unknowns.fits):
            with _doubled(unknowns, plan.entries, number):
                gain = (now - optimum()) / abs(scaler)
            gains |= dict.fromkeys(fit.variables, max(gain, 0.0)) if np.isfinite(gain) else {}
        space.run(x)
        plan.analysis.worth_of_tests = (plan.latest.response.p, gains) if plan.latest else None


@contextmanager
def _doubled(unknowns: Unknowns, entries: list[Entry], number: int) -> Iterator[None]:
    before = []
    for entry in entries:
        cases = entry.memory.state(Cases)
        if entry.confidence and cases.slopes is not None:
            before.append((cases, cases.values))
            level = max(cases.level, entry.confidence)
            first = unknowns.at_confidence(cases.values[0], cases.slopes, level, number)
            cases.values = [first, *cases.values[1:]]
    try:
        yield
    finally:
        for cases, values in before:
            cases.values = values
