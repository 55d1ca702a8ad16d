"""The control-variate estimator: a learned model's probability, corrected by fresh runs.

Every run gives one term, whose mean is the probability. It is of one of two kinds.

*Shifted*: a run on the learned surface shows by how much the true one lies off. That needs very
few runs, and assumes that the true surface follows the learned one.

*Counted*: a run anywhere adds or removes its weight if it is not on the predicted side. That
assumes nothing of the model or of the surrogate.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri, stdtrit

from rbdo_mdao._arrays import TINY, Array, Indices, Mask
from rbdo_mdao.reliability.measurement._prediction import CHUNK, CONFIDENCE, FAR, Prediction, Sample

_CANDIDATES = 16  # points of the learned model, for each that is run
_FAVOURED = 2 * _CANDIDATES  # A guide makes a point at most so many times as likely to be run.
_LAYER = 0.1  # The half-thickness, in the index, of the layer that stands for the surface.
_SAMPLING = 0.35  # The share of the half-width that the sample of a learned model may add.
_UNSEEN = 3.0  # So many may be expected of what no run has shown (Hanley and Lippman-Hand 1983).


@dataclass(frozen=True)
class Stage:
    """Runs that were all drawn from one prediction, with a row of terms each."""

    prediction: Prediction
    #: With the true g.
    sample: Sample
    #: Less the prediction's own probability, if it `helps`.
    terms: Array
    #: Whether the terms are counted, and whether the prediction then does better than nothing.
    counted: bool
    helps: bool
    #: Whether the true surface was near enough to the learned one for shifted terms.
    sound: bool
    #: The usual size of a counted term that would refute the prediction.
    stake: Array


@dataclass(frozen=True)
class Interval:
    """Each array has an entry for each event."""

    pf: Array
    lower: Array
    upper: Array
    #: The part of the half-width that more runs would narrow, and the runs that it rests on.
    scatter: Array
    runs: int


def on_surface(prediction: Prediction, count: int, rng: np.random.Generator) -> Sample:
    """Return points of the likeliest event's learned surface, as dense as the inputs are there.

    A firm edge is known least well, so it gets about half of them. The weights undo that.
    """
    return joined([_picked(*_layer(prediction, size), size, rng) for size in _parts(count)])


def _layer(prediction: Prediction, count: int) -> tuple[Sample, Array]:
    """Return points near the surface with their chances, enough to pick `count` different ones.

    One that is picked several times would pass for several runs that agree.
    """
    event = np.argmin(prediction.aim.levels / prediction.slopes - ndtri(prediction.beyond))
    learned, chunks, edged = prediction.learned, [], np.zeros(0, bool)
    for _ in range(_CANDIDATES):
        chunk, deciding = prediction.sample()
        off = abs(chunk.g - prediction.aim.levels)[:, event] / prediction.slopes[event]
        near = off <= max(_LAYER, np.sort(off)[2 * count])
        chunks.append(Sample(chunk.u[near], chunk.g[near], chunk.weights[near] / near.sum()))
        edged = np.r_[edged, learned.firm & (deciding[near, event] >= len(learned.sides))]
        layer = joined(chunks)
        weights = layer.weights / layer.weights.sum()
        chances = weights * (1 + min(1 / (weights @ edged + TINY), _FAVOURED) * edged)
        if count * chances.max() <= chances.sum() and not learned.firm:  # Few points lie on edges.
            break
    return replace(layer, weights=weights), chances


def anywhere(prediction: Prediction, count: int, guided: bool, rng: np.random.Generator) -> Sample:
    """Return points of the proposal.

    If `guided`, a third go where a wrong side is expected, and a third where failure is.
    """
    parts = []
    for size in _parts(count):
        sample, deciding = prediction.sample()
        chances, levels = np.ones(CHUNK), prediction.aim.levels
        doubts = np.sqrt(prediction.doubts(sample, deciding, levels) / prediction.beyond)
        for guide in (doubts, prediction.holds(sample.g) / prediction.beyond) if guided else ():
            stakes = sample.weights * guide.max(axis=1)
            chances += np.minimum(stakes / (stakes.mean() + TINY), _FAVOURED)
        parts.append(_picked(sample, chances, size, rng))
    return joined(parts)


def shifted(prediction: Prediction, drawn: Sample, g: Array) -> Stage:
    shifts = _shifts(prediction, drawn, g)
    terms = ndtr(ndtri(prediction.beyond) - shifts) - prediction.beyond
    terms *= len(g) * drawn.weights[:, None]
    sound = bool((abs(shifts) < FAR).all())
    return Stage(
        prediction, Sample(drawn.u, g, drawn.weights), terms, False, True, sound, 0 * terms[0]
    )


def counted(prediction: Prediction, drawn: Sample, g: Array, guided: bool) -> Stage:
    stake = 3 * (prediction.beyond + prediction.stake / _FAVOURED) if guided else prediction.stake
    stakes = len(g) * drawn.weights[:, None]
    plain = stakes * prediction.holds(g)
    controlled = plain - stakes * prediction.holds(drawn.g)
    sizes = prediction.beyond + plain.mean(axis=0)
    risked = np.vstack([controlled, stake])
    helps = bool(np.sum((risked / sizes) ** 2) < np.sum((plain / sizes) ** 2) / 2)
    near = abs(drawn.g - prediction.aim.levels) < FAR * prediction.slopes
    telling = near | (controlled != 0)
    sound = bool(near.any() and (abs(_shifts(prediction, drawn, g)[telling]) < FAR).all())
    terms = controlled if helps else plain
    stake = np.maximum(helps * stake, prediction.ignored)
    return Stage(prediction, Sample(drawn.u, g, drawn.weights), terms, True, helps, sound, stake)


def interval(stages: list[Stage], tolerance: Array) -> Interval | None:
    """Return the narrowest interval from the last few stages. Earlier ones knew less."""
    best = None
    for first in range(len(stages))[::-1]:
        stage = stages[first]
        if stage.counted != stages[-1].counted or not (stage.counted or stage.sound):
            break
        own = _pooled(stages[first:], tolerance)
        if best is None or _width(own, tolerance) < _width(best, tolerance):
            best = own
    return best


def _shifts(prediction: Prediction, drawn: Sample, g: Array) -> Array:
    """Return by how much each run moves the index. A bound gains nothing by a safer run."""
    levels, misses, most = prediction.aim.levels, g - drawn.g, prediction.slopes
    return np.clip(np.where(levels > 0, np.minimum(misses + levels, 0), misses), -most, most) / most


def _width(found: Interval, tolerance: Array) -> float:
    return float(np.max((found.upper - found.lower) / tolerance))


def _pooled(stages: list[Stage], tolerance: Array) -> Interval:
    terms = np.vstack([stage.terms for stage in stages])
    count = len(terms)
    deviations = np.vstack([s.terms + s.helps * s.prediction.beyond for s in stages]).std(
        axis=0, ddof=1
    )
    scatter = stdtrit(count - 1, CONFIDENCE) * deviations / np.sqrt(count)
    scatter += abs(terms).max(axis=0) / count  # Terms are skewed: large ones are seen too seldom.
    if stages[-1].counted:
        hits = [
            len(s.terms) * s.sample.weights[:, None] * s.prediction.holds(s.sample.g)
            for s in stages
        ]
        totals, squares = np.vstack(hits).sum(axis=0), np.sum(np.vstack(hits) ** 2, axis=0)
        stakes = [squares / (totals + TINY), *(stage.stake for stage in stages)]
        scatter = np.hypot(scatter, np.where(totals > 0, _UNSEEN * np.max(stakes, 0) / count, 1))

    # Each stage's own sample of the learned model adds an independent error.
    mean, variance = terms.mean(axis=0), 0 * scatter
    for stage in (stage for stage in stages if stage.helps):
        share = len(stage.terms) / count
        stage.prediction.refine(_SAMPLING * np.maximum(tolerance, scatter) / np.sqrt(share))
        mean += share * stage.prediction.beyond
        variance += (share * stage.prediction.error) ** 2
    mean, half = np.clip(mean, 0.0, 1.0), np.sqrt(scatter**2 + variance)
    # Without a useful surrogate, nothing but many runs shows that they were well aimed.
    half += not (stages[-1].helps or sum(len(stage.terms) for stage in stages) >= _CANDIDATES**2)
    bound: Mask = np.any([stage.prediction.aim.levels > 0 for stage in stages], axis=0)
    upper = np.minimum(mean + half, 1.0)
    pf = np.where(bound, np.minimum(stages[-1].prediction.pf, mean), mean)
    return Interval(pf, np.maximum(mean - half, 0.0) * ~bound, upper, scatter, count)


def _parts(count: int) -> list[int]:
    return [len(part) for part in np.array_split(range(count), -(-count * _CANDIDATES // CHUNK))]


def _picked(sample: Sample, chances: Array, count: int, rng: np.random.Generator) -> Sample:
    """Return a stratified draw from a sample, weighted so that it stands for the whole."""
    chances = (chances + TINY) / np.sum(chances + TINY)
    marks = (np.arange(count) + rng.random(count)) / count
    own: Indices = np.searchsorted(np.cumsum(chances)[:-1], marks)
    return Sample(sample.u[own], sample.g[own], sample.weights[own] / chances[own] / count)


def joined(parts: list[Sample]) -> Sample:
    """Return samples as one, in which every point counts alike."""
    columns = zip(*((p.u, p.g, len(p.u) * p.weights) for p in parts), strict=True)
    u, g, weights = map(np.concatenate, columns)
    return Sample(u, g, weights / len(u))
