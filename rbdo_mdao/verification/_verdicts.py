"""From a measured probability to the record that a user reads."""

from dataclasses import replace

from scipy.special import ndtr

from rbdo_mdao.components.analysis._mode import Entry
from rbdo_mdao.components.results._verification import Verdict, VerifiedMode
from rbdo_mdao.reliability.measurement._question import (
    BOUND,
    CONSTANT,
    COUNTED,
    PLAIN,
    SHIFTED,
    Verified,
)

_BOUND = "bound"
_BASES = {
    SHIFTED: "fresh runs that check a learned failure surface, on a smooth output",
    BOUND: "fresh runs where a learned model is least safe, on a smooth output",
    COUNTED: "a weighted count of fresh runs that fail",
    PLAIN: "a count of fresh runs that fail, and on nothing else",
    CONSTANT: "probes that met no failure",
    _BOUND: "that of a union of entries",
}
_PROBED = (
    ". The probes could have missed a dip, peak or step of a tenth of the margin, one standard "
    "deviation wide and within {searched:.1f} of the centre, with a chance of {miss:.1%}; a "
    "narrower, fainter or more remote one more easily"
)


def judged(entry: Entry, found: Verified, calls: int) -> VerifiedMode:
    """Return the record of one entry."""
    index = entry.target if entry.tail is None else entry.tail
    target = None if index is None else float(ndtr(-index))
    verdict: Verdict = "undecided"
    if target is not None and found.interval[1] <= target:
        verdict = "meets"
    elif target is not None and found.interval[0] > target:
        verdict = "violates"
    probed = _PROBED.format(searched=found.searched, miss=max(found.miss, 1e-3))  # never "0.0%"
    return VerifiedMode(
        name=entry.label,
        pf=float(found.pf),
        interval=(float(found.interval[0]), float(found.interval[1])),
        target=target,
        verdict=verdict,
        calls=calls,
        converged=found.reached,
        message=found.message,
        estimator=found.estimator,
        basis=_BASES.get(found.estimator, "") + probed * bool(found.searched),
        miss=found.miss,
        searched=found.searched,
    )


def bounded(entry: Entry, guess: float, union: Verified | VerifiedMode) -> VerifiedMode:
    """Return the record of an entry that is known only to be no likelier than some union."""
    message = "not measured apart: pf is the method's own, and the interval that of a union"
    upper = union.interval[1]
    found = Verified(min(guess, upper), (0.0, upper), _BOUND, True, message)
    return judged(entry, replace(found, miss=union.miss, searched=union.searched), 0)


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
