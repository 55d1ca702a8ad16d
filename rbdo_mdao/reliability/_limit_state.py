"""The one view of the model that every method has: g(u; p), failing where g < 0."""

from dataclasses import dataclass, replace

import numpy as np
from openmdao.core.analysis_error import AnalysisError

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.evaluation._evaluator import Evaluator, Stencil
from rbdo_mdao.probability._law import Law


class Response:
    """The model's outputs at one design p, as functions of the standard normal point u.

    The model's input vector holds the random variables and then the entries `passed` of p.
    """

    def __init__(self, evaluator: Evaluator, law: Law, p: Array, passed: Indices) -> None:
        self.evaluator = evaluator
        self.transform = law.at(p)
        self.size = law.size
        self.p = p
        self._passed = passed
        fixed = p[passed]
        unbounded = np.full(fixed.size, np.inf)
        lower, upper = self.transform.support
        self._stencil = Stencil(
            scale=np.concatenate([self.transform.spread, 0.1 * np.where(fixed, abs(fixed), 1.0)]),
            lower=np.concatenate([lower, -unbounded]),
            upper=np.concatenate([upper, unbounded]),
        )

    def model_inputs(self, u: Array) -> Array:
        """Return the model's input vector at a point, or at each row of points."""
        x = self.transform.to_x(u)
        fixed = np.broadcast_to(self.p[self._passed], (*x.shape[:-1], self._passed.size))
        return np.concatenate([x, fixed], axis=-1)

    def values(self, u: Array, *, remember: bool = True) -> Array:
        """Return every output at each row of `u`; NaN where the model failed."""
        return self.evaluator.values(self.model_inputs(u), remember=remember)

    def gradient(self, u: Array, row: int) -> Array:
        """Return the derivative of one output in u."""
        return self.transform.pullback(u, self._derivative(u, row, np.arange(self.size)))

    def sensitivity(self, u: Array, row: int) -> Array:
        """Return the derivative of one output in p at fixed u."""
        total = self.transform.pullback_inputs(u, self._derivative(u, row, np.arange(self.size)))
        if self._passed.size:
            total[self._passed] += self._derivative(
                u, row, self.size + np.arange(self._passed.size)
            )
        return total

    def _derivative(self, u: Array, row: int, columns: Indices) -> Array:
        x = self.model_inputs(u)
        return self.evaluator.jacobian(x, np.array([row]), columns, self._stencil)[0]

    def failure(self, u: Array) -> AnalysisError:
        """Return the error for a failed run that an analysis cannot get round."""
        x = self.model_inputs(u)
        return AnalysisError(
            f"the model failed at {self.evaluator.inputs.describe(x)} "
            f"({self.evaluator.why_failed(x)}), and the analysis found no way round. Mend the "
            "model there, or bound the distributions with Truncated."
        )


@dataclass(frozen=True)
class LimitState:
    """One side of one output's safe range: ``g = sign * (output[row] - bound)``."""

    response: Response
    row: int
    sign: float
    bound: float

    @property
    def size(self) -> int:
        return self.response.size

    def values(self, u: Array, *, remember: bool = True) -> Array:
        """Return g at each row of `u`; NaN where the model failed."""
        return self.sign * (self.response.values(u, remember=remember)[:, self.row] - self.bound)

    def value(self, u: Array) -> float:
        return float(self.values(u[None])[0])

    def gradient(self, u: Array) -> Array:
        """Return dg/du."""
        return self.sign * self.response.gradient(u, self.row)

    def sensitivity(self, u: Array) -> Array:
        """Return dg/dp at fixed u."""
        return self.sign * self.response.sensitivity(u, self.row)

    def flipped(self) -> "LimitState":
        """Return the limit state of the complementary event."""
        return replace(self, sign=-self.sign)
