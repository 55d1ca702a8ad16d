"""The probability that a wingbox fails, by a way that uses nothing from rbdo_mdao.

The strength only divides the stress. So each trimmed pull-up has a critical strength, and Weibull's
law gives its chance of failure exactly. The other inputs are sampled by importance: a linear fit to
the logarithms of the stresses picks the pull-ups that matter, and the true model flies them. A poor
fit widens the standard error, but does not bias the total.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats
from wingbox_deterministic import MODULUS, make_problem

#: What a design fixes. Each aircraft finds its own `fuel`, and each pull-up its own `alpha`.
DESIGN = ["twist", "t_over_c", "skin", "spar"]
RHO = 100  # of the KS function
POOL = 2**17  # points at which the fit is evaluated


class Check(NamedTuple):
    pf: float
    error: float  # the standard error of pf
    elements: np.ndarray  # the pf of each element's own stresses, with no KS, from tip to root
    runs: int  # trimmed pull-ups


def gumbel(mean, cov):
    scale = mean * cov * np.sqrt(6) / np.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def weibull(mean, cov):
    shape = optimize.brentq(
        lambda k: stats.weibull_min(k).std() / special.gamma(1 + 1 / k) - cov, 1, 99
    )
    return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))


def lognormal(mean, cov):
    return stats.lognorm(np.sqrt(np.log1p(cov**2)), scale=mean / np.sqrt(1 + cov**2))


LOAD_FACTOR, STRENGTH, STIFFNESS = gumbel(2.2, 0.08), weibull(480, 0.06), lognormal(MODULUS, 0.05)


def scatter(u):
    """Return the load factor, the modulus, and factors on drag, skin and spar, for normal rows."""
    panels = (u.shape[1] - 3) // 2
    mix = np.linalg.cholesky(0.5 + 0.5 * np.eye(panels))
    walls = [1 + 0.05 * each @ mix.T for each in np.hsplit(u[:, 3:], 2)]
    tail = stats.norm.sf(u[:, :2])
    load, modulus = LOAD_FACTOR.isf(tail[:, 0]), STIFFNESS.isf(tail[:, 1])
    return np.column_stack([load, modulus, 1 + 0.05 * u[:, 2], *walls])


def critical_strength(stress, aggregated):
    """Return the strength below which the wing fails, for each row of stresses."""
    strength = stress.max(axis=1)
    if not aggregated:
        return strength
    # KS is convex in the inverse of the strength, so Newton's method converges from this side.
    for _ in range(50):
        usage = stress / strength[:, None]
        terms = np.exp(RHO * (usage - 1))
        step = np.log(terms.sum(axis=1)) / RHO / np.average(usage, axis=1, weights=terms)
        strength = strength / (1 - step)
        if np.abs(step).max() < 1e-9:
            return strength
    raise RuntimeError("No strength brings the KS function to 1.")


def multiply(comp, name, factor):
    """Have a component multiply one of its outputs. Its partials are then wrong."""
    compute = comp.compute

    def multiplied(inputs, outputs):
        compute(inputs, outputs)
        outputs[name] *= factor

    comp.compute = multiplied


class PullUp:
    """A function from one row of `scatter` to the stresses (MPa) in the trimmed pull-up."""

    def __init__(self, design, small):
        self.design, self.small = design, small
        self.alpha, self.fuel = 5.0, 8.5e4  # Each solve starts where the last has ended.
        self.slope = -0.1  # of the trim in alpha, per degree

    def __call__(self, inputs):
        prob = make_problem(False, self.small, modulus=inputs[1])
        aircraft = prob.model.aircraft
        for name in DESIGN:
            prob.set_val(name, self.design[name])
        prob.set_val("load_factor", [1.0, inputs[0]])
        multiply(aircraft.cruise.total_perf.CL_CD, "CD", inputs[2])
        for wall, factors in zip(["skin", "spar"], np.split(inputs[3:], 2), strict=True):
            spline = getattr(aircraft.wing.wingbox_group, f"{wall}_thickness_bsp")
            multiply(spline, f"{wall}_thickness", factors)
        for point in aircraft.cruise, aircraft.pull_up:
            point.coupled.nonlinear_solver.options["atol"] = 1.0  # of forces near 1e6 N

        before = None
        for _ in range(20):
            prob.set_val("alpha", self.alpha)
            prob.set_val("fuel", self.fuel)
            prob.run_model()
            trim, gap = prob.get_val("trim").item(), abs(prob.get_val("fuel_gap").item())
            if max(abs(trim), gap) < 1e-5:
                return prob.get_val("pull_up.wing_perf.vonmises", units="MPa").flatten()
            if before and abs(before[1]) > 100 * before[2]:  # The fuel has hardly changed since.
                self.slope = (trim - before[1]) / (self.alpha - before[0])
            before = self.alpha, trim, gap
            self.alpha, self.fuel = self.alpha - trim / self.slope, prob.get_val("fuel_burn").item()
        raise RuntimeError(f"No angle trims the pull-up at {inputs}.")


def check(design, aggregated=True, small=False, samples=100, seed=0):
    """Return the `Check` of a design, which maps the names in `DESIGN` to their values."""
    fly, rng = PullUp(design, small), np.random.default_rng(seed)
    size = 3 + 2 * (4 if small else 10)

    # The fit, about a pull-up that is as hard as those that fail.
    centre = scatter(3.0 * np.eye(1, size))[0]
    base = np.log(fly(centre))
    slopes = [(np.log(fly(centre * np.exp(-0.03 * e))) - base) / -0.03 for e in np.eye(size)]

    # Its chances of failure in a large pool of pull-ups, which leans toward high loads.
    u = stats.qmc.MultivariateNormalQMC(np.zeros(size), seed=rng).random(POOL)
    leaning = stats.norm(2.5, 1.3)
    u[:, 0] = leaning.mean() + leaning.std() * u[:, 0]
    weight = stats.norm.pdf(u[:, 0]) / leaning.pdf(u[:, 0])
    pool = scatter(u)
    fitted = np.exp(base + np.log(pool / centre) @ slopes)
    chance = STRENGTH.cdf(critical_strength(fitted, aggregated))
    share = weight * chance

    # The true model, at points drawn in proportion to their share. Like loads follow one another.
    drawn = rng.choice(POOL, samples, p=share / share.sum())
    drawn = drawn[np.argsort(pool[drawn, 0])]
    stress = np.array([fly(inputs) for inputs in pool[drawn]])
    ratio = STRENGTH.cdf(critical_strength(stress, aggregated)) / chance[drawn]
    pf = share.mean() * ratio.mean()
    # The pool's error is taken as that of independent points, which overstates it for Sobol's.
    error = pf * np.hypot(stats.sem(ratio) / ratio.mean(), stats.sem(share) / share.mean())

    def by_element(rows):
        return STRENGTH.cdf(rows.reshape(len(rows), -1, 4).max(axis=2))

    # Each element's pf is that of the fit, times the true model's over the fit's in the sample.
    true, fit = (1 / chance[drawn] @ by_element(rows) for rows in [stress, fitted[drawn]])
    elements = weight @ by_element(fitted) / POOL * true / fit
    return Check(float(pf), float(error), elements, 1 + size + samples)
