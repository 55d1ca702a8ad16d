"""The side of a parallel evaluation that runs on a worker."""

import shutil
import tempfile
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import chdir, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.evaluation._failures import portable
from rbdo_mdao.evaluation._model import BoundModel, Model, Request, Variable
from rbdo_mdao.evaluation._openmdao_private import stop_external_code
from rbdo_mdao.evaluation.parallel._folders import (
    Files,
    check_apart,
    files_of,
    fill_folder,
    scratch_root,
)

# Threads share the current folder, and the global state that OpenMDAO changes during a setup.
_process_state = threading.RLock()


@dataclass(frozen=True)
class Recipe:
    """All that a worker needs to build its copy of a bound model."""

    model: Model
    inputs: Sequence[Request]
    outputs: Sequence[Request]
    #: The outputs as the original knows them, with the shapes that it learns from its first run;
    #: None before that run.
    resolved: list[Variable] | None
    #: None for a model that runs no external program.
    files: Files | None
    #: The seconds after which a job on a local worker is ended.
    timeout: float | None = None
    home: Path = field(default_factory=Path.cwd)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)


@dataclass(frozen=True)
class Job:
    """A call of one method of the bound model, for the points x in these rows of a batch."""

    method: Literal["run", "probe", "jacobian"]
    rows: Indices
    x: Array
    weights: Array | None = None
    retried: bool = False


@dataclass(frozen=True)
class Answer:
    """What the method returned or raised, and how long it took."""

    result: Any
    seconds: float = 0.0
    timed_out: bool = False
    passes: int = 0
    #: Whether the worker got the model by pickling, and so may hold another.
    shipped: bool = False


class Worker:
    """One copy of the model, built for the first job unless there is one that needs no folder."""

    def __init__(self, recipe: Recipe, shipped: bool, model: BoundModel | None = None) -> None:
        self._recipe, self._shipped, self._model = recipe, shipped, None if recipe.files else model
        self._scratch: Path | None = None
        self._folder: Path | None = None

    def do(self, job: Job, begun: Callable[[], None] = lambda: None) -> Answer:
        """`begun` is called once the model is built."""
        try:
            with self._in_own_folder():
                model = self._model = self._model or self._build()
                begun()
                start, before = time.perf_counter(), int(model.passes)
                result = _call(model, job)
                passes, model.passes[()] = int(model.passes) - before, before
                return Answer(result, time.perf_counter() - start, False, passes, self._shipped)
        except Exception as error:
            if self._scratch is not None:
                error.add_note(
                    "Each worker runs in a folder of its own. If a file is missing there, add it "
                    "or its folder to the external code's external_input_files."
                )
            return Answer(portable(error))

    def stop(self) -> None:
        """End the external programs, which would outlive this process, and remove their files."""
        for code in self._model.external_codes if self._model else ():
            stop_external_code(code)
        if self._scratch is not None:
            shutil.rmtree(self._scratch, ignore_errors=True)

    def _build(self) -> BoundModel:
        recipe = self._recipe
        with _process_state:
            model = recipe.model.bind(recipe.inputs, recipe.outputs)
        if recipe.resolved is not None:
            model.outputs, model.shapes_known = recipe.resolved, True
        if recipe.files is not None:
            check_apart(recipe.files, files_of(model.external_codes))
        return model

    def _make_folder(self, files: Files) -> Path:
        root = scratch_root(self._recipe.token)
        root.mkdir(mode=0o700, exist_ok=True)
        self._scratch = Path(tempfile.mkdtemp(dir=root))
        weakref.finalize(self, shutil.rmtree, self._scratch, ignore_errors=True)
        return fill_folder(self._scratch, self._recipe.home, files)

    @contextmanager
    def _in_own_folder(self) -> Iterator[None]:
        if self._recipe.files is None:
            yield
            return
        with _process_state:
            self._folder = self._folder or self._make_folder(self._recipe.files)
            with chdir(self._folder):
                yield


def _call(model: BoundModel, job: Job) -> Any:
    if job.method == "run":
        return model.run(job.x)
    if job.method == "probe":
        return model.probe(job.x[0]), model.outputs
    with np.errstate(all="ignore"):
        return model.jacobian(job.x[0], job.weights)
