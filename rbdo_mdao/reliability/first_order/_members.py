"""The members of a system as half-spaces in u, and how their probability follows the design."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri_exp

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._estimate import Estimate, Status, Value
from rbdo_mdao.reliability._limit_state import LimitState
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability.first_order._polyhedron import face
from rbdo_mdao.reliability.search._adjoint import design_point_adjoint


@dataclass(frozen=True, eq=False)
class Member:
    limit: LimitState
    memory: Memory
    estimate: Estimate

    @property
    def beta(self) -> float:
        return self.estimate.beta.value


#: A polyhedron: for each member that bounds it, whether that fails there.
State = Mapping[Member, bool]


def planes(state: State) -> tuple[Array, Array]:
    """Return the inward normals and the offsets."""
    signs, normals = np.where([*state.values()], 1.0, -1.0), [m.estimate.downhill for m in state]
    return signs[:, None] * np.array(normals), signs * [member.beta for member in state]


def slope(states: Sequence[State], others: float, log: float, turning: bool = True) -> Array:
    """Return d pf / dp over ``exp(log)``, for planes at the members' own design points.

    A face counts where the other members are as in its state or, if `others` is -1, are not.
    """
    faces: dict[Member, Array] = {}
    for state in states:
        normals, offsets = planes(state)
        for i, (member, fails) in enumerate(state.items()):
            log_face, centroid = face(normals, offsets, i, others)
            if weight := (1 if fails else -1) * np.exp(min(log_face - log, 50.0)):
                arm = centroid - offsets[i] * normals[i]
                faces[member] = faces.get(member, 0) + weight * np.r_[1, arm]
    total = np.zeros(next(iter(states[0])).limit.response.p.size)
    for member, sums in faces.items():
        own, weight, pull = member.estimate, sums[0], sums[1:]
        total -= weight * own.beta.derivative()
        # A screened member has no design point to turn about.
        if own.u is None or own.downhill is None or not turning:
            continue
        # Turning a plane toward the centroid of its faces sweeps up probability.
        distance = float(own.u @ own.downhill)
        if own.status is Status.CONVERGED and abs(distance) > 0.05 and np.linalg.norm(pull) > 1e-6:
            total += design_point_adjoint(member.limit, own.u, pull / distance, member.memory)
    return total


def index_of(log: float, derivative: Callable[[], Array], side: float) -> Value:
    """Return the index from the log probability of failure (side -1) or of safety (side 1)."""
    log = float(np.clip(log, -1e6, -1e-300))
    index = side * float(ndtri_exp(log))
    over_density = np.exp(log + index**2 / 2) * np.sqrt(2 * np.pi)
    return Value(index, lambda: side * over_density * derivative())
