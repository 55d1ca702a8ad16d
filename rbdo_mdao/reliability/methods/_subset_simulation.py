"""Subset simulation: a small probability as a product of larger conditional ones."""

from dataclasses import dataclass, replace

from scipy.special import ndtr

from rbdo_mdao.reliability._estimate import Estimate, Status
from rbdo_mdao.reliability._limit_state import LimitState, SystemLimit
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability._method import Method
from rbdo_mdao.reliability.sampling._estimate import guided, noted, sampled_estimate
from rbdo_mdao.reliability.sampling._limits import balanced
from rbdo_mdao.reliability.sampling._points import settle_count
from rbdo_mdao.reliability.sampling._subset import SMALLEST, as_sample, subset_simulation


@dataclass(frozen=True, kw_only=True)
class SubsetSimulation(Method):
    """Markov chains that work their way toward failure, a factor of ten in probability at a time.

    It needs no design point and no gradients, and suits rare failures in many variables or in
    several regions. The chains take other paths at every design, so its outputs are noisy: use it
    to analyse a design, not to optimize one. Partials are formed as in `MonteCarlo`.

    Parameters
    ----------
    samples : int
        Points in each level. The default gives a pf of 1e-3 to about 12% in 11,000 runs.
    seed : int
        Seed of the samples.

    References
    ----------
    Au and Beck (2001); Papaioannou, Betz, Zwirglmaier and Straub (2015).
    """

    samples: int = 4000
    seed: int = 0

    def __post_init__(self) -> None:
        settle_count(self, "samples", 100)
        self._require_count("seed", 0)

    def _analyse(self, limit: LimitState, target: float | None, memory: Memory) -> Estimate:
        smallest = SMALLEST if target is None else min(1e-2 * float(ndtr(-target)), 1e-2)
        scaled = balanced(limit)
        run = subset_simulation(scaled, self.samples, self.seed, smallest=smallest)
        estimate, extrapolated = sampled_estimate(as_sample(scaled, run), target)
        if estimate.exact_pf is None and estimate.index.value == estimate.beta.value:
            estimate = replace(estimate, index=estimate.beta)  # Noise has no slope to agree with.
        if run.pf > 0.5 and extrapolated:
            estimate = noted(estimate, Status.OUT_OF_RANGE, "all but a few samples failed")
        elif extrapolated or (not run.complete and run.cov > 0.5):
            bound = run.pf + 10 * run.weights.min()
            decided = bound < (SMALLEST if target is None else ndtr(-target))
            message = f"few or no samples failed, so pf is only known to be below {bound:.1g}"
            estimate = noted(estimate, Status.OUT_OF_RANGE if decided else Status.DOUBTFUL, message)
        elif run.cov > 0.5 and (target is None or abs(estimate.beta.value - target) < 1):
            message = f"the standard error is {run.cov:.0%} of pf; give more samples"
            estimate = noted(estimate, Status.DOUBTFUL, message)
        return guided(estimate, limit, target, memory)

    def _analyse_range(self, sides: SystemLimit, target: float | None, memory: Memory) -> Estimate:
        return self._analyse(sides, target, memory)
