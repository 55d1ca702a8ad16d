"""Small vectorized problems for the tests of the sampling methods."""

import numpy as np
from support import problem

import rbdo_mdao as rb

MC, IS = rb.MonteCarlo(samples=2**16), rb.ImportanceSampling(samples=1024)
LS, SUBSET = rb.LineSampling(lines=64), rb.SubsetSimulation(samples=2000)
ALL = [MC, IS, LS, SUBSET]


def name(value):
    return type(value).__name__ if hasattr(value, "seed") else None


def build(g, variables, method, parameters=None, kind=None, bounds=None, **target):
    """Return a group whose event "e" is the mode g, or the system of its columns."""
    model = rb.FunctionModel(lambda **x: {"g": g(**x)}, "g", vectorized=True)
    rel = rb.ReliabilityGroup(model)
    for variable, distribution in variables.items():
        rel.add_random(variable, distribution)
    for parameter, value in (parameters or {}).items():
        rel.add_parameter(parameter, val=value)
    if kind is None:
        rel.add_failure_mode("e", output="g", method=method, **(bounds or {}), **target)
    else:
        rel.add_failure_mode("g", **(bounds or {}))
        rel.add_failure_system("e", ["g"], kind, method=method, **target)
    return rel


def solved(*args, values=None, **options):
    prob = problem(build(*args, **options), **(values or {}))
    prob.run_model()
    return prob


def result(*args, **options):
    return solved(*args, **options).model.rel.result("e")


def totals(prob, of, wrt):
    return prob.compute_totals([of], wrt, return_format="array").ravel()


def gradient_error(prob):
    errors = prob.model.rel.result("e").gradient_error()
    return np.concatenate([np.ravel(error) for error in errors.values()])
