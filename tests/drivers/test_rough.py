"""Drivers on models that are rounded, noisy, kinked, clipped or failing."""

import warnings
import zlib

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from rough_models import BEST, LIMIT, LOAD, TARGET, minimized, pf, rod, sized, spoiled
from scipy import optimize, stats
from support import group, problem

import rbdo_mdao as rb

NOISES = ["six digits", "single precision", "noise", "fresh noise", "tolerance", "remeshed"]
FIRST_ORDER = [rb.SAPDriver, rb.SORADriver, rb.SingleLoopDriver]


def solved(prob):
    """Return the design, once it has succeeded with no warning but a single one of noise."""
    with warnings.catch_warnings(record=True, action="always") as seen:
        assert prob.run_driver().success, prob.driver.message
    ours = [each.category for each in seen if issubclass(each.category, rb.ReliabilityWarning)]
    assert ours in ([], [rb.NoiseWarning])
    return prob.get_val("d")


@pytest.mark.parametrize("kind", NOISES)
def test_a_noisy_design_is_verified(kind):
    clean, rough = (sized(rod(spoiled(k)), rb.VerifiedDriver(disp=False)) for k in ("clean", kind))
    assert pf(solved(clean)) == approx(TARGET, rel=0.02)
    assert pf(solved(rough)) == approx(TARGET, rel=0.03)


@pytest.mark.parametrize("driver", FIRST_ORDER)
@pytest.mark.parametrize("kind", NOISES)
@pytest.mark.parametrize("start", [150.0, 900.0])
def test_first_order_drivers_stop_at_the_noise_on_its_safe_side(kind, driver, start):
    excess = solved(sized(rod(spoiled(kind)), driver(disp=False), start)) / BEST - 1
    assert -1e-3 < excess < 4.5e-3


def test_the_reserve_covers_a_worst_case_that_noisy_slopes_misplace():
    """A misplaced worst case always overstates the index, and the more so in many variables."""

    def true_index(seed):
        way = np.linalg.qr(np.random.default_rng(seed).standard_normal((12, 12)))[0][0]

        def model(u, d):
            noise = np.random.default_rng(zlib.crc32(np.r_[u, d].tobytes())).uniform(-1e-3, 1e-3)
            return {"stress": np.exp(0.1 * way @ u) / d[0] * (1 + noise)}

        rel = rb.ReliabilityGroup(rb.FunctionModel(model, {"stress": ()}))
        rel.add_random("u", rb.Normal(mean=np.zeros(12), std=1))
        rel.add_parameter("d", np.full(1, 2.0))
        rel.add_failure_mode("stress", upper=1, beta=3)
        prob = minimized(
            rel, rb.SAPDriver(disp=False), "sum(d)", np.full(1, 2.0), lower=0.5, upper=9
        )
        with warnings.catch_warnings(action="ignore"):  # Noise may stall the last search.
            return np.log(prob.get_val("d").item()) / 0.1 if prob.run_driver().success else np.nan

    indices = np.array([true_index(seed) for seed in range(20)])
    assert np.sum(indices < 3) <= 1
    assert np.sum(indices < 3.2) >= 17


@pytest.mark.parametrize("driver", [rb.SAPDriver, rb.VerifiedDriver])
@pytest.mark.parametrize("kind", [kind for kind in NOISES if kind != "tolerance"])
def test_exact_derivatives_of_a_noisy_output_are_kept(kind, driver):
    def jacobian(load, area):
        return {("stress", "load"): 1 / area, ("stress", "area"): -load / area**2}

    prob = sized(rod(spoiled(kind), jacobian), driver(disp=False))
    assert solved(prob) == approx(BEST, rel=3e-3)
    assert prob.model.rel.calls.gradients > 2


