"""Declaring the user's design variables and responses again, on another model."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import openmdao.api as om

from rbdo_mdao._arrays import Array
from rbdo_mdao.components.analysis._analysis import Analysis
from rbdo_mdao.components.declaring._checks import outer_name
from rbdo_mdao.evaluation.adapters._optimization import Quantity
from rbdo_mdao.study._takeover import Takeover

_NO_BOUND = 1e30  # in an array of bounds, for every supported OpenMDAO


def add_designs(
    model: om.Group, source: om.IndepVarComp, taker: str, takeover: Takeover, analysis: Analysis
) -> None:
    """Make the design variables outputs of `source`, and feed them to the subsystem `taker`."""
    for design, array in takeover.designs:
        source.add_output(outer_name(design.name), array.default, units=array.units)
        model.promotes(source.name, outputs=[(outer_name(design.name), design.name)])
        model.add_design_var(design.name, **_bounds(design), **_options(design))
    if not takeover.designs:
        source.add_output("none")  # OpenMDAO refuses an IndepVarComp without outputs.
    shapes = {design.name: array.shape for design, array in takeover.designs}
    for name, link in takeover.links.items():
        entries = link.entries.reshape(analysis.inputs[name].shape or 1)
        # OpenMDAO reads flat indices of several axes as one array for each axis.
        indices = np.unravel_index(entries, shapes[link.design.name] or 1)
        model.connect(link.design.name, f"{taker}.{outer_name(name)}", indices)


def add_responses(
    model: om.Group, objectives: Iterable[Quantity], constraints: Iterable[Quantity]
) -> None:
    for each in objectives:
        options = _options(each)
        if "indices" in options:
            options["index"] = options.pop("indices").item()
        model.add_objective(each.variable, alias=_alias(each), **options)
    for each in constraints:
        bounds = {"equals": _briefly(each.lower)} if each.is_equality else _bounds(each)
        model.add_constraint(each.variable, alias=_alias(each), **bounds, **_options(each))


def _alias(response: Quantity) -> str | None:
    return None if response.name == response.variable else response.name


def _bounds(quantity: Quantity) -> dict[str, Any]:
    ends = {"lower": quantity.lower, "upper": quantity.upper}
    return {
        name: _briefly(np.clip(end, -_NO_BOUND, _NO_BOUND))
        for name, end in ends.items()
        if np.isfinite(end).any()
    }


def _options(quantity: Quantity) -> dict[str, Any]:
    options: dict[str, Any] = {"units": quantity.units}
    if quantity.adder.any() or (quantity.scaler != 1).any():
        options |= {"adder": _briefly(quantity.adder), "scaler": _briefly(quantity.scaler)}
    if not np.array_equal(quantity.entries, np.arange(quantity.size)):
        options |= {"indices": quantity.entries, "flat_indices": True}
    return options | ({"linear": True} if quantity.linear else {})


def _briefly(values: Array) -> Array | float:
    return float(values[0]) if (values == values[0]).all() else values
