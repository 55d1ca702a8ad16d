"""The Sellar study, with fewer drivers and a nearer start."""

import runpy
from pathlib import Path

import numpy as np
from pytest import approx
from scipy import stats

import rbdo_mdao as rb

EXAMPLE = Path(__file__).parents[2] / "examples" / "sellar.py"


def exact_pf(design):
    """Integrate over bias2 and z; given them, y1 < 3.16 is an event in the normal bias1 alone."""
    normal, normal_weights = np.polynomial.hermite_e.hermegauss(30)
    uniform, uniform_weights = np.polynomial.legendre.leggauss(20)
    a, b, bias2 = np.meshgrid(normal, normal, 0.3 * uniform, indexing="ij")
    z0 = design["z"][0] + 0.05 * a
    z1 = design["z"][1] + 0.05 * (0.4 * a + np.sqrt(1 - 0.4**2) * b)
    reserve = z0**2 + z1 + design["x"] - 0.2 * (np.sqrt(3.16) + z0 + z1 + bias2) - 3.16
    weights = np.einsum("i,j,k", normal_weights, normal_weights, uniform_weights)
    return np.average(stats.norm.sf(reserve / 0.1), weights=weights)


def test_verified_design_is_cheaper_and_at_its_target():
    drivers = ["SAP", rb.VerifiedDriver(rtol=0.05)]
    rows = runpy.run_path(str(EXAMPLE))["study"](drivers, start=(2.3, 0.1))
    assert [(row.success, row.warnings) for row in rows] == [(True, ())] * 2
    assert rows[1].cost < rows["SAP"].cost
    assert exact_pf(rows[1].design) == approx(stats.norm.sf(3), rel=0.05)
    for row in rows:
        assert row.modes["y1_low"].pf == approx(exact_pf(row.design), rel=0.05)
    assert Path("sellar.png").stat().st_size > 10_000
