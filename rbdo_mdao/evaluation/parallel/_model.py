"""A bound model whose runs are shared out among workers."""

import os
import shutil
import uuid
import weakref
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from math import ceil
from numbers import Integral, Real
from typing import Any

import numpy as np
import openmdao.api as om

from rbdo_mdao._arrays import Array
from rbdo_mdao.evaluation._model import WORKER_DIED, BoundModel, Layer, Model, Piece, Request, Runs
from rbdo_mdao.evaluation.parallel._executor_pool import ExecutorPool
from rbdo_mdao.evaluation.parallel._folders import files_of, scratch_root
from rbdo_mdao.evaluation.parallel._process_pool import ProcessPool
from rbdo_mdao.evaluation.parallel._rank_pool import RankPool
from rbdo_mdao.evaluation.parallel._worker import Answer, Job, Recipe, Worker

_JOB_SECONDS = 0.02  # Quicker runs go out several to a job, or the messages would cost more.
_LOST_IN_A_ROW = 20  # points, after which the fault is hardly that of the points
_NUDGE = 1e-6  # Of the inputs and of the outputs, for round-off that depends on the machine.
_REPEATS, _SCATTERS = 8, 10.0  # The runs that show a model's noise, and the multiple allowed.

Workers = Executor | int | tuple[Any, int]
"""An executor, a number of processes, or an MPI communicator and the ranks of each copy."""


def check_executor(executor: Any) -> None:
    """Refuse what is neither None, an Executor nor a number of processes."""
    if executor is None or isinstance(executor, Executor):
        return
    if isinstance(executor, bool) or not isinstance(executor, Integral):
        hint = " For Dask, pass client.get_executor()." if hasattr(executor, "get_executor") else ""
        raise TypeError(
            "executor must be a number of processes or a concurrent.futures.Executor, "
            f"but is {executor!r}.{hint}"
        )
    if executor < 1:
        raise ValueError(f"executor must be at least 1 process, or None, but is {executor!r}.")


def check_timeout(timeout: Any, executor: Any = None) -> None:
    """Refuse what is neither None nor a time, or cannot be enforced."""
    if timeout is None:
        return
    if isinstance(timeout, bool) or not (isinstance(timeout, Real) and 0 < float(timeout) < np.inf):
        raise ValueError(f"timeout must be a positive number of seconds, or None, not {timeout!r}.")
    if isinstance(executor, Executor):
        raise ValueError(
            f"timeout={timeout!r} cannot end a run on a {type(executor).__name__}. Give executor a "
            "number of local processes, or limit the time inside the model."
        )


