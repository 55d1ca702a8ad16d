"""What a measurement is asked, and what it answers."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np
from scipy.special import ndtri

from rbdo_mdao._arrays import Array
from rbdo_mdao.protocols import Surrogate
from rbdo_mdao.reliability._limit_state import LimitState

#: A smaller probability is only ever bounded.
SMALLEST = 1e-12
#: A bound is shown by a surface with this share of it beyond.
BOUNDED = 0.25
# The estimators:
SHIFTED, BOUND, COUNTED = "learned model", "learned bound", "importance sampling"
PLAIN, CONSTANT, NONE = "plain sampling", "search", "none"


@dataclass(frozen=True)
class Effort:
    """The options of `verify`."""

    rtol: float
    seed: int = 0
    learn: bool = True
    batch: int = 1
    surrogate: Surrogate | None = None
    #: The number of probes, and the spread in v over which parameters are to be learnt as well.
    probes: int = 64
    spread: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.batch, Integral) or self.batch < 1:
            raise ValueError(
                f"batch={self.batch!r} is not valid; give a whole number of at least 1."
            )
        if not (self.surrogate is None or isinstance(self.surrogate, Surrogate)):
            raise TypeError(
                f"surrogate={self.surrogate!r} is not valid; give an object with a method "
                "fit(runs, earlier), as rbdo_mdao.protocols.Surrogate describes."
            )


@dataclass(frozen=True, eq=False)
class Question:
    """How likely it is that g < 0, or that the model fails to run."""

    limit: LimitState
    #: The reliability index that matters: the target, or else a guess at the answer.
    index: float
    #: Below this probability, a bound will do.
    negligible: float = SMALLEST
    #: A probability that is to be reached. One that is clearly another is measured only roughly.
    aim: float | None = None
    #: Whether an output that no probe changes is deterministic, and not a rarely raised flag.
    may_be_constant: bool = False

    @property
    def least(self) -> float:
        """The probability beyond the surface at which runs are aimed, if failure is rarer."""
        return BOUNDED * max(self.negligible, SMALLEST)

    @property
    def reach(self) -> float:
        return max(float(-ndtri(self.least)), 1.0)

    def is_answered(self, pf: float, interval: tuple[float, float], rtol: float) -> bool:
        narrow = np.ptp(interval) / 2 <= rtol * pf
        return bool(narrow or interval[1] <= self.least / BOUNDED)


@dataclass(frozen=True)
class Verified:
    """A probability of failure with its 95% interval, and how it was found."""

    pf: float
    interval: tuple[float, float]
    estimator: str
    #: The interval is as narrow as was asked, or lies below the negligible probability.
    reached: bool
    message: str = ""
    #: The design point in u of each failure region found, likeliest first, and its share of pf.
    regions: tuple[Array, ...] = ()
    shares: tuple[float, ...] = ()
    #: The runs that a whole measurement needs, by the measured variance, if it fell short.
    wanting: int = 0
    #: The chance that the probes missed a feature, and the distance within which that holds.
    miss: float = 0.0
    searched: float = 0.0
    #: Whether nothing failed only because the output stops at its limit.
    clipped: bool = False
    #: Whether the output has a step, a dip or a peak near enough to matter.
    rough: bool = False
