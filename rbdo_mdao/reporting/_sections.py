"""The sections of the HTML report, each from the report's data alone."""

from collections.abc import Iterable, Iterator, Sequence
from html import escape

import numpy as np
from scipy.special import ndtri

from rbdo_mdao._table import FEW, Markup, Table, figures, rounded
from rbdo_mdao.components.results._described import Record
from rbdo_mdao.reporting import _sketches as sketches
from rbdo_mdao.reporting._mode_records import TIGHTER

_MOST_ROWS, _MOST_MODES, _MOST_VARIABLES = 200, 20, 10
_VERDICTS = {"meets": "meets its target", "violates": "violates its target"}


def answers(data: Record) -> str:
    summary = data["summary"]
    safety = paragraphs(summary["safety"], summary["outcome"])
    cards = (
        ("summary" if summary["fine"] else "summary doubt", "Is it safe enough?", safety),
        ("answer", "What does it cost?", paragraphs(summary["cost"])),
        ("answer", "What drives the risk?", paragraphs(summary["risk"])),
    )
    return "".join(
        f'<div class="{kind}"><h2>{title}</h2>{text}</div>' for kind, title, text in cards
    )


def probabilities(data: Record) -> str:
    def row(mode: Record) -> tuple[str, ...]:
        true, count = mode["verified"] or {}, len(mode["entries"])
        return (
            mode["name"] + f" (worst of {count})" * (count > 1 and mode["kind"] != "system"),
            _probability(mode["target"] or true.get("target")),
            _probability(true.get("pf")),
            " to ".join(map(_probability, true.get("interval", [None]))),
            _VERDICTS.get(true["verdict"], "undecided") if true.get("target") else "-",
        )

    heading = ("failure mode", "target", "verified probability", "95% interval", "verdict")
    moments = [(_named(m), figures(m["mean"]), figures(m["std"])) for m in data["moments"]]
    return table(heading, map(row, data["modes"])) + table(
        ("output", "mean", "standard deviation"), moments
    )


def assumptions(data: Record) -> str:
    groups = data["assumptions"]
    return "".join(
        _heading(f"Group {group['group']}") * (len(groups) > 1) + "".join(_assumed(group))
        for group in groups
    )


def _assumed(group: Record) -> Iterator[str]:
    yield _heading("Uncertain inputs")
    heading = ("input", "law", "mean", "standard deviation", "")
    yield f"<div class='laws'>{table(heading, map(_law, group['random']))}</div>"
    dependence = [(", ".join(each["variables"]), each["kind"]) for each in group["dependence"]]
    yield table(("dependent inputs", "how"), dependence)
    other = "other " * bool(dependence)
    given = any("Given(" in each["law"] for each in group["random"])
    yield paragraphs(f"All {other}inputs are independent{', but for those Given' * given}.")

    yield _heading("Limits") * bool(group["limits"])
    limits = [
        (each["name"], each["output"], each["entries"], each["safe"], each["units"] or "-")
        for each in group["limits"]
    ]
    yield table(("limit", "output", "entries", "safe while it is", "units"), limits)
    systems = [
        (each["name"], f"{each['at_least'] or 'all'} of {', '.join(each['members'])}")
        for each in group["systems"]
    ]
    yield table(("system", "fails with"), systems)
    if solved := group["solved_for"]:
        names = (", ".join(solved[part]) for part in ("variables", "equalities"))
        yield paragraphs("In every run, {} are solved for so that {} hold.".format(*names))

    for default, title in (
        (False, "Inputs that are set or designed"),
        (True, "Inputs left at the model's defaults, with no scatter"),
    ):
        rows = [
            (_named(e), e["value"] if isinstance(e["value"], str) else figures(e["value"]))
            for e in group["fixed"]
            if e["default"] == default
        ]
        if rows:
            yield _heading(title) + f'<div class="columns">{_pairs(rows)}</div>'


def _law(each: Record) -> tuple[str, ...]:
    if len(each["mean"]) > 1:
        plot = sketches.curve(each["mean"], others=[each["percentile_1"], each["percentile_99"]])
    else:
        plot = sketches.histogram(**each["histogram"]) if each["histogram"] else ""
    return _named(each), each["law"], figures(each["mean"]), figures(each["std"], 3), Markup(plot)


