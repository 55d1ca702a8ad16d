"""Scatter on what a model computes, against closed forms."""

from functools import partial
from itertools import product

import coupled_models as models
import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from scipy import stats
from support import differences, problem

import rbdo_mdao as rb
from rbdo_mdao.evaluation._model import Part, Request

pytestmark = pytest.mark.filterwarnings("ignore::openmdao.utils.om_warnings.OpenMDAOWarning")
KINDS = ("Explicit", "Differenced", "MatrixFree", "Implicit", "SelfSolving", "OwnNewton")


def openmdao_can(kind, solver, scaled, mode):
    """In the last two cases its own totals are wrong, with no scatter at all."""
    unsolvable = (kind, solver) in {("MatrixFree", "assembled"), ("Implicit", "sweeps")}
    return not (
        unsolvable or (scaled and (kind == "MatrixFree" or (solver, mode) == ("direct", "rev")))
    )


CASES = product(KINDS, models.SOLVERS, [False, True], ["fwd", "rev"])


@pytest.mark.parametrize(
    ("kind", "solver", "scaled", "mode"), [c for c in CASES if openmdao_can(*c)]
)
def test_values_and_derivatives_in_a_cycle(kind, solver, scaled, mode):
    factory = partial(models.coupled, getattr(models, kind), solver, scaled)
    parts = Part([0, 2], "factor"), Part([1], "offset")
    model = rb.OpenMDAOModel(factory, mode=mode).bind(
        [Request("y", "mm", parts=parts), Request("x"), Request("s")], [Request("g"), Request("y")]
    )

    def exact(v):
        return models.exact(v[3:6], v[6], np.r_[v[0], 1, v[2]], np.r_[0, v[1] / 1000, 0])

    for v in ([1.3, -200, 0.6, 1, 2, 3, 0.5], [0.8, 350, 1.2, 2, 1, 4, 0.2]):
        v = np.array(v)
        assert model.run(v[None])[0][0] == approx(exact(v), rel=1e-10)
        slopes = np.array([exact(v + 1e-30j * each).imag / 1e-30 for each in np.eye(7)]).T
        assert model.jacobian(v) == approx(slopes, rel=1e-7, abs=1e-11)


def spline(approximated=False):
    prob = om.Problem(reports=False)
    wing = prob.model.add_subsystem("wing", om.Group(), promotes=["*"])
    t = {"val": np.ones(3), "units": "mm"}
    wing.add_subsystem("spline", om.ExecComp("t = cp * taper", t=t, taper=[1.0, 2.0, 3.0]), ["*"])
    wing.add_subsystem("loads", om.ExecComp(["stress = 500 / t[1]", "mass = sum(t)"], t=t), ["*"])
    if approximated:
        wing.approx_totals(method="fd")
    prob.model.add_design_var("cp", lower=0.1, upper=9)
    prob.model.add_objective("mass")
    prob.model.add_constraint("stress", upper=250)
    return prob.setup()


@pytest.mark.parametrize(
    ("law", "options", "cp"),
    [
        (rb.Normal(cov=0.05), {}, 1 / 0.85),
        (rb.Normal(cov=0.05), {"indices": [1]}, 1 / 0.85),
        (rb.Normal(std=0.01), {"units": "cm"}, 1.15),
        (rb.Lognormal(cov=0.05), {}, np.sqrt(1.0025) * np.exp(3 * np.sqrt(np.log(1.0025)))),
    ],
)
@pytest.mark.parametrize("approximated", [False, True])
def test_a_study_sizes_for_it(law, options, cp, approximated):
    study = rb.ReliabilityProblem(partial(spline, approximated), rb.SAPDriver(disp=False))
    study.add_random("t", law, **options)
    study.require("stress", beta=3)
    assert study.setup().run_driver().success
    assert study["cp"] == approx(cp, rel=1e-4)
    assert study.nominal()["t"] == approx(study["cp"] * [1, 2, 3])
    assert study["mass"] == approx(6 * study["cp"])


@pytest.mark.parametrize(
    "driver", [rb.VerifiedDriver, rb.SORADriver, rb.SingleLoopDriver, rb.MPSSDriver]
)
def test_the_constrained_output_itself_with_every_driver(driver):
    study = rb.ReliabilityProblem(spline, driver(disp=False))
    study.add_random("stress", rb.Normal(cov=0.1))
    study.require("stress", beta=3)
    assert study.setup().run_driver().success
    assert study["cp"] == approx(1.3, rel=2e-3)
    assert study["stress"] == approx(250 / study["cp"])


