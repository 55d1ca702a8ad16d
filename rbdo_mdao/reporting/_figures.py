"""What all plots share. matplotlib is an extra, so it is imported only when a plot is made."""

from collections.abc import Callable
from functools import wraps
from typing import TYPE_CHECKING, Any, ParamSpec

if TYPE_CHECKING:
    from matplotlib.figure import Figure

P = ParamSpec("P")
# Told apart with any kind of colour vision (Okabe and Ito 2008).
BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#666666"
COLOURS = (BLUE, RED, GREEN, "#CC79A7", ORANGE, "#56B4E9")
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # Users' names are text, whatever signs they hold.
    "axes.formatter.use_mathtext": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "font.size": 10,
}


def styled(plot: Callable[P, "Figure"]) -> Callable[P, "Figure"]:
    @wraps(plot)
    def draw(*args: P.args, **kwargs: P.kwargs) -> "Figure":
        try:
            import matplotlib
        except ImportError:
            raise ImportError("Plots need matplotlib: install the extra 'plot'.") from None
        with matplotlib.rc_context(_STYLE):
            return plot(*args, **kwargs)

    return draw


def new_figure(
    height: float, columns: int = 1, rows: int = 1, **shared: Any
) -> tuple["Figure", Any]:
    """Return a figure that no window owns, and its axes as a flat array."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(max(7.0, 3.4 * columns), height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared).ravel()


def plain_log_labels(axis: Any) -> None:
    """Label a logarithmic axis without mathtext, and between decades if it spans few."""
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    low, high = sorted(axis.get_view_interval())
    if high < 3 * low:
        from matplotlib.ticker import MaxNLocator

        axis.set_major_locator(MaxNLocator(4))
    elif high < 100 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.3g}"))
    axis.set_minor_formatter(NullFormatter())
