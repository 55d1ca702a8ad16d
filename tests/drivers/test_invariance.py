"""The units, the origin and the order in which a problem is stated change no optimum or verdict."""

import warnings
from dataclasses import dataclass

import numpy as np
import openmdao.api as om
import pytest
from pytest import approx
from scipy import optimize

import rbdo_mdao as rb

BETA, SIZES, STRESSES = 3.0, 3, 2
SCATTER = np.array([0.12, 0.06])
DRIVERS = [rb.SAPDriver, rb.SORADriver, rb.SingleLoopDriver, rb.VerifiedDriver]


@dataclass
class Statement:
    """A user's quantity is `factor * (ours + shift)`, for the sizes, the outputs and the cost."""

    size_factor: np.ndarray | float = 1.0
    size_shift: np.ndarray | float = 0.0
    output_factor: np.ndarray | float = 1.0
    output_shift: np.ndarray | float = 0.0
    cost_factor: float = 1.0
    cost_shift: float = 0.0
    reverse: bool = False


def statement(kind, rng):
    def factors(size=None):
        return 10 ** rng.uniform(-6, 6, size)

    def shifts(size=None):
        return rng.choice([-1, 1], size) * 10 ** rng.uniform(1, 4, size)

    return {
        "scaled sizes": Statement(size_factor=factors(SIZES)),
        "shifted sizes": Statement(size_shift=shifts(SIZES)),
        "scaled constraints": Statement(output_factor=factors(STRESSES + 1)),
        "shifted constraints": Statement(output_shift=shifts(STRESSES + 1)),
        "scaled cost": Statement(cost_factor=factors()),
        "shifted cost": Statement(cost_shift=shifts()),
        "reordered": Statement(reverse=True),
    }[kind]


class Bracket:
    """Two lognormal stresses and a sag that does not scatter, each a product of powers of sizes."""

    def __init__(self, seed, largest=6.0):
        rng = np.random.default_rng(seed)
        self.powers = rng.uniform(0.1, 0.5, (STRESSES + 1, SIZES)) + np.eye(SIZES)
        self.loadings = np.r_[rng.uniform(0.3, 1.2, (STRESSES, 2)), np.zeros((1, 2))]
        self.prices, self.start = rng.uniform(0.7, 1.4, SIZES), rng.uniform(0.4, 1, SIZES) * largest
        self.bounds = 0.1, largest

    def best(self):
        """In the logarithms of the sizes every constraint is linear, and first order is exact."""
        needed = BETA * np.linalg.norm(self.loadings * SCATTER, axis=1)
        found = optimize.minimize(
            lambda y: self.prices @ np.exp(y),
            np.ones(SIZES),
            method="SLSQP",
            constraints=optimize.LinearConstraint(self.powers, needed),
            tol=1e-12,
        )
        return np.exp(found.x)

    def solve(self, driver, how):
        """Return whether the driver succeeds, and its design in our own terms."""
        factor, shift = np.ones(SIZES) * how.size_factor, np.ones(SIZES) * how.size_shift
        limits = np.ones(STRESSES + 1) * how.output_factor * (1 + how.output_shift)
        order = list(range(SIZES))[:: -1 if how.reverse else 1]

        def ours(stated):
            return np.array([np.ravel(stated[f"d{i}"])[0] for i in range(SIZES)]) / factor - shift

        def bracket(inputs):
            sizes, loads = ours(inputs), np.r_[inputs["load0"], inputs["load1"]]
            usage = np.exp(self.loadings @ np.log(loads) - self.powers @ np.log(sizes))
            cost = how.cost_factor * (self.prices @ sizes + how.cost_shift)
            return np.r_[how.output_factor * (usage + how.output_shift), cost]

        inputs, outputs = [f"d{i}" for i in order], ["y0", "y1", "y2", "cost"]
        loads = [f"load{i}" for i in order if i < 2]

        class Physics(om.ExplicitComponent):
            def setup(self):
                for name in inputs + loads:
                    self.add_input(name)
                for name in outputs:
                    self.add_output(name)
                self.declare_partials("*", "*", method="cs")

            def compute(self, given, found):
                for name, value in zip(outputs, bracket(given), strict=True):
                    found[name] = value

        def make_problem():
            prob = om.Problem(reports=False)
            prob.model.add_subsystem("physics", Physics(), promotes=["*"])
            for i in order:
                lower, upper = (factor[i] * (end + shift[i]) for end in self.bounds)
                prob.model.add_design_var(f"d{i}", lower=lower, upper=upper)
                prob.model.add_constraint(f"y{i}", upper=limits[i])
            prob.model.add_objective("cost")
            prob.setup()
            for i in order:
                prob.set_val(f"d{i}", factor[i] * (self.start[i] + shift[i]))
            return prob

        study = rb.ReliabilityProblem(make_problem, driver(disp=False))
        for i in (i for i in order if i < STRESSES):
            study.add_random(f"load{i}", rb.Lognormal(mu=0, sigma=SCATTER[i]))
            study.require(f"y{i}", beta=BETA)
        return study.setup().run_driver().success, ours(study), study.driver.message


KINDS = [
    "scaled sizes",
    "shifted sizes",
    "scaled constraints",
    "shifted constraints",
    "scaled cost",
    "shifted cost",
    "reordered",
]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("seed", "driver"), list(enumerate(DRIVERS)))
def test_the_optimum(kind, seed, driver):
    bracket = Bracket(seed)
    success, sizes, message = bracket.solve(driver, statement(kind, np.random.default_rng(seed)))
    assert success, message
    assert sizes == approx(bracket.best(), rel=2e-3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("seed", "driver"), list(enumerate(DRIVERS[::3])))
def test_the_verdict_that_no_design_is_feasible(kind, seed, driver):
    bracket = Bracket(seed, largest=1.05)
    with warnings.catch_warnings(action="ignore", category=rb.ConvergenceWarning):
        success, _, message = bracket.solve(driver, statement(kind, np.random.default_rng(seed)))
    assert not success
    assert "no feasible design" in message
