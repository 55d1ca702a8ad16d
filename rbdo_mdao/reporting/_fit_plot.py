"""The probability plot of a fit."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr, ndtri

from rbdo_mdao._arrays import Array
from rbdo_mdao.probability.fitting._data import Data
from rbdo_mdao.probability.fitting._fit import Fitted
from rbdo_mdao.reporting._figures import BLUE, COLOURS, new_figure, styled

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TICKS = (0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999)


@styled
def plot_fit(fitted: Fitted) -> "Figure":
    """Plot the measurements and every family on normal probability paper, out to the 0.1% points.

    The band holds each quantile of the chosen family with 90% confidence, so that each of its edges
    is a one-sided 95% limit. A censored value is a mark on the upper edge.
    """
    from scipy.stats import qmc

    if not isinstance(fitted, Fitted):
        raise TypeError(f"plot_fit takes what fit returns, not {fitted!r}.")
    chosen, z = fitted._chosen, np.linspace(-3.2, 3.2, 65)
    figure, (axes,) = new_figure(4.5)
    a, b = fitted._posterior.sample(qmc.Sobol(2, seed=0).random(4096)).T
    quantiles = chosen.family.scipy(*chosen.family.arguments(a, b)).ppf(ndtr(z)[:, None])
    band = np.quantile(quantiles, [0.05, 0.95], axis=1)
    axes.fill_betweenx(z, *band, color=BLUE, alpha=0.15, linewidth=0, label="90% confidence")
    others = [c for c in fitted._candidates if c is not chosen and np.isfinite(c.log_likelihood)]
    for each, colour in zip([chosen, *others], COLOURS, strict=False):
        style = {"linewidth": 2} if each is chosen else {"linewidth": 1, "linestyle": "--"}
        axes.plot(each.frozen.ppf(ndtr(z)), z, color=colour, label=each.family.name, **style)
    axes.plot(*_positions(chosen.data), "o", color="black", markersize=4, label="measured")
    if (ends := np.r_[chosen.data.lower, chosen.data.upper]).size:
        ends = ends[np.isfinite(ends)]
        axes.plot(ends, np.full(ends.size, z[-1]), "|", color="black", label="censored")
    axes.set_yticks(ndtri(_TICKS), [f"{100 * tick:g}%" for tick in _TICKS])
    axes.set(xlabel="value", ylabel="probability of a lower value", title=repr(fitted))
    axes.legend(loc="lower right")
    return figure


def _positions(data: Data) -> tuple[Array, Array]:
    """Return the located values and their z, by ranks adjusted for run-outs (Johnson 1964)."""
    beyond, below = data.lower[np.isinf(data.upper)], data.upper[np.isinf(data.lower)]
    values = np.r_[data.located, below, beyond]
    order, ranks = np.argsort(values, kind="stable"), np.zeros(values.size)
    rank = 0.0
    for place, i in enumerate(order):
        if i < values.size - beyond.size:
            rank = ranks[i] = rank + (values.size + 1 - rank) / (values.size + 1 - place)
    return data.located, ndtri((ranks[: data.located.size] - 0.3) / (values.size + 0.4))
