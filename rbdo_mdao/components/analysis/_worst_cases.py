"""The analysis of modes that depend on intervals, or on the uncertainty of fits."""

from collections import defaultdict
from dataclasses import replace
from functools import partial

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.components.analysis._mode import Entry, Mode
from rbdo_mdao.probability.joint._unknowns import Unknowns
from rbdo_mdao.reliability._conditional import Conditional, divided
from rbdo_mdao.reliability._estimate import Estimate, Status, WorstCase
from rbdo_mdao.reliability._limit_state import Response
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability._method import Method, Task
from rbdo_mdao.reliability.first_order._estimates import SearchMethod
from rbdo_mdao.reliability.first_order._screening import FEW_ENTRIES
from rbdo_mdao.reliability.methods._form import FORM
from rbdo_mdao.reliability.methods._gpce import GPCE
from rbdo_mdao.reliability.methods._quantile import FIRST_ORDER, Quantile
from rbdo_mdao.reliability.methods._surrogate_method import SurrogateMethod
from rbdo_mdao.reliability.worst_case._cases import Cases, memory_of
from rbdo_mdao.reliability.worst_case._intervals import corner
from rbdo_mdao.reliability.worst_case._search import CaseSearch

#: In the index. A case that is this near the worst by one method may be the worst by another.
RIVAL = 0.5
_SHARED_WITHIN = 0.7  # spreads of a fit
_NEAR = 1.0  # Of many entries, those expected this near a target, or the least, get a search.
_PREDICTED = "it is far from mattering, so its worst case is only extrapolated"


def estimates_of(modes: list[Mode], response: Response) -> list[Estimate]:
    """Return an estimate for each entry of some modes that have one method."""
    pairs = zip([(m, e) for m in modes for e in m.entries], _at_worst(modes, response), strict=True)
    return [_given(m, e, x, response) if m.is_conditional else x for (m, e), x in pairs]


def _given(mode: Mode, entry: Entry, joint: Estimate, response: Response) -> Estimate:
    limit = entry.limit(seen_by(joint, response))
    assert isinstance(limit, Conditional)
    event = limit.evidence.event(passing=bool(limit.evidence.measurements))
    [own] = mode.method._analyse_all([Task(event, None, mode.entries[0].memory.part("evidence"))])
    found = divided(joint, limit.evidence, own)
    if not joint.worst:
        return found
    rivals = tuple(_given(mode, entry, each, response) for each in joint.worst.rivals)
    return replace(found, worst=replace(joint.worst, rivals=rivals))


def _at_worst(modes: list[Mode], response: Response) -> list[Estimate]:
    method, pairs = modes[0].method, [(mode, e) for mode in modes for e in mode.entries]
    if not any(response.unknowns.concern(entry.confidence) for _, entry in pairs):
        return method._analyse_all([mode.task(entry, response) for mode, entry in pairs])
    guide = _guide(method)
    guided = [found for mode in modes for found in _searched(mode, guide, response)]
    # What has the same case goes together, as the method may share its runs.
    waiting: dict[bytes, list[tuple[int, Estimate | None, Task]]] = defaultdict(list)
    found: list[list[Estimate]] = [[] for _ in pairs]
    for i, ((mode, entry), worst) in enumerate(zip(pairs, guided, strict=True)):
        if worst is None:
            waiting[response.unknowns.usual.tobytes()].append((i, None, mode.task(entry, response)))
            continue
        for number, each in enumerate(with_rivals(worst)):
            assert each.worst is not None
            far = each.index.value > worst.index.value + RIVAL or each.message == _PREDICTED
            if guide is method or far:
                found[i].append(each)
                continue
            case = each.worst.case
            if method._shares_runs:
                taken = (np.frombuffer(key) for key in waiting)
                case = next((c for c in taken if _serves(c, case, response.unknowns)), case)
            memory = memory_of(entry.memory, number).part("own method")
            task = mode.task_on(entry, response.given(case), memory)
            waiting[case.tobytes()].append((i, each, task))
    for key, batch in waiting.items():
        estimates = method._analyse_all([task for _, _, task in batch])
        for (i, own, _), estimate in zip(batch, estimates, strict=True):
            if own and own.worst and own.worst.case.tobytes() != key:
                slopes = response.of_unknowns(own.index.derivative())
                estimate = _moved(estimate, float(slopes @ (own.worst.case - np.frombuffer(key))))
            found[i].append(replace(estimate, worst=own.worst if own else None))
    return [_worst_of(own, first) for own, first in zip(found, guided, strict=True)]


