"""One way to count and to time, for every tool."""

import os
import signal
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context

import numpy as np

_PATIENCE = 300  # seconds


class Points:
    """The distinct inputs at which a model, or its derivatives, ran."""

    def __init__(self):
        self._seen = set()

    def add(self, x):
        """Note one point, or each row of an array of points."""
        self._seen.update(hash(row.tobytes()) for row in np.atleast_2d(np.asarray(x, dtype=float)))

    def __len__(self):
        return len(self._seen)


@dataclass(frozen=True)
class Result:
    """A line of the table. `right` tells whether the answer passed its independent check."""

    tool: str
    points: int | None
    seconds: float
    answer: str
    right: bool


def timed(function, *args, repeats=3):
    """Return the function's result and its least processor time, which other jobs disturb less."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = function(*args)
        times.append(time.process_time() - start)
    return result, min(times)


def isolated(function, *args):
    """Call a function in a silent process and a folder of its own.

    Dakota keeps global state, writes files and ends its process on an error.
    """
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("fork"), _move_in, (folder,)) as pool,
    ):
        return pool.submit(function, *args).result()


def _move_in(folder):
    os.chdir(folder)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    signal.alarm(_PATIENCE)