@pytest.mark.parametrize("driver", [rb.SAPDriver, rb.VerifiedDriver])
@pytest.mark.parametrize("kind", ["six digits", "noise", "fresh noise"])
def test_a_study_whose_objective_and_nominal_constraint_are_noisy_too(kind, driver):
    ratio = spoiled(kind)

    class Rod(om.ExplicitComponent):
        def setup(self):
            for name, value in {"load": 50e3, "d": 600.0, "length": 3.0}.items():
                self.add_input(name, value)
            for name in ("stress", "mass", "reach"):
                self.add_output(name)

        def compute(self, inputs, outputs):
            load, area, length = (inputs[name].item() for name in ("load", "d", "length"))
            outputs["stress"], outputs["mass"] = ratio(load, area), ratio(area * length, 100)
            outputs["reach"] = ratio(length**2, 2)

    def make_problem():
        prob = om.Problem(reports=False)
        prob.model.add_subsystem("rod", Rod(), promotes=["*"])
        prob.model.add_design_var("d", lower=100, upper=1000, ref=100)
        prob.model.add_design_var("length", lower=1, upper=5)
        prob.model.add_objective("mass")
        prob.model.add_constraint("stress", upper=LIMIT, ref=LIMIT)
        prob.model.add_constraint("reach", lower=2)
        return prob

    study = rb.ReliabilityProblem(
        rb.OpenMDAOModel(make_problem, derivatives="fd"), driver(disp=False)
    )
    study.add_random("load", rb.Lognormal(cov=0.15))
    study.add_random("d", rb.Lognormal(cov=0.04))
    study.require("stress", pf=TARGET)
    assert solved(study.setup()) == approx(BEST, rel=3e-3)
    assert study.get_val("length") == approx(2, rel=3e-3)


@pytest.mark.slow
def test_fresh_noise_is_part_of_the_probability():
    rng = np.random.default_rng(1)
    variables = {"r": rb.Normal(mean=8, std=1), "s": rb.Normal(mean=4, std=1)}
    rel = group(
        lambda r, s: r - s + 0.7 * rng.standard_normal(), variables, rb.MonteCarlo(samples=100)
    )
    with warnings.catch_warnings(action="ignore"):
        found = rb.verify(problem(rel), rtol=0.15)["g"]
    assert found.pf == approx(stats.norm.sf(4 / np.sqrt(2.49)), rel=0.2)


@pytest.mark.parametrize("broken", [np.nan, 10 * LIMIT], ids=["fails", "jumps"])
@pytest.mark.parametrize("share", [0.4, 3.0])
@pytest.mark.parametrize("learn", [True, False])
def test_a_design_keeps_clear_of_where_the_model_fails_or_jumps(broken, share, learn):
    """The model breaks below an area, which for the greater share is what limits the design."""
    sizes = stats.lognorm(np.sqrt(np.log1p(0.04**2)), scale=1 / np.hypot(1, 0.04))
    least = BEST * sizes.ppf(share * TARGET)

    def true_pf(d):
        above = sizes.expect(lambda a: LOAD.sf(LIMIT * a * d), lb=least / d, ub=1.5)
        return sizes.cdf(least / d) + above

    rel = rod(lambda load, area: load / area if area > least else broken)
    prob = sized(rel, rb.VerifiedDriver(disp=False, learn=learn))
    assert true_pf(solved(prob).item()) == approx(TARGET, rel=0.03)


@pytest.mark.parametrize("driver", [*FIRST_ORDER, rb.VerifiedDriver])
@pytest.mark.slow
def test_every_branch_of_a_greatest_stress_is_held(driver):
    def stress(loads, d):
        return {"stress": np.max(loads / d)}

    rel = rb.ReliabilityGroup(rb.FunctionModel(stress, "stress"))
    rel.add_random("loads", rb.Normal(mean=[1.0, 2.0, 3.0], cov=0.1))
    rel.add_parameter("d", np.full(3, 6.0))
    rel.add_failure_mode("stress", upper=1, beta=3)
    prob = minimized(rel, driver(disp=False), "sum(d)", np.full(3, 6.0), lower=0.5, upper=9)
    assert prob.run_driver().success
    means = np.array([1, 2, 3])
    indices = (prob.get_val("d") / means - 1) / 0.1
    if driver is not rb.VerifiedDriver:
        assert indices == approx(3, abs=0.01)
        return
    union = {"type": "eq", "fun": lambda b: 3 + stats.norm.ppf(1 - stats.norm.cdf(b).prod())}
    best = optimize.minimize(lambda b: means @ (1 + 0.1 * b), [3.3] * 3, constraints=union)
    assert 1 - stats.norm.cdf(indices).prod() == approx(stats.norm.sf(3), rel=0.03)
    assert prob.get_val("m") == approx(best.fun, rel=2e-3)


