"""Benchmark models given by closed formulas. Every output named g fails below zero."""

# The dictionaries in these classes are constant tables.
# ruff: noqa: RUF012

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.problems._pointwise import Jacobian, PointwiseComp, Values


def _pair(first: Array, second: Array) -> Array:
    """Return the derivatives in the two entries of one input, side by side for each point."""
    return np.stack([first, second], axis=-1)


class Cubic(PointwiseComp):
    """Wei and Rahman (2007), example 1: cubic along the diagonal, linear across it."""

    nominal = {"x": (10.0, 10.0)}
    _curving = 0.025 * np.sqrt(2) / 27

    def values(self, x: Array) -> Values:
        x1, x2 = x.T
        return {"g": 2.2257 - self._curving * (x1 + x2 - 20) ** 3 + 33 / 140 * (x1 - x2)}

    def jacobian(self, x: Array) -> Jacobian:
        along = -3 * self._curving * (x.sum(axis=1) - 20) ** 2
        return {("g", "x"): _pair(along + 33 / 140, along - 33 / 140)}


class Quartic(PointwiseComp):
    """Rahman and Wei (2008), example 1: quartic along the diagonal, linear across it."""

    nominal = {"x": (10.0, 10.0)}

    def values(self, x: Array) -> Values:
        x1, x2 = x.T
        return {"g": 2.5 + (x1 + x2 - 20) ** 4 / 216 - 33 / 140 * (x1 - x2)}

    def jacobian(self, x: Array) -> Jacobian:
        along = (x.sum(axis=1) - 20) ** 3 / 54
        return {("g", "x"): _pair(along - 33 / 140, along + 33 / 140)}


class RotatingDisk(PointwiseComp):
    """Wei and Rahman (2007), example 2: the burst margin of an annular disk."""

    nominal = {
        "utilization": 0.93773,
        "strength": 220e3,
        "speed": 21e3,
        "density": 0.29,
        "radii": (24.0, 8.0),  # outer, inner
    }
    units = {"strength": "psi", "speed": "rpm", "density": "lbf/inch**3", "radii": "inch"}

    def values(
        self, utilization: Array, strength: Array, speed: Array, density: Array, radii: Array
    ) -> Values:
        outer, inner = radii.T
        mean_square_radius = (outer**2 + outer * inner + inner**2) / 3
        hoop_stress = density / 385.82 * (speed * np.pi / 30) ** 2 * mean_square_radius
        return {"burst_margin": np.sqrt(utilization * strength / hoop_stress)}

    def jacobian(self, **inputs: Array) -> Jacobian:
        margin = self.values(**inputs)["burst_margin"]
        powers = {"utilization": 0.5, "strength": 0.5, "speed": -1.0, "density": -0.5}
        slopes = {name: power * margin / inputs[name] for name, power in powers.items()}
        outer, inner = inputs["radii"].T
        factor = -0.5 * margin / (outer**2 + outer * inner + inner**2)
        slopes["radii"] = _pair(factor * (2 * outer + inner), factor * (outer + 2 * inner))
        return {("burst_margin", name): slope for name, slope in slopes.items()}


class ThreeConstraint(PointwiseComp):
    """Lopez and Beck (2012), example 1: three limit states in two variables."""

    nominal = {"x": (5.0, 5.0)}

    def initialize(self) -> None:
        super().initialize()
        self.options.declare("exponent", default=2, types=(int, float), desc="Power of x1 in g3.")

    # A fractional power of a negative x1 is NaN, which tells the caller that the point failed.
    @np.errstate(invalid="ignore")
    def values(self, x: Array) -> Values:
        x1, x2 = x.T
        return {
            "g1": x1**2 * x2 / 20 - 1,
            "g2": (x1 + x2 - 5) ** 2 / 30 + (x1 - x2 - 12) ** 2 / 120 - 1,
            "g3": 80 / (x1 ** self.options["exponent"] + 8 * x2 + 5) - 1,
        }

    @np.errstate(invalid="ignore")
    def jacobian(self, x: Array) -> Jacobian:
        x1, x2 = x.T
        exponent = self.options["exponent"]
        along, across = (x1 + x2 - 5) / 15, (x1 - x2 - 12) / 60
        factor = -80 / (x1**exponent + 8 * x2 + 5) ** 2
        return {
            ("g1", "x"): _pair(x1 * x2 / 10, x1**2 / 20),
            ("g2", "x"): _pair(along + across, along - across),
            ("g3", "x"): _pair(factor * exponent * x1 ** (exponent - 1), factor * 8),
        }


class TwoPlanes(PointwiseComp):
    """Tu, Choi and Park (1999): two linear limit states."""

    nominal = {"x": (4.0, 4.0)}
    _normals = {"g1": np.array([1.0, 2.0]), "g2": np.array([2.0, 1.0])}

    def values(self, x: Array) -> Values:
        return {name: x @ normal - 10 for name, normal in self._normals.items()}

    def jacobian(self, x: Array) -> Jacobian:
        return {(name, "x"): np.full(x.shape, normal) for name, normal in self._normals.items()}


