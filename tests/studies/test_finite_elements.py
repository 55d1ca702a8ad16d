"""The finite-element studies: their mechanics against classical results, and their coarse runs."""

import importlib
from pathlib import Path

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from run_counts import note_runs
from scipy import stats

skfem = pytest.importorskip("skfem")
pytest.importorskip("matplotlib")

TARGET = stats.norm.sf(3)


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples")
    return importlib.import_module


def analysed(component, **inputs):
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("model", component, promotes=["*"])
    return rerun(prob.setup(), **inputs)


def rerun(prob, **inputs):
    for name, value in inputs.items():
        prob.set_val(name, value)
    prob.run_model()
    return prob


def quarter_ring(fe, inner, outer):
    degrees = 90 * fe.spaced(6)
    return [fe.between(fe.arc(0, inner, degrees), fe.arc(0, outer, degrees), fe.spaced(6))]


def test_a_morphed_ring_under_pressure_has_lames_stress(example):
    fe = example("plane_elasticity")
    body = fe.Body(quarter_ring(fe, 1, 3), modulus=70, poisson=0.3)
    body.morph(quarter_ring(fe, 2, 4))
    (grid,) = body.nodes
    moved = body.solve(body.edge_load(grid[0, ::-1], pressure=3.0), grid[:, -1], grid[:, 0])
    # The hoop stress is 1 + 16 / r**2, and the radial stress 1 - 16 / r**2.
    assert body.area == approx(3 * np.pi, rel=1e-4)
    assert body.edge_stress(moved, grid[-1]) == approx(2, rel=1e-3)
    assert body.edge_stress(moved, grid[0]) == approx(5 + 0.3 * 3, rel=1e-3)
    assert body.von_mises(moved)[grid[0]] == approx(7, rel=0.02)


def test_joined_blocks_hang_under_their_own_weight(example):
    fe = example("plane_elasticity")
    lines = [fe.polyline([(0, y), (1, y + tilt)], [2]) for y, tilt in [(0, 0), (1, 0.4), (3, 0)]]
    blocks = [fe.between(*pair, fe.spaced(2)) for pair in (lines[:2], lines[1:])]
    body = fe.Body(blocks, modulus=5, poisson=0)
    top, y = body.nodes[1][-1], body.points[1]
    moved = body.solve(body.body_load(np.outer([0, -2], np.ones_like(y))), top, top)
    assert moved == approx(np.outer([0, 1], (y**2 - 9) / 5), abs=1e-10)


def test_the_stiffness_is_that_of_scikit_fem(example):
    from skfem.models.elasticity import linear_elasticity

    fe = example("plane_elasticity")
    body = fe.Body(quarter_ring(fe, 1, 3), modulus=0.91, poisson=0.3)
    basis = skfem.Basis(body.basis.mesh, skfem.ElementVector(fe.ELEMENT), intorder=4)
    order = np.concatenate(basis.split_indices())
    expected = linear_elasticity(0.3, 0.35).assemble(basis)[order][:, order]
    assert abs(body.stiffness() - expected).max() < 1e-12


def test_a_folded_mesh_is_a_failed_run(example):
    with pytest.raises(om.AnalysisError, match="folds over"):
        analysed(example("cutout_plate").CutoutPlate(density=3), radius=110)


def test_the_classical_stress_intensities(example):
    prob = analysed(example("cracked_plate").CrackedPlate(density=4), crack=0.5, shear=1)
    assert prob["intensity"] == approx([34.0, 4.55], rel=0.01)  # Wilson (1969)


def test_a_small_hole_has_kirschs_stress(example):
    study = example("cutout_plate")
    plate = study.CutoutPlate(density=16)
    analysed(plate, radius=5, thickness=study.FORCE / study.SIDE)
    hoop = plate.body.edge_stress(plate.displacement, plate.body.nodes[0][0])
    assert hoop[[0, -1]] == approx([3, -1], abs=0.04)


def test_the_arm_bends_as_a_beam(example):
    study = example("torque_arm")
    arm = study.TorqueArm(density=6)
    analysed(arm, widths=54, slot=[250, 8, 290, 8])
    # Midway between the held bore and the slot the section is plain.
    x, y = arm.body.points
    edge = arm.body.nodes[1][-1]
    at = np.argmin(np.hypot(x - 150, y + 54)[edge]) // 2 * 2
    stress = arm.body.edge_stress(arm.displacement, edge[at : at + 3]).mean()
    thrust, shear = study.FORCE / (study.THICKNESS * 108)
    assert stress == approx(thrust + 6 * shear * (study.LENGTH - x[edge[at + 1]]) / 108, rel=0.03)


def test_the_arms_mesh_has_the_mass_of_its_outline(example):
    study = example("torque_arm")
    shape = {"widths": [41, 33, 26, 24], "slot": [110, 20, 270, 8]}
    arm = study.TorqueArm(density=2)
    analysed(arm, **shape)
    meshed = study.DENSITY * study.THICKNESS * arm.body.area
    assert analysed(study.Mass(), **shape)["mass"] == approx(meshed, rel=1e-3)


