"""What a user is told, once, about a model's derivatives and its noise."""

import warnings

import numpy as np

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao._errors import DerivativeWarning, NoiseWarning
from rbdo_mdao.evaluation._model import UNSOLVED_DERIVATIVES, BoundModel
from rbdo_mdao.evaluation._noise import NoiseGauge, printed_digits


class Notices:
    def __init__(self, model: BoundModel) -> None:
        self._model, self._noise_told = model, False
        self.given: list[str] = []

    def of_a_failed_solve(self, x: Array, reason: str) -> None:
        if UNSOLVED_DERIVATIVES in reason and not self.given:
            finding = reason[reason.index(UNSOLVED_DERIVATIVES) :]
            self.warn(
                f"At {self._model.layout.describe(x)}, {finding} "
                "Finite differences are used at such points, at a run per input; to spare those, "
                "raise the solver's maxiter or use a DirectSolver."
            )

    def of_noise(self, noise: NoiseGauge, rows: Indices) -> None:
        if self._noise_told or not (noise.is_noisy and noise.levels[rows].any()):
            return
        row, self._noise_told = rows[np.argmax(noise.levels[rows])], True
        digits, others = printed_digits(noise.line[:, row]), int(np.sum(noise.levels > 0)) - 1
        kind = f"is rounded to {digits} digits, which is" if digits else "has"
        chosen = "Difference steps and tolerances" if self._model.step is None else "Tolerances"
        self.warn(
            f"The output {self._model.name_of(row)} {kind} noise of about {noise.levels[row]:.1g}, "
            f"or {noise.ratio(np.array([row])):.1g} of its scatter"
            + f"; {others} more {'is' if others == 1 else 'are'} noisy" * (others > 0)
            + f". {chosen} follow that, and partials are only approximate.",
            NoiseWarning,
        )

    def warn(self, message: str, category: type[Warning] = DerivativeWarning) -> None:
        self.given.append(message)
        warnings.warn(message, category, stacklevel=3)
