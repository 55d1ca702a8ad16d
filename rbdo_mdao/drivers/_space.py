"""A driver's design variables, objective and constraints as flat arrays, in its own scaling."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from openmdao.core.driver import Driver

from rbdo_mdao._arrays import Array, Layout
from rbdo_mdao.components._lookup import reliability_comps
from rbdo_mdao.drivers._prices import Balance
from rbdo_mdao.evaluation import _openmdao_private as private

#: How fast a typical margin changes, per relative change of the design.
MARGIN_SLOPE = 10.0
_STIFFNESS = 5.0  # A variable that nothing else holds goes one over this share of its size.
_PLAINLY = 1e-3  # A violation in the driver's scaling, and relative to a bound that exceeds 1.


@dataclass(frozen=True)
class Responses:
    """The objective and the constraints, or their derivatives. Constraints hold at >= 0 or at 0."""

    objective: Array
    inequalities: Array
    equalities: Array

    @property
    def violation(self) -> float:
        worst = float(np.concatenate([-self.inequalities, abs(self.equalities)]).max(initial=0.0))
        return np.inf if np.isnan(worst) else worst


class Space(Protocol):
    """What an optimizer needs of a problem."""

    def values(self, x: Array) -> Responses: ...

    def derivatives(self, x: Array) -> Responses: ...


class DesignSpace:
    """The optimization problem that an OpenMDAO driver was given."""

    def __init__(self, driver: Driver) -> None:
        self._driver = driver
        variables, objective, constraints = private.driver_metadata(driver)
        start = driver.get_design_var_values()
        self._layout = Layout({name: (start[name].size,) for name in variables})
        bounds = {name: private.scaled_bounds(meta) for name, meta in variables.items()}
        self.lower, self.upper, self.zero = (
            self._layout.pack({name: each[i] for name, each in bounds.items()}) for i in range(3)
        )
        self.start = np.clip(self._layout.pack(start), self.lower, self.upper)

        self._objective = objective
        self._linear = [name for name, meta in constraints.items() if meta.get("linear")]
        self._nonlinear = [name for name in constraints if name not in self._linear]
        sizes = driver.get_constraint_values()
        self._rows = Layout({n: (sizes[n].size,) for n in self._nonlinear + self._linear})
        bounds = {name: private.scaled_bounds(meta) for name, meta in constraints.items()}
        self._least, self._most = (
            self._rows.pack({name: each[i] for name, each in bounds.items()}) for i in range(2)
        )
        of_pf = _made_of_probabilities(driver)
        self._objective_is_of_pf = objective in of_pf
        self._of_pf = self._sides(self._rows.pack({name: name in of_pf for name in self._rows})) > 0
        #: The size against which each inequality that is made of a probability is judged.
        self._scales = np.ones(self._of_pf.sum())
        self._linear_rows: Array | None = None
        self._tether = self.start, np.zeros(self.start.size)
        self._known: tuple[Array, Responses] | None = None
        self._known_slopes: Responses | None = None
        #: The values of the constraints' rows, and all slopes, of the latest run.
        self._row_values, self._totals = self._rows.pack(sizes), np.zeros((0, self.start.size))

    def run(self, x: Array) -> Responses:
        """Run the model at `x`, even if it was just run there."""
        self._known = self._known_slopes = None
        private.run_design(self._driver, self._layout.unpack(x))
        objective = np.ravel(self._driver.get_objective_values()[self._objective])[0]
        self._row_values = rows = self._rows.pack(self._driver.get_constraint_values())
        self._known = x.copy(), self._split(objective, rows - self._least, self._most - rows)
        return self.values(x)

    def values(self, x: Array) -> Responses:
        if not (self._known and np.array_equal(self._known[0], x)):
            return self.run(x)
        found = self._known[1]
        if self._is_plain:
            return found
        inequalities = found.inequalities.copy()
        # Where it is far from met, this is about the logarithm of the probability.
        inequalities[self._of_pf] = np.arcsinh(inequalities[self._of_pf] / self._scales)
        centre, stiffness = self._tether
        pull = stiffness @ (x - centre) ** 2 / 2
        return replace(found, objective=found.objective + pull, inequalities=inequalities)

    def derivatives(self, x: Array) -> Responses:
        slopes = self._plain_slopes(x)
        if self._is_plain:
            return slopes
        assert self._known is not None
        inequalities, values = slopes.inequalities.copy(), self._known[1].inequalities
        inequalities[self._of_pf] /= np.hypot(values[self._of_pf], self._scales)[:, None]
        centre, stiffness = self._tether
        pull = stiffness * (x - centre)
        return replace(slopes, objective=slopes.objective + pull, inequalities=inequalities)

    @property
    def _is_plain(self) -> bool:
        return not (self._scales.size or self._tether[1].any())

    def tether(self, x: Array, size: Array) -> None:
        """Add to the objective a spring toward `x`, for models that are not to be followed far.

        It holds against errors of a slope, and gives way to a constraint that has moved.
        """
        prices = abs(self._plain_slopes(x).objective * size)
        self._tether = x, _STIFFNESS * np.maximum(prices, prices.mean() / 10) / size**2

    def untether(self) -> None:
        self._tether = self.start, np.zeros(self.start.size)

    def rescale(self, x: Array, size: Array) -> Responses:
        """Judge what is made of a probability on its own scale at `x`, and return the values there.

        However small it is, it then changes with the design about as fast as a margin does.
        """
        if self._of_pf.any():
            slopes = np.linalg.norm(self._plain_slopes(x).inequalities[self._of_pf] * size, axis=1)
            assert self._known is not None
            scales = np.maximum(slopes / MARGIN_SLOPE, self._known[1].inequalities[self._of_pf])
            self._scales = np.where(scales > 0, scales, self._scales)
        return self.values(x)

    def distance_to_feasible(self, x: Array, size: Array) -> float:
        """Return the longest step, in units of `size`, that an inequality needs on its own."""
        slopes = np.linalg.norm(self.derivatives(x).inequalities * size, axis=1)
        return float(np.max(-self.values(x).inequalities / np.maximum(slopes, 1e-300), initial=0.0))

    def size_of_objective(self, x: Array) -> float:
        """Return it if the objective is made of a probability, which has no natural floor."""
        return float(abs(self.values(x).objective)) if self._objective_is_of_pf else np.inf

    def balance(self, x: Array, size: Array) -> Balance:
        """Return the values and the slopes at `x`, from which the multipliers follow."""
        self._plain_slopes(x)
        return self.balance_with(x, size, self._totals)

    def balance_with(self, x: Array, size: Array, totals: Array) -> Balance:
        least, most = np.r_[self._least, self.lower], np.r_[self._most, self.upper]
        return Balance(x, totals, np.r_[self._row_values, x], least, most, size)

    def by_name(self, entries: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        """Split what is given for each entry of a `Balance` into constraints and variables."""
        rows, variables = np.split(entries, [self._rows.size])
        return self._rows.unpack(rows), self._layout.unpack(variables)

    def describe(self, x: Array) -> str:
        """Return a design as ``name=value units, ...``, without the driver's scaling."""
        variables, parts = private.driver_metadata(self._driver)[0], []
        for name, scaled in self._layout.unpack(x).items():
            adder, scaler = private.scaling(variables[name])
            units = private.declared_bounds(self._driver, name, False)[0] or ""
            value = Layout({name: scaled.shape}).describe(scaled / scaler - adder, digits=6)
            parts.append(f"{value} {units}".rstrip())
        return ", ".join(parts)

    def _plain_slopes(self, x: Array) -> Responses:
        self.values(x)
        if self._known_slopes is None:
            wrt = list(self._layout)
            if self._linear_rows is None:
                self._linear_rows = private.linear_totals(self._driver, self._linear, wrt, x.size)
            totals = private.totals(self._driver, [self._objective, *self._nonlinear], wrt)
            self._totals = np.vstack([totals, self._linear_rows])
            rows = self._totals[1:]
            self._known_slopes = self._split(totals[0], rows, -rows)
        return self._known_slopes

    def _sides(self, rows: Array) -> Array:
        """Return what is given for each row of the constraints, for each inequality."""
        return self._split(np.zeros(()), rows, rows).inequalities

    def names_of_violated(self, responses: Responses, allowed: float) -> list[str]:
        """Return those of the constraints that are violated by more than `allowed`, worst first."""
        owners = np.concatenate([np.full(self._rows.indices(n).size, n) for n in self._rows])
        names = self._split(np.zeros(()), owners, owners)
        shortfalls = np.r_[-responses.inequalities, abs(responses.equalities)]
        order = [i for i in np.argsort(-shortfalls) if not shortfalls[i] <= allowed]
        return [*dict.fromkeys(np.r_[names.inequalities, names.equalities][order].tolist())]

    def _split(self, objective: Array, above_least: Array, below_most: Array) -> Responses:
        equal = self._least == self._most
        lower, upper = np.isfinite(self._least) & ~equal, np.isfinite(self._most) & ~equal
        sides = np.concatenate([above_least[lower], below_most[upper]])
        return Responses(objective, sides, above_least[equal])


