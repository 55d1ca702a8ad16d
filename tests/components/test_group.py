"""ReliabilityGroup as a user meets it."""

import os
import warnings

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from run_counts import note_runs
from scipy import stats
from support import group, problem, slsqp, standard

import rbdo_mdao as rb


class Rod(om.Group):
    def setup(self):
        stress = om.ExecComp(
            "stress = force / area",
            stress={"units": "Pa"},
            force={"units": "N"},
            area={"val": 1e-4, "units": "m**2"},
        )
        self.add_subsystem("bar", stress, promotes_inputs=["force"])


def rod(method=None, **target):
    rel = rb.ReliabilityGroup(Rod, method)
    rel.add_random("force", rb.Normal(mean="load", std=1), units="kN")
    rel.add_parameter("bar.area", val=1.0, units="cm**2")
    rel.add_failure_mode("yield", output="bar.stress", upper=130, units="MPa", **target)
    return rel


def sizing(rel):
    prob = om.Problem(driver=slsqp(), reports=False)
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    prob.model.add_subsystem("mass", om.ExecComp("m = a", a={"units": "cm**2"}))
    prob.model.promotes("mass", inputs=[("a", "bar:area")])
    prob.model.add_design_var("bar:area", lower=0.1, upper=10)
    prob.model.add_objective("mass.m")
    return prob


def test_units_and_dotted_names():
    prob = problem(rod(beta=2))
    prob.set_val("load", 10e3, units="N")
    prob.run_model()
    assert prob.get_val("yield:quantile", units="GPa") == approx(0.12)
    assert prob.get_val("yield:margin") == approx(1)


def test_default_methods_and_their_outputs():
    def outputs(rel):
        prob = problem(rel, load=10)
        prob.run_model()
        listed = prob.model.list_outputs(out_stream=None, prom_name=True)
        return {meta["prom_name"].removeprefix("yield:") for _, meta in listed}

    assert outputs(rod()) == {"pf", "beta"}
    assert outputs(rod(beta=3)) == {"quantile", "index", "margin"}
    assert outputs(rod(rb.FORM(), pf=1e-3)) == {"pf", "beta", "index", "margin"}


def test_result_record():
    rel = group(lambda r, s: r - s, {"r": rb.Normal(mean=10, std=3), "s": stats.norm(0, 4)})
    with pytest.raises(RuntimeError, match="run_model"):
        rel.result("g")
    problem(rel).run_model()
    runs = rel.calls
    result = rel.result("g")
    assert result.beta == approx(2)
    assert result.design_point == approx({"r": 6.4, "s": 6.4})
    assert result.design_point_u == approx([-1.2, 1.6], abs=1e-5)
    assert result.importance == approx({"r": 0.36, "s": 0.64}, abs=1e-5)
    assert result.calls == runs == rel.calls
    assert "64.0%" in str(result)
    with pytest.raises(ValueError, match="Did you mean 'g'"):
        rel.result("gg")


def test_calls_count_distinct_points_and_modes_share_them():
    points = []

    def model(u):
        points.append(u.tobytes())
        return {"a": 3 - u[0] - 0.1 * u[1] ** 2, "b": 4 + u[1]}

    rel = rb.ReliabilityGroup(rb.FunctionModel(model, ["a", "b"]))
    rel.add_random("u", standard(2)["u"])
    for name in ("a", "b"):
        rel.add_failure_mode(name)
    rel.add_failure_mode("again", output="a")
    prob = problem(rel)
    prob.run_model()
    prob.run_model()
    assert rel.calls.values == len(points) == len(set(points))
    assert rel.result("again").calls.values == 0


@pytest.mark.parametrize(
    ("indices", "picked"), [(None, [0, 1, 2, 3]), ([3, 0], [3, 0]), (om.slicer[:, 1], [1, 3])]
)
def test_array_modes(indices, picked):
    scales = np.array([[1.0, 2.0], [3.0, 4.0]])
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda x: {"y": scales * x}, ["y"]), rb.FORM())
    rel.add_random("x", rb.Normal(mean=0, std=1))
    rel.add_failure_mode("y", upper=6, beta=2, indices=indices)
    prob = problem(rel)
    prob.run_model()
    assert prob.get_val("y:margin").ravel() == approx(6 / scales.flat[picked] - 2, abs=1e-9)
    assert rel.result("y").beta == approx(1.5)
    assert len(rel.result("y").entries) == len(picked)


def test_a_mode_that_ignores_the_scatter_is_an_ordinary_constraint():
    rel = group(lambda u, d: d - 2, standard(1), beta=3)
    rel.add_parameter("d", val=5.0)
    prob = problem(rel, slsqp())
    prob.model.add_design_var("d", lower=0, upper=10)
    prob.model.add_objective("d")
    prob.setup()
    with pytest.warns(rb.ReliabilityWarning, match="deterministic"):
        assert prob.run_driver().success
    assert prob.get_val("d") == approx(2)


def test_two_groups_and_an_upstream_discipline():
    prob = om.Problem(reports=False)
    upstream = om.ExecComp("load = 2 * x", x=4e3, load={"units": "N"})
    prob.model.add_subsystem("upstream", upstream, promotes=["*"])
    prob.model.add_subsystem("one", rod(), promotes_inputs=["load"])
    prob.model.add_subsystem("two", rod(beta=1), promotes_inputs=["load"])
    prob.setup()
    prob.run_model()
    assert prob.get_val("one.yield:beta") == approx(5)
    assert prob.compute_totals("two.yield:margin", "x", return_format="array") == approx(-2e-3)