class Cantilever(PointwiseComp):
    """Rahman and Wei (2008), example 4: a beam 100 inches long with two tip loads.

    ``d`` holds the width and the height; ``load`` the vertical and the lateral force.
    """

    nominal = {"d": (2.0, 4.0), "load": (1000.0, 500.0), "strength": 40e3, "modulus": 29e6}
    units = {
        "d": "inch",
        "load": "lbf",
        "strength": "psi",
        "modulus": "psi",
        "reserve": "psi",
        "deflection": "inch",
    }

    def values(self, d: Array, load: Array, strength: Array, modulus: Array) -> Values:
        stress, tip = self._per_unit_load(d, modulus)
        return {
            "reserve": strength - (stress * load).sum(axis=1),
            "deflection": np.sqrt(((tip * load) ** 2).sum(axis=1)),
        }

    def jacobian(self, d: Array, load: Array, strength: Array, modulus: Array) -> Jacobian:
        stress, tip = self._per_unit_load(d, modulus)
        deflection = self.values(d, load, strength, modulus)["deflection"]
        by_load = tip**2 * load / deflection[:, None]
        # Each load's effect is a product of powers of the width and the height.
        return {
            ("reserve", "d"): (stress * load) @ np.array([[1, 2], [2, 1]]) / d,
            ("reserve", "load"): -stress,
            ("reserve", "strength"): np.ones_like(strength),
            ("deflection", "d"): -(by_load * load) @ np.array([[1, 3], [3, 1]]) / d,
            ("deflection", "load"): by_load,
            ("deflection", "modulus"): -deflection / modulus,
        }

    @staticmethod
    def _per_unit_load(d: Array, modulus: Array) -> tuple[Array, Array]:
        """Return the root stress and the tip deflection under a unit force in each direction."""
        area, depth = d.prod(axis=1, keepdims=True), d[:, ::-1]
        return 600 / (area * depth), 4e6 / (modulus[:, None] * area * depth**2)


class ShortColumn(PointwiseComp):
    """Lopez and Beck (2012), example 2: a plastic section ``d`` under thrust and two moments."""

    nominal = {"force": 2500.0, "moment": (250.0, 125.0), "strength": 40e3, "d": (0.45, 0.5)}
    units = {"force": "kN", "moment": "kN*m", "strength": "kPa", "d": "m"}

    def values(self, force: Array, moment: Array, strength: Array, d: Array) -> Values:
        squash_load, plastic_moment = self._capacities(strength, d)
        return {"g": 1 - (moment / plastic_moment).sum(axis=1) - (force / squash_load) ** 2}

    def jacobian(self, force: Array, moment: Array, strength: Array, d: Array) -> Jacobian:
        squash_load, plastic_moment = self._capacities(strength, d)
        bending = moment / plastic_moment
        by_log_squash_load = bending.sum(axis=1) + 2 * (force / squash_load) ** 2
        return {
            ("g", "force"): -2 * force / squash_load**2,
            ("g", "moment"): -1 / plastic_moment,
            ("g", "strength"): by_log_squash_load / strength,
            ("g", "d"): (by_log_squash_load[:, None] + bending[:, ::-1]) / d,
        }

    @staticmethod
    def _capacities(strength: Array, d: Array) -> tuple[Array, Array]:
        squash_load = strength * d.prod(axis=1)
        return squash_load, squash_load[:, None] * d[:, ::-1] / 4


class EccentricColumn(PointwiseComp):
    """Lee and Rahman (2022), example 2: stress, buckling and deflection of a thin tube.

    ``section`` holds the radius and the wall; ``offset`` is the load's eccentricity in per cent of
    the radius. The formulas are the published ones: g1 has a pole where g2 is zero, and the secant
    in g3 leaves out the length.
    """

    nominal = {"section": (1.0, 0.2), "offset": 3.0, "length": 5.0}
    units = {"section": "m", "length": "m"}

    def values(self, section: Array, offset: Array, length: Array) -> Values:
        radius, wall = section.T
        axial, k = self._axial_and_wavenumber(radius, wall)
        return {
            "g1": 1 - axial * (1 + 0.02 * offset * (1 + wall / (2 * radius)) / np.cos(length * k)),
            "g2": 1 - (2 * length * k / np.pi) ** 2,
            "g3": 1 - 0.04 * offset * radius * self._secant_minus_one(k),
        }

    def jacobian(self, section: Array, offset: Array, length: Array) -> Jacobian:
        radius, wall = section.T
        axial, k = self._axial_and_wavenumber(radius, wall)
        angle, thinness = length * k, wall / (2 * radius)

        amplified = 0.02 * axial / np.cos(angle)
        bending = amplified * offset * (1 + thinness)
        stress_by_log_angle = bending * angle * np.tan(angle)
        stress_by_log_thinness = amplified * offset * thinness
        buckling = (2 * angle / np.pi) ** 2
        sway = 0.04 * radius * self._secant_minus_one(k)
        sway_by_log_k = 0.04 * radius * k * np.tan(k) / np.cos(k)

        # k goes as radius**-1.5 * wall**-0.5, and the axial stress as 1 / (radius * wall).
        return {
            ("g1", "section"): _pair(
                (axial + bending + 1.5 * stress_by_log_angle + stress_by_log_thinness) / radius,
                (axial + bending + 0.5 * stress_by_log_angle - stress_by_log_thinness) / wall,
            ),
            ("g1", "offset"): -amplified * (1 + thinness),
            ("g1", "length"): -stress_by_log_angle / length,
            ("g2", "section"): _pair(3 * buckling / radius, buckling / wall),
            ("g2", "length"): -2 * buckling / length,
            ("g3", "section"): _pair(
                offset * (1.5 * sway_by_log_k - sway) / radius, offset * 0.5 * sway_by_log_k / wall
            ),
            ("g3", "offset"): -sway,
        }

    @staticmethod
    def _axial_and_wavenumber(radius: Array, wall: Array) -> tuple[Array, Array]:
        """Return the mean stress over the yield stress, and sqrt(P / EI)."""
        force, strength, modulus = 5e4, 2.5e8, 210e9
        return (
            force / (2 * np.pi * radius * wall * strength),
            np.sqrt(force / (modulus * np.pi * radius**3 * wall)),
        )

    @staticmethod
    def _secant_minus_one(angle: Array) -> Array:
        # This form keeps its digits for the tiny angles of a stout column.
        return np.tan(angle) * np.tan(angle / 2)
