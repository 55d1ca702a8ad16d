"""Which entries of a mode are measured apart, and which only bounded."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from rbdo_mdao.components.analysis._analysis import Analysis
from rbdo_mdao.components.analysis._mode import Entry, Mode
from rbdo_mdao.components.analysis._snapshot import Snapshot
from rbdo_mdao.components.results._verification import VerifiedMode
from rbdo_mdao.reliability._conditional import Conditional
from rbdo_mdao.reliability._limit_state import Response, SystemLimit
from rbdo_mdao.reliability.first_order._screening import FEW_ENTRIES
from rbdo_mdao.reliability.measurement._measurement import Measurement
from rbdo_mdao.reliability.measurement._question import BOUNDED, SMALLEST, Effort, Question
from rbdo_mdao.verification._cases import Measurements, limits_to_measure
from rbdo_mdao.verification._verdicts import bounded, judged, summary

_MOST_VARIABLES = 4096
_GUESSED = 4.0  # Without a target, a method's index is believed up to this, for the first probes.


def check_size(analysis: Analysis, owner: str) -> None:
    """Refuse a law whose samples would not fit in memory."""
    if not analysis.law.tabulated and analysis.modes and analysis.law.size > _MOST_VARIABLES:
        raise ValueError(
            f"{owner} takes at most {_MOST_VARIABLES} random variables, and {analysis.path!r} has "
            f"{analysis.law.size}. Describe them by fewer, or give the mode method=MonteCarlo() or "
            "SubsetSimulation(), which sample the true model too."
        )


def verify_modes(analysis: Analysis, effort: Effort, max_calls: int) -> None:
    """Measure every mode at the latest design, and keep the records with its results."""
    latest, surrogate = analysis.latest, effort.surrogate
    kind = surrogate and f"{type(surrogate).__name__} at {id(surrogate):x}"
    key = tuple((vars(effort) | {"max_calls": max_calls, "surrogate": kind}).items())
    assert latest is not None
    if key in latest.verifications:  # Its runs have been learnt, and would not be fresh again.
        again = latest.verifications[key].items()
        latest.verified.update({name: replace(record, calls=0) for name, record in again})
        return

    def turn(mode: Mode) -> tuple[bool, float]:
        """The probes for the rarest failure go farthest, and serve the others."""
        pf = max(estimate.pf.value for estimate in latest.estimates[mode.name])
        return _is_bounded_by_its_union(mode), -_index(mode.entries[0], mode, pf)

    progress, modes = analysis.evaluator.progress, sorted(analysis.modes.values(), key=turn)
    for done, mode in enumerate(modes):
        first, each = runs_to_verify(analysis, effort.learn)
        progress.foresee(first * (not done) + each, each * (len(modes) - done - 1))
        progress.enter(f"verifying {mode.title!r}")
        with analysis.evaluator.allowing(max_calls):
            latest.verified[mode.name] = _verify_mode(mode, latest, effort, max_calls)
    latest.verifications[key] = dict(latest.verified)


def runs_to_verify(analysis: Analysis, learn: bool) -> tuple[int, int]:
    """Return the usual runs of the probes, and then of each probability, as on the benchmarks."""
    return (
        (70, 10 + 2 * min(analysis.law.size, 40)) if learn and analysis.law.smooth else (260, 600)
    )


def bound_jointly(
    response: Response, guesses: Mapping[str, tuple[Entry, float]], allowed: float, effort: Effort
) -> dict[str, VerifiedMode]:
    """Return records for the least likely of some entries, if even their union keeps to a bound.

    Each entry comes, by its label, with a guess at its pf.
    """
    by_case: dict[Response, list[tuple[Entry, float]]] = {}
    for entry, guess in sorted(guesses.values(), key=lambda pair: pair[1]):
        if isinstance(entry.limit(response), Conditional):  # Their union would not be divided.
            continue
        own = by_case.setdefault(entry.seen(response), [])
        own += [(entry, guess)] * (guess + sum(each for _, each in own) < BOUNDED * allowed)
    records: dict[str, VerifiedMode] = {}
    for seen, own in ((seen, own) for seen, own in by_case.items() if len(own) > 1):
        union = SystemLimit(seen, tuple(entry.limit(seen) for entry, _ in own), series=True)
        index = min(-ndtri(allowed), _GUESSED)
        question = Question(union, index, allowed, aim=allowed, may_be_constant=True)
        [found] = Measurement([question], effort).verified(0)
        if found.interval[1] <= allowed:
            records |= {entry.label: bounded(entry, guess, found) for entry, guess in own}
    return records


def _verify_mode(mode: Mode, latest: Snapshot, effort: Effort, budget: int) -> VerifiedMode:
    response, first_call = latest.response, latest.response.runs
    share = 1e-2 if effort.learn else 1e-4  # of the probability that matters, which is negligible

    def measured(entries: list[Entry], negligible: float) -> dict[str, VerifiedMode]:
        before, constant = response.runs, mode.required or len(mode.entries) > 1
        questions = {
            entry.label: [
                Question(
                    limit, _index(entry, mode, guesses[entry.label]), negligible, None, constant
                )
                for limit in limits_to_measure(entry, estimates[entry.label], response)
            ]
            for entry in entries
        }
        found = Measurements(questions, effort).verified(budget) if entries else {}
        calls = -(-(response.runs - before) // max(len(entries), 1))
        return {entry.label: judged(entry, found[entry.label], calls) for entry in entries}

    pairs = zip(mode.entries, latest.estimates[mode.name], strict=True)
    estimates = {entry.label: estimate for entry, estimate in pairs}
    guesses = {label: estimate.pf.value for label, estimate in estimates.items()}
    worst, *others = sorted(mode.entries, key=lambda e: -guesses[e.label] / (_target(e, mode) or 1))
    records = measured([worst], share * _target(worst, mode))

    if _is_bounded_by_its_union(mode):
        union = min((latest.verified[name] for name in mode.unions), key=lambda r: r.interval[1])
        records |= {e.label: bounded(e, guesses[e.label], union) for e in others}
    elif others:
        allowed = max(_enough(mode, records[worst.label].interval[1], share), SMALLEST)
        if not mode.is_quantile:
            remote = {entry.label: (entry, guesses[entry.label]) for entry in others}
            records |= bound_jointly(response, remote, allowed, effort)
        records |= measured([entry for entry in others if entry.label not in records], allowed)
    whole = summary([records[entry.label] for entry in mode.entries])
    return replace(whole, calls=response.runs - first_call)


def _index(entry: Entry, mode: Mode, guess: float) -> float:
    """Return the index as far as which features are first looked for."""
    target = _target(entry, mode)
    return float(-ndtri(target) if target else np.clip(np.nan_to_num(-ndtri(guess)), 0, _GUESSED))


def _is_bounded_by_its_union(mode: Mode) -> bool:
    return bool(mode.unions) and not mode.has_target and len(mode.entries) > FEW_ENTRIES


def _target(entry: Entry, mode: Mode) -> float:
    """Return the probability that an entry is held to, alone or in a system; 0 if there is none."""
    index = mode.system_target if entry.target is None else entry.target
    return 0.0 if index is None else float(ndtr(-index))


def _enough(mode: Mode, worst: float, share: float) -> float:
    """Return the probability below which a bound will do, for any entry but the worst."""
    target = min(_target(entry, mode) for entry in mode.entries)
    many = len(mode.entries) > FEW_ENTRIES
    if target:
        return target if many and mode.has_target else share * target
    return float(np.minimum(share * worst, np.inf if many or mode.unions else SMALLEST))
