"""Monte Carlo simulation: one pass of samples for all failure modes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
from scipy.special import gammaincinv, ndtr

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.reliability._estimate import Estimate, Status
from rbdo_mdao.reliability._limit_state import LimitState, Response, rows_of
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability._method import Method, Task
from rbdo_mdao.reliability.moments._weighted import Moments, sampled_moments
from rbdo_mdao.reliability.sampling._count import FEW_FAILURES, Count
from rbdo_mdao.reliability.sampling._estimate import guided, noted, sampled_estimate
from rbdo_mdao.reliability.sampling._limits import balanced
from rbdo_mdao.reliability.sampling._points import pick_points, replicated_points, settle_count


@dataclass(frozen=True, kw_only=True)
class MonteCarlo(Method):
    """The share of random samples that fail. It assumes nothing about the limit state.

    All modes share the samples, and every design uses the same ones in u. The count is smoothed
    over the samples nearest the limit, so that an optimizer sees no steps. Partials of pf come from
    score functions, at no runs; those of the margin, and those with respect to deterministic
    parameters or the ends of a distribution, from the model's gradients at up to 1000 samples.

    Parameters
    ----------
    samples : int
        Model runs at each design. ``100 / pf`` give pf to 10% or better.
    sampler : {"sobol", "random"}
        Scrambled Sobol points, which are more accurate in few variables, or pseudo-random ones.
    seed : int
        Seed of the samples.
    """

    samples: int = 100_000
    sampler: str = "sobol"
    seed: int = 0

    _shares_runs = True
    _gives_moments = True
    _needs_smooth_law = False

    def __post_init__(self) -> None:
        settle_count(self, "samples", FEW_FAILURES)
        self._require_choice("sampler", "sobol", "random")
        self._require_count("seed", 0)

    def _points(self, size: int) -> Iterator[Array]:
        """Yield the samples of u, in chunks."""
        return (u for _, u in self._chunks(size))

    def _chunks(self, size: int, width: int = 0) -> Iterator[tuple[int, Array]]:
        sobol = self.sampler == "sobol"
        return replicated_points(self.samples, size, self.seed, sobol=sobol, width=width)

    def _moments(self, response: Response, rows: Indices, memory: Memory) -> Moments:
        law = response.law
        if law.table_rows and law.table_rows <= self.samples:
            every_row = law.points_of(np.arange(law.table_rows))
            return sampled_moments(response, rows, [every_row], law.table_rows)
        return sampled_moments(response, rows, self._points(response.size), self.samples)

    def _analyse(self, limit: LimitState, target: float | None, memory: Memory) -> Estimate:
        return self._analyse_all([Task(limit, target, memory)])[0]

    def _analyse_all(self, tasks: Sequence[Task]) -> list[Estimate]:
        response = tasks[0].limit.response
        tallies = [Count(balanced(task.limit)) for task in tasks]
        width = sum(prod(output.shape) for output in response.evaluator.outputs) + response.p.size
        rows = rows_of([task.limit for task in tasks])
        with response.evaluator.progress.expecting(self.samples):
            for replicate, u in self._chunks(response.size, width):
                y = response.values(u, remember=False, rows=rows)
                for tally in tallies:
                    tally.add(replicate, u, y)

        def points(positions: Indices) -> Array:
            return pick_points(self._points(response.size), positions)

        estimates = []
        for task, tally in zip(tasks, tallies, strict=True):
            estimate, _ = sampled_estimate(tally.sample(points), task.target)
            estimate = _judged(estimate, int(tally.failures.sum()), self.samples, task.target)
            estimates.append(guided(estimate, task.limit, task.target, task.memory))
        return estimates


def _judged(estimate: Estimate, failures: int, samples: int, target: float | None) -> Estimate:
    """Return the estimate, marked if failures or successes are too few to give more than bounds."""
    rare = min(failures, samples - failures)
    if rare >= FEW_FAILURES:
        return estimate
    bound = min(gammaincinv(rare + 1, 0.95) / samples, 1.0)  # Poisson's upper limit
    if failures == rare:
        decided = target is not None and bound <= ndtr(-target)
        message = f"{failures} of {samples} samples failed, so pf is only known to be below "
    else:
        decided = target is None or bound <= ndtr(target)
        message = f"{rare} of {samples} samples were safe, so 1 - pf is only known to be below "
    message += f"{bound:.2g} (95%)"
    if decided:
        return noted(estimate, Status.OUT_OF_RANGE, message)
    wanted = "more" if target is None else f"about {100 / max(ndtr(-abs(target)), 1e-300):.0e}"
    return noted(estimate, Status.DOUBTFUL, f"{message}; give {wanted} samples or use LineSampling")
