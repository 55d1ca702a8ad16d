"""A study solves the user's own problem, under the user's own names."""

from functools import partial
from itertools import product

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from run_counts import note_runs
from scipy import stats
from scipy.optimize import brentq, minimize
from support import differences, slsqp
from user_problems import Rod, beam, cantilever, generated, rod, sellar_idf, sellar_mdf

import rbdo_mdao as rb

pytestmark = pytest.mark.filterwarnings("ignore::openmdao.utils.om_warnings.OpenMDAOWarning")
ROD_AREA = 200 * (1 + 0.1 * 3)  # for a normal load with a cov of 0.1, at beta 3


def rod_study(driver=None, factory=rod, **options):
    study = rb.ReliabilityProblem(factory, driver or rb.SAPDriver(disp=False), **options)
    study.add_random("tie.load", rb.Normal(cov=0.1))
    study.require("tie.stress", beta=3)
    return study


def solved(study):
    assert study.setup().run_driver().success
    return study


def design_of(prob):
    return prob.driver.get_design_var_values()


@pytest.mark.parametrize("start", ["auto", "given"])
@pytest.mark.parametrize("seed", range(100, 108))
def test_with_vanishing_scatter_it_returns_the_users_own_optimum(seed, start):
    own = generated(seed)()
    own.run_driver()
    study = rb.ReliabilityProblem(generated(seed), rb.SAPDriver(disp=False), start=start)
    study.add_random("load", rb.Normal(cov=1e-7))
    if seed % 2:
        study.add_random("shape", rb.Lognormal(cov=1e-7), units="mm")
    study.require(["*", "mid[span]", "wing.limits"][seed % 3], beta=3, each=seed % 4 == 0)
    solved(study)
    assert design_of(study).keys() == design_of(own).keys()
    assert design_of(study)["shape"] == approx(design_of(own)["shape"], rel=1e-3, abs=1e-3)
    assert study.nominal()["shape"] == approx(own["shape"], rel=1e-3)
    found, wanted = (p.driver.get_objective_values()["wing.merit"] for p in (study, own))
    assert found == approx(wanted, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_other_constraints_keep_their_names_and_scaling(seed):
    own = generated(seed)()
    own.run_model()
    study = rb.ReliabilityProblem(generated(seed))
    study.add_random("load", rb.Lognormal(cov=0.1))
    study.require("tail.limit", pf=1e-3)
    study.setup().run_model()
    found, wanted = study.driver.get_constraint_values(), own.driver.get_constraint_values()
    assert set(found) == {"wing.limits", "mid[span]", "tail.limit:margin"}
    for name in ("wing.limits", "mid[span]"):
        assert found[name] == approx(wanted[name], rel=1e-12)
    assert study["tail.limit"] == approx(own["tail.limit"], rel=1e-12)


@pytest.mark.parametrize(
    "driver",
    [
        partial(rb.SAPDriver, disp=False),
        partial(rb.SORADriver, disp=False),
        partial(rb.SingleLoopDriver, disp=False),
        partial(rb.SingleLoopDriver, disp=False, formulation="unilevel"),
        partial(rb.MPSSDriver, disp=False),
        partial(rb.VerifiedDriver, disp=False),
        slsqp,
        partial(om.ScipyOptimizeDriver, optimizer="COBYLA", disp=False),
    ],
)
def test_every_driver_sizes_the_rod(driver):
    study = solved(rod_study(driver()))
    assert study["tie.area"] == approx(ROD_AREA, rel=1e-3)
    assert study.nominal().get_val("tie.stress", "MPa") == approx(50e3 / study["tie.area"])
    assert rb.verify(study)["tie.stress"].pf == approx(stats.norm.sf(3), rel=0.06)


@pytest.mark.skipif(not hasattr(om, "HessianAutoscaler"), reason="needs OpenMDAO 3.46")
def test_the_factorys_autoscaler_is_left_behind_with_its_driver():
    def scaled():
        prob = rod()
        prob.driver = slsqp()
        prob.driver.autoscaler = om.HessianAutoscaler()
        return prob

    plain, study = solved(rod_study()), solved(rod_study(factory=scaled))
    assert [*study.driver.get_constraint_values()] == [*plain.driver.get_constraint_values()]
    assert study["tie.area"] == approx(plain["tie.area"])


def test_a_design_of_experiments_runs_on_it():
    study = rod_study(om.DOEDriver([[("tie.area", 2.6)], [("tie.area", 3.0)]]))
    study.setup().run_driver()
    assert study["tie.stress:margin"] == approx((300 * 0.25 - 50) / 5 - 3)


def test_the_mean_follows_a_design_variable_in_other_units():
    study = rod_study()
    study.add_random("tie.area", rb.Normal(cov=0.03), units="inch**2")
    area = brentq(lambda a: (0.25 * a - 50) / np.hypot(5, 0.25 * 0.03 * a) - 3, 100, 900)
    assert solved(study)["tie.area"] == approx(area, rel=1e-4)


def test_a_random_input_that_takes_part_of_a_design_variable():
    def factory():
        prob = om.Problem(reports=False)
        model = prob.model
        model.add_subsystem("sizes", om.IndepVarComp("t", [1.0, 1.0, 1.0], units="cm"))
        ends = {"val": np.ones(2), "units": "mm"}
        model.add_subsystem("a", om.ExecComp("g = ends[0] + 2 * ends[1]", ends=ends))
        model.add_subsystem("cost", om.ExecComp("f = sum((t - 0.1)**2)", t={"val": np.ones(3)}))
        model.connect("sizes.t", "a.ends", src_indices=[2, 0])
        model.connect("sizes.t", "cost.t")
        model.add_design_var("sizes.t", lower=0, upper=5)
        model.add_objective("cost.f")
        model.add_constraint("a.g", lower=20)
        return prob

    study = rb.ReliabilityProblem(factory, rb.SAPDriver(disp=False))
    study.add_random("a.ends", rb.Normal(std=1))
    study.require("a.g", beta=2)
    step = (20 + 2 * np.sqrt(5) - 3) / 50
    assert solved(study)["sizes.t"] == approx(0.1 + step * np.array([2, 0, 1]), abs=1e-3)


def test_a_spread_that_the_model_designs():
    def factory():
        prob = om.Problem(reports=False)
        prob.model.add_subsystem("c", om.ExecComp(["gap = 1 - x", "cost = 1 / tol"], x=0.4), ["*"])
        prob.model.add_design_var("tol", lower=0.01, upper=2)
        prob.model.add_objective("cost")
        prob.model.add_constraint("gap", lower=0)
        return prob.setup()

    study = rb.ReliabilityProblem(factory, rb.SAPDriver(disp=False))
    study.add_random("x", rb.Normal(std="tol"))
    study.require("gap", beta=3)
    assert solved(study)["tol"] == approx(0.2, rel=1e-3)


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        (rb.Lognormal(cov=0.3), 50.0),
        (rb.Gumbel(loc=40, scale=5), 40 + 5 * np.euler_gamma),
        (rb.Truncated(rb.Normal(std=10), lower=45), stats.truncnorm(-0.5, np.inf, 50, 10).mean()),
        (stats.gamma(4, scale=10), 40.0),
    ],
    ids=["centred", "native", "truncated", "scipy"],
)
def test_the_nominal_run_is_at_the_means(law, mean):
    study = rb.ReliabilityProblem(rod)
    study.add_random("tie.load", law)
    study.require("tie.stress", pf=1e-3)
    study.setup().run_model()
    assert study["tie.stress"] == approx(mean / 500, rel=1e-8)
    assert study.nominal()["tie.load"] == approx(mean, rel=1e-8)


