"""Size a cantilever for least mass, with its probabilities of failure verified."""

import numpy as np
import openmdao.api as om

import rbdo_mdao as rb


class Beam(om.ExplicitComponent):
    """A cantilever with a tip load: an ordinary component that knows nothing of probability."""

    def setup(self):
        self.add_input("load", 1000.0, units="lbf")
        self.add_input("E", 29e6, units="psi")
        self.add_input("length", 100.0, units="inch")
        self.add_input("width", 3.0, units="inch")
        self.add_input("height", 3.0, units="inch")
        self.add_output("stress", units="psi")
        self.add_output("deflection", units="inch")
        self.add_output("mass", units="lbm")
        self.declare_partials("*", "*", method="cs")

    def compute(self, inputs, outputs):
        load, modulus, length, width, height = inputs.values()
        inertia = width * height**3 / 12
        outputs["stress"] = load * length * height / (2 * inertia)
        outputs["deflection"] = load * length**3 / (3 * modulus * inertia)
        outputs["mass"] = 0.284 * length * width * height


def make_problem():
    """The deterministic optimization, as it was before anyone asked about reliability."""
    prob = om.Problem()
    prob.model.add_subsystem("beam", Beam(), promotes=["*"])
    prob.model.add_design_var("width", lower=1, upper=5)
    prob.model.add_design_var("height", lower=1, upper=4.5)
    prob.model.add_objective("mass", ref=100)
    prob.model.add_constraint("stress", upper=40e3, ref=40e3)
    prob.model.add_constraint("deflection", upper=2.5)
    return prob.setup()


def build():
    study = rb.ReliabilityProblem(make_problem, rb.VerifiedDriver(disp=False))
    study.add_random("load", rb.Gumbel(std=100))
    study.add_random("E", rb.Lognormal(cov=0.05))
    study.add_random("width", rb.Normal(std=0.01))
    study.correlate(["load", "E"], 0.3)
    study.require("stress", beta=3)
    study.require("deflection", pf=1e-4)
    return study


if __name__ == "__main__":
    prob = build().setup()
    prob.run_driver()
    width, height, mass = np.ravel([prob.get_val(name) for name in ("width", "height", "mass")])
    print(f"width {width:.3f} in, height {height:.3f} in, mass {mass:.1f} lbm")
    print(f"{prob.calls.values} model runs")
    print(prob.driver.verification)
