"""A user's own method, behind the interface of ours."""

from dataclasses import dataclass

import numpy as np

from rbdo_mdao import protocols
from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._estimate import MAX_INDEX, Estimate, Status, Value
from rbdo_mdao.reliability._limit_state import LimitState, SystemLimit
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability._method import Method


@dataclass(frozen=True, eq=False)
class UsersMethod(Method):
    given: protocols.Method

    def _analyse(self, limit: LimitState, target: float | None, memory: Memory) -> Estimate:
        answer, name = self.given.analyse(limit, target), type(self.given).__name__
        if not isinstance(answer, protocols.Answer) or np.isnan(answer.beta):
            raise TypeError(
                f"{name}.analyse returned {answer!r}; return an rbdo_mdao.protocols.Answer whose "
                "beta is a number."
            )

        def derivative() -> Array:
            found, shape = np.asarray(answer.derivative(), float), limit.response.p.shape
            if found.shape != shape:
                raise ValueError(
                    f"The derivative of {name}'s answer has shape {found.shape}; give it the shape "
                    f"{shape} of limit.sensitivity(u)."
                )
            return found

        return Estimate(
            Value(float(np.clip(answer.beta, -MAX_INDEX, MAX_INDEX)), derivative),
            Status.CONVERGED if answer.converged else Status.UNCONVERGED,
            answer.message,
            answer.design_point,
            standard_error=answer.standard_error,
        )

    def _analyse_range(self, sides: SystemLimit, target: float | None, memory: Memory) -> Estimate:
        return self._analyse(sides, target, memory)


def adapted(method: protocols.Method | None) -> Method | None:
    return method if method is None or isinstance(method, Method) else UsersMethod(method)


def as_given(method: Method) -> protocols.Method:
    return method.given if isinstance(method, UsersMethod) else method
