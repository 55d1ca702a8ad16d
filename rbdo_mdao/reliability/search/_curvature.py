"""A low-rank estimate of the Hessian of g, learnt from gradients that a search takes anyway."""

from dataclasses import dataclass

import numpy as np

from rbdo_mdao._arrays import Array

SHORTEST_STEP = 1e-5  # Over a shorter step, a change of gradient is mostly the model's noise.
_MAX_RANK = 25
_FLATTEST = 0.05  # Smallest eigenvalue a Newton step divides by.


@dataclass(frozen=True)
class Curvature:
    """The symmetric matrix ``basis @ diag(weights) @ basis.T``, never formed."""

    basis: Array
    weights: Array

    @classmethod
    def zero(cls, size: int) -> "Curvature":
        return cls(np.zeros((size, 0)), np.zeros(0))

    def __matmul__(self, vector: Array) -> Array:
        return self.basis @ (self.weights * (vector @ self.basis))

    def scaled(self, factor: float) -> "Curvature":
        return Curvature(self.basis, factor * self.weights)

    def updated(self, step: Array, change: Array) -> "Curvature":
        """Return the estimate that also explains the `change` of gradient over `step`.

        The symmetric rank-one update can learn negative curvature, which BFGS cannot. Where its
        denominator is small Powell's symmetric update takes over (Nocedal and Wright 2006, ch. 6).
        """
        length = np.linalg.norm(step)
        if length < SHORTEST_STEP:
            return self
        along = step / length
        miss = (change - self @ step) / length
        size = np.linalg.norm(miss)
        if size == 0:
            return self
        miss = miss / size
        cosine = miss @ along
        if abs(cosine) > 0.2:
            vectors, weights = [miss], [size / cosine]
        else:
            vectors = [miss + along, miss - along, along]
            weights = [size / 2, -size / 2, -size * cosine]
        return _diagonalized(
            np.column_stack([self.basis, *vectors]), np.concatenate([self.weights, weights])
        )

    def newton_step(self, normal: Array, shift: float, force: Array) -> Array:
        """Solve ``(shift I + H) step = force`` in the plane across the unit vector `normal`.

        Eigenvalues enter by magnitude, so that the step leads away from a saddle, not into it.
        """
        force = force - normal * (normal @ force)
        plane = _diagonalized(self.basis - np.outer(normal, normal @ self.basis), self.weights)
        parts = force @ plane.basis
        rest = force - plane.basis @ parts
        stiffness = np.maximum(abs(shift + plane.weights), _FLATTEST)
        return plane.basis @ (parts / stiffness) + rest / max(abs(shift), _FLATTEST)


def _diagonalized(vectors: Array, weights: Array) -> Curvature:
    """Return a weighted sum of outer products by its largest eigenpairs."""
    if not weights.size:
        return Curvature(vectors, weights)
    if len(vectors) <= min(weights.size, _MAX_RANK):  # The matrix itself is no larger.
        values, rotation = np.linalg.eigh((vectors * weights) @ vectors.T)
        return Curvature(rotation, values)
    q, r = np.linalg.qr(vectors)
    values, rotation = np.linalg.eigh((r * weights) @ r.T)
    keep = np.argsort(-abs(values))[:_MAX_RANK]
    return Curvature(q @ rotation[:, keep], values[keep])