def test_components_work_without_the_group():
    comp = rb.ReliabilityComp(Rod, rb.PMA())
    comp.add_random("force", rb.Normal(mean="load", std=1e3))
    comp.add_failure_mode("yield", output="bar.stress", upper=130e6, beta=2)
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("comp", comp, promotes=["*"])
    prob.model.add_subsystem("limit", rb.ProbabilisticConstraintComp(beta=2))
    prob.model.connect("yield:index", "limit.index")
    prob.setup()
    prob.set_val("load", 10e3)
    prob.run_model()
    assert prob.get_val("limit.margin") == approx(1)
    assert comp.result("yield").quantile == approx(120e6)


def test_recording_gives_no_warning_and_no_inner_folder():
    prob = sizing(rod(beta=3))
    prob.driver.add_recorder(om.SqliteRecorder("cases.sql"))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        prob.setup()
        prob.set_val("load", 10)
        assert prob.run_driver().success
        prob.cleanup()
    case = om.CaseReader(prob.get_outputs_dir() / "cases.sql").get_case(-1)
    assert case["bar:area"] == approx(1)
    assert [folder for folder, _, _ in os.walk(".")] == [".", f"./{prob.get_outputs_dir().name}"]


@pytest.mark.parametrize("scale", [1e-8, 1e9])
def test_scale_of_g_changes_no_optimum(scale):
    variables = {"r": rb.Lognormal(mean="d", cov=0.1), "s": rb.Lognormal(mu=0, sigma=0.2)}
    prob = problem(group(lambda r, s: scale * (r - s), variables, beta=3), slsqp())
    prob.model.add_design_var("d", lower=0.1, upper=10)
    prob.model.add_objective("d")
    prob.setup()
    assert prob.run_driver().success
    spread = np.log(1.01)
    assert prob.get_val("d") == approx(np.exp(3 * np.sqrt(spread + 0.04) + spread / 2), rel=1e-6)


NORMAL = rb.Normal(mean=1, std=0.1)
MISTAKES = {
    "Did you mean 'force'": lambda rel: rel.add_random("froce", NORMAL),
    "computed by": lambda rel: rel.add_random("bar.stress", NORMAL),
    "'kg'": lambda rel: rel.add_parameter("bar.area", units="kg"),
    "units='furlongs'": lambda rel: rel.add_parameter("bar.area", units="furlongs"),
    "already random": lambda rel: rel.add_parameter("force"),
    "already in use": lambda rel: rel.add_failure_mode("yield"),
    "Did you mean 'bar.stress'": lambda rel: rel.add_failure_mode("stress"),
    "both beta=3 and pf=0.1": lambda rel: rel.add_failure_mode("m", beta=3, pf=0.1),
    "pf=0 must lie strictly": lambda rel: rel.add_failure_mode("m", pf=0),
    "must be a number": lambda rel: rel.add_failure_mode("m", upper=["high"]),
    "no output 'high'": lambda rel: rel.add_failure_mode("bar.stress", upper="high"),
    "PMA needs a target": lambda rel: rel.add_failure_mode("bar.stress", method=rb.PMA()),
    r"method=FORM\(\)": lambda rel: rel.add_failure_mode("m", method=rb.FORM),
    "bound no safe range": lambda rel: rel.add_failure_mode("bar.stress", lower=2, upper=1),
    "upper has shape": lambda rel: rel.add_failure_mode("bar.stress", upper=[1, 2]),
    r"indices=\[4\]": lambda rel: rel.add_failure_mode("bar.stress", indices=[4]),
    "cannot name a failure mode": lambda rel: rel.add_failure_mode("<b>x</b>"),
    "'area' is given a dependence": lambda rel: rel.correlate(["force", "area"], 0.5),
    "Input 'load' is in 'N'": lambda rel: rel.add_random("bar.area", rb.Normal(mean="load", std=1)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named_by_setup(message):
    rel = rb.ReliabilityGroup(Rod)
    rel.add_random("force", rb.Normal(mean="load", std=1))
    rel.add_failure_mode("yield", output="bar.stress", upper=1e8)
    with pytest.raises((ValueError, TypeError), match=message):
        MISTAKES[message](rel)
        problem(rel)


def test_a_reliability_typed_as_pf_is_questioned():
    with pytest.warns(rb.ReliabilityWarning, match="did you mean 1 - pf"):
        rod(pf=0.999)


def test_declaring_after_setup_is_noticed():
    rel = rod()
    prob = problem(rel)
    rel.add_failure_mode("late", output="bar.stress")
    with pytest.raises(RuntimeError, match="declared after setup"):
        prob.run_model()


def test_an_invalid_input_is_named_and_leaves_no_stale_result():
    rel = group(lambda x: x, {"x": rb.Normal(mean=3, std="s")})
    prob = problem(rel, s=1)
    prob.run_model()
    prob.set_val("s", -1)
    with pytest.raises(om.AnalysisError, match=r"std=-1 \(input 's'\)"):
        prob.run_model()
    with pytest.raises(RuntimeError, match="no result"):
        rel.result("g")


def test_an_aerostructural_wing_runs_unchanged():
    from wing_model import Wing

    rel = rb.ReliabilityGroup(Wing)
    rel.add_random("alpha", rb.Normal(mean=5, std=0.5))
    rel.add_random("wing.thickness_cp", rb.Lognormal(mean="t", cov=0.05))
    rel.add_failure_mode("spar", output="point.wing_perf.failure", upper=0, beta=3)
    prob = problem(rel)
    prob.run_model()
    result = rel.result("spar")
    assert result.converged and rel.calls.gradients > 0
    note_runs(rel.calls.values)

    wing = om.Problem(Wing(), reports=False)
    wing.setup()
    for name, value in result.design_point.items():
        wing.set_val(name, value)
    wing.run_model()
    assert wing.get_val("point.wing_perf.failure") == approx(result.quantile, abs=1e-6)
    assert (prob.compute_totals("spar:margin", "t", return_format="array") > 0).all()
