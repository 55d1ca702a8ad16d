"""What a report says of each failure mode: its probability, the evidence, and how it fails."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtr, ndtri

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao._table import FEW
from rbdo_mdao.components.analysis._analysis import Analysis
from rbdo_mdao.components.analysis._mode import Mode
from rbdo_mdao.components.analysis._worst_cases import seen_by
from rbdo_mdao.components.results._described import Record, means_of
from rbdo_mdao.components.results._records import result_of
from rbdo_mdao.components.results._result import ReliabilityResult
from rbdo_mdao.components.results._verification import VerifiedMode
from rbdo_mdao.probability.distributions._parameters import Distribution
from rbdo_mdao.probability.fitting._fit import Fitted
from rbdo_mdao.reliability._estimate import Estimate
from rbdo_mdao.reliability._limit_state import Response

#: The share by which a scatter is narrowed, to say what a tighter tolerance is worth.
TIGHTER = 0.1
_STEP = 1e-5
_MODES = " (modes)"  # How the name of a field's amplitudes ends.


def mode_record(
    analysis: Analysis, mode: Mode, name: str, verified: VerifiedMode | None, price: float | None
) -> Record:
    """`price` is what a unit of the target index costs. Without results, there is no estimate."""
    targets = [entry.target for entry in mode.entries if entry.target is not None]
    record: Record = {
        "name": name,
        "kind": "quantile" if mode.is_quantile else "system" if mode.is_system else "mode",
        "entries": [entry.label for entry in mode.members or mode.entries],
        "target": float(ndtr(-max(targets))) if targets else None,
        "confidence": mode.entries[0].confidence,
        "verified": verified and {k: v for k, v in vars(verified).items() if k != "entries"},
        "estimate": None,
        "way_to_fail": None,
        "worth": None,
    }
    if analysis.latest is None:
        return record
    result = result_of(analysis, mode.name, analysis.latest)
    estimates = analysis.latest.estimates[mode.name]
    worst = estimates[[entry.label for entry in mode.entries].index(result.name)]
    indices = [each.value for each in worst.members] or [each.beta.value for each in estimates]
    if result.target_beta is not None:
        record["target"] = float(ndtr(-result.target_beta))
    record["estimate"] = _estimate(result) | {"index_by_entry": indices}
    if result.design_point:
        record["way_to_fail"] = _way_to_fail(analysis, result, analysis.latest.response)
    if price is not None and result.target_beta is not None:
        gains = dict(_narrowed(analysis, worst, seen_by(worst, analysis.latest.response)))
        record["worth"] = _worth(price, result.target_beta, gains)
    return record


def _estimate(result: ReliabilityResult) -> Record:
    names = ["message", "pf", "standard_error", "beta", "quantile", "margin", "worst_case"]
    names += ["pf_best_estimate", "worth_of_tests"]
    return {
        "method": type(result.method).__name__,
        "options": repr(result.method),
        "status": str(result.status),
        "trusted": result.converged,
        "worst_entry": result.name,
        **{name: getattr(result, name) for name in names},
    }


def _way_to_fail(analysis: Analysis, result: ReliabilityResult, response: Response) -> list[Record]:
    assert result.design_point and result.importance and result.safety_factors
    means = means_of(analysis, response)
    records = [
        {
            "name": label,
            "units": analysis.variables.declared[name].units,
            "value": value.flat[part],
            "mean": means[name].flat[part],
            "importance": float(result.importance[name].flat[part].sum()),
            "safety_factor": result.safety_factors[name].flat[part],
            "beyond_data": _beyond(analysis.declared.distributions.get(name), value.flat[part]),
        }
        for name, value in result.design_point.items()
        for label, part in _parts(name, np.arange(value.size))
    ]
    return sorted(records, key=lambda record: -np.round(record["importance"], 6))


def _beyond(law: Distribution | None, values: Array) -> Record | None:
    """Return the range of a fit's data, and by how many times that some values lie outside it."""
    if not isinstance(law, Fitted):
        return None
    low, high = np.sort(law._posterior.fit.data.values)[[0, -1]]
    outside = max(low - values.min(), values.max() - high, 0.0)
    return {"least": low, "greatest": high, "ranges": outside / (high - low or 1.0)}


def _parts(name: str, entries: Indices) -> list[tuple[str, Indices]]:
    """Return each entry of a small array under a name of its own, and any other variable whole."""
    if not 1 < entries.size <= FEW or name.endswith(_MODES):
        return [(name.removesuffix(_MODES), entries)]
    return [(f"{name}[{i}]", entries[[i]]) for i in range(entries.size)]


def _narrowed(
    analysis: Analysis, estimate: Estimate, response: Response
) -> Iterator[tuple[str, float]]:
    """Yield the rise of the index for each variable, per share of its scatter that is taken away.

    The variable is drawn toward its mean at the design point, and the limit is a plane there.
    """
    if estimate.u is None or not estimate.has_plane or not analysis.law.smooth:
        return
    assert estimate.downhill is not None
    transform, downhill = response.transform, estimate.downhill / np.linalg.norm(estimate.downhill)
    x = transform.to_x(estimate.u)
    before = transform.to_u(x)
    layout = analysis.law.variables
    for name, where in (part for n in layout for part in _parts(n, layout.indices(n))):
        drawn = x.copy()
        drawn[where] += _STEP * (transform.mean[where] - x[where])
        with np.errstate(all="ignore"):
            rise = float(downhill @ (before - transform.to_u(drawn))) / _STEP
        if np.isfinite(rise):
            yield name, rise


def _worth(price: float, index: float, gains: dict[str, float]) -> Record:
    """Return losses of the objective, by the first derivative; a gain is negative."""
    target = ndtr(-index)
    others = {"a_tenth": target / 10, "half": target / 2, "twice": min(2 * target, 0.5)}
    return {
        "per_index": price,
        "index": index,
        "target_times": {name: price * (-ndtri(pf) - index) for name, pf in others.items()},
        "tighter_scatter": {name: -price * TIGHTER * rise for name, rise in gains.items()},
    }