def test_the_post_carries_the_blade_and_itself(example):
    study = example("blade_root")
    model = study.BladeRoot(density=2)
    prob = analysed(model)
    # Each half wave of the profile has the mean of its two widths.
    widths = np.array([6, 7.5, 4.5, 6, 3, 4.5, 3])
    area = 4 * 6 + 4.5 * (widths[1:] + widths[:-1]).sum() / 2
    assert prob["volume"] == approx(2 * study.DEPTH * area)

    post = model.post
    forces = (post.stiffness() @ model.displacements[1].ravel()).reshape(2, -1)
    # Root and post fill a rectangle 35 mm high, but for a gap of 3 by 4 mm below the root.
    moment = study.PITCH * 35 * (study.RIM - 17.5) - 3 * 4 * (study.RIM - 33)
    pull = study.AIRFOIL / (2 * study.DEPTH) + study.DENSITY * study.SPEED**2 * moment
    reaction = (study.centrifugal(post) - forces)[1, post.nodes[0][:, -1]].sum()
    assert reaction == approx(pull, rel=1e-4)


def test_the_life_inverts_the_strain_life_curve(example):
    elastic, plastic = 1e6**-0.104, 115e3 * 0.841 * 1e6**-0.69
    amplitude = (2030 * elastic + plastic) / (1 + elastic)
    assert example("blade_root").log_life(2 * amplitude) == approx(np.log10(5e5))


@pytest.mark.parametrize(
    ("module", "component", "name", "output"),
    [
        ("cracked_plate", "CrackedPlate", "crack", "reserve"),
        ("cutout_plate", "CutoutPlate", "radius", "stress"),
        ("torque_arm", "TorqueArm", "slot", "slot_stress"),
        ("blade_root", "BladeRoot", "height", "blade_life"),
    ],
)
def test_the_morph_is_smooth(example, module, component, name, output):
    prob = analysed(getattr(example(module), component)(density=2))
    start = prob[name].copy()
    direction = start * np.random.default_rng(0).uniform(0.5, 1, start.shape)

    def at(step):
        return rerun(prob, **{name: start + step * direction})[output][0]

    # A jump or a kink anywhere on the way would break the match of slopes and secant.
    nodes, weights = np.polynomial.legendre.leggauss(4)
    slopes = [(at(step + 1e-6) - at(step - 1e-6)) / 2e-6 for step in 0.05 * nodes]
    assert 0.05 * weights @ slopes == approx(at(0.05) - at(-0.05), rel=1e-4)


@pytest.mark.slow
def test_cracked_plate_against_quadrature(example):
    study = example("cracked_plate")
    loads, estimates, verified = study.study(coarse=True)
    # The driving intensity is the shear times a function of the crack alone.
    plate = analysed(study.CrackedPlate(density=2), toughness=0)
    nodes, weights = np.polynomial.legendre.leggauss(16)
    unit = np.array([-rerun(plate, crack=0.5 + 0.2 * node)["reserve"].item() for node in nodes])
    normal, chances = np.polynomial.hermite_e.hermegauss(20)
    toughness = stats.lognorm(np.sqrt(np.log(1.01)), scale=200 / np.sqrt(1.01))
    for load, univariate, true in zip(loads, estimates["Univariate"], verified, strict=True):
        failing = toughness.cdf(np.outer(unit, load * (1 + 0.1 * normal)))
        pf = weights @ failing @ chances / (2 * chances.sum())
        assert true.pf == approx(pf, rel=0.1)
        assert univariate == approx(pf, rel=0.1)
    assert Path("cracked_plate.png").exists()


@pytest.mark.slow
def test_cutout_plate_against_quadrature(example):
    study = example("cutout_plate")
    rows = study.study(coarse=True)
    assert all(row.success and not row.warnings for row in rows)
    assert [row.cost for row in rows[:4]] == approx([rows["RIA"].cost] * 4, rel=1e-4)
    note_runs(rows["SAP"].points)
    # The stress is a function of the radius over the thickness.
    design, plate = rows["verified"].design, analysed(study.CutoutPlate(density=3), thickness=1)
    normal, chances = np.polynomial.hermite_e.hermegauss(14)
    unit = np.array([rerun(plate, radius=design["r"] + 4 * u)["stress"].item() for u in normal])
    pf = chances @ stats.norm(design["h"], 0.1).cdf(unit / study.YIELD) / chances.sum()
    assert pf == approx(TARGET, rel=0.03)
    assert Path("cutout_plate.png").exists()


@pytest.mark.parametrize("name", ["torque_arm", "blade_root"])
@pytest.mark.slow
def test_the_optimum_is_at_its_target(example, name):
    prob, checked = example(name).study(coarse=True)
    assert prob.driver.result.success
    assert all(mode.verdict == "meets" for mode in checked.values())
    assert max(mode.pf for mode in checked.values()) == approx(TARGET, rel=0.3)
    assert Path(f"{name}.png").exists()
