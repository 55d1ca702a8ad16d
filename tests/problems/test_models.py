"""The benchmark models against formulas, statics and reference values, and their arguments."""

from functools import partial

import numpy as np
import openmdao.api as om
import pytest
import reference_values as ref
from numpy.testing import assert_allclose
from scipy import stats

from rbdo_mdao import problems
from rbdo_mdao.problems import _formula_models as formulas
from rbdo_mdao.problems._stiffness import ROTATION, Geometry, Structure, X, Y
from rbdo_mdao.problems._structural_models import Frame, ten_bars, twenty_one_bars

MODELS = {
    "cubic": formulas.Cubic,
    "quartic": formulas.Quartic,
    "disk": formulas.RotatingDisk,
    "three": formulas.ThreeConstraint,
    "power": partial(formulas.ThreeConstraint, exponent=2.5),
    "planes": formulas.TwoPlanes,
    "cantilever": formulas.Cantilever,
    "short": formulas.ShortColumn,
    "eccentric": formulas.EccentricColumn,
    "ten": ten_bars,
    "twenty-one": twenty_one_bars,
    "symmetric": partial(twenty_one_bars, symmetric=True),
    "frame": Frame,
}
every_model = pytest.mark.parametrize("factory", MODELS.values(), ids=MODELS)
ANALYSES = {row.name: row for row in ref.ANALYSES}


def run(model, **inputs):
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("comp", model, promotes=["*"])
    prob.setup(force_alloc_complex=True)
    for name, value in inputs.items():
        prob[name] = value
    prob.run_model()
    return prob


def scattered(factory, *points):
    rng = np.random.default_rng(0)
    return {
        name: value * rng.uniform(0.7, 1.3, points + np.shape(value))
        for name, value in factory().nominal.items()
    }


def outputs(prob):
    return [meta["prom_name"] for _, meta in prob.model.comp.list_outputs(out_stream=None)]


def assert_partials_match_complex_step(model, inputs):
    prob = run(model, **inputs)
    checks = prob.check_partials(method="cs", out_stream=None)["comp"]
    assert {wrt for _, wrt in checks} == set(inputs)
    for pair, check in checks.items():
        expected = check["J_fd"]
        tolerance = 1e-11 * np.abs(expected).max()
        assert_allclose(check.get("J_fwd", 0.0), expected, 1e-9, tolerance, err_msg=str(pair))


@every_model
@pytest.mark.parametrize("num_nodes", [None, 1, 3])
def test_partials(factory, num_nodes):
    inputs = scattered(factory, *([num_nodes] if num_nodes else []))
    assert_partials_match_complex_step(factory(num_nodes=num_nodes), inputs)


def test_partials_of_the_eccentric_column_near_buckling():
    inputs = {"section": (0.06, 0.004), "offset": 3.1, "length": 4.9}
    assert_partials_match_complex_step(formulas.EccentricColumn(), inputs)


@every_model
def test_a_batch_gives_the_values_of_its_single_points(factory):
    inputs = scattered(factory, 300)  # more than the stiffness solver takes at once
    batch = run(factory(num_nodes=300), **inputs)
    for index in (0, 150, 299):
        single = run(factory(), **{name: value[index] for name, value in inputs.items()})
        for name in outputs(single):
            assert single[name].shape == (batch[name].shape[1:] or (1,))
            assert_allclose(batch[name][index], single[name], rtol=1e-10)


@pytest.mark.parametrize("name", ["cubic", "quartic"])
def test_polynomials_vanish_at_the_design_point(name):
    prob = run(MODELS[name](), x=10 + 3 * np.array(ANALYSES[name].design_point_u))
    assert_allclose(prob["g"], 0, atol=2e-6)


@pytest.mark.parametrize(("name", "slope"), [("cubic", -33 / 140), ("quartic", 33 / 140)])
def test_polynomials_give_the_true_probability(name, slope):
    # g is linear in x1 - x2, which is independent of x1 + x2, so one integral remains.
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)
    diagonal = 10 + 3 / np.sqrt(2) * np.column_stack([nodes, nodes])
    g = run(MODELS[name](num_nodes=150), x=diagonal)["g"]
    pf = np.average(stats.norm.cdf(-g / abs(slope * 3 * np.sqrt(2))), weights=weights)
    assert_allclose(pf, ANALYSES[name].true_pf, rtol=1e-3)


