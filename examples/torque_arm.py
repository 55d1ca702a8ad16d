"""The lightest torque arm in eight uncertain dimensions, by univariate decomposition.

After Rahman and Wei (2008), example 6, with their loads and material. They leave out the outline,
so this one is our own: a slotted arm, held at its left bore and loaded at its right one.
"""

import sys

import numpy as np
import openmdao.api as om
from matplotlib.figure import Figure
from plane_elasticity import Body, arc, between, polyline, run_once, smooth_max, spaced
from scipy.interpolate import CubicSpline

import rbdo_mdao as rb

LENGTH, THICKNESS = 420.0, 8.0  # mm, between the bores and out of the plane
FORCE, YIELD, DENSITY = np.array([-2789.0, 5066.0]), 400.0, 7.8e-6  # N, MPa, kg/mm**3
STATIONS = np.linspace(0, LENGTH, 6)

# In mm: start, lower bound and upper bound.
DIMENSIONS = {
    # The half-width at the four inner stations.
    "widths": np.array([[52.0, 49, 46, 43], [40, 32, 26, 24], [54, 50, 46, 44]]),
    # The centre and the radius of each end.
    "slot": np.array([[120.0, 10, 280, 10], [105, 8, 265, 8], [125, 20, 310, 14]]),
}
START = {name: rows[0] for name, rows in DIMENSIONS.items()}


def outline(widths):
    """Return the half-width as a function of x."""
    return CubicSpline(STATIONS, [54, *widths, 40], bc_type="clamped")


def blocks(widths, slot, n):
    """Return three rings of elements: around the left bore, the slot and the right bore."""
    start, first, end, last = slot
    half_width = outline(widths)
    left, right = 60.0, STATIONS[4]  # Where the rings meet.

    def edge(x0, x1, elements):
        x = x0 + (x1 - x0) * spaced(elements)
        return np.array([x, half_width(x)])

    def rising(x):
        return polyline([(x, 0), (x, half_width(x))], [n])

    def ring(inner, outer):
        """Join the upper halves of a hole and of its surround, and add their mirror image."""
        inner, outer = (np.hstack([p[0], *(q[:, 1:] for q in p[1:])]) for p in (inner, outer))
        upper = between(inner, outer, spaced(n + 1) * (1 + spaced(n + 1)) / 2)
        return np.concatenate([upper, upper[..., -2::-1] * [[[1]], [[-1]]]], axis=2)

    quarter, half = 90 * spaced(n), 180 * spaced(3 * n)
    flank = polyline([(end, last), (start, first)], [3 * n])
    return [
        ring([arc(0, 30, half)], [rising(left), edge(left, 0, n), arc(0, 54, 90 + quarter)]),
        ring(
            [arc(end, last, 90 * spaced(2 * n)), flank, arc(start, first, 90 + 90 * spaced(2 * n))],
            [
                rising(right),
                edge(right, end, n),
                edge(end, start, 3 * n),
                edge(start, left, n),
                rising(left)[:, ::-1],
            ],
        ),
        ring(
            [arc(LENGTH, 22, half)],
            [arc(LENGTH, 40, quarter), edge(LENGTH, right, n), rising(right)[:, ::-1]],
        ),
    ]


class TorqueArm(om.ExplicitComponent):
    """The peak stresses along the outline and around the slot."""

    def initialize(self):
        self.options.declare("density", default=2, desc="Elements on each piece of an edge")

    def setup(self):
        for name, start in START.items():
            self.add_input(name, start, units="mm")
        self.add_output("outline_stress", units="MPa")
        self.add_output("slot_stress", units="MPa")
        self.body = Body(blocks(**START, n=self.options["density"]), modulus=207e3, poisson=0.3)

    def compute(self, inputs, outputs):
        body, n = self.body, 2 * self.options["density"]
        body.morph(blocks(inputs["widths"], inputs["slot"], self.options["density"]))
        held, slot, loaded = body.nodes
        share = body.edge_load(loaded[0], traction=(1, 1))
        force = share * (FORCE / THICKNESS / share.sum(axis=1))[:, None]
        self.displacement = body.solve(force, held[0], held[0])

        # The upper and then the lower outline, without the ends around the bores.
        sides = [held[-1, n : 2 * n + 1], slot[-1, n : 6 * n + 1], loaded[-1, n : 2 * n + 1]]
        sides += [held[-1, 4 * n : 5 * n + 1], slot[-1, 8 * n : -n], loaded[-1, 4 * n : 5 * n + 1]]
        stress = np.concatenate([body.edge_stress(self.displacement, side) for side in sides])
        outputs["outline_stress"] = smooth_max(stress)
        outputs["slot_stress"] = smooth_max(body.edge_stress(self.displacement, slot[0]))


