"""Worker processes on this machine.

``ProcessPoolExecutor`` will not do: one death ends all its jobs without naming the guilty one, it
cannot stop a job that is running, and its workers outlive a parent that is killed.
"""

import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from math import inf
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any

from openmdao.api import AnalysisError

from rbdo_mdao.evaluation._model import TIMED_OUT
from rbdo_mdao.evaluation.parallel import _starting as starting
from rbdo_mdao.evaluation.parallel._executor_pool import Parcel, refusal
from rbdo_mdao.evaluation.parallel._shipping import pickled
from rbdo_mdao.evaluation.parallel._worker import Answer, Job, Recipe, Worker

_GRACE = 2.0  # seconds for a worker to tidy up before it is killed


@dataclass(eq=False)
class _Process:
    process: BaseProcess
    pipe: Connection
    job: Job | None = None
    last_point: bytes = b""
    deadline: float = inf


class ProcessPool:
    """Up to ``size`` processes with one job each, started when there is work for them."""

    def __init__(self, recipe: Recipe, size: int, model_has_run: Callable[[], bool]) -> None:
        self.size, self._recipe, self._model_has_run = size, recipe, model_has_run
        #: Why the model cannot go to a new interpreter, once that is known.
        self._unsendable: Exception | None = None
        self._workers: list[_Process] = []
        weakref.finalize(self, _stop, self._workers, os.getpid())

    @property
    def busy(self) -> bool:
        return any(worker.job for worker in self._workers)

    @property
    def has_room(self) -> bool:
        return sum(worker.job is not None for worker in self._workers) < self.size

    def submit(self, job: Job) -> None:
        for dead in [w for w in self._workers if not (w.job or w.process.is_alive())]:
            self._discard(dead)
        idle = [worker for worker in self._workers if worker.job is None]
        # A worker that stands at the point can differentiate without running the model again.
        point = job.x[-1].tobytes()
        there = [worker for worker in idle if worker.last_point == point]
        worker = (there or idle or [self._start()])[0]
        worker.job, worker.last_point, worker.deadline = job, point, inf
        with suppress(OSError):  # `receive` reports the death.
            worker.pipe.send(job)

    def receive(self) -> tuple[Job, Answer | None]:
        """Wait for any job, and return it with its answer, or with None if its worker died."""
        while True:
            busy = [(worker, worker.job) for worker in self._workers if worker.job]
            # With a timeout, since a child of a dead worker may keep its pipe open.
            soonest = min(worker.deadline for worker, _ in busy) - time.monotonic()
            ready = wait([worker.pipe for worker, _ in busy], timeout=min(max(soonest, 0), 1.0))
            for worker, job in busy:
                if worker.pipe in ready:
                    with suppress(EOFError, OSError):
                        answer = worker.pipe.recv()
                        if answer is None:  # The model is built, and the run begins.
                            worker.deadline = time.monotonic() + (self._recipe.timeout or inf)
                            continue
                        if isinstance(answer, Exception):  # It could not load the model.
                            self._discard(worker)
                            self._unsendable = answer
                            self.submit(job)
                            break
                        worker.job = None
                        # To the back of the queue, so that the latest points stay held the longest.
                        self._workers.sort(key=lambda other: other is worker)
                        return job, answer
                elif time.monotonic() > worker.deadline:
                    self._discard(worker)
                    reason = f"{TIMED_OUT} after timeout={self._recipe.timeout:g} seconds"
                    return job, Answer(AnalysisError(reason), timed_out=True)
                elif worker.process.is_alive():
                    continue
                self._discard(worker)
                return job, None

    def close(self) -> None:
        _stop(self._workers, os.getpid())

    def _start(self) -> _Process:
        content, pipes = self._content(), []
        if forks := isinstance(content, Recipe):
            pipes = [(pipe.fileno(), pipe.writable()) for pipe in starting.pipes_to_programs()]
        context: Any = multiprocessing.get_context("fork" if forks else "spawn")
        ours, theirs = context.Pipe()
        parcel = Parcel(self._recipe.token, content)
        process = context.Process(target=_serve, args=(parcel, theirs, pipes), daemon=True)
        with nullcontext() if forks else starting.script_hidden():
            process.start()
        self._workers.append(_Process(process, ours))
        theirs.close()
        return self._workers[-1]

    def _content(self) -> Recipe | bytes:
        """Return the recipe itself for a fork, or pickled for a new interpreter."""
        if self._unsendable is None and not starting.should_fork(self._model_has_run()):
            try:
                return pickled(self._recipe, local=True)
            except Exception as error:
                self._unsendable = refusal(error)
        if self._unsendable is not None and not starting.can_fork():
            raise self._unsendable
        return self._recipe

    def _discard(self, worker: _Process) -> None:
        _stop([worker], os.getpid())
        self._workers.remove(worker)


def _stop(workers: list[_Process], owner: int) -> None:
    if os.getpid() != owner:  # A fork has a copy of the pool, but not its processes.
        return
    for worker in workers:
        if sys.platform == "win32" and worker.process.pid:  # There it gets no chance to tidy up.
            starting.end_descendants(worker.process.pid)
        worker.process.terminate()
    deadline = time.monotonic() + _GRACE
    for worker in workers:
        worker.process.join(max(deadline - time.monotonic(), 0))
        # It may be stuck, or have died. Once it is gone, another process may be given its number.
        pid = worker.process.pid if sys.platform != "win32" else None
        if pid and (worker.process.is_alive() or not starting.exists(pid)):
            starting.end_descendants(pid)
            with suppress(OSError):
                os.killpg(pid, signal.SIGKILL)
        worker.process.kill()
        worker.process.join()
        worker.pipe.close()
    workers.clear()


def _serve(parcel: Parcel, pipe: Connection, shared: list[tuple[int, bool]]) -> None:
    """Do jobs until the parent ends this process, or is gone."""
    gc.freeze()  # The parent's garbage may own files, which are not ours to close or delete.
    multiprocessing.current_process().daemon = False  # The model may start processes too.
    starting.cut(shared)
    if hasattr(os, "setsid"):  # The programs that it starts can then be told from all others.
        os.setsid()
    try:
        worker = Worker(recipe := parcel.open(), parcel.is_pickled)
    except TypeError as error:
        pipe.recv()
        pipe.send(TypeError(str(error)))
        return

    def leave(*_: object) -> None:
        try:
            worker.stop()
        finally:
            starting.end_descendants(os.getpid())
            os._exit(0)

    def leave_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            leave()

    signal.signal(signal.SIGINT, lambda *_: None)  # The parent acts on Ctrl-C for all.
    signal.signal(signal.SIGTERM, leave)
    threading.Thread(target=leave_with_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        while True:
            answer = worker.do(pipe.recv(), lambda: pipe.send(None) if recipe.timeout else None)
            if shared and isinstance(answer.result, OSError):
                answer.result.add_note(
                    "Workers cannot share a program that the script had already started. Let each "
                    "start its own, or make the model picklable, so that they begin afresh."
                )
            if sys.stdout is not None:
                sys.stdout.flush()  # What the model printed would be lost when this process ends.
            pipe.send(answer)
    leave()
