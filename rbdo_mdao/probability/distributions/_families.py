"""The distributions that a user declares."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rbdo_mdao._arrays import Array
from rbdo_mdao.probability.distributions import _moments
from rbdo_mdao.probability.distributions._affine import AffineMarginal
from rbdo_mdao.probability.distributions._parameters import (
    Distribution,
    Parameter,
    Rule,
    Values,
    positive,
    show,
)
from rbdo_mdao.probability.distributions._scipy import wrap_scipy
from rbdo_mdao.probability.marginals import _closed_forms
from rbdo_mdao.probability.marginals._incomplete import BetaMarginal, GammaMarginal
from rbdo_mdao.probability.marginals._truncation import TruncatedMarginal

Option = Parameter | None
_MOMENTS = (("mean", "std"), ("mean", "cov"))


def as_distribution(source: Any) -> Distribution:
    """Return one of our distributions unchanged, or wrap a SciPy distribution."""
    return source if isinstance(source, Distribution) else wrap_scipy(source)


class Normal(Distribution):
    """The normal distribution, by `mean` with `std` or `cov`, which is std / abs(mean)."""

    _forms = _MOMENTS
    _marginal_class = _closed_forms.NormalMarginal

    def __init__(self, *, mean: Option = None, std: Option = None, cov: Option = None) -> None:
        super().__init__(mean=mean, std=std, cov=cov)

    def _native(self, given: Values) -> tuple[Array, ...]:
        return _moments.mean_and_std(given)


class _Positive(Distribution):
    """A distribution on the positive numbers."""

    _shifts = False

    def _doubt(self) -> None:
        """A long tail may well scatter by more than its mean."""

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield positive("mean")


class Lognormal(_Positive):
    """The lognormal distribution, by `mean` with `std` or `cov`, or by `mu` and `sigma`.

    `mu` and `sigma` are the mean and the standard deviation of the natural logarithm.
    """

    _forms = (*_MOMENTS, ("mu", "sigma"))
    _marginal_class = _closed_forms.LognormalMarginal

    def __init__(
        self,
        *,
        mean: Option = None,
        std: Option = None,
        cov: Option = None,
        mu: Option = None,
        sigma: Option = None,
    ) -> None:
        super().__init__(mean=mean, std=std, cov=cov, mu=mu, sigma=sigma)

    def _native(self, given: Values) -> tuple[Array, ...]:
        return _moments.lognormal(given) if "mean" in given else (given["mu"], given["sigma"])


class Uniform(Distribution):
    """The uniform distribution, by `mean` with `std` or `cov`, or by `lower` and `upper`."""

    _forms = (*_MOMENTS, ("lower", "upper"))
    _marginal_class = _closed_forms.UniformMarginal

    def __init__(
        self,
        *,
        mean: Option = None,
        std: Option = None,
        cov: Option = None,
        lower: Option = None,
        upper: Option = None,
    ) -> None:
        super().__init__(mean=mean, std=std, cov=cov, lower=lower, upper=upper)

    def _native(self, given: Values) -> tuple[Array, ...]:
        return _moments.uniform(given) if "mean" in given else (given["lower"], given["upper"])


class Gumbel(Distribution):
    """The Gumbel distribution of maxima, by `mean` with `std` or `cov`, or by `loc` and `scale`.

    F(x) = exp(-exp(-(x - loc) / scale)).
    """

    _forms = (*_MOMENTS, ("loc", "scale"))
    _marginal_class = _closed_forms.GumbelMarginal

    def __init__(
        self,
        *,
        mean: Option = None,
        std: Option = None,
        cov: Option = None,
        loc: Option = None,
        scale: Option = None,
    ) -> None:
        super().__init__(mean=mean, std=std, cov=cov, loc=loc, scale=scale)

    def _native(self, given: Values) -> tuple[Array, ...]:
        return _moments.gumbel(given) if "mean" in given else (given["loc"], given["scale"])


class GEV(Distribution):
    """The generalized extreme value distribution of maxima, by `loc`, `scale` and `shape`.

    F(x) = exp(-(1 + shape (x - loc) / scale)^(-1 / shape)). A positive shape gives a heavier tail
    than Gumbel's, and a negative one an upper end. SciPy's ``c`` has the opposite sign.
    """

    _forms = (("loc", "scale", "shape"),)
    _marginal_class = _closed_forms.GEVMarginal

    def __init__(self, *, loc: Parameter, scale: Parameter, shape: Parameter) -> None:
        super().__init__(loc=loc, scale=scale, shape=shape)

    def _native(self, given: Values) -> tuple[Array, ...]:
        return given["loc"], given["scale"], given["shape"]

    def _rules(self) -> Iterator[Rule]:
        return (rule for rule in super()._rules() if rule.requirement != "shape must be positive")


class Weibull(_Positive):
    """The Weibull distribution, by `mean` with `std` or `cov`, or by `shape` and `scale`.

    F(x) = 1 - exp(-((x - threshold) / scale)^shape). By default the `threshold` is 0.
    """

    _forms = tuple(
        (*form, *more) for more in ((), ("threshold",)) for form in (*_MOMENTS, ("shape", "scale"))
    )
    _marginal_class = _closed_forms.WeibullMarginal

    def __init__(
        self,
        *,
        mean: Option = None,
        std: Option = None,
        cov: Option = None,
        shape: Option = None,
        scale: Option = None,
        threshold: Option = None,
    ) -> None:
        super().__init__(mean=mean, std=std, cov=cov, shape=shape, scale=scale, threshold=threshold)

    def _native(self, given: Values) -> tuple[Array, ...]:
        shift = [given["threshold"], 1 + 0 * given["threshold"]] if "threshold" in given else []
        if shift and "mean" in given:
            given = {"mean": given["mean"] - shift[0], "std": _moments.mean_and_std(given)[1]}
        own = _moments.weibull(given) if "mean" in given else (given["shape"], given["scale"])
        return *own, *shift

    def _marginal(self, *native: Array) -> _closed_forms.Marginal:
        own = super()._marginal(*native[:2])
        return AffineMarginal(own, *native[2:]) if native[2:] else own

    def _rules(self) -> Iterator[Rule]:
        if "threshold" not in self._given:
            yield from super()._rules()
            return
        yield from Distribution._rules(self)
        yield Rule(("mean", "threshold"), np.greater, "the mean must be above the threshold")


class Gamma(_Positive):
    """The gamma distribution, by `mean` with `std` or `cov`, or by `shape` and `scale`.

    The density is proportional to x^(shape - 1) exp(-x / scale).
    """

    _forms = (*_MOMENTS, ("shape", "scale"))
    _marginal_class = GammaMarginal

    def __init__(
        self,
        *,
        mean: Option = None,
        std: Option = None,
        cov: Option = None,
        shape: Option = None,
        scale: Option = None,
    ) -> None:
        super().__init__(mean=mean, std=std, cov=cov, shape=shape, scale=scale)

    def _native(self, given: Values) -> tuple[Array, ...]:
        return _moments.gamma(given) if "mean" in given else (given["shape"], given["scale"])


class Beta(Distribution):
    """The beta distribution on [`lower`, `upper`].

    It takes `mean` with `std` or `cov`, or `alpha` and `beta`. The density is proportional to
    (x - lower)^(alpha - 1) (upper - x)^(beta - 1).
    """

    _forms = tuple((*form, "lower", "upper") for form in (*_MOMENTS, ("alpha", "beta")))
    _marginal_class = BetaMarginal

    def __init__(
        self,
        *,
        mean: Option = None,
        std: Option = None,
        cov: Option = None,
        alpha: Option = None,
        beta: Option = None,
        lower: Parameter = 0.0,
        upper: Parameter = 1.0,
    ) -> None:
        super().__init__(
            mean=mean, std=std, cov=cov, alpha=alpha, beta=beta, lower=lower, upper=upper
        )

    def _native(self, given: Values) -> tuple[Array, ...]:
        shapes = _moments.beta(given) if "mean" in given else (given["alpha"], given["beta"])
        return *shapes, given["lower"], given["upper"]

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield Rule(("mean", "lower"), np.greater, "the mean must be above lower")
        yield Rule(("mean", "upper"), np.less, "the mean must be below upper")
        names = tuple(self._given)
        yield Rule(
            names,
            lambda *values: self._native(dict(zip(names, values, strict=True)))[0] > 0,
            "the variance must be below (mean - lower) * (upper - mean)",
        )


class Exponential(Distribution):
    """The exponential distribution, by `mean`, `rate` or `scale` alone.

    With `mean` and also `std` or `cov`, it is shifted to begin at mean - std.
    """

    _forms = (("mean",), ("rate",), ("scale",), *_MOMENTS)
    _marginal_class = _closed_forms.ExponentialMarginal

    def __init__(
        self,
        *,
        mean: Option = None,
        std: Option = None,
        cov: Option = None,
        rate: Option = None,
        scale: Option = None,
    ) -> None:
        super().__init__(mean=mean, std=std, cov=cov, rate=rate, scale=scale)

    def _native(self, given: Values) -> tuple[Array, ...]:
        if len(given) == 2:
            mean, std = _moments.mean_and_std(given)
            return mean - std, std
        ((name, value),) = given.items()
        return np.zeros_like(value), 1 / value if name == "rate" else value

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        if len(self._given) == 1:
            yield positive("mean")


class Triangular(Distribution):
    """The triangular distribution from `lower` to `upper`, whose density peaks at `mode`."""

    _forms = (("lower", "mode", "upper"),)
    _marginal_class = _closed_forms.TriangularMarginal

    def __init__(self, lower: Parameter, mode: Parameter, upper: Parameter) -> None:
        super().__init__(lower=lower, mode=mode, upper=upper)

    def _native(self, given: Values) -> tuple[Array, ...]:
        return given["lower"], given["mode"], given["upper"]

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield Rule(("mode", "lower"), np.greater_equal, "the mode must not be below lower")
        yield Rule(("mode", "upper"), np.less_equal, "the mode must not be above upper")


class Truncated(Distribution):
    """A distribution restricted to [`lower`, `upper`]; either bound may be left out.

    `distribution` is one of ours or SciPy's. Its parameters are those before truncation, so
    the mean and the spread of the result differ from them.
    """

    _parent: Distribution

    def __init__(self, distribution: Any, *, lower: Option = None, upper: Option = None) -> None:
        if lower is None and upper is None:
            raise TypeError("Truncated needs lower, upper or both.")
        parent = vars(self)["_parent"] = as_distribution(distribution)
        if parent._has_atoms:
            raise TypeError(
                f"Truncated needs a continuous law, not {parent!r}. Truncate the parts of a "
                "Mixture, or list a discrete law's values with scipy.stats.rv_discrete."
            )
        super().__init__(**parent._inherited("distribution"), lower=lower, upper=upper)

    def __repr__(self) -> str:
        bounds = [f"{name}={show(value)}" for name, value in self._given.items() if "." not in name]
        return f"Truncated({self._parent!r}, {', '.join(bounds)})"

    def _family(self) -> Hashable:
        return super()._family(), self._parent._family()

    def _native(self, given: Values) -> tuple[Array, ...]:
        native = self._parent._native_within("distribution", given)
        far = np.full(native[0].shape, np.inf)
        return *native, given.get("lower", -far), given.get("upper", far)

    def _marginal(self, *native: Array) -> TruncatedMarginal:
        return TruncatedMarginal(self._parent._marginal(*native[:-2]), *native[-2:])

    def _rules(self) -> Iterator[Rule]:
        yield from self._parent._rules_within("distribution")
        for name in "lower", "upper":
            yield Rule((name,), lambda bound: ~np.isnan(bound), f"{name} must be a number")
        yield Rule(("lower", "upper"), np.less, "lower must be below upper")
        yield Rule(tuple(self._given), self._has_mass, "the bounds must enclose some probability")

    def _has_mass(self, *values: Array) -> NDArray[np.bool_]:
        return self._marginal(*self._native(dict(zip(self._given, values, strict=True)))).resolved()
