"""What is already known of a Problem, gathered without running its model."""

from dataclasses import dataclass

import numpy as np
import openmdao.api as om
from scipy.special import ndtr

from rbdo_mdao.components.results._records import result_of
from rbdo_mdao.components.results._result import ReliabilityResult
from rbdo_mdao.components.results._verification import VerifiedMode
from rbdo_mdao.components.systems._lookup import analyses_of, is_current, named_modes
from rbdo_mdao.drivers._sequential import SequentialDriver


@dataclass(frozen=True)
class Finding:
    """A mode's latest analysis, and its verification if that is of the same design."""

    name: str
    result: ReliabilityResult
    verified: VerifiedMode | None

    @property
    def target(self) -> float | None:
        beta = self.result.target_beta
        return None if beta is None else float(ndtr(-beta))

    @property
    def estimate(self) -> tuple[float, float, float] | None:
        """The method's own probability, with its 95% sampling interval if it has one."""
        pf, error = self.result.pf, 1.96 * (self.result.standard_error or 0.0)
        return None if pf is None else (pf, max(pf - error, 0.0), min(pf + error, 1.0))


@dataclass(frozen=True)
class History:
    """The course of an optimization. An ordinary driver keeps no costs."""

    label: str
    points: list[int]
    worst_margins: list[float]
    costs: list[float] | None


def findings(prob: om.Problem) -> list[Finding]:
    analyses = analyses_of(prob)
    if any(analysis.latest is None for analysis in analyses):
        raise RuntimeError("There are no results yet; call run_model or run_driver first.")
    if not is_current(prob):
        raise RuntimeError("An input has changed since the results; call run_model first.")
    found = []
    for analysis, mode, name in named_modes(analyses):
        latest = analysis.latest
        assert latest is not None
        result = result_of(analysis, mode.name, latest)
        found.append(Finding(name, result, latest.verified.get(mode.name)))
    return found


def histories(prob: om.Problem) -> list[History]:
    driver = prob.driver
    if isinstance(driver, SequentialDriver) and driver.history:
        points, margins, costs = zip(
            *((c.points, c.worst_margin, c.cost) for c in driver.history), strict=True
        )
        return [History(type(driver).__name__, list(points), list(margins), list(costs))]
    analyses = [analysis for analysis in analyses_of(prob) if analysis.history]
    return [
        History(each.path, [n for n, _ in each.history], [m for _, m in each.history], None)
        for each in analyses
        if np.isfinite(each.history[0][1])
    ]