class ParallelModel(Layer):
    """The model ``bound``, of which each worker builds a copy from the other arguments."""

    def __init__(
        self,
        bound: BoundModel,
        model: Model,
        inputs: Sequence[Request],
        outputs: Sequence[Request],
        executor: Workers,
        bundle: bool = True,
        timeout: float | None = None,
    ) -> None:
        # Without bundling, a kill loses no finished run that waited for others in its job.
        self._job_seconds = _JOB_SECONDS if bundle and timeout is None else 0.0
        super().__init__(bound, bound.inputs)
        self._executor = executor
        files = files_of(bound.external_codes) if bound.external_codes else None
        resolved = self.outputs if self.shapes_known else None
        self._open(Recipe(model, inputs, outputs, resolved, files, timeout))
        self._runs_per_job = 1
        self._lost, self._compared = 0, False
        self._batch: object = None

    def _open(self, recipe: Recipe) -> None:
        self._recipe, bound = recipe, self._model
        self._own = Worker(recipe, False, bound)
        if isinstance(self._executor, tuple):
            self._pool: Any = RankPool(self._own, *self._executor)
        elif isinstance(self._executor, Executor):
            self._pool = ExecutorPool(recipe, self._executor)
        else:
            self._pool = ProcessPool(recipe, int(self._executor), lambda: bound.has_run)
        weakref.finalize(self, _remove_folders, recipe.token, os.getpid())

    def close(self) -> None:
        """End the work in flight and the local processes. Further work starts new ones."""
        self._pool.close()
        if isinstance(self._pool, ProcessPool):  # An executor's workers live on in theirs.
            _remove_folders(self._recipe.token, os.getpid())

    def probe(self, x: Array) -> Runs | None:
        # On a worker too: a run in this process could leave pipes or threads for the others.
        [(_, answer)] = self._do(iter([Job("probe", np.arange(1), x[None])]))
        self.close()
        answer = None if answer and answer.timed_out else answer
        if answer and isinstance(answer.result, Exception):
            raise answer.result
        runs, self.outputs[:] = answer.result if answer else (None, self.outputs)
        self.shapes_known = True
        self._open(replace(self._recipe, resolved=self.outputs, token=uuid.uuid4().hex))
        if answer and runs:
            self._compare(answer, x, runs[0][0])
        return runs

    def stream(self, x: Array) -> Iterator[Piece]:
        for job, answer in self._do(self._share_out(x)):
            if answer is None or answer.timed_out:
                reason = str(_result(answer))
                yield job.rows, np.full((1, self.output_size), np.nan), {0: reason}
            elif isinstance(answer.result, Exception):
                self.close()
                raise answer.result
            else:
                runs = ceil(len(job.x) / (self.points_per_run or len(job.x)))
                fitting = int(runs * self._job_seconds / max(answer.seconds, 1e-9))
                self._runs_per_job = max(1, min(fitting, 4 * runs))
                y, reasons = answer.result
                self._compare(answer, job.x[0], y[0])
                yield job.rows, y, reasons

    def jacobians(self, x: Array, weights: Sequence[Array | None]) -> Iterator[tuple[int, Any]]:
        jobs = (Job("jacobian", np.array([row]), x[[row]], w) for row, w in enumerate(weights))
        for job, answer in self._do(jobs):
            yield int(job.rows[0]), _result(answer)

    def _compare(self, answer: Answer, x: Array, y: Array) -> None:
        """Repeat here the first run that has succeeded on a worker, unless that is a fork."""
        if self._compared or not (answer.shipped and np.isfinite(y).any()):
            return

        def run(points: Array) -> Array:
            found = self._own.do(Job("run", np.arange(len(points)), points)).result
            # The model may run only where the workers are.
            return np.full((1, y.size), np.nan) if isinstance(found, Exception) else found[0]

        ours = run(x[None])[0]
        gaps, allowed = abs(y - ours), _NUDGE * abs(ours)
        if (gaps > allowed).any():
            nudges = _NUDGE * np.random.default_rng(0).uniform(-1, 1, (_REPEATS, x.size))
            allowed += _SCATTERS * abs(run(x * (1 + nudges)) - ours).max(axis=0)
        for row in np.flatnonzero(gaps > allowed).tolist():
            self.close()
            raise RuntimeError(
                f"A worker holds another model than the script: at {self.layout.describe(x)} its "
                f"{self.name_of(row)} is {y[row]:.10g}, and the script's is {ours[row]:.10g}. "
                "Workers cannot be sent what the script has changed in an installed package or in "
                "compiled code. Make such settings inside the model or its factory."
            )
        self._compared = True

    def _share_out(self, x: Array) -> Iterator[Job]:
        start, nodes = 0, self.points_per_run
        while start < len(x):
            if nodes is None:
                size = ceil(len(x) / self._pool.size)
            else:
                size = nodes * min(self._runs_per_job, ceil(len(x) / nodes / self._pool.size))
            rows = np.arange(start, min(start + size, len(x)))
            yield Job("run", rows, x[rows])
            start += size

    def _do(self, jobs: Iterator[Job]) -> Iterator[tuple[Job, Answer | None]]:
        """Yield jobs as they finish. None is for a single point that killed a worker twice."""
        pool = self._pool
        if pool.busy:  # The reader of an earlier batch stopped halfway.
            self.close()
        batch = self._batch = object()
        again: list[Job] = []
        # Dask blames every job that a dead worker held, so its second tries must have no company.
        alone: list[Job] = []
        retries = alone if isinstance(pool, ExecutorPool) else again
        try:
            while True:
                if not alone:
                    while pool.has_room and (job := again.pop() if again else next(jobs, None)):
                        pool.submit(job)
                elif not pool.busy:
                    pool.submit(alone.pop())
                if not pool.busy:
                    return
                job, answer = pool.receive()
                self.passes += answer.passes if answer else 0
                if answer is None and len(job.x) > 1 and self.points_per_run == 1:
                    singles = (Job("run", job.rows[[i]], job.x[[i]]) for i in range(len(job.x)))
                    retries += [replace(single, retried=True) for single in singles]
                elif (answer is None or answer.timed_out) and len(job.x) > 1:
                    halves = np.array_split(np.arange(len(job.x)), 2)
                    again += [Job("run", job.rows[half], job.x[half]) for half in halves]
                elif answer is None and not job.retried:
                    retries.append(replace(job, retried=True))
                else:
                    self._count_losses(job, answer)
                    yield job, answer
        except BaseException:
            if self._batch is batch:
                self.close()
            raise

    def _count_losses(self, job: Job, answer: Answer | None) -> None:
        self._lost = 0 if answer else self._lost + 1
        if self._lost >= _LOST_IN_A_ROW:
            self._lost = 0
            raise RuntimeError(
                f"Workers died at {_LOST_IN_A_ROW} points in a row, last at "
                f"{self.layout.describe(job.x[0])}. The model may crash or run out of memory; "
                "run it there without an executor to see why."
            )


def _result(answer: Answer | None) -> Array | Exception:
    return answer.result if answer else om.AnalysisError(f"{WORKER_DIED} twice at this point")


def _remove_folders(token: str, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(scratch_root(token), ignore_errors=True)
