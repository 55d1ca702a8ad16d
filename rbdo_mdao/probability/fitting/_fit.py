"""`fit`, and the distribution that it returns."""

import warnings
from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from rbdo_mdao._arrays import Array
from rbdo_mdao._errors import ReliabilityWarning
from rbdo_mdao._table import Table
from rbdo_mdao.probability.distributions._parameters import (
    Deferred,
    Distribution,
    Rule,
    Values,
    positive,
)
from rbdo_mdao.probability.fitting._data import Data
from rbdo_mdao.probability.fitting._families import USUAL, Family, family_of
from rbdo_mdao.probability.fitting._goodness import p_value
from rbdo_mdao.probability.fitting._likelihood import Likelihood
from rbdo_mdao.probability.fitting._posterior import Posterior
from rbdo_mdao.probability.marginals._closed_forms import Marginal

_TAIL = 1e-3
_PLAUSIBLE = 0.1  # A family with this share of the best one's likelihood is not ruled out.
_ALARM = 0.05


def fit(
    data: Any,
    family: Any = None,
    *,
    censored: ArrayLike | None = None,
    counts: ArrayLike | None = None,
    fixed: Mapping[str, float] | None = None,
) -> "Fitted":
    """Fit a distribution to measurements by maximum likelihood, and warn if they contradict it.

    Parameters
    ----------
    data : array_like, Series or scipy.stats.CensoredData
        At least three values. A table of one column will do.
    family : class or str, optional
        `Normal`, `Lognormal`, `Weibull`, `Gumbel` or `Gamma`; by default the likeliest of them. Or
        "GEV", or "Weibull3" with a threshold.
    censored : array_like of bool, optional
        True for a run-out: a specimen that was still intact at its value. A Series is matched to
        a Series of data by its labels.
    counts : array_like of int, optional
        How often each value occurred.
    fixed : mapping, optional
        Parameters of the family that are known, such as ``{"shape": 4}``.

    Returns
    -------
    Fitted
        A distribution that knows how uncertain its parameters are, for `confidence=`.

    Examples
    --------
    >>> strength = fit([412, 398, 431, 405, 420, 389, 416], family="Weibull")
    """
    if fixed and family is None:
        raise ValueError(f"fit: fixed={fixed!r} names parameters of a family; give that too.")
    own = Data.of(data, censored, counts)
    wanted = None if family is None else family_of(family, fixed)
    if wanted and not _can_hold(wanted, own):
        raise ValueError(
            f"fit: a {wanted.name} variable is positive, or above its threshold, but the data go "
            f"down to {own.upper.min():g}. Fit a Normal or a Gumbel law."
        )
    chosen = Likelihood(wanted, own) if wanted else _likeliest(own)[0]
    if np.isinf(chosen.maximum[1]):
        why = own.why_no_maximum() or (
            f"the likelihood keeps rising toward {_named(chosen)} and beyond. Give fixed= a "
            "parameter, such as the shape, or fit another family"
        )
        raise ValueError(f"fit: no {wanted.name + ' ' if wanted else ''}law is likeliest: {why}.")
    fitted = Fitted(chosen, bool(wanted))
    if doubt := fitted._doubt():
        warnings.warn(f"fit: {doubt}", ReliabilityWarning, stacklevel=2)
    return fitted


def _can_hold(family: Family, data: Data) -> bool:
    return not family.logarithmic or data.upper.min() > family.origin


@lru_cache(maxsize=1)
def _likeliest(data: Data) -> list[Likelihood]:
    found = (Likelihood(family, data) for family in USUAL if _can_hold(family, data))
    return sorted(found, key=lambda each: -each.maximum[1])


def _parameters(found: Likelihood) -> dict[str, float]:
    own = found.family.keywords(*found.best)
    return {name: float(value) for name, value in (own | found.family.fixed).items()}


def _named(found: Likelihood) -> str:
    listed = ", ".join(f"{name}={value:.6g}" for name, value in _parameters(found).items())
    return f"{found.family.ours.__name__}({listed})"


