"""What a few runs can show of a first-order design: a hidden branch, or a far greater pf."""

import numpy as np
from scipy.linalg import null_space
from scipy.special import logsumexp, ndtr

from rbdo_mdao._arrays import Array
from rbdo_mdao.optimization._exchange import APART, LITTLE, Exchange
from rbdo_mdao.optimization._local_model import LocalModel, Sample
from rbdo_mdao.optimization._scenario import SEARCH_STEPS, SEARCH_TOL, Side, direction, samples_at
from rbdo_mdao.optimization._scenario_set import RESERVE, least
from rbdo_mdao.reliability.first_order._screening import FEW_ENTRIES
from rbdo_mdao.reliability.search._curvature import Curvature
from rbdo_mdao.reliability.search._local import LowestInBall, search, visit

_MAY_FAIL = 0.3  # What one run foretells of a worst case is no more exact than this, in the index.
_SEEN = 0.02  # A branch this much lower than the known ones is another, in the index.
_MOST_PROBED = 32  # random variables
_FAR_OFF = 5.0  # times the target
_DRAWS, _CONFIRMING = 1024, 8


def follows_hidden(exchange: Exchange, runs: list[Array]) -> bool:
    """Add the branches and edges to which past runs lead, and return whether any is violated."""
    before = exchange.set
    for side in (side for side in exchange.sides if side.memory):
        _add_hidden(exchange, side, runs)
    exchange.aim(before.response, measure=True)
    return bool(exchange.set.here.min() < before.here.min(initial=0.0) - RESERVE)


def _add_hidden(exchange: Exchange, side: Side, runs: list[Array]) -> None:
    """Add the hidden branches that miss the target. One kink earns probes for more."""
    target = exchange.targets[side.target]
    response, radius = target.seen(exchange.set.response), target.index
    limit, worst = side.on(response), min(side.scenarios, key=lambda each: each.index)
    known = [LocalModel(each.model.latest, worst.model.scales) for each in side.scenarios]

    def expected(u: Array) -> Array:
        return np.min([each.evaluated(response.model_inputs(u)) for each in known], axis=0)

    def drawn_in(u: Array) -> Array:
        """A model often stops running just past its limit."""
        return u * (1 - LITTLE * np.isnan(limit.values(u)))[:, None]

    def on_other_branch(u: Array) -> tuple[Array, Sample] | None:
        x, slopes = response.model_inputs(u), limit.sign * response.random_gradient(u, limit.row)
        # Slopes in the parameters would cost runs, so they are taken from the local model.
        sample = Sample(x, limit.value(u), np.r_[slopes, worst.model.at(x).gradient[u.size :]])
        point = -radius * direction(response.transform.pullback(u, slopes))
        far = all(np.linalg.norm(each.heading - point / radius) > APART for each in side.scenarios)
        return (point, sample) if far and any(s.may_hide(sample) for s in side.scenarios) else None

    # Each further output's gradient at another mode's point would be further work.
    runs = [np.zeros(limit.size), *([] if response.evaluator.row_by_row else runs)]
    few = 1 < limit.size <= _MOST_PROBED
    near = [each.heading for each in side.scenarios if few and each.index < radius + _MAY_FAIL]
    kinks = (side.has_kink(worst, own[1], response) for own in map(on_other_branch, runs) if own)
    kin = [side] if exchange.sides[FEW_ENTRIES:] else exchange.sides  # Of few, any kink counts.
    for heading in near if near and (any(s.scenarios[1:] for s in kin) or any(kinks)) else ():
        turns = null_space(heading[None]).T
        probes = drawn_in(radius * direction(heading + np.vstack([turns, -turns])))
        falls = expected(probes) - limit.values(probes)
        runs += [probes[i] for i in np.argsort(-falls)[:2] if falls[i] > 0]
    for point, sample in filter(None, map(on_other_branch, runs)):
        foretold = LocalModel(sample, worst.model.scales).evaluated(response.model_inputs(point))
        if foretold < min(float(expected(point)) - _SEEN * worst.scale, _MAY_FAIL * worst.scale):
            [point] = drawn_in(point[None])
            if limit.value(point) < expected(point) and (start := visit(limit, point)):
                goal, flat = LowestInBall(radius, limit.value(runs[0])), Curvature.zero(limit.size)
                found = search(limit, goal, start, flat, SEARCH_TOL, SEARCH_STEPS).point
                if found.g < 0 < found.gap and (own := samples_at(response, found.u, [side])[0]):
                    side.add(own, response, direction(found.u))


def far_off(exchange: Exchange) -> str:
    """Describe a target whose true probability is many times its first-order one, if any.

    The local models are sampled around the centre and the worst cases, which costs no run. If that
    shows such an excess, a few of the points that they take to fail are run.
    """
    own, rng, count = exchange.set, np.random.default_rng(0), len(exchange.set.scenarios)
    for number in np.argsort(own.here[least(own.here, own.targets)])[:FEW_ENTRIES].tolist():
        target, rows = exchange.targets[number], np.flatnonzero(own.targets[:count] == number)
        seen, rows = target.seen(own.response), rows[np.argsort(own.here[rows])[:FEW_ENTRIES]]
        centres = np.vstack([0 * own.u[rows], own.u[rows]])
        u = rng.standard_normal((_DRAWS, seen.size)) + np.resize(centres, (_DRAWS, seen.size))
        ratios = logsumexp(u @ centres.T - np.sum(centres**2, axis=1) / 2, axis=1)
        x = seen.model_inputs(u)
        fails = np.any([own.scenarios[i].model.evaluated(x) < 0 for i in rows], axis=0)
        weights, allowed = fails * np.exp(-ratios) * len(centres) / _DRAWS, ndtr(-target.index)
        if (pf := weights.sum()) - 2 * np.linalg.norm(weights) < _FAR_OFF * allowed:
            continue
        tried = target.limit(seen).values(u[rng.choice(_DRAWS, _CONFIRMING, p=weights / pf)])
        if (pf := min(pf, 1.0) * np.mean(~(tried >= 0))) > _FAR_OFF * allowed:
            found = f"the runs suggest a pf of about {pf:.1g}, for a target of {allowed:.2g}"
            return f"first order is far off for {target.label!r}: {found}. Use VerifiedDriver."
    return ""
