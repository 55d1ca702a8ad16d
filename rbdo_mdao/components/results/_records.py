"""From the estimates at a design to the record that a user reads."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from rbdo_mdao._arrays import Array
from rbdo_mdao.components.analysis._analysis import Analysis
from rbdo_mdao.components.analysis._mode import Entry, Mode
from rbdo_mdao.components.analysis._snapshot import Snapshot
from rbdo_mdao.components.analysis._worst_cases import seen_by
from rbdo_mdao.components.declaring._checks import outer_name
from rbdo_mdao.components.results._result import ReliabilityResult
from rbdo_mdao.reliability._estimate import Estimate
from rbdo_mdao.reliability._importance import importance_factors
from rbdo_mdao.reliability._limit_state import Response
from rbdo_mdao.reliability.methods._quantile import Quantile
from rbdo_mdao.reliability.methods._users import as_given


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
    return {outer_name(n): part for n, part in analysis.variables.public.unpack(flat()).items()}


def _safety_factors(
    analysis: Analysis, point: dict[str, Array], estimate: Estimate, usual: Response
) -> dict[str, Array]:
    """Return by what factor each variable is worse at the design point than its mean is."""
    assert estimate.u is not None
    means, medians = (
        analysis.variables.as_declared(np.r_[x, usual.p[usual.passed]], np.zeros(usual.size))[0]
        for x in (usual.transform.mean, seen_by(estimate, usual).transform.to_x(0 * estimate.u))
    )
    factors = {}
    for name, x in point.items():
        with np.errstate(all="ignore"):
            ratio = np.where(x * means[name] > 0, x / means[name], np.nan)
        factors[name] = np.where(abs(x) >= abs(medians[name]), ratio, 1 / ratio)
    return factors


def _at_confidence(
    analysis: Analysis, mode: Mode, entry: Entry, estimate: Estimate, snapshot: Snapshot
) -> dict[str, Any]:
    if not (entry.confidence and estimate.worst):
        return {}
    worth, worst = analysis.worth_of_tests, estimate.worst
    current = worth is not None and np.array_equal(worth[0], snapshot.response.p)
    found = {
        "confidence": entry.confidence,
        "worth_of_tests": worth[1] if worth and current else None,
    }
    if mode.is_quantile:
        return found
    verified = snapshot.verified[mode.name].entries if mode.name in snapshot.verified else ()
    pf = next((each.pf for each in verified if each.name == entry.label), estimate.pf.value)

    @cache
    def best() -> float | None:
        change = worst.to_best_estimate()
        return None if change is None else float(ndtr(ndtri(pf) - change))

    return found | {"pf_at_confidence": pf, "_best_estimate": best}


def _record(
    analysis: Analysis, mode: Mode, entry: Entry, estimate: Estimate, snapshot: Snapshot
) -> ReliabilityResult:
    response = seen_by(estimate, snapshot.response)
    method = snapshot.methods.get(mode.name, mode.method)
    figures = {s: getattr(estimate, s).value for s in {*method._outputs, *mode.method._outputs}}
    point = importance = factors = None
    if estimate.u is not None and estimate.downhill is not None:
        shares = importance_factors(response.transform, estimate.u, estimate.downhill)
        point, importance = analysis.variables.as_declared(
            response.model_inputs(estimate.u), shares
        )
        factors = _safety_factors(analysis, point, estimate, snapshot.response)
    return ReliabilityResult(
        name=entry.label,
        method=method.by if isinstance(method, Quantile) else as_given(method),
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
        safety_factors=factors,
        worst_case=analysis.unknowns.described(estimate.worst.case) if estimate.worst else None,
        **_at_confidence(analysis, mode, entry, estimate, snapshot),
    )
