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
        self.declare_partials("*", "*", method="cs")

    def compute(self, inputs, outputs):
        load, modulus, length, width, height = inputs.values()
        inertia = width * height**3 / 12
        outputs["stress"] = load * length * height / (2 * inertia)
        outputs["deflection"] = load * length**3 / (3 * modulus * inertia)


def build():
    rel = rb.ReliabilityGroup(model=Beam)
    rel.add_random("load", rb.Gumbel(mean=1000, std=100), units="lbf")
    rel.add_random("E", rb.Lognormal(mean=29e6, cov=0.05), units="psi")
    rel.add_random("width", rb.Normal(mean="width", std=0.01), units="inch")
    rel.add_parameter("height", units="inch")
    rel.correlate(["load", "E"], 0.3)
    rel.add_failure_mode("yield", output="stress", upper=40e3, beta=3)
    rel.add_failure_mode("tip", output="deflection", upper=2.5, pf=1e-4)

    inch = {"val": 3.0, "units": "inch"}
    mass = om.ExecComp(
        "mass = 28.4 * width * height", mass={"units": "lbm"}, width=inch, height=inch
    )

    prob = om.Problem(driver=rb.VerifiedDriver(disp=False), reports=False)
    prob.model.add_subsystem("mass", mass, promotes=["*"])
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    prob.model.add_design_var("width", lower=1, upper=5)
    prob.model.add_design_var("height", lower=1, upper=4.5)
    prob.model.add_objective("mass", ref=100)
    return prob


if __name__ == "__main__":
    prob = build()
    prob.setup()
    prob.run_driver()
    width, height, mass = np.ravel([prob.get_val(name) for name in ("width", "height", "mass")])
    print(f"width {width:.3f} in, height {height:.3f} in, mass {mass:.1f} lbm")
    print(f"{prob.model.rel.calls.values} model runs")
    print(prob.driver.verification)
