"""The smallest fir-tree blade root that lasts 500,000 cycles, by MPSS on polynomial chaos.

After Lee and Rahman (2022), example 4, with their material, speed and scatter. They leave out the
geometry, so this one is our own: half a root and half a disk post in plane stress, which press on
each other along three flanks without friction.
"""

import sys

import numpy as np
import openmdao.api as om
from matplotlib.figure import Figure
from plane_elasticity import Body, between, run_once, smooth_max, spaced
from scipy.optimize import brentq

import rbdo_mdao as rb

MODULUS, POISSON, DENSITY = 115e3, 0.33, 4.43e-9  # MPa, -, t/mm**3
SPEED, RIM = 2100.0, 150.0  # rad/s, and the radius in mm at the top of the root
PITCH, DEPTH = 15.0, 20.0  # mm, from the middle of a root to that of a post, and along the axis
AIRFOIL = 0.05e-3 * 190 * SPEED**2  # N, the pull of 50 g at a radius of 190 mm
CYCLES = 5e5

# For each of three lobes from the top, in mm: start, lower bound and upper bound.
DIMENSIONS = {
    "neck": ([6.0, 4.5, 3.0], 1.5, 7.0),  # The half-width above the lobe.
    "tooth": ([1.5, 1.5, 1.5], 1.0, 2.5),  # How far the lobe stands out from its neck.
    "height": ([9.0, 9.0, 9.0], 4.0, 10.0),
}


def log_life(peak):
    """Return log10 of the cycles from rest to a peak stress, by Coffin, Manson and Morrow."""
    strength, b, ductility, c = 2030.0, -0.104, 0.841, -0.69
    amplitude = mean = peak / 2

    def excess(log_cycles):
        reversals = 2 * 10**log_cycles
        return (strength - mean) * reversals**b + MODULUS * ductility * reversals**c - amplitude

    return brentq(excess, -10, 60)


def blocks(neck, tooth, height, n):
    """Return the blocks of the root and of the post, whose last rows share the wavy profile."""
    tips = neck + tooth
    widths = [neck[0], neck[0], tips[0], neck[1], tips[1], neck[2], tips[2], neck[2], neck[2]]
    levels = -np.cumsum([0, 4, *np.repeat(height / 2, 2), 4])
    knots = np.arange(len(levels))
    along = knots[-1] * spaced(knots[-1] * n)
    eased = np.floor(along) + np.sin(np.pi / 2 * (along % 1)) ** 2
    profile = np.array([np.interp(eased, knots, widths), np.interp(along, knots, levels)])
    rows = spaced(3) * (3 - spaced(3)) / 2
    root, post = profile[:, : -2 * n], profile
    return (
        [between(root * [[0], [1]], root, rows)],
        [between(post * [[0], [1]] + [[PITCH], [0]], post, rows)],
    )


class BladeRoot(om.ExplicitComponent):
    """The volume of the root, and the fatigue lives of the root and the post."""

    def initialize(self):
        self.options.declare("density", default=6, desc="Elements on each flank")

    def setup(self):
        for name, (start, _, _) in DIMENSIONS.items():
            self.add_input(name, start, units="mm")
        self.add_output("volume", units="mm**3")
        self.add_output("blade_life", shape=3, desc="log10 of the cycles, at each neck")
        self.add_output("disk_life", shape=3, desc="log10 of the cycles, beside each tip")
        starts = [np.array(start) for start, _, _ in DIMENSIONS.values()]
        shapes = blocks(*starts, self.options["density"])
        self.root, self.post = (Body(shape, MODULUS, POISSON) for shape in shapes)

    def compute(self, inputs, outputs):
        root, post, n = self.root, self.post, self.options["density"]
        shapes = blocks(inputs["neck"], inputs["tooth"], inputs["height"], n)
        if shapes[0][0][0].max() >= PITCH:
            raise om.AnalysisError("The root cuts through the post.")
        for body, shape in zip((root, post), shapes, strict=True):
            body.morph(shape)
        (blade,), (disk,) = root.nodes, post.nodes

        # A bump of pressure on the upper flank of each lobe, as high as holds the blade in place.
        along = np.arange(disk.shape[1]) / (2 * n)
        bump = np.sin(np.pi * along) ** 2 * np.isin(np.floor(along), [1, 3, 5])
        on_root = -root.edge_load(blade[-1], pressure=bump[: blade.shape[1]])
        on_post = post.edge_load(disk[-1], pressure=bump)
        pull = centrifugal(root) + root.edge_load(
            blade[:, 0], traction=(0, AIRFOIL / DEPTH / (2 * inputs["neck"][0]))
        )
        pressure = -pull[1].sum() / on_root[1].sum()
        self.displacements = (
            root.solve(pull + pressure * on_root, blade[0], blade[0, :1]),
            post.solve(centrifugal(post) + pressure * on_post, disk[0], disk[:, -1]),
        )
        # Each notch has a life of its own: the least of them would be too creased for a polynomial.
        outputs["blade_life"] = notch_lives(root, self.displacements[0], 2 * n * np.arange(0, 7, 2))
        outputs["disk_life"] = notch_lives(post, self.displacements[1], 2 * n * np.arange(1, 8, 2))
        outputs["volume"] = 2 * DEPTH * root.area


