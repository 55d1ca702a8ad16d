"""Published benchmark problems, ready to run.

Each function returns an ``om.Problem`` that is not yet set up, with a `ReliabilityGroup` at
``prob.model.rel`` whose variables are promoted. A design problem also has the design variable
"d", the objective "cost" and an SLSQP driver.

>>> from rbdo_mdao import problems
>>> prob = problems.three_constraint().setup()
>>> prob.run_driver().success
True
>>> prob["d"].round(2)
array([3.44, 3.29])

All functions take these keyword arguments.

method : Method, optional
    The group's reliability method.
derivatives : bool
    False ignores the model's analytic partials and takes finite differences.
num_nodes : int, optional
    Evaluate this many points in each run of the model, which speeds up sampling.
start : array_like, optional
    The first design, in place of the usual one. Design problems only.
"""

from rbdo_mdao.problems._analysis_problems import (
    cubic,
    frame,
    quartic,
    rotating_disk,
    ten_bar_reliability,
)
from rbdo_mdao.problems._catalog import load, names
from rbdo_mdao.problems._design_problems import (
    cantilever,
    eccentric_column,
    short_column,
    ten_bar_rbdo,
    three_constraint,
    three_constraint_correlated,
    three_constraint_power,
    twenty_one_bar_truss,
    uniform_linear,
)

__all__ = [
    "cantilever",
    "cubic",
    "eccentric_column",
    "frame",
    "load",
    "names",
    "quartic",
    "rotating_disk",
    "short_column",
    "ten_bar_rbdo",
    "ten_bar_reliability",
    "three_constraint",
    "three_constraint_correlated",
    "three_constraint_power",
    "twenty_one_bar_truss",
    "uniform_linear",
]
