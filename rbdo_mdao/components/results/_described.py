"""What a user has stated of an analysis, as plain records. None of this runs the model."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from rbdo_mdao._arrays import Array
from rbdo_mdao._table import figures
from rbdo_mdao.components.analysis._analysis import Analysis
from rbdo_mdao.components.analysis._mode import selected_rows
from rbdo_mdao.components.analysis._nominal import NominalRun
from rbdo_mdao.components.declaring._statements import DeclaredMode, DeclaredTest, SafeRange
from rbdo_mdao.probability.dependence._statements import Correlation
from rbdo_mdao.probability.distributions._parameters import show
from rbdo_mdao.reliability._limit_state import Response

Record = dict[str, Any]

_SAMPLES, _NUMBERS = (256, 8192), 2**22  # The samples of a law, and of all their entries at most.
_PAIRED = 256  # So many variables are spread evenly in pairs too, which dependent ones need.
_BARS = 32
_LONGEST_TEXT = 80


def random_inputs(analysis: Analysis, response: Response) -> Iterator[Record]:
    """Yield each uncertain input's law, and its figures from stratified samples at a design."""
    declared, variables = analysis.declared, analysis.variables
    entries = sum(each.default.size for each in variables.declared.values())
    count = 2 ** int(np.log2(np.clip(_NUMBERS // entries, *_SAMPLES)))
    u = _stratified(count, response.size)
    samples = analysis.variables.by_name(response.model_inputs(u))
    means = means_of(analysis, response)
    for name in (*declared.random, *declared.limits):
        own = samples[name].reshape(count, -1)
        low, high = np.quantile(own, [0.01, 0.99], axis=0)
        record = {
            "name": name,
            "units": variables.declared[name].units,
            "law": _law(analysis, name),
            "mean": means[name].ravel(),
            "std": own.std(axis=0) * (np.ptp(own, axis=0) > 0),
            "percentile_1": low,
            "percentile_99": high,
            "histogram": None,
        }
        if own.shape[1] == 1 and np.ptp(own) > 0:
            counts, edges = np.histogram(own, _BARS, tuple(np.quantile(own, [5e-4, 1 - 5e-4])))
            record["histogram"] = {"edges": edges, "shares": counts / count}
        yield record


def _stratified(count: int, size: int) -> Array:
    """Return normal points, with one in the middle of each of `count` strata of every variable."""
    rng, paired = np.random.default_rng(0), min(size, _PAIRED)
    strata = rng.permuted(np.tile(np.arange(count)[:, None], size), axis=0)
    strata[:, :paired] = count * qmc.Sobol(paired, seed=rng).random(count)
    return ndtri((strata + 0.5) / count)


def means_of(analysis: Analysis, response: Response) -> dict[str, Array]:
    """Return each declared variable's value in the nominal run."""
    return {n: v[0] for n, v in analysis.variables.by_name(NominalRun(response).x[None]).items()}


def dependence_of(analysis: Analysis) -> Iterator[Record]:
    declared = analysis.declared
    for each in declared.dependence:
        if isinstance(each, Correlation):
            rho = show(np.asarray(np.round(each.rho, 6)))
            yield {"variables": each.names, "kind": f"correlation {rho}"}
        else:
            yield {"variables": each.names, "kind": repr(each.copula)}
    for joint in declared.joints:
        yield {"variables": joint.names, "kind": f"{len(joint.rows):,} joint samples"}
    for field in declared.fields:
        points, modes = field.modes.shape
        yield {"variables": field.names, "kind": f"a field of {points:,} points, in {modes} modes"}


def limits_of(analysis: Analysis) -> Iterator[Record]:
    """Yield each safe range. Its "rows" are those of its output, among the evaluator's."""
    tests = analysis.declared.tests
    for mode in analysis.declared.modes_and_tests.values():
        for safe in mode.ranges:
            output, rows = analysis.located[safe.output]
            ends = (None, None) if mode.tail is not None else (safe.lower, safe.upper)
            yield {
                "name": safe.label,
                "mode": mode.title,
                "output": output.name,
                "units": output.units,
                "lower": _bound(ends[0]),
                "upper": _bound(ends[1]),
                "safe": _in_words(mode, safe)
                + (_of_test(tests[mode.name]) if safe.output.test else ""),
                "rows": selected_rows(rows.reshape(output.shape or 1), safe, str(mode)).ravel(),
            }


def systems_of(analysis: Analysis) -> Iterator[Record]:
    for system in analysis.declared.systems.values():
        members = [analysis.modes[name].title for name in system.modes]
        yield {"name": system.title, "members": members, "at_least": system.at_least}


def fixed_inputs(analysis: Analysis, response: Response) -> Iterator[Record]:
    """Yield the group's inputs at a design, and then those that the model was left with."""
    for name, value in analysis.variables.public.unpack(response.p).items():
        units = analysis.inputs[name].units
        yield {"name": name, "units": units, "value": value.ravel(), "default": False}
    for name, held, units in analysis.runner.original.held():
        numeric = isinstance(held, int | float | np.number | np.ndarray | list | tuple)
        try:
            shown: object = np.ravel(np.asarray(held, float)) if numeric else None
        except (TypeError, ValueError):
            shown = None
        shown = repr(held)[:_LONGEST_TEXT] if shown is None or isinstance(held, bool) else shown
        yield {"name": name, "units": units, "value": shown, "default": True}


def _law(analysis: Analysis, name: str) -> str:
    declared = analysis.declared
    if name in declared.intervals:
        each = declared.intervals[name]
        scale, shift = f"{each.scale} * " * bool(each.scale), f"{each.shift} + " * bool(each.shift)
        return f"{shift}{scale}{each.interval!r}, at its worst"
    if name in declared.random and declared.random[name].name in declared.computed:
        law = declared.distributions[name]
        return f"its computed value {'*' if 'cov' in law._given else '+'} {law!r}"
    return repr(declared.distributions[name]) if name in declared.distributions else "joint samples"


def _of_test(test: DeclaredTest) -> str:
    listed = (f"{n} at {to if isinstance(to, str) else figures(to)}" for n, to in test.at.items())
    where = f" with {', '.join(listed)}" * bool(test.at)
    return f" in a test{where}, which all other probabilities take as passed"


def _bound(bound: Array | str | None) -> Array | str | None:
    if bound is None or isinstance(bound, str):
        return bound
    flat = np.ravel(bound)
    return np.where(abs(flat) < 1e30, flat, np.nan) if (abs(flat) < 1e30).any() else None


def _in_words(mode: DeclaredMode, safe: SafeRange) -> str:
    if mode.tail is not None:
        level = ndtr(mode.tail if np.all(safe.upper == 0) else -mode.tail)
        return f"none: its quantile at {level:.6g}"
    ends = (("at least", _bound(safe.lower)), ("at most", _bound(safe.upper)))
    return " and ".join(
        f"{words} {end if isinstance(end, str) else figures(end, 8)}"
        for words, end in ends
        if end is not None
    )