def with_hidden_branch(u, turn):
    """The second leads neither at the centre nor at the first's worst case, yet reaches 1.635."""
    return max(1 + 0.2 * u[0], 0.9 + 0.245 * (np.cos(turn) * u[0] + np.sin(turn) * u[1]))


def two_sizes(function, outputs, driver):
    rel = rb.ReliabilityGroup(rb.FunctionModel(function, outputs))
    rel.add_random("u", rb.Normal(mean=np.zeros(3), std=1))
    rel.add_parameter("d", np.full(2, 3.0))
    for name in outputs:
        rel.add_failure_mode(name, upper=1, beta=3)
    return solved(minimized(rel, driver(disp=False), "sum(d)", np.full(2, 3.0), lower=0.5, upper=9))


@pytest.mark.parametrize("driver", FIRST_ORDER)
@pytest.mark.parametrize("turn", [0.45, -0.7])
def test_an_output_with_one_kink_is_probed_for_more(driver, turn):
    def model(u, d):
        return {"stress": max(with_hidden_branch(u, turn) / d[0], (1 + 0.1 * u[2]) / d[1])}

    assert two_sizes(model, {"stress": ()}, driver) == approx([1.635, 1.3], rel=1e-3)


@pytest.mark.parametrize("driver", FIRST_ORDER)
def test_a_kink_in_one_output_earns_probes_for_another(driver):
    def model(u, d):
        sag = max((1 + 0.1 * u[2]) / d[1], (1.3 + 0.1 * u[0]) / d[0])
        return {"stress": with_hidden_branch(u, -0.7) / d[0], "sag": sag}

    assert two_sizes(model, {"stress": (), "sag": ()}, driver) == approx([1.635, 1.3], rel=1e-3)


@pytest.mark.parametrize("driver", FIRST_ORDER)
def test_a_branch_that_shows_only_in_another_modes_runs_is_held(driver):
    def model(u, d):
        return {"stress": with_hidden_branch(u, 0.9) / d[0], "sag": (1 + 0.1 * u[1]) / d[1]}

    assert two_sizes(model, {"stress": (), "sag": ()}, driver) == approx([1.635, 1.3], rel=1e-3)


@pytest.mark.parametrize("driver", FIRST_ORDER)
def test_a_branch_that_leads_only_at_the_medians_earns_probes(driver):
    """Its slope there foretells nothing worse than the known branch, but it curves up."""

    def model(u, d):
        stress = max(0.7 + 0.3 * u[0], 1 + 0.17 * u[0] + 0.05 * u[2] + 0.06 * u[1] ** 2)
        return {"stress": stress / d[0], "sag": (1 + 0.1 * u[2]) / d[1]}

    highest = 1 + (0.17**2 + 0.05**2) / (4 * 0.06) + 0.06 * 3**2
    assert two_sizes(model, {"stress": (), "sag": ()}, driver) == approx([highest, 1.3], rel=1e-3)


@pytest.mark.parametrize("driver", FIRST_ORDER)
@pytest.mark.parametrize("kinked", [False, True])
def test_a_hidden_branch_is_held_though_the_model_fails_just_past_its_limit(driver, kinked):
    """Another mode's run leads to the branch, or else a probe that a known kink has earned."""

    def model(u, d):
        stress = with_hidden_branch(u, -0.7 if kinked else 0.9) / d[0]
        sag = (1 + 0.1 * u[1 + kinked]) / d[1]
        found = {"stress": max(stress, sag)} if kinked else {"stress": stress, "sag": sag}
        return {name: own if stress < 1.01 else np.nan for name, own in found.items()}

    outputs = {"stress": ()} if kinked else {"stress": (), "sag": ()}
    with warnings.catch_warnings(action="ignore"):
        assert two_sizes(model, outputs, driver) == approx([1.635, 1.3], rel=2e-3)


