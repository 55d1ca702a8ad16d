"""Polynomial chaos as an OpenMDAO surrogate model."""

import warnings

import numpy as np
import openmdao.api as om
from numpy.typing import ArrayLike

from rbdo_mdao._arrays import Array
from rbdo_mdao._errors import ReliabilityWarning
from rbdo_mdao.chaos._expansion import Expansion
from rbdo_mdao.chaos._fit import fit_best

# A leave-one-out error of a tenth of the output's standard deviation.
_POOR_FIT = 0.01


class GPCESurrogate(om.SurrogateModel):
    """A polynomial fitted by least squares, for `om.MetaModelUnStructuredComp`.

    The inputs may be dependent and of any scale. Options left at None are chosen for each output
    by the leave-one-out error. A poor fit issues a `ReliabilityWarning`.

    Parameters
    ----------
    order
        The highest total degree.
    interaction
        The most inputs in one term.
    sparse
        Whether to keep only the terms that help, which allows fewer samples than terms.

    Examples
    --------
    >>> x = np.linspace(0, 1, 9)[:, None]
    >>> surrogate = GPCESurrogate()
    >>> surrogate.train(x, x**2)
    >>> surrogate.predict_many([[3.0]]).round(6)
    array([[9.]])
    """

    def __init__(
        self, order: int | None = None, interaction: int | None = None, sparse: bool | None = None
    ) -> None:
        super().__init__(order=order, interaction=interaction, sparse=sparse)
        self._expansion: Expansion | None = None

    def _declare_options(self) -> None:
        for name, meaning in [
            ("order", "The highest total degree."),
            ("interaction", "The most inputs in one term; 1 gives a sum of curves."),
        ]:
            self.options.declare(
                name, None, types=(int, np.integer), lower=1, allow_none=True, desc=meaning
            )
        self.options.declare(
            "sparse",
            None,
            values=(None, True, False),
            desc="Whether to keep only the terms that help, which allows fewer samples than terms.",
        )

    def train(self, x: ArrayLike, y: ArrayLike) -> None:
        """Fit y, with shape (points, outputs), at x, with shape (points, inputs)."""
        self._expansion, self.trained = None, False
        self._expansion = fit_best(
            _as_columns(x),
            _as_columns(y),
            order=self.options["order"],
            interaction=self.options["interaction"],
            sparse=self.options["sparse"],
        )
        super().train(x, y)
        errors = self._expansion.loo_error
        if errors.max() > _POOR_FIT:
            warnings.warn(
                f"GPCESurrogate: output {errors.argmax()} is fitted poorly. Its leave-one-out "
                f"error is {np.sqrt(errors.max()):.0%} of its standard deviation. Add samples, "
                "narrow their range, or leave order, interaction and sparse at None.",
                ReliabilityWarning,
                stacklevel=2,
            )

    def predict(self, x: ArrayLike) -> Array:
        """Return the outputs at one point."""
        return self._fitted()(np.reshape(x, (1, -1)))[0]

    def predict_many(self, x: ArrayLike) -> Array:
        """Return the outputs, with shape (points, outputs), at x, with shape (points, inputs)."""
        return self._fitted()(np.asarray(x))

    def linearize(self, x: ArrayLike) -> Array:
        """Return the derivatives at one point, with shape (outputs, inputs)."""
        return self._fitted().gradient(np.reshape(x, (1, -1)))[0]

    def _fitted(self) -> Expansion:
        if self._expansion is None:
            raise RuntimeError("GPCESurrogate has not been trained. Call train(x, y) first.")
        return self._expansion


def _as_columns(values: ArrayLike) -> Array:
    table = np.asarray(values, dtype=float)
    return table[:, None] if table.ndim == 1 else table
