"""The steps that every benchmark shares, from a model to a Problem that is ready to set up."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import openmdao.api as om
from numpy.typing import ArrayLike

from rbdo_mdao._arrays import Array
from rbdo_mdao.components.systems._group import ReliabilityGroup
from rbdo_mdao.evaluation.adapters._openmdao_model import OpenMDAOModel
from rbdo_mdao.reliability._method import Method


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse a variant that the problem does not have."""
    if value not in list(choices):
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")


def reliability_group(
    factory: Callable[..., Any], method: Method | None, derivatives: bool, num_nodes: int | None
) -> ReliabilityGroup:
    """Return a group around a benchmark model, with nothing declared yet."""
    check_choice("derivatives", derivatives, (True, False))
    options: dict[str, Any] = {} if derivatives else {"derivatives": "fd"}
    return ReliabilityGroup(OpenMDAOModel(factory, num_nodes=num_nodes, **options), method=method)


def analysis_problem(
    rel: ReliabilityGroup, d: ArrayLike | None = None, units: str | None = None
) -> om.Problem:
    """Return a Problem that holds the group, with the value of its input "d" if it has one."""
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    if d is not None:
        prob.model.set_input_defaults("d", np.array(d, dtype=float), units=units)
    return prob


def design_problem(
    rel: ReliabilityGroup,
    *,
    start: ArrayLike | None,
    default_start: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    cost: str | Array,
    cost_ref: float = 1.0,
    ratio: dict[str, float] | None = None,
    units: str | None = None,
) -> om.Problem:
    """Return a Problem in which SLSQP minimizes "cost" over "d".

    `cost` is a formula in ``d``, or the weights of a sum over its entries. `ratio` holds the
    bounds of an ordinary constraint on ``d[0] / d[1]``.
    """
    shape = np.shape(default_start)
    d = _checked_start(default_start if start is None else start, shape, lower, upper)
    prob = analysis_problem(rel, d, units)
    prob.model.add_design_var("d", lower=lower, upper=upper)

    def add_formula(name: str, formula: str, **constants: Any) -> None:
        # Coloring would write files into the working folder.
        comp = om.ExecComp(
            f"{name} = {formula}", d={"val": d, "units": units}, do_coloring=False, **constants
        )
        prob.model.add_subsystem(f"{name}_comp", comp, promotes=["*"])

    if isinstance(cost, str):
        add_formula("cost", cost)
    else:
        add_formula("cost", "dot(weights, d)", weights={"val": cost, "constant": True})
    prob.model.add_objective("cost", ref=cost_ref)
    if ratio is not None:
        add_formula("ratio", "d[0] / d[1]")
        prob.model.add_constraint("ratio", **ratio)

    prob.driver = om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-6, maxiter=200, disp=False)
    return prob


def _checked_start(
    start: ArrayLike, shape: tuple[int, ...], lower: ArrayLike, upper: ArrayLike
) -> Array:
    if np.shape(start) not in (shape, ()):
        raise ValueError(f"start must be one number or {shape[0]} of them, not {start!r}.")
    d = np.full(shape, start, dtype=float)
    if not np.all(np.less_equal(lower, d) & np.less_equal(d, upper)):
        raise ValueError(f"start must lie between {lower!r} and {upper!r}, not at {start!r}.")
    return d
