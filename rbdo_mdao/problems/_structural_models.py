"""Benchmark trusses and a frame, analysed by the direct stiffness method."""

# The dictionaries in these classes are constant tables.
# ruff: noqa: RUF012

import numpy as np

from rbdo_mdao._arrays import Array, Layout
from rbdo_mdao.problems._pointwise import Jacobian, PointwiseComp, Values
from rbdo_mdao.problems._stiffness import ROTATION, Geometry, Structure, X, Y

_TRUSS_MODULUS = 1e7  # psi


class Truss(PointwiseComp):
    """A pin-jointed truss under fixed loads, whose input ``area`` sizes groups of members.

    Parameters
    ----------
    geometry : Geometry
        Nodes and members, in inches.
    groups : list of int
        For each member, the entry of ``area`` that it takes, counted from 1.
    load, supports : ndarray, shape (nodes, 3)
        The forces in pounds, and the displacements held at zero.
    outputs : dict of ndarray
        For each output, the weights of the displacements: one field, or a stack of them.
    """

    units = {"area": "inch**2", "deflection": "inch", "stress": "psi"}

    def __init__(
        self,
        geometry: Geometry,
        *,
        groups: list[int],
        load: Array,
        supports: Array,
        outputs: dict[str, Array],
        num_nodes: int | None,
    ) -> None:
        super().__init__(num_nodes=num_nodes)
        membership = np.eye(max(groups))[np.array(groups) - 1]
        #: The total length of each group's members.
        self.lengths: Array = geometry.lengths @ membership
        self.nominal = {"area": np.full(max(groups), 2.5)}
        self._stiffness_per_area = membership.T * _TRUSS_MODULUS / geometry.lengths
        self._layout = Layout({name: weights.shape[:-2] for name, weights in outputs.items()})
        self._structure = Structure(
            springs=geometry.stretching(),
            loads=[load],
            responses=np.vstack([field.reshape(-1, *load.shape) for field in outputs.values()]),
            supports=supports,
        )

    def values(self, area: Array) -> Values:
        return self._layout.unpack(self._structure.respond(area @ self._stiffness_per_area)[..., 0])

    def jacobian(self, area: Array) -> Jacobian:
        by_stiffness = self._structure.differentiate(area @ self._stiffness_per_area)[:, :, 0]
        by_area = by_stiffness @ self._stiffness_per_area.T
        return {(name, "area"): by_area[:, rows] for name, rows in self._layout.slices.items()}