def test_partials_of_the_nominal_outputs():
    study = rb.ReliabilityProblem(rod)
    study.add_random("tie.load", rb.Truncated(rb.Normal(std="scatter"), lower=45))
    study.add_random("tie.area", rb.Weibull(cov=0.1))
    study.require("tie.stress", pf=1e-3)
    study.setup().set_val("scatter", 8.0)
    study.run_model()
    for of in ("tie.stress", "tie.mass"):
        for wrt in ("tie.load", "scatter"):
            analytic = study.compute_totals(of, wrt, return_format="array").copy()
            assert analytic == approx(differences(study, of, wrt), rel=1e-5, abs=1e-12)
    assert study.compute_totals("tie.stress", "scatter", return_format="array").item() > 0


def test_a_counter_in_the_component_agrees_with_calls():
    study = rod_study(rb.VerifiedDriver(disp=False))
    Rod.runs.clear()
    solved(study)
    assert len(set(Rod.runs)) == study.calls.values
    note_runs(len(Rod.runs))  # A point that is differentiated later runs twice.


def test_sellar_is_the_same_by_mdf_and_by_idf():
    designs = []
    for factory in (sellar_mdf, sellar_idf):
        study = rb.ReliabilityProblem(factory, rb.VerifiedDriver(disp=False))
        study.add_random("z", rb.Normal(std=0.05))
        study.require("con*", pf=1e-3)
        if factory is sellar_idf:
            study.solve_for(["y1", "y2"], "*gap*")
        designs.append(np.r_[solved(study)["z"], study["x"]])
    assert designs[0] == approx(designs[1], abs=2e-3)
    assert set(design_of(study)) == {"x", "z"}
    assert abs(study.nominal()["gaps.gap1"]) < 1e-8
    z = designs[1][:2, None] + 0.05 * np.random.default_rng(0).standard_normal((2, 2_000_000))
    # With y2 eliminated, y1 + 0.2 sqrt(y1) equals this.
    right = z[0] ** 2 + z[1] + designs[1][2] - 0.2 * (z[0] + z[1])
    assert np.mean(right < 3.16 + 0.2 * np.sqrt(3.16)) == approx(1e-3, rel=0.08)


