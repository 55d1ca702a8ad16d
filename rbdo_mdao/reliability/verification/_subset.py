"""The last resort of a verification: independent runs of subset simulation."""

import numpy as np
from scipy.special import stdtrit

from rbdo_mdao.reliability.sampling._subset import SubsetRun, subset_simulation
from rbdo_mdao.reliability.verification._runs import Metered, Precision, Tally, interval

_SAMPLES = 2000  # at each level
_ESTIMATOR = "subset simulation"


class SubsetSampler:
    """Independent runs of subset simulation, and their mean."""

    def __init__(self, limit: Metered, precision: Precision, rng: np.random.Generator) -> None:
        self.limit, self.precision, self.rng = limit, precision, rng
        self.samples = min(_SAMPLES, limit.left // 12)
        self.runs: list[SubsetRun] = []

    def start(self) -> Tally | None:
        """Return the first run's answer, or None if g has no slope to follow."""
        if self.samples < 100:
            return None
        run = self._run()
        if run.pf:
            return _mean(self.runs)
        return _bound(run) if run.calls > self.samples else None

    def finish(self) -> Tally:
        while not self.precision.reached(tally := _mean(self.runs)):
            if self.limit.left < 1.3 * max(run.calls for run in self.runs):
                break
            self._run()
        return tally

    def _run(self) -> SubsetRun:
        seed, smallest = int(self.rng.integers(2**63)), max(self.precision.negligible, 1e-12)
        run = subset_simulation(
            self.limit, self.samples, seed, smallest=smallest, max_calls=self.limit.left
        )
        self.runs.append(run)
        return run


def _mean(runs: list[SubsetRun]) -> Tally:
    each = np.array([run.pf for run in runs])
    pf = float(each.mean())
    # A run's own error tends to be too small, and the scatter of a few runs is erratic.
    half = (2.2 + 2 / len(runs)) * pf * np.sqrt(np.mean([run.cov**2 for run in runs]))
    if len(runs) > 2:
        half = max(half, stdtrit(len(runs) - 1, 0.975) * each.std(ddof=1))
    broken = np.mean([run.weights[run.g == -np.inf].sum() for run in runs]) / pf
    return Tally(_ESTIMATOR, pf, *interval(pf, half / np.sqrt(len(runs))), failed_runs=broken)


def _bound(run: SubsetRun) -> Tally:
    """Return the rule of three for a last level without failure, counting one point in ten."""
    upper = min(30 * run.weights.min() * np.exp(2 * run.cov), 1.0)
    remark = "no failure was found by following g downhill; the upper end rests on that descent"
    return Tally(_ESTIMATOR, 0.0, 0.0, upper, remark=remark)
