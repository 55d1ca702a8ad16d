"""The one kind of answer that every reliability method returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np
from scipy.special import ndtr

from rbdo_mdao._arrays import Array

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

    def __add__(self, other: "Value") -> "Value":
        return Value(self.value + other.value, lambda: self.derivative() + other.derivative())

    def affine(self, factor: float, offset: float) -> "Value":
        """Return ``factor * self + offset``."""
        return Value(factor * self.value + offset, lambda: factor * self.derivative())


@dataclass(frozen=True)
class Estimate:
    """A method's answer for one limit state.

    `index` is the reliability index or, from an inverse method, a stand-in that reaches the
    target exactly when the index does. `quantile` is the output's at the target probability.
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
    #: Returns the sampling error of each entry of d pf / dp.
    gradient_error: Callable[[], Array] | None = None
    #: Whether no random variable was seen to move the output.
    constant: bool = False
    #: For a series system, the index of each member, if the method has them.
    members: tuple[Value, ...] = ()
    #: Whether the output sits exactly on its limit over a region, which counts as safe.
    clipped: bool = False
    #: By how much the model's noise may have moved the index.
    blur: float = 0.0
    #: How fast `index` less the target falls as the target rises. It is 1 for the index proper.
    rate: float = 1.0
    #: Where it depends on the unknowns, how.
    worst: "WorstCase | None" = None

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

    @property
    def has_plane(self) -> bool:
        """Whether the event can stand in a system as a half-space in u."""
        return self.exact_pf is None and bool(np.any(self.downhill))

    def lowered(self, by: float) -> "Estimate":
        """Return it with every stand-in index lower, and the reliability index as it is."""
        members = tuple(member.affine(1, -by) for member in self.members)
        return replace(self, index=self.index.affine(1, -by), true_index=self.beta, members=members)

    def flipped(self) -> "Estimate":
        """Return the estimate for the complementary event."""
        opposite = {Status.IMPOSSIBLE: Status.CERTAIN, Status.CERTAIN: Status.IMPOSSIBLE}
        return replace(
            self,
            index=-self.index,
            status=opposite.get(self.status, self.status),
            downhill=None if self.downhill is None else -self.downhill,
            true_index=self.true_index and -self.true_index,
            exact_pf=None if self.exact_pf is None else 1 - self.exact_pf,
        )


@dataclass(frozen=True)
class WorstCase:
    """The values of the unknowns at which an estimate was made."""

    case: Array
    #: The estimates at other cases that are worst in their own neighbourhood.
    rivals: tuple[Estimate, ...] = ()
    #: By how much the index is lower than at the case from which the search began.
    fall: float = 0.0
    #: Returns by how much it is higher with every fit at its best estimate. This runs nothing.
    to_best_estimate: Callable[[], float | None] = lambda: None
