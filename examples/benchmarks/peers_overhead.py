"""The time to pass points through a trivial OpenMDAO model that takes one point per run."""

import numpy as np
import openmdao.api as om
from peers_measuring import Result, isolated, timed
from scipy.special import ndtr

import rbdo_mdao as rb

SAMPLES = 20_000
PF = ndtr(-2 / np.sqrt(2))


class Margin(om.ExplicitComponent):
    runs = 0

    def setup(self):
        self.add_input("strength")
        self.add_input("load")
        self.add_output("g")

    def compute(self, inputs, outputs):
        Margin.runs += 1
        outputs["g"] = inputs["strength"] - inputs["load"]


def with_rbdo_mdao():
    rel = rb.ReliabilityGroup(Margin, method=rb.MonteCarlo(samples=SAMPLES, sampler="random"))
    rel.add_random("strength", rb.Normal(mean=5, std=1))
    rel.add_random("load", rb.Normal(mean=3, std=1))
    rel.add_failure_mode("g")
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    prob.setup().run_model()
    return prob["g:pf"].item()


def with_bare_loop():
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("margin", Margin(), promotes=["*"])
    prob.setup()
    failures = 0
    for strength, load in np.random.default_rng(0).normal([5, 3], 1, (SAMPLES, 2)):
        prob.set_val("strength", strength)
        prob.set_val("load", load)
        prob.run_model()
        failures += prob.get_val("g")[0] < 0
    return failures / SAMPLES


def measure(tool, estimate):
    def run():
        Margin.runs = 0
        return estimate()

    pf, seconds = timed(run)
    errors = abs(pf - PF) / np.sqrt(PF * (1 - PF) / SAMPLES)
    return Result(tool, Margin.runs, seconds, f"pf off by {errors:.1f} standard errors", errors < 4)


def results():
    yield isolated(measure, "rbdo_mdao, MonteCarlo", with_rbdo_mdao)
    yield isolated(measure, "set_val, run_model, get_val", with_bare_loop)
