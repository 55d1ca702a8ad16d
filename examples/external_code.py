"""A verified design from an executable that prints six digits, on two workers, with a journal.

Run as it is, it starts the study, kills it half-way, and starts it again. No option mentions noise.
Usage: python examples/external_code.py [study]
"""

import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import chdir, closing
from pathlib import Path

import numpy as np
import openmdao.api as om

import rbdo_mdao as rb

SCRIPT = Path(__file__).resolve()
CODE = SCRIPT.with_name("bracket_code.py")
INPUTS = {"width": 30.0, "height": 60.0, "load": 3000.0, "side_load": 800.0, "modulus": 2.1e5}
OUTPUTS = ("stress", "deflection", "mass")


class Bracket(om.ExternalCodeComp):
    def setup(self):
        for name, value in INPUTS.items():
            self.add_input(name, value)
        for name in OUTPUTS:
            self.add_output(name)
        self.options["command"] = [sys.executable, "-S", str(CODE), "deck.txt"]
        self.options["poll_delay"] = 0.005
        self.stdout = "results.txt"
        self.declare_partials("*", "*", method="fd")

    def compute(self, inputs, outputs):
        np.savetxt("deck.txt", [inputs[name] for name in INPUTS])
        super().compute(inputs, outputs)
        for name, value in zip(OUTPUTS, np.loadtxt("results.txt"), strict=True):
            outputs[name] = value


def make_problem():
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("bracket", Bracket(), promotes=["*"])
    prob.model.add_design_var("width", lower=10, upper=80, ref=30)
    prob.model.add_design_var("height", lower=20, upper=150, ref=60)
    prob.model.add_objective("mass", ref=5)
    prob.model.add_constraint("stress", upper=250, ref=250)
    prob.model.add_constraint("deflection", upper=5, ref=5)
    return prob.setup()


def solve():
    study = rb.ReliabilityProblem(make_problem, executor=2, journal="runs.db")
    study.add_random("load", rb.Gumbel(cov=0.12))
    study.add_random("side_load", rb.Normal(cov=0.2))
    study.add_random("modulus", rb.Lognormal(cov=0.04))
    study.require(["stress", "deflection"], pf=1e-3, each=True)
    study.setup().run_driver()
    print(study.driver.verification)
    print(f"width {study['width'][0]:.4f}, height {study['height'][0]:.4f}; {study.calls}")
    study.cleanup()
    return study


def kill_half_way(runs=100):
    """Start the study as a process of its own, and kill it once its journal holds some runs."""
    process = subprocess.Popen([sys.executable, SCRIPT, "study"])
    while process.poll() is None and journal_runs() < runs:
        time.sleep(0.05)
    process.kill()
    process.wait()
    print(f"Killed after {journal_runs()} runs.", flush=True)


def journal_runs():
    try:
        with closing(sqlite3.connect("file:runs.db?mode=ro", uri=True)) as journal:
            return journal.execute("SELECT count(*) FROM results").fetchone()[0]
    except sqlite3.OperationalError:  # The file or its table is not there yet.
        return 0


if __name__ == "__main__":
    if sys.argv[1:] == ["study"]:
        solve()
    else:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            kill_half_way()
            study = solve()
