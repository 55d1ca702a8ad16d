"""An answer belongs to the present inputs, options and model, or the call is refused."""

import json

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from scipy.stats import norm
from support import problem, slsqp

import rbdo_mdao as rb

DRIVERS = [rb.SAPDriver, rb.SORADriver, rb.VerifiedDriver]


def coupled(driver, solver):
    """A design that reaches the group through a cycle, all under one solver."""
    prob = om.Problem(driver=driver)
    model = prob.model
    model.add_subsystem("a", om.ExecComp("y1 = d + 0.3*y2"), promotes=["*"])
    model.add_subsystem("b", om.ExecComp("y2 = 0.5*y1"), promotes=["*"])
    rel = rb.ReliabilityGroup(lambda: om.ExecComp(["g = r - s", "h = r - s - 2"]))
    rel.add_random("r", rb.Normal(mean="y1", std=0.3))
    rel.add_random("s", rb.Normal(mean=3, std=0.4))
    rel.add_failure_mode("g", beta=3)
    rel.add_failure_mode("h")
    rel.add_moments("spread", output="h")
    model.add_subsystem("rel", rel, promotes=["*"])
    model.add_subsystem("cost", om.ExecComp("f = d"), promotes=["*"])
    model.nonlinear_solver, model.linear_solver = solver, om.DirectSolver()
    model.set_input_defaults("d", 8.0)
    model.add_design_var("d", lower=1, upper=20)
    model.add_objective("f")
    return prob.setup()


@pytest.mark.parametrize("driver", DRIVERS)
@pytest.mark.parametrize("newton", [False, True])
def test_under_an_outer_solver_every_output_is_that_of_the_optimum(driver, newton):
    solver = om.NewtonSolver(solve_subsystems=True) if newton else om.NonlinearBlockGS(maxiter=99)
    solver.options["iprint"] = -1
    prob = coupled(driver(disp=False), solver)
    assert prob.run_driver().success
    assert prob["y1"] == approx(4.5, rel=2e-3)
    mean = prob["y1"] - 5
    assert prob["h:pf"] == approx(norm.cdf(-mean / 0.5), rel=1e-5)
    assert prob["spread:mean"] == approx(mean, rel=1e-6)
    assert prob["spread:std"] == approx(0.5)
    assert prob.model.rel.result("g").converged


def test_another_model_or_method_takes_effect_at_the_next_run():
    rel = rb.ReliabilityGroup(lambda: om.ExecComp("g = 3 - x - 0.1 * y**2"))
    for name in "xy":
        rel.add_random(name, rb.Normal(mean=0, std=1))
    rel.add_failure_mode("g")
    prob = problem(rel)
    prob.run_model()
    assert prob["g:beta"] == approx(3)
    rel.options["method"] = rb.SORM()
    prob.run_model()
    assert 2.8 < prob["g:beta"] < 2.9
    rel.options["model"] = lambda: om.ExecComp("g = 2 - x + 0 * y")
    prob.run_model()
    assert prob["g:beta"] == approx(2)


@pytest.mark.parametrize("executor", [None, 2])
def test_model_changed_forgets_the_runs(tmp_path, executor):
    table = tmp_path / "strength"
    table.write_text("3")
    model = rb.FunctionModel(lambda x: {"g": float(table.read_text()) - x}, {"g": ()})
    rel = rb.ReliabilityGroup(model, executor=executor)
    rel.add_random("x", rb.Normal(mean=0, std=1))
    rel.add_failure_mode("g", beta=2.5)
    prob = problem(rel)
    prob.run_model()
    assert rb.verify(prob)["g"].verdict == "meets"
    table.write_text("2")
    rel.model_changed()
    assert rb.verify(prob)["g"].pf == approx(norm.cdf(-2), rel=0.05)
    prob.run_model()
    assert prob["g:margin"] < 0
    prob.cleanup()


class Declared(rb.ReliabilityGroup):
    def setup(self):
        self.add_random("x", rb.Normal(mean=3, std=1))
        self.add_random("y", rb.Normal(mean=0, std=1))
        self.correlate(["x", "y"], 0.5)
        self.add_failure_mode("g")
        self.add_moments("g")
        super().setup()


def test_declarations_in_a_subclass_survive_setups_beside_those_from_outside():
    rel = Declared(lambda: om.ExecComp(["g = x - y", "h = x + 1"]))
    rel.add_failure_mode("h")
    prob = om.Problem(rel)
    for _ in range(3):
        prob.setup()
        prob.run_model()
        assert [prob[name].item() for name in ("g:beta", "h:beta", "g:std")] == approx([3, 4, 1])


def test_a_rounded_unit_is_no_change():
    rel = rb.ReliabilityGroup(lambda: om.ExecComp("g = r - T", T={"units": "degC"}))
    rel.add_random("r", rb.Normal(mean=23, std=9))
    rel.add_parameter("T")
    rel.add_failure_mode("g")
    prob = om.Problem()
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    prob.model.set_input_defaults("T", 32.0, units="degF")
    prob.setup()
    for celsius in (0.1, 0.0, -1e-3):
        prob.set_val("T", celsius, units="degC")
        prob.run_model()
        assert rb.write_report(prob, "report.html").exists()
    prob.set_val("T", 0.01, units="degC")
    with pytest.raises(RuntimeError, match="run_model"):
        rb.write_report(prob, "report.html")


