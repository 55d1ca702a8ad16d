"""Subset simulation (Au and Beck 2001): a rare event as a chain of commoner ones."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.reliability._limit_state import LimitState
from rbdo_mdao.reliability.sampling._crossing import Ranking
from rbdo_mdao.reliability.sampling._estimate import FailedRuns, Sample
from rbdo_mdao.reliability.sampling._limits import performance_at

_KEPT = 0.1  # The share of each level that seeds the next.
_ACCEPTANCE = 0.44
SMALLEST = 1e-15


@dataclass(frozen=True)
class SubsetRun:
    """A weighted sample of all of u, dense toward failure. A failed model run has g = -inf."""

    u: Array
    g: Array
    weights: Array
    #: The point of the first level from which each descends. Families are all but independent.
    families: Indices
    #: Coefficient of variation of `pf`, or of the last level's probability if nothing failed.
    cov: float
    calls: int
    #: False if it stopped before failures were common, so that `pf` rests on few or none.
    complete: bool

    @property
    def pf(self) -> float:
        return float(self.weights[self.g < 0].sum())


@dataclass(frozen=True)
class _Level:
    u: Array
    g: Array
    families: Indices
    chains: Indices


def subset_simulation(limit: LimitState, samples: int, seed: int, smallest: float) -> SubsetRun:
    """Run levels of about `samples` points until a tenth of one fails (Au and Beck 2001).

    It stops early at a level rarer than `smallest`, or where g has no lower values to follow.
    """
    rng = np.random.default_rng(seed)
    u = rng.standard_normal((samples, limit.size))
    level = _Level(
        u, performance_at(limit, u, remember=False), np.arange(samples), np.arange(samples)
    )
    parts, mass, variance, calls, stride = [], 1.0, 0.0, samples, 0.6
    while True:
        threshold = np.quantile(level.g, _KEPT, method="higher")
        complete = bool(threshold < 0)
        below = level.g < threshold
        if not below.any():  # The lowest values tie, as on a plateau.
            threshold = np.nextafter(threshold, np.inf)
            below = level.g < threshold
        last = complete or threshold == 0 or below.all() or mass < smallest
        left = np.ones_like(below) if last else ~below
        weights = np.full(left.sum(), mass / level.g.size)
        parts.append((level.u[left], level.g[left], weights, level.families[left]))
        if last:
            break
        mass *= below.mean()
        variance += _relative_variance(level.chains, below)
        seeds = rng.permutation(np.flatnonzero(below))[: int(_KEPT * samples)]
        level, stride = _grow(limit, level, seeds, threshold, samples, stride, rng)
        calls += level.g.size - seeds.size

    counted = level.g < 0 if (level.g < 0).any() else np.ones_like(below)
    variance += _relative_variance(level.chains, counted)
    # That sum ignores what one level inherits from another. The scatter between families includes
    # it (Chan and Lai 2013), but is itself erratic when few of them survive.
    concentration = np.sum((np.bincount(level.families[counted]) / counted.sum()) ** 2)
    inherited = (concentration - 1 / samples) / max(1 - concentration, 0.25)
    u, g, weights, families = (np.concatenate(each) for each in zip(*parts, strict=True))
    cov = float(np.sqrt(max(variance, inherited)))
    return SubsetRun(u, g, weights, families, cov, calls, complete)


def _grow(
    limit: LimitState,
    level: _Level,
    seeds: Indices,
    threshold: float,
    samples: int,
    stride: float,
    rng: np.random.Generator,
) -> tuple[_Level, float]:
    """Return the next level, by adaptive conditional sampling (Papaioannou et al. 2015)."""
    u, g = [level.u[seeds]], [level.g[seeds]]
    # In many variables the scatter of a few related seeds is mostly noise, so it has a floor.
    scatter = np.clip(u[0].std(axis=0), 0.3, 1.0)
    for step in range(1, round(samples / seeds.size)):
        sigma = np.minimum(stride * scatter, 1.0)
        trial = np.sqrt(1 - sigma**2) * u[-1] + sigma * rng.standard_normal(u[-1].shape)
        g_trial = performance_at(limit, trial, remember=False)
        accepted = g_trial < threshold
        u.append(np.where(accepted[:, None], trial, u[-1]))
        g.append(np.where(accepted, g_trial, g[-1]))
        stride = min(stride * np.exp((accepted.mean() - _ACCEPTANCE) / np.sqrt(step)), 3.0)
    chains = np.tile(np.arange(seeds.size), len(g))
    return _Level(np.vstack(u), np.concatenate(g), level.families[seeds][chains], chains), stride


def _relative_variance(chains: Indices, hits: NDArray[np.bool_]) -> float:
    """Return the squared coefficient of variation of the share of hits, from independent chains."""
    return float(np.sum(np.bincount(chains, hits - hits.mean()) ** 2) / hits.sum() ** 2)


def as_sample(limit: LimitState, run: SubsetRun) -> Sample:
    """Return a run with its points in order of g, and those that a chain repeats as one."""
    _, first, repeats = np.unique(run.u, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(run.g[first])
    ranked, weights = first[order], np.bincount(repeats.ravel(), run.weights)[order]
    z = ndtri(np.minimum(np.r_[0.0, np.cumsum(weights)], 1.0))
    span = float(ndtri(3 * run.weights.min())), -float(ndtri(3 * run.weights.max()))
    width = min(0.3, 8 * np.sqrt(run.weights.max()))
    pf, broken = run.pf, np.isneginf(run.g)

    def score() -> tuple[Array, Array]:
        rare, sign = (run.g < 0, 1.0) if pf <= 0.5 else (run.g >= 0, -1.0)
        with np.errstate(all="ignore"):
            scores = limit.response.transform.score(run.u[rare])
            mean = np.average(scores, axis=0, weights=run.weights[rare])
            by_family = np.zeros((run.families.max() + 1, mean.size))
            np.add.at(by_family, run.families[rare], run.weights[rare, None] * (scores - mean))
        error = np.hypot(np.linalg.norm(by_family, axis=0), pf * run.cov * mean)
        return sign * run.weights[rare].sum() * mean, error

    return Sample(
        limit,
        Ranking(run.g[ranked], z, lambda z: width, span),
        lambda ranks: run.u[ranked[ranks]],
        standard_error=max(pf * run.cov, run.weights.min()),
        score=score,
        prefers_score=min((run.g < 0).sum(), (run.g >= 0).sum()) >= 30,
        failed_runs=FailedRuns(
            int(broken[first].sum()),
            run.calls,
            float(run.weights[broken].sum()),
            run.u[broken][0] if broken.any() else None,
        ),
    )
