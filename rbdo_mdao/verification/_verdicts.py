"""From a measured probability to the record that a user reads."""

from dataclasses import replace

from scipy.special import ndtr

from rbdo_mdao.components._mode import Entry
from rbdo_mdao.components._verification import Verdict, VerifiedMode
from rbdo_mdao.reliability.verification._predicting import BOUND, ESTIMATE
from rbdo_mdao.reliability.verification._sampled import Verified

_BOUND = "bound"
_HUNT = "and on probes for other failure regions"
_BASES = {
    ESTIMATE: f"fresh runs that check a learned model, on a smooth output, {_HUNT}",
    BOUND: f"fresh runs where a learned model is least safe, on a smooth output, {_HUNT}",
    "line sampling": f"fresh runs along lines that each cross the limit once, {_HUNT}",
    "importance sampling": f"a weighted count of fresh runs that fail, {_HUNT}",
    "subset simulation": "fresh runs that follow the output down to its limit",
    "plain sampling": "a count of fresh runs that fail, and on nothing else",
    "search": "searches and probes that met no failure",
    _BOUND: "that of a union of entries",
}


def judged(entry: Entry, found: Verified, calls: int) -> VerifiedMode:
    """Return the record of one entry."""
    index = entry.target if entry.tail is None else entry.tail
    target = None if index is None else float(ndtr(-index))
    verdict: Verdict = "undecided"
    if target is not None and found.interval[1] <= target:
        verdict = "meets"
    elif target is not None and found.interval[0] > target:
        verdict = "violates"
    return VerifiedMode(
        name=entry.label,
        pf=float(found.pf),
        interval=(float(found.interval[0]), float(found.interval[1])),
        target=target,
        verdict=verdict,
        calls=calls,
        converged=found.reached or found.estimator == "search",  # which found that nothing fails
        message=found.message,
        estimator=found.estimator,
        basis=_BASES.get(found.estimator, ""),
    )


def bounded(entry: Entry, guess: float, upper: float) -> VerifiedMode:
    """Return the record of an entry that is known only to be no likelier than some union."""
    message = "not measured apart: pf is the method's own, and the interval that of a union"
    return judged(entry, Verified(min(guess, upper), (0.0, upper), _BOUND, True, message), 0)


def summary(records: list[VerifiedMode]) -> VerifiedMode:
    """Return the worst of a mode's entries, with the runs and the doubts of all."""
    order = ("meets", "undecided", "violates")
    worst = max(
        records,
        key=lambda r: (order.index(r.verdict), r.estimator != _BOUND, r.pf / (r.target or 1.0)),
    )
    short = next((record for record in records if not record.converged), worst)
    return replace(
        worst,
        calls=sum(record.calls for record in records),
        converged=short.converged,
        message=short.message if short is worst else f"{short.name}: {short.message}",
        entries=tuple(records),
    )
