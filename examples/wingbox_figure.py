"""The table and the figure of the wingbox study: a safety factor against a probability.

The stresses are an array, or else under a KS function. Each design is verified, and checked by
wingbox_check.py. It needs the extra "studies", and writes wingbox.png.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from wingbox import TARGET, make_study
from wingbox_check import DESIGN, check
from wingbox_deterministic import make_problem

import rbdo_mdao as rb

COLOURS = {"safety factor": "#7a8591", "reliability": "#0072b2"}
FORMS = {"KS": True, "array": False}
STYLES = {"KS": {"ls": "--", "mfc": "white"}, "array": {"ls": "-"}}
FLOOR = 1e-9  # the least probability that is drawn


def optimized(prob):
    if not prob.run_driver().success:
        raise RuntimeError(f"{type(prob.driver).__name__} found no design.")
    return prob


def design_of(wing, runs, gradients, verified):
    """Return what the table and the figure need, in plain numbers, from a Problem that has run."""
    nodes = -wing.get_val("wing.nodes", units="m")[:, 1]
    return {
        "variables": {name: wing.get_val(name).tolist() for name in DESIGN},
        "span": ((nodes[1:] + nodes[:-1]) / 2).tolist(),
        "skin": wing.get_val("wing.skin_thickness", units="mm").ravel().tolist(),
        "spar": wing.get_val("wing.spar_thickness", units="mm").ravel().tolist(),
        "fuel": wing.get_val("fuel_burn", units="t").item(),
        "mass": wing.get_val("wing.structural_mass", units="t").item(),
        "runs": runs,
        "gradients": gradients,
        "pf": verified.pf,
        "interval": list(verified.interval),
    }


def by_safety_factor(aggregated, small):
    # The safety factor knows no probabilities, so its design is measured in a study.
    sized, study = optimized(make_problem(aggregated, small)), make_study(aggregated, small).setup()
    for name in DESIGN:
        study.set_val(name, sized.get_val(name))
    result = sized.driver.result
    return design_of(sized, result.model_evals, result.deriv_evals, rb.verify(study)["stress"])


def by_reliability(aggregated, small):
    study = optimized(make_study(aggregated, small).setup())
    calls, verified = study.calls, study.driver.verification["stress"]
    return design_of(study.nominal(), calls.values, calls.gradients, verified)


def designs_of(forms, small=False, file=None):
    """Solve and check the designs that `file` lacks. It is written anew after every step."""
    kept = json.loads(file.read_text()) if file and file.exists() else {}

    def keep():
        if file:
            file.write_text(json.dumps(kept, indent=1))

    designs = kept.setdefault("small" if small else "full", {})
    keep()  # A file that cannot be written should stop the run now.
    for way, solve in {"safety factor": by_safety_factor, "reliability": by_reliability}.items():
        for form in forms:
            label, aggregated = f"{way}, {form}", FORMS[form]
            if label not in designs:
                designs[label] = solve(aggregated, small)
                keep()
            design = designs[label]
            if "check" not in design:
                checked = check(design["variables"], aggregated, small)
                design["check"] = {**checked._asdict(), "elements": checked.elements.tolist()}
                keep()
    return designs


def table(designs):
    lines = [
        "design                fuel (t)  wing (t)  runs  gradients  verified pf  "
        "95% interval          independent pf  standard error"
    ]
    for label, row in designs.items():
        (low, high), checked = row["interval"], row["check"]
        lines.append(
            f"{label:20}  {row['fuel']:8.2f}  {row['mass']:8.2f}  {row['runs']:4}  "
            f"{row['gradients']:9}  {row['pf']:11.2e}  {low:.2e} to {high:.2e}  "
            f"{checked['pf']:14.2e}  {checked['error'] / checked['pf']:14.1%}"
        )
    return "\n".join(lines)


def draw(designs):
    """Return the walls of each design along the span, beside the risk of each element."""
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    skin, spar, risk = figure.subplots(1, 3, sharex=True)
    for label, design in designs.items():
        way, form = label.split(", ")
        style = {"color": COLOURS[way], "marker": "o", "ms": 4, **STYLES[form]}
        skin.plot(design["span"], design["skin"], label=f"{label}: {design['fuel']:.1f} t", **style)
        spar.plot(design["span"], design["spar"], **style)
        risk.semilogy(design["span"], design["check"]["elements"], **style)

    risks = np.concatenate([design["check"]["elements"] for design in designs.values()])
    risk.set_ylim(max(FLOOR, risks.min() / 3), 4 * max(TARGET, risks.max()))
    risk.axhline(TARGET, color="black", lw=1, ls=":")
    place = {"xycoords": risk.get_yaxis_transform(), "textcoords": "offset points"}
    risk.annotate("target for the whole wing", (1, TARGET), (0, 3), ha="right", size=9, **place)
    titles = {skin: "Skin (mm)", spar: "Spars (mm)", risk: "Probability that an element fails"}
    for ax, title in titles.items():
        ax.set_title(title, loc="left", weight="bold", size=11)
        ax.set(xlabel="distance from the root (m)", xlim=(0, None))
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(alpha=0.25)
    for ax in skin, spar:
        ax.set_ylim(0, None)
    figure.legend(loc="outside lower center", ncols=4, frameon=False, title="Design, and fuel burn")
    return figure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("size", nargs="?", choices=["full", "small"], default="full")
    parser.add_argument("--stress", nargs="+", choices=FORMS, default=["array"])
    parser.add_argument("--designs", type=Path, help="a JSON file that keeps the solved designs")
    parser.add_argument("--picture", type=Path, default="wingbox.png", help="where to draw")
    args = parser.parse_args(argv)
    designs = designs_of(args.stress, args.size == "small", args.designs)
    print(table(designs))
    draw(designs).savefig(args.picture, dpi=130)


if __name__ == "__main__":
    main()