def modes(data: Record) -> str:
    def margin(mode: Record) -> float:
        return (mode["estimate"] or {}).get("margin") or 0.0

    shown = data["modes"]
    if (more := len(shown) - _MOST_MODES) > 0:
        shown = sorted(shown, key=margin)[:_MOST_MODES]
    parts = (f"<section>{_heading(m['name'])}{''.join(_mode(m))}</section>" for m in shown)
    return "".join(parts) + paragraphs(f"{more} more are in the JSON report." * (more > 0))


def _mode(mode: Record) -> Iterator[str]:
    estimate = mode["estimate"]
    yield paragraphs(*_evidence(mode))
    if estimate and len(indices := estimate["index_by_entry"]) == len(mode["entries"]) > 1:
        index = np.minimum(
            np.array(indices, float), 4 * max(3.0, np.nanmin(np.array(indices, float)))
        )
        target = [-ndtri(mode["target"])] if mode["target"] else []
        yield paragraphs(
            f"Of its {index.size} entries, {mode['entries'][np.nanargmin(index)]} is the least "
            "safe. The reliability index by entry, cut off where it is very high:"
        )
        yield sketches.curve(index, target)
    if not (variables := mode["way_to_fail"]):
        return
    if estimate["pf"] is None and abs(estimate["margin"] or 1.0) > 0.5:
        yield paragraphs("The worst inputs that are as likely as the target:")
    else:
        yield paragraphs("The most likely way to fail:")
    rows = [
        (
            _named(each),
            _array(each["value"], others=[each["mean"]]),
            figures(each["mean"], 5),
            figures(each["safety_factor"], 3),
            Markup(f"{sketches.bar(each['importance'])} {each['importance']:.0%}"),
        )
        for each in variables
    ]
    yield table(
        ("input", "value", "mean", "safety factor", "share of the risk"), rows, _MOST_VARIABLES
    )
    for name, data in ((v["name"], v["beyond_data"]) for v in variables if v["beyond_data"]):
        where = f"beyond them by {data['ranges']:.2g} times that range" * bool(data["ranges"])
        yield paragraphs(
            f"The data of {name} run from {data['least']:.5g} to {data['greatest']:.5g}, and this "
            f"point lies {where or 'among them'}."
        )


def _evidence(mode: Record) -> Iterator[str]:
    if true := mode["verified"]:
        basis = f" The interval rests on {true['basis']}." if true["basis"] else ""
        remark = f" Note: {true['message']}." if true["message"] else ""
        yield f"Verified in {true['calls']:,} runs: pf is {true['pf']:.3e}.{basis}{remark}"
    else:
        yield "Not verified."
    if not (estimate := mode["estimate"]):
        yield "The run ended before its own method analysed this design; run_model does so."
        return
    names = {"pf": "pf", "standard_error": "standard error", "beta": "reliability index"}
    names |= {"quantile": "quantile"} if mode["kind"] == "quantile" else {}
    found = [
        f"{words} {estimate[key]:.4g}" for key, words in names.items() if estimate[key] is not None
    ]
    if estimate["margin"] is not None and estimate["beta"] is None:
        found.append(f"a margin of {round(estimate['margin'], 3) + 0.0:.3f} in the index")
    yield f"Its own method, {estimate['method']} ({estimate['status']}), gives {', '.join(found)}."
    if estimate["worst_case"]:
        case = "; ".join(
            f"{name} {figures(value)}" for name, value in estimate["worst_case"].items()
        )
        yield f"These are the figures of the worst case: {case}."
    if (best := estimate["pf_best_estimate"]) is not None:
        yield f"With every fit at its best estimate, pf is about {best:.2g}."


def worth(data: Record) -> str:
    objective = data["optimization"]["objective"]
    priced = [mode for mode in data["modes"] if mode["worth"] and mode["worth"]["per_index"] > 0]
    tests = {
        name: gain
        for mode in data["modes"]
        for name, gain in ((mode["estimate"] or {}).get("worth_of_tests") or {}).items()
    }
    if not (objective and (priced or tests)):
        return ""

    def change(loss: float) -> str:
        amount = -loss if objective["maximized"] else loss
        share = f" ({amount / abs(objective['value']):+.2%})" if objective["value"] else ""
        return f"{'+' * (amount > 0)}{rounded(amount)}{share}"

    targets = [(m["name"], *map(change, m["worth"]["target_times"].values())) for m in priced]
    scatter: dict[str, float] = {}
    for mode in priced:
        for name, loss in mode["worth"]["tighter_scatter"].items():
            scatter[name] = scatter.get(name, 0.0) + loss
    largest = max(map(abs, scatter.values()), default=0.0)
    ranked = [
        (n, change(scatter[n]))
        for n in sorted(scatter, key=scatter.__getitem__)
        if abs(scatter[n]) > 1e-3 * largest
    ]
    return (
        paragraphs(
            f"The change of {_named(objective)} after optimizing again. These are estimates from "
            "the slopes at this design, and hold while the same limits govern."
        )
        + table(("if the target of", "were a tenth", "were half", "were twice"), targets)
        + table(("if the scatter of", f"were {TIGHTER:.0%} less"), ranked, _MOST_VARIABLES)
        + table(
            ("if the tests of", "were twice as many"), [(n, change(-g)) for n, g in tests.items()]
        )
    )


