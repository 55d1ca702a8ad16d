"""The pyCycle study."""

import importlib
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from reports import check_report
from run_counts import note_runs
from scipy import stats

import rbdo_mdao as rb

if np.lib.NumpyVersion(np.__version__) >= "2.3.0":
    pytest.skip("om-pycycle 4.4 needs NumPy 2.2 or earlier.", allow_module_level=True)
pytest.importorskip("pycycle")


@pytest.mark.filterwarnings("ignore::openmdao.utils.om_warnings.OpenMDAOWarning")
def test_the_engine_ends_in_a_verified_design(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    study = importlib.import_module("engine").build(rb.VerifiedDriver(disp=False))
    assert study.setup().run_driver().success
    assert [mode.verdict for mode in study.driver.verification.values()] == ["meets", "meets"]
    assert study.calls.failures == 0
    note_runs(study.calls.values)
    check_report(study, "Yes. Both targets", "deterministic optimum", "at most 650", "flight.dTs")
    variables = {each["name"]: each for each in rb.report_data(study)["optimization"]["variables"]}
    assert variables["T4"]["units"] == "degK"
    assert variables["T4"]["value"] == approx(study.get_val("T4", "degK"))

    # The compressor's exit temperature depends only on its efficiency and on the weather.
    engine = study.nominal()
    spreads = {"compressor.eff": 0.01, "flight.dTs": 7.0}
    means = {name: engine.get_val(name).copy() for name in spreads}

    def temperature(u):
        for (name, std), each in zip(spreads.items(), u, strict=True):
            engine.set_val(name, means[name] + std * each)
        engine.run_model()
        return engine.get_val("compressor.Fl_O:tot:T", "degK").item()

    centre, target = temperature([0, 0]), stats.norm.isf(1e-2)
    slopes = np.array([temperature(u) - centre for u in np.eye(2)])
    worst = temperature(target * slopes / np.hypot(*slopes))
    assert stats.norm.sf(target * (650 - centre) / (worst - centre)) == approx(1e-2, rel=0.15)
