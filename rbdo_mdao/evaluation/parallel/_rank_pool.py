"""Workers that are shares of a script's MPI ranks, all of which run the same study."""

from functools import cache
from typing import Any

from openmdao.utils.mpi import MPI

from rbdo_mdao.evaluation.parallel._worker import Answer, Job, Worker


def share_of(comm: Any, ranks: int) -> Any:
    """Return the communicator of the copy of the model to which this rank belongs."""
    if comm.size % ranks:
        raise ValueError(
            f"ranks={ranks}, but the Problem has {comm.size}. Start the script on a multiple, as "
            f"in: mpirun -n {ranks} python study.py. That needs mpi4py and petsc4py."
        )
    return comm if comm.size == ranks else _split(comm.py2f(), ranks)


@cache  # as MPI has only so many communicators
def _split(handle: int, ranks: int) -> Any:
    comm = MPI.Intracomm.f2py(handle)
    return comm.Split(comm.rank // ranks, comm.rank)


class RankPool:
    """In each round every share does one job, and every rank then gets all the answers."""

    def __init__(self, own: Worker, comm: Any, ranks: int) -> None:
        self.size, self._own, self._comm, self._ranks = comm.size // ranks, own, comm, ranks
        self._last_points = [b""] * self.size
        self._jobs: dict[int, Job] = {}
        self._done: list[tuple[Job, Answer]] = []

    @property
    def busy(self) -> bool:
        return bool(self._jobs or self._done)

    @property
    def has_room(self) -> bool:
        return not self._done and len(self._jobs) < self.size

    def submit(self, job: Job) -> None:
        idle, point = [i for i in range(self.size) if i not in self._jobs], job.x[-1].tobytes()
        share = next((i for i in idle if self._last_points[i] == point), idle[0])
        self._jobs[share], self._last_points[share] = job, point

    def receive(self) -> tuple[Job, Answer | None]:
        if not self._done:
            job = self._jobs.get(self._comm.rank // self._ranks)
            answers = self._comm.allgather(job and self._own.do(job))[:: self._ranks]
            self._jobs, self._done = {}, [(job, answers[i]) for i, job in self._jobs.items()]
        return self._done.pop(0)

    def close(self) -> None:
        self._jobs, self._done = {}, []