def notch_lives(body, displacement, cuts):
    stress = body.edge_stress(displacement, body.nodes[0][-1])
    notches = np.split(np.maximum(stress, 0), cuts)[1:-1]
    return [log_life(smooth_max(tension)) for tension in notches]


def centrifugal(body):
    return body.body_load(np.outer([0, DENSITY * SPEED**2], RIM + body.points[1]))


def build(density, varied):
    model = rb.OpenMDAOModel(lambda: BladeRoot(density=density), derivatives="fd")
    rel = rb.ReliabilityGroup(model, rb.GPCE())
    prob = om.Problem(driver=rb.MPSSDriver(tol=1e-5, move_limit=0.25), reports=False)
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    for name in varied:
        _, lower, upper = DIMENSIONS[name]
        rel.add_random(name, rb.Lognormal(mean=name, cov=0.05), units="mm")
        prob.model.add_design_var(name, lower=lower, upper=upper, ref=upper)
    rel.correlate(varied, 0.5)
    for part in ("blade", "disk"):
        rel.add_failure_mode(part, output=f"{part}_life", lower=np.log10(CYCLES), beta=3)
    rel.add_moments("volume")
    prob.model.add_objective("volume:mean", ref=5e3)
    return prob.setup()


def study(coarse=False):
    """Return the optimized Problem and its verification."""
    density, varied = (2, ["neck"]) if coarse else (6, list(DIMENSIONS))
    prob = build(density, varied)
    assert prob.run_driver().success
    volume, runs = prob.get_val("volume:mean").item(), prob.model.rel.calls.values
    print(f"MPSS: mean volume {volume:.0f} mm**3 after {runs} runs")

    # The surrogates and their runs are kept, and the true model corrects what they miss.
    prob.driver = rb.VerifiedDriver(rtol=0.2 if coarse else 0.03, tol=1e-4, move_limit=0.02)
    assert prob.run_driver().success
    design = {name: prob.get_val(name) for name in varied}
    print(*(f"{name} {value.round(2)} mm," for name, value in design.items()))
    print(f"mean volume {prob.get_val('volume:mean').item():.0f} mm**3")
    print(f"{prob.model.rel.calls.values} model runs")
    checked = prob.driver.verification
    print(checked)

    figure = Figure(figsize=(8.5, 4.6), layout="constrained")
    before, after = figure.subplots(1, 2, sharex=True, sharey=True)
    draw(before, density, {}, "start")
    colours = draw(after, density, design, "optimum")
    figure.colorbar(colours, ax=[before, after], label="von Mises (MPa)")
    figure.savefig("blade_root.png", dpi=100)
    return prob, checked


def draw(axes, density, design, title):
    model = run_once(BladeRoot(density=density), **design)
    for body, moved in zip((model.root, model.post), model.displacements, strict=True):
        for flip in (1, -1):
            colours = body.draw(axes, moved, top=700, flip=flip)
    profile = model.post.points[:, model.post.nodes[0][-1]]
    axes.plot(profile[0], profile[1], "k", -profile[0], profile[1], "k", linewidth=1)
    axes.set(title=f"{title}: {model.get_val('volume').item():.0f} mm³", xlabel="mm")
    return colours


if __name__ == "__main__":
    study(coarse="--coarse" in sys.argv)
