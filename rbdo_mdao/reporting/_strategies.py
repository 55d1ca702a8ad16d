"""The methods and drivers to compare, from names or objects."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any, TypeVar

import openmdao.api as om
from openmdao.core.driver import Driver

from rbdo_mdao._errors import suggest
from rbdo_mdao.drivers._first_order import SAPDriver, SingleLoopDriver, SORADriver
from rbdo_mdao.drivers._mpss import MPSSDriver
from rbdo_mdao.drivers._verified import VerifiedDriver
from rbdo_mdao.evaluation._openmdao_private import AnyOrderScipyDriver
from rbdo_mdao.protocols import Method
from rbdo_mdao.reliability.methods._adaptive_form import AdaptiveFORM
from rbdo_mdao.reliability.methods._form import FORM
from rbdo_mdao.reliability.methods._gpce import GPCE
from rbdo_mdao.reliability.methods._importance_sampling import ImportanceSampling
from rbdo_mdao.reliability.methods._kriging import Kriging
from rbdo_mdao.reliability.methods._line_sampling import LineSampling
from rbdo_mdao.reliability.methods._monte_carlo import MonteCarlo
from rbdo_mdao.reliability.methods._pma import PMA
from rbdo_mdao.reliability.methods._sorm import SORM
from rbdo_mdao.reliability.methods._subset_simulation import SubsetSimulation
from rbdo_mdao.reliability.methods._univariate import Univariate

T = TypeVar("T")


def _scipy(optimizer: str, maxiter: int, **settings: Any) -> Driver:
    kind = AnyOrderScipyDriver if optimizer == "trust-constr" else om.ScipyOptimizeDriver
    driver = kind(optimizer=optimizer, maxiter=maxiter, tol=1e-6, disp=False)
    driver.opt_settings.update(settings)
    return driver


METHODS: dict[str, Callable[[], Method]] = {
    method.__name__: method
    for method in (
        FORM,
        PMA,
        AdaptiveFORM,
        SORM,
        Univariate,
        MonteCarlo,
        ImportanceSampling,
        LineSampling,
        SubsetSimulation,
        GPCE,
        Kriging,
    )
}
DRIVERS: dict[str, Callable[[], Driver]] = {
    "SLSQP": partial(_scipy, "SLSQP", 200),
    "COBYLA": partial(_scipy, "COBYLA", 1000),
    "trust-constr": partial(_scipy, "trust-constr", 300),
    # Polishing would hand the answer to a gradient method, which is another strategy.
    "differential_evolution": partial(
        _scipy, "differential_evolution", 60, popsize=10, tol=2e-3, polish=False, seed=0
    ),
    "SORA": SORADriver,
    "SAP": SAPDriver,
    "single-loop": SingleLoopDriver,
    "unilevel": partial(SingleLoopDriver, formulation="unilevel"),
    "MPSS": MPSSDriver,
    "verified": VerifiedDriver,
}
DEFAULT_DRIVERS = ("SLSQP", "SORA", "SAP", "single-loop", "verified")


@dataclass(frozen=True)
class Strategy:
    """A method and an unused driver. None stands for the problem's own."""

    label: str
    method: Method | None
    driver: Driver | None


def crossed(methods: Any, drivers: Any) -> list[Strategy]:
    """Return every method with every driver."""
    if drivers is None:
        drivers = DEFAULT_DRIVERS if methods is None else "SLSQP"
    pairs = product(_listed(methods, "methods"), _listed(drivers, "drivers"))
    strategies, uses = [], Counter[str]()
    for method, driver in pairs:
        strategy = _strategy(method, driver)
        uses[strategy.label] += 1
        if uses[strategy.label] > 1:
            strategy = replace(strategy, label=f"{strategy.label} ({uses[strategy.label]})")
        strategies.append(strategy)
    return strategies


def labelled(strategies: Any) -> list[Strategy]:
    """Return the strategies of a mapping from label to (method, driver)."""
    example = "such as {'cheap': ('PMA', 'SAP')}"
    if not isinstance(strategies, Mapping) or not strategies:
        raise TypeError(f"strategies={strategies!r} must map labels to pairs, {example}.")
    for label, pair in strategies.items():
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"Strategy {label!r} is {pair!r}; give (method, driver), {example}.")
    return [replace(_strategy(*pair), label=str(label)) for label, pair in strategies.items()]


def _listed(given: Any, option: str) -> list[Any]:
    if isinstance(given, Mapping):
        raise TypeError(f"{option} is a mapping; give a list, or pass it as strategies=.")
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not items:
        raise ValueError(f"{option} is empty; name at least one, or leave it out.")
    return items


def _strategy(method: Any, driver: Any) -> Strategy:
    method = _method(method)
    label, driver = ("own driver", None) if driver is None else _driver(driver)
    return Strategy(f"{type(method).__name__} / {label}" if method else label, method, driver)


def _method(given: Any) -> Method | None:
    if isinstance(given, str):
        return _look_up(given, METHODS, "method")[1]()
    if isinstance(given, type) and issubclass(given, Method):
        return given()
    if given is None or isinstance(given, Method):
        return given
    raise TypeError(f"{given!r} is not a method; give one such as FORM() or 'FORM'.")


def _driver(given: Any) -> tuple[str, Driver]:
    if isinstance(given, str):
        name, factory = _look_up(given, DRIVERS, "driver")
        return name, factory()
    # A driver keeps state from its runs, so each strategy has its own.
    driver = given() if callable(given) else deepcopy(given)
    if not isinstance(driver, Driver):
        raise TypeError(
            f"{given!r} is not a driver; give a name such as 'SAP', an OpenMDAO Driver, or a "
            "function that returns one."
        )
    if type(driver) is om.ScipyOptimizeDriver:
        return driver.options["optimizer"], driver
    return type(driver).__name__, driver


def _look_up(name: str, table: Mapping[str, T], kind: str) -> tuple[str, T]:
    def plain(text: str) -> str:
        return "".join(filter(str.isalnum, text.lower())).removesuffix("driver")

    for known, value in table.items():
        if plain(known) == plain(name):
            return known, value
    hint = suggest(name.upper() if len(name) < 7 else name, table)
    hint = f" {hint}" if hint.endswith("?") else ""
    raise ValueError(f"There is no {kind} named {name!r}.{hint} The {kind}s: {', '.join(table)}.")