def test_the_disk_bursts_at_the_design_point():
    u = np.array(ANALYSES["rotating-disk"].design_point_u)
    prob = run(
        formulas.RotatingDisk(),
        utilization=stats.weibull_min(25.508, scale=0.958).ppf(stats.norm.cdf(u[0])),
        strength=220e3 + 5e3 * u[1],
        speed=21e3 + 1e3 * u[2],
        density=0.28 + 0.02 * stats.norm.cdf(u[3]),
        radii=(24 + 0.5 * u[4], 8 + 0.3 * u[5]),
    )
    assert_allclose(prob["burst_margin"], 0.37473, atol=3e-6)


def test_three_constraints_by_hand():
    prob = run(formulas.ThreeConstraint(), x=(4, 3))
    expected = [48 / 20 - 1, 4 / 30 + 121 / 120 - 1, 80 / 45 - 1]
    assert_allclose([prob[name].item() for name in ("g1", "g2", "g3")], expected)
    assert_allclose(run(MODELS["power"](), x=(4, 3))["g3"], 80 / 61 - 1)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_fractional_power_fails_only_at_the_negative_point():
    prob = run(MODELS["power"](num_nodes=2), x=[(-0.1, 3), (4, 3)])
    assert np.isnan(prob["g3"]).tolist() == [True, False]


@pytest.mark.parametrize("mode", ["g1", "g2"])
def test_the_planes_pass_through_their_design_points_at_the_optimum(mode):
    (row,) = [row for row in ref.OPTIMA if row.name == "uniform-linear"]
    x = row.form_design + 2 * stats.norm.cdf(ref.UNIFORM_LINEAR_PMA_POINTS[mode]) - 1
    assert_allclose(run(formulas.TwoPlanes(), x=x)[mode], 0, atol=3e-6)


def test_the_cantilever_follows_beam_theory():
    inputs = scattered(formulas.Cantilever)
    (width, height), (vertical, lateral), length = inputs["d"], inputs["load"], 100
    strong, weak = width * height**3 / 12, height * width**3 / 12
    stress = length * (vertical * height / strong + lateral * width / weak) / 2
    tip = length**3 / (3 * inputs["modulus"]) * np.hypot(vertical / strong, lateral / weak)
    prob = run(formulas.Cantilever(), **inputs)
    assert_allclose(prob["reserve"], inputs["strength"] - stress)
    assert_allclose(prob["deflection"], tip)


def test_the_short_column_follows_the_published_formula():
    inputs = scattered(formulas.ShortColumn)
    f, (m1, m2), fy, (b, h) = inputs.values()
    g = 1 - 4 * m1 / (b * h**2 * fy) - 4 * m2 / (b**2 * h * fy) - (f / (b * h * fy)) ** 2
    assert_allclose(run(formulas.ShortColumn(), **inputs)["g"], g)


def test_the_eccentric_column_follows_the_published_formulas():
    p, modulus, r, t, e, length = 5e4, 210e9, 0.08, 0.004, 3.1, 4.9
    k = np.sqrt(p / (modulus * np.pi * r**3 * t))
    secant = 1 / np.cos(length * k)
    prob = run(formulas.EccentricColumn(), section=(r, t), offset=e, length=length)
    stress = p / (2 * np.pi * r * t) * (1 + 0.02 * e * (r + t / 2) / r * secant)
    assert_allclose(1 - prob["g1"], stress / 2.5e8)
    assert_allclose(1 - prob["g2"], 4 * p * length**2 / (np.pi**3 * modulus * r**3 * t))
    assert_allclose(1 - prob["g3"], 0.01 * e * r / 0.25 * (1 / np.cos(k) - 1))


def test_ten_bar_deflection_at_the_means():
    assert_allclose(run(ten_bars())["deflection"], ref.TEN_BAR_DEFLECTION_AT_MEANS, atol=5e-5)


