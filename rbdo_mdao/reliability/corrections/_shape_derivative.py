"""The costly part of a corrected index's gradient, and when an earlier one will do."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm

from rbdo_mdao._arrays import Array
from rbdo_mdao._errors import DerivativeWarning
from rbdo_mdao.reliability.corrections._tangent_plane import TangentPlane

_STALE = 3.5e-3  # Estimated error allowed for reuse, relative to the whole gradient.
# From this many variables on, finite differences at every node would be most of the cost.
_MANY_VARIABLES = 3


@dataclass(frozen=True)
class _Earlier:
    """The derivative at an earlier design, and what the limit state looked like there."""

    derivative: Array
    shape: Array
    normal: Array
    along: Array
    beta: float

    def serves(self, shape: Array, plane: TangentPlane, along: Array) -> bool:
        """Return whether the derivative can have changed by little, beside the whole gradient."""
        if shape.shape != self.shape.shape or not along.any():
            return False
        curvature, moved = norm(self.shape), abs(along - self.along)
        reshaped = norm(shape - self.shape) / (curvature + 1e-3)
        turned = norm(plane.normal - self.normal) + norm(moved) / norm(along)
        change = reshaped + turned + abs(plane.beta - self.beta) / 10
        # Each entry is taken to change as fast as that of FORM's gradient, and with the shape.
        sizes = np.minimum(abs(along), abs(self.along)) + abs(self.derivative)
        rates = moved / np.where(sizes > 0, sizes, 1.0) + reshaped / 4
        # The second term is for parts that cancelled. The factors are empirical, from trusses.
        error = norm(rates * self.derivative) / norm(along) + 3 * change * curvature**3
        return bool(change < 1 and error < _STALE)


@dataclass
class ShapeDerivative:
    """The derivative of one mode's index through the shape of its limit state.

    By finite differences it costs N runs at every node, yet it is a small part of the gradient.
    The last one then serves while the limit state stays much the same.
    """

    #: Designs analysed since the last request. Several mean that a line search is struggling,
    #: which even a slightly stale gradient can cause close to the optimum.
    trials: int = 0
    _earlier: _Earlier | None = None

    def get(
        self, compute: Callable[[], Array], shape: Array, plane: TangentPlane, along: Array
    ) -> Array:
        """Return the derivative; `along` is that of FORM's index."""
        earlier, struggling, self.trials = self._earlier, self.trials > 2, 0
        if is_costly(plane) and earlier and not struggling and earlier.serves(shape, plane, along):
            return earlier.derivative
        derivative = compute()
        if not np.isfinite(derivative).all():
            warnings.warn(
                "The model has no derivative at a point near the design point, so the partials "
                "leave out the change of curvature.",
                DerivativeWarning,
                stacklevel=2,
            )
            return np.zeros(along.size)
        self._earlier = _Earlier(derivative, shape, plane.normal, along, plane.beta)
        return derivative


def is_costly(plane: TangentPlane) -> bool:
    """Return whether gradients at the nodes cost enough to be worth approximating."""
    return plane.limit.response.evaluator.differences and plane.used.size >= _MANY_VARIABLES
