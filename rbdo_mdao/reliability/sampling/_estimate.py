"""From a weighted sample of g to an estimate, with its derivatives and their errors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from openmdao.core.analysis_error import AnalysisError
from scipy.special import ndtr

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.reliability._estimate import MAX_INDEX, Estimate, Status, Value
from rbdo_mdao.reliability._limit_state import LimitState, Response, SystemLimit
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability.first_order._estimates import steepened
from rbdo_mdao.reliability.sampling._crossing import Crossing, Ranking, zero_crossing
from rbdo_mdao.reliability.sampling._limits import Runs
from rbdo_mdao.reliability.sampling._points import normal_density
from rbdo_mdao.reliability.search._design_point import Finder

#: Returns a derivative in p and the standard error of each of its entries.
Gradient = Callable[[], tuple[Array, Array]]


@dataclass(frozen=True)
class FailedRuns:
    """The runs of a sample at which the model gave no answer."""

    count: int
    total: int
    probability: float
    example: Array | None

    @classmethod
    def among(cls, runs: Sequence[Runs], probability: float) -> "FailedRuns":
        example = next((each.example for each in runs if each.example is not None), None)
        return cls(sum(r.failed for r in runs), sum(r.total for r in runs), probability, example)

    def check(self, response: Response) -> None:
        """Raise if so many failed that the sample says nothing about the limit state."""
        if self.example is not None and self.count > 0.9 * self.total:
            raise response.failure(self.example)

    def reported(self, estimate: Estimate) -> Estimate:
        """Return the estimate with a note of them; doubtful if they change it noticeably."""
        if not self.count:
            return estimate
        matters = self.probability > min(estimate.standard_error or 0.0, 0.1 * estimate.pf.value)
        message = (
            f"{self.count} of {self.total} model runs failed; they count as failures and add "
            f"{self.probability:.2g} to pf"
        )
        return noted(estimate, Status.DOUBTFUL if matters else estimate.status, message)


@dataclass(frozen=True)
class Sample:
    """What a sampling method found out about one limit state."""

    limit: LimitState
    ranking: Ranking
    #: Returns the points of the given ranks.
    points: Callable[[Indices], Array]
    standard_error: float
    #: d pf / dp from the score function, whether or not that is valid for every input.
    score: Gradient
    #: Whether the score is to be used even where the slope of the smoothed index is valid.
    prefers_score: bool
    failed_runs: FailedRuns


def noted(estimate: Estimate, status: Status, message: str) -> Estimate:
    """Return the estimate with one more message. A doubt, once raised, stays."""
    return replace(
        estimate,
        status=status if estimate.status.trusted else estimate.status,
        message="; ".join(filter(None, (estimate.message, message))),
    )


def surface_slope(limit: LimitState, u: Array, by_value: Array) -> tuple[Array, Array]:
    """Return the derivative of a smoothed index from those of g at its points, and its error."""
    if not limit.response.p.size:
        return np.zeros(0), np.zeros(0)
    terms = weighted_rows(limit, limit.sensitivity, u, by_value)
    return terms.sum(axis=0), np.linalg.norm(terms, axis=0)


def weighted_rows(
    limit: LimitState, derivative: Callable[[Array], Array], u: Array, weights: Array
) -> Array:
    """Return a derivative at each point times its weight. The rest stand in for any that fail."""
    limit.values(u)  # One batch, which the derivatives then find in the cache.
    rows = limit.response.evaluator.at_each(derivative, u)
    known = np.isfinite(rows).all(axis=1)
    if known.any():
        rows[~known] = np.average(rows[known], axis=0, weights=abs(weights[known]))
    return weights[:, None] * rows


def sampled_estimate(
    sample: Sample,
    target: float | None,
    slope: Callable[[Crossing], tuple[Array, Array]] | None = None,
) -> tuple[Estimate, bool]:
    """Return the estimate, and whether it is extrapolated beyond the sample.

    The derivative of `index` is the exact slope of its value, which a line search needs; `slope`
    gives it if the points or their weights move with the design. pf and beta have the same value,
    but use the score function where that is valid and preferred, as it takes no runs.
    """
    limit, response, ranking = sample.limit, sample.limit.response, sample.ranking
    sample.failed_runs.check(response)
    crossing, counted = zero_crossing(ranking), ranking.counted_index
    abrupt = bool(np.isfinite(counted)) and (crossing is None or crossing.abrupt)
    if crossing is None and not abrupt:
        return _without_scatter(sample, target), True

    index = counted if abrupt or crossing is None else crossing.index
    beta = float(np.clip(index, -MAX_INDEX, MAX_INDEX))
    density = float(normal_density(beta))
    scoreless = response.transform.moves_support.copy()
    scoreless[response.passed] = True

    @cache
    def on_surface() -> tuple[Array, Array]:
        if crossing is None:
            return np.zeros(response.p.size), np.full(response.p.size, np.inf)
        if slope and not abrupt:
            return slope(crossing)
        return surface_slope(limit, sample.points(crossing.band), crossing.by_value)

    # The gap between the two readings of the sample holds whatever bias the smoothing has.
    side = 1.0 if beta >= 0 else -1.0
    error = float(np.hypot(sample.standard_error, ndtr(-side * beta) - ndtr(-side * counted)))

    @cache
    def best() -> tuple[Array, Array]:
        """Return the derivative of beta, and the standard error of that of pf."""
        d_beta, errors = np.full((2, response.p.size), np.nan)
        if abrupt or sample.prefers_score:
            d_pf, errors = sample.score()
            d_beta = -d_pf / density
        missing = scoreless | ~np.isfinite(d_beta)
        if missing.any():
            own, own_error = on_surface()
            relative = min(error / ndtr(-abs(beta)), 1.0) * min(abs(beta), 1.0)
            own_error = density * np.hypot(own_error, relative * own)
            return np.where(missing, own, d_beta), np.where(missing, own_error, errors)
        return d_beta, errors

    estimate = Estimate(
        Value(index, lambda: (best if abrupt else on_surface)()[0]),
        standard_error=error,
        true_index=Value(beta, lambda: best()[0] * (beta == index)),
        gradient_error=lambda: best()[1],
    )
    if abrupt and scoreless.any():
        estimate = noted(
            estimate,
            Status.DOUBTFUL,
            "the output jumps at its limit, so the partials with respect to deterministic "
            "parameters and the ends of a distribution are not valid",
        )
    extrapolated = not abrupt and crossing is not None and crossing.extrapolated
    return sample.failed_runs.reported(estimate), extrapolated


def _without_scatter(sample: Sample, target: float | None) -> Estimate:
    """Return the estimate where the values nearest the limit are all the same."""
    limit, g = sample.limit, sample.ranking.g
    rank = np.array([0 if g[0] >= 0 else g.size - 1])
    nearest, size = float(g[rank[0]]), limit.scale or 1.0
    index = Value(
        (target or 0.0) + nearest / size, lambda: limit.sensitivity(sample.points(rank)[0]) / size
    )
    message = "the output stays at one value in the samples nearest its limit"
    estimate = Estimate(
        index,
        Status.DOUBTFUL,
        message,
        standard_error=sample.standard_error,
        exact_pf=float(nearest < 0),
    )
    return sample.failed_runs.reported(estimate)


def guided(estimate: Estimate, limit: LimitState, target: float | None, memory: Memory) -> Estimate:
    """Return an estimate whose margin keeps a slope however weak the design is, as FORM's does."""
    if target is None or target <= 0 or estimate.index.value >= -2 or estimate.exact_pf is not None:
        return estimate
    while isinstance(limit, SystemLimit):
        position = limit.governing(np.zeros(limit.size))
        limit, memory = limit.members[position], memory.part(position)
    try:
        finder = Finder.start(limit, tol=1e-6, maxiter=1, seed=0)
    except AnalysisError:
        return estimate
    if finder.centre.g >= 0:
        return estimate
    memory.first_size = memory.first_size or -finder.centre.g
    return replace(steepened(estimate, finder, memory), true_index=estimate.beta)
