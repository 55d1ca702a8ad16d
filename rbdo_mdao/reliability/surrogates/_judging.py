"""Whether the runs behind a surrogate bear out a probability that was taken from it."""

from dataclasses import replace

import numpy as np
from numpy.linalg import norm
from scipy.spatial import KDTree
from scipy.special import ndtri

from rbdo_mdao.reliability._estimate import Estimate, Status, Value
from rbdo_mdao.reliability._limit_state import LimitState, OutputLimit, sides_of
from rbdo_mdao.reliability._two_sided import either_side
from rbdo_mdao.reliability.sampling._estimate import noted
from rbdo_mdao.reliability.surrogates._rays import key_of, reach_of
from rbdo_mdao.reliability.surrogates._training import TOLERATED, Trained, scatter

_SAMPLES = 2**13
_FAR_OFF = 0.25  # A miss of this share of the distance from the limit is no mere inaccuracy.


def judged(
    estimate: Estimate, limit: LimitState, target: float | None, on: Trained, mend: str
) -> Estimate:
    """Return the estimate for `limit`, an event on the surrogate, with any doubts about it."""
    beta = estimate.beta.value
    doubt = on.doubt or ("" if on.checked else _misfit(limit, beta, target, on))
    doubt = doubt or _contradiction(limit, beta, target, on)
    if not doubt and on.rays and estimate.u is not None and abs(beta) < reach_of(target):
        nearest = norm(on.v - on.frame.padded(estimate.u), axis=1).min()
        if nearest > 1.5 + np.sqrt(on.frame.size):
            doubt = "the surrogate fails in a region where the model was not run"
    if doubt:
        estimate = noted(
            estimate,
            Status.DOUBTFUL,
            f"{doubt}; {mend}, or use a method that samples the model itself",
        )
    return _with_failed_runs(estimate, limit, on)


def _misfit(limit: LimitState, beta: float, target: float | None, on: Trained) -> str:
    """Describe a leave-one-out error that is large enough to change the answer."""
    reach = reach_of(target)
    # Far from a target a rough index will do.
    slack = 0.0 if target is None else max(abs(beta - target) - 0.5, 0.0)
    for side in sides_of(limit):
        index, slope = _index_and_slope(side, on, reach)
        spare = max(abs(index) - abs(beta), 0.0) + slack
        error = on.error(side.row)
        if error > slope * max(TOLERATED, spare / 4, (abs(index) - reach + 1) / 4):
            return (
                f"the surrogate is poor: it misses runs that it has not seen by {error:.2g}, "
                f"which is {error / (slope or 1e-300):.2g} in the index"
            )
        if abs(index) >= reach and _has_spikes(side, on, reach):
            return "the output has spikes that no surrogate follows, and may fail within them"
    return ""


def _has_spikes(side: OutputLimit, on: Trained, reach: float) -> bool:
    """Return whether a fit misses some run by a good part of its distance from the limit."""
    fitted = side.of_outputs(on.surrogate.values(on.x))
    missed = abs(side.of_outputs(on.y) - fitted)
    room = np.maximum(abs(fitted), abs(side.value(np.zeros(side.size))))
    return bool(((missed > _FAR_OFF * room) & (norm(on.v, axis=1) < reach - 1)).any())


def _index_and_slope(side: OutputLimit, on: Trained, reach: float) -> tuple[float, float]:
    centre = side.value(np.zeros(side.size))
    if on.rays and abs((ray := on.rays[key_of(side)][0]).index) < reach:
        return ray.index, float(norm(side.gradient(ray.point)))
    if on.rays:
        index = min(abs(ray.index), 10 * reach)
        return index, abs(centre) / index
    slope = scatter(on, side.row) or 1e-300
    index = abs(centre) / slope
    return (index if index > reach else 0.0), slope


def _contradiction(limit: LimitState, beta: float, target: float | None, on: Trained) -> str:
    """Describe a run that fails well inside what the surrogate takes for the safe region."""
    radius = norm(on.v, axis=1)
    true, fitted = limit.of_outputs(on.y), limit.of_outputs(on.surrogate.values(on.x))
    centre = limit.value(np.zeros(limit.size))
    wrong = (
        (true < 0) & (fitted > _FAR_OFF * abs(centre)) & (radius < reach_of(target)) & (beta > 1)
    )
    if not wrong.any():
        return ""
    where = limit.response.evaluator.inputs.describe(on.x[wrong][radius[wrong].argmin()])
    return f"the model crosses its limit at {where}, where the surrogate is safe"


def _with_failed_runs(estimate: Estimate, limit: LimitState, on: Trained) -> Estimate:
    """Count as failing whatever lies nearer to a failed run than to a good one."""
    failed = np.isnan(limit.of_outputs(on.y))
    if not (limit.of_outputs(on.surrogate.values(on.x))[failed] >= 0).any():
        return estimate
    x = on.frame.inputs(on.frame.padded(on.frame.draw(_SAMPLES, 0)[:, : limit.size]))
    lost = failed[KDTree(on.v).query(on.frame.locate(x))[1]]
    mass = float(np.mean(lost & (limit.of_outputs(on.surrogate.values(x)) >= 0)))
    if mass:
        extra = Estimate(Value(-float(ndtri(mass)), lambda: np.zeros(limit.response.p.size)))
        total = extra if estimate.exact_pf == 0 else either_side(estimate, extra)
        estimate = replace(estimate, index=total.index, true_index=None, exact_pf=total.exact_pf)
    message = (
        f"{failed.sum()} of {failed.size} model runs failed; they count as failures and add "
        f"roughly {mass:.1g} to pf"
    )
    return noted(estimate, Status.DOUBTFUL, message)
