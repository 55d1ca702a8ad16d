"""The HTML report and the plots."""

import re
import subprocess
import sys

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from reports import Page
from scipy.stats import norm
from support import group, problem, standard

import rbdo_mdao as rb
from rbdo_mdao import problems


def solved(driver=None, **options):
    prob = problems.three_constraint(**options)
    prob.driver = driver or prob.driver
    prob.setup()
    prob.run_driver()
    return prob


def test_the_report_is_complete_and_runs_nothing():
    prob = solved(rb.VerifiedDriver(disp=False))
    before = prob.model.rel.calls
    page = Page(rb.write_report(prob, "out/report.html"))
    assert prob.model.rel.calls == before
    assert len(page.sources) == 2 and all(s.startswith("data:image/svg") for s in page.sources)
    verified = prob.driver.verification["g1"]
    for expected in (
        f"{verified.pf:.3e}",
        "Yes. All 3 targets are met",
        "the chance that any fails is at most 0.0031",  # 1.35e-3 twice, and a bound on the third
        f"{prob['d'][0]:.6g}, {prob['d'][1]:.6g}|0|10|",
        f"|{before.values}|",
    ):
        assert expected in page.text


def test_a_verification_belongs_to_its_design():
    prob = solved()
    assert "Not every probability is verified" in Page(rb.write_report(prob)).text
    rb.verify(prob)
    assert "No. 'g1' fails with a probability of 0.001" in Page(rb.write_report(prob)).text
    prob.set_val("d", [4, 4])
    with pytest.raises(RuntimeError, match="input has changed"):
        rb.write_report(prob)
    prob.run_model()
    assert "violates" not in Page(rb.write_report(prob)).text


def test_warnings_appear_and_names_stay_text():
    name = "<b>$x_{$</b>"
    model = rb.FunctionModel(lambda **x: {"g": 3 - x[name] + abs(x["y"])}, "g", lambda **x: {})
    rel = rb.ReliabilityGroup(model)
    for each in (name, "y"):
        rel.add_random(each, rb.Normal(mean=0, std=1))
    rel.add_failure_mode("g")
    prob = problem(rel)
    with pytest.warns(rb.ReliabilityWarning):
        prob.run_model()
    page = Page(rb.write_report(prob))
    assert name in page.text and "b" not in page.tags
    assert "unconverged" in page.text and "derivatives of 'g' are all zero" in page.text
    assert "<b>" not in rel.result("g")._repr_html_()


def test_without_matplotlib_there_are_tables(monkeypatch):
    prob = solved()
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    page = Page(rb.write_report(prob))
    assert "img" not in page.tags and "worst margin" in page.text
    with pytest.raises(ImportError, match="extra 'plot'"):
        rb.plot_importance(prob)


def test_openmdao_writes_the_report_when_asked_and_loads_nothing_otherwise(tmp_path):
    script = """
import sys, openmdao.api as om
om.Problem(reports=False)
assert "rbdo_mdao" not in sys.modules
from rbdo_mdao import problems
built = problems.cantilever()
prob = om.Problem(built.model, built.driver, name="beam", reports=["rbdo"])
prob.setup()
prob.run_driver()
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)
    assert "succeeded" in Page(tmp_path / "beam_out/reports/rbdo.html").text


def test_no_report_before_a_run():
    with pytest.raises(RuntimeError, match="run_model"):
        rb.write_report(problem(group(lambda u: 3 - u[0], standard(1))))


def test_limit_states_lie_where_g_is_zero():
    axes = rb.plot_limit_states(solved(), "x[0]", "x[1]").axes[0]
    x1, x2 = axes.collections[1].get_paths()[0].vertices.T
    assert x1**2 * x2 / 20 == approx(1, abs=0.01)
    with pytest.raises(ValueError, match=re.escape("Did you mean 'x[")):
        rb.plot_limit_states(solved(), "x[0]", "x[2]")


def test_index_curve_of_a_lognormal_output():
    prob = problem(group(lambda x: x, {"x": rb.Lognormal(mu=0, sigma=0.5)}, upper=5, beta=3))
    outputs, betas = rb.plot_index_curve(prob, "g").axes[0].lines[0].get_data()
    assert outputs == approx(np.exp(0.5 * betas))


def test_cost_of_reliability():
    figure = rb.plot_cost_of_reliability(lambda beta: problems.three_constraint(beta=beta), [4, 2])
    assert figure.axes[0].lines[0].get_ydata() == approx([6.19232, 7.26826], rel=1e-5)


def test_probabilities_convergence_and_importance():
    prob = solved(method=rb.FORM())
    assert rb.plot_probabilities(prob).axes[0].lines[0].get_xdata() == approx(norm.sf(3), rel=1e-4)
    points, margins = rb.plot_convergence(prob).axes[0].lines[0].get_data()
    assert points[-1] == prob.model.rel.calls.values and margins[-1] == approx(0, abs=1e-5)
    for panel in rb.plot_importance(prob).axes:
        assert sum(bar.get_width() for bar in panel.patches) == approx(100)


def test_comparison():
    def broken():
        return om.ScipyOptimizeDriver(optimizer="SLSQP", maxiter=1)

    rows = rb.compare("three-constraint", strategies={"a": (None, "SAP"), "b": (None, broken)})
    axes = rb.plot_comparison(rows).axes
    assert [bar.get_width() for bar in axes[0].patches] == [row.points for row in rows]
    assert [label.get_text() for label in axes[0].get_yticklabels()] == ["a", "b (failed)"]
