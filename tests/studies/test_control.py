"""A dymos problem whose control is a design variable, against a closed form."""

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from scipy import stats

import rbdo_mdao as rb

dm = pytest.importorskip("dymos")
pytestmark = pytest.mark.filterwarnings("ignore::openmdao.utils.om_warnings.OpenMDAOWarning")


class Sledge(om.ExecComp):
    def __init__(self, num_nodes):
        force = {"units": "m/s**2"}
        super().__init__(
            ["rate = gain * push", "work = push**2"],
            rate=force,
            push=force,
            work={"units": "1/s"},
            shape=num_nodes,
            has_diag_partials=True,
        )


def make_problem():
    """Go one metre in a second with the least effort. The best push falls linearly to zero."""
    prob = om.Problem(reports=False)
    phase = dm.Phase(ode_class=Sledge, transcription=dm.Radau(num_segments=2, order=3))
    prob.model.add_subsystem("slide", phase)
    phase.set_time_options(fix_initial=True, fix_duration=True)
    phase.add_state("v", rate_source="rate", fix_initial=True, units="m/s")
    phase.add_state("x", rate_source="v", fix_initial=True, units="m")
    phase.add_state("effort", rate_source="work", fix_initial=True)
    phase.add_control(
        "push", units="m/s**2", lower=-9, upper=9, continuity=False, rate_continuity=False
    )
    phase.add_parameter("gain", val=1.0, opt=False)
    phase.add_boundary_constraint("x", loc="final", lower=1)
    phase.add_objective("effort", loc="final")
    prob.setup()
    phase.set_time_val(0, 1)
    phase.set_control_val("push", [2, 2])
    for state in ("v", "x", "effort"):
        phase.set_state_val(state, [0, 1])
    return prob


@pytest.mark.slow
def test_the_control_is_designed_and_verified():
    study = rb.ReliabilityProblem(make_problem, rb.VerifiedDriver(disp=False))
    study.add_random("slide.parameters:gain", rb.Normal(cov=0.1))
    study.add_random("slide.states:v", rb.Normal(std=0.05), indices=[0])
    study.require("*x[[]final]", pf=1e-3)
    study.solve_for("*states:*", "*defects:*")
    assert study.setup().run_driver().success
    [verified] = study.driver.verification.values()
    assert verified.verdict == "meets"

    best = study.nominal()
    reach = best.get_val("slide.timeseries.x")[-1].item()
    assert stats.norm.cdf(1, reach, np.hypot(0.1 * reach, 0.05)) == approx(1e-3, rel=0.03)
    times = best.get_val("slide.timeseries.time")
    assert best.get_val("slide.timeseries.push") == approx(3 * reach * (1 - times), abs=0.05)
