"""A failure among the articles that have passed some tests: P(F and E) / P(E) (Straub 2011)."""

from dataclasses import dataclass, field, replace

import numpy as np
from openmdao.core.analysis_error import AnalysisError
from scipy.special import log_ndtr, ndtri_exp

from rbdo_mdao.probability._special import log_phi
from rbdo_mdao.reliability._estimate import Estimate, Value
from rbdo_mdao.reliability._limit_state import LimitState, SystemLimit, sides_of

_HARDLY, _NARROW = 1e-6, 1e-3  # The least chance to pass, and the factor on that for a measurement.


@dataclass(frozen=True)
class Evidence:
    """That no article is rejected. A measurement is a narrow range, which rejects nearly all."""

    title: str
    rejections: tuple[LimitState, ...]
    measurements: int

    @property
    def passes(self) -> tuple[LimitState, ...]:
        return tuple(side.flipped() for each in self.rejections for side in sides_of(each))

    def event(self, passing: bool) -> LimitState:
        """Return the event of passing, or that of a rejection."""
        own = self.passes if passing else self.rejections
        return own[0] if len(own) == 1 else SystemLimit(own[0].response, own, not passing)

    def require_possible(self, chance: float) -> None:
        if not chance >= _HARDLY * _NARROW**self.measurements:
            what = "the model can hardly give what was measured in" * bool(self.measurements)
            raise AnalysisError(
                f"{what or 'hardly any article passes'} {self.title}: the chance is {chance:.1g}. "
                "Check its numbers and units, or start from a design that passes. An optimizer "
                "goes there unless add_test is given pf=, the share that may be rejected."
            )


@dataclass(frozen=True)
class Conditional(SystemLimit):
    """The intersection of a failure with some `evidence`, whose chance is yet to be divided out."""

    evidence: Evidence = field(kw_only=True, compare=False)

    @classmethod
    def of(cls, failure: LimitState, evidence: Evidence) -> "Conditional":
        return cls(failure.response, (failure, *evidence.passes), False, evidence=evidence)


def divided(joint: Estimate, evidence: Evidence, own: Estimate) -> Estimate:
    """Return the conditional estimate. `own` is that of passing if anything was measured."""
    rejection = -own.beta if evidence.measurements else own.beta
    chance = float(log_ndtr(rejection.value))
    evidence.require_possible(np.exp(chance))
    if not own.status.trusted and joint.status.trusted:
        joint = replace(joint, status=own.status, message=f"in {evidence.title}, {own.message}")
    if joint.exact_pf is not None:
        return joint

    both = joint.beta
    log = min(float(log_ndtr(-both.value)) - chance, -1e-12)
    beta = -float(ndtri_exp(log))
    logs = log_phi(np.array([both.value, rejection.value])) + np.array([0.0, log])
    rates = np.exp(logs - chance - log_phi(np.array(beta)))
    index = Value(beta, lambda: rates @ [both.derivative(), rejection.derivative()])
    error = joint.standard_error and np.hypot(
        joint.standard_error, np.exp(log) * (own.standard_error or 0.0)
    )
    joint = replace(joint, standard_error=error and error / np.exp(chance), gradient_error=None)
    return replace(joint, index=index, true_index=None)
