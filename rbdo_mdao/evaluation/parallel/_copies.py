"""Copies of a model on shares of a script's MPI ranks, all of which run the same study."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from math import ceil
from numbers import Integral
from typing import Any

import numpy as np
from openmdao.utils.mpi import MPI

from rbdo_mdao._arrays import Array
from rbdo_mdao.evaluation._cache import point_key
from rbdo_mdao.evaluation._failures import portable
from rbdo_mdao.evaluation._model import BoundModel, Derived, Layer, Piece, Runs


def check_ranks(ranks: Any) -> None:
    if not (ranks is None or (isinstance(ranks, Integral) and int(ranks) > 0)):
        raise ValueError(f"ranks={ranks!r} must be a whole number of MPI ranks, such as 4.")


def share_of(comm: Any, ranks: int) -> Any:
    """Return the communicator of the copy to which this rank belongs."""
    if comm.size % ranks:
        raise ValueError(
            f"ranks={ranks}, but the Problem has {comm.size}. Start the script on a multiple, as "
            f"in: mpirun -n {ranks} python study.py. That needs mpi4py and petsc4py."
        )
    return comm if comm.size == ranks else _split(comm.py2f(), ranks)


@cache
def _split(handle: int, ranks: int) -> Any:
    """Once, as MPI has only so many communicators."""
    comm = MPI.Intracomm.f2py(handle)
    return comm.Split(comm.rank // ranks, comm.rank)


class Copies(Layer):
    """Each copy takes a share of a batch, and every rank then gets all the answers."""

    def __init__(self, model: BoundModel, comm: Any, ranks: int) -> None:
        super().__init__(model, model.inputs)
        self._comm, self._ranks = comm, ranks
        self._count, self._own = comm.size // ranks, comm.rank // ranks
        #: The point at which each copy stands, where it can differentiate without another run.
        self._standing = [b""] * self._count

    def stream(self, x: Array) -> Iterator[Piece]:
        size = self.points_per_run or ceil(len(x) / self._count) or 1
        for start in range(0, len(x), size * self._count):
            rows = np.arange(start, min(start + size * self._count, len(x)))
            shares = np.array_split(rows, self._count)
            own = x[shares[self._own]]
            found = self._of_all(partial(self._model.run, own) if len(own) else tuple)
            for copy, share in enumerate(shares):
                if share.size:
                    self._standing[copy] = point_key(x[share[-1]])
                    yield share, found[copy][0], found[copy][1]

    def jacobians(self, x: Array, weights: Sequence[Array | None]) -> Derived:
        at = {key: copy for copy, key in enumerate(self._standing)}
        copies = np.array(
            [at.get(point_key(point), row % self._count) for row, point in enumerate(x)]
        )
        rows = np.flatnonzero(copies == self._own)
        for copy, point in zip(copies, x, strict=True):
            self._standing[copy] = point_key(point)

        def own() -> list[tuple[int, Array | Exception]]:
            found = self._model.jacobians(x[rows], [weights[row] for row in rows.tolist()])
            return [
                (int(rows[i]), portable(j) if isinstance(j, Exception) else j) for i, j in found
            ]

        return (each for found in self._of_all(own) for each in found)

    def probe(self, x: Array) -> Runs | None:
        runs = self._of_all(partial(self._model.probe, x))[0]
        self.shapes_known = True
        return runs

    def _of_all(self, work: Callable[[], Any]) -> list[Any]:
        """Return what each copy has found, or raise on all ranks what one has raised."""
        before = int(self.passes)
        try:
            found = work()
        except Exception as error:
            found = portable(error)
        own = (found, int(self.passes) - before) if self._comm.rank % self._ranks == 0 else None
        answers, passes = zip(*self._comm.allgather(own)[:: self._ranks], strict=True)
        self.passes[()] = before + sum(passes)
        for raised in (each for each in answers if isinstance(each, Exception)):
            raise raised
        return list(answers)
