"""The direct stiffness method for plane trusses and frames, for many points at once.

A structure is a set of springs, one for each way a member can deform: stretching and, in a frame,
two shapes of bending. With B the springs' deformations per unit displacement and k their
stiffnesses, the stiffness matrix is B' diag(k) B.
"""

import numpy as np
import openmdao.api as om
from numpy.typing import ArrayLike
from scipy import sparse

from rbdo_mdao._arrays import Array

# Stiffness matrices are built this many at a time, so that memory does not grow with the batch.
_MATRICES_AT_ONCE = 128

X, Y, ROTATION = range(3)


class Geometry:
    """Straight members between nodes, which are numbered from 1 as in a drawing.

    A field over the structure has the shape (nodes, 3): x, y and the rotation at each node.
    """

    def __init__(self, nodes: ArrayLike, members: ArrayLike) -> None:
        points = np.asarray(nodes, dtype=float)
        ends = np.eye(len(points))[np.asarray(members) - 1]
        self._node_count = len(points)
        self._difference, self._sum = ends[:, 1] - ends[:, 0], ends[:, 1] + ends[:, 0]
        span = self._difference @ points
        self.lengths: Array = np.hypot(*span.T)
        self._cos, self._sin = span.T / self.lengths

    def unit(self, direction: int, *nodes: int) -> Array:
        """Return the field that is one in a direction at the given nodes, and zero elsewhere."""
        field = np.zeros((self._node_count, 3))
        field[np.array(nodes) - 1, direction] = 1.0
        return field

    def stretching(self) -> Array:
        """Return each member's elongation, a spring of stiffness EA / L."""
        axis = np.stack([self._cos, self._sin, np.zeros_like(self._cos)], axis=-1)
        return self._difference[:, :, None] * axis[:, None, :]

    def bending(self) -> tuple[Array, Array]:
        """Return each member's bending into an arc (stiffness EI / L) and into an S (3 EI / L)."""
        normal = np.stack([-self._sin, self._cos, np.zeros_like(self._cos)], axis=-1)
        chord_rotation = self._difference[:, :, None] * (normal / self.lengths[:, None])[:, None, :]
        turn = np.eye(3)[ROTATION]
        return (
            self._difference[:, :, None] * turn,
            self._sum[:, :, None] * turn - 2 * chord_rotation,
        )


class Structure:
    """A linear structure whose responses are weighted sums of its displacements.

    Parameters
    ----------
    springs, loads, responses : array_like, shape (count, nodes, 3)
        The springs' deformations, the load patterns and the responses' weights.
    supports : array_like, shape (nodes, 3)
        Nonzero where the displacement is held at zero.
    """

    def __init__(
        self, *, springs: ArrayLike, loads: ArrayLike, responses: ArrayLike, supports: ArrayLike
    ) -> None:
        # A rotation that no spring resists, as at the pins of a truss, is not an unknown.
        free = np.any(springs, axis=0) & np.equal(supports, 0)
        self._springs, self._loads, self._responses = (
            np.asarray(fields)[:, free] for fields in (springs, loads, responses)
        )
        unit_matrices = np.einsum("si,sj->sij", self._springs, self._springs)
        self._assembly = sparse.csr_array(unit_matrices.reshape(len(unit_matrices), -1))

    def respond(self, stiffness: Array) -> Array:
        """Return (points, responses, loads) from stiffnesses shaped (points, springs)."""
        return self._responses @ self._solve(stiffness, self._loads)

    def differentiate(self, stiffness: Array) -> Array:
        """Return the derivatives of `respond`, shaped (points, responses, loads, springs)."""
        # The matrix is symmetric, so one factorization gives the displacements and the adjoints.
        solutions = self._solve(stiffness, np.vstack([self._loads, self._responses]))
        direct, adjoint = np.split(self._springs @ solutions, [len(self._loads)], axis=-1)
        return -np.einsum("psr,psl->prls", adjoint, direct)

    def _solve(self, stiffness: Array, forces: Array) -> Array:
        size = self._springs.shape[1]
        solutions = []
        for start in range(0, len(stiffness), _MATRICES_AT_ONCE):
            matrices = stiffness[start : start + _MATRICES_AT_ONCE] @ self._assembly
            try:
                solutions.append(np.linalg.solve(matrices.reshape(-1, size, size), forces.T[None]))
            except np.linalg.LinAlgError as error:
                raise om.AnalysisError(
                    "The structure is a mechanism: its stiffness matrix is singular."
                ) from error
        return np.concatenate(solutions)
