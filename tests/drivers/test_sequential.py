"""What every sequential driver must do, against the double loop or a closed form."""

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from scipy.optimize import minimize_scalar
from scipy.stats import norm
from support import sized, slsqp

import rbdo_mdao as rb
from rbdo_mdao import problems

every_driver = pytest.mark.parametrize("driver", [rb.SAPDriver, rb.SORADriver, rb.SingleLoopDriver])


def design(g, cost, driver, *, std=0.3, start=(5, 5), bounds=(0, 10), setup=True, **mode):
    """Return a problem in the means d of normal variables x."""
    start = np.array(start, dtype=float)
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda x: {"g": np.array(g(x))}, "g"))
    rel.add_random("x", rb.Normal(mean="d", std=np.full(start.size, std)))
    rel.add_failure_mode("g", **(mode or {"beta": 3}))
    prob = om.Problem(driver=driver, reports=False)
    prob.driver.options["disp"] = False
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    prob.model.add_subsystem("cost", om.ExecComp(f"c = {cost}", d=start), promotes=["*"])
    prob.model.set_input_defaults("d", start)
    prob.model.add_design_var("d", lower=bounds[0], upper=bounds[1])
    prob.model.add_objective("c")
    if setup:
        prob.setup()
    return prob


def optimum(prob):
    assert prob.run_driver().success
    return prob.get_val("c").item()


OWN_PROBLEMS = {
    # AMV swings ever wider on the first two.
    "concave": (lambda x: x[0] - 4 + 3 * (x[1] - 4.5) ** 2, "d[0] + (d[1] - 4)**2", {}),
    "exponential": (
        lambda x: (np.exp(0.8 * x[0] - 1.2) + np.exp(0.7 * x[1] - 0.6) - 5) / 10,
        "(d[0] + 2)**2 + (d[1] + 2)**2 - 2 * d[0] * d[1]",
        {"std": 0.8},
    ),
    "saddle": (lambda x: x[0] - 3 - (x[1] - 5) ** 2, "d[0] + 1e3 * (d[1] - 5)**2", {}),
    "inactive": (lambda x: x[0] + x[1], "(d[0] - 3)**2 + (d[1] - 7)**2 + 1", {}),
    "two-sided": (lambda x: x[0] * x[1], "d[0] + 2 * d[1]", {"lower": 8, "upper": 16, "beta": 2}),
    "through zero": (lambda x: x[0] - x[1] ** 2 / 4 + 4, "d[0] + d[1]", {"bounds": (-10, 10)}),
}


@every_driver
@pytest.mark.parametrize("name", OWN_PROBLEMS)
def test_same_optimum_as_the_double_loop(name, driver):
    g, cost, options = OWN_PROBLEMS[name]
    prob = design(g, cost, driver(), **options)
    assert optimum(prob) == approx(optimum(design(g, cost, slsqp(tol=1e-8), **options)), rel=2e-4)


def worst_on_circle(g, centre, radius):
    angle = np.linspace(0, 2 * np.pi, 100_000)
    return g(np.reshape(centre, (2, 1)) + radius * np.array([np.cos(angle), np.sin(angle)])).min()


@every_driver
def test_two_worst_cases_that_take_turns(driver):
    def g(x):
        return x[0] - x[1] ** 2 + 4

    prob = design(g, "d[0] + d[1]", driver(), bounds=(-10, 10))
    best = minimize_scalar(lambda b: b - worst_on_circle(g, (0, b), 0.9), bounds=(-1, 1)).fun
    assert optimum(prob) == approx(best, abs=1e-3)
    assert worst_on_circle(g, prob.get_val("d"), 0.9) > -1e-5


@every_driver
def test_the_least_of_several_outputs_as_one_mode(driver):
    prob = design(
        lambda x: min(x[0] - 1, 50 * (x[1] - 2), x[2] - 3), "sum(d)", driver(), start=[5] * 3
    )
    assert optimum(prob) == approx(6 + 3 * 0.9, rel=1e-4)


@every_driver
def test_a_long_step_into_an_infeasible_pocket_is_taken_back(driver):
    def g(x):
        return -x[0] * np.sin(4 * x[0]) - 1.1 * x[1] * np.sin(2 * x[1])

    cost = "(d[0] - 3.7)**2 + (d[1] - 4)**2"
    prob = design(g, cost, driver(), std=0.1, start=(2.7, 2.7), bounds=(0, 4), beta=2)
    cost_found = optimum(prob)
    # There are several local optima. The double loop must find no better one next to this.
    beside = design(g, cost, slsqp(), std=0.1, start=prob.get_val("d"), bounds=(0, 4), beta=2)
    assert cost_found == approx(optimum(beside), rel=1e-4)
    assert worst_on_circle(g, prob.get_val("d"), 0.2) == approx(0, abs=1e-3)


@every_driver
def test_many_constraints_of_which_few_are_active(driver):
    angles = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    normals = np.c_[np.cos(angles), np.sin(angles)]
    prob = design(lambda x: 4 - normals @ (x - 5), "d[0]", driver())
    assert optimum(prob) == approx(5 - 4 + 0.9, abs=1e-4)


