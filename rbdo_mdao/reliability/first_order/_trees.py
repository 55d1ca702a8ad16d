"""Systems of systems to first order: any union and intersection of half-spaces in u."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._estimate import Estimate, Status, Value
from rbdo_mdao.reliability._limit_state import LimitState, SystemLimit
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability.first_order._polyhedron import face, polyhedron
from rbdo_mdao.reliability.search._adjoint import design_point_adjoint

_MOST_PARTS = 2000
_NEGLIGIBLE = np.log(1e-5)  # of the probability so far

Leaves = Mapping[LimitState, tuple[Estimate, Memory]]
#: Whether each of some leaves fails.
State = dict[LimitState, bool]


def tree_estimate(system: SystemLimit, leaves: Leaves) -> Estimate:
    """Return the estimate from that of every plain limit state in a system.

    Each is a plane at its own design point. Deciding them one by one cuts the event into polyhedra
    that do not overlap, so the sum is exact for planes.
    """
    estimates = {leaf: estimate for leaf, (estimate, _) in leaves.items()}
    leading = estimates[_governing(system, estimates)]
    decided = {leaf: e.beta.value < 0 for leaf, e in estimates.items() if not e.has_plane}
    # Of failure and safety, the one that the origin is not in keeps its digits.
    wanted, parts, total = leading.beta.value >= 0, [], -np.inf
    if _outcome(system, decided) is not None:
        return leading

    def worthwhile(state: State) -> bool:
        planes = [(estimates[leaf].beta.value, state[leaf]) for leaf in state.keys() - decided]
        bound = min((log_ndtr(-b if fails else b) for b, fails in planes), default=0.0)
        return bool(bound > total + _NEGLIGIBLE)

    def cut(state: State) -> Iterator[State]:
        if (outcome := _outcome(system, state)) is None and worthwhile(state):
            leaf = _next_leaf(system, state, estimates)
            yield from cut(state | {leaf: wanted})
            yield from cut(state | {leaf: not wanted})
        elif outcome is wanted:
            yield {leaf: state[leaf] for leaf in state if leaf not in decided}

    for state in cut(decided):
        parts.append((state, polyhedron(*_planes(state, estimates))[0]))
        total = float(np.logaddexp(total, parts[-1][1]))
        if len(parts) == _MOST_PARTS:
            message = f"the system has over {_MOST_PARTS} ways to fail that matter; use sampling"
            leading = replace(leading, status=Status.DOUBTFUL, message=message)
            break
    if not -np.inf < total < 0:
        return leading
    side = -1.0 if wanted else 1.0
    index = side * float(ndtri_exp(total))
    rate = side * np.exp(total + index**2 / 2) * np.sqrt(2 * np.pi)
    likely = [state for state, log in parts if log > total + _NEGLIGIBLE]
    beta = Value(index, lambda: rate * _slope(likely, leaves, total))
    doubtful = (estimates[leaf] for state in likely for leaf in state)
    verdict = next((e for e in (leading, *doubtful) if not e.status.trusted), leading)
    return replace(
        leading, index=beta, true_index=None, status=verdict.status, message=verdict.message
    )


def _outcome(event: LimitState, state: State) -> bool | None:
    """Return whether an event occurs, or None if that is still open."""
    if not isinstance(event, SystemLimit):
        return state.get(event)
    outcomes = {_outcome(member, state) for member in event.members}
    return (
        event.series if event.series in outcomes else None if None in outcomes else not event.series
    )


def _governing(event: LimitState, estimates: Mapping[LimitState, Estimate]) -> LimitState:
    if not isinstance(event, SystemLimit):
        return event
    own = (_governing(member, estimates) for member in event.members)
    return (min if event.series else max)(own, key=lambda leaf: estimates[leaf].beta.value)


def _next_leaf(
    event: LimitState, state: State, estimates: Mapping[LimitState, Estimate]
) -> LimitState:
    """Return an open leaf of the likeliest way in which an event may still occur."""
    if not isinstance(event, SystemLimit):
        return event
    own = (_next_leaf(m, state, estimates) for m in event.members if _outcome(m, state) is None)
    return (min if event.series else max)(own, key=lambda leaf: estimates[leaf].beta.value)


def _planes(state: State, estimates: Mapping[LimitState, Estimate]) -> tuple[Array, Array]:
    signs = np.where([*state.values()], 1.0, -1.0)
    normals = np.array([estimates[leaf].downhill for leaf in state])
    return signs[:, None] * normals, signs * [estimates[leaf].beta.value for leaf in state]


def _slope(states: list[State], leaves: Leaves, log: float) -> Array:
    """Return the derivative in p of the logarithm of the probability of some polyhedra."""
    estimates = {leaf: estimate for leaf, (estimate, _) in leaves.items()}
    weights = dict.fromkeys(leaves, 0.0)
    pulls = {leaf: np.zeros(leaf.size) for leaf in leaves}
    for state in states:
        normals, offsets = _planes(state, estimates)
        for i, (leaf, fails) in enumerate(state.items()):
            log_face, centroid = face(normals, offsets, i, 1.0)
            weight = (1 if fails else -1) * np.exp(min(log_face - log, 50.0))
            weights[leaf] += weight
            pulls[leaf] += weight * (centroid - offsets[i] * normals[i])
    total = np.zeros(next(iter(leaves)).response.p.size)
    for leaf, (estimate, memory) in leaves.items():
        if not weights[leaf]:
            continue
        total -= weights[leaf] * estimate.beta.derivative()
        # Turning a plane toward the centroid of its faces sweeps up probability.
        turns = estimate.status is Status.CONVERGED and abs(estimate.beta.value) > 0.05
        if turns and estimate.u is not None and np.linalg.norm(pulls[leaf]) > 1e-6:
            total += design_point_adjoint(
                leaf, estimate.u, pulls[leaf] / estimate.beta.value, memory
            )
    return total
