"""The probability plot of a fit."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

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
    chosen, z = fitted._posterior.fit, np.linspace(-3.2, 3.2, 65)
    figure, (axes,) = new_figure(4.5)
    samples = fitted._posterior.sample(chosen, qmc.Sobol(2, seed=0).random(4096))
    band = np.quantile(chosen.family.marginal(*samples).to_x(z[:, None]), [0.05, 0.95], axis=1)
    axes.fill_betweenx(z, *band, color=BLUE, alpha=0.15, linewidth=0, label="90% confidence")
    others = [each for each in fitted._compared if each is not chosen]
    for each, colour in zip([chosen, *others], COLOURS, strict=False):
        style = {"linewidth": 2} if each is chosen else {"linewidth": 1, "linestyle": "--"}
        axes.plot(each.marginal.to_x(z[:, None]), z, color=colour, label=each.family.name, **style)
    axes.plot(*_positions(chosen.data), "o", color="black", markersize=4, label="measured")
    if (ends := chosen.data.values[~chosen.data.exact]).size:
        axes.plot(ends, np.full(ends.size, z[-1]), "|", color="black", label="censored")
    axes.set_yticks(ndtri(_TICKS), [f"{100 * tick:g}%" for tick in _TICKS])
    axes.set(xlabel="value", ylabel="probability of a lower value", title=repr(fitted))
    axes.legend(loc="lower right")
    return figure


def _positions(data: Data) -> tuple[Array, Array]:
    """Return the located values and their z, by ranks adjusted for run-outs (Johnson 1964).

    If specimens only broke or survived, it is the share that broke at each load.
    """
    failed = data.counts * np.isfinite(data.upper)
    if not data.located.any():
        loads, rows = np.unique(data.values, return_inverse=True)
        return loads, ndtri(
            (np.bincount(rows, failed) + 0.5) / (np.bincount(rows, data.counts) + 1)
        )
    order, size = np.lexsort([data.upper, data.values]), data.count + 1
    left = size - np.cumsum(data.counts[order]) + data.counts[order]
    ranks = size * (1 - np.cumprod(1 - failed[order] / left))
    middles = ranks - np.diff(ranks, prepend=0) * (1 - 1 / np.maximum(failed[order], 1)) / 2
    shown = data.located[order]
    return data.values[order][shown], ndtri((middles[shown] - 0.3) / (size - 0.6))