def _made_of_probabilities(driver: Driver) -> set[str]:
    """Return the names of the responses that are a mode's pf, or are computed from one."""
    prob = private.driver_problem(driver)
    sources = [
        f"{comp.pathname}.{name}:pf"
        for comp in reliability_comps(prob)
        for name in comp._current_analysis().modes
    ]
    reached = private.downstream(prob.model, sources)
    _, objectives, constraints = private.declared_optimization(driver)
    return {name for name, meta in (objectives | constraints).items() if meta["source"] in reached}


def unmet_constraint(driver: Driver) -> str | None:
    """Return a remark on a constraint that is plainly violated, whatever the driver says."""
    values, of_pf = driver.get_constraint_values(), _made_of_probabilities(driver)
    for name, meta in private.declared_optimization(driver)[2].items():
        lower, upper, zero = private.scaled_bounds(meta)
        nearest = np.clip(values[name], lower, upper)
        excess, allowed = abs(values[name] - nearest), _PLAINLY * np.maximum(1, abs(nearest))
        if name in of_pf and (nearest != zero).all():
            # The bound is on a probability of failure, or of success; 1% of the lesser may pass.
            one = zero + private.scaling(meta)[1]
            gaps = abs(nearest - zero), np.where(nearest == one, np.inf, abs(nearest - one))
            allowed = np.minimum(allowed, 0.01 * np.minimum(*gaps))
        if not np.all(excess <= allowed):
            return f"the constraint {name!r} is violated by {excess.max():.3g}"
    return None


def scaler_of_objective(driver: Driver) -> float:
    objectives = private.declared_optimization(driver)[1].values()
    return next((float(private.scaling(meta)[1][0]) for meta in objectives), 1.0)


def is_maximized(driver: Driver) -> bool:
    return scaler_of_objective(driver) < 0


def cost_label(driver: Driver) -> str:
    """Return what to call the objective."""
    return f"{objective_name(driver)} (maximized)" if is_maximized(driver) else "cost"


def objective_name(driver: Driver) -> str:
    return next(iter(private.declared_optimization(driver)[1]), "")


def cost_of(driver: Driver) -> float:
    """Return the objective's present value, without the driver's scaling."""
    objective = next(iter(private.declared_values(driver)[1].values()))
    return float(np.ravel(objective)[0])
