"""From the estimates at a design to the record that a user reads."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from rbdo_mdao._arrays import Array
from rbdo_mdao.components._analysis import Analysis
from rbdo_mdao.components._checks import outer_name
from rbdo_mdao.components._mode import Entry, Mode
from rbdo_mdao.components._result import ReliabilityResult
from rbdo_mdao.components._snapshot import Snapshot
from rbdo_mdao.reliability._estimate import Estimate
from rbdo_mdao.reliability._importance import importance_factors


def result_of(analysis: Analysis, name: str, snapshot: Snapshot) -> ReliabilityResult:
    mode = analysis.mode(name)
    estimates = snapshot.estimates[mode.name]
    records = tuple(
        _record(analysis, mode, entry, estimate, snapshot)
        for entry, estimate in zip(mode.entries, estimates, strict=True)
    )
    worst = min(records, key=lambda r: (r.beta if r.margin is None else r.margin) or 0.0)
    doubtful = next((record for record in records if not record.converged), None)
    if doubtful and worst.converged:
        message = f"{doubtful.name}: {doubtful.message}"
        worst = replace(worst, status=doubtful.status, message=message)
    return replace(worst, entries=records)


def _by_input(analysis: Analysis, flat: Callable[[], Array]) -> dict[str, Array]:
    return {outer_name(name): part for name, part in analysis.layout.unpack(flat()).items()}


def _record(
    analysis: Analysis, mode: Mode, entry: Entry, estimate: Estimate, snapshot: Snapshot
) -> ReliabilityResult:
    response, unpack = snapshot.response, analysis.law.variables.unpack
    method = snapshot.methods.get(mode.name, mode.method)
    figures = {s: getattr(estimate, s).value for s in {*method._outputs, *mode.method._outputs}}
    point = importance = None
    if estimate.u is not None and estimate.downhill is not None:
        point = unpack(response.transform.to_x(estimate.u))
        importance = unpack(importance_factors(response.transform, estimate.u, estimate.downhill))
    return ReliabilityResult(
        name=entry.label,
        method=method,
        status=estimate.status,
        message=estimate.message,
        pf=figures.get("pf"),
        beta=figures.get("beta"),
        quantile=figures.get("quantile"),
        margin=None if entry.target is None else estimate.index.value - entry.target,
        target_beta=entry.target,
        design_point=point,
        design_point_u=None if estimate.u is None else estimate.u.copy(),
        importance=importance,
        standard_error=estimate.standard_error,
        _gradient_error=estimate.gradient_error
        and partial(_by_input, analysis, estimate.gradient_error),
        calls=snapshot.calls[mode.name],
    )