@pytest.mark.parametrize("driver", [rb.SAPDriver, rb.SORADriver, slsqp])
@pytest.mark.parametrize("pf", [1e-3, 1e-7, 1e-10])
def test_a_plain_constraint_on_pf_is_met_on_its_own_scale_or_not_called_met(driver, pf):
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda r, s: {"g": r - s}, "g"))
    rel.add_random("r", rb.Normal(mean="d", std=1))
    rel.add_random("s", rb.Normal(mean=5, std=1))
    rel.add_failure_mode("g")
    prob = om.Problem(driver=driver(disp=False))
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    prob.model.add_subsystem("cost", om.ExecComp("f = d"), promotes=["*"])
    prob.model.add_constraint("g:pf", upper=pf)
    prob.model.add_design_var("d", lower=5, upper=20)
    prob.model.add_objective("f")
    prob.setup()
    prob.set_val("d", 6)
    success = prob.run_driver().success
    if driver is not slsqp:
        assert success
        assert prob["d"] == approx(5 + norm.isf(pf) * np.sqrt(2), rel=1e-3)
    page = rb.write_report(prob, "report.html").read_text()
    assert ("Yet at this design" in page) == bool(prob["g:pf"] > 1.01 * pf)


def built(shape, driver):
    """Return a Problem in which the design "d" and the load "k" reach one group."""
    rel = rb.ReliabilityGroup(lambda: om.ExecComp("g = area * r - k * s"))
    rel.add_parameter("area")
    rel.add_parameter("k")
    rel.add_random("r", rb.Normal(mean=1, std=0.1))
    rel.add_random("s", rb.Normal(mean=10, std=1))
    rel.add_failure_mode("g", beta=2.5, method=rb.FORM())
    rel.add_moments("g")
    prob = om.Problem(driver=driver(disp=False))
    prob.model.add_subsystem("cost", om.ExecComp("f = d"), promotes=["*"])
    home = prob.model
    for depth in range(2 * (shape == "nested")):
        home = home.add_subsystem(f"level{depth}", om.Group(), promotes=["*"])
    if shape == "flat":
        home.add_subsystem("rel", rel, promotes_inputs=[("area", "d"), "k"], promotes_outputs=["*"])
    else:
        formula = "area = 1.1 * d - 0.2 * b" if shape == "cyclic" else "area = 1.1 * d"
        home.add_subsystem("geometry", om.ExecComp(formula), promotes=["*"])
        home.add_subsystem("rel", rel, promotes=["*"])
    if shape == "cyclic":
        home.connect("g:beta", "b")
        home.nonlinear_solver = om.NonlinearBlockGS(iprint=-1, maxiter=99, atol=1e-9, rtol=1e-12)
        home.linear_solver = om.DirectSolver()
    prob.model.set_input_defaults("d", 14.0)
    prob.model.set_input_defaults("k", 1.0)
    prob.model.add_design_var("d", lower=8, upper=30)
    prob.model.add_objective("f")
    return prob.setup()


def reported_pf(prob):
    [mode] = json.loads(rb.write_report(prob, "report.json").read_text())["modes"]
    return mode["estimate"]["pf"]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", ["flat", "nested", "cyclic"])
@pytest.mark.slow
def test_any_sequence_of_calls_gives_the_numbers_of_a_fresh_problem(shape, seed):
    rng = np.random.default_rng(seed)
    driver = [*DRIVERS, slsqp][seed % 4]
    prob, has_run = built(shape, driver), False
    steps = ["set_val", "run_model", "run_driver", "setup", "verify", "write_report"]
    for step in rng.choice(steps, 24, p=[0.3, 0.15, 0.1, 0.05, 0.2, 0.2]):
        if step == "set_val":
            name, usual = [("d", 14), ("k", 1)][rng.integers(2)]
            prob.set_val(name, usual * rng.uniform(0.85, 1.15))
        elif step in ("setup", "run_model", "run_driver"):
            getattr(prob, step)()
        if step in ("set_val", "setup"):
            has_run = False
            continue
        fresh = built(shape, driver)
        for name in "dk":
            fresh.set_val(name, prob.get_val(name))
        fresh.run_model()
        try:
            if step == "verify":
                found = rb.verify(prob)["g"].pf
                assert found == approx(fresh["g:pf"].item(), rel=0.01)  # The limit is a plane.
            elif step == "write_report":
                assert reported_pf(prob) == approx(fresh["g:pf"].item(), rel=1e-3)
            else:
                has_run = True
        except RuntimeError as refusal:
            assert not has_run and "run_model" in str(refusal)
        if has_run:
            for name in ("g:beta", "g:pf", "g:mean", "g:std"):
                assert prob[name] == approx(fresh[name], rel=1e-4)
