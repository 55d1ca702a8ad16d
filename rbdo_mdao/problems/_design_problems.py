"""Benchmarks that ask for a reliable design. The package lists their common arguments."""

from functools import partial

import numpy as np
import openmdao.api as om
from numpy.typing import ArrayLike

from rbdo_mdao.components.systems._group import ReliabilityGroup
from rbdo_mdao.probability.distributions._families import Lognormal, Normal, Uniform, Weibull
from rbdo_mdao.problems._assembly import check_choice, design_problem, reliability_group
from rbdo_mdao.problems._formula_models import (
    Cantilever,
    EccentricColumn,
    ShortColumn,
    ThreeConstraint,
    TwoPlanes,
)
from rbdo_mdao.problems._structural_models import ten_bars, twenty_one_bars
from rbdo_mdao.reliability._method import Method


def three_constraint(
    *,
    marginal: str = "normal",
    std: float = 0.3,
    beta: float = 3,
    start: ArrayLike | None = None,
    method: Method | None = None,
    derivatives: bool = True,
    num_nodes: int | None = None,
) -> om.Problem:
    """Return the usual first test: minimize the sum of two means under three limit states.

    From Lopez and Beck (2012), example 1.

    Parameters
    ----------
    marginal : {"normal", "uniform"}
        The distribution of both variables.
    std : float
        Their standard deviation.
    beta : float
        The target of every mode. Normal variables with ``std=0.6`` cannot reach ``beta=4``.
    """
    families = {"normal": Normal, "uniform": Uniform}
    check_choice("marginal", marginal, families)
    rel = reliability_group(ThreeConstraint, method, derivatives, num_nodes)
    rel.add_random("x", families[marginal](mean="d", std=std))
    return _three_modes(rel, (beta, beta, beta), "d[0] + d[1]", start)


def three_constraint_power(
    *,
    start: ArrayLike | None = None,
    method: Method | None = None,
    derivatives: bool = True,
    num_nodes: int | None = None,
) -> om.Problem:
    """Return `three_constraint` with the power 5/2 in g3, which is undefined for negative x1.

    From Rahman and Wei (2008), example 3.
    """
    rel = reliability_group(partial(ThreeConstraint, exponent=2.5), method, derivatives, num_nodes)
    rel.add_random("x", Normal(mean="d", std=0.3))
    return _three_modes(rel, (3, 3, 4), "d[0] + d[1]", start)


def three_constraint_correlated(
    *,
    rho: float = 0.4,
    start: ArrayLike | None = None,
    method: Method | None = None,
    derivatives: bool = True,
    num_nodes: int | None = None,
) -> om.Problem:
    """Return `three_constraint` with correlated variables, and a cost that makes g2 and g3 active.

    From Lee and Rahman (2022), example 1, which also starts from (1, 1) and (9, 4).

    Parameters
    ----------
    rho : float
        The correlation of the two variables. The published cases are 0.4, -0.4 and 0.
    """
    rel = reliability_group(ThreeConstraint, method, derivatives, num_nodes)
    rel.add_random("x", Normal(mean="d", std=0.3))
    rel.correlate(["x"], rho)
    return _three_modes(rel, (3, 3, 3), "d[1] - d[0]", start)


def _three_modes(
    rel: ReliabilityGroup, targets: tuple[float, ...], cost: str, start: ArrayLike | None
) -> om.Problem:
    for name, beta in zip(("g1", "g2", "g3"), targets, strict=True):
        rel.add_failure_mode(name, beta=beta)
    return design_problem(rel, start=start, default_start=(5, 5), lower=0, upper=10, cost=cost)


def uniform_linear(
    *,
    start: ArrayLike | None = None,
    method: Method | None = None,
    derivatives: bool = True,
    num_nodes: int | None = None,
) -> om.Problem:
    """Return two linear limit states in uniform variables, which over much of "d" cannot fail.

    From Tu, Choi and Park (1999), who also start from (3.5, 3.5).
    """
    rel = reliability_group(TwoPlanes, method, derivatives, num_nodes)
    rel.add_random("x", Uniform(mean="d", std=1 / np.sqrt(3)))  # from d - 1 to d + 1
    rel.add_failure_mode("g1", pf=0.02)
    rel.add_failure_mode("g2", pf=0.03)
    return design_problem(
        rel, start=start, default_start=(4, 4), lower=1, upper=10, cost="d[0] + d[1]"
    )


def cantilever(
    *,
    start: ArrayLike | None = None,
    method: Method | None = None,
    derivatives: bool = True,
    num_nodes: int | None = None,
) -> om.Problem:
    """Return the sizing of a beam's exact width and height for yield (g1) and deflection (g2).

    From Rahman and Wei (2008), example 4, with the spread of the strength and g2 corrected.
    """
    rel = reliability_group(Cantilever, method, derivatives, num_nodes)
    rel.add_parameter("d", units="inch")
    rel.add_random("load", Normal(mean=[1000.0, 500.0], std=100.0), units="lbf")
    rel.add_random("strength", Normal(mean=40e3, std=2e3), units="psi")
    rel.add_random("modulus", Normal(mean=29e6, std=1.45e6), units="psi")
    rel.add_failure_mode("g1", output="reserve", beta=2.5)
    rel.add_failure_mode("g2", output="deflection", upper=2.5, beta=3.5)
    return design_problem(
        rel, start=start, default_start=(2, 4), lower=0.1, upper=5, units="inch", cost="d[0] * d[1]"
    )


