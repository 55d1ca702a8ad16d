"""Small problems that many tests build."""

import numpy as np
import openmdao.api as om

import rbdo_mdao as rb


def problem(rel, driver=None, **values):
    """Return a Problem around a group, set up and with these input values."""
    prob = om.Problem(driver=driver, reports=False)
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    prob.setup()
    for name, value in values.items():
        prob.set_val(name, value)
    return prob


def group(g, variables, method=None, vectorized=False, **mode):
    """Return a group with one mode "g", for a function of the named random variables."""
    model = rb.FunctionModel(lambda **x: {"g": g(**x)}, {"g": ()}, vectorized=vectorized)
    rel = rb.ReliabilityGroup(model, method)
    for name, distribution in variables.items():
        rel.add_random(name, distribution)
    rel.add_failure_mode("g", **mode)
    return rel


def standard(size):
    """Return one array variable "u" of independent standard normal entries."""
    return {"u": rb.Normal(mean=np.zeros(size), std=1)}


def analyse(g, variables, method=None, **options):
    """Return the result of mode "g"."""
    rel = group(g, variables, method, **options)
    problem(rel).run_model()
    return rel.result("g")


def slsqp(**options):
    return om.ScipyOptimizeDriver(optimizer="SLSQP", **{"disp": False, "maxiter": 200, **options})


def differences(prob, of, wrt, step=1e-4):
    """Return central differences of an output, taken through run_model alone."""
    start = prob.get_val(wrt).copy()
    columns = []
    for i in range(start.size):
        h = step * (abs(start.flat[i]) or 1.0)
        ends = []
        for sign in (1, -1):
            moved = start.copy()
            moved.flat[i] += sign * h
            prob.set_val(wrt, moved)
            prob.run_model()
            ends.append(prob.get_val(of).ravel().copy())
        columns.append((ends[0] - ends[1]) / (2 * h))
    prob.set_val(wrt, start)
    prob.run_model()
    return np.column_stack(columns)


def sized(rel, driver, start, lower=0.0, upper=None, objective="d", **connections):
    """Return the Problem in which a group's parameter "d" has been sized by a driver."""
    rel.add_parameter("d", start)
    prob = om.Problem(driver=driver, reports=False)
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    prob.model.add_subsystem("price", om.ExecComp(f"cost = {objective}"), promotes=["*"])
    for name, source in connections.items():
        prob.model.connect(source, name)
    prob.model.set_input_defaults("d", start)
    prob.model.add_design_var("d", lower=lower, upper=upper or 10 * start)
    prob.model.add_objective("cost")
    assert prob.setup().run_driver().success
    return prob
