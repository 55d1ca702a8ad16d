"""An entry with a target, what has been measured of it, and how that moves its working target."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr, ndtri

from rbdo_mdao._arrays import Array
from rbdo_mdao.components._mode import Entry, Mode
from rbdo_mdao.components._verification import VerifiedMode
from rbdo_mdao.drivers._plan import Plan
from rbdo_mdao.reliability._estimate import MAX_INDEX
from rbdo_mdao.reliability._limit_state import Response
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability.verification._climb import is_near
from rbdo_mdao.reliability.verification._sampled import Verified
from rbdo_mdao.verification._cases import Measurements, limits_to_measure

# Margins, in units of the reliability index:
_ACTIVE = 2e-3  # The target limits the design.
NEAR = 1.0  # It may well do so once corrected, so it is measured in every round.
CLEAR = 0.3  # Among many entries, it is expected to keep to a bound that they have in common.
_ROUGH = 2.5  # Times rtol to which sampling first measures it, as the first correction is large.
# Corrections, in units of the index:
_LONGEST = 1.5
_SECANT_FROM = 0.3  # Over a shorter step, the slope of the true index would be mostly noise.
_SLOPES = (0.5, 3.0)
_WORKING_TARGETS = (0.1, 30.0)
_SAME_REGIONS = 0.1  # The relative change of the design over which no new hunt is needed.
_WORTH_TRACKING = 0.03  # A failure region's share of pf.


@dataclass(eq=False)
class Watch:
    plan: Plan
    mode: Mode
    number: int
    target: float
    calls: int = 0
    #: Of the present round: the optimizer's margin, and what has been measured.
    margin: float = 0.0
    record: VerifiedMode | None = None
    #: How far the working target has moved since the plan last ran the model for it.
    moved: float = 0.0
    _measurement: Measurements | None = None
    _memory: Memory | None = None
    _explored_at: Array | None = None
    _offered: list[Array] = field(default_factory=list)
    #: The estimated and the true index at each correction.
    _indices: list[tuple[float, float]] = field(default_factory=list)

    @property
    def entry(self) -> Entry:
        return self.mode.entries[self.number]

    @property
    def active(self) -> bool:
        return self.margin < _ACTIVE

    @property
    def allowed(self) -> float:
        return float(ndtr(-self.target))

    @property
    def response(self) -> Response:
        assert self.plan.latest is not None
        return self.plan.latest.response

    @property
    def holds_without_scatter(self) -> bool:
        """Whether no random variable moves it, and it limits the design."""
        if self.plan.latest is None or self.plan.random_margin(self.entry) < np.inf:
            return False
        return self.plan.analysis.margins(self.plan.latest)[self.entry.label] < CLEAR

    def begin_round(self) -> None:
        self.margin, self.record, self._measurement = (
            self.plan.random_margin(self.entry),
            None,
            None,
        )

    def measurement(self, rtol: float, seed: int, learn: bool) -> Measurements:
        """Return that of this round."""
        assert self.plan.latest is not None
        self._memory = self._memory or self.entry.memory.searches_only()
        estimate = self.plan.latest.estimates[self.mode.name][self.number]
        self._measurement = self._measurement or Measurements(
            limits_to_measure(self.entry, estimate, self.response),
            self._memory,
            rtol=rtol,
            seed=seed,
            negligible=self.allowed * (0.1 if self.active else 1.0),
            learn=learn,
            may_be_constant=self.mode.required or len(self.mode.entries) > 1,
        )
        return self._measurement

    def verify(self, measurement: Measurements, runs: int, budget: int) -> Verified:
        if measurement.learns:
            return measurement.verify(runs, budget)
        p, last = self.response.p, self._explored_at
        if explore := last is None or not np.allclose(p, last, _SAME_REGIONS, 0):
            self._explored_at = p
        if self.active and last is None and not self._indices:
            measurement.coarsen(_ROUGH)
        return measurement.verify(runs, budget, explore=explore or self.margin == np.inf)

    def correct(self, found: Verified) -> None:
        """Move the working target so that the true index becomes the target."""
        plan, label = self.plan, self.entry.label
        pairs = zip(found.regions, found.shares, strict=True)
        major = [u for u, share in pairs if share > _WORTH_TRACKING]
        # One that is offered again has merged with another, and is no region of its own.
        new = [u for u in major if not is_near(u, self._offered)]
        self._offered += new
        if plan.follow(label, new):
            self._indices.clear()
            self.margin, self.moved = plan.random_margin(self.entry), np.inf
        before = plan.offsets.get(label, 0.0)
        estimated = self.target + before + min(self.margin, MAX_INDEX)
        true = float(np.clip(-ndtri(found.pf), -MAX_INDEX, MAX_INDEX))
        slope = 1.0
        if self._indices and abs(step := estimated - self._indices[-1][0]) > _SECANT_FROM:
            slope = np.clip((true - self._indices[-1][1]) / step, *_SLOPES)
        self._indices.append((estimated, true))
        working = estimated + np.clip((self.target - true) / slope, -_LONGEST, _LONGEST)
        least, most = _WORKING_TARGETS
        plan.offsets[label] = float(np.clip(working, min(least, self.target), most)) - self.target
        self.moved += abs(plan.offsets[label] - before)
