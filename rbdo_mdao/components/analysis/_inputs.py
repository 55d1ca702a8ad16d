"""The inputs of a reliability component: parameters, and the names used in distributions."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from openmdao.utils.units import unit_conversion

from rbdo_mdao.components.declaring._checks import outer_name
from rbdo_mdao.components.declaring._statements import Statements
from rbdo_mdao.evaluation._model import Variable
from rbdo_mdao.probability.distributions._parameters import Reference, role_of
from rbdo_mdao.probability.joint._given import parents_of


def collect_inputs(declared: Statements, variables: Mapping[str, Variable]) -> dict[str, Variable]:
    """Return each input with its units, shape and default, given the model's `variables`."""
    inputs = {name: replace(variables[name], has_value=True) for name in declared.parameters}
    for name, reference in declared.references:
        if reference.input == name and name in declared.random:  # Some entries take their array.
            array = declared.random[name].name
            wanted = _implied_input(reference._replace(input=array), variables[array])
        else:
            wanted = _implied_input(reference, variables[name])
        known = inputs.setdefault(wanted.name, wanted)
        if known.units != wanted.units and None not in (known.units, wanted.units):
            _require_same_units(known, wanted, f"the {reference.parameter} of {name!r}")
        if wanted.name not in declared.parameters:
            if known.shape != wanted.shape:  # One number serves variables of any shape.
                known = replace(known, shape=(), default=np.array(known.default.flat[0]))
            inputs[wanted.name] = replace(known, units=known.units or wanted.units)

    outside: dict[str, str] = {}
    for name in inputs:
        if outside.setdefault(outer_name(name), name) != name:
            raise ValueError(
                f"{name!r} and {outside[outer_name(name)]!r} would both be the input "
                f"{outer_name(name)!r}; rename one."
            )
    return inputs


def check_given(declared: Statements, variables: Mapping[str, Variable]) -> None:
    """Refuse a conditional parameter that is in other units than the variable that gives it."""
    for name, law in declared.distributions.items():
        for parameter, given in parents_of(law).items():
            wanted = _implied_input(
                Reference(given.name, parameter, role_of(parameter)), variables[name]
            )
            known = None if given.function else variables.get(given.name)
            if given.name in variables and variables[given.name].computed:
                raise ValueError(
                    f"{name!r} cannot be given {given.name!r}, which the model computes. Give both "
                    "a variable that is declared with latent=True, or correlate them."
                )
            if known and known.units and wanted.units:
                _require_same_units(known, wanted, f"the {parameter} of {name!r}")


def _implied_input(reference: Reference, variable: Variable) -> Variable:
    units = variable.units if reference.role != "number" else None
    if units and reference.role == "rate":
        units = f"1/({units})"
    if not reference.parameter.endswith("mean"):
        return Variable(reference.input, units, variable.shape, np.ones(variable.shape), False)
    # A 1 is what OpenMDAO gives an input that has no value, so it says nothing of another name.
    meant = reference.input == variable.name or bool((variable.default != 1).any())
    return replace(variable, name=reference.input, has_value=variable.has_value and meant)


def _require_same_units(known: Variable, wanted: Variable, use: str) -> None:
    try:
        same = np.allclose(unit_conversion(known.units, wanted.units), (1, 0), rtol=1e-12, atol=0)
    except TypeError:
        same = False
    if not same:
        raise ValueError(
            f"Input {known.name!r} is in {known.units!r}, but as {use} it must be in "
            f"{wanted.units!r}. Give both uses the same units, or use two inputs."
        )
