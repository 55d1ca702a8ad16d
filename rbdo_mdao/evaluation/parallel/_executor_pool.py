"""Workers that belong to the user's ``concurrent.futures.Executor``."""

import os
import queue
import sys
import threading
import uuid
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor, wait
from typing import Any

from rbdo_mdao.evaluation.parallel._shipping import loaded, pickled
from rbdo_mdao.evaluation.parallel._worker import Answer, Job, Recipe, Worker

_IN_FLIGHT = 512  # jobs; enough for a cluster, without a future for each of a million samples
_MODELS_KEPT = 16  # by one worker, which is never told that an analysis has ended

_thread = threading.local()


class Parcel:
    """A recipe that is pickled only if it leaves the process, and opened only if it is needed."""

    def __init__(self, token: str, content: Recipe | bytes) -> None:
        self.token = token
        self.refusal: TypeError | None = None
        self._content = content
        self._pickled = content if isinstance(content, bytes) else None

    @property
    def is_pickled(self) -> bool:
        return isinstance(self._content, bytes)

    def open(self) -> Recipe:
        if isinstance(self._content, Recipe):
            return self._content
        try:
            return loaded(self._content)
        except Exception as error:
            raise refusal(error) from error

    def __reduce__(self) -> tuple[Any, ...]:
        if self._pickled is None:
            try:
                self._pickled = pickled(self._content, local=False)
            except Exception as error:
                self.refusal = refusal(error)
                raise self.refusal from error
        return Parcel, (self.token, self._pickled)


class ExecutorPool:
    """Jobs in flight on an executor, which is never shut down here."""

    def __init__(self, recipe: Recipe, executor: Executor) -> None:
        self.size = max(os.cpu_count() or 1, 2)  # A guess, as an Executor does not tell.
        self._executor = executor
        self._moves_folder = isinstance(executor, ThreadPoolExecutor) and recipe.files is not None
        self._parcel = Parcel(recipe.token, recipe)
        self._jobs: dict[Future[Answer | None], Job] = {}
        self._finished: queue.SimpleQueue[Future[Answer | None]] = queue.SimpleQueue()

    @property
    def busy(self) -> bool:
        return bool(self._jobs)

    @property
    def has_room(self) -> bool:
        return len(self._jobs) < _IN_FLIGHT

    def submit(self, job: Job) -> None:
        try:
            # Dask would answer a repeated job from memory, though the model may be noisy.
            future = self._executor.submit(_do, self._parcel, job, uuid.uuid4().hex)
        except Exception as error:
            self._explain(error)
            raise
        self._jobs[future] = job
        future.add_done_callback(self._finished.put)

    def receive(self) -> tuple[Job, Answer | None]:
        """Wait for any job, and return it with its answer, or with None if its worker died."""
        future = self._finished.get()
        job = self._jobs.pop(future)
        try:
            return job, future.result()
        except Exception as error:
            if type(error).__name__ == "KilledWorker":  # Dask, which replaces its workers
                return job, None
            self._explain(error)
            raise

    def close(self) -> None:
        running = [future for future in self._jobs if not future.cancel()]
        self._jobs, self._finished = {}, queue.SimpleQueue()
        if self._moves_folder:  # The caller must not go on in a worker's folder.
            wait(running)

    def _explain(self, error: Exception) -> None:
        if self._parcel.refusal is not None:  # Each executor wraps this in an error of its own.
            raise self._parcel.refusal from None
        if isinstance(error, BrokenExecutor):
            raise RuntimeError(
                f"A worker of the {type(self._executor).__name__} died, and it takes no more work. "
                "Give executor a number of processes instead; those are replaced when they die."
            ) from error


def _do(parcel: Parcel, job: Job, _nonce: str) -> Answer | None:
    if _has_lost_a_worker():
        return None
    workers: dict[str, Worker] = vars(_thread).setdefault("workers", {})
    worker = workers.pop(parcel.token, None) or Worker(parcel.open(), parcel.is_pickled)
    workers[parcel.token] = worker
    if len(workers) > _MODELS_KEPT:
        del workers[next(iter(workers))]
    return worker.do(job)


def _has_lost_a_worker() -> bool:
    """Return whether this is Dask's own retry of a task whose worker died. Retrying is our job."""
    if (distributed := sys.modules.get("distributed")) is None:
        return False
    try:
        key = distributed.get_worker().get_current_task()
    except (ValueError, KeyError):  # This is no worker of Dask's.
        return False
    return distributed.get_client().run_on_scheduler(_deaths, key) > 0


def _deaths(key: Any, dask_scheduler: Any) -> int:
    task = dask_scheduler.tasks.get(key)
    return task.suspicious if task else 0


def refusal(error: Exception) -> TypeError:
    return TypeError(
        f"The model cannot be sent to the executor's workers ({type(error).__name__}: {error}). "
        "Define it at the top level of a module that they can import, or give executor a number "
        "of local processes."
    )
