"""Single probabilities from a Gaussian process that chooses its runs, each tool with three seeds.

No tool has derivatives. The peers get standard normal variables, and their default settings.
"""

import dakota.environment
import numpy as np
import openturns as ot
import openturns.experimental as experimental
from generated_cases import generated
from hard_cases import CASES
from peers_measuring import Points, Result, isolated, timed
from peers_rare import failure_event

import rbdo_mdao as rb

SEEDS = (1, 2, 3)
PROBLEMS = {
    "two design points": lambda: CASES["two design points"],
    "four branches": lambda: CASES["four branches"],
    "curved, 4 variables": lambda: generated("one region", 1000, 4)[0],
    "hidden region, 4 variables": lambda: generated("steep", 1000, 4)[0],
}

_EGRA = """
method
  global_reliability u_gaussian_process seed {seed} output silent
  response_levels 0 distribution cumulative
variables
  normal_uncertain {size} means {size}*0 std_deviations {size}*1
interface
  python analysis_drivers 'limit' deactivate restart_file
responses
  response_functions 1 no_gradients no_hessians
"""


def with_verify(case, seed):
    """The points include those of the FORM analysis that `verify` starts from."""
    prob = case.build().setup()
    return rb.verify(prob, seed=seed)["g"].pf, prob.model.rel.calls.values


def with_kriging(case, seed):
    prob = case.build()
    prob.model.rel.options["method"] = rb.Kriging(seed=seed)
    prob.setup().run_model()
    doubtful = prob.model.rel.result("g").status == "doubtful"
    return np.nan if doubtful else prob["g:pf"].item(), prob.model.rel.calls.values


def with_egra(case, seed):
    limit, points = case.limit(), Points()
    centre = limit.value(np.zeros(limit.size))

    def callback(request):
        points.add(request["cv"])
        return {"fns": [limit.value(np.array(request["cv"])) / centre]}

    text = _EGRA.format(seed=seed, size=limit.size)
    study = dakota.environment.study(callbacks={"limit": callback}, input_string=text)
    study.execute()
    return study.response_results().function_value(2), len(points)


def with_active_learning(case, seed):
    """The U criterion of Echard et al. (2011), with subset sampling on the process."""
    ot.RandomGenerator.SetSeed(seed)
    ot.Log.Show(ot.Log.NONE)
    event = failure_event(case, points := Points())
    size = event.getAntecedent().getDimension()
    box = ot.JointDistribution([ot.Uniform(-5, 5)] * size)
    u = ot.LHSExperiment(box, max(12, 3 * size)).generate()
    kernel, basis = ot.MaternModel([2.0] * size, 2.5), ot.ConstantBasisFactory(size).build()
    fitter = ot.GaussianProcessFitter(u, event.getFunction()(u), kernel, basis)
    sampling = ot.SubsetSampling(event)
    sampling.setBlockSize(100)
    sampling.setMaximumOuterSampling(100)
    criterion = experimental.ActiveLearningUFunction(0.0, 2.0)
    algorithm = experimental.ActiveLearningReliabilityAlgorithm(fitter, sampling, criterion)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate(), len(points)


TOOLS = {
    "rbdo_mdao, verify": with_verify,
    "rbdo_mdao, Kriging": with_kriging,
    "Dakota, EGRA": with_egra,
    "OpenTURNS, active learning": with_active_learning,
}


def trial(tool, name, seed):
    """Return the error, which is NaN where the tool says that it is in doubt, points and time."""
    case = PROBLEMS[name]()
    (pf, points), seconds = timed(TOOLS[tool], case, seed, repeats=1)
    return pf / case.pf - 1, points, seconds


def results():
    for name in PROBLEMS:
        for tool in TOOLS:
            errors, points, seconds = np.transpose([isolated(trial, tool, name, s) for s in SEEDS])
            answer = ", ".join("doubtful" if np.isnan(e) else f"{e:+.1%}" for e in errors)
            right = bool((abs(errors) <= 0.1).all())
            yield Result(f"{name}: {tool}", int(np.median(points)), seconds.mean(), answer, right)