@pytest.mark.parametrize("driver", [*FIRST_ORDER, rb.VerifiedDriver])
def test_a_size_that_only_the_models_failure_limits_is_kept_clear_of_it(driver):
    """No worst case leads toward the failure. Only a refused step shows it."""

    def model(load, d):
        return {"stress": load / d[0] if d[1] > 1 else np.nan}

    rel = rb.ReliabilityGroup(rb.FunctionModel(model, "stress"))
    rel.add_random("load", rb.Normal(mean=1, std=0.1))
    rel.add_random("d", rb.Normal(mean="d", std=[0.01, 0.05]))
    rel.add_failure_mode("stress", upper=1, beta=3)
    prob = minimized(rel, driver(disp=False), "sum(d)", np.full(2, 3.0), lower=0.1)
    with warnings.catch_warnings(action="ignore"):
        assert prob.run_driver().success, prob.driver.message
    indices = (prob.get_val("d") - 1) / [np.hypot(0.1, 0.01), 0.05]
    if driver is rb.VerifiedDriver:
        assert 1 - stats.norm.cdf(indices).prod() == approx(stats.norm.sf(3), rel=0.03)
    else:
        assert indices == approx(3, abs=0.02)


@pytest.mark.parametrize("driver", [rb.SORADriver, rb.SingleLoopDriver, rb.VerifiedDriver])
@pytest.mark.parametrize("clip", [min, max])
def test_a_clipped_output_gives_no_success_and_is_named(driver, clip):
    prob = sized(rod(lambda load, area: clip(load / area, LIMIT)), driver(disp=False), 300.0)
    with warnings.catch_warnings(action="ignore"):
        assert not prob.run_driver().success
    assert "sits exactly on its limit of 250" in prob.driver.message


def test_mpss_designs_dimensions_that_hardly_scatter():
    """The bar's length has a scatter of 0.01%, and trades stress for mass."""

    def stress(x):
        return {"stress": x[:, 0] * np.hypot(1, 1 / x[:, 2]) / x[:, 1]}

    def solve(driver):
        rel = rb.ReliabilityGroup(rb.FunctionModel(stress, "stress", vectorized=True))
        rel.add_random("x", rb.Normal(mean="d", cov=[0.1, 0.03, 1e-4]))
        rel.add_failure_mode("stress", upper=1, beta=3)
        mass, start = "d[1] * (1 + d[2]**2)**0.5", np.array([1, 1.3, 2.5])
        return solved(minimized(rel, driver, mass, start, lower=0.2, upper=5, indices=[1, 2]))

    found = solve(rb.MPSSDriver(disp=False))
    assert found[2] == approx(1, rel=0.05)  # The angle of 45 degrees, whatever the scatter.
    assert found[1] == approx(solve(rb.SAPDriver(disp=False))[1], rel=0.03)


def test_every_violated_constraint_is_named_when_no_design_is_feasible():
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda r, d: {"g": r * d - 2}, {"g": (2,)}))
    rel.add_random("r", rb.Normal(mean=1, cov=0.1))
    rel.add_parameter("d", np.ones(2))
    rel.add_failure_mode("g", beta=3)
    prob = minimized(rel, rb.SAPDriver(disp=False), "sum(d)", np.ones(2), lower=0.5, upper=2.5)
    prob.model.add_constraint("d", lower=3)
    with pytest.warns(rb.ConvergenceWarning, match="no feasible design"):
        assert not prob.setup().run_driver().success
    assert "'d'" in prob.driver.message and "g:margin'" in prob.driver.message
