"""The tangent plane at a design point, and the offsets of the limit state from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.linalg import norm

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.reliability._limit_state import LimitState
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability.search._adjoint import design_point_adjoint
from rbdo_mdao.reliability.search._local import Point

_PROBE = 3.0  # Standard deviations by which variables that seem unused are moved.
_STEP = 3e-3


@dataclass(frozen=True)
class TangentPlane:
    """A limit state seen from its design point, whose signed distance is `beta`.

    The offset at a step from that point is the change of g over its slope: to first order, how
    much farther along the normal failure begins.
    """

    limit: LimitState
    point: Point
    beta: float
    memory: Memory
    #: The matrix dz/du, with z the variables' own standard normal values.
    mixing: Array
    #: The variables that g depends on, in the order of their names.
    used: Indices
    #: The steps that showed the others to be unused.
    probes: Array

    @classmethod
    def at(cls, limit: LimitState, point: Point, beta: float, memory: Memory) -> "TangentPlane":
        """Return the plane with every variable taken to be used."""
        response, identity = limit.response, np.eye(limit.size)
        z = response.transform.marginal_normals
        variables = response.law.variables
        by_name = np.concatenate([variables.indices(name) for name in sorted(variables)])
        mixing = (z(identity) - z(-identity)).T / 2
        return cls(limit, point, beta, memory, mixing, by_name, identity[:0])

    def without_unused(self) -> "TangentPlane":
        """Leave out the variables without a slope, if two runs show that g ignores them all."""
        idle = abs(np.linalg.solve(self.mixing.T, self.point.gradient)) < 1e-12 * self.point.slope
        if not idle.any():
            return self
        # Unequal moves, so that the effects of two variables do not cancel.
        move = _PROBE * idle * np.random.default_rng(0).uniform(1.0, 1.2, idle.size)
        probes = np.outer([1.0, -1.0], np.linalg.solve(self.mixing, move))
        if not (abs(self.offsets(probes)) < 1e-9).all():
            return self
        return replace(self, used=self.used[~idle[self.used]], probes=probes)

    def unused_may_wake(self) -> bool:
        """Return whether a change of p would make g depend on a variable that was left out."""
        here = self.limit.sensitivity(self.point.u)
        there = (self.limit.sensitivity(self.point.u + probe) for probe in self.probes)
        return not all(norm(each - here) <= 1e-6 * norm(here) for each in there)

    @property
    def normal(self) -> Array:
        """The unit vector that points into the failure region."""
        return self.point.downhill

    def variable_axes(self) -> Array:
        """Return, as rows, the orthonormal directions in u nearest to those of the used variables.

        The axes of u belong to a Cholesky factor, and so to an order of the variables. These, its
        polar factor, belong to the variables alone.
        """
        rows = self.mixing[self.used]
        if np.count_nonzero(rows) == len(rows):
            return np.sign(rows)
        left, _, right = np.linalg.svd(rows, full_matrices=False)
        return left @ right

    def basis(self) -> Array:
        """Return, as rows, an orthonormal basis of the part of the plane along which g varies."""
        axes = self.variable_axes()
        return np.linalg.qr((axes @ self.normal)[:, None], mode="complete")[0].T[1:] @ axes

    def offsets(self, steps: Array) -> Array:
        """Return the offset at each row of `steps`, in one batch; NaN where the model failed."""
        return (self.limit.values(self.point.u + steps) - self.point.g) / self.point.slope

    def derivative(self, steps: Array, weights: Array, turning: Callable[[Array], Array]) -> Array:
        """Return the derivative in p of a function of the offsets at `steps` and of the normal.

        `weights` are its derivatives in the offsets. `turning` is given its derivatives in the
        steps, as rows, and returns its whole derivative in the normal, with which they turn.
        The result is NaN if the model has no derivative at one of the steps.
        """
        limit, point, normal = self.limit, self.point, self.normal
        by_g = weights / point.slope
        gradients, sensitivities = self._changes(steps, by_g != 0)
        by_normal = turning(by_g[:, None] * (gradients + point.gradient))
        by_u, by_p = by_g @ gradients, by_g @ sensitivities

        # The slope and the normal both come from the gradient at the design point, so one
        # difference in the right direction gives the change of both.
        stretching = weights @ np.nan_to_num(self.offsets(steps)) + by_normal @ normal
        by_gradient = (stretching * normal - by_normal) / point.slope
        if not np.isfinite(by_gradient).all():
            return np.full(by_p.size, np.nan)
        if size := norm(by_gradient):
            gradients, sensitivities = self._changes(_STEP / size * by_gradient[None], [True])
            by_u, by_p = by_u + size / _STEP * gradients[0], by_p + size / _STEP * sensitivities[0]

        outward = by_u @ normal
        by_p = by_p + outward * limit.sensitivity(point.u) / point.slope
        sideways = by_u - outward * normal
        if norm(sideways) > 1e-5:  # Anything less is not worth a search.
            by_p = by_p + design_point_adjoint(limit, point.u, sideways, self.memory)
        return by_p

    def _changes(self, steps: Array, wanted: Array | list[bool]) -> tuple[Array, Array]:
        """Return how dg/du and dg/dp change over the wanted steps, and zeros for the others."""
        limit, u = self.limit, self.point.u
        here = limit.sensitivity(u)
        gradients, sensitivities = np.zeros(steps.shape), np.zeros((len(steps), here.size))
        for j in np.flatnonzero(wanted):
            gradients[j] = limit.gradient(u + steps[j]) - self.point.gradient
            sensitivities[j] = limit.sensitivity(u + steps[j]) - here
        return gradients, sensitivities
