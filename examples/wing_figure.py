"""The figure of the wing study."""

from matplotlib.figure import Figure

COLOURS = {"safety factor": "#7a8591", "first order": "#d55e00", "verified": "#0072b2"}


def draw(designs):
    """Return the spar of each design, beside its fuel burn, true probability and model runs."""
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    axes = figure.subplot_mosaic(
        [["spar", "fuel"], ["spar", "pf"], ["spar", "runs"]], width_ratios=[1, 1.05]
    )
    figure.get_layout_engine().set(wspace=0.06, hspace=0.1)
    colours = [COLOURS[label] for label in designs]

    spar = axes["spar"]
    for label, design in designs.items():
        spar.plot(design.span, design.thickness, "o-", color=COLOURS[label], ms=4, label=label)
    spar.set(xlabel="distance from the root (m)", xlim=(0, None), ylim=(0, None))
    spar.set_title("Wall thickness of the spar (mm)", loc="left", weight="bold", size=11)
    spar.spines[["top", "right"]].set_visible(False)
    spar.grid(alpha=0.25)
    spar.legend(frameon=False, loc="lower left")

    def bars(name, title, values, text):
        ax = axes[name]
        drawn = ax.barh(list(designs), values, color=colours, height=0.72)
        ax.bar_label(drawn, [text(value) for value in values], padding=5)
        ax.set_title(title, loc="left", weight="bold", size=11)
        ax.set(xticks=[], xlim=(0, 1.3 * max(values)), ylim=(len(values) - 0.5, -0.5))
        ax.tick_params(length=0)
        ax.spines[:].set_visible(False)

    rows = list(designs.values())
    first, target = rows[0].fuel, rows[0].spar.target

    def fuel_text(fuel):
        return f"{fuel:.1f}" + (f"  ({fuel / first - 1:+.1%})" if fuel != first else "")

    bars("fuel", "Fuel burn (t)", [row.fuel for row in rows], fuel_text)
    ratios = [row.spar.pf / target for row in rows]
    bars("pf", "True probability of failure, over its target", ratios, "{:.2f}".format)
    axes["pf"].axvline(1, color="black", lw=1, ls="--")
    axes["pf"].set_xticks([1], [f"target: {target:.5f}"])
    bars("runs", "Model runs to find the design", [row.runs for row in rows], "{:,}".format)
    return figure
