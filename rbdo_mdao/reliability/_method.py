"""What every reliability method is given, and the one kind of answer it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import StrEnum
from numbers import Integral, Real
from typing import ClassVar, Literal

import numpy as np
from scipy.special import ndtr

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._design_point import Finder, Footprint
from rbdo_mdao.reliability._limit_state import LimitState
from rbdo_mdao.reliability._search import Search

#: Beyond this index a probability underflows. It stands for infinity, which optimizers cannot take.
MAX_INDEX = 37.0


class Status(StrEnum):
    """How far a result can be trusted. Each member equals its text."""

    CONVERGED = "converged"
    #: The lowest performance that the inputs can give is safe, so pf is 0.
    IMPOSSIBLE = "failure impossible"
    #: The highest performance that the inputs can give fails, so pf is 1.
    CERTAIN = "failure certain"
    #: The limit lies farther out than the search goes; the index is extrapolated.
    OUT_OF_RANGE = "out of range"
    #: The analysis finished, but its assumptions do not seem to hold.
    DOUBTFUL = "doubtful"
    UNCONVERGED = "unconverged"

    @property
    def trusted(self) -> bool:
        """Whether the result can be used as it is."""
        return self not in (Status.DOUBTFUL, Status.UNCONVERGED)


@dataclass(frozen=True)
class Value:
    """A number, with its derivative in p computed only on request."""

    value: float
    derivative: Callable[[], Array]

    def __neg__(self) -> "Value":
        return Value(-self.value, lambda: -self.derivative())

    def affine(self, factor: float, offset: float) -> "Value":
        """Return ``factor * self + offset``."""
        return Value(factor * self.value + offset, lambda: factor * self.derivative())


@dataclass(frozen=True)
class Estimate:
    """A method's answer for one limit state.

    `index` is the reliability index or, from an inverse method, a stand-in that reaches the
    target exactly when the index does. `quantile` is that of g at the target probability.
    """

    index: Value
    status: Status = Status.CONVERGED
    message: str = ""
    u: Array | None = None
    downhill: Array | None = None
    quantile: Value | None = None
    standard_error: float | None = None
    #: The probability where it is exactly 0 or 1; `index` then serves only to guide an optimizer.
    exact_pf: float | None = None
    #: The reliability index proper, where `index` is a stand-in for it.
    true_index: Value | None = None

    @property
    def beta(self) -> Value:
        if self.exact_pf is None:
            return self.true_index or self.index
        return self.index.affine(0.0, -MAX_INDEX if self.exact_pf else MAX_INDEX)

    @property
    def pf(self) -> Value:
        if self.exact_pf is not None:
            return self.index.affine(0.0, self.exact_pf)
        beta = self.beta
        density = np.exp(-(min(abs(beta.value), 50) ** 2) / 2) / np.sqrt(2 * np.pi)
        return Value(float(ndtr(-beta.value)), lambda: -density * beta.derivative())

    def flipped(self) -> "Estimate":
        """Return the estimate for the complementary event."""
        opposite = {Status.IMPOSSIBLE: Status.CERTAIN, Status.CERTAIN: Status.IMPOSSIBLE}
        return replace(
            self,
            index=-self.index,
            status=opposite.get(self.status, self.status),
            downhill=None if self.downhill is None else -self.downhill,
            true_index=self.true_index and -self.true_index,
            quantile=self.quantile and -self.quantile,
            exact_pf=None if self.exact_pf is None else 1 - self.exact_pf,
        )


@dataclass
class Memory:
    """What a method carries from one design to the next, for one limit state."""

    footprints: dict[tuple[str, float], Footprint] = field(default_factory=dict)
    #: The size of g at the first centre: the only scale there is where the scatter gives none.
    first_size: float | None = None

    def resume(self, finder: Finder, kind: Literal["surface", "ball"]) -> Finder:
        """Return a finder that starts from the last search of this kind, or else of the other."""
        kinds = (kind, "surface", "ball")
        known = (self.footprints.get((each, finder.limit.sign)) for each in kinds)
        return replace(finder, last=next(filter(None, known), None))

    def keep(self, finder: Finder, kind: Literal["surface", "ball"], found: Search) -> None:
        self.footprints[kind, finder.limit.sign] = finder.footprint(found)


class Method(ABC):
    """Base class of the reliability methods, which are immutable sets of options."""

    #: Which of pf, beta and quantile the method estimates.
    _outputs: ClassVar[tuple[str, ...]] = ("pf", "beta")
    _needs_target: ClassVar[bool] = False

    @abstractmethod
    def _analyse(self, limit: LimitState, target: float | None, memory: Memory) -> Estimate:
        """Return the estimate for `limit`; `target` is the required index, if there is one."""

    def _require_count(self, option: str, least: int) -> None:
        value = getattr(self, option)
        if not isinstance(value, Integral) or isinstance(value, bool) or value < least:
            raise self._refusal(option, f"a whole number of at least {least}")

    def _require_between(self, option: str, low: float, high: float) -> None:
        value = getattr(self, option)
        if not isinstance(value, Real) or not low <= float(value) <= high:
            raise self._refusal(option, f"a number from {low:g} to {high:g}")

    def _require_choice(self, option: str, *choices: object) -> None:
        if getattr(self, option) not in choices:
            raise self._refusal(option, f"one of {', '.join(map(repr, choices))}")

    def _refusal(self, option: str, wanted: str) -> ValueError:
        value = getattr(self, option)
        return ValueError(f"{type(self).__name__}: {option}={value!r} is not valid; give {wanted}.")