def test_ten_bar_design_point_lies_on_the_limit():
    # For independent normal variables, the gradient of pf in the means points at the design point.
    row = ANALYSES["ten-bar-reliability"]
    u = row.form_beta * np.array(row.form_gradient) / np.linalg.norm(row.form_gradient)
    assert_allclose(run(ten_bars(), area=2.5 + 0.5 * u)["deflection"], 18, atol=2e-5)


@pytest.mark.parametrize("row", [row for row in ref.OPTIMA if "-bar-" in row.name], ids=str)
def test_truss_volumes(row):
    symmetric = row.options.get("case") == 2
    truss = twenty_one_bars(symmetric=symmetric) if row.options else ten_bars()
    assert_allclose(truss.lengths @ row.true_design, row.true_cost, rtol=1e-4)


def test_twenty_one_bar_forces_and_work():
    area = scattered(twenty_one_bars)["area"]
    prob = run(twenty_one_bars(), area=area)
    assert_allclose(prob["stress"] * area, ref.TWENTY_ONE_BAR_FORCES, atol=0.5)
    work = -prob["deflection"][1::2] @ [10e3, 10e3, 16e3, 10e3, 10e3]  # nodes 3, 5, ..., 11
    assert_allclose(work, (prob["stress"] ** 2 * area) @ twenty_one_bars().lengths / 1e7)


def test_shared_areas_make_the_truss_symmetric():
    prob = run(MODELS["symmetric"](), **scattered(MODELS["symmetric"]))
    by_bay = prob["deflection"].reshape(5, 2)
    assert_allclose(by_bay, by_bay[::-1])


def test_frame_sway_at_the_means():
    assert_allclose(run(Frame())["sway"], ref.FRAME_SWAY_AT_MEANS, atol=5e-7)


def test_an_inclined_cantilever_follows_beam_theory():
    geometry = Geometry(nodes=[(0, 0), (3, 4)], members=[(1, 2)])
    along = 0.6 * geometry.unit(X, 2) + 0.8 * geometry.unit(Y, 2)
    across = -0.8 * geometry.unit(X, 2) + 0.6 * geometry.unit(Y, 2)
    tip = [along, across, geometry.unit(ROTATION, 2)]
    structure = Structure(
        springs=np.vstack([geometry.stretching(), *geometry.bending()]),
        loads=tip,
        responses=tip,
        supports=sum(geometry.unit(direction, 1) for direction in (X, Y, ROTATION)),
    )
    ea, ei, length = 7.0, 2.0, 5.0
    (flexibility,) = structure.respond(np.array([[ea, ei, 3 * ei]]) / length)
    expected = [
        [length / ea, 0, 0],
        [0, length**3 / (3 * ei), length**2 / (2 * ei)],
        [0, length**2 / (2 * ei), length / ei],
    ]
    assert_allclose(flexibility, expected, atol=1e-12)


def test_a_mechanism_is_a_failed_run():
    with pytest.raises(om.AnalysisError, match="mechanism"):
        run(ten_bars(), area=0.0)


def test_every_benchmark_has_a_function_and_reference_values():
    assert set(problems.names()) == {row.name for row in [*ref.ANALYSES, *ref.OPTIMA]}
    functions = {name.removesuffix("-three-bay-five-storey") for name in problems.names()}
    assert {name.replace("_", "-") for name in problems.__all__} == functions | {"load", "names"}


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("cantilver", {}, "no benchmark named 'cantilver'. Did you mean 'cantilever'"),
        ("frame", {}, "Did you mean 'frame-three-bay-five-storey'"),
        ("three-constraint", {"marginal": "gumbel"}, "'normal' or 'uniform', not 'gumbel'"),
        ("short-column", {"loads": "C"}, "loads must be 'A' or 'B', not 'C'"),
        ("twenty-one-bar-truss", {"case": 3}, "case must be 1 or 2, not 3"),
        ("cubic", {"derivatives": "fd"}, "derivatives must be True or False, not 'fd'"),
        ("ten-bar-rbdo", {"start": (3, 3)}, "start must be one number or 10 of them"),
        ("cantilever", {"start": (2, 6)}, "start must lie between 0.1 and 5"),
        ("cantilever", {"start": (2, np.nan)}, "start must lie between 0.1 and 5"),
    ],
)
def test_bad_arguments_are_named(name, options, message):
    with pytest.raises(ValueError, match=message):
        problems.load(name, **options)