@every_driver
def test_a_spread_as_design_variable(driver):
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda x: {"g": x - 5}, "g"))
    rel.add_random("x", rb.Normal(mean="m", std="s"))
    rel.add_failure_mode("g", beta=3)
    prob = om.Problem(driver=driver(disp=False), reports=False)
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    prob.model.add_subsystem("cost", om.ExecComp("c = m + 0.12 / s"), promotes=["*"])
    prob.model.add_design_var("m", lower=0, upper=20)
    prob.model.add_design_var("s", lower=0.01, upper=2)
    prob.model.add_objective("c")
    prob.setup()
    assert optimum(prob) == approx(5 + 2 * 0.6, rel=1e-4)


def coupled_study(driver):
    """Two groups, an upstream discipline, ordinary constraints, units, indices and scaling."""

    def strut(force):
        model = lambda: om.ExecComp("s = f / a", f={"units": "N"}, a={"units": "mm**2"})  # noqa: E731
        rel = rb.ReliabilityGroup(model)
        rel.add_random("f", rb.Gumbel(mean=force, cov=0.1))
        rel.add_random("a", rb.Lognormal(mean="area", cov=0.05))
        rel.add_failure_mode("yield", output="s", upper=200, pf=1e-3)
        return rel

    prob = om.Problem(driver=driver, reports=False)
    prob.driver.options["disp"] = False
    radii = {"val": [10.0, 12.0, 7.0, 3.0], "units": "mm"}
    areas = {"units": "mm**2"}
    formulas = ["a1 = pi * r[0]**2", "a2 = pi * r[1]**2", "room = 1e3 - r[0] - r[1] - r[3]"]
    formulas += ["gap = r[0] - r[1]", "tie = r[3] / r[0]"]
    shape = om.ExecComp(formulas, r=radii, a1=areas, a2=areas, gap={"units": "mm"})
    prob.model.add_subsystem("shape", shape, promotes=["*"])
    prob.model.add_subsystem("one", strut(1e4), promotes_inputs=[("area", "a1")])
    prob.model.add_subsystem("two", strut(3e4), promotes_inputs=[("area", "a2")])
    prob.model.add_design_var(
        "r", indices=[0, 1, 3], units="m", lower=1e-3, upper=0.05, ref0=0.01, ref=0.02
    )
    prob.model.add_objective("room", scaler=-0.1)
    prob.model.add_constraint("gap", units="cm", lower=-0.2, upper=1, ref=0.1, linear=True)
    prob.model.add_constraint("tie", equals=0.5, adder=1.0)
    prob.setup()
    return prob


@every_driver
def test_a_system_level_study(driver):
    prob, double_loop = coupled_study(driver()), coupled_study(slsqp(tol=1e-9))
    assert prob.run_driver().success and double_loop.run_driver().success
    assert prob.get_val("r") == approx(double_loop.get_val("r"), rel=1e-4)
    assert prob.get_val("gap") == approx(-2, abs=1e-4)
    for name in ("one.yield:margin", "two.yield:quantile"):
        assert prob.get_val(name) == approx(double_loop.get_val(name), rel=1e-3)


@every_driver
def test_a_probability_and_a_mean_in_the_objective(driver):
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda x: {"g": x, "square": x**2}, ["g", "square"]))
    rel.add_random("x", rb.Normal(mean="d", std=1))
    rel.add_failure_mode("g")
    rel.add_moments("square")
    prob = om.Problem(driver=driver(disp=False), reports=False)
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    prob.model.add_subsystem("risk", om.ExecComp("c = m + 500 * pf"), promotes=["c"])
    prob.model.connect("g:pf", "risk.pf")
    prob.model.connect("square:mean", "risk.m")
    prob.model.add_design_var("d", lower=0, upper=6)
    prob.model.add_objective("c")
    prob.setup()
    exact = minimize_scalar(lambda d: d**2 + 1 + 500 * norm.sf(d), bounds=(0, 6)).fun
    assert optimum(prob) == approx(exact, rel=1e-5)


@every_driver
def test_outputs_are_those_of_the_final_design(driver):
    prob = problems.three_constraint(method=rb.FORM())
    prob.driver = driver(disp=False)
    prob.setup()
    prob.run_driver()
    fresh = problems.three_constraint(method=rb.FORM(), start=prob.get_val("d"))
    fresh.setup()
    fresh.run_model()
    for name in ("g1", "g2", "g3"):
        assert prob.get_val(f"{name}:beta") == approx(fresh.get_val(f"{name}:beta"), abs=1e-4)
        assert prob.get_val(f"{name}:margin") >= 0
        assert prob.model.rel.result(name).beta == prob.get_val(f"{name}:beta")


