"""Line sampling: the mean of the exact probabilities along lines that run toward failure."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.linalg import norm
from numpy.typing import NDArray
from scipy.special import ndtri

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._estimate import Estimate, Status, Value
from rbdo_mdao.reliability._limit_state import LimitState
from rbdo_mdao.reliability.methods._anchored import AnchoredMethod
from rbdo_mdao.reliability.sampling._anchors import Anchor
from rbdo_mdao.reliability.sampling._estimate import FailedRuns, noted
from rbdo_mdao.reliability.sampling._points import (
    REPLICATES,
    error_of_sum,
    normal_density,
    settle_count,
)
from rbdo_mdao.reliability.sampling.lines._bundle import Bundle


@dataclass(frozen=True, kw_only=True)
class LineSampling(AnchoredMethod):
    """The mean of the exact probabilities along random lines parallel to the design point.

    It is exact for a flat limit state, very accurate for a gently curved one, and smooth in the
    design. Each line costs three to five runs, and one gradient when partials are wanted. If a few
    trial lines cross the limit more than once, all are scanned, at about 25 runs each. A failure
    region off to the side of the lines is seen only by chance. A system gets lines toward every
    member that matters.

    Parameters
    ----------
    lines : int
        Lines toward a design point. The corner of a parallel system gets four times as many, and
        minor members of a series system fewer.
    tol, maxiter
        Of the design-point search, as in `FORM`.
    seed : int
        Seed of the lines, which pass through scrambled Sobol points.

    References
    ----------
    Koutsourelakis, Pradlwarter and Schueller (2004).
    """

    lines: int = 256

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_count(self, "lines", 2 * REPLICATES)

    def _coarse(self) -> "LineSampling":
        return replace(self, lines=2 * REPLICATES)

    def _covers(self, anchor: Anchor, u: Array) -> NDArray[np.bool_]:
        aside = norm(u - np.outer(u @ anchor.direction, anchor.direction), axis=1)
        return aside < -anchor.spread * ndtri(2 / self.lines)

    def _sample(self, limit: LimitState, anchors: list[Anchor], side: float) -> Estimate | None:
        distinct: list[Anchor] = []
        for anchor in anchors:
            if all(norm(anchor.direction - other.direction) > 0.05 for other in distinct):
                distinct.append(anchor)
        bundles = [
            Bundle(limit, distinct, j, anchor.share(self.lines, anchors[0]), self.seed, side)
            for j, anchor in enumerate(distinct)
        ]
        failed_runs = FailedRuns.among(
            [b.runs for b in bundles], sum(b.failed_mass for b in bundles)
        )
        failed_runs.check(limit.response)
        sums = np.sum([b.by_replicate(b.masses[:, None])[:, 0] for b in bundles], axis=0)
        mass = float(sums.sum())
        if not 0 < mass < 1:
            return None
        beta = -side * float(ndtri(mass))
        density = float(normal_density(beta))

        @cache
        def slope() -> tuple[Array, Array]:
            """Return the derivative of the event's probability, and its standard error."""
            parts, pulls = zip(*(bundle.slope() for bundle in bundles), strict=True)
            # The true probability does not depend on the anchors, so this part is all noise.
            pairs = zip(distinct, np.sum(pulls, axis=0), strict=True)
            turning = np.sum([anchor.motion(pull) for anchor, pull in pairs], axis=0)
            by_replicate = np.sum(parts, axis=0)
            return by_replicate.sum(axis=0) + turning, np.hypot(error_of_sum(by_replicate), turning)

        # Members can overlap in a part too small for any line to meet.
        unseen = mass / self.lines if len(bundles) > 1 else 0.0
        estimate = Estimate(
            Value(beta, lambda: -side * slope()[0] / density),
            standard_error=float(np.hypot(error_of_sum(sums), unseen)),
            gradient_error=lambda: slope()[1],
        )
        return failed_runs.reported(self._with_doubts(estimate, bundles, mass))

    def _with_doubts(self, estimate: Estimate, bundles: list["Bundle"], mass: float) -> Estimate:
        largest = max(bundle.masses.max() for bundle in bundles) / mass
        doubts = {
            f"one line carries {largest:.0%} of the estimate, so its standard error is unreliable; "
            "give more lines or use SubsetSimulation": largest > max(0.1, 8 / self.lines),
            "the lines cross the limit twice in quick succession, and some such pairs may have "
            "been missed; use ImportanceSampling": sum(b.thin_mass for b in bundles) > 0.05 * mass,
            "the output jumps at its limit, so the partials are not valid; use "
            "ImportanceSampling": sum(b.abrupt_mass for b in bundles) > 0.01 * mass,
        }
        for message in filter(doubts.get, doubts):
            estimate = noted(estimate, Status.DOUBTFUL, message)
        return estimate
