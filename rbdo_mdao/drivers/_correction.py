"""A response that is measured on the true model, and the additive correction from that."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr, ndtri

from rbdo_mdao.components.analysis._mode import Entry, Mode
from rbdo_mdao.components.results._verification import VerifiedMode
from rbdo_mdao.drivers._approximation import ACTIVE, Approximation
from rbdo_mdao.optimization._exchange import LITTLE
from rbdo_mdao.reliability._estimate import MAX_INDEX
from rbdo_mdao.reliability.measurement._question import Question, Verified
from rbdo_mdao.reliability.search._regions import same_region
from rbdo_mdao.verification._cases import limits_to_measure

# In units of the reliability index:
_LONGEST = 1.5  # easing of a target
_REMOTE = 6.4  # A value beyond this, a pf of 1e-10, is only bounded.
_WORTH_TRACKING = 0.03  # A failure region's share of pf.


@dataclass(eq=False)
class Corrected:
    """An entry whose true index must be its target (Alexandrov and others 1998).

    For an entry whose value is used, as in an objective, that value is the target.
    """

    part: Approximation
    mode: Mode
    entry: Entry
    number: int
    calls: int = 0
    #: Whether its worst case has proved too rough to follow.
    rough: bool = False
    #: What has been measured in the present round.
    record: VerifiedMode | None = None
    _misses: list[tuple[float, float]] = field(default_factory=list)
    _followed: list[np.ndarray] = field(default_factory=list)  # Each once, though it merge again.

    def begin_round(self) -> None:
        """Take up the design at which the approximation stands."""
        entry, latest = self.entry, self.part.latest
        assert latest is not None
        self.response, self.record = latest.response, None
        estimate = latest.estimates[self.mode.name][self.number]
        if entry.target is not None:
            self.target, self.margin = entry.target, estimate.index.value - entry.target
        else:
            read = estimate.beta.value if entry.tail is None else entry.tail
            self.target, self.margin = min(read, _REMOTE), max(read - _REMOTE, 0.0)
        self.margin = self.part.random_margin(entry.label, self.margin)
        self.allowed, self.active = float(ndtr(-self.target)), self.margin < ACTIVE
        self.binds = self.active and self.part.response is not None
        constant = self.mode.required or len(self.mode.entries) > 1
        asked = self.target, self.allowed / (10 if self.active else 1), self.allowed, constant
        limits = limits_to_measure(entry, estimate, self.response)
        self.questions = [Question(limit, *asked) for limit in limits]

    def is_met(self, pf: float, window: float) -> bool:
        """Return whether a pf is within a share of the target or, if that limits nothing, below."""
        excess = pf / self.allowed - 1
        return excess <= window and not (self.binds and excess < -window)

    def correct(self, found: Verified, overdue: bool) -> None:
        """Follow the failure regions that were found, and shift the index to the true one."""
        part, label, own = self.part, self.entry.label, self.part.exchange
        miss = max(self.target + ndtri(min(found.pf, 1 - self.allowed)), -_LONGEST)
        self.rough |= found.rough or overdue  # A loop that does not settle shows as much.
        if own and self.rough:
            own.pin(label)
        elif own and (abs(miss) > LITTLE or not self._misses):  # A new one upsets a fine step.
            self._followed += [*own.set.u[own.rows_of(label)[: len(own.set.u)]]]
            for u, share in zip(found.regions, found.shares, strict=True):
                if share > _WORTH_TRACKING and not same_region(u, self._followed):
                    own.follow(label, u)
                    self._followed.append(u)
        shift = part.offsets[label] + min(part.random_margin(label, self.margin), MAX_INDEX)
        # A pinned point moves the true index at a rate of its own. Short secants are mostly noise.
        self._misses = [*(self._misses if self.rough else ()), (shift, miss)]
        steps, changes = np.subtract(self._misses, (shift, miss)).T
        weights = steps / (steps**2 + LITTLE**2)
        rate = (LITTLE - weights @ changes) / (LITTLE + weights @ steps)
        part.offsets[label] = shift + miss / float(np.clip(rate, 0.25, 2.0))
        if self.entry.tail is not None:
            part.extrapolation.forget()
