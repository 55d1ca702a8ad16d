"""Random fields, against plain sampling of the whole covariance."""

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from run_counts import note_runs
from scipy import stats
from support import differences, problem

import rbdo_mdao as rb

KERNELS = {
    "squared-exponential": lambda r: np.exp(-(r**2)),
    "exponential": lambda r: np.exp(-r),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
}


def weighted(weights, bound, jacobian=False):
    slopes = (lambda w: {("y", "w"): weights}) if jacobian else None
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda w: {"y": weights @ w}, "y", slopes))
    rel.add_failure_mode("y", upper=bound)
    return rel


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_weighted_sum_over_a_plate(kernel):
    rng = np.random.default_rng(0)
    points, weights, lengths = rng.random((150, 2)), rng.random(150), np.array([0.5, 2.0])
    rho = KERNELS[kernel](np.linalg.norm((points[:, None] - points) / lengths, axis=2))
    rel = weighted(weights, 3 * np.sqrt(weights @ rho @ weights), jacobian=True)
    rel.add_random_field("w", rb.Normal(mean=0, std=1), points, lengths, kernel)
    problem(rel).run_model()
    result = rel.result("y")
    assert result.beta == approx(3, rel=1e-3)
    worst = 3 * rho @ weights / np.sqrt(weights @ rho @ weights)
    assert result.design_point["w"] == approx(worst, abs=0.02)
    assert result.importance["w"].sum() == approx(1)


def test_a_field_of_five_thousand_points():
    t = np.linspace(0, 10, 5000)
    rel = rb.ReliabilityGroup(rb.FunctionModel(lambda w: {"y": np.log(w).mean()}, "y"))
    rel.add_random_field("w", rb.Lognormal(mu="level", sigma=1), t, length=2)
    rel.add_failure_mode("y", upper=2)
    prob = problem(rel, level=0.5)
    prob.run_model()
    std = np.sqrt(np.exp(-(((t[::5, None] - t[::5]) / 2) ** 2)).mean())
    assert prob["y:beta"] == approx(1.5 / std, rel=1e-3)
    note_runs(rel.calls.values)


@pytest.mark.parametrize("law", [rb.Normal(mean=5, std=1), rb.Lognormal(mean=5, std=1)], ids=type)
def test_a_correlation_that_is_singular_to_round_off(law):
    t = np.linspace(0, 10, 41)
    rho = np.exp(-(((t[:, None] - t) / 2) ** 2))
    rel = rb.ReliabilityGroup(
        rb.FunctionModel(lambda w: {"y": w.mean(1)}, {"y": ()}, vectorized=True)
    )
    rel.add_random("w", type(law)(mean=np.full(41, 5.0), std=1))
    rel.correlate(["w"], rho)
    rel.add_moments("y", method=rb.MonteCarlo(samples=2**15))
    prob = problem(rel)
    prob.run_model()
    assert (prob["y:mean"].item(), prob["y:std"].item()) == approx((5, rho.mean() ** 0.5), rel=2e-3)


def test_a_load_process_over_a_life():
    t = np.linspace(0, 10, 50)
    model = rb.FunctionModel(lambda r, w: {"g": r[:, None] - w}, {"g": 50}, vectorized=True)
    rel = rb.ReliabilityGroup(model)
    rel.add_random("r", rb.Normal(mean=9.5, std=1))
    rel.add_random_field("w", rb.Normal(mean=5, std=1), t, 2)
    rel.add_failure_mode("g")
    rel.add_failure_system("life", ["g"])
    rng, rho = np.random.default_rng(0), np.exp(-(((t[:, None] - t) / 2) ** 2))
    peaks = rng.multivariate_normal(
        np.full(50, 5), rho, 100_000, method="eigh", check_valid="ignore"
    )
    assert rb.verify(problem(rel), learn=False)["life"].pf == approx(
        stats.norm.cdf(peaks.max(1) - 9.5).mean(), rel=0.08
    )


@pytest.mark.parametrize("derivatives", ["auto", "fd"])
def test_a_designed_field_in_a_study(derivatives):
    def make():
        prob = om.Problem(reports=False)
        bar = om.ExecComp(["sag = sum(1 / t)", "mass = sum(t)"], t={"val": np.ones(12)})
        prob.model.add_subsystem("bar", bar, promotes=["*"])
        prob.model.add_design_var("t", lower=0.2, upper=9)
        prob.model.add_objective("mass")
        prob.model.add_constraint("sag", upper=12)
        return prob

    model = rb.OpenMDAOModel(make, derivatives=derivatives)
    study = rb.ReliabilityProblem(model, rb.VerifiedDriver(disp=False))
    study.add_random_field("t", rb.Normal(cov=0.05), np.arange(12), 6)
    study.require("sag", pf=0.01)
    assert study.setup().run_driver().success
    rho = np.exp(-(((np.arange(12)[:, None] - np.arange(12)) / 6) ** 2))
    z = np.random.default_rng(0).multivariate_normal(np.zeros(12), rho, 10**6, check_valid="ignore")
    assert np.mean((1 / (study["t"] * (1 + 0.05 * z))).sum(1) > 12) == approx(0.01, rel=0.05)
    assert study.nominal()["t"] == approx(study["t"])


def test_partials_in_the_parameters_of_a_field():
    rel = weighted(np.linspace(1, 2, 20), 45, jacobian=True)
    rel.add_random_field("w", rb.Gumbel(mean="m", cov="c"), np.arange(20), 8)
    prob = problem(rel, m=1, c=0.15)
    prob.run_model()
    for name in "mc":
        analytic = prob.compute_totals("y:beta", name, return_format="array")
        assert analytic == approx(differences(prob, "y:beta", name), rel=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.arange(9), -1), "length=-1 must be positive"),
        ((np.arange(9), 1, "gauss"), "kernel='gauss' is not known"),
        ((np.arange(9), 1, lambda r: 1 - r**2), "no valid correlation"),
        ((np.arange(1500), 0.1), "more than 1000 modes"),
        ((np.arange(60_000), 1), "at most 50,000 points"),
    ],
)
def test_a_field_that_cannot_be_is_refused(arguments, message):
    with pytest.raises(ValueError, match=f"Random field 'w'.*{message}"):
        weighted(None, 1).add_random_field("w", rb.Normal(mean=0, std=1), *arguments)
