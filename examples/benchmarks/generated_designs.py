"""Generated design problems whose true optimum is known: clean, rounded, noisy and failing.

Every output is a load times sums of products of powers of sizes and properties, or the greatest of
several such. A probability is then the mean of the load's own tail over the other inputs, which
SciPy's laws and Sobol points give to about 0.3%. The limits are set so that a chosen design is on
its targets, and the cost so that this design meets the conditions of optimality.
"""

import zlib

import numpy as np
import openmdao.api as om
from scipy import optimize, special, stats

import rbdo_mdao as rb

VARIANTS = ("clean", "rounded", "noise 1e-4", "noise 1e-3", "failing")
POINTS = 2**16


def unit_law(family, cov):
    """Return SciPy's law with a mean of 1."""
    if family == "Normal":
        return stats.norm(1, cov)
    if family == "Lognormal":
        return stats.lognorm(np.sqrt(np.log1p(cov**2)), scale=1 / np.hypot(1, cov))
    if family == "Gumbel":
        scale = cov * np.sqrt(6) / np.pi
        return stats.gumbel_r(1 - np.euler_gamma * scale, scale)
    shape = optimize.brentq(
        lambda k: special.gamma(1 + 2 / k) / special.gamma(1 + 1 / k) ** 2 - 1 - cov**2, 1, 500
    )
    return stats.weibull_min(shape, scale=1 / special.gamma(1 + 1 / shape))