def test_the_bounds_of_a_solved_variable_still_hold():
    def factory():
        prob = om.Problem(reports=False)
        equations = ["gap = y - 2 * x", "f = -x", "g = 9 - x * a"]
        prob.model.add_subsystem("c", om.ExecComp(equations), promotes=["*"])
        prob.model.add_design_var("x", lower=0, upper=9)
        prob.model.add_design_var("y", upper=5)
        prob.model.add_objective("f")
        prob.model.add_constraint("gap", equals=0)
        prob.model.add_constraint("g", lower=0)
        return prob.setup()

    study = rb.ReliabilityProblem(factory, rb.SAPDriver(disp=False))
    study.add_random("a", rb.Normal(cov=0.1))
    study.require("g", beta=3)
    study.solve_for("y", "gap")
    assert (solved(study)["x"], study["y"]) == (approx(2.5, 1e-4), approx(5, 1e-4))


def test_openmdaos_beam_runs_as_it_is():
    own = beam(20)
    own.run_driver()
    compliance = "compliance_comp.compliance"
    study = rb.ReliabilityProblem(partial(beam, 20), rb.SAPDriver(disp=False))
    study.add_random("h", rb.Normal(cov=0.02))
    study.add_failure_mode("soft", compliance, upper=1.2 * own[compliance], pf=1e-3)
    with pytest.raises(ValueError, match=r"volume_comp\.volume.*solve_for.*nominal_only"):
        study.setup()
    study.nominal_only("*volume")
    assert solved(study)[compliance] == approx(own[compliance], rel=1e-5)
    assert study["h"] == approx(own["h"], rel=1e-2)


def test_an_equality_that_nothing_random_moves_needs_no_word():
    study = rb.ReliabilityProblem(sellar_idf)
    study.add_random("x", rb.Normal(std=0.1))
    study.require("con1", pf=1e-3)
    with pytest.raises(ValueError, match="gap1") as refusal:
        study.setup()
    assert "gap2" not in str(refusal.value)


@pytest.mark.slow
def test_one_load_sizes_every_section_fully_stressed():
    study = rb.ReliabilityProblem(cantilever, rb.VerifiedDriver(disp=False))
    study.add_random("load", rb.Normal(cov=0.1))
    study.require("stress", beta=3)
    depth = np.sqrt(6 * 65 * np.linspace(1, 0.1, 30) / 100)
    assert solved(study)["depth"] == approx(depth, rel=5e-3)
    note_runs(study.calls.values)


