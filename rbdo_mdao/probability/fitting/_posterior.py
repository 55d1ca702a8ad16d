"""What some measurements leave open about their law, as errors of its location and its spread."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.probability.fitting._likelihood import Likelihood

_COARSE, _FINE = 15, 201  # points on a side of the grid
_TERMS = 2**23  # all its points times the values
_NEGLIGIBLE = -16.0  # as a logarithm, relative to the peak
_KNOTS = np.linspace(-8, 8, 65)  # in z


@dataclass(frozen=True, eq=False)
class Posterior:
    """The law of the parameters of a `fit`, and of each of its `rivals` from other families."""

    fit: Likelihood
    rivals: Sequence[Likelihood]
    #: How many times over the same values are taken to have been measured.
    repeats: float = 1.0

    @property
    def best(self) -> Array:
        return np.array(self.fit.best[:2])

    def sample(self, fit: Likelihood, uniform: Array) -> list[Array]:
        """Return one family's a, b and c for each row of two uniform numbers.

        The prior is even in c. In b it is 1 / b, or steeper with under two located values.
        """
        free, located = np.eye(3)[fit.family.free], fit.data.counts[fit.data.located].sum()
        power = (min(located, 2) - 1) * ({0, 1} <= {*fit.family.free})

        def on_grid(side: int) -> tuple[Array, Array]:
            steps = np.stack(np.meshgrid(*np.linspace(box[0], box[1], side).T), -1).reshape(
                -1, len(free)
            )
            v = fit.maximum[0] + steps @ free
            logs = self.repeats * fit(v) + power * v[:, 1] - 2 * np.log(np.cosh(v[:, 2] / 2))
            return steps, logs - logs.max()

        # The grid grows until it holds all that matters.
        box = np.outer([-6, 6], np.ones(len(free))) / np.sqrt(located or fit.data.count)
        for _ in range(30):
            steps, logs = on_grid(_COARSE)
            ends = np.array([f(steps[logs > _NEGLIGIBLE], axis=0) for f in (np.min, np.max)])
            if not (reached := ends == box).any():
                break
            box += reached * np.ptp(box, axis=0) * [[-0.3], [0.3]]
        box = ends + np.ptp(box, axis=0) / (_COARSE - 1) * [[-1], [1]]
        side = int(
            np.clip((_TERMS / max(fit.data.counts.size, 30)) ** (1 / len(free)), _COARSE, _FINE)
        )
        steps, logs = on_grid(side)
        shares = np.cumsum(np.exp(logs))
        steps = steps[np.searchsorted(shares / shares[-1], uniform[:, 0])]
        steps[:, 0] += (uniform[:, 1] - 0.5) * np.ptp(box[:, 0]) / (side - 1)
        return fit.parameters(fit.maximum[0] + steps @ free)


class Draws:
    """Samples of a posterior, as errors of the fit's a and b.

    A law of another shape or family stands as the one of the fit's that touches it at the quantile
    that matters.
    """

    def __init__(self, posterior: Posterior, uniform: Array) -> None:
        self._fit, self._best = posterior.fit, posterior.best
        self._samples = {f: posterior.sample(f, uniform) for f in (self._fit, *posterior.rivals)}
        self._touching: dict[tuple[Likelihood, int], Array] = {}
        #: Those of the fit's own family, which touch it at the median.
        self.errors = self._at(self._fit, _KNOTS.size // 2)

    def worst(self, slopes: Array, level: float) -> Array:
        """Return those of the worst family, at a confidence, for a function of a and b."""
        # The slopes tell the quantile, as their ratio is the rate at which it moves with b.
        wider, narrower = (self._own(_KNOTS, self._best[1] * k)[:, 0] for k in (1.01, 0.99))
        rates = np.maximum.accumulate((wider - narrower) / (0.02 * self._best[1]))
        place = np.interp(slopes[1] / (slopes[0] or 1.0), rates, np.arange(_KNOTS.size))
        knot = min(int(place), _KNOTS.size - 2)
        ends = ((self._at(fit, knot), self._at(fit, knot + 1)) for fit in self._samples)
        found = (first + (place - knot) * (second - first) for first, second in ends)
        return min(found, key=lambda errors: np.quantile(errors @ slopes, 1 - level))

    def _own(self, z: Array, b: Array) -> Array:
        """Return quantiles of the fit's family on the scale of a, less a."""
        family, a = self._fit.family, self._best[0]
        return family.straightened(family.marginal(a, b, self._fit.best[2]).to_x(z[:, None])) - a

    def _at(self, fit: Likelihood, knot: int) -> Array:
        a, b, c = self._samples[fit]
        if fit is self._fit and 2 not in fit.family.free:
            return np.c_[a, b] - self._best
        if (fit, knot) not in self._touching:
            z = _KNOTS[knot] + np.array([0.0, 0.1])
            with np.errstate(all="ignore"):
                x, b = fit.family.marginal(a, b, c).to_x(z[:, None]), self._best[1:]
                wanted, bounds = self._fit.family.straightened(x), b * [0.02, 50]
                for _ in range(6):  # One pass is exact, unless the shape goes with b.
                    ratio = np.ptp(wanted, axis=0) / np.ptp(self._own(z, b), axis=0)
                    b = np.clip(b * np.nan_to_num(ratio, nan=1.0), *bounds)
                self._touching[fit, knot] = np.c_[wanted[0] - self._own(z, b)[0], b] - self._best
        return self._touching[fit, knot]
