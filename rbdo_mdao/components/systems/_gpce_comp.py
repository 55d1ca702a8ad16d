"""The component that gives a polynomial chaos expansion, and all that follows from it."""

from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.chaos._sensitivity import sensitivities
from rbdo_mdao.chaos._terms import terms
from rbdo_mdao.components.analysis._analysis import Analysis
from rbdo_mdao.components.analysis._snapshot import Snapshot
from rbdo_mdao.components.systems._reliability_comp import ReliabilityComp
from rbdo_mdao.reliability._estimate import Value
from rbdo_mdao.reliability.methods._gpce import GPCE
from rbdo_mdao.reliability.surrogates._moments import expanded
from rbdo_mdao.reliability.surrogates._runs import Frame
from rbdo_mdao.reliability.surrogates._surrogate import Pieces, SurrogateResponse

_DEFAULT_ORDER = 2
_SHARES = ("first_order", "total", "structural", "correlative")
_STEP = 1e-4  # In standard deviations of the inputs.


class GPCEComp(ReliabilityComp):
    """A polynomial chaos expansion of a model: coefficients, moments and probabilities.

    It takes the declarations of `ReliabilityComp` and gives the same outputs, by `GPCE`. Each
    output named in `add_moments` also gets these, with one more axis than it has if it is an array:

    ``name:coefficients``
        On the basis that is orthonormal under the law at the current design, one for each of
        `terms`. The first is the mean, and the squares of the others add up to the variance.
    ``name:first_order``, ``name:total``
        Each random variable's share of the variance: Sobol's indices if they are independent.
    ``name:structural``, ``name:correlative``
        The variance shared out into what a variable causes alone and through dependence.

    Parameters
    ----------
    model : callable, OpenMDAOModel or FunctionModel
    method : GPCE, optional
        With no order, the surrogate's own is chosen freely, and the coefficients and shares are
        those of its projection on the terms of order 2.

    Attributes
    ----------
    terms : dict of ndarray
        After setup, by name, the exponents of the leading term of each coefficient's polynomial.

    Examples
    --------
    >>> import openmdao.api as om, rbdo_mdao as rb
    >>> comp = rb.GPCEComp(rb.FunctionModel(lambda x: {"y": x**2}, ["y"]), rb.GPCE(order=2))
    >>> comp.add_random("x", rb.Normal(mean=1, std=1))
    >>> comp.add_moments("y")
    >>> prob = om.Problem(reports=False)
    >>> _ = prob.model.add_subsystem("chaos", comp)
    >>> prob.setup().run_model()
    >>> prob["chaos.y:coefficients"].round(3)
    array([2.   , 2.   , 1.414])
    """

    def __init__(self, model: Any, method: GPCE | None = None, **kwargs: Any) -> None:
        super().__init__(model, GPCE() if method is None else method, **kwargs)

    def setup(self) -> None:
        if not isinstance(self.options["method"], GPCE):
            raise TypeError(
                f"{self.pathname!r}: method={self.options['method']!r} is not a GPCE; give one "
                "such as GPCE(order=3), or use ReliabilityComp."
            )
        super().setup()
        assert self._analysis is not None
        size, self.terms = self._analysis.law.size, {}
        for name, of in self._analysis.moments.items():
            if not isinstance(of.method, GPCE):
                continue
            self.terms[name] = terms(size, of.method.order or _DEFAULT_ORDER, of.method.interaction)
            shape = tuple(of.output.shape) if of.rows.size > 1 else ()
            coefficients = np.zeros((*shape, len(self.terms[name])))
            self.add_output(f"{name}:coefficients", coefficients, units=of.output.units)
            for suffix in _SHARES:
                self.add_output(f"{name}:{suffix}", np.zeros((*shape, size)))

    def _values(self, analysis: Analysis, snapshot: Snapshot) -> Iterator[tuple[str, list[Value]]]:
        yield from super()._values(analysis, snapshot)
        for name in self.terms:
            yield from self._expansion_values(name, analysis, snapshot)

    def _expansion_values(
        self, name: str, analysis: Analysis, snapshot: Snapshot
    ) -> Iterator[tuple[str, list[Value]]]:
        of = analysis.moments[name]
        assert isinstance(of.method, GPCE)
        response, p = snapshot.response, snapshot.response.p
        if not analysis.has_stand_in or not of.method._has_surrogate(of.memory):
            of.method._fit_outputs(response, of.rows, of.memory)
        figures = partial(self._figures, name, of.method._response(response, of.memory).surrogate)

        @cache
        def slopes() -> list[list[Array]]:
            # The basis itself moves with the design, through a whitening that has no simple
            # derivative. Differences on the fixed surrogate cost no model run.
            frame, columns = Frame(response, 0), []
            for way in np.diag(1e-7 * np.where(p, abs(p), 1.0)):
                moved = frame.distance(analysis.response(p + way))
                step = way * min(_STEP / (moved or _STEP), 1e3)
                pairs = zip(figures(p + step), figures(p - step), strict=True)
                columns.append([(up - down) / (2 * step.sum()) for up, down in pairs])
            return columns

        def derivative(figure: int, entry: int) -> Array:
            return np.array([column[figure][entry] for column in slopes()])

        for i, (suffix, flat) in enumerate(
            zip(("coefficients", *_SHARES), figures(p), strict=True)
        ):
            values = [Value(float(x), partial(derivative, i, j)) for j, x in enumerate(flat)]
            yield f"{name}:{suffix}", values

    def _figures(self, name: str, surrogate: Pieces, p: Array) -> list[Array]:
        """Return the coefficients and each kind of share at a design, flat."""
        analysis = self._current_analysis()
        response = SurrogateResponse(analysis.response(p), surrogate)
        expansion = expanded(response, analysis.moments[name].rows, self.terms[name])
        shares = sensitivities(expansion)
        return [expansion.coefficients.T.ravel(), *(getattr(shares, s).ravel() for s in _SHARES)]
