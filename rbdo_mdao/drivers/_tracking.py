"""From failure modes to a scenario set, and from that back to their estimates and searches."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.components.analysis._mode import Mode
from rbdo_mdao.optimization._exchange import Exchange, Strategy
from rbdo_mdao.optimization._scenario import Side, Target
from rbdo_mdao.optimization._scenario_set import RESERVE, least
from rbdo_mdao.reliability._estimate import Estimate, Value, WorstCase
from rbdo_mdao.reliability._limit_state import Response, sides_of
from rbdo_mdao.reliability.methods._quantile import FIRST_ORDER
from rbdo_mdao.reliability.search._curvature import Curvature
from rbdo_mdao.reliability.search._guesses import Footprint
from rbdo_mdao.reliability.search._local import Point, visit
from rbdo_mdao.reliability.worst_case._cases import Cases


def can_track(mode: Mode) -> bool:
    """Below a target of a half, the worst case is too near the centre to have a direction."""
    target = min(entry.target or 0.0 for entry in mode.entries)
    plain = (mode.series or not mode.is_system) and not mode.is_conditional
    return type(mode.method) in FIRST_ORDER and plain and target >= 0.5


def exchange_for(
    modes: list[Mode], response: Response, offsets: dict[str, float], how: Strategy
) -> Exchange:
    targets: list[Target] = []
    sides: list[Side] = []
    for mode, entry in ((m, entry) for m in modes for entry in m.entries):
        united = mode.is_system or entry.two_sided
        for number, member in enumerate(mode.members or [entry]):
            for i, limit in enumerate(sides_of(member.limit(response))):
                key = (number, i) if mode.is_system else i
                memory = entry.memory.part(key) if united else entry.memory
                sides.append(Side(limit, len(targets), number, memory))
        own = entry.limit, entry.memory.state(Cases), entry.confidence, united or how.adds_regions
        targets.append(Target(entry.label, entry.target or 0.0, *own))
    return Exchange(targets, sides, offsets, how)


def estimate_of(
    exchange: Exchange, mode: Mode, label: str, rows: tuple[Array, Callable[[], Array], Indices]
) -> Estimate:
    """Return an entry's estimate, from the rows at a design and each target's least of them."""
    (values, slopes, worst), own, cases = rows, exchange.set, list[Estimate]()

    def index(row: int) -> Value:
        return Value(target.index + float(values[row]), lambda: slopes()[row])

    for number in sorted(exchange.numbers[label], key=lambda i: -values[worst[i]]):
        target = exchange.targets[number]
        case = WorstCase(target.case(own.response), (*cases[::-1],))
        cases.append(Estimate(index(worst[number]), worst=case if target.cases.values else None))
    if not mode.guarded:
        return cases[-1]
    parts = np.flatnonzero(own.targets[: len(own.scenarios)] == number)
    members = np.array([own.scenarios[row].side.member for row in parts])
    return replace(cases[-1], members=(*map(index, parts[least(values[parts], members)]),))


def hand_over(exchange: Exchange) -> None:
    """Let each mode's own search start where its worst scenario stands."""
    own = exchange.set
    sure = own.doubts() < RESERVE
    for i in np.argsort(-own.here[: sure.size]):
        scenario, seen = own.scenarios[i], own.response.given(own.cases[i])
        # Scenarios that have shared a run then share the searches' runs too.
        u = scenario.run if scenario.run is not None and sure[i] else own.u[i]
        memory = scenario.side.memory
        there = scenario.model.at(seen.model_inputs(u))
        point = Point(u, there.value, seen.transform.pullback(u, there.gradient[: u.size]))
        first = not exchange.targets[scenario.side.target].rival
        if memory and first and (centre := visit(scenario.side.on(seen), 0 * u)):
            start = Footprint(seen.p, centre, point, Curvature.zero(u.size), False)
            memory.footprints = {"ball": start}
