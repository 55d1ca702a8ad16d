"""The benchmarks by name."""

from collections.abc import Callable
from typing import Any

import openmdao.api as om

from rbdo_mdao._errors import suggest
from rbdo_mdao.problems import _analysis_problems, _design_problems

_BUILDERS: dict[str, Callable[..., om.Problem]] = {
    "cubic": _analysis_problems.cubic,
    "quartic": _analysis_problems.quartic,
    "rotating-disk": _analysis_problems.rotating_disk,
    "ten-bar-reliability": _analysis_problems.ten_bar_reliability,
    "ten-bar-rbdo": _design_problems.ten_bar_rbdo,
    "frame-three-bay-five-storey": _analysis_problems.frame,
    "three-constraint": _design_problems.three_constraint,
    "three-constraint-power": _design_problems.three_constraint_power,
    "three-constraint-correlated": _design_problems.three_constraint_correlated,
    "cantilever": _design_problems.cantilever,
    "short-column": _design_problems.short_column,
    "eccentric-column": _design_problems.eccentric_column,
    "twenty-one-bar-truss": _design_problems.twenty_one_bar_truss,
    "uniform-linear": _design_problems.uniform_linear,
}


def names() -> list[str]:
    """Return the names that `load` accepts."""
    return list(_BUILDERS)


def load(name: str, **options: Any) -> om.Problem:
    """Return the benchmark of that name, built with the keyword arguments of its function."""
    if name not in _BUILDERS:
        # An abbreviation is too short to resemble the name that it stands for.
        completions = [known for known in _BUILDERS if known.startswith(name)]
        hint = suggest(completions[0] if completions else name, _BUILDERS)
        raise ValueError(f"There is no benchmark named {name!r}. {hint}")
    return _BUILDERS[name](**options)
