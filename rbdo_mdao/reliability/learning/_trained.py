"""What a learner has found, as a surrogate that the surrogate methods can estimate on and judge."""

from math import prod

import numpy as np
from numpy.linalg import norm

from rbdo_mdao.reliability._limit_state import sides_of
from rbdo_mdao.reliability.learning._learned import fitted
from rbdo_mdao.reliability.learning._learner import Learner
from rbdo_mdao.reliability.surrogates._rays import find_rays, key_of
from rbdo_mdao.reliability.surrogates._runs import closeness
from rbdo_mdao.reliability.surrogates._surrogate import Surrogate, SurrogateResponse
from rbdo_mdao.reliability.surrogates._training import LOCAL_SPREAD, Trained

_MAJOR = 10.0  # A region whose squared index exceeds the least by more holds under 1% of pf.


def as_trained(learner: Learner, reach: float) -> Trained:
    learned, evidence, frame = learner.learned, learner.learned.evidence, learner.frame
    width = sum(prod(output.shape) for output in frame.response.evaluator.outputs)
    y, residuals = np.full((2, len(evidence.x), width), np.nan)
    y[:, evidence.rows], residuals[:, learned.rows] = evidence.y, learned.residuals
    pieces, sides = list(learned.pieces), sides_of(learner.limit)
    if minor := [side for side in sides if side.row not in learned.rows]:
        piece, own = fitted(evidence, minor, {})
        pieces, residuals[:, piece.rows] = [*pieces, piece], own

    points = learner.outlook.points
    squares = np.sum(points**2, axis=1)
    points = points[squares < squares.min() + _MAJOR]
    near = np.max([closeness(evidence.v, frame.padded(u), LOCAL_SPREAD) for u in points], axis=0)
    surrogate = Surrogate([*pieces], width)
    keys = list(dict.fromkeys(map(key_of, sides)))
    return Trained(
        frame,
        surrogate,
        evidence.x,
        evidence.v,
        y,
        residuals,
        bulk=closeness(evidence.v, 0.0, 2.0),
        focus=np.broadcast_to(near[:, None], y.shape),
        rays=find_rays(SurrogateResponse(frame.response, surrogate), keys, reach),
        regions=tuple(points[norm(points, axis=1) < reach]) if learner.outlook.pf else (),
    )