def short_column(
    *,
    loads: str = "A",
    marginal: str = "normal",
    cov: float = 0.05,
    beta: float = 3,
    start: ArrayLike | None = None,
    method: Method | None = None,
    derivatives: bool = True,
    num_nodes: int | None = None,
) -> om.Problem:
    """Return the sizing of a rectangular column under thrust and biaxial bending.

    From Lopez and Beck (2012), example 2. The means, the start and the bounds are assumed.

    Parameters
    ----------
    loads : {"A", "B"}
        The coefficients of variation of the force, the moments and the strength: 0.2, 0.3 and 0.1
        in set A, and 0.05 throughout in set B.
    marginal : {"normal", "lognormal"}
        The distribution of every variable.
    cov : float
        The coefficient of variation of the two dimensions. Zero makes them exact.
    beta : float
        The target reliability index.
    """
    spreads = {"A": (0.2, 0.3, 0.1), "B": (0.05, 0.05, 0.05)}
    families = {"normal": Normal, "lognormal": Lognormal}
    check_choice("loads", loads, spreads)
    check_choice("marginal", marginal, families)
    family = families[marginal]

    rel = reliability_group(ShortColumn, method, derivatives, num_nodes)
    for name, spread in zip(("force", "moment", "strength"), spreads[loads], strict=True):
        mean, units = ShortColumn.nominal[name], ShortColumn.units[name]
        rel.add_random(name, family(mean=mean, cov=spread), units=units)
    if cov == 0:
        rel.add_parameter("d", units="m")
    else:
        rel.add_random("d", family(mean="d", cov=cov), units="m")
    rel.add_failure_mode("g", beta=beta)
    return design_problem(
        rel,
        start=start,
        default_start=(0.45, 0.5),
        lower=0.1,
        upper=2,
        units="m",
        cost="d[0] * d[1]",
        cost_ref=0.1,
        ratio={"lower": 0.5, "upper": 2},
    )


def eccentric_column(
    *,
    start: ArrayLike | None = None,
    method: Method | None = None,
    derivatives: bool = True,
    num_nodes: int | None = None,
) -> om.Problem:
    """Return the sizing of a tube's radius and wall, which are correlated lognormal variables.

    The modes are stress (g1), buckling (g2) and deflection (g3). As published, g1 has a pole at
    the buckling load and counts a buckled column as safe, so it fails only in a thin band.
    From Lee and Rahman (2022), example 2.
    """
    rel = reliability_group(EccentricColumn, method, derivatives, num_nodes)
    rel.add_random("section", Lognormal(mean="d", cov=0.15), units="m")
    rel.add_random("offset", Weibull(mean=3.0, std=0.1))
    rel.add_random("length", Normal(mean=5.0, std=0.05), units="m")
    rel.correlate(["section"], 0.7982)
    for name in ("g1", "g2", "g3"):
        rel.add_failure_mode(name, beta=3)
    return design_problem(
        rel,
        start=start,
        default_start=(1, 0.2),
        lower=(0.01, 0.005),
        upper=(1, 0.2),
        units="m",
        cost="10 * pi * d[0] * d[1]",
        cost_ref=0.01,
        ratio={"upper": 50, "ref": 50},
    )


def ten_bar_rbdo(
    *,
    start: ArrayLike | None = None,
    method: Method | None = None,
    derivatives: bool = True,
    num_nodes: int | None = None,
) -> om.Problem:
    """Return the sizing of ten truss members for least volume under a limit on the tip deflection.

    From Rahman and Wei (2008), example 5, with the lower bound of 1 that their results imply.
    """
    rel = reliability_group(ten_bars, method, derivatives, num_nodes)
    rel.add_random("area", Normal(mean="d", std=0.2), units="inch**2")
    rel.add_failure_mode("g", output="deflection", upper=14.0, beta=2)
    return design_problem(
        rel,
        start=start,
        default_start=np.full(10, 3.0),
        lower=1,
        upper=5,
        units="inch**2",
        cost=ten_bars().lengths,
        cost_ref=1e3,
    )


def twenty_one_bar_truss(
    *,
    case: int = 1,
    start: ArrayLike | None = None,
    method: Method | None = None,
    derivatives: bool = True,
    num_nodes: int | None = None,
) -> om.Problem:
    """Return the sizing of a six-bay truss whose areas are correlated lognormal variables.

    The target is on the series system "g" of the array modes "deflection" and "stress". From Lee
    and Rahman (2022), example 3.

    Parameters
    ----------
    case : {1, 2}
        Case 1 sizes all 21 members. In case 2 mirror images share one area, which leaves 11.
    """
    check_choice("case", case, (1, 2))
    truss = partial(twenty_one_bars, symmetric=case == 2)
    lengths = truss().lengths
    rel = reliability_group(truss, method, derivatives, num_nodes)
    rel.add_random("area", Lognormal(mean="d", cov=0.1), units="inch**2")
    rel.correlate(["area"], 0.5988)
    limits = {"deflection": 0.266, "stress": 37680.0}
    for name, limit in limits.items():
        rel.add_failure_mode(name, lower=-limit, upper=limit)
    rel.add_failure_system("g", list(limits), beta=3)
    return design_problem(
        rel,
        start=start,
        default_start=np.full(lengths.size, 15.0),
        lower=1,
        upper=30,
        units="inch**2",
        cost=lengths,
        cost_ref=10,
    )
