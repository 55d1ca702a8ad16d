"""A method and a surrogate of a user's own, written with public names alone."""

import numpy as np
import pytest
from pytest import approx
from scipy.special import ndtr
from support import differences, group, problem, sized, standard

import rbdo_mdao as rb
from rbdo_mdao.protocols import Answer, Method, Predictor, Surrogate

LAWS = {"r": rb.Lognormal(mean="d", cov=0.1), "s": rb.Lognormal(mean=5, cov=0.2)}


def true_index(d):
    spreads = np.log1p([0.1**2, 0.2**2])
    return (np.log(d / 5) + (spreads[1] - spreads[0]) / 2) / np.sqrt(spreads.sum())


class HasoferLind:
    def analyse(self, limit, target):
        u = np.zeros(limit.size)
        for _ in range(30):
            slope = limit.gradient(u)
            beta = (limit.values(u[None])[0] - slope @ u) / np.linalg.norm(slope)
            u = -beta * slope / np.linalg.norm(slope)
        return Answer(beta, lambda: limit.sensitivity(u) / np.linalg.norm(slope), design_point=u)


class Answering:
    def __init__(self, answer):
        self.analyse = answer


class Plane(Predictor):
    def __init__(self, runs, tilt):
        terms = np.c_[np.ones(len(runs.points)), runs.points]
        self.coefficients = np.linalg.lstsq(terms, runs.values, rcond=None)[0]
        self.coefficients[1] *= tilt

    def values(self, points):
        return self.coefficients[0] + points @ self.coefficients[1:]


class Planes:
    def __init__(self, tilt=1.0):
        self.tilt, self.seen = tilt, []

    def fit(self, runs, earlier):
        self.seen.append(runs)
        return Plane(runs, self.tilt)


def test_a_users_method_gives_the_outputs_and_their_partials():
    rel = group(lambda r, s: r - s, LAWS, method := HasoferLind())
    prob = problem(rel, d=10.0)
    prob.run_model()
    assert prob["g:beta"] == approx(true_index(10.0), rel=1e-6)
    assert rel.result("g").method is method and "HasoferLind, converged" in str(rel.result("g"))
    total = prob.compute_totals("g:pf", "d", return_format="array")
    assert total == approx(differences(prob, "g:pf", "d"), rel=1e-4)


@pytest.mark.parametrize("driver", [rb.SAPDriver, rb.VerifiedDriver])
def test_a_users_method_serves_a_driver(driver):
    laws = LAWS | {"r": rb.Lognormal(mean=1, cov=0.1)}
    rel = group(lambda d, r, s: d * r - s, laws, HasoferLind(), beta=3)
    prob = sized(rel, driver(disp=False), 12.0, lower=1.0)
    assert true_index(prob["d"].item()) == approx(3, abs=0.01)


def test_a_users_method_may_be_named_by_a_system_and_build_on_ours():
    model = rb.FunctionModel(lambda u: {"g": [3, 3.2] - u}, "g")
    rel = rb.ReliabilityGroup(model)
    rel.add_random("u", standard(2)["u"])
    rel.add_failure_mode("g")
    rel.add_failure_system("any", ["g"], method=Answering(rb.FORM().analyse))
    problem(rel).run_model()
    assert rel.result("any").pf == approx(1 - ndtr(3) * ndtr(3.2), rel=1e-3)


@pytest.mark.parametrize("ours", [rb.FORM, rb.SORM, rb.LineSampling, rb.Kriging, rb.GPCE])
def test_our_methods_follow_the_protocol(ours):
    assert isinstance(ours(), Method)
    prob = problem(group(lambda r, s: r - s, LAWS, Answering(ours().analyse)), d=10.0)
    prob.run_model()
    assert prob["g:beta"] == approx(true_index(10.0), abs=0.02)


def test_a_users_doubt_is_passed_on_and_a_wrong_answer_is_named():
    def run(answer):
        problem(group(lambda r, s: r - s, LAWS, Answering(lambda *_: answer)), d=10.0).run_model()

    with pytest.warns(rb.ConvergenceWarning, match="it went in circles"):
        run(Answer(3.0, np.zeros, converged=False, message="it went in circles"))
    with pytest.raises(TypeError, match=r"Answering.analyse returned 3.0; return an"):
        run(3.0)


@pytest.mark.parametrize("tilt", [1.0, 0.7, -1.0], ids=["right", "poor", "wrong"])
def test_a_users_surrogate_costs_runs_but_no_truth_if_it_is_poor(tilt):
    rel = group(lambda u: 3 - u[:, 0] + 0.02 * u[:, 1] ** 2, standard(2), vectorized=True)
    surrogate = Planes(tilt)
    assert isinstance(surrogate, Surrogate)
    found = rb.verify(problem(rel), surrogate=surrogate)["g"]
    z, weights = np.polynomial.hermite_e.hermegauss(40)
    assert surrogate.seen and found.converged
    assert found.pf == approx(weights @ ndtr(-3 - 0.02 * z**2) / weights.sum(), rel=0.08)


def test_what_is_no_surrogate_is_refused():
    with pytest.raises(TypeError, match="surrogate='kriging' is not valid"):
        rb.verify(problem(group(lambda u: 3 - u[0], standard(2))), surrogate="kriging")


def test_runs_left_in_a_journal_train_the_model_and_the_new_study_still_replays():
    def study(seed):
        model = rb.FunctionModel(lambda u: {"g": 3 - u[0] - 0.1 * u[1]}, "g")
        rel = rb.ReliabilityGroup(model, journal="runs.db")
        rel.add_random("u", standard(2)["u"])
        rel.add_failure_mode("g")
        found = rb.verify(problem(rel), seed=seed, surrogate=(surrogate := Planes()))["g"]
        return found.interval, rel.calls.values, {*surrogate.seen[0].values.ravel()}

    first, second, again, first_again = map(study, (0, 1, 1, 0))
    assert second[2] > first[2] and len(second[2]) > 1.5 * len(first[2])
    for original, replay in ((second, again), (first, first_again)):
        assert replay[0] == original[0] and replay[1] <= 8  # Those check the model.
