"""The lightest plate with a quarter-circle cut, by RIA, PMA, SORA and SAP.

After Lopez and Beck (2012), example 3, who leave out the layout. This one is our own: a quarter of
a square plate with a central hole, pulled at two opposite edges.
"""

import sys

import numpy as np
import openmdao.api as om
from matplotlib.figure import Figure
from plane_elasticity import Body, arc, between, polyline, run_once, smooth_max, spaced

import rbdo_mdao as rb

SIDE, FORCE, YIELD = 100.0, 3200.0, 200.0  # mm, N, MPa
STRATEGIES = {
    "RIA": (rb.FORM(), "SLSQP"),
    "PMA": (rb.PMA(), "SLSQP"),
    "SORA": (rb.PMA(), "SORA"),
    "SAP": (rb.PMA(), "SAP"),
    "verified": (rb.PMA(), "verified"),
}


class CutoutPlate(om.ExplicitComponent):
    """The peak stress at the edge of the cut."""

    def initialize(self):
        self.options.declare("density", default=6, desc="Elements on each outer side")

    def setup(self):
        self.add_input("thickness", 2.0, units="mm")
        self.add_input("radius", 30.0, units="mm")
        self.add_output("stress", units="MPa")
        self.body = Body(self.blocks(30.0), modulus=200e3, poisson=0.3)

    def blocks(self, radius):
        n = self.options["density"]
        outside = polyline([(SIDE, 0), (SIDE, SIDE), (0, SIDE)], [n, n])
        return [
            between(
                arc(0, radius, 90 * spaced(2 * n)), outside, spaced(n) * (1 + 4 * spaced(n)) / 5
            )
        ]

    def compute(self, inputs, outputs):
        body = self.body
        body.morph(self.blocks(inputs["radius"].item()))
        (grid,) = body.nodes
        top = grid[-1, 2 * self.options["density"] :]
        force = body.edge_load(top, traction=(0, FORCE / SIDE / inputs["thickness"].item()))
        self.displacement = body.solve(force, fixed_x=grid[:, -1], fixed_y=grid[:, 0])
        outputs["stress"] = smooth_max(body.edge_stress(self.displacement, grid[0]))


def build(density):
    model = rb.OpenMDAOModel(lambda: CutoutPlate(density=density), derivatives="fd")
    rel = rb.ReliabilityGroup(model)
    rel.add_random("thickness", rb.Normal(mean="h", std=0.1), units="mm")
    rel.add_random("radius", rb.Normal(mean="r", std=4), units="mm")
    rel.add_failure_mode("yield", output="stress", upper=YIELD, beta=3)

    volume = om.ExecComp(
        f"volume = ({SIDE}**2 - pi * r**2 / 4) * h",
        volume={"units": "mm**3"},
        r={"units": "mm", "val": 30.0},
        h={"units": "mm", "val": 2.0},
    )
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("volume", volume, promotes=["*"])
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    prob.model.add_design_var("h", lower=1, upper=3)
    prob.model.add_design_var("r", lower=20, upper=60, ref=30)
    prob.model.add_objective("volume", ref=1e4)
    return prob


def study(coarse=False):
    """Return the comparison of the strategies."""
    density = 3 if coarse else 6
    rows = rb.compare(lambda: build(density), strategies=STRATEGIES, rtol=0.1 if coarse else 0.02)
    print(rows)
    draw(density, rows).savefig("cutout_plate.png", dpi=110)
    return rows


def draw(density, rows):
    design = rows["verified"].design
    plate = run_once(CutoutPlate(density=density), thickness=design["h"], radius=design["r"])

    figure = Figure(figsize=(10, 3.4), layout="constrained")
    shape, runs, truth = figure.subplots(1, 3, width_ratios=[1.2, 1, 1])
    figure.colorbar(plate.body.draw(shape, plate.displacement, top=150), label="von Mises (MPa)")
    shape.set(title="verified design", xlabel="mm")
    labels = [row.label for row in rows]
    runs.bar_label(runs.barh(labels, [row.points for row in rows]), padding=2)
    runs.set(xlabel="model runs", xmargin=0.2)
    modes = [row.modes["yield"] for row in rows]
    ratios = np.array([(mode.pf, *mode.interval) for mode in modes]).T / modes[0].target
    truth.errorbar(ratios[0], labels, xerr=np.abs(ratios[1:] - ratios[0]), fmt="k.", capsize=3)
    truth.axvline(1, color="C3", linestyle="--")
    truth.set(xlabel="true probability / target", ylim=runs.get_ylim())
    for axes in (runs, truth):
        axes.invert_yaxis()
    return figure


if __name__ == "__main__":
    study(coarse="--coarse" in sys.argv)
