"""The nominal outputs of a study between refreshes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.components._nominal import Nominal, NominalRun
from rbdo_mdao.drivers._local_model import LocalModel, LocalModels, Sample
from rbdo_mdao.reliability._limit_state import Response
from rbdo_mdao.reliability._noise import WITHIN


class NominalModel:
    """A local model for each row that the driver sees, from one run and one gradient a cycle.

    Parameters
    ----------
    signs
        For each such row of the model's outputs, 1 if more of it is better and -1 if less is.
    varied
        The entries of p that the driver can change.
    """

    def __init__(self, signs: dict[int, float], varied: NDArray[np.bool_]) -> None:
        self._rows, self._signs = np.array([*signs], dtype=np.intp), np.array([*signs.values()])
        self._varied = varied
        self._models: list[LocalModel] = []
        #: Whether the true model answers instead, at a run for each design that is tried.
        self.exact = False

    def refresh(self, response: Response) -> None:
        run = NominalRun(response, self._varied)
        run.require(self._rows)
        self._held = run.values(slice(None))
        if self.exact or not self._rows.size:
            return
        values = self._signs * run.values(self._rows)
        gradients = self._signs[:, None] * run.jacobian(self._rows)[:, self._varied]
        if not np.isfinite(gradients).all():
            raise response.failure_at(run.x)
        p, spread = response.p[self._varied], 0.05 * response.largest[self._varied]
        noises = response.evaluator.noise.level(self._rows, values)
        errors = run.jacobian_errors(self._rows, noises)[:, self._varied]
        samples = [Sample(p, *each) for each in zip(values, gradients, noises, errors, strict=True)]
        if self._models:
            pairs = zip(self._models, samples, strict=True)
            self._models = [model.following(sample, spread) for model, sample in pairs]
        else:
            self._models = [LocalModel([sample], spread) for sample in samples]
        self._together = LocalModels(self._models)

    @contextmanager
    def modelled(self, response: Response) -> Iterator[None]:
        """Answer from local models near this design, even if they have been given up."""
        exact, self.exact = self.exact, False
        try:
            if exact:
                self.refresh(response)
            yield
        finally:
            self.exact = exact

    def at(self, response: Response) -> Nominal:
        if self.exact:
            return NominalRun(response, self._varied)
        values, slopes = self._held.copy(), np.zeros((self._held.size, response.p.size))
        if self._rows.size:
            found, gradients = self._together.at(response.p[self._varied])
            values[self._rows] = self._signs * found
            slopes[np.ix_(self._rows, self._varied)] = self._signs[:, None] * gradients
        return _Modelled(values, slopes)

    def checked(self, response: Response) -> Nominal:
        """Return the true run, but for values that differ from the models' only by noise."""
        run = NominalRun(response)
        if self.exact or not response.is_noisy:
            return run
        run.require(self._rows)
        true, modelled = run.values(slice(None)), self.at(response)
        noises, own = np.zeros(true.size), modelled.values(slice(None))
        noises[self._rows] = response.evaluator.noise.level(self._rows, true[self._rows])
        values = np.where(abs(true - own) <= 2 * WITHIN * noises, own, true)
        return _Modelled(values, modelled.jacobian(np.arange(true.size)))


@dataclass(frozen=True)
class _Modelled:
    """Every row; those that the driver does not see stay as they were at the refresh."""

    _values: Array
    _slopes: Array

    def values(self, rows: Indices | slice) -> Array:
        return self._values[rows]

    def jacobian(self, rows: Indices) -> Array:
        return self._slopes[rows]

    def require(self, rows: Indices) -> None:
        """A local model has a value everywhere."""
