"""What a report says of an optimization: its outcome, its design, and what its limits cost."""

from collections.abc import Iterator

import numpy as np
import openmdao.api as om
from openmdao.core.driver import Driver

from rbdo_mdao._arrays import Array
from rbdo_mdao.components._analysis import Analysis
from rbdo_mdao.components._described import Record
from rbdo_mdao.components._lookup import analyses_of, reliability_comps
from rbdo_mdao.components._mode import Mode
from rbdo_mdao.drivers._move_limits import MoveLimits
from rbdo_mdao.drivers._sequential import SequentialDriver
from rbdo_mdao.drivers._space import (
    DesignSpace,
    cost_of,
    is_maximized,
    objective_name,
    scaler_of_objective,
    unmet_constraint,
)
from rbdo_mdao.evaluation import _openmdao_private as private
from rbdo_mdao.reporting._findings import histories

Prices = dict[str, Array]


class Optimum:
    """The design at which a Problem stands, and its driver's last run.

    Attributes
    ----------
    constraints, variables : dict of ndarray
        By how much the objective worsens as each entry's active bound is tightened by one of its
        own units. They are empty unless the design is the optimum that a driver found.
    """

    def __init__(self, prob: om.Problem) -> None:
        self._prob, self._driver = prob, prob.driver
        self.constraints, self.variables = _prices(prob.driver) if self.has_run else ({}, {})
        #: The constraints that stand for each mode's target, by the paths of analysis and mode.
        self._margins = _margins(prob)

    @property
    def has_run(self) -> bool:
        driver = self._driver
        if isinstance(driver, SequentialDriver):
            return bool(driver.message)
        return bool(driver.supports["optimization"] and driver.result.model_evals)

    def price_of(self, analysis: Analysis, mode: Mode) -> float | None:
        """Return by how much the objective worsens for each unit of a mode's target index."""
        names = self._margins[analysis.path, mode.name]
        own = [self.constraints[name] for name in names if name in self.constraints]
        if not own or analysis.latest is None:
            return None
        rates = np.array([each.rate for each in analysis.latest.estimates[mode.name]])
        plans = self._driver._plans if isinstance(self._driver, SequentialDriver) else []
        for plan in (plan for plan in plans if plan.analysis is analysis):
            rates[:] = [
                plan.rate_of(e) or rate for e, rate in zip(mode.entries, rates, strict=True)
            ]
        # A system has one rate for all its rows, and the user's own constraint may pick some.
        return float(
            sum(np.sum(p * (rates if p.size == rates.size else rates.mean())) for p in own)
        )

    def record(self) -> Record:
        driver, margins = self._driver, {name for own in self._margins.values() for name in own}
        variables, _, values = private.declared_values(driver)
        return {
            "driver": type(driver).__name__ if self.has_run else None,
            "success": bool(driver.result.success) if self.has_run else None,
            "message": driver.message if isinstance(driver, SequentialDriver) else "",
            "unmet": unmet_constraint(driver) if self.has_run and driver.result.success else None,
            "objective": self._objective(),
            "variables": [*self._entries(variables, False)],
            "constraints": [
                *self._entries({n: v for n, v in values.items() if n not in margins}, True)
            ],
            "history": [vars(course) for course in histories(self._prob)],
        }

    def deterministic(self) -> float | None:
        """Return the objective at a study's deterministic optimum, if that is of these inputs."""
        for analysis in analyses_of(self._prob):
            if analysis.deterministic and (response := analysis.last_response):
                p, objective = analysis.deterministic
                if np.allclose(response.p[~np.isnan(p)], p[~np.isnan(p)], 1e-12, 0):
                    return objective
        return None

    def _objective(self) -> Record | None:
        if not (name := objective_name(self._driver)):
            return None
        return {
            "name": name,
            "units": private.objective_units(self._driver, name),
            "value": cost_of(self._driver),
            "maximized": is_maximized(self._driver),
        }

    def _entries(self, values: dict[str, Array], constraint: bool) -> Iterator[Record]:
        prices = self.constraints if constraint else self.variables
        for name, value in values.items():
            units, *bounds = private.declared_bounds(self._driver, name, constraint)
            value, lower, upper = np.broadcast_arrays(np.ravel(value), *bounds)
            yield {
                "name": name,
                "units": units,
                "value": value,
                "lower": lower,
                "upper": upper,
                "price": prices.get(name),
            }


def _prices(driver: Driver) -> tuple[Prices, Prices]:
    if not driver.result.success:
        return {}, {}
    space = DesignSpace(driver)
    if isinstance(driver, SequentialDriver):
        balance = driver._balance
    elif (totals := private.last_totals(driver)) is not None:
        balance = space.balance_with(space.start, MoveLimits(space, 1.0).size(space.start), totals)
    else:
        balance = None
    if balance is None or not np.allclose(space.start, balance.x, 0, 1e-9 * balance.size):
        return {}, {}
    if (multipliers := balance.multipliers()) is None:
        return {}, {}
    variables, _, constraints = private.driver_metadata(driver)
    unit = abs(scaler_of_objective(driver))
    first, second = (
        {name: own * abs(private.scaling(metas[name])[1]) / unit for name, own in found.items()}
        for found, metas in zip(space.by_name(multipliers), (constraints, variables), strict=True)
    )
    return first, second


def _margins(prob: om.Problem) -> dict[tuple[str, str], list[str]]:
    constraints = private.declared_optimization(prob.driver)[2]
    fed = private.connections(prob.model)
    found = {}
    for comp in reliability_comps(prob):
        analysis = comp._current_analysis()
        for mode in analysis.modes:
            indices = {f"{comp.pathname}.{mode}:{suffix}" for suffix in ("index", "each:index")}
            margins = {f"{to.rpartition('.')[0]}.margin" for to, of in fed.items() if of in indices}
            found[analysis.path, mode] = [
                n for n, m in constraints.items() if m["source"] in margins
            ]
    return found