@every_driver
def test_recording_and_progress(driver, capsys):
    prob = problems.three_constraint()
    prob.driver = driver()
    prob.driver.add_recorder(om.SqliteRecorder("cases.sql"))
    prob.setup()
    result = prob.run_driver()
    prob.cleanup()
    reader = om.CaseReader(prob.get_outputs_dir() / "cases.sql")
    cases = reader.list_cases("driver", out_stream=None)
    assert len(set(cases)) == len(cases) == result.iter_count > len(prob.driver.history)
    assert reader.get_case(cases[-1])["d"] == approx(prob.get_val("d"))
    assert result.exit_status == "SUCCESS"
    lines = [line for line in capsys.readouterr().out.splitlines() if "cycle" in line]
    assert len(lines) == len(prob.driver.history)
    assert all("cost" in line and "margin" in line and "points" in line for line in lines)


@every_driver
def test_designs_at_which_the_model_fails_are_avoided(driver):
    def g(x):
        return np.log(x[0] - 3) + 0.5  # NaN below 3, where the first long step lands

    prob = design(g, "d[0]", driver(), std=0.1, start=(9,))
    assert optimum(prob) == approx(3.3 + np.exp(-0.5), rel=1e-5)


def test_noise_in_another_discipline_does_not_hold_up_a_cycle():
    class Loose(om.ExplicitComponent):
        def setup(self):
            self.add_input("d", np.ones(2))
            self.add_output("gap")
            self.declare_partials("gap", "d", val=[1, -1])

        def compute(self, inputs, outputs):
            outputs["gap"] = inputs["d"] @ [1, -1] + 1e-7 * np.sin(1e11 * inputs["d"].sum())

    prob = design(lambda x: x[0] + x[1] - 6, "sum(d)", rb.SAPDriver(), setup=False)
    prob.model.add_subsystem("loose", Loose(), promotes=["*"])
    prob.model.add_constraint("gap", equals=1)
    prob.setup()
    assert optimum(prob) == approx(6 + 0.9 * np.sqrt(2), rel=1e-5)
    assert prob.driver.result.model_evals < 200


def test_a_design_that_cannot_be_checked_is_a_failure():
    # The model fails around the optimal mean, where no worst case lies.
    prob = design(
        lambda x: np.nan if 3.8 < x[0] < 4 else x[0] - 3, "d[0]", rb.SAPDriver(), start=(9,)
    )
    with pytest.warns(rb.ConvergenceWarning, match=r"cannot be checked.*failed at x=3\.9"):
        assert not prob.run_driver().success
    assert "left at the best feasible design" in prob.driver.message
    assert prob.get_val("d")[0] > 4 and prob.get_val("g:margin") >= 0


@every_driver
def test_running_out_of_cycles_is_a_failure_with_true_outputs(driver):
    prob = problems.three_constraint()
    prob.driver = driver(disp=False, max_cycles=1)
    prob.setup()
    with pytest.warns(rb.ConvergenceWarning, match="max_cycles"):
        assert not prob.run_driver().success
    assert prob.model.rel.result("g1").margin == approx(prob.get_val("g1:margin"))


@pytest.mark.parametrize("optimizer", ["COBYLA", "trust-constr"])
@pytest.mark.slow
def test_other_optimizers(optimizer):
    g, cost, _ = OWN_PROBLEMS["concave"]
    found = optimum(design(g, cost, rb.SAPDriver(optimizer=optimizer)))
    assert found == approx(optimum(design(g, cost, rb.SAPDriver())), rel=1e-4)


def test_an_optimizer_without_constraints_is_refused():
    prob = problems.cubic()
    prob.model.add_design_var("d")
    prob.model.add_objective("g:pf")
    prob.driver = rb.SAPDriver(optimizer="BFGS")
    prob.setup()
    with pytest.raises(ValueError, match=r"optimizer='BFGS'.*choose from SLSQP"):
        prob.run_driver()


def test_a_second_run_and_another_driver_start_afresh():
    prob = problems.three_constraint()
    prob.driver = rb.SAPDriver(disp=False)
    prob.setup()
    for driver in (prob.driver, prob.driver, slsqp()):
        prob.driver = driver
        prob.set_val("d", [5, 5])
        assert prob.run_driver().success
        assert prob.get_val("cost") == approx(6.725659, rel=1e-4)


@every_driver
def test_a_loose_tolerance_still_ends_at_a_feasible_design(driver):
    prob = problems.cantilever()
    prob.driver = driver(tol=1e-2, max_cycles=15, disp=False)
    assert prob.setup().run_driver().success
    assert min(prob["g1:margin"], prob["g2:margin"]) > -1e-4


@pytest.mark.parametrize("driver", [rb.SAPDriver, rb.VerifiedDriver])
def test_an_entry_that_starts_far_from_its_target_governs_in_the_end(driver):
    # At the start the first entry governs and the last is the safest; at the optimum, the reverse.
    powers, weights = np.linspace(0.2, 3, 60), np.linspace(1, 1.5, 60)
    model = rb.FunctionModel(lambda load, d: {"s": weights * load / d**powers}, {"s": 60})
    rel = rb.ReliabilityGroup(model)
    rel.add_random("load", rb.Normal(mean=1, std=0.1))
    rel.add_failure_mode("s", upper=1.95, beta=3)
    assert sized(rel, driver(disp=False), 3.0, lower=0.1)["d"] == approx(1, rel=1e-3)
    assert rel.result("s").name == "s[59]"
