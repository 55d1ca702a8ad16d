"""What a learned model says of some events, from a sample of it that is aimed at them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm
from scipy.special import ndtr, ndtri, softmax, stdtrit

from rbdo_mdao._arrays import TINY, Array, Indices
from rbdo_mdao.reliability.sampling._points import sobol_normals
from rbdo_mdao.reliability.sampling.importance._mixture import Mixture, effective_count
from rbdo_mdao.reliability.search._regions import STEPS, find_regions, same_region
from rbdo_mdao.reliability.surrogates._learned import Learned

#: From some points to the design points that they lead to, unless those are among some others.
Climb = Callable[[Array, Array], Array]

#: The points of one scramble of Sobol's sequence. The scatter of several gives the error.
CHUNK = 2048
#: The quantile that ends a 95% interval.
CONFIDENCE = 0.975
#: A shift of the index beyond which a surface is no longer where it was learnt.
FAR = 0.5
_FEWEST, _MOST = 4, 512  # chunks
_ELITE = 0.1  # The share of a sample that leads on toward a rarer event.
_HEAVY = 0.02  # A point with this share of the weight may lie in a region of its own.
_ASIDE = 0.01  # Starts leave the medians, one of which may lie in the gap of a mixture.
_MINOR = 14.0  # Where the squared radius exceeds the least by this much, density is 1e-3 as high.


@dataclass(frozen=True)
class Sample:
    """Weighted points, with a column of g for each event. A failed run has minus infinity."""

    u: Array
    g: Array
    #: The probability that each point stands for.
    weights: Array

    def quantiles(self, probabilities: Array) -> Array:
        order = np.argsort(self.g, axis=0)
        ranks = np.sum(np.cumsum(self.weights[order], axis=0) < probabilities, axis=0)
        events = np.arange(order.shape[1])
        return self.g[order[np.minimum(ranks, len(order) - 1), events], events]


@dataclass(frozen=True)
class Aim:
    """A density near the events ``g <= levels``. A level above 0 is to bound a rarer event."""

    mixture: Mixture
    levels: Array
    #: The design points that the mixture started from.
    regions: Array
    #: Orthonormal columns that span the directions of known features.
    basis: Array

    def adapted(self, sample: Sample, least: Array, climb: Climb) -> "Aim":
        """Return it after a step of the cross-entropy method (Rubinstein and Kroese 2004)."""
        levels = np.maximum(sample.quantiles(least), 0.0) * (least > 0)
        gaps = (sample.g - levels).min(axis=1)
        elite = np.sort(gaps)[int(min(_ELITE * len(gaps), 2 * STEPS))]
        u, weights = (part[gaps <= max(elite, 0.0)] for part in (sample.u, sample.weights + TINY))
        heavy = u[np.argsort(-weights)[: min(np.sum(weights > _HEAVY * weights.sum()), STEPS)]]
        outliers = min(np.sum(weights > _FEWEST * weights.mean()), _FEWEST)
        mixture, new = self.mixture, climb(heavy, self.regions) if heavy.size else heavy
        if len(more := np.vstack([new, essence(heavy[:outliers], self.basis)])):
            share = len(more) / (len(more) + len(mixture.shares) + 2)
            mixture = mixture.joined(Mixture.around(more), share)
        for _ in range(_FEWEST):
            mixture = mixture.refitted(u, weights, self.basis)
        return Aim(mixture, levels, np.vstack([self.regions, new]), self.basis)


def essence(u: Array, basis: Array) -> Array:
    """Return points to aim at. Among many variables, all but a few directions are mere noise."""
    if u.shape[1] < STEPS:
        return u
    return u @ basis @ basis.T if basis.size else u[:0]


def aim_of(
    learned: Learned,
    known: Array,
    basis: Array,
    least: Array,
    reach: float,
    rng: np.random.Generator,
) -> Aim:
    """Return a density for the learned events, or for where they keep the probability `least`.

    The `known` points may be design points that no search finds, as behind a step.
    """

    def climb(starts: Array, others: Array) -> Array:
        return find_regions(learned.tangents, starts, reach, others)

    regions = climb(np.vstack([_starts(learned, reach, rng), known]), known[:0])
    means, nearest = np.vstack([regions, known]), np.sum(regions**2, axis=1).min()
    excess = np.sum(means**2, axis=1) - nearest
    regions = np.vstack([regions, *(u for u in known if not same_region(u, regions))])
    regions = regions[np.sum(regions**2, axis=1) < nearest + _MINOR]
    mixture = Mixture.around(means[excess < _MINOR], softmax(-excess[excess < _MINOR] / _FEWEST))
    aim, quality = Aim(mixture, 0 * least, regions, basis), 0.0
    for _ in range(2 * _FEWEST):
        sample, _ = _drawn(learned, aim.mixture.defended(reach, basis), rng)
        aim, before = aim.adapted(sample, least, climb), quality
        quality = effective_count(sample.weights * (sample.g <= aim.levels).any(axis=1))
        if quality > _ELITE * CHUNK or STEPS < quality < (1 + _ELITE) * before:
            break
    return aim


class Prediction:
    """Each array has an entry for each event.

    Attributes
    ----------
    slopes
        By how much g changes with the reliability index.
    doubt, stray
        The probability that is expected to be on the wrong side, and its part that lies so far
        from the surface that no run there would show it.
    edged
        The probability of failing where an edge decides.
    undefined
        The share of the probability that lies beyond an edge.
    ignored
        The greatest weight of the runs that failed `against` it. Fresh runs must find their like,
        or be so many that they would have.
    """

    def __init__(
        self,
        learned: Learned,
        aim: Aim,
        proposal: Mixture,
        against: Array,
        rng: np.random.Generator,
    ) -> None:
        self.learned, self.aim, self.proposal, self._rng = learned, aim, proposal, rng
        self.ignored = proposal.ratios(against).max(initial=0.0)
        sample, deciding = self.sample()
        self._chunks: list[Array] = []
        self._squares: list[Array] = []
        self._count(sample)
        self.refine(np.inf)
        ends = (sample.quantiles(ndtr(ndtri(self.beyond) + side * FAR / 2)) for side in (1, -1))
        self.slopes = np.subtract(*ends) / FAR + TINY
        doubts = self.doubts(sample, deciding, 0 * aim.levels)
        self.doubt = sample.weights @ doubts
        self.stray = sample.weights @ (doubts * (abs(sample.g) > FAR * self.slopes))
        self.edged = sample.weights @ ((sample.g < 0) & (deciding >= len(learned.sides)))
        past = learned.of_edges(sample.u)[:, 0] < 0
        self.undefined = (sample.weights @ past) / (sample.weights @ (sample.g < 0) + TINY)
        owners = np.argmax(sample.u @ aim.regions.T - np.sum(aim.regions**2, axis=1) / 2, axis=1)
        masses = sample.weights * self.holds(sample.g).any(axis=1)
        self.shares = np.bincount(owners, masses, len(aim.regions)) / (masses.sum() + TINY)

    def sample(self) -> tuple[Sample, Indices]:
        """Return fresh points, and the limit that decides each event at each."""
        return _drawn(self.learned, self.proposal, self._rng)

    def holds(self, g: Array) -> Array:
        return 1.0 * np.where(self.aim.levels > 0, g <= self.aim.levels, g < 0)

    def doubts(self, sample: Sample, deciding: Indices, levels: Array) -> Array:
        """Return the chance that each point lies on the other side of each level."""
        return ndtr(-abs(sample.g - levels) / (self.learned.errors(sample.u, deciding) + TINY))

    @property
    def beyond(self) -> Array:
        """The probability beyond each level."""
        return np.clip(np.mean(self._chunks, axis=0), TINY, 1.0)

    @property
    def stake(self) -> Array:
        """The usual term of a run that would refute a part of `beyond`; large if few go there."""
        return np.mean(self._squares, axis=0) / self.beyond

    @property
    def pf(self) -> Array:
        return ndtr(ndtri(self.beyond) - self.aim.levels / self.slopes)

    @property
    def error(self) -> Array:
        """The half-width of the 95% interval of `beyond`."""
        count = len(self._chunks)
        return (
            stdtrit(count - 1, CONFIDENCE) * np.std(self._chunks, axis=0, ddof=1) / np.sqrt(count)
        )

    def refine(self, wanted: Array | float) -> None:
        """Draw more points until the error is as small as is wanted."""
        while len(self._chunks) < _FEWEST or (
            len(self._chunks) < _MOST and (self.error > wanted).any()
        ):
            self._count(self.sample()[0])

    def _count(self, sample: Sample) -> None:
        self._chunks.append(sample.weights @ self.holds(sample.g))
        self._squares.append(CHUNK * sample.weights**2 @ self.holds(sample.g))


def _drawn(learned: Learned, mixture: Mixture, rng: np.random.Generator) -> tuple[Sample, Indices]:
    g, deciding = learned.values(u := mixture.draw(CHUNK, rng))
    return Sample(u, np.nan_to_num(g), mixture.ratios(u) / CHUNK), deciding


def _starts(learned: Learned, reach: float, rng: np.random.Generator) -> Array:
    """Return each limit's own first-order design point, the runs nearest failure, and others."""
    runs, size = learned.runs, learned.runs.frame.response.size
    [g] = learned.of_sides(np.zeros((1, size)))
    slopes = learned.gradients(np.zeros((g.size, size)), np.arange(g.size))
    feet = -slopes * (g / (np.sum(slopes**2, axis=1) + TINY))[:, None]
    least = np.nan_to_num(runs.margins(learned.sides) / learned.units, nan=-1.0).min(axis=1)
    ran = runs.v[np.lexsort((norm(runs.v, axis=1), np.maximum(least, 0)))[:STEPS], :size]
    others = sobol_normals(STEPS, size, rng)
    others *= reach / 2 / norm(others, axis=1, keepdims=True)
    edges = [runs.frame.locate(edge.points[-1:])[:, :size] for edge in learned.edges]
    starts = np.vstack([feet, ran, others, *edges])
    return starts + _ASIDE * rng.standard_normal(starts.shape)
