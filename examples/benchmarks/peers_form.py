"""One FORM analysis of 1,000 lognormal inputs, with derivatives and set-up included."""

from functools import partial

import numpy as np
import openmdao.api as om
import openturns as ot
import pystra
from peers_design import form_search
from peers_measuring import Points, Result, isolated, timed
from scipy.optimize import brentq

import rbdo_mdao as rb

SIZE, COV, BETA = 1000, 0.1, 3.0
WEIGHTS = np.linspace(0.5, 1.5, SIZE)
TOLERANCE = 1e-3  # on the index


def load(x):
    return WEIGHTS @ (x + 0.1 * x**2)


def load_gradient(x):
    return WEIGHTS * (1 + 0.2 * x)


def exact_capacity():
    """Return the greatest load on the sphere of radius BETA, so that BETA is the exact index."""
    sigma = np.sqrt(np.log1p(COV**2))

    def stationary(multiplier):
        u = np.zeros(SIZE)
        for _ in range(50):
            x = np.exp(sigma * u - sigma**2 / 2)
            u = multiplier * sigma * x * load_gradient(x)
        return np.linalg.norm(u) - BETA, load(x)

    return stationary(brentq(lambda multiplier: stationary(multiplier)[0], 0, 2))[1]


CAPACITY = exact_capacity()


def with_rbdo_mdao(g, gradient, **options):
    model = rb.FunctionModel(lambda x: {"g": g(x)}, {"g": ()}, lambda x: {("g", "x"): gradient(x)})
    rel = rb.ReliabilityGroup(model, method=rb.FORM(**options))
    rel.add_random("x", rb.Lognormal(mean=np.ones(SIZE), cov=COV))
    rel.add_failure_mode("g")
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    prob.setup().run_model()
    return prob["g:beta"].item()


def with_openturns(g, gradient):
    function = ot.PythonFunction(
        SIZE, 1, lambda x: [g(np.array(x))], gradient=lambda x: gradient(np.array(x))[:, None]
    )
    law = ot.JointDistribution([ot.LogNormalMuSigma(1, COV).getDistribution()] * SIZE)
    output = ot.CompositeRandomVector(function, ot.RandomVector(law))
    search = form_search("AbdoRackwitz", law.getMean(), 1e-2)
    form = ot.FORM(search, ot.ThresholdEvent(output, ot.Less(), 0.0))
    form.run()
    return form.getResult().getHasoferReliabilityIndex()


class IndependentForm(pystra.Form):
    """Spares pystra a quadrature rule for every pair of variables, correlated or not."""

    def init_run(self):
        self.transform.compute(np.eye(SIZE))


def with_pystra(g, gradient):
    def both(**inputs):
        x = np.ravel(list(inputs.values()))
        return g(x), gradient(x)[:, None]

    law, options = pystra.StochasticModel(), pystra.AnalysisOptions()
    for i in range(SIZE):
        law.addVariable(pystra.Lognormal(f"x{i}", 1, COV))
    options.setDiffMode("ddm")
    options.setE1(1e-3)
    options.setE2(0.1)
    options.setStepSize(1)
    form = IndependentForm(law, pystra.LimitState(both), options)
    form.run()
    return float(form.getBeta())


def measure(tool, analyse):
    def run():
        points = Points()

        def g(x):
            points.add(x)
            return CAPACITY - load(x)

        def gradient(x):
            points.add(x)
            return -load_gradient(x)

        return analyse(g, gradient), len(points)

    (beta, points), seconds = timed(run)
    error = abs(beta - BETA)
    return Result(tool, points, seconds, f"beta off by {error:.0e}", error < TOLERANCE)


def results():
    yield isolated(measure, "rbdo_mdao", with_rbdo_mdao)
    yield isolated(measure, "rbdo_mdao, tuned", partial(with_rbdo_mdao, tol=0.05))
    yield isolated(measure, "OpenTURNS, tuned", with_openturns)
    yield isolated(measure, "pystra, tuned", with_pystra)
