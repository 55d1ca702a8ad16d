"""The three-constraint problem of Lopez and Beck (2012), with std 0.3 and beta 3, from (5, 5)."""

import numpy as np
import openmdao.api as om
import openturns as ot
import peers_dakota
from peers_measuring import Points, Result, isolated, timed
from scipy.optimize import minimize

import rbdo_mdao as rb

STD, BETA = 0.3, 3.0
OPTIMUM = np.array([3.439084, 3.286575])
TOLERANCE = 2e-3  # on each design variable


class Model:
    """The limit states that every tool is given. One run yields all three."""

    def __init__(self):
        self.points = Points()

    def values(self, x):
        self.points.add(x)
        a, b = x
        g2 = (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120
        return np.array([a**2 * b / 20, g2, 80 / (a**2 + 8 * b + 5)]) - 1

    def jacobian(self, x):
        self.points.add(x)
        a, b = x
        along, across, factor = (a + b - 5) / 15, (a - b - 12) / 60, -80 / (a**2 + 8 * b + 5) ** 2
        return np.array(
            [
                [a * b / 10, a**2 / 20],
                [along + across, along - across],
                [2 * a * factor, 8 * factor],
            ]
        )


def with_rbdo_mdao(model, derivatives, driver):
    jacobian = (lambda x: {("g", "x"): model.jacobian(x)}) if derivatives else None
    rel = rb.ReliabilityGroup(
        rb.FunctionModel(lambda x: {"g": model.values(x)}, {"g": 3}, jacobian)
    )
    rel.add_random("x", rb.Normal(mean="d", std=np.full(2, STD)))
    rel.add_failure_mode("g", beta=BETA)
    prob = om.Problem(driver=driver(optimizer="SLSQP", disp=False), reports=False)
    cost = om.ExecComp("cost = d[0] + d[1]", d=np.ones(2), do_coloring=False)
    prob.model.add_subsystem("cost", cost, promotes=["*"])
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    prob.model.set_input_defaults("d", np.full(2, 5.0))
    prob.model.add_design_var("d", lower=0, upper=10)
    prob.model.add_objective("cost")
    prob.setup().run_driver()
    return prob["d"]


def with_openturns(model, derivatives, solver, tolerance):
    """SLSQP over FORM, with warm starts and the index's exact derivatives in the means."""
    starts, known = [np.zeros(2)] * 3, {}

    def analyse(d, i):
        gradient = (lambda x: model.jacobian(x)[i, :, None]) if derivatives else None
        g = ot.PythonFunction(2, 1, lambda x: [model.values(x)[i]], gradient=gradient)
        if not derivatives:
            g.setGradient(ot.NonCenteredFiniteDifferenceGradient(1e-6, g.getEvaluation()))
        x = ot.RandomVector(ot.Normal(d, [STD, STD]))
        event = ot.ThresholdEvent(ot.CompositeRandomVector(g, x), ot.Less(), 0.0)
        form = ot.FORM(form_search(solver, d + STD * starts[i], tolerance), event)
        form.run()
        found = form.getResult()
        u = starts[i] = np.array(found.getStandardSpaceDesignPoint())
        beta = found.getHasoferReliabilityIndex()
        beta *= -1 if found.getIsStandardPointOriginInFailureSpace() else 1
        return [beta - BETA, *(-u / (beta * STD))]

    def margins(d):
        if d.tobytes() not in known:
            known[d.tobytes()] = np.array([analyse(d, i) for i in range(3)])
        return known[d.tobytes()]

    limits = {"type": "ineq", "fun": lambda d: margins(d)[:, 0], "jac": lambda d: margins(d)[:, 1:]}
    options = {"bounds": [(0, 10)] * 2, "constraints": limits, "tol": 1e-3}
    return minimize(np.sum, [5.0, 5.0], jac=np.ones_like, method="SLSQP", **options).x


def form_search(name, start, tolerance):
    """Return one of OpenTURNS's design-point searches."""
    solver = ot.NLopt(name) if name.startswith("LD_") else getattr(ot, name)()
    solver.setStartingPoint(start)
    solver.setMaximumAbsoluteError(tolerance)
    solver.setMaximumRelativeError(tolerance)
    solver.setMaximumResidualError(tolerance)
    solver.setMaximumConstraintError(tolerance)
    return solver


def measure(tool, solve, derivatives, *settings):
    def run():
        model = Model()
        return solve(model, derivatives, *settings), len(model.points)

    # A second Dakota study in one process would not run the model at all.
    (design, points), seconds = timed(run, repeats=1 if solve is peers_dakota.solve else 3)
    error = abs(design - OPTIMUM).max()
    return Result(tool, points, seconds, f"design off by {error:.0e}", error < TOLERANCE)


# Of the peers' settings that were tried and pass the check, "tuned" ones take the fewest points.
_DAKOTA = ("RIA", "x_two_point", "conmin_mfd", 0.4)
CONTENDERS = {
    "rbdo_mdao, SAPDriver": (with_rbdo_mdao, rb.SAPDriver),
    "rbdo_mdao, SLSQP": (with_rbdo_mdao, om.ScipyOptimizeDriver),
    "Dakota, usual tolerance": (peers_dakota.solve, *_DAKOTA, 1e-4),
    "Dakota, tuned": (peers_dakota.solve, *_DAKOTA, 0.9),
    "OpenTURNS, Abdo-Rackwitz": (with_openturns, "AbdoRackwitz", 1e-2),
    "OpenTURNS, tuned": (with_openturns, "LD_SLSQP", 1e-2),
}


def results(derivatives):
    for tool, (solve, *settings) in CONTENDERS.items():
        trials = [isolated(measure, tool, solve, derivatives, *settings) for _ in range(3)]
        yield min(trials, key=lambda result: result.seconds)
