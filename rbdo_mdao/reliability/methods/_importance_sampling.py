"""Importance sampling around design points."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.linalg import norm
from numpy.typing import NDArray
from scipy.special import ndtri

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._estimate import Estimate, Status
from rbdo_mdao.reliability._limit_state import LimitState
from rbdo_mdao.reliability.methods._anchored import AnchoredMethod
from rbdo_mdao.reliability.sampling._anchors import Anchor
from rbdo_mdao.reliability.sampling._estimate import noted, sampled_estimate
from rbdo_mdao.reliability.sampling._points import REPLICATES, settle_count
from rbdo_mdao.reliability.sampling.importance._cloud import Cloud
from rbdo_mdao.reliability.sampling.importance._mixture import effective_count


@dataclass(frozen=True, kw_only=True)
class ImportanceSampling(AnchoredMethod):
    """Samples centred on the design point, weighted back to the true distribution.

    Its cost hardly depends on how small pf is. It corrects FORM for the shape of the limit state,
    but sees a second failure region only by chance. A system is sampled around the design point of
    every member that matters. The estimate is smoothed as in `MonteCarlo`, and its partials are its
    exact slope, from the model's gradients at about ``4 * sqrt(samples)`` points.

    Parameters
    ----------
    samples : int
        Model runs around a design point. The corner of a parallel system gets four times as many,
        and minor members of a series system fewer.
    tol, maxiter
        Of the design-point search, as in `FORM`.
    seed : int
        Seed of the samples, which are scrambled Sobol points.
    """

    samples: int = 4096

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_count(self, "samples", 2 * REPLICATES)

    def _coarse(self) -> "ImportanceSampling":
        return replace(self, samples=min(self.samples, 256))

    def _covers(self, anchor: Anchor, u: Array) -> NDArray[np.bool_]:
        return norm(u - anchor.u, axis=1) < -anchor.spread * ndtri(3 / self.samples)

    def _sample(self, limit: LimitState, anchors: list[Anchor], side: float) -> Estimate | None:
        counts = [anchor.share(self.samples, anchors[0]) for anchor in anchors]
        cloud = Cloud(limit, anchors, counts, self.seed, side)
        cloud.failed_runs.check(limit.response)
        weights = cloud.weights[cloud.inside]
        if not 0 < weights.sum() < 1:
            return None
        estimate, _ = sampled_estimate(cloud.sample(), None, cloud.slope)
        effective = effective_count(weights)
        if effective >= 20:
            return estimate
        message = (
            f"the estimate rests on the equivalent of {effective:.0f} samples, so its standard "
            "error is unreliable; give more samples or use SubsetSimulation"
        )
        return noted(estimate, Status.DOUBTFUL, message)