class Mass(om.ExplicitComponent):
    """The mass in closed form, since the optimizer asks for it far more often than for a stress."""

    def setup(self):
        for name, start in START.items():
            self.add_input(name, start, units="mm")
        self.add_output("mass", units="kg")
        self.declare_partials("mass", "*", method="fd")

    def compute(self, inputs, outputs):
        start, first, end, last = inputs["slot"]
        solid = 2 * outline(inputs["widths"]).integrate(0, LENGTH) + np.pi / 2 * (54**2 + 40**2)
        slot = (end - start) * (first + last) + np.pi / 2 * (first**2 + last**2)
        outputs["mass"] = DENSITY * THICKNESS * (solid - slot - np.pi * (30**2 + 22**2))


def build(density, method, driver, start):
    model = rb.OpenMDAOModel(lambda: TorqueArm(density=density), derivatives="fd")
    rel = rb.ReliabilityGroup(model, method)
    rel.add_failure_mode("outline", output="outline_stress", upper=YIELD, beta=3)
    rel.add_failure_mode("slot_edge", output="slot_stress", upper=YIELD, beta=3)

    prob = om.Problem(driver=driver, reports=False)
    prob.model.add_subsystem("mass", Mass(), promotes=["*"])
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    for name, value in start.items():
        _, lower, upper = DIMENSIONS[name]
        rel.add_random(name, rb.Normal(mean=name, std=0.5), units="mm")
        prob.model.set_input_defaults(name, value, units="mm")
        prob.model.add_design_var(name, lower=lower, upper=upper, ref0=lower, ref=upper)
    prob.model.add_objective("mass")
    return prob.setup()


def study(coarse=False):
    """Return the optimized Problem and its verification."""
    density, shape = (1, {"widths": START["widths"]}) if coarse else (2, START)

    rtol = 0.2 if coarse else 0.03

    # Each stage leaves the next, finer and costlier, only a short way to go.
    stages = [
        (rb.PMA(tol=1e-3), rb.SAPDriver(tol=1e-3, move_limit=0.2, disp=False)),
        (rb.Univariate(tol=1e-3), om.ScipyOptimizeDriver(optimizer="SLSQP", tol=5e-3, disp=False)),
        (rb.PMA(tol=1e-3), rb.VerifiedDriver(rtol, tol=1e-3, move_limit=0.02, disp=False)),
    ]
    for method, driver in stages:
        prob = build(density, method, driver, shape)
        assert prob.run_driver().success
        shape = {name: prob.get_val(name) for name in shape}
        runs = prob.model.rel.calls.values
        label = f"{type(driver).__name__} with {type(method).__name__}"
        print(f"{label}: {prob.get_val('mass').item():.4f} kg after {runs} runs")
    print(*(f"{name} {value.round(1)} mm" for name, value in shape.items()), sep=", ")
    checked = prob.driver.verification
    print(checked)

    figure = Figure(figsize=(7.5, 4.4), layout="constrained")
    before, after = figure.subplots(2, sharex=True, sharey=True)
    draw(before, density, START, "start")
    colours = draw(after, density, shape, "optimum")
    figure.colorbar(colours, ax=[before, after], label="von Mises (MPa)")
    after.set_xlabel("mm")
    figure.savefig("torque_arm.png", dpi=110)
    return prob, checked


def draw(axes, density, shape, title):
    arm = run_once(TorqueArm(density=density), **shape)
    axes.set_title(f"{title}: {DENSITY * THICKNESS * arm.body.area:.3f} kg")
    return arm.body.draw(axes, arm.displacement, top=YIELD)


if __name__ == "__main__":
    study(coarse="--coarse" in sys.argv)