def test_independent_members_share_the_risk_by_what_they_cost():
    def factory():
        prob = om.Problem(reports=False)
        two = np.ones(2)
        comp = om.ExecComp(["g = x - load", "f = x[0] + 10 * x[1]"], g=two, x=9 * two, load=5 * two)
        prob.model.add_subsystem("c", comp, promotes=["*"])
        prob.model.add_design_var("x", lower=0, upper=20)
        prob.model.add_objective("f")
        prob.model.add_constraint("g", lower=0)
        return prob.setup()

    study = rb.ReliabilityProblem(factory, rb.SAPDriver(disp=False))
    study.add_random("load", rb.Normal(std=1))
    study.require("g", pf=1e-3)
    limit = {"type": "eq", "fun": lambda x: np.log(1e3 * (1 - stats.norm.cdf(x - 5).prod()))}
    best = minimize(lambda x: x @ [1, 10], [8, 8], constraints=limit, tol=1e-10)
    assert solved(study)["f"] == approx(best.fun, rel=5e-4)


@pytest.mark.parametrize("each", [False, True])
def test_entries_that_nothing_random_moves(each):
    def factory():
        prob = om.Problem(reports=False)
        # Fixed on its limit; limiting x[1] without any scatter; limiting x[0] with scatter.
        parts = {"g": np.ones(3), "a": np.array([0, 0, 1.0]), "b": np.array([0, 1.0, 0])}
        equations = ["g = a * (x[0] - load) + b * (x[1] - 2)", "f = sum(x)"]
        prob.model.add_subsystem("c", om.ExecComp(equations, x=np.full(2, 5.0), **parts), ["*"])
        prob.model.add_design_var("x", lower=0, upper=20)
        prob.model.add_objective("f")
        prob.model.add_constraint("g", lower=0)
        return prob.setup()

    study = rb.ReliabilityProblem(factory, rb.VerifiedDriver(disp=False))
    study.add_random("load", rb.Normal(std=0.1))
    study.require("g", beta=4, each=each)
    assert solved(study)["x"] == approx([1.4, 2], rel=1e-3)
    note_runs(study.calls.values)


def test_a_mean_can_replace_the_objective():
    study = rod_study()
    study.add_moments("tie.stress")
    study.model.add_objective("tie.stress:mean")
    assert solved(study).get_val("tie.area", "cm**2") == approx(10, rel=1e-4)


@pytest.mark.slow
def test_either_start_succeeds():
    for seed, start in product(range(8), ["auto", "given"]):
        study = rb.ReliabilityProblem(generated(seed), rb.SAPDriver(disp=False), start=start)
        study.add_random("load", rb.Normal(cov=0.02))
        study.require("*", beta=3, each=True)
        note_runs(solved(study).calls.values)


@pytest.mark.parametrize("driver", [slsqp, partial(rb.SAPDriver, disp=False)])
def test_a_linear_constraint_stays_so_unless_scatter_or_a_solve_reaches_it(driver):
    def factory():
        group = om.Group()
        formulas = ["stress = load / a", "mass = a + b", "taper = b - 2 * a"]
        formulas += ["loaded = load * b", "gap = s - a**2", "reach = s + b"]
        group.add_subsystem("parts", om.ExecComp(formulas), promotes=["*"])
        for name in "abs":
            group.add_design_var(name, lower=0.1, upper=9)
        group.add_objective("mass")
        group.add_constraint("stress", upper=1)
        group.add_constraint("gap", equals=0)
        for name in ("taper", "loaded", "reach"):
            group.add_constraint(name, lower=0.5, linear=True)
        return group

    study = rb.ReliabilityProblem(factory, driver())
    study.add_random("load", rb.Normal(cov=0.1))
    study.solve_for("s", "gap")
    study.require("stress", beta=3)
    constraints = solved(study).model.get_constraints()
    assert [name for name, meta in constraints.items() if meta["linear"]] == ["taper"]
    assert [study.get_val(name)[0] for name in "ab"] == approx([1.3, 3.1], rel=1e-4)
