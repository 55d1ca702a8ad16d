"""Benchmarks that ask for a failure probability. The package lists their common arguments."""

import numpy as np
import openmdao.api as om
from numpy.typing import ArrayLike

from rbdo_mdao.components.systems._group import ReliabilityGroup
from rbdo_mdao.probability.dependence._copulas import GaussianCopula
from rbdo_mdao.probability.distributions._families import (
    Lognormal,
    Normal,
    Truncated,
    Uniform,
    Weibull,
)
from rbdo_mdao.problems._assembly import analysis_problem, check_choice, reliability_group
from rbdo_mdao.problems._formula_models import Cubic, Quartic, RotatingDisk
from rbdo_mdao.problems._structural_models import Frame, ten_bars
from rbdo_mdao.reliability._method import Method


def cubic(
    *, method: Method | None = None, derivatives: bool = True, num_nodes: int | None = None
) -> om.Problem:
    """Return a cubic limit state in two normal variables with means "d".

    The design point is an inflection point, so FORM and SORM agree and are both a third too low.
    From Wei and Rahman (2007), example 1.
    """
    return _two_normals(reliability_group(Cubic, method, derivatives, num_nodes))


def quartic(
    *, method: Method | None = None, derivatives: bool = True, num_nodes: int | None = None
) -> om.Problem:
    """Return a quartic limit state in two normal variables with means "d".

    The surface is flat at the design point, so FORM and SORM agree on twice the true probability.
    From Rahman and Wei (2008), example 1.
    """
    return _two_normals(reliability_group(Quartic, method, derivatives, num_nodes))


def _two_normals(rel: ReliabilityGroup) -> om.Problem:
    rel.add_random("x", Normal(mean="d", std=3.0))
    rel.add_failure_mode("g")
    return analysis_problem(rel, d=(10, 10))


def rotating_disk(
    *, method: Method | None = None, derivatives: bool = True, num_nodes: int | None = None
) -> om.Problem:
    """Return the bursting of a disk, with six Weibull, uniform and normal variables.

    From Wei and Rahman (2007), example 2, with the speed and the Weibull parameters corrected.
    """
    rel = reliability_group(RotatingDisk, method, derivatives, num_nodes)
    rel.add_random("utilization", Weibull(shape=25.508, scale=0.958))
    rel.add_random("strength", Normal(mean=220e3, std=5e3), units="psi")
    rel.add_random("speed", Normal(mean=21e3, std=1e3), units="rpm")
    rel.add_random("density", Uniform(lower=0.28, upper=0.30), units="lbf/inch**3")
    rel.add_random("radii", Normal(mean=[24.0, 8.0], std=[0.5, 0.3]), units="inch")
    rel.add_failure_mode("g", output="burst_margin", lower=0.37473)
    return analysis_problem(rel)


def ten_bar_reliability(
    *, method: Method | None = None, derivatives: bool = True, num_nodes: int | None = None
) -> om.Problem:
    """Return the tip deflection of a truss whose ten areas are normal about "d", cut off at zero.

    From Wei and Rahman (2007), example 3.
    """
    rel = reliability_group(ten_bars, method, derivatives, num_nodes)
    rel.add_random("area", Truncated(Normal(mean="d", std=0.5), lower=0.0), units="inch**2")
    rel.add_failure_mode("g", output="deflection", upper=18.0)
    return analysis_problem(rel, d=np.full(10, 2.5), units="inch**2")


def frame(
    *,
    truncated: bool = True,
    method: Method | None = None,
    derivatives: bool = True,
    num_nodes: int | None = None,
) -> om.Problem:
    """Return the sway of a frame of three bays and five storeys, with 21 correlated variables.

    A second failure region, where the lightest beam has almost no area, escapes FORM and SORM.
    From Wei and Rahman (2007), example 5.

    Parameters
    ----------
    truncated : bool
        Whether moduli and section properties are cut off at zero. With plain normal variables, as
        published, negative properties cause half of the failures.
    """
    check_choice("truncated", truncated, (True, False))
    rel = reliability_group(Frame, method, derivatives, num_nodes)
    rel.add_random("load", Lognormal(mean=Frame.nominal["load"], std=[9.0, 8.0, 6.4]), units="klbf")
    spreads: dict[str, ArrayLike] = {
        "modulus": 40e3,
        "inertia": [0.12, 0.15, 0.3, 0.35, 0.3, 0.4, 0.65, 0.75],
        "area": [0.6, 0.8, 1.0, 1.2, 1.0, 1.1, 1.3, 1.5],
    }
    for name, std in spreads.items():
        normal = Normal(mean=Frame.nominal[name], std=std)
        marginal = Truncated(normal, lower=0.0) if truncated else normal
        rel.add_random(name, marginal, units=Frame.units[name])

    sections = np.full((16, 16), 0.13)
    sections[np.tile(np.eye(8, dtype=bool), (2, 2))] = 0.95  # inertia and area of one section
    np.fill_diagonal(sections, 1.0)
    # For plain normal variables these are also the physical correlations.
    rel.couple(["modulus"], GaussianCopula(0.9))
    rel.couple(["inertia", "area"], GaussianCopula(sections))
    rel.add_failure_mode("g", output="sway", upper=0.2)
    return analysis_problem(rel)
