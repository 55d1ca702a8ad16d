"""How a local worker starts: as a copy of this process, or as a new interpreter.

A copy (fork) sees everything that the script has made, picklable or not. But it shares this
process's pipes and has none of its threads, so it is unsafe once a model has run here.
"""

import gc
import io
import multiprocessing
import os
import site
import subprocess
import sys
import sysconfig
import threading
import types
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import IO, Any

import cloudpickle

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
_CachedFunction = type(lru_cache(abs))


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


def pickled(content: object) -> bytes:
    """Return what a new interpreter can load without running the user's script again.

    The user's own modules go by value if they can, so that what the script changed in them is kept.
    """
    with suppress(Exception), _by_value(_own_modules()):
        return _dumps(content)
    return _dumps(content)


@contextmanager
def script_hidden() -> Iterator[None]:
    """Keep multiprocessing from running the script again in a process that is started within."""
    script, sys.modules["__main__"] = sys.modules["__main__"], types.ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        """Send a cached function without its cache, which may hold a program's pipes."""
        if isinstance(obj, _CachedFunction):
            by_value = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
            if obj.__module__ in by_value or "<locals>" in obj.__qualname__:
                return _cached, (obj.__wrapped__, obj.cache_parameters())
        return super().reducer_override(obj)


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return lru_cache(**parameters)(function)


def _dumps(content: object) -> bytes:
    file = io.BytesIO()
    _Pickler(file).dump(content)
    return file.getvalue()


def _own_modules() -> list[types.ModuleType]:
    """Return the loaded Python modules that are neither installed nor part of this package."""
    installed = (
        *sysconfig.get_paths().values(),
        *site.getsitepackages(),
        site.getusersitepackages(),
    )
    libraries = tuple(path for path in installed if path != sysconfig.get_path("data"))
    ours = ("__main__", "rbdo_mdao", "_rbdo_mdao_report", "openmdao")
    return [
        module
        for name, module in list(sys.modules.items())
        if name.partition(".")[0] not in ours
        and type(module) is types.ModuleType
        and module.__name__ == name
        and (file := vars(module).get("__file__") or "").endswith(".py")
        and not file.startswith(libraries)
    ]


@contextmanager
def _by_value(modules: list[types.ModuleType]) -> Iterator[None]:
    already = cloudpickle.list_registry_pickle_by_value()
    added = [module for module in modules if module.__name__ not in already]
    try:
        for module in added:
            cloudpickle.register_pickle_by_value(module)
        yield
    finally:
        for module in added:
            with suppress(ValueError):
                cloudpickle.unregister_pickle_by_value(module)


def _foreign_threads() -> bool:
    def origin(thread: threading.Thread) -> str:
        return getattr(getattr(thread, "_target", None) or type(thread), "__module__", "") or ""

    others = set(threading.enumerate()) - {threading.main_thread(), threading.current_thread()}
    return any(not origin(each).startswith((*_BYSTANDERS, "threading")) for each in others)
