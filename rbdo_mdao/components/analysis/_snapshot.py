"""The answers of an analysis at one design."""

from dataclasses import dataclass, field
from typing import Any, Protocol

from rbdo_mdao.components.analysis._nominal import Nominal
from rbdo_mdao.components.results._verification import VerifiedMode
from rbdo_mdao.evaluation._evaluator import Calls
from rbdo_mdao.reliability._estimate import Estimate
from rbdo_mdao.reliability._limit_state import Response
from rbdo_mdao.reliability._method import Method
from rbdo_mdao.reliability.moments._weighted import Moments


@dataclass(frozen=True)
class Snapshot:
    """Each kind of answer, by the name of its mode or moments."""

    response: Response
    estimates: dict[str, list[Estimate]] = field(default_factory=dict)
    moments: dict[str, Moments] = field(default_factory=dict)
    calls: dict[str, Calls] = field(default_factory=dict)
    #: The method that ran for each mode, which a driver may have chosen.
    methods: dict[str, Method] = field(default_factory=dict)
    #: What has been measured of this design on the true model.
    verified: dict[str, VerifiedMode] = field(default_factory=dict)
    #: The same, for each set of options with which `verify` has run.
    verifications: dict[tuple[tuple[str, Any], ...], dict[str, VerifiedMode]] = field(
        default_factory=dict
    )


class StandIn(Protocol):
    """What answers for an analysis while a driver runs.

    A solver may ask any number of times in one run of the model, so asking must change nothing.
    """

    def answers(self, response: Response) -> Snapshot: ...

    def nominal(self, response: Response) -> Nominal: ...