def with_rivals(estimate: Estimate) -> list[Estimate]:
    return [estimate, *(estimate.worst.rivals if estimate.worst else ())]


def seen_by(estimate: Estimate, response: Response) -> Response:
    """Return the response at the case of an estimate."""
    return response.given(estimate.worst.case) if estimate.worst else response


def _serves(case: Array, wanted: Array, unknowns: Unknowns) -> bool:
    """Return whether samples at one case do for another, with the guide's slopes for the rest."""
    same_intervals = np.array_equal(case[unknowns.ranged], wanted[unknowns.ranged])
    return same_intervals and unknowns.distance(case, wanted) < _SHARED_WITHIN


def _moved(estimate: Estimate, change: float) -> Estimate:
    true_index = estimate.true_index and estimate.true_index.affine(1.0, change)
    return replace(estimate, index=estimate.index.affine(1.0, change), true_index=true_index)


def _guide(method: Method) -> Method:
    """Return what searches for the case: the method itself, unless it is costly to repeat."""
    if isinstance(method, Quantile):
        by = _guide(method.by)
        return method if by is method.by else Quantile(by)
    if isinstance(method, (*FIRST_ORDER, SurrogateMethod)):
        return method
    return FORM(tol=method.tol, seed=method.seed) if isinstance(method, SearchMethod) else GPCE()


def _searched(mode: Mode, guide: Method, response: Response) -> list[Estimate | None]:
    if not response.unknowns.concern(mode.entries[0].confidence):
        return [None] * len(mode.entries)

    def searched(entry: Entry) -> Estimate:
        task = partial(mode.task_on, entry)
        return CaseSearch(task, guide, response, entry.memory, entry.confidence).worst()

    if len(mode.entries) <= FEW_ENTRIES or mode.is_quantile:
        return [*map(searched, mode.entries)]
    usual = guide._analyse_all([mode.task_on(e, response, _usual(e)) for e in mode.entries])
    predicted = [_predicted(e, x, response) for e, x in zip(mode.entries, usual, strict=True)]
    least = min(estimate.index.value for estimate in predicted)
    return [
        searched(entry) if guess.index.value < max(entry.target or least, least) + _NEAR else guess
        for entry, guess in zip(mode.entries, predicted, strict=True)
    ]


def _usual(entry: Entry) -> Memory:
    return entry.memory.part("usual case")


def _predicted(entry: Entry, estimate: Estimate, response: Response) -> Estimate:
    unknowns, slopes = response.unknowns, response.of_unknowns(estimate.index.derivative())
    case: Array = corner(unknowns, unknowns.usual, slopes)
    if entry.confidence and unknowns.fits:
        case = unknowns.at_confidence(case, slopes, entry.confidence)
    change, cases = float(slopes @ (case - unknowns.usual)), entry.memory.state(Cases)
    cases.values, cases.slopes = cases.values or [case], slopes
    return replace(
        _moved(estimate, change),
        status=Status.OUT_OF_RANGE if estimate.status is Status.CONVERGED else estimate.status,
        message=_PREDICTED,
        worst=WorstCase(case),
    )


def _worst_of(estimates: list[Estimate], guided: Estimate | None) -> Estimate:
    worst, *rivals = (estimates[i] for i in np.argsort([e.index.value for e in estimates]))
    if guided is None or guided.worst is None or worst.worst is None:
        return worst
    worst = replace(worst, worst=replace(guided.worst, case=worst.worst.case, rivals=(*rivals,)))
    if guided.status.trusted or not worst.status.trusted:
        return worst
    message = f"the worst case may have been missed, as in its search {guided.message}"
    return replace(worst, status=Status.DOUBTFUL, message=message)
