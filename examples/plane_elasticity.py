"""Plane elasticity on a mesh that follows the design, for the finite-element studies.

A shape is a list of blocks. A block is a grid of points, of shape (2, rows, columns) with odd
counts, in which every three by three points make a quadratic element. The elements are numbered
once and a new design only moves their points, so every result is as smooth in the design as the
formulas for the blocks. Meshing each design anew would add jumps that ruin finite differences.
"""

from dataclasses import replace

import numpy as np
import openmdao.api as om
import skfem
from matplotlib.collections import LineCollection
from scipy import sparse
from scipy.spatial import KDTree

ELEMENT = skfem.ElementQuad2()

# The shape functions of a three-node edge (rows) at its two Gauss points, and their slopes.
_GAUSS = np.array([-1, 1]) / np.sqrt(3)
_SHAPES = np.array([_GAUSS * (_GAUSS - 1) / 2, 1 - _GAUSS**2, _GAUSS * (_GAUSS + 1) / 2])
_SLOPES = np.array([_GAUSS - 0.5, -2 * _GAUSS, _GAUSS + 0.5])


def spaced(elements):
    """Return the positions, from 0 to 1, of the nodes of a row of elements."""
    return np.linspace(0, 1, 2 * elements + 1)


def polyline(corners, elements):
    """Return points along straight sides, with a given number of elements on each."""
    at_corners = 2 * np.cumsum([0, *elements])
    nodes = np.arange(at_corners[-1] + 1)
    return np.array([np.interp(nodes, at_corners, values) for values in np.transpose(corners)])


def arc(x, radius, degrees):
    """Return points on a circle around (x, 0)."""
    angle = np.radians(degrees)
    return np.array([x + radius * np.cos(angle), radius * np.sin(angle)])


def between(first, last, fractions):
    """Return the block whose first and last rows are two curves."""
    return first[:, None] + fractions[:, None] * (last - first)[:, None]


def smooth_max(values, power=50):
    """Return a norm that has no kink where the peak moves from one point to another.

    It is never below the greatest magnitude, and exceeds it by 5% if eleven values tie.
    """
    peak = np.abs(values).max()
    return peak * np.linalg.norm(np.ravel(values) / peak, power)


def run_once(component, **inputs):
    """Return a component after a run of its own, so that its solution can be drawn."""
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("model", component, promotes=["*"])
    prob.setup()
    for name, value in inputs.items():
        prob.set_val(name, value)
    prob.run_model()
    return component


