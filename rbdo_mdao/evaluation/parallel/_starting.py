"""How a local worker starts, as a copy of this process or as a new interpreter, and how it ends.

A copy (fork) sees everything that the script has made, picklable or not. But it shares this
process's pipes and has none of its threads, so it is unsafe once a model has run here.
"""

import gc
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import types
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

# The threads of a notebook, a debugger or this package, on which no model waits.
_BYSTANDERS = (
    "ipykernel",
    "IPython",
    "debugpy",
    "pydevd",
    "_pydevd",
    "execnet",
    "tqdm",
    "rbdo_mdao",
)


def can_fork() -> bool:
    return hasattr(os, "fork")


def should_fork(model_has_run: bool) -> bool:
    """Return whether a copy of this process is safe, and the script has not asked otherwise."""
    usual = "fork" if sys.platform == "linux" else "spawn"
    if (multiprocessing.get_start_method(allow_none=True) or usual) != "fork":
        return False
    return not (model_has_run or _foreign_threads() or pipes_to_programs())


def pipes_to_programs() -> list[IO[Any]]:
    """Return the open pipes of the programs that this process has started and that still run."""
    programs = [each for each in gc.get_objects() if issubclass(type(each), subprocess.Popen)]
    running = (each for each in programs if getattr(each, "pid", None) and each.returncode is None)
    pipes = (pipe for each in running for pipe in (each.stdin, each.stdout, each.stderr))
    return [pipe for pipe in pipes if pipe is not None and not pipe.closed]


def cut(descriptors: list[tuple[int, bool]]) -> None:
    """In a fork, make each pipe raise when it is used. With its number comes whether it writes."""
    for number, writes in descriptors:
        useless = os.open(os.devnull, os.O_RDONLY if writes else os.O_WRONLY)
        os.dup2(useless, number)
        os.close(useless)


@contextmanager
def script_hidden() -> Iterator[None]:
    """Keep multiprocessing from running the script again in a process that is started within."""
    script, sys.modules["__main__"] = sys.modules["__main__"], types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script


def exists(pid: int) -> bool:
    with suppress(ProcessLookupError):
        return os.getpgid(pid) >= 0
    return False


def end_descendants(worker: int) -> None:
    """End the programs that a worker has started, however indirectly, but not the worker."""
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(worker)], capture_output=True)
        return
    # Orphans are still of its session, and those with a session of their own have their parents.
    table = {}
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError, IndexError):
            fields = stat.read_text(errors="replace").rpartition(")")[2].split()
            table[int(stat.parent.name)] = {int(fields[1]), int(fields[3])}
    family = [worker]
    for member in family:
        family += [pid for pid, ties in table.items() if member in ties and pid not in family]
    for pid in family[1:]:
        with suppress(OSError):
            os.kill(pid, signal.SIGKILL)


def _foreign_threads() -> bool:
    def origin(thread: threading.Thread) -> str:
        return getattr(getattr(thread, "_target", None) or type(thread), "__module__", "") or ""

    others = set(threading.enumerate()) - {threading.main_thread(), threading.current_thread()}
    return any(not origin(each).startswith((*_BYSTANDERS, "threading")) for each in others)
