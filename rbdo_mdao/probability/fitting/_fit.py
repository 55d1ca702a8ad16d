"""`fit`, and the distribution that it returns."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbdo_mdao._arrays import Array
from rbdo_mdao._table import Table
from rbdo_mdao.probability.distributions._parameters import (
    Deferred,
    Distribution,
    Rule,
    Values,
    positive,
)
from rbdo_mdao.probability.fitting._data import Data
from rbdo_mdao.probability.fitting._families import FAMILIES, Family, family_of
from rbdo_mdao.probability.fitting._posterior import Posterior
from rbdo_mdao.probability.marginals._closed_forms import Marginal

_TAIL = 1e-3
_PLAUSIBLE = 0.1  # A family with this share of the best one's likelihood is not ruled out.


def fit(data: Any, family: Any = None, *, censored: ArrayLike | None = None) -> "Fitted":
    """Fit a distribution to measurements, by SciPy's maximum likelihood.

    Parameters
    ----------
    data : array_like, Series or scipy.stats.CensoredData
        At least three values.
    family : class or str, optional
        `Normal`, `Lognormal`, `Weibull`, `Gumbel` or `Gamma`. By default the likeliest of them.
    censored : array_like of bool, optional
        True for a run-out: a specimen that was still intact at its value.

    Returns
    -------
    Fitted
        A distribution that knows how uncertain its parameters are, for `confidence=`.

    Examples
    --------
    >>> strength = fit([412, 398, 431, 405, 420, 389, 416], family="Weibull")
    """
    own, wanted = Data.of(data, censored), None if family is None else family_of(family)
    if wanted and wanted.logarithmic and not own.is_positive:
        raise ValueError(
            f"fit: a {wanted.name} variable is positive, but the data go down to "
            f"{np.r_[own.exact, own.upper].min():g}. Fit a Normal or a Gumbel law."
        )
    found = [_Candidate(f, own) for f in FAMILIES if own.is_positive or not f.logarithmic]
    found.sort(key=lambda each: -each.log_likelihood)
    chosen = next(each for each in found if wanted in (None, each.family))
    if not np.isfinite(chosen.log_likelihood):
        raise ValueError(
            f"fit: SciPy finds no {chosen.family.name} law for these data; try another."
        )
    return Fitted(chosen, found)


class _Candidate:
    def __init__(self, family: Family, data: Data) -> None:
        self.family, self.data = family, data
        try:
            self.best = np.array(family.fit(data))
        except (RuntimeError, ValueError):  # SciPy's search has failed.
            self.best = np.full(2, np.nan)
        self.log_likelihood = family.log_likelihood(data, *self.best[:, None]).item()

    @property
    def parameters(self) -> dict[str, float]:
        return {name: float(v) for name, v in self.family.keywords(*self.best).items()}

    @property
    def frozen(self) -> Any:
        return self.family.scipy(*self.family.arguments(*self.best))

    def __str__(self) -> str:
        listed = ", ".join(f"{name}={value:.6g}" for name, value in self.parameters.items())
        return f"{self.family.name}({listed})"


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
    """

    family: type[Distribution]
    parameters: dict[str, float]
    count: int
    _posterior: Posterior
    _chosen: _Candidate
    _candidates: list[_Candidate]

    def __init__(self, chosen: _Candidate, candidates: list[_Candidate]) -> None:
        vars(self).update(family=chosen.family.ours, parameters=chosen.parameters)
        vars(self).update(count=chosen.data.count, _chosen=chosen, _candidates=candidates)
        posterior = vars(self)["_posterior"] = Posterior(chosen.family, chosen.data, chosen.best)
        super().__init__(a=Estimated(posterior, 0), b=Estimated(posterior, 1))

    def __repr__(self) -> str:
        censored = self._chosen.data.lower.size
        return f"{self._chosen} fitted to {self.count} values" + f", {censored} censored" * bool(
            censored
        )

    def __str__(self) -> str:
        return f"{self!r}\n{self._table()}"

    def _repr_html_(self) -> str:
        return f"<p>{self!r}</p>{self._table().html()}"

    def _table(self) -> Table:
        usable = [each for each in self._candidates if np.isfinite(each.log_likelihood)]
        odds = np.exp([each.log_likelihood - usable[0].log_likelihood for each in usable])
        tails = np.array([each.frozen.ppf([_TAIL, 1 - _TAIL]) for each in usable])
        rows = [
            (each, f"{each.log_likelihood:.2f}", f"{weight:.0%}", f"{low:.5g}", f"{high:.5g}")
            for each, weight, (low, high) in zip(usable, odds / odds.sum(), tails, strict=True)
        ]
        notes = []
        if (plausible := odds >= _PLAUSIBLE).sum() > 1:
            low, high = tails[plausible, 0].min(), tails[plausible, 0].max()
            notes.append(
                f"The data rule out none of the first {plausible.sum()}, whose 0.1% points run "
                f"from {low:.4g} to {high:.4g}. A confidence does not cover the choice of family."
            )
        return Table(
            ("family", "log likelihood", "weight", "0.1% point", "99.9% point"), rows, notes
        )

    def _family(self) -> Hashable:
        return super()._family(), self.family

    def _native(self, given: Values) -> tuple[Array, ...]:
        return tuple(self._chosen.family.keywords(given["a"], given["b"]).values())

    def _marginal(self, *native: Array) -> Marginal:
        return self.family._marginal_class(*native)

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield positive("b")
