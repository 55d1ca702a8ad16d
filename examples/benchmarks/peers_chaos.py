"""A million evaluations of a fitted polynomial with every term. The fit is not timed."""

import chaospy
import numpy as np
import openturns as ot
from peers_measuring import Result, isolated, timed
from scipy.special import comb

import rbdo_mdao as rb

POINTS = 1_000_000
_CHUNK = 100_000  # chaospy is faster on part of the points at a time.


def truth(x, order):
    """Return a polynomial in which no term vanishes."""
    return (1 + x @ np.linspace(0.1, 0.3, x.shape[1])) ** order + np.sum(x**2, axis=1)


def with_rbdo_mdao(x, y, order):
    surrogate = rb.GPCESurrogate(order=order, interaction=min(order, x.shape[1]), sparse=False)
    surrogate.train(x, y)
    return surrogate.predict_many


def with_chaospy(x, y, order):
    # Its polynomials are held as monomials whatever the basis, and these are the quickest to fit.
    basis = chaospy.monomial(0, order + 1, dimensions=x.shape[1], graded=True)
    fitted = chaospy.fit_regression(basis, x.T, y)

    def evaluate(x):
        chunks = np.array_split(x, len(x) // _CHUNK)
        return np.concatenate([fitted(*np.ascontiguousarray(chunk.T)) for chunk in chunks])

    return evaluate


def with_openturns(x, y, order):
    size = x.shape[1]
    basis = ot.OrthogonalProductPolynomialFactory([ot.HermiteFactory()] * size)
    terms = ot.FixedStrategy(basis, comb(size + order, order, exact=True))
    fit = ot.FunctionalChaosAlgorithm(x, y[:, None], ot.Normal(size), terms)
    fit.run()
    fitted = fit.getResult().getComposedMetaModel()  # It skips the map to standard variables.
    return lambda x: np.asarray(fitted(ot.Sample(x)))


def measure(tool, fit, order, size, count=POINTS):
    """Time `count` points, and scale the time to a million."""
    rng = np.random.default_rng(0)
    known = rng.random((4 * comb(size + order, order, exact=True), size))
    evaluate = fit(known, truth(known, order), order)
    x = rng.random((count, size))  # NumPy raises negative numbers to a power more slowly.
    y, seconds = timed(evaluate, x)
    error = abs(y.ravel() - truth(x, order)).max() / np.std(truth(x, order))
    return Result(tool, None, seconds * POINTS / count, f"values off by {error:.0e}", error < 1e-6)


def results(order, size):
    yield isolated(measure, "rbdo_mdao", with_rbdo_mdao, order, size)
    yield isolated(measure, "chaospy", with_chaospy, order, size)
    yield isolated(measure, "OpenTURNS, from 50,000", with_openturns, order, size, 50_000)