class Body:
    """An isotropic body of unit thickness in plane stress. Blocks join where points coincide.

    `nodes` has the node numbers of each block, so that an edge is a slice such as
    ``nodes[0][-1]``. Points, forces and displacements have the shape (2, nodes).
    """

    def __init__(self, blocks, modulus, poisson):
        self.modulus, self.poisson = modulus, poisson
        points = _points(blocks).T
        twins = KDTree(points).query_ball_point(points, 1e-12 * np.ptp(points))
        first_twin = np.array([min(group) for group in twins])
        ends = np.cumsum([block[0].size for block in blocks])[:-1]
        grids = [
            part.reshape(block[0].shape)
            for part, block in zip(np.split(first_twin, ends), blocks, strict=True)
        ]
        cells = np.hstack([_cells(grid) for grid in grids])
        corners, quads = np.unique(cells[:4], return_inverse=True)
        straight = skfem.MeshQuad1(points[corners].T.copy(), quads.reshape(4, -1))
        self._mesh = skfem.MeshQuad2.from_mesh(straight)
        self._cells = self._mesh.dofs.element_dofs

        number = np.empty(len(points), int)
        number[cells] = self._cells
        self.nodes = [number[grid] for grid in grids]
        self._source = np.empty(self._cells.max() + 1, int)
        self._source[self._cells] = cells
        self.morph(blocks)

    def morph(self, blocks):
        """Move the nodes to a new shape. A folded mesh is a failed run."""
        self.points = _points(blocks).take(self._source, axis=1)
        mesh = replace(self._mesh, doflocs=self.points)
        self.basis = skfem.Basis(
            mesh, ELEMENT, intorder=4, dofs=self._mesh.dofs, disable_doflocs=True
        )
        jacobian = self.basis.mapping.detDF(self.basis.X)
        if jacobian.min() * jacobian.max() <= 0:
            raise om.AnalysisError("The mesh folds over at this shape.")
        self._values = np.array([np.asarray(shape) for (shape,) in self.basis.basis])
        self._slopes = np.array([shape.grad for (shape,) in self.basis.basis])
        self.area = self.basis.dx.sum()

    def at_gauss_points(self, field):
        return np.einsum("...ae,aeq->...eq", field[..., self._cells], self._values)

    def gradient(self, field):
        """Return a nodal field's gradient at the Gauss points, as (..., 2, elements, points)."""
        return np.einsum("...ae,ajeq->...jeq", field[..., self._cells], self._slopes)

    def stress(self, gradient):
        """Return the stress tensor for a gradient of the displacement."""
        lame, shear = self._lame_constants()
        pressure = lame * np.multiply.outer(np.eye(2), np.trace(gradient))
        return pressure + shear * (gradient + gradient.swapaxes(0, 1))

    def body_load(self, density):
        """Return the nodal forces for a force per volume that is given at the nodes."""
        weighted = self.at_gauss_points(density) * self.basis.dx
        return self._gathered(self._cells, np.einsum("ieq,aeq->iae", weighted, self._values))

    def edge_load(self, edge, traction=(0, 0), pressure=0.0):
        """Return the nodal forces for a uniform traction and a pressure on a row of nodes.

        The pressure may vary from node to node. It pushes towards the left of the edge's direction.
        """
        sides = _sides(edge)
        dx, dy = self.points[:, sides] @ _SLOPES
        pressure = _sides(np.broadcast_to(pressure, edge.shape)) @ _SHAPES
        force = np.multiply.outer(traction, np.hypot(dx, dy)) + pressure * np.array([-dy, dx])
        return self._gathered(sides, force @ _SHAPES.T)

    def solve(self, force, fixed_x, fixed_y):
        """Return the displacement, with the given nodes held in x and in y."""
        held = np.concatenate([fixed_x, fixed_y + force.shape[1]])
        system = skfem.condense(self.stiffness(), force.ravel(), D=held)
        return skfem.solve(*system, permc_spec="MMD_AT_PLUS_A").reshape(2, -1)

    def stiffness(self):
        # One product for all pairs of shape functions; a BilinearForm would loop over 324 pairs.
        lame, shear = self._lame_constants()
        slopes = (self._slopes * np.sqrt(self.basis.dx)).transpose(2, 1, 0, 3)
        slopes = slopes.reshape(len(slopes), 18, -1)
        pairs = (slopes @ slopes.swapaxes(1, 2)).reshape(-1, 2, 9, 2, 9)
        local = lame * pairs + shear * pairs.swapaxes(1, 3)
        for axis in range(2):
            local[:, axis, :, axis] += shear * (pairs[:, 0, :, 0] + pairs[:, 1, :, 1])
        dofs = np.vstack([self._cells, self._cells + self.points.shape[1]]).T
        rows, columns = np.repeat(dofs, 18, axis=1), np.tile(dofs, 18)
        return sparse.csr_matrix((local.ravel(), (rows.ravel(), columns.ravel())))

    def edge_stress(self, displacement, edge):
        """Return the modulus times the strain along an edge, at its Gauss points.

        On a free edge this is the only stress, so its magnitude is the von Mises stress.
        """
        tangent = self.points[:, _sides(edge)] @ _SLOPES
        stretch = displacement[:, _sides(edge)] @ _SLOPES
        return self.modulus * ((tangent * stretch).sum(0) / (tangent**2).sum(0)).ravel()

    def von_mises(self, displacement):
        """Return the von Mises stress at the nodes, averaged over the elements that meet there."""
        at_nodes = skfem.Basis(self.basis.mesh, ELEMENT, quadrature=(ELEMENT.doflocs.T, np.ones(9)))
        (xx, xy), (_, yy) = self.stress(
            np.array([at_nodes.interpolate(part).grad for part in displacement])
        )
        mises = np.sqrt(xx**2 - xx * yy + yy**2 + 3 * xy**2)
        total, count = self._gathered(self._cells.T, [mises, np.ones_like(mises)])
        return total / count

    def draw(self, axes, displacement, top, magnify=0.0, flip=1):
        """Draw the mesh, coloured by von Mises stress from 0 to `top`; `flip=-1` mirrors it."""
        points = (self.points + magnify * displacement) * [[flip], [1]]
        mises = self.von_mises(displacement)
        for grid in self.nodes:
            colours = axes.contourf(
                *points[:, grid], mises[grid], np.linspace(0, top, 11), cmap="YlOrRd", extend="max"
            )
            lines = [points[:, line].T for line in (*grid[::2], *grid.T[::2])]
            axes.add_collection(LineCollection(lines, colors="0.25", linewidths=0.3))
        axes.set_aspect("equal")
        axes.use_sticky_edges = False
        axes.autoscale()
        return colours

    def _lame_constants(self):
        shear = self.modulus / (2 * (1 + self.poisson))
        return 2 * shear * self.poisson / (1 - self.poisson), shear

    def _gathered(self, nodes, parts):
        size = self.points.shape[1]
        return np.array([np.bincount(nodes.ravel(), part.ravel(), size) for part in parts])


def _points(blocks):
    return np.hstack([block.reshape(2, -1) for block in blocks])


def _cells(grid):
    """Return the nine entries of each element of a grid, in the order of scikit-fem."""
    rows, columns = np.array(grid.shape) - 2
    offsets = np.rint(2 * ELEMENT.doflocs).astype(int)
    return np.array([grid[i : i + rows : 2, j : j + columns : 2].ravel() for i, j in offsets])


def _sides(edge):
    return np.column_stack([edge[:-2:2], edge[1::2], edge[2::2]])
