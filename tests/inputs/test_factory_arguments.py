"""What a model holds as an option is random through a keyword of its factory."""

import gc
import weakref
from functools import partial

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from support import differences, problem

import rbdo_mdao as rb

pytestmark = pytest.mark.filterwarnings("ignore::openmdao.utils.om_warnings.OpenMDAOWarning")
SIGMA = np.sqrt(np.log(1.01))  # of a lognormal law with a cov of 0.1


class Rod(om.ExplicitComponent):
    def initialize(self):
        self.options.declare("modulus", 200.0, types=float)

    def setup(self):
        if self.options["modulus"] <= 0:
            raise om.AnalysisError("The material has no stiffness.")
        self.add_input("load", 100.0)
        self.add_input("area", 1.0)
        self.add_output("strain")
        self.declare_partials("*", "*", method="cs")

    def compute(self, inputs, outputs):
        outputs["strain"] = inputs["load"] / inputs["area"] / self.options["modulus"]


def rod(modulus=200.0, allowed=1.0, load=7.0, seen=None):
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("rod", Rod(modulus=modulus), promotes=["*"])
    prob.model.add_design_var("area", lower=0.1, upper=9)
    prob.model.add_objective("area")
    prob.model.add_constraint("strain", upper=allowed)
    if seen is not None:
        seen.append((modulus, weakref.ref(prob)))
    return prob.setup()


def group(model, method=None, law=None, **options):
    rel = rb.ReliabilityGroup(model, method, **options)
    rel.add_random("modulus", law or rb.Lognormal(cov=0.1))
    rel.add_random("load", rb.Lognormal(cov=0.1))
    rel.add_parameter("area")
    rel.add_failure_mode("strain", upper=1)
    return rel


@pytest.mark.parametrize("model", [rod, Rod, lambda **options: Rod(**options)])
def test_the_index_and_its_partials(model):
    prob = problem(group(model))
    prob.run_model()
    assert prob["load"] == 100  # A variable wins over an argument of its name.
    assert prob["strain:beta"] == approx(np.log(2) / SIGMA / np.sqrt(2))
    for wrt in ("modulus", "load", "area"):
        found = prob.compute_totals("strain:beta", wrt, return_format="array")
        assert found == approx(differences(prob, "strain:beta", wrt), rel=1e-3)


def test_each_value_is_built_once_and_the_other_derivatives_are_the_models_own():
    seen = []
    problem(rel := group(partial(rod, seen=seen))).run_model()
    assert len(seen) == len({modulus for modulus, _ in seen})
    assert rel.calls.gradients


def test_old_builds_are_let_go():
    seen = []
    rel = group(partial(rod, seen=seen), rb.MonteCarlo(samples=64))
    with pytest.warns(rb.ReliabilityWarning):
        problem(rel, area=0.9).run_model()
    gc.collect()
    assert len(seen) > 64 and sum(alive() is not None for _, alive in seen) <= 5


@pytest.mark.parametrize("driver", [rb.SAPDriver, rb.VerifiedDriver])
def test_a_study_and_its_nominal_problem(driver):
    study = rb.ReliabilityProblem(rod, driver(disp=False))
    study.add_random("modulus", rb.Normal(mean=250, std=25))
    study.require("strain", beta=3)
    assert "modulus" in str(study.setup().dry_run())
    assert study.run_driver().success
    assert study["area"] == approx(100 / 175, rel=2e-3)
    assert study.nominal().model.rod.options["modulus"] == 250
    assert study.nominal()["strain"] == approx(study["strain"])


def test_on_workers_with_a_journal(tmp_path):
    counts = []
    for _ in range(2):
        prob = problem(rel := group(rod, executor=2, journal=tmp_path / "runs"))
        prob.run_model()
        prob.cleanup()
        assert prob["strain:beta"] == approx(np.log(2) / SIGMA / np.sqrt(2))
        counts.append(rel.calls.values)
    assert counts[1] < counts[0]


def test_an_interval():
    problem(rel := group(rod, law=rb.Interval(150, 250))).run_model()
    assert rel.result("strain").beta == approx(np.log(1.5) / SIGMA + SIGMA / 2)
    assert rel.calls.gradients


def test_a_value_that_cannot_be_built_is_a_failed_run():
    rel = group(rod, rb.MonteCarlo(samples=64), rb.Normal(std=200))
    with pytest.warns(rb.ReliabilityWarning):
        problem(rel).run_model()
    assert 0 < rel.calls.failures < 32


def test_an_argument_that_sets_a_bound_is_refused_and_serves_as_a_limit():
    study = rb.ReliabilityProblem(rod)
    study.add_random("allowed", rb.Normal(cov=0.1))
    study.require("strain", beta=3)
    with pytest.raises(ValueError, match=r"'allowed' sets a bound of 'strain'.*upper='allowed'"):
        study.setup()
    study = rb.ReliabilityProblem(rod, rb.SAPDriver(disp=False))
    study.add_random("allowed", rb.Normal(cov=0.1))
    study.add_failure_mode("strain", upper="allowed", beta=3)
    assert study.setup().run_driver().success
    assert study["area"] == approx(0.5 / 0.7, rel=1e-3)


@pytest.mark.parametrize("model", [rod, Rod])
def test_a_mistyped_name_gets_the_nearest(model):
    rel = group(model)
    rel.add_random("modulos", rb.Normal(cov=0.1))
    with pytest.raises(ValueError, match=r"no input 'modulos'\. Did you mean 'modulus'"):
        problem(rel)
