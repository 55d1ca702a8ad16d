"""From what a learner has found to the answers, with all that a user should know of them."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from rbdo_mdao._arrays import TINY
from rbdo_mdao.reliability.measurement._leads import explained_probes
from rbdo_mdao.reliability.measurement._learner import Learner
from rbdo_mdao.reliability.measurement._plain import failed_share
from rbdo_mdao.reliability.measurement._question import (
    BOUND,
    COUNTED,
    NONE,
    SHIFTED,
    Effort,
    Question,
    Verified,
)

_NOTABLE = 0.05  # The share of pf from which a region is counted in the message.
_NEARLY = 0.99  # A converged interval stays within rtol, round-off and all.
_UNMEASURED = 256  # The runs to advise before any scatter has been seen.


def unmeasured(question: Question, guess: float | None = None) -> Verified:
    pf = float(ndtr(-question.index)) if guess is None else guess
    message = "pf is a guess, which no fresh run has checked"
    return Verified(pf, (0.0, 1.0), NONE, False, message, wanting=_UNMEASURED)


def answers(learner: Learner, effort: Effort) -> dict[Question, Verified]:
    prediction, found, stages = learner.prediction, learner.found, learner.stages
    if prediction is None:
        return {}
    order = np.argsort(-prediction.shares)
    shares, regions = tuple(prediction.shares[order]), tuple(prediction.aim.regions[order])
    if found is None:
        guesses = zip(learner.questions, prediction.pf.tolist(), strict=True)
        return {
            q: replace(unmeasured(q, pf), regions=regions, shares=shares, rough=learner.is_rough)
            for q, pf in guesses
        }

    last, notes = stages[-1], []
    # A fit that was of no use knows neither the index nor the regions.
    index = learner.index if last.helps or not found.pf.any() else -ndtri(found.pf.max())
    miss, searched = learner.probes.miss(float(index), explained_probes(prediction.learned))
    if last.helps and (count := sum(share > _NOTABLE for share in shares)) > 1:
        notes.append(f"{count} failure regions; the likeliest holds {shares[0]:.0%} of pf")
    wanting = learner.needed(found, effort.rtol * found.pf + TINY) + learner.spent

    result = {}
    for i, question in enumerate(learner.questions):
        pf, lower, upper = float(found.pf[i]), float(found.lower[i]), float(found.upper[i])
        reached = question.is_answered(pf, (lower, upper), effort.rtol)
        # The interval that ends a sample is narrow partly by luck (Chow and Robbins 1965), and few
        # runs hide a rare error. So it is doubled, to between half and all of the width asked for.
        half = float(np.clip(upper - lower, effort.rtol * pf / 2, _NEARLY * effort.rtol * pf))
        lower, upper = min(lower, pf - half), min(max(upper, pf + half), 1.0)
        bound = last.prediction.aim.levels[i] > 0
        own = (
            ["no failure was found that is likely enough to matter"]
            if bound
            else [*notes, *failed_share(learner.broken[i])]
        )
        result[question] = Verified(
            pf,
            (lower, upper),
            COUNTED if last.counted else BOUND if bound else SHIFTED,
            reached,
            "; ".join(own),
            regions=() if bound else regions,
            shares=() if bound else shares,
            wanting=0 if reached else wanting,
            miss=miss,
            rough=learner.is_rough,
            searched=searched,
        )
    return result
