"""A bound model behind its workers and its journal."""

import os
from collections.abc import Sequence
from time import perf_counter

from rbdo_mdao._arrays import Array
from rbdo_mdao.evaluation._dispatcher import Calls
from rbdo_mdao.evaluation._limits import Limits
from rbdo_mdao.evaluation._model import BoundModel, Model, Request
from rbdo_mdao.evaluation.journal._model import Journal
from rbdo_mdao.evaluation.parallel._model import ParallelModel, Workers, check_timeout


class Runner:
    """Puts the layers that the user asked for around `original`, which is `recipe` bound.

    Attributes
    ----------
    original : BoundModel
        This process's own copy.
    model : BoundModel
        The outermost layer, through which runs go.
    """

    def __init__(
        self,
        original: BoundModel,
        recipe: Model,
        inputs: Sequence[Request],
        outputs: Sequence[Request],
        executor: Workers | None,
        journal: str | os.PathLike[str] | None,
        timeout: float | None,
    ) -> None:
        check_timeout(timeout, executor)
        if executor is None and timeout is not None:  # Only another process can be ended.
            executor = 1
        self.original = self.model = original
        self.parallel = executor is not None
        self._workers = self._journal = None
        if executor is not None:
            self.model = self._workers = ParallelModel(
                original, recipe, inputs, outputs, executor, journal is None, timeout
            )
        self._live, self._timed = self.model, Calls()
        if journal is not None:
            self.model = self._journal = Journal(self.model, journal)

    @property
    def replayed(self) -> Calls:
        """What was asked for, and answered by the journal."""
        return self._journal.saved - self._timed if self._journal else Calls()

    def timed(self, x: Array, *, gradient: bool) -> tuple[float, float]:
        """Return the seconds of a real run and of its Jacobian, whatever a journal holds."""
        began = perf_counter()
        self._live.run(x[None])
        ran = perf_counter()
        if gradient:
            self._live.jacobian(x)
        self._timed += Calls(1, int(gradient))
        return ran - began, (perf_counter() - ran) * gradient

    def watch(self, limits: Sequence[Limits]) -> None:
        """Have a journal check the model near these limits."""
        if self._journal is not None:
            self._journal.limits = limits

    def close(self) -> None:
        """End the worker processes. They start again if the model is run again."""
        if self._workers is not None:
            self._workers.close()
