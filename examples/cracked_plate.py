"""The probability that an edge crack grows under mixed-mode loading, against the load.

After Wei and Rahman (2007), example 4. A plate in plane strain is clamped at the bottom and sheared
at the top. The paper does not place the crack; here it is at half height. Units are arbitrary.
"""

import sys

import numpy as np
import openmdao.api as om
from matplotlib.figure import Figure
from plane_elasticity import Body, between, polyline, run_once

import rbdo_mdao as rb

WIDTH, HEIGHT, POISSON = 7.0, 16.0, 0.25
MODULUS = 1 / (
    1 - POISSON**2
)  # Plane stress with this and POISSON / (1 - POISSON) is plane strain.
METHODS = {"FORM": rb.FORM(), "SORM": rb.SORM(), "Univariate": rb.Univariate()}


def near_tip_gradient(points, mode):
    """Return the displacement gradient of Williams' field for unit K_I (mode 0) or K_II (1)."""
    kappa, shear_modulus = 3 - 4 * POISSON, 1 / (2 * (1 + POISSON))
    radius, angle = np.hypot(*points), np.arctan2(points[1], points[0])
    turn = angle + 1e-30j  # A complex step gives the slope in the angle.
    sin, cos, full = np.sin(turn / 2), np.cos(turn / 2), np.cos(turn)
    opening = [cos * (kappa - full), sin * (kappa - full)]
    sliding = [sin * (kappa + 2 + full), cos * (2 - kappa - full)]
    shape = np.array([opening, sliding][mode])
    radial, around = shape.real / 2, shape.imag * 1e30
    c, s = np.cos(angle), np.sin(angle)
    slopes = np.stack([c * radial - s * around, s * radial + c * around], axis=1)
    return slopes / (2 * shear_modulus * np.sqrt(2 * np.pi * radius))


class CrackedPlate(om.ExplicitComponent):
    """Stress intensities by the interaction integral, and the toughness that they leave."""

    def initialize(self):
        self.options.declare("density", default=3, desc="Elements on each eighth of the outline")

    def setup(self):
        self.add_input("crack", 0.5, desc="Length over the plate's width")
        self.add_input("shear", 1.0)
        self.add_input("toughness", 200.0)
        self.add_output("intensity", shape=2, desc="K_I and K_II")
        self.add_output("reserve")
        # Rings shrink towards the tip, where they leave a hole too small to matter.
        self.rings = polyline(np.geomspace([3e-4], [1], 11), [1] * 10)[0]
        self.body = Body(self.blocks(0.5), MODULUS, POISSON / (1 - POISSON))

    def blocks(self, crack):
        left, right, top = -crack * WIDTH, (1 - crack) * WIDTH, HEIGHT / 2
        gap = 1e-5  # Keeps the two faces from being joined.
        corners = [
            (left, -gap),
            (left, -top),
            (right, -top),
            (right, top),
            (left, top),
            (left, gap),
        ]
        n = self.options["density"]
        outline = polyline(corners, [n, n, 2 * n, n, n])
        return [between(0 * outline, outline, self.rings)]

    def compute(self, inputs, outputs):
        body, n = self.body, 2 * self.options["density"]
        body.morph(self.blocks(inputs["crack"].item()))
        (grid,) = body.nodes
        bottom, top = grid[-1, n : 2 * n + 1], grid[-1, 4 * n : 5 * n + 1]
        force = body.edge_load(top, traction=(inputs["shear"].item(), 0))
        self.displacement = body.solve(force, bottom, bottom)

        # The integral runs over the ring of elements in which this weight falls from 1 to 0.
        weight = np.zeros(body.points.shape[1])
        weight[grid[:-4]], weight[grid[-4]] = 1, 0.5
        slope, gradient = body.gradient(weight), body.gradient(self.displacement)
        stress = body.stress(gradient)
        for mode in range(2):
            known = near_tip_gradient(body.at_gauss_points(body.points), mode)
            flux = (stress * known[:, :1] + body.stress(known) * gradient[:, :1]).sum(0)
            flux[0] -= (stress * known).sum((0, 1))
            outputs["intensity"][mode] = MODULUS / 2 * (flux * slope * body.basis.dx).sum()

        # The crack turns to where the hoop stress is greatest (Erdogan and Sih 1963).
        k1, k2 = outputs["intensity"]
        turn = -2 * np.arctan2(2 * k2, k1 + np.sqrt(k1**2 + 8 * k2**2))
        driving = np.cos(turn / 2) * (k1 * np.cos(turn / 2) ** 2 - 1.5 * k2 * np.sin(turn))
        outputs["reserve"] = inputs["toughness"] - driving


def build(method, density):
    model = rb.OpenMDAOModel(lambda: CrackedPlate(density=density), derivatives="fd")
    rel = rb.ReliabilityGroup(model, method)
    rel.add_random("crack", rb.Uniform(lower=0.3, upper=0.7))
    rel.add_random("shear", rb.Normal(mean="load", cov=0.1))
    rel.add_random("toughness", rb.Lognormal(mean=200, cov=0.1))
    rel.add_failure_mode("fracture", output="reserve", lower=0)
    return om.Problem(rel, reports=False).setup()


def study(coarse=False):
    """Return the loads, each method's probabilities, and the verified ones."""
    density, loads = (2, [2.6, 3.1]) if coarse else (4, np.linspace(2.6, 3.1, 6))
    probs = {name: build(method, density) for name, method in METHODS.items()}
    estimates, verified = {name: [] for name in probs}, []
    for load in loads:
        for name, prob in probs.items():
            prob.set_val("load", load)
            prob.run_model()
            estimates[name].append(prob.get_val("fracture:pf").item())
        true = rb.verify(probs["Univariate"], rtol=0.1 if coarse else 0.02)["fracture"]
        verified.append(true)
        found = "  ".join(f"{name} {pf[-1]:.4f}" for name, pf in estimates.items())
        low, high = true.interval
        print(f"load {load:.1f}  {found}  true {true.pf:.4f} ({low:.4f} to {high:.4f})")
    draw(density, loads, estimates, verified).savefig("cracked_plate.png", dpi=110)
    return loads, estimates, verified


def draw(density, loads, estimates, verified):
    plate = run_once(CrackedPlate(density=density))
    k1, k2 = plate.get_val("intensity")
    print(f"K_I {k1:.2f} and K_II {k2:.3f} at a/W = 0.5 and unit shear")

    figure = Figure(figsize=(8.5, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=[1, 2])
    colours = plate.body.draw(left, plate.displacement, top=30, magnify=1e-3)
    figure.colorbar(colours, label="in-plane von Mises stress at unit shear")
    left.set_axis_off()
    for (name, pf), style in zip(estimates.items(), [":", "--", "-"], strict=True):
        right.plot(loads, pf, style, label=name)
    pf = np.array([mode.pf for mode in verified])
    errors = np.abs(np.transpose([mode.interval for mode in verified]) - pf)
    right.errorbar(loads, pf, errors, fmt="k.", capsize=3, label="verified, 95% interval")
    right.set(xlabel="mean shear", ylabel="probability of fracture", ylim=0)
    right.legend()
    return figure


if __name__ == "__main__":
    study(coarse="--coarse" in sys.argv)
