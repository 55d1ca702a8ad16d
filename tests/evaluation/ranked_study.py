"""A script for mpirun: studies of a model that spans ranks. Each rank writes what it has found."""

import json
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import openmdao.api as om
from openmdao.utils.array_utils import evenly_distrib_idxs

import rbdo_mdao as rb

ARMS = np.linspace(1, 2, 5)


def total(comm, value):
    return comm.allreduce(value) if comm.size > 1 else value


class Stresses(om.ExplicitComponent):
    """Each rank has some of the stations. The last rank has no answer above the load `most`."""

    def initialize(self):
        self.options.declare("most", np.inf)
        self.options.declare("error", om.AnalysisError)

    def setup(self):
        sizes, starts = evenly_distrib_idxs(self.comm.size, ARMS.size)
        self.arms = ARMS[starts[self.comm.rank] :][: sizes[self.comm.rank]]
        self.add_input("load", 1.0)
        self.add_input("area", 1.0)
        self.add_output("stresses", shape=self.arms.size, distributed=True)

    def compute(self, inputs, outputs):
        if self.comm.rank == self.comm.size - 1 and inputs["load"] > self.options["most"]:
            raise self.options["error"]("The mesh has folded.")
        mean = total(self.comm, self.arms.sum()) / ARMS.size
        outputs["stresses"] = inputs["load"] * self.arms / mean / inputs["area"]

    def compute_jacvec_product(self, inputs, d_inputs, d_outputs, mode):
        unit = self.arms / ARMS.mean() / inputs["area"]
        for name, slope in (("load", unit), ("area", -unit * inputs["load"] / inputs["area"])):
            if name in d_inputs and mode == "fwd":
                d_outputs["stresses"] += slope * d_inputs[name]
            elif name in d_inputs:
                d_inputs[name] += total(self.comm, slope @ d_outputs["stresses"])


class Norm(om.ExplicitComponent):
    def setup(self):
        self.add_input("stresses", shape_by_conn=True, distributed=True)
        self.add_output("norm")

    def compute(self, inputs, outputs):
        self.norm = outputs["norm"] = np.sqrt(total(self.comm, np.sum(inputs["stresses"] ** 2)))

    def compute_jacvec_product(self, inputs, d_inputs, d_outputs, mode):
        if mode == "fwd":
            d_outputs["norm"] += (
                total(self.comm, inputs["stresses"] @ d_inputs["stresses"]) / self.norm
            )
        else:
            d_inputs["stresses"] += inputs["stresses"] / self.norm * d_outputs["norm"]


class Point(om.ExplicitComponent):
    """A flight condition. In a ParallelGroup, only one rank has it."""

    def initialize(self):
        self.options.declare("most", np.inf)

    def setup(self):
        self.add_input("norm")
        self.add_input("gust", 1.0)
        self.add_output("stress")
        self.declare_partials("*", "*", method="cs")

    def compute(self, inputs, outputs):
        if inputs["gust"].real > self.options["most"]:
            raise om.AnalysisError("The flow has separated.")
        outputs["stress"] = inputs["norm"] * inputs["gust"]


def wing(comm=None, mode="auto", weight=1.0, gust_limit=np.inf, **trouble):
    prob = om.Problem(comm=comm, reports=False)
    prob.model.add_subsystem("structure", Stresses(**trouble), promotes=["*"])
    prob.model.add_subsystem("aggregate", Norm(), promotes=["*"])
    points = prob.model.add_subsystem("points", om.ParallelGroup(), promotes=["*"])
    points.add_subsystem("cruise", Point(), promotes=["norm"])
    points.add_subsystem("pull", Point(most=gust_limit), promotes=["norm"])
    worst = om.ExecComp([f"g = {weight} * (a + 2 * b)", "mass = area"], do_coloring=False)
    prob.model.add_subsystem("worst", worst, promotes=["*"])
    prob.model.connect("cruise.stress", "a")
    prob.model.connect("pull.stress", "b")
    prob.model.add_design_var("area", lower=0.1, upper=50)
    prob.model.add_objective("mass")
    prob.model.add_constraint("g", upper=1)
    prob.model.add_constraint("stresses", upper=0.2)
    return prob.setup(mode=mode)


def design(ranks, mode, journal=None):
    driver = rb.VerifiedDriver(disp=False)
    study = rb.ReliabilityProblem(partial(wing, mode=mode), driver, journal=journal, ranks=ranks)
    study.add_random("load", rb.Lognormal(cov=0.1))
    study.add_random("pull.gust", rb.Normal(cov=0.1))
    study.add_random("cruise.stress", rb.Normal(cov=0.1))
    study.add_random("stresses", rb.Normal(cov=0.1), indices=[1, 4])
    study.add_random("weight", rb.Normal(cov=0.02))
    study.require("*", beta=3)
    assert study.setup().run_driver().success
    assert not study._group._analysis.evaluator.differences
    return [study["area"][0], study.nominal().get_val("g")[0]]


def sampled(ranks, **trouble):
    rel = rb.ReliabilityGroup(partial(wing, **trouble), rb.MonteCarlo(samples=64), ranks=ranks)
    rel.add_random("load", rb.Lognormal(cov=0.1))
    rel.add_random("pull.gust", rb.Normal(cov=0.1))
    rel.add_failure_mode("g", upper=7)
    try:
        om.Problem(rel, reports=False).setup().run_model()
    except KeyError as error:
        return str(error)
    return [rel.result("g").pf, rel.calls.failures]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, ranks = Path(sys.argv[1]), int(sys.argv[2]) or None
    found = {
        "forward": design(ranks, "fwd"),
        "reverse": design(ranks, "rev", folder / "journal"),
        "resumed": design(ranks, "rev", folder / "journal"),
        "one rank fails": sampled(ranks, most=1.1),
        "one point fails": sampled(ranks, gust_limit=1.1),
        "a bug": sampled(ranks, most=1.1, error=KeyError),
    }
    (folder / f"{om.Problem(reports=False).comm.rank}.json").write_text(json.dumps(found))
