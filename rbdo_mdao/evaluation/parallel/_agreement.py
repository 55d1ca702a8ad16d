"""Whether a worker that got the model by pickling holds the same model as the script."""

from collections.abc import Callable

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.evaluation._model import BoundModel

_NUDGE = 1e-6  # Of the inputs and of the outputs, for round-off that depends on the machine.
_REPEATS, _SCATTERS = 8, 10.0  # The runs that show a model's noise, and the multiple allowed.


def require_same(model: BoundModel, run: Callable[[Array], Array], x: Array, theirs: Array) -> None:
    """Raise if `run`, the script's own model, does not give a worker's outputs at `x`."""
    ours = run(x[None])[0]
    gaps, allowed = abs(theirs - ours), _NUDGE * abs(ours)
    if (gaps > allowed).any():
        nudges = _NUDGE * np.random.default_rng(0).uniform(-1, 1, (_REPEATS, x.size))
        allowed += _SCATTERS * abs(run(x * (1 + nudges)) - ours).max(axis=0)
    for row in np.flatnonzero(gaps > allowed).tolist():
        raise RuntimeError(
            f"A worker holds another model than the script: at {model.layout.describe(x)} its "
            f"{model.name_of(row)} is {theirs[row]:.10g}, and the script's is {ours[row]:.10g}. "
            "Workers import their modules afresh, and cannot be sent what the script has changed "
            "in an installed package or in compiled code. Make such settings inside the model or "
            "its factory."
        )
