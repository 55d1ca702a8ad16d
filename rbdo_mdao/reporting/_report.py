"""The HTML report."""

import base64
import io
from collections.abc import Callable, Iterator
from html import escape
from importlib.util import find_spec
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import openmdao.api as om

from rbdo_mdao._table import Table
from rbdo_mdao.components._lookup import analyses_of, reliability_comps
from rbdo_mdao.drivers._sequential import SequentialDriver
from rbdo_mdao.drivers._space import cost_label, is_maximized, unmet_constraint
from rbdo_mdao.evaluation._openmdao_private import declared_bounds
from rbdo_mdao.reporting._findings import Finding, findings, histories
from rbdo_mdao.reporting._result_plots import plot_convergence, plot_importance, plot_probabilities

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 200
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 62em;
       margin: 2em auto; padding: 0 1em; }
h2 { margin-top: 1.6em; border-bottom: 1px solid #ccc; }
table { border-collapse: collapse; margin: 0.8em 0; font-variant-numeric: tabular-nums; }
th, td { padding: 0.25em 0.9em 0.25em 0; text-align: left; border-bottom: 1px solid #e4e4e4; }
img { max-width: 100%; }
.summary { padding: 0.6em 1em; border-left: 5px solid #009E73; background: #eef8f4; }
.doubt { border-color: #D55E00; background: #fcf1ea; }
"""


def write_report(prob: om.Problem, path: str | PathLike[str] = "rbdo.html") -> Path:
    """Write the Problem's latest results to one self-contained HTML file, and return its path.

    This runs the model no further. Call `verify` first to have the true probabilities in it. The
    figures need matplotlib; without it the report has the tables alone.
    """
    found = findings(prob)
    sections = {
        "Warnings": _warnings(prob),
        "Probabilities of failure": _probabilities(prob, found),
        "Design": _design(prob),
        "Convergence": _convergence(prob),
        "Importance factors": _importance(prob, found),
        "Model runs": _runs(prob),
    }
    body = "".join(f"<h2>{title}</h2>\n{text}\n" for title, text in sections.items() if text)
    title = escape(f"Reliability report: {prob.msginfo}")
    page = (
        f'<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8"><title>{title}</title>'
        f"<style>{_STYLE}</style></head>\n<body><h1>Reliability report</h1>\n"
        f"{_summary(prob, found)}\n{body}</body></html>\n"
    )
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(page, encoding="utf-8")
    return path


def _summary(prob: om.Problem, found: list[Finding]) -> str:
    driver, lines, fine = prob.driver, [], all(each.result.converged for each in found)
    if driver.supports["optimization"] and driver.result.model_evals:
        fine &= bool(driver.result.success)
        said = f": {driver.message}" if isinstance(driver, SequentialDriver) else "."
        outcome = "succeeded." if driver.result.success else f"failed{said}"
        lines.append(f"The last optimization, by {type(driver).__name__}, {outcome}")
        if driver.result.success and (unmet := unmet_constraint(driver)):
            lines.append(f"Yet at this design {unmet}.")
            fine = False
    targeted = [each for each in found if each.target is not None]
    verdicts = [each.verified.verdict for each in targeted if each.verified]
    if verdicts:
        counts = ", ".join(f"{v}: {verdicts.count(v)}" for v in dict.fromkeys(verdicts))
        lines.append(f"Verdicts on the true model ({counts}).")
    if not all(each.verified for each in targeted or found):
        lines.append("Not every probability is verified: call verify before you rely on them.")
        fine = False
    fine &= "violates" not in verdicts
    text = escape(" ".join(lines) or "The probabilities are verified on the true model.")
    return f'<p class="summary{"" if fine else " doubt"}">{text}</p>'


def _warnings(prob: om.Problem) -> str:
    notes = [
        f"{each.name} is {each.result.status} at this design: {each.result.message}."
        for each in findings(prob)
        if not each.result.converged
    ]
    for analysis in analyses_of(prob):
        notes += analysis.warnings
    return "".join(f"<p>{escape(note)}</p>" for note in list(dict.fromkeys(notes))[:_MOST_ROWS])


def _probabilities(prob: om.Problem, found: list[Finding]) -> str:
    def row(each: Finding) -> tuple[str, ...]:
        result, true = each.result, each.verified
        return (
            each.name
            if len(result.entries) == 1
            else f"{each.name} (worst of {len(result.entries)})",
            type(result.method).__name__,
            _number(result.pf, ".3e"),
            _number(result.margin, ".3f"),
            _number(each.target, ".3e"),
            _number(true.pf if true else None, ".3e"),
            "{:.3e} to {:.3e}".format(*true.interval) if true else "-",
            true.verdict if true and each.target else "-",
        )

    heading = (
        "mode",
        "method",
        "its pf",
        "margin",
        "target",
        "verified pf",
        "95% interval",
        "verdict",
    )
    notes = [f"{f.name}: {f.verified.message}" for f in found if f.verified and f.verified.message]
    if not found:
        return ""
    table = Table(heading, [row(each) for each in found], notes).html()
    has_numbers = any(each.estimate or each.verified for each in found)
    return table + (_image(plot_probabilities, prob) if has_numbers else "")


def _design(prob: om.Problem) -> str:
    driver = prob.driver
    role = "objective (maximized)" if is_maximized(driver) else "objective"
    rows: list[tuple[str, ...]] = [
        (name, role, _number(np.ravel(value)[0]), "-", "-")
        for name, value in driver.get_objective_values(driver_scaling=False).items()
    ]
    kinds = {
        "design variable": driver.get_design_var_values(driver_scaling=False),
        "constraint": driver.get_constraint_values(driver_scaling=False),
    }
    for kind, values in kinds.items():
        for name, value in values.items():
            if not name.endswith(":margin"):
                units, *bounds = declared_bounds(driver, name, kind == "constraint")
                entries = np.transpose(np.broadcast_arrays(np.ravel(value), *bounds))
                for i, entry in enumerate(entries):
                    label = name + (f"[{i}]" if len(entries) > 1 else "")
                    rows.append(
                        (label + (f" ({units})" if units else ""), kind, *map(_number, entry))
                    )
    if not rows:
        for analysis in analyses_of(prob):
            if analysis.latest and analysis.variables.public.size:
                design = analysis.variables.public.describe(analysis.latest.response.p)
                return f"<p>{escape(design)}</p>"
        return ""
    return _limited(("name", "role", "value", "lower", "upper"), rows)


def _convergence(prob: om.Problem) -> str:
    courses = [course for course in histories(prob) if len(course.points) > 1]
    if not courses:
        return ""
    rows = [
        (course.label, points, _number(course.costs[i] if course.costs else None), _number(margin))
        for course in courses
        for i, (points, margin) in enumerate(zip(course.points, course.worst_margins, strict=True))
    ]
    table = _limited(("of", "model runs", cost_label(prob.driver), "worst margin"), rows)
    return _image(plot_convergence, prob) + _folded("The numbers", table)


def _importance(prob: om.Problem, found: list[Finding]) -> str:
    rows = [
        (each.name, name, _number(value), f"{share:.1%}")
        for each in found
        for name, value, share in each.result.ranked_variables()[:10]
    ]
    if not rows:
        return ""
    table = _limited(("mode", "variable", "design point", "importance"), rows)
    return _image(plot_importance, prob) + _folded("The design points", table)


def _runs(prob: om.Problem) -> str:
    def rows() -> Iterator[tuple[object, ...]]:
        for comp in reliability_comps(prob):
            analysis = comp._current_analysis()
            source = "differences" if analysis.evaluator.differences else "the model"
            yield analysis.path, *vars(comp.calls).values(), source

    return Table(("group", "runs", "gradients", "failed", "derivatives from"), list(rows())).html()


def _limited(heading: tuple[str, ...], rows: list) -> str:
    notes = [f"The first {_MOST_ROWS} of {len(rows)} rows."] if len(rows) > _MOST_ROWS else []
    return Table(heading, rows[:_MOST_ROWS], notes).html()


def _folded(title: str, html: str) -> str:
    state = "" if find_spec("matplotlib") else " open"
    return f"<details{state}><summary>{title}</summary>{html}</details>"


def _image(plot: Callable[[om.Problem], "Figure"], prob: om.Problem) -> str:
    if not find_spec("matplotlib"):
        return ""
    drawing = io.BytesIO()
    plot(prob).savefig(drawing, format="svg")
    source = base64.b64encode(drawing.getvalue()).decode()
    return f'<img alt="{plot.__name__[5:]} plot" src="data:image/svg+xml;base64,{source}">'


def _number(value: float | None, style: str = ".6g") -> str:
    return "-" if value is None or abs(value) >= 1e29 else format(value + 0.0, style)
