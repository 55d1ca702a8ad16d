"""A rod whose true optimum is known, and the ways in which a simulator may spoil its stress."""

import zlib

import numpy as np
import openmdao.api as om
from scipy import optimize, stats

import rbdo_mdao as rb

LIMIT, TARGET = 250.0, 1e-3
LOAD = stats.lognorm(np.sqrt(np.log1p(0.15**2)), scale=50e3 / np.hypot(1, 0.15))
_AREA = np.sqrt(np.log1p(0.04**2))
#: The logarithm of the stress is normal, with this spread.
SPREAD = np.hypot(_AREA, np.sqrt(np.log1p(0.15**2)))


def pf(area, limit=LIMIT):
    median = LOAD.median() / (area * np.exp(-(_AREA**2) / 2))
    return stats.norm.sf(np.log(limit / median) / SPREAD)


BEST = optimize.brentq(lambda area: pf(area) - TARGET, 100, 1000)


def _hashed(*numbers):
    return zlib.crc32(np.array(numbers, dtype=float).tobytes()) / 2**31 - 1


def _iterated(load, area):
    """A solver that stops at a tolerance, and so jumps with its count of iterations."""
    stress = 100.0
    while abs(step := load / area - stress) > 0.02:
        stress += 0.6 * step
    return stress


def spoiled(kind):
    rng = np.random.default_rng(0)
    return {
        "clean": lambda load, area: load / area,
        "six digits": lambda load, area: float(f"{load / area:.6g}"),
        "three digits": lambda load, area: float(f"{load / area:.3g}"),
        "single precision": lambda load, area: float(np.float32(load) / np.float32(area)),
        "noise": lambda load, area: load / area * (1 + 1e-3 * _hashed(load, area)),
        "fresh noise": lambda load, area: load / area * (1 + 3e-4 * rng.standard_normal()),
        "tolerance": _iterated,
        "remeshed": lambda load, area: load / area * (1 + 3e-4 * _hashed(np.round(3 * area))),
    }[kind]


def rod(stress, jacobian=None, method=None, model=None, **options):
    def function(load, area):
        return {"stress": stress(load, area)}

    model = rb.FunctionModel(function, {"stress": ()}, jacobian, **model or {})
    rel = rb.ReliabilityGroup(model, method, **options)
    rel.add_random("load", rb.Lognormal(mean=50e3, cov=0.15))
    rel.add_random("area", rb.Lognormal(mean="d", cov=0.04))
    rel.add_failure_mode("stress", upper=LIMIT, pf=TARGET)
    return rel


def sized(rel, driver, start=600.0):
    return minimized(rel, driver, "d / 100", start, lower=100, upper=1000, ref=100)


def minimized(rel, driver, cost, start, **design):
    prob = om.Problem(driver=driver, reports=False)
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    prob.model.add_subsystem("cost", om.ExecComp(f"m = {cost}", d=start), promotes=["*"])
    prob.model.set_input_defaults("d", start)
    prob.model.add_design_var("d", **design)
    prob.model.add_objective("m")
    return prob.setup()