def design(data: Record) -> str:
    def row(each: Record) -> tuple[str, ...]:
        price = np.nansum(np.array(each["price"] or [0.0], float))
        return (
            _named(each),
            _array(each["value"], [each["lower"], each["upper"]]),
            figures(each["lower"]),
            figures(each["upper"]),
            rounded(price) if price else "-",
        )

    def listed(title: str, records: list[Record]) -> str:
        rows = [*map(row, records)]
        count = 5 if any(each[-1] != "-" for each in rows) else 4
        heading = (title, "value", "lower", "upper", "gain per unit eased")
        return table(heading[:count], [each[:count] for each in rows])

    optimization = data["optimization"]
    return listed("design variable", optimization["variables"]) + listed(
        "constraint without scatter", optimization["constraints"]
    )


def history(data: Record) -> str:
    rows = [
        (
            course["label"],
            points,
            figures((course["costs"] or [None] * (i + 1))[i]),
            figures(margin),
        )
        for course in data["optimization"]["history"]
        for i, (points, margin) in enumerate(
            zip(course["points"], course["worst_margins"], strict=True)
        )
    ]
    objective = data["optimization"]["objective"]
    heading = (
        "of",
        "its own runs so far",
        objective["name"] if objective else "objective",
        "worst margin",
    )
    return table(heading, rows) if len(rows) > 1 else ""


def record(data: Record) -> str:
    def listed(options: Record, between: str = "=") -> str:
        return ", ".join(f"{name}{between}{value}" for name, value in options.items())

    own = data["record"]
    counts = {"group": "group", "runs": "model runs in all", "gradients": "gradients"}
    counts |= {"passes": "passes of solve_for"} if any(g["passes"] for g in own["groups"]) else {}
    counts.update(failed="failed", from_journal="from a journal", derivatives="derivatives from")
    methods = dict.fromkeys(m["estimate"]["options"] for m in data["modes"] if m["estimate"])
    rows = [[g[key] for key in counts] for g in own["groups"]]
    return table([*counts.values()], rows) + paragraphs(
        f"Driver: {own['driver']}({listed(own['options'])})." if own["options"] else "",
        f"Methods: {'; '.join(methods)}." if methods else "",
        *(f"Verified by verify({listed(each)})." for g in own["groups"] for each in g["verify"]),
        f"Written {own['written']} with {listed(own['versions'], ' ')}.",
    )


def paragraphs(*texts: str) -> str:
    return "".join(f"<p>{escape(text, quote=False)}</p>" for text in texts[:_MOST_ROWS] if text)


def table(heading: Sequence[str], rows: Iterable[Sequence[object]], most: int = _MOST_ROWS) -> str:
    rows = [*rows]
    notes = [f"{len(rows) - most} more are in the JSON report."] if len(rows) > most else []
    return Table(heading, rows[:most], notes).html() if rows else ""


def _pairs(rows: list[tuple[str, str]]) -> str:
    shown = (f"{name} = {value}" for name, value in rows)
    more = f"{len(rows) - _MOST_ROWS + 1} more are in the JSON report."
    return paragraphs(*[*shown][: _MOST_ROWS - 1], more * (len(rows) >= _MOST_ROWS))


def _heading(text: str) -> str:
    return f"<h3>{escape(text)}</h3>"


def _array(
    values: list[float], limits: Sequence[list[float]] = (), others: Sequence[list[float]] = ()
) -> str:
    if len(values) <= FEW:
        return figures(values)
    span = f"{len(values)} entries, {figures(values)}"
    return Markup(f"{sketches.curve(values, limits, others)}<br>{span}")


def _named(each: Record) -> str:
    return each["name"] + (f" ({each['units']})" if each["units"] else "")


def _probability(value: float | None) -> str:
    return "-" if value is None else f"{value:.3e}"
