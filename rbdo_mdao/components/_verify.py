"""`verify`: each mode's probability of failure on the true model."""

import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Literal

import numpy as np
import openmdao.api as om
from scipy.special import ndtr

from rbdo_mdao._errors import ConvergenceWarning, suggest
from rbdo_mdao._table import Table
from rbdo_mdao.components._mode import Entry, Mode
from rbdo_mdao.components._reliability_comp import ReliabilityComp
from rbdo_mdao.reliability._limit_state import Response
from rbdo_mdao.reliability.verification._estimator import Verified, verify_limit

Verdict = Literal["meets", "violates", "undecided"]
#: A probability this far below its target is only bounded, not measured.
NEGLIGIBLE = 1e-4


@dataclass(frozen=True, kw_only=True)
class VerifiedMode:
    """One mode's probability of failure on the true model. Fields can also be read as keys.

    For an array mode this describes the worst entry, and `entries` holds them all.

    Attributes
    ----------
    pf, interval
        The estimate and its 95% confidence interval.
    target
        The greatest probability allowed, or None.
    verdict
        "meets" or "violates" if the whole interval is on one side of the target, else "undecided".
    calls
        Model runs that this mode added.
    converged, message
        Whether the interval is as narrow as was asked, and anything else worth knowing.
    estimator
        The kind of sampling used.
    """

    name: str
    pf: float
    interval: tuple[float, float]
    target: float | None
    verdict: Verdict
    calls: int
    converged: bool
    message: str
    estimator: str
    entries: tuple["VerifiedMode", ...] = field(default=(), repr=False)

    def __getitem__(self, key: str) -> Any:
        return vars(self)[key]


class Verification(Mapping[str, VerifiedMode]):
    """What `verify` returns: a mapping from the name of a mode or system to its `VerifiedMode`."""

    def __init__(self, modes: Mapping[str, VerifiedMode]) -> None:
        self._modes = dict(modes)

    def __getitem__(self, name: str) -> VerifiedMode:
        if name not in self._modes:
            raise KeyError(f"No mode {name!r} was verified. {suggest(str(name), self._modes)}")
        return self._modes[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._modes)

    def __len__(self) -> int:
        return len(self._modes)

    def __repr__(self) -> str:
        return str(self._table())

    def _repr_html_(self) -> str:
        return self._table().html()

    def _table(self) -> Table:
        rows = [
            (
                name,
                f"{mode.pf:.3e}",
                "{:.3e} to {:.3e}".format(*mode.interval),
                "-" if mode.target is None else f"{mode.target:.3e}",
                "-" if mode.target is None else mode.verdict,
                mode.calls,
            )
            for name, mode in self.items()
        ]
        notes = [f"{name}: {mode.message}" for name, mode in self.items() if mode.message]
        return Table(("mode", "pf", "95% interval", "target", "verdict", "runs"), rows, notes)


def verify(
    prob: om.Problem, rtol: float = 0.05, *, max_calls: int = 100_000, seed: int = 0
) -> Verification:
    """Measure every mode's probability of failure on the true model, at the current design.

    It does not rely on the method that the mode uses: it looks for other failure regions, and
    samples the model itself. The Problem's outputs are left as they are.

    Parameters
    ----------
    prob : om.Problem
        A Problem with one or more reliability groups or components.
    rtol : float
        The half-width of the 95% interval to reach, relative to the probability.
    max_calls : int
        Most model runs for each mode. If they run out, the result says so and a warning is given.
    seed : int
        Another seed gives an independent check.

    Returns
    -------
    Verification
        By mode name. A name used in several groups is prefixed with the path of its group.
    """
    check_sampling_options("verify", rtol, max_calls)
    verified = {}
    for comp, mode, name in named_modes(current_comps(prob)):
        analysis = comp._bound
        assert analysis.latest is not None
        records = []
        for entry in mode.entries:
            before = analysis.evaluator.calls.values
            found = _verify_entry(mode, entry, analysis.latest.response, rtol, max_calls, seed)
            records.append(judged(entry, found, analysis.evaluator.calls.values - before))
        verified[name] = analysis.latest.verified[mode.name] = summary(records)
        if not verified[name].converged:
            message = f"verify: {name!r} did not reach rtol={rtol:g}: {verified[name].message}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return Verification(verified)


def _verify_entry(
    mode: Mode, entry: Entry, response: Response, rtol: float, max_calls: int, seed: int
) -> Verified:
    target = mode.system_target if entry.target is None else entry.target
    return verify_limit(
        entry.limit(response),
        rtol=rtol,
        max_calls=int(max_calls),
        seed=seed,
        memory=entry.memory.searches_only(),
        negligible=0.0 if target is None else NEGLIGIBLE * float(ndtr(-target)),
    )


def check_sampling_options(owner: str, rtol: float, max_calls: int) -> None:
    if not isinstance(rtol, Real) or not 0 < rtol < 1:
        raise ValueError(f"{owner}: rtol={rtol!r} must lie between 0 and 1, such as 0.05.")
    if not isinstance(max_calls, Real) or not 1 <= max_calls < np.inf:
        raise ValueError(f"{owner}: max_calls={max_calls!r} must be at least 1, such as 10000.")


def reliability_comps(prob: om.Problem) -> list[ReliabilityComp]:
    """Return the components that hold the Problem's analyses."""
    if not isinstance(prob, om.Problem):
        raise TypeError(f"Expected an om.Problem, not {type(prob).__name__}.")
    comps = list(prob.model.system_iter(include_self=True, recurse=True, typ=ReliabilityComp))
    if not comps or any(comp._analysis is None for comp in comps):
        raise ValueError("The Problem has no ReliabilityGroup, or setup() has not been called.")
    return comps


def current_comps(prob: om.Problem) -> list[ReliabilityComp]:
    """Return those components, having run the Problem if an input changed since it last ran."""
    comps = reliability_comps(prob)
    if not all(comp._is_current(prob) for comp in comps):
        prob.run_model()
    return comps


def named_modes(comps: list[ReliabilityComp]) -> list[tuple[ReliabilityComp, Mode, str]]:
    """Return every mode with a name that is unique in the Problem."""
    uses = Counter(name for comp in comps for name in comp._bound.modes)
    return [
        (comp, mode, name if uses[name] == 1 else f"{comp._bound.path}.{name}")
        for comp in comps
        for name, mode in comp._bound.modes.items()
    ]


def judged(entry: Entry, found: Verified, calls: int) -> VerifiedMode:
    """Return the record of one entry."""
    target = None if entry.target is None else float(ndtr(-entry.target))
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
    )


def summary(records: list[VerifiedMode]) -> VerifiedMode:
    """Return the worst of a mode's entries, with the runs and the doubts of all."""
    order = ("meets", "undecided", "violates")
    worst = max(records, key=lambda r: (order.index(r.verdict), r.pf / (r.target or 1.0)))
    short = next((record for record in records if not record.converged), worst)
    return replace(
        worst,
        calls=sum(record.calls for record in records),
        converged=short.converged,
        message=short.message if short is worst else f"{short.name}: {short.message}",
        entries=tuple(records),
    )
