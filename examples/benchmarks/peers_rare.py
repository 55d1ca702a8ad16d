"""The probabilities of the hard cases, each asked for with a 95% interval of 10% either way.

The peers get the same limit states in standard normal space, with derivatives where the model has
them. A failed run counts as a failure for all. The time is that of the tool and the model together.
"""

import warnings

import numpy as np
import openturns as ot
from hard_cases import CASES
from peers_design import form_search
from peers_measuring import Points, Result, isolated, timed

import rbdo_mdao as rb

RTOL, MAX_CALLS = 0.1, 100_000
COV = RTOL / 1.96


def with_rbdo_mdao(case):
    """The points include those of the analysis that `verify` starts from."""
    prob = case.build().setup()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rb.ReliabilityWarning)  # FORM is out of its depth here.
        found = rb.verify(prob, rtol=RTOL, max_calls=MAX_CALLS)
    return found[case.mode].pf, prob.model.rel.calls.values


def failure_event(case, points):
    limit = case.limit()

    def values(u):
        points.add(u)
        return np.nan_to_num(limit.values(np.array(u), remember=False), nan=-1.0)[:, None]

    def gradient(u):
        points.add(u)
        return limit.gradient(np.array(u))[:, None]

    exact = gradient if case.build.func.__name__ != "standard_problem" else None
    g = ot.PythonFunction(limit.size, 1, func_sample=values, gradient=exact)
    if exact is None:
        g.setGradient(ot.NonCenteredFiniteDifferenceGradient(1e-6, g.getEvaluation()))
    output = ot.CompositeRandomVector(g, ot.RandomVector(ot.Normal(limit.size)))
    return ot.ThresholdEvent(output, ot.Less(), 0.0)


def with_importance_sampling(case):
    """Sample around the design point of the first search that converges."""
    points = Points()
    event = failure_event(case, points)
    size = event.getAntecedent().getDimension()
    # A start just off the centre gets away from saddles.
    start = 0.1 * np.random.default_rng(0).standard_normal(size)
    for name in ("AbdoRackwitz", "LD_SLSQP", "Cobyla"):
        form = ot.FORM(form_search(name, start, 1e-3), event)
        try:
            form.run()
        except (RuntimeError, TypeError):  # Its C++ exceptions arrive as these.
            continue
        sampling = ot.PostAnalyticalImportanceSampling(form.getResult())
        sampling.setBlockSize(100)
        sampling.setMaximumOuterSampling(MAX_CALLS // 100)
        sampling.setMaximumCoefficientOfVariation(COV)
        sampling.run()
        return sampling.getResult().getProbabilityEstimate(), len(points)
    return np.nan, len(points)


def with_subset_sampling(case):
    """It has no stopping rule, so it is told the true pf to size its levels for the interval."""
    levels = np.ceil(-np.log10(case.pf))
    # Au and Beck (2001): each level adds (1 - p) (1 + gamma) / (p N) to the squared c.o.v.
    per_level = (9 + 27 * (levels - 1)) / COV**2
    points = Points()
    sampling = ot.SubsetSampling(failure_event(case, points), 2.0, 0.1)
    sampling.setBlockSize(1000)
    sampling.setMaximumOuterSampling(int(np.ceil(per_level / 1000)))
    try:
        sampling.run()
    except (RuntimeError, TypeError):
        return np.nan, len(points)
    return sampling.getResult().getProbabilityEstimate(), len(points)


def measure(tool, estimate):
    ot.RandomGenerator.SetSeed(0)
    ot.Log.Show(ot.Log.NONE)
    found, seconds = timed(lambda: [estimate(case) for case in CASES.values()], repeats=1)
    pf, points = np.transpose(found)
    close = abs(pf / [case.pf for case in CASES.values()] - 1) <= RTOL
    missed = "; ".join(name for name, hit in zip(CASES, close, strict=True) if not hit)
    answer = f"{close.sum()} of {close.size} within 10%, median {np.median(points):,.0f} points"
    answer += f". Missed: {missed}" if missed else ""
    return Result(tool, int(points.sum()), seconds, answer, close.all())


def results():
    yield isolated(measure, "rbdo_mdao, verify", with_rbdo_mdao)
    yield isolated(measure, "OpenTURNS, FORM and importance sampling", with_importance_sampling)
    yield isolated(measure, "OpenTURNS, subset sampling", with_subset_sampling)
