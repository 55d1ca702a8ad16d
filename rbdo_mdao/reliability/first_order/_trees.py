"""Systems of systems to first order: any union and intersection of half-spaces in u."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr

from rbdo_mdao.reliability._estimate import Estimate, Status
from rbdo_mdao.reliability._limit_state import LimitState, SystemLimit
from rbdo_mdao.reliability.first_order._members import Member, index_of, planes, slope
from rbdo_mdao.reliability.first_order._polyhedron import polyhedron

_MOST_PARTS = 2000
_NEGLIGIBLE = np.log(1e-5)  # of the probability so far

Leaves = Mapping[LimitState, Member]
#: Whether each of some leaves fails.
Outcomes = dict[LimitState, bool]


def tree_estimate(system: SystemLimit, leaves: Leaves) -> Estimate:
    """Return the estimate from that of every plain limit state in a system.

    Each is a plane at its own design point. Deciding them one by one cuts the event into polyhedra
    that do not overlap, so the sum is exact for planes.
    """
    leading = _governing(system, {}, leaves).estimate
    decided = {leaf: m.beta < 0 for leaf, m in leaves.items() if not m.estimate.has_plane}
    # Of failure and safety, the one that the origin is not in keeps its digits.
    wanted, parts, total = leading.beta.value >= 0, [], -np.inf
    if _outcome(system, decided) is not None:
        return leading

    def cut(known: Outcomes) -> Iterator[dict[Member, bool]]:
        state = {leaves[leaf]: fails for leaf, fails in known.items() if leaf not in decided}
        bound = min(
            (log_ndtr(-m.beta if fails else m.beta) for m, fails in state.items()), default=0
        )
        if (outcome := _outcome(system, known)) is None and bound > total + _NEGLIGIBLE:
            leaf = _governing(system, known, leaves).limit
            yield from cut(known | {leaf: wanted})
            yield from cut(known | {leaf: not wanted})
        elif outcome is wanted:
            yield state

    for state in cut(decided):
        parts.append((state, polyhedron(*planes(state))[0]))
        total = float(np.logaddexp(total, parts[-1][1]))
        if len(parts) == _MOST_PARTS:
            message = f"the system has over {_MOST_PARTS} ways to fail that matter; use sampling"
            leading = replace(leading, status=Status.DOUBTFUL, message=message)
            break
    if not -np.inf < total < 0:
        return leading
    likely = [state for state, log in parts if log > total + _NEGLIGIBLE]
    beta = index_of(total, lambda: slope(likely, 1.0, total), -1.0 if wanted else 1.0)
    doubtful = (member.estimate for state in likely for member in state)
    verdict = next((e for e in (leading, *doubtful) if not e.status.trusted), leading)
    return replace(
        leading, index=beta, true_index=None, status=verdict.status, message=verdict.message
    )


def _outcome(event: LimitState, known: Outcomes) -> bool | None:
    """Return whether an event occurs, or None if that is still open."""
    if not isinstance(event, SystemLimit):
        return known.get(event)
    outcomes = {_outcome(member, known) for member in event.members}
    return (
        event.series if event.series in outcomes else None if None in outcomes else not event.series
    )


def _governing(event: LimitState, known: Outcomes, leaves: Leaves) -> Member:
    """Return an open leaf of the likeliest way in which an event may still occur."""
    if not isinstance(event, SystemLimit):
        return leaves[event]
    own = (_governing(m, known, leaves) for m in event.members if _outcome(m, known) is None)
    return (min if event.series else max)(own, key=lambda member: member.beta)