def ten_bars(num_nodes: int | None = None) -> Truss:
    """Return the cantilever truss of Wei and Rahman (2007), with its downward tip deflection."""
    geometry = Geometry(
        nodes=[(0, 0), (360, 0), (720, 0), (720, 360), (360, 360), (0, 360)],
        members=[(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (1, 5), (2, 6), (2, 5), (2, 4), (3, 5)],
    )
    return Truss(
        geometry,
        groups=list(range(1, 11)),
        load=-1e5 * geometry.unit(Y, 2, 3),
        supports=geometry.unit(X, 1, 6) + geometry.unit(Y, 1, 6),
        outputs={"deflection": -geometry.unit(Y, 3)},
        num_nodes=num_nodes,
    )


def twenty_one_bars(num_nodes: int | None = None, *, symmetric: bool = False) -> Truss:
    """Return the six-bay truss of Lee and Rahman (2022).

    Its outputs are the upward displacements of nodes 2 to 11 and the members' tensile stresses.
    If it is symmetric, members 12 to 21 share the areas of their mirror images.
    """
    geometry = Geometry(
        nodes=[
            (0, 0), (10, 5), (10, 0), (20, 8), (20, 0), (30, 9),
            (30, 0), (40, 8), (40, 0), (50, 5), (50, 0), (60, 0),
        ],
        members=[
            (1, 3), (3, 5), (5, 7), (1, 2), (2, 4), (4, 6), (2, 3), (4, 5), (6, 7), (2, 5), (4, 7),
            (7, 9), (9, 11), (11, 12), (10, 12), (8, 10), (6, 8), (10, 11), (8, 9), (9, 10), (7, 8),
        ],
    )  # fmt: skip
    right_half = [3, 2, 1, 4, 5, 6, 7, 8, 10, 11] if symmetric else range(12, 22)
    return Truss(
        geometry,
        groups=[*range(1, 12), *right_half],
        load=-10e3 * geometry.unit(Y, 3, 5, 9, 11) - 16e3 * geometry.unit(Y, 7),
        supports=geometry.unit(X, 1) + geometry.unit(Y, 1, 12),
        outputs={
            "deflection": np.array([geometry.unit(Y, node) for node in range(2, 12)]),
            "stress": _TRUSS_MODULUS * geometry.stretching() / geometry.lengths[:, None, None],
        },
        num_nodes=num_nodes,
    )


class Frame(PointwiseComp):
    """Wei and Rahman (2007), example 5: the sway of a frame of three bays and five storeys.

    ``load`` holds the wind forces on each of the top three floors, on the second and on the first.
    ``modulus`` is that of the beams, then of the columns. ``inertia`` and ``area`` describe four
    column sections, then four beam sections, each from the lightest to the heaviest.
    """

    nominal = {
        "load": (30.0, 20.0, 16.0),
        "modulus": (454e3, 497e3),
        "inertia": (0.94, 1.33, 2.47, 3.0, 1.25, 1.63, 2.69, 3.0),
        "area": (3.36, 4.0, 5.44, 6.0, 2.72, 3.13, 4.01, 4.5),
    }
    units = {
        "load": "klbf",
        "modulus": "klbf/ft**2",
        "inertia": "ft**4",
        "area": "ft**2",
        "sway": "ft",
    }

    def __init__(self, num_nodes: int | None = None) -> None:
        super().__init__(num_nodes=num_nodes)
        members, sections = [], []
        for storey, outer in enumerate([2, 1, 1, 0, 0]):
            # Inner columns and middle beams are one section heavier than the outer ones.
            inner, foot = outer + 1, 4 * storey + 1
            members += [(node, node + 4) for node in range(foot, foot + 4)]
            sections += [outer, inner, inner, outer]
            members += [(node, node + 1) for node in range(foot + 4, foot + 7)]
            sections += [4 + outer, 4 + inner, 4 + outer]
        nodes = [(x, y) for y in (0, 16, 28, 40, 52, 64) for x in (0, 25, 55, 80)]
        geometry = Geometry(nodes, members)

        self._structure = Structure(
            springs=np.vstack([geometry.stretching(), *geometry.bending()]),
            loads=[geometry.unit(X, 13, 17, 21), geometry.unit(X, 9), geometry.unit(X, 5)],
            responses=[geometry.unit(X, 21)],
            supports=sum(geometry.unit(direction, 1, 2, 3, 4) for direction in (X, Y, ROTATION)),
        )
        per_length = np.eye(8)[sections].T / geometry.lengths
        self._stiffness_per_ea = np.kron([1, 0, 0], per_length)
        self._stiffness_per_ei = np.kron([0, 1, 3], per_length)
        self._material = np.repeat([[0, 1], [1, 0]], 4, axis=0)  # sections by moduli

    def values(self, load: Array, modulus: Array, inertia: Array, area: Array) -> Values:
        flexibility = self._structure.respond(self._stiffness(modulus, inertia, area))[:, 0]
        return {"sway": (flexibility * load).sum(axis=1)}

    def jacobian(self, load: Array, modulus: Array, inertia: Array, area: Array) -> Jacobian:
        stiffness = self._stiffness(modulus, inertia, area)
        by_stiffness = np.einsum("pls,pl->ps", self._structure.differentiate(stiffness)[:, 0], load)
        by_ea = by_stiffness @ self._stiffness_per_ea.T
        by_ei = by_stiffness @ self._stiffness_per_ei.T
        section_modulus = modulus @ self._material.T
        return {
            ("sway", "load"): self._structure.respond(stiffness),
            ("sway", "modulus"): (by_ea * area + by_ei * inertia) @ self._material,
            ("sway", "inertia"): by_ei * section_modulus,
            ("sway", "area"): by_ea * section_modulus,
        }

    def _stiffness(self, modulus: Array, inertia: Array, area: Array) -> Array:
        e = modulus @ self._material.T
        return (e * area) @ self._stiffness_per_ea + (e * inertia) @ self._stiffness_per_ei
