"""What sampling to a precision needs: a budget of model runs, and the goal that they serve."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao._errors import BudgetEndedError
from rbdo_mdao.reliability._limit_state import LimitState, Response
from rbdo_mdao.reliability._noise import Noise

#: Up to this many variables, islands and holes are both likely and cheap to look for.
FEW_VARIABLES = 4
_BATCH_ENTRIES = 2**21


@dataclass(frozen=True)
class Metered(LimitState):
    """A limit state that refuses to take the model's count of runs past `last_call`."""

    response: Response
    inner: LimitState
    last_call: int
    #: The points run one at a time, with their g: what is left of a search that was cut short.
    trail: list[tuple[Array, float]] = field(default_factory=list)
    #: Points at which the model did not run, shared with every limit state derived from this one.
    broken: list[Array] = field(default_factory=list)

    @property
    def scale(self) -> float:
        return self.inner.scale

    @property
    def rows(self) -> Indices | None:
        return self.inner.rows

    @property
    def left(self) -> int:
        return self.last_call - self.response.runs

    @property
    def gradient_cost(self) -> int:
        return self.response.gradient_cost

    def allowing(self, runs: int, inner: LimitState | None = None) -> "Metered":
        """Return this or a related limit state, with at most `runs` of the budget."""
        last_call = self.last_call - max(self.left - runs, 0)
        return replace(self, inner=inner or self.inner, last_call=last_call, trail=[])

    def values_off_centre(self, u: Array) -> Array:
        return self.values(u + self.centre())

    def centre(self) -> Array:
        """Return the origin, or a point beside it if the model is singular there."""
        origin = np.zeros(self.size)
        return 1e-4 * np.cos(np.arange(self.size)) if np.isnan(self.value(origin)) else origin

    def batch(self, wanted: int) -> int:
        """Return how many of these runs can be afforded at once, in runs and in memory."""
        return min(wanted, self.left, max(_BATCH_ENTRIES // self.size, 64))

    def require(self, runs: int) -> None:
        if runs > self.left:
            raise BudgetEndedError

    def values(self, u: Array, *, remember: bool = True) -> Array:
        self.require(len(u))
        g = self.inner.values(u, remember=remember) if len(u) else np.zeros(0)
        self.broken.extend(u[np.isnan(g)][:8])
        return g

    def value(self, u: Array) -> float:
        g = super().value(u)
        self.trail.append((u, g))
        return g

    def of_outputs(self, y: Array) -> Array:
        return self.inner.of_outputs(y)

    def gradient(self, u: Array) -> Array:
        self.require(self.gradient_cost)
        return self.inner.gradient(u)

    def sensitivity(self, u: Array) -> Array:
        return self.inner.sensitivity(u)

    def noise(self, u: Array) -> Noise:
        return self.inner.noise(u)

    def flipped(self) -> "Metered":
        return replace(self, inner=self.inner.flipped(), trail=[])


@dataclass(frozen=True)
class Tally:
    """A sampler's answer, with its 95% interval."""

    estimator: str
    pf: float
    lower: float
    upper: float
    #: The probability in each region, in any common unit.
    masses: Array = field(default_factory=lambda: np.zeros(0))
    #: The fraction of pf at which the model did not run.
    failed_runs: float = 0.0
    remark: str = ""


@dataclass(frozen=True)
class Precision:
    """When sampling may stop."""

    rtol: float
    negligible: float

    def reached(self, tally: Tally) -> bool:
        narrow = tally.pf > 0 and tally.upper - tally.lower <= 2 * self.rtol * tally.pf
        return bool(narrow or tally.upper < self.negligible)


def fails(g: Array) -> NDArray[np.bool_]:
    """Return where g is a failure. A run that gave no answer counts as one."""
    return ~(g >= 0)


def interval(pf: float, half_width: float) -> tuple[float, float]:
    """Return an interval that is symmetric in log pf, since sums of weights are skewed."""
    factor = np.exp(min(half_width / pf, 50.0))
    return float(pf / factor), float(min(pf * factor, 1.0))
