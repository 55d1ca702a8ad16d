"""Which entries of a mode are measured apart, and which only bounded."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from rbdo_mdao.components._analysis import Analysis
from rbdo_mdao.components._mode import Entry, Mode
from rbdo_mdao.components._snapshot import Snapshot
from rbdo_mdao.components._verification import VerifiedMode
from rbdo_mdao.reliability._limit_state import LimitState, Response, SystemLimit
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability.first_order._screening import FEW_ENTRIES
from rbdo_mdao.reliability.learning._learner import can_learn
from rbdo_mdao.reliability.verification._estimator import verify_limit
from rbdo_mdao.reliability.verification._sampled import Verified
from rbdo_mdao.verification._cases import likeliest, limits_to_measure
from rbdo_mdao.verification._verdicts import bounded, judged, summary

_MOST_VARIABLES = 4096
_SMALLEST = 1e-12  # Among a few entries with no target, a probability below this is only bounded.
_LIKELY_BELOW = 0.5  # A first-order pf within this share of a bound is expected to keep to it.

Measure = Callable[[LimitState, Memory, float], Verified]
"""From a limit state, its memory and a probability below which a bound will do."""


@dataclass(frozen=True)
class Sampling:
    """The options of `verify`."""

    rtol: float
    max_calls: int
    seed: int
    learn: bool

    @property
    def negligible(self) -> float:
        """A probability this far below the one that matters is only bounded."""
        return 1e-2 if self.learn else 1e-4


def check_size(analysis: Analysis, owner: str) -> None:
    """Refuse a law whose probes, two for each variable, would not fit in memory."""
    if not analysis.law.tabulated and analysis.modes and analysis.law.size > _MOST_VARIABLES:
        raise ValueError(
            f"{owner} takes at most {_MOST_VARIABLES} random variables, and {analysis.path!r} has "
            f"{analysis.law.size}. Describe them by fewer, or give the mode method=MonteCarlo() or "
            "SubsetSimulation(), which sample the true model too."
        )


def verify_modes(analysis: Analysis, sampling: Sampling) -> None:
    """Measure every mode at the latest design, and keep the records with its results."""
    latest = analysis.latest
    assert latest is not None
    if sampling in latest.verifications:  # Its runs have been learnt, and would not be fresh again.
        again = latest.verifications[sampling].items()
        latest.verified.update({name: replace(record, calls=0) for name, record in again})
        return

    def turn(mode: Mode) -> tuple[bool, float]:
        """The probes for the rarest failure go farthest, and serve the others."""
        least = sampling.negligible * _target(mode.entries[0], mode)
        pf = max(estimate.pf.value for estimate in latest.estimates[mode.name])
        return _is_bounded_by_its_union(mode), max(sampling.rtol * pf, least) * sampling.learn

    progress, modes = analysis.evaluator.progress, sorted(analysis.modes.values(), key=turn)
    for done, mode in enumerate(modes):
        runs = runs_to_verify(analysis, sampling.learn)
        progress.foresee(runs, runs * (len(modes) - done - 1))
        progress.enter(f"verifying {mode.title!r}")
        latest.verified[mode.name] = _verify_mode(mode, latest, sampling)
    latest.verifications[sampling] = dict(latest.verified)


def runs_to_verify(analysis: Analysis, learn: bool) -> int:
    """Return about how many runs one probability takes, as on the generated benchmarks."""
    if learn and can_learn(analysis.law, analysis.evaluator):
        return 25 + 4 * analysis.law.size
    return 800 + 100 * analysis.law.size


def bound_jointly(
    response: Response, entries: Sequence[Entry], allowed: float, measure: Measure
) -> dict[str, Verified]:
    """Return a bound below `allowed` for as many entries as have one in common, by label.

    None is likelier than their union. If that is too likely, each half is tried in turn.
    """
    by_case: dict[bytes, list[Entry]] = {}
    for entry in entries:
        by_case.setdefault(entry.seen(response).p.tobytes(), []).append(entry)
    if len(by_case) > 1:
        bounds = (bound_jointly(response, own, allowed, measure) for own in by_case.values())
        return {label: found for each in bounds for label, found in each.items()}
    if len(entries) < 2:
        return {}
    response = entries[0].seen(response)
    union = SystemLimit(response, tuple(entry.limit(response) for entry in entries), series=True)
    found = measure(union, Memory(), allowed)
    if found.interval[1] <= allowed:
        return {entry.label: found for entry in entries}
    if not found.reached:
        return {}
    halves = entries[: len(entries) // 2], entries[len(entries) // 2 :]
    return {k: v for h in halves for k, v in bound_jointly(response, h, allowed, measure).items()}


def _verify_mode(mode: Mode, latest: Snapshot, sampling: Sampling) -> VerifiedMode:
    response, evaluator = latest.response, latest.response.evaluator
    first_call = evaluator.calls.values

    def measure(limit: LimitState, memory: Memory, negligible: float) -> Verified:
        return verify_limit(
            limit,
            rtol=sampling.rtol,
            max_calls=sampling.max_calls,
            spent=evaluator.calls.values - first_call,
            seed=sampling.seed,
            learn=sampling.learn,
            memory=memory,
            negligible=negligible,
            may_be_constant=mode.required or len(mode.entries) > 1,
        )

    def measured(entry: Entry, negligible: float) -> VerifiedMode:
        before = evaluator.calls.values
        limits = limits_to_measure(entry, estimates[entry.label], response)
        found = [measure(limit, entry.memory.searches_only(), negligible) for limit in limits]
        return judged(entry, likeliest(found), evaluator.calls.values - before)

    pairs = zip(mode.entries, latest.estimates[mode.name], strict=True)
    estimates = {entry.label: estimate for entry, estimate in pairs}
    guesses = {label: estimate.pf.value for label, estimate in estimates.items()}
    worst, *others = sorted(mode.entries, key=lambda e: -guesses[e.label] / (_target(e, mode) or 1))
    records = {worst.label: measured(worst, sampling.negligible * _target(worst, mode))}

    if _is_bounded_by_its_union(mode):
        upper = min(latest.verified[name].interval[1] for name in mode.unions)
        records |= {e.label: bounded(e, guesses[e.label], upper) for e in others}
    elif others:
        allowed = _enough(mode, records[worst.label].interval[1], sampling.negligible)
        remote = [entry for entry in others if guesses[entry.label] < _LIKELY_BELOW * allowed]
        remote = [] if mode.is_quantile else remote
        bounds = bound_jointly(response, remote, allowed, measure)
        for entry in others:
            if found := bounds.get(entry.label):
                records[entry.label] = bounded(entry, guesses[entry.label], found.interval[1])
            else:
                records[entry.label] = measured(entry, allowed)
    whole = summary([records[entry.label] for entry in mode.entries])
    return replace(whole, calls=evaluator.calls.values - first_call)


def _is_bounded_by_its_union(mode: Mode) -> bool:
    return bool(mode.unions) and not mode.has_target and len(mode.entries) > FEW_ENTRIES


def _target(entry: Entry, mode: Mode) -> float:
    """Return the probability that an entry is held to, alone or in a system; 0 if there is none."""
    index = mode.system_target if entry.target is None else entry.target
    return 0.0 if index is None else float(ndtr(-index))


def _enough(mode: Mode, worst: float, share: float) -> float:
    """Return the probability below which a bound will do, for any entry but the worst."""
    target, many = (
        min(_target(entry, mode) for entry in mode.entries),
        len(mode.entries) > FEW_ENTRIES,
    )
    if target:
        return target if many and mode.has_target else share * target
    return float(np.minimum(share * worst, np.inf if many or mode.unions else _SMALLEST))