class Estimated(Deferred):
    """The location (0) or the spread (1) of a fit."""

    posterior: Posterior
    number: int

    def __init__(self, posterior: Posterior, number: int) -> None:
        best = (np.array(posterior.best[number]),)
        vars(self).update(posterior=posterior, number=number, _extremes=best)


class Fitted(Distribution):
    """What `fit` returns. Printing it compares the families.

    Attributes
    ----------
    family : type
        The class of the distribution, such as `Weibull`.
    parameters : dict
        The best estimates, as that class takes them.
    count : int
        The number of measurements.
    p_value : float
        About the chance that a sample of this law would fit it so badly.
    """

    family: type[Distribution]
    parameters: dict[str, float]
    count: int
    p_value: float
    _posterior: Posterior

    def __init__(self, chosen: Likelihood, named: bool) -> None:
        least = chosen.maximum[1] + np.log(_PLAUSIBLE)
        rivals = [] if named else [f for f in _likeliest(chosen.data)[1:] if f.maximum[1] >= least]
        vars(self).update(family=chosen.family.ours, parameters=_parameters(chosen))
        vars(self).update(count=chosen.data.count, p_value=p_value(chosen))
        posterior = vars(self)["_posterior"] = Posterior(chosen, rivals)
        super().__init__(a=Estimated(posterior, 0), b=Estimated(posterior, 1))

    def __repr__(self) -> str:
        data = self._posterior.fit.data
        censored = int(data.counts[~data.exact].sum())
        note = f", {censored} censored" * bool(censored)
        return f"{_named(self._posterior.fit)} fitted to {self.count} values{note}"

    def __str__(self) -> str:
        return f"{self!r}\n{self._table()}"

    def _repr_html_(self) -> str:
        return f"<p>{self!r}</p>{self._table().html()}"

    @cached_property
    def _compared(self) -> list[Likelihood]:
        """The families that have a maximum, likeliest first."""
        own = self._posterior.fit
        others = (f for f in _likeliest(own.data) if np.isfinite(f.maximum[1]))
        found = [own, *(each for each in others if _named(each) != _named(own))]
        return sorted(found, key=lambda each: -each.maximum[1])

    def _table(self) -> Table:
        found, z = self._compared, ndtri([[_TAIL], [1 - _TAIL]])
        # By Akaike's criterion, which charges for each parameter.
        scores = np.array([f.maximum[1] - len(f.family.free) for f in found])
        odds, tails = np.exp(scores - scores.max()), np.hstack([f.marginal.to_x(z) for f in found])
        rows = [
            (_named(f), f"{f.maximum[1]:.2f}", f"{w:.0%}", f"{a:.5g}", f"{b:.5g}")
            for f, w, a, b in zip(found, odds / odds.sum(), *tails, strict=True)
        ]
        notes = [
            f"Test of the fit: {self._doubt() or f'p = {self.p_value:.2g}, which is no alarm.'}"
        ]
        if (lows := tails[0, odds >= _PLAUSIBLE]).size > 1:
            covers = "covers them all" if self._posterior.rivals else "covers only the one named"
            notes.append(
                f"The data rule out none of the likeliest {lows.size}, whose 0.1% points run from "
                f"{lows.min():.4g} to {lows.max():.4g}. A confidence {covers}."
            )
        heading = ("family", "log likelihood", "weight", "0.1% point", "99.9% point")
        return Table(heading, rows, notes)

    def _doubt(self) -> str | None:
        if self.p_value >= _ALARM:
            return None
        return (
            f"the data contradict {self!r} (p = {self.p_value:.2g}), so its tails cannot be "
            "trusted, at any confidence. Look at plot_fit, and try another family, such as "
            '"GEV" for maxima or "Weibull3" for minima.'
        )

    def _family(self) -> Hashable:
        return super()._family(), self._posterior.fit

    def _native(self, given: Values) -> tuple[Array, ...]:
        fit, a = self._posterior.fit, given["a"]
        return fit.family.law._native(fit.family.keywords(a, given["b"], fit.best[2] + 0 * a))

    def _marginal(self, *native: Array) -> Marginal:
        return self._posterior.fit.family.law._marginal(*native)

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield positive("b")