def margin(method=None, **options):
    rel = rb.ReliabilityGroup(spline, method, **options)
    rel.add_random("stress", rb.Normal(cov="error"))
    rel.add_parameter("cp", 1.25)
    rel.add_failure_mode("stress", upper=250)
    return rel


@pytest.mark.parametrize(
    "method",
    [rb.FORM(), rb.SORM(), rb.GPCE(), rb.ImportanceSampling(), rb.LineSampling()],
    ids=repr,
)
def test_every_kind_of_method(method):
    prob = problem(margin(method), error=0.1)
    prob.run_model()
    assert prob["stress:pf"] == approx(stats.norm.sf(2.5), rel=0.15)


def test_the_partials():
    prob = problem(margin(), error=0.1)
    prob.run_model()
    for wrt, slope in (("cp", 10.0), ("error", -25.0)):
        found = prob.compute_totals("stress:beta", wrt, return_format="array")
        assert found == approx(slope, rel=1e-6)
        assert found == approx(differences(prob, "stress:beta", wrt), rel=1e-4)


def test_on_workers_with_a_journal(tmp_path):
    counts = []
    for _ in range(2):
        prob = problem(rel := margin(executor=2, journal=tmp_path / "runs"), error=0.1)
        prob.run_model()
        prob.cleanup()
        assert prob["stress:beta"] == approx(2.5)
        counts.append(rel.calls.values)
    assert counts[1] < counts[0]


def test_a_field_on_it():
    rel = rb.ReliabilityGroup(spline)
    rel.add_random_field("t", rb.Normal(std=0.1), [0, 1], 1.0, indices=[0, 2], kept=0.9999)
    rel.add_failure_mode("mass", upper=6.4)
    problem(rel).run_model()
    assert rel.result("mass").beta == approx(4 / np.sqrt(2 + 2 * np.exp(-1)))


def test_as_a_limit_it_is_the_value_that_scatters():
    rel = rb.ReliabilityGroup(lambda: om.ExecComp(["strength = 5 * k", "stress = 4 * k"]))
    rel.add_random("strength", rb.Normal(cov=0.1))
    rel.add_failure_mode("stress", upper="strength")
    problem(rel).run_model()
    assert rel.result("stress").beta == approx(2)


def test_a_factor_acts_in_the_declared_units():
    rel = rb.ReliabilityGroup(lambda: om.ExecComp("hot = 26.85 * k", hot={"units": "degC"}))
    rel.add_random("hot", rb.Normal(cov=0.01), units="K")
    rel.add_failure_mode("hot", upper=32.85)
    problem(rel).run_model()
    assert rel.result("hot").beta == approx(2)


def test_a_vectorized_model():
    nodes = np.ones(4)
    model = rb.OpenMDAOModel(lambda: om.ExecComp("y = 2 * x", x=nodes, y=nodes), num_nodes=4)
    rel = rb.ReliabilityGroup(model)
    rel.add_random("y", rb.Lognormal(cov=0.1))
    rel.add_random("x", rb.Lognormal(cov=0.1))
    rel.add_failure_mode("y", upper=3)
    problem(rel).run_model()
    variance = 2 * np.log(1.01)
    assert rel.result("y").beta == approx((np.log(1.5) + variance / 2) / np.sqrt(variance))


def test_the_dry_run_and_the_report_say_what_scatters(tmp_path):
    study = rb.ReliabilityProblem(spline, rb.SAPDriver(disp=False))
    study.add_random("t", rb.Normal(cov=0.05), indices=[1])
    study.require("stress", beta=3)
    law = "its computed value * Normal(mean=1.0, cov=0.05)"
    assert law in str(study.setup().dry_run())
    study.run_driver()
    rb.write_report(study, tmp_path / "report.html")
    assert law in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    "law", [rb.Normal(mean=2, std=0.1), rb.Lognormal(std=0.1), rb.Interval(1, 2)], ids=repr
)
def test_a_law_that_is_not_about_its_value_is_refused(law):
    rel = rb.ReliabilityGroup(spline)
    rel.add_random("cp", rb.Normal(cov=0.1))
    rel.add_random("t", law)
    rel.add_failure_mode("stress", upper=250)
    with pytest.raises(ValueError, match=r"'t' is computed by 'wing.spline'.*only cov"):
        problem(rel)
