"""The runs made so far, whichever analysis asked for them, for a surrogate to learn from."""

from dataclasses import dataclass, field

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.evaluation._cache import Cache, point_key
from rbdo_mdao.evaluation._differences import Stencil

_CAPACITY = 2**25  # bytes
_LEAST_SIZE = 2**13  # A run counts for so many bytes, so that at most some 4,000 are kept.


@dataclass
class Run:
    """A point at which the model ran, and the derivatives that were taken there."""

    x: Array
    #: The columns, the stencil and the rows of the Jacobians asked for, by their columns.
    jacobians: dict[bytes, tuple[Indices, Stencil, set[int]]] = field(default_factory=dict)


class History:
    """The latest runs. Their outputs and derivatives are in the evaluator's caches."""

    def __init__(self) -> None:
        self._runs: Cache[Run] = Cache(_CAPACITY)

    def add(self, key: bytes, x: Array) -> None:
        """Keep a run, or keep it for longer."""
        if not self._runs.get(key):
            self._runs.put(key, Run(x.copy()), max(x.nbytes, _LEAST_SIZE))

    def add_jacobian(self, x: Array, rows: Indices, columns: Indices, steps: Stencil) -> None:
        if run := self._runs.get(point_key(x)):
            asked = run.jacobians.setdefault(columns.tobytes(), (columns, steps, set()))
            asked[2].update(rows.tolist())

    def runs(self) -> list[Run]:
        """Return them in an order that does not depend on which worker finished first."""
        return sorted(self._runs.values(), key=lambda run: run.x.tobytes())
