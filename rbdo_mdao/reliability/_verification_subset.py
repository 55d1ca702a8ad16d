"""The last resort of a verification: independent runs of subset simulation."""

import numpy as np
from scipy.special import stdtrit

from rbdo_mdao.reliability._subset import SubsetRun, subset_simulation
from rbdo_mdao.reliability._verification_runs import Metered, Precision, Tally, interval

_SAMPLES = 2000  # at each level
_ESTIMATOR = "subset simulation"


def subset_sampling(limit: Metered, precision: Precision, rng: np.random.Generator) -> Tally | None:
    """Return the mean of as many runs as it takes, or None if g has no slope to follow."""
    samples = min(_SAMPLES, limit.left // 12)
    if samples < 100:
        return None
    runs: list[SubsetRun] = []
    smallest = max(precision.negligible, 1e-12)
    while True:
        seed = int(rng.integers(2**63))
        runs.append(
            subset_simulation(limit, samples, seed, smallest=smallest, max_calls=limit.left)
        )
        if not runs[0].pf:
            return _bound(runs[0]) if runs[0].calls > samples else None
        tally = _mean(runs)
        if precision.reached(tally) or limit.left < 1.3 * max(run.calls for run in runs):
            return tally


def _mean(runs: list[SubsetRun]) -> Tally:
    each = np.array([run.pf for run in runs])
    pf = float(each.mean())
    # A run's own error tends to be too small, and the scatter of a few runs is erratic.
    half = 2.5 * pf * np.sqrt(np.mean([run.cov**2 for run in runs]))
    if len(runs) > 2:
        half = max(half, stdtrit(len(runs) - 1, 0.975) * each.std(ddof=1))
    broken = np.mean([run.weights[run.g == -np.inf].sum() for run in runs]) / pf
    return Tally(_ESTIMATOR, pf, *interval(pf, half / np.sqrt(len(runs))), failed_runs=broken)


def _bound(run: SubsetRun) -> Tally:
    """Return the rule of three for a last level without failure, counting one point in ten."""
    upper = min(30 * run.weights.min() * np.exp(2 * run.cov), 1.0)
    remark = "no failure was found by following g downhill; the upper end rests on that descent"
    return Tally(_ESTIMATOR, 0.0, 0.0, upper, remark=remark)