class Design:
    """One problem. Inside, every input is in units of its mean at the optimum."""

    def __init__(self, seed, variant="clean"):
        rng, self.seed, self.variant = np.random.default_rng([seed, 1]), seed, variant
        self.inputs = int(np.exp(rng.uniform(np.log(2), np.log(21))))
        self.modes = int(np.exp(rng.uniform(0, np.log(min(11, 2 * self.inputs)))))
        self.sizes = int(rng.integers(1, min(self.inputs, 11)))
        self.active = int(rng.integers(1, min(self.sizes, self.modes) + 1))
        self.target = special.ndtr(-rng.uniform(2, 3.7))
        self._draw_inputs(rng)
        self._draw_outputs(rng)
        self.start = np.exp(rng.uniform(np.log(0.5), np.log(3), self.sizes))
        self.breaks = np.full(len(self.owners), np.inf)
        self._set_limits(rng)
        weights = rng.uniform(0.3, 1, self.active)
        if variant == "failing":
            self._let_fail(rng)
        steps = 1 + 1e-4 * np.eye(self.sizes)
        indices = [-special.ndtri(self.pf(d)[: self.active]) @ weights for d in steps]
        slopes = np.array(indices) + special.ndtri(self.target) * weights.sum()
        self.prices = slopes / slopes.sum()

    def __str__(self):
        kinds = ["kinked"] * self.kinked + ["curved"] * bool(self.bends.any())
        kinds += ["parameters"] * bool(self.fixed.any())
        return (
            f"{self.seed} {self.variant}: {self.inputs} inputs, {self.sizes} designed, "
            f"{self.active} of {self.modes} modes active, {' '.join(kinds)}"
        )

    def _draw_inputs(self, rng):
        sizes, others = self.sizes, self.inputs - 1 - self.sizes
        any_family = ["Normal", "Lognormal", "Gumbel", "Weibull"]
        self.families = [*rng.choice(any_family[:2], sizes), *rng.choice(any_family, others + 1)]
        self.covs = np.r_[
            rng.uniform(0.01, 0.05, sizes), rng.uniform(0.03, 0.1, others), rng.uniform(0.08, 0.22)
        ]
        self.laws = [unit_law(*pair) for pair in zip(self.families, self.covs, strict=True)]
        self.fixed = np.r_[rng.random(sizes) < rng.choice([0, 0, 0.6]), np.zeros(others, bool)]
        self.units = 10 ** rng.uniform(-3, 5, self.inputs)

    def _draw_outputs(self, rng):
        """The last branch belongs to no mode. It may be where the model fails."""
        self.kinked = bool(rng.random() < 0.3)
        counts = rng.integers(1, 5, self.modes) if self.kinked else np.ones(self.modes, int)
        counts[0] = max(counts[0], 2 * self.kinked)
        self.owners = np.r_[np.repeat(np.arange(self.modes), counts), -1]
        shape = (2, self.inputs - 1, len(self.owners))
        self.powers = rng.uniform(0.2, 1.2, shape) * (rng.random(shape) < 3 / (self.inputs + 2))
        self.powers[:, : self.sizes] *= -1
        self.powers[:, self.sizes :] *= rng.choice([-1, 1], (self.inputs - 1 - self.sizes, 1))
        governing, every = counts[: self.active].sum(), np.arange(len(self.owners) - 1)
        needed = np.arange(self.sizes)
        self.powers[:, needed, needed % governing] -= 0.5
        self.powers[:, every % self.sizes, every] -= 0.5
        self.load_powers = np.r_[rng.uniform(0.7, 1.3, every.size), rng.uniform(0.05, 0.6)]
        self.powers[:, -1, -1] -= 0.5
        # A bowl in some properties, as from an eccentricity, bends the limit toward the centre.
        ways = rng.standard_normal(shape[1:]) * (np.arange(shape[1]) >= self.sizes)[:, None]
        depths = rng.uniform(0, 0.09, shape[2]) * (rng.random() < 0.6)
        self.bends = ways * depths / (np.linalg.norm(ways, axis=0) + 1e-9) / self.covs[:-1, None]
        self.weights, self.limits = np.ones(shape[2]), np.ones(self.modes)
        self.output_units = 10 ** rng.uniform(-3, 8, self.modes)

    def _per_load(self, x):
        logs = np.log(x)
        return np.exp(logs @ self.powers).mean(axis=0) * (1 + (logs @ self.bends) ** 2)

    def _scatter(self, u):
        columns = [law.ppf(special.ndtr(z)) for law, z in zip(self.laws, u.T, strict=False)]
        return np.where(self.fixed, 1.0, np.maximum(np.transpose(columns), 1e-3))

    def _tails(self, responses, bounds):
        """Return the chance that the load takes each branch past its bound."""
        return self.laws[-1].sf((bounds / responses) ** (1 / self.load_powers))

    def _set_limits(self, rng):
        """Sample around every branch's design point, and bring each to its share of the target."""
        size, branches = self.inputs - 1, len(self.owners)
        index = -special.ndtri(self.target)
        slopes = np.log(self._per_load(self._scatter(np.eye(size))))
        slopes -= np.log(self._per_load(self._scatter(-np.eye(size))))
        lengths = np.hypot(np.linalg.norm(slopes, axis=0), 2 * self.load_powers * self.covs[-1])
        centres = (index * slopes / lengths).T
        u = special.ndtri(stats.qmc.Sobol(size, seed=self.seed).random(POINTS))
        spread = 1 + 0.5 / np.sqrt(size)
        counts = np.diff(np.linspace(0, POINTS, branches + 1).astype(int))
        u = spread * u + np.repeat(centres, counts, axis=0)
        squares = np.sum(u**2, axis=1)
        apart = squares[:, None] - 2 * u @ centres.T + np.sum(centres**2, axis=1)
        density = special.logsumexp(-apart / (2 * spread**2), b=counts, axis=1)
        self.masses = np.exp(-squares / 2 - density) * spread**size
        self._x = self._scatter(u)
        shares = rng.uniform(0.3, 1, branches)
        self.weights = 1 / self._bounds_for(shares * self.target)
        self._wanted = self.target * 10 ** -rng.uniform(0.4, 3, self.modes)
        self._wanted[: self.active] = self.target
        self._meet(self.modes)

    def _bounds_for(self, probabilities):
        responses = self.weights * self._per_load(self._x)
        bounds = np.ones(len(self.owners)) * self.weights * 1.5
        return self._solved(
            lambda b: self.masses @ self._tails(responses, b), bounds, probabilities
        )

    @staticmethod
    def _solved(chances, bounds, wanted):
        """Return the bounds that give these chances, each by the secant method in logarithms."""

        def excess(logs):
            return special.ndtri(np.clip(chances(np.exp(logs)), 1e-99, 0.9)) - special.ndtri(wanted)

        logs, slopes = np.log(bounds), np.full(bounds.size, -8.0)
        before = excess(logs)
        while abs(before).max() > 1e-7:
            steps = np.clip(-before / slopes, -0.2, 0.2)
            logs, now = logs + steps, excess(logs + steps)
            moved = abs(steps) > 1e-9
            slopes[moved], before = np.minimum((now - before)[moved] / steps[moved], -0.5), now
        return np.exp(logs)

    def _meet(self, count):
        responses, rest = self.weights * self._per_load(self._x), self.limits[count:]
        self.limits[:count] = self._solved(
            lambda limits: self._pf(responses, np.r_[limits, rest])[:count],
            self.limits[:count],
            self._wanted[:count],
        )

    def _let_fail(self, rng):
        """The model gives NaN somewhat past any limit, or else in a region of its own."""
        chances = np.full(len(self.owners), rng.uniform(0.05, 0.35) * self.target)
        self.diverges = bool(rng.random() < 0.5)
        if self.diverges:
            governing = np.isin(self.owners, np.arange(self.active))
            factor = np.median(self._bounds_for(chances / governing.sum())[governing])
            self.breaks[:-1] = np.maximum(factor, 1.03 * self.limits[self.owners[:-1]])
        else:
            self.breaks[-1] = self._bounds_for(chances)[-1]
        self.start = np.maximum(self.start, 1 / self.start)
        self._meet(self.active)

    def _critical(self, responses, limits):
        def loads(bounds):
            return (bounds / responses) ** (1 / self.load_powers)

        own, broken = loads(limits[self.owners]), loads(self.breaks).min(axis=1)
        least = [own[:, self.owners == mode].min(axis=1) for mode in range(self.modes)]
        return np.minimum(least, broken)

    def _pf(self, responses, limits):
        return self.laws[-1].sf(self._critical(responses, limits)) @ self.masses

    def critical_loads(self, d):
        """Return the load at which each mode fails, at points whose weights are `masses`."""
        x = self._x * np.r_[d, np.ones(self.inputs - 1 - self.sizes)]
        return self._critical(self.weights * self._per_load(x), self.limits)

    def pf(self, d):
        """Return each mode's true probability, at a design given in units of the optimum."""
        return self.laws[-1].sf(self.critical_loads(d)) @ self.masses

    def first_order_index(self, d):
        """Return the least distance to any branch's limit, by SciPy's optimizer."""
        scale = np.r_[d, np.ones(self.inputs - 1 - self.sizes)]

        def margin(u, branch):
            load = self.laws[-1].isf(special.ndtr(-u[-1])) ** self.load_powers
            y = self.weights * self._per_load(self._scatter(u[None, :-1]) * scale)[0] * load
            return 10 * np.log(self.limits[self.owners[branch]] / y[branch])

        def index(branch):
            start, on_limit = np.eye(self.inputs)[-1], {"type": "eq", "fun": margin}
            found = optimize.minimize(
                lambda u: (u @ u / 2, u),
                start,
                jac=True,
                bounds=[(-7, 7)] * self.inputs,
                constraints=on_limit | {"args": (branch,)},
            )
            return np.copysign(np.linalg.norm(found.x), margin(0 * start, branch))

        return min(map(index, range(len(self.owners) - 1)))

    def __call__(self, **inputs):
        given = np.column_stack([inputs[f"x{i}"] for i in range(self.inputs)])
        x = np.maximum(given / self.units, 1e-3)
        branches = self.weights * self._per_load(x[:, :-1]) * x[:, -1:] ** self.load_powers
        y = np.transpose([branches[:, self.owners == m].max(axis=1) for m in range(self.modes)])
        y *= self.output_units
        y[(branches > self.breaks).any(axis=1)] = np.nan
        if self.variant == "rounded":
            y = np.char.mod("%.5e", y).astype(float)
        elif self.variant.startswith("noise"):
            rngs = (np.random.default_rng(zlib.crc32(row.tobytes())) for row in given)
            y *= 1 + float(self.variant[6:]) * np.array(
                [r.uniform(-1, 1, self.modes) for r in rngs]
            )
        return {f"y{mode}": y[:, mode] for mode in range(self.modes)}

    def problem(self, driver, load=None, confidence=None):
        """`load` takes the place of the last input's law."""
        outputs = {f"y{mode}": () for mode in range(self.modes)}
        rel = rb.ReliabilityGroup(rb.FunctionModel(self, outputs, vectorized=True))
        names = [f"x{i}" for i in range(self.sizes)]
        for i, (family, cov) in enumerate(zip(self.families, self.covs, strict=True)):
            if i < self.sizes and self.fixed[i]:
                rel.add_parameter(f"x{i}")
            elif load is not None and i == self.inputs - 1:
                rel.add_random(f"x{i}", load)
            else:
                mean = f"x{i}" if i < self.sizes else self.units[i]
                rel.add_random(f"x{i}", getattr(rb, family)(mean=mean, cov=cov))
        for name, limit in zip(outputs, self.limits * self.output_units, strict=True):
            rel.add_failure_mode(name, upper=limit, pf=self.target, confidence=confidence)
        prob = om.Problem(driver=driver, reports=False)
        prob.model.add_subsystem("rel", rel, promotes=["*"])
        terms = (
            f"{p / unit:.17g} * {n}"
            for p, unit, n in zip(self.prices, self.units, names, strict=False)
        )
        prob.model.add_subsystem(
            "price", om.ExecComp(f"cost = {' + '.join(terms)}"), promotes=["*"]
        )
        for name, unit, start in zip(names, self.units, self.start, strict=False):
            prob.model.set_input_defaults(name, start * unit)
            prob.model.add_design_var(name, lower=0.25 * unit, upper=5 * unit)
        prob.model.add_objective("cost")
        return prob

    def found(self, prob):
        """Return a Problem's design in units of the optimum, whose cost is 1."""
        return np.array([prob.get_val(f"x{i}").item() / self.units[i] for i in range(self.sizes)])
