"""Generalized polynomial chaos: probabilities and moments from a polynomial fitted to runs."""

from dataclasses import dataclass

import numpy as np

from rbdo_mdao.chaos._terms import terms
from rbdo_mdao.reliability.methods._surrogate_method import SurrogateMethod
from rbdo_mdao.reliability.surrogates._features import Features
from rbdo_mdao.reliability.surrogates._polynomial import PolynomialFitter
from rbdo_mdao.reliability.surrogates._runs import Frame


@dataclass(frozen=True, kw_only=True)
class GPCE(SurrogateMethod):
    """Probabilities and moments from a polynomial in the model's inputs, which may be dependent.

    It never needs the model's derivatives, and smooths over noise. One set of runs serves all
    modes and moments, and is reused at later designs. A poor fit is reported as doubtful.

    Parameters
    ----------
    order : int, optional
        The total degree. By default the leave-one-out error chooses it.
    interaction : int, optional
        The most variables in one term.
    sparse : bool, optional
        Whether to keep only the terms that help. By default the leave-one-out error decides.
    points : int, optional
        Runs around the centre of a design. By default twice the number of terms (three times with
        plain training) or, with no order, about six for each input.
    training : {"adaptive", "plain"}
        "adaptive" adds and weights runs near each failure surface, reuses earlier runs, and takes
        logarithms of positive inputs where that fits better. "plain" is the paper's: one unweighted
        sample of the inputs for each fit.
    estimator : Method, optional
        What takes the probability from the surrogate. By default `LineSampling`, or `MonteCarlo`
        where the inputs are a table of samples. The paper uses ``MonteCarlo(samples=1e6)``.
    seed : int
        Seed of the training points.

    References
    ----------
    Lee and Rahman (2022).
    """

    order: int | None = None
    interaction: int | None = None
    sparse: bool | None = None
    training: str = "adaptive"

    _mend = "change order, give more points"

    def __post_init__(self) -> None:
        super().__post_init__()
        for option in ("order", "interaction"):
            if getattr(self, option) is not None:
                self._require_count(option, 1)
        self._require_choice("sparse", None, True, False)
        self._require_choice("training", "adaptive", "plain")

    @property
    def _adaptive(self) -> bool:
        return self.training == "adaptive"

    def _fitter(self, frame: Frame) -> PolynomialFitter:
        choices = [Features(np.zeros(frame.size))]
        if self._adaptive and (floors := frame.log_floors()).any():
            choices.append(Features(floors))
        # A given order means that whole basis, unless the user asks for less.
        sparse = False if self.sparse is None and self.order else self.sparse
        interaction = self.interaction or self.order
        return PolynomialFitter(self.order, interaction, sparse, choices, self._adaptive)

    def _points(self, size: int) -> int:
        if self.order is None or self.sparse:
            return super()._points(size)
        count = len(terms(size, self.order, self.interaction))
        if self.points is not None and self.points <= count:
            raise ValueError(
                f"GPCE: points={self.points} are too few for the {count} terms of order "
                f"{self.order} in {size} inputs; give about {2 * count}, lower order or "
                "interaction, or set sparse=True."
            )
        return self.points or max((2 if self._adaptive else 3) * count, 10)
