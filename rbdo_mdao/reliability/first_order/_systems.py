"""First-order probabilities of systems: each member becomes a half-space in u."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
from scipy.special import logsumexp

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._estimate import MAX_INDEX, Estimate, Status, Value
from rbdo_mdao.reliability._limit_state import LimitState, SystemLimit, is_nested, sides_of
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability.first_order._entries import NEGLIGIBLE, Entries
from rbdo_mdao.reliability.first_order._members import Member, State, index_of, planes, slope
from rbdo_mdao.reliability.first_order._polyhedron import exposed, face, log_union, polyhedron
from rbdo_mdao.reliability.first_order._trees import tree_estimate
from rbdo_mdao.reliability.search._adjoint import joint_adjoint
from rbdo_mdao.reliability.search._joint_point import joint_design_point
from rbdo_mdao.reliability.search._local import Point

Analyse = Callable[[LimitState, float | None, Memory], Estimate]
_STEP = 1e-3


@dataclass
class _LastCorner:
    u: Array | None = None


def first_order_system(
    analyse: Analyse, system: SystemLimit, target: float | None, memory: Memory, *, screening: bool
) -> Estimate:
    """Return the estimate for a system whose members `analyse` treats one by one."""
    if is_nested(system):
        pasts = {s: memory.part(i) for i, s in enumerate(dict.fromkeys(sides_of(system)))}
        searches = (partial(analyse, side, target, past) for side, past in pasts.items())
        leaves = map(Member, pasts, pasts.values(), system.response.evaluator.together(searches))
        return tree_estimate(system, {leaf.limit: leaf for leaf in leaves})
    sides = [
        [(side, memory.part((i, j))) for j, side in enumerate(sides_of(member))]
        for i, member in enumerate(system.members)
    ]

    def own(side: LimitState, past: Memory) -> Estimate:
        return analyse(side, target, past)

    if system.series:
        found = Entries(own, target, as_union=True, screening=screening).estimates(sides)
    else:
        together = system.response.evaluator.together
        found = together(partial(together, [partial(own, *s) for s in group]) for group in sides)
    groups = [
        [Member(*side, estimate) for side, estimate in zip(*pair, strict=True)]
        for pair in zip(sides, found, strict=True)
    ]
    if not system.series:
        return _parallel(groups, memory)
    each = tuple(min((e.index for e in group), key=lambda index: index.value) for group in found)
    return replace(_series([member for group in groups for member in group]), members=each)


def _series(members: list[Member]) -> Estimate:
    # One that is safe and that nothing moves has no say, unless they are all like that.
    members = [m for m in members if m.estimate.exact_pf or not m.estimate.constant] or members
    members = sorted(members, key=lambda member: (member.beta, member.estimate.index.value))
    worst = members[0].estimate
    reach = max(worst.beta.value, 0) ** 2 + NEGLIGIBLE
    members = [m for m in members if m.estimate.has_plane and (m.beta < 0 or m.beta**2 < reach)]
    if worst.exact_pf is not None or len(members) < 2:
        return worst
    # Where planes are borrowed, the turning of a few would not be offset by that of the others.
    turning = all(m.estimate.u is not None or m.beta > members[0].beta + 1 for m in members)
    searched = next((m.estimate for m in members if m.estimate.u is not None), worst)
    judged = _with_worst_status(worst if worst.u is not None else searched, members)
    members = [members[i] for i in exposed(*planes(_failing(members)))]

    normals, betas = planes(_failing(members))
    log, side = log_union(normals, betas)
    beta = index_of(log, lambda: -side * slope([_failing(members)], -1.0, log, turning), side)
    estimate = replace(judged, index=beta, true_index=None)
    if betas[0] < 0 and worst.true_index:  # Keep the guidance of a design that is far too weak.
        lead, own = worst.index, worst.true_index
        guide = Value(
            beta.value + min(lead.value - own.value, 0.0),
            lambda: beta.derivative() + lead.derivative() - own.derivative(),
        )
        return replace(estimate, index=guide, true_index=beta)
    return estimate


def _parallel(groups: list[list[Member]], memory: Memory) -> Estimate:
    """Sum over the corners at which one side of every member fails; they exclude each other."""
    likeliest = [min(group, key=lambda member: member.beta) for group in groups]
    safest = max(likeliest, key=lambda member: (member.beta, member.estimate.index.value))
    if safest.estimate.exact_pf is not None or len(likeliest) == 1 == len(groups[0]):
        return safest.estimate
    sides = [
        [(j, m) for j, m in enumerate(group) if m.estimate.has_plane]
        for group, likely in zip(groups, likeliest, strict=True)
        if likely.estimate.exact_pf is None
    ]
    corners = {tuple(j for j, _ in corner): [m for _, m in corner] for corner in product(*sides)}
    rough = {key: polyhedron(*planes(_failing(members)))[0] for key, members in corners.items()}
    keys = sorted(rough, key=lambda key: -rough[key])
    keys = keys[:1] + [key for key in keys[1:] if rough[key] > rough[keys[0]] - NEGLIGIBLE / 2]

    found = [_corner(corners[key], rough[key], memory.part(key)) for key in keys]
    parts = [part for part, _ in found if part.value > -np.inf]
    estimate = _with_worst_status(safest.estimate, corners[keys[0]])
    u = found[0][1]
    if u is None:
        message = "no point was found at which all members fail; each is linearized on its own"
        estimate = replace(estimate, status=Status.DOUBTFUL, message=message, u=None)
    elif u.any():
        estimate = replace(estimate, u=u, downhill=u / np.linalg.norm(u))
    if not parts:
        far = safest.estimate.index.affine(1.0, MAX_INDEX)
        return replace(estimate, index=far, true_index=None, exact_pf=0.0)
    log = float(logsumexp([part.value for part in parts]))
    shares = np.exp([part.value - log for part in parts])
    index = index_of(log, lambda: shares @ np.array([part.derivative() for part in parts]), -1.0)
    if log > -1e-9:  # Failure is all but certain, and the safest member says how nearly.
        return estimate
    return replace(estimate, index=index, true_index=None)


def _corner(members: list[Member], rough: float, memory: Memory) -> tuple[Value, Array | None]:
    """Return an intersection's log probability, linearized at its design point if that is found."""
    limits = [member.limit for member in members]
    last = memory.state(_LastCorner)
    start = last.u
    if start is None:
        start = max(members, key=lambda member: member.beta).estimate.u
    assert start is not None
    points = joint_design_point(limits, start)
    if points is None:
        return Value(rough, lambda: slope([_failing(members)], 1.0, rough)), None
    u = last.u = points[0].u
    normals = np.array([point.downhill for point in points])
    offsets = normals @ u + [point.g / point.slope for point in points]
    log = polyhedron(normals, offsets)[0]

    def derivative() -> Array:
        # Each plane moves, at the centroid of its face, as the tangent plane of its g does.
        total, pull = np.zeros(limits[0].response.p.size), np.zeros(u.size)
        for i, (limit, point) in enumerate(zip(limits, points, strict=True)):
            log_face, centroid = face(normals, offsets, i, 1.0)
            weight = -np.exp(log_face - log) / point.slope
            d_gradient, d_sensitivity = _change_along(limit, point, centroid - u)
            total += weight * (limit.sensitivity(u) + d_sensitivity)
            pull += weight * d_gradient
        return total + joint_adjoint(limits, points, pull)

    return Value(log, derivative), u


def _change_along(limit: LimitState, point: Point, way: Array) -> tuple[Array, Array]:
    """Return the derivatives of dg/du and dg/dp along `way`."""
    if point.noise.slope:  # Differences of differences would be all noise.
        return np.zeros(way.size), np.zeros(limit.response.p.size)
    step = _STEP / (float(np.linalg.norm(way)) or 1.0)
    there = point.u + step * way
    d_sensitivity = limit.sensitivity(there) - limit.sensitivity(point.u)
    return (limit.gradient(there) - point.gradient) / step, d_sensitivity / step


def _failing(members: Sequence[Member]) -> State:
    return dict.fromkeys(members, True)


def _with_worst_status(estimate: Estimate, members: Sequence[Member]) -> Estimate:
    doubtful = next((m.estimate for m in members if not m.estimate.status.trusted), estimate)
    return replace(estimate, status=doubtful.status, message=doubtful.message)
