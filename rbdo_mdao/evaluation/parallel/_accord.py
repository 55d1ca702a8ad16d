"""Keeping the MPI ranks of one model in step, when only some of them meet an error.

The ranks of each system agree on whether any has failed when they leave it, and raise together. A
rank that fails in a component would leave the others waiting in that component's next collective
call, so they agree before each such call too.
"""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.core.system import System
from openmdao.utils.mpi import MPI

from rbdo_mdao.evaluation._failures import portable
from rbdo_mdao.evaluation._openmdao_private import wrap_work

_COLLECTIVES = (
    "barrier",
    "bcast",
    "gather",
    "scatter",
    "reduce",
    "scan",
    "exscan",
    "allgather",
    "allreduce",
    "alltoall",
)
_PATIENCE, _LONGER = 60.0, 10.0  # A failed rank waits so many seconds, and so many longest calls.


@dataclass
class _Rank:
    """What this process is doing. One model at a time is at work in it."""

    #: The handle of the ranks of the component that is at work.
    inside: int | None = None
    #: A failure that the ranks of some outer system have yet to hear of.
    error: Exception | None = None
    longest: float = 0.0


_rank = _Rank()


class _AgreedFailure(BaseException):
    """It passes any handler of the user's, since the other ranks have left the component."""


def holds(system: System, condition: Any) -> bool:
    """Return whether a condition holds on all ranks of a system."""
    return bool(condition) if system.comm.size == 1 else all(system.comm.allgather(condition))


def guarded(comm: Any) -> Any:
    """Return a communicator of the same ranks, whose collective calls notice a failure."""
    return comm if comm.size == 1 else _guarded_class()(comm)


def join(system: System, passes_on: bool = True) -> None:
    """Have the ranks of a system, and of each one below it, agree whenever they leave it."""
    if system.comm.size > 1 or not passes_on:
        wrap_work(system, partial(_around, system, passes_on))
    if system.comm.size > 1:
        system.comm = guarded(system.comm)
        for child in system.system_iter(recurse=False):
            join(child, child.comm.size == system.comm.size)


@contextmanager
def shared(system: System, passes_on: bool = True) -> Iterator[None]:
    """Raise on all ranks of a system if any raises within.

    Unless it `passes_on` the error, they go on, and tell the ranks of the group around it later.
    """
    began, outer = time.monotonic(), _rank.inside
    if system.comm.size == 1 and passes_on:
        yield
        return
    _rank.inside = None if isinstance(system, om.Group) else system.comm.py2f()
    try:
        try:
            yield
            _rank.longest = max(_rank.longest, time.monotonic() - began)
        except Exception as error:
            _rank.error = _rank.error or error
        _agree(system.comm)
    except _AgreedFailure:
        if passes_on and (found := _rank.error):
            _rank.error = None
            raise found from found.__cause__
    finally:
        _rank.inside = outer


def _around(
    system: System, passes_on: bool, _: str, method: Callable[..., Any], *args: Any, **kwargs: Any
) -> None:
    with shared(system, passes_on):
        method(*args, **kwargs)


def _agree(comm: Any) -> None:
    apart = _apart(comm.py2f())
    failures = np.array([_rank.error is not None], dtype=np.intc)
    request = apart.Iallreduce(MPI.IN_PLACE, failures)
    deadline = time.monotonic() + _PATIENCE + _LONGER * _rank.longest
    while _rank.error and _rank.inside is not None and not request.Test():
        if time.monotonic() > deadline:
            print(
                f"rbdo_mdao: a run has failed on this rank ({_rank.error!r}), while the others "
                "wait in compiled code. Raise on all ranks of a component together, as "
                "openmdao.utils.mpi.multi_proc_exception_check does. The job ends here.",
                file=sys.stderr,
                flush=True,
            )
            comm.Abort(1)
        time.sleep(0.001)
    request.Wait()
    if failures.any():
        _rank.error = next(filter(None, apart.allgather(_rank.error and portable(_rank.error))))
        raise _AgreedFailure


@cache
def _apart(handle: int) -> Any:
    """Return a communicator on which an agreement cannot meet a call of the user's."""
    return MPI.Intracomm.f2py(handle).Dup()


@cache
def _guarded_class() -> type:
    def guard(name: str) -> Callable[..., Any]:
        def call(comm: Any, *args: Any, **kwargs: Any) -> Any:
            if comm.py2f() == _rank.inside:
                _agree(comm)
            return getattr(MPI.Intracomm, name)(comm, *args, **kwargs)

        return call

    names = [n for n in dir(MPI.Intracomm) if n.lower().removesuffix("v") in _COLLECTIVES]
    module = {"__module__": MPI.Intracomm.__module__}  # by which petsc4py knows a communicator
    return type("Intracomm", (MPI.Intracomm,), {name: guard(name) for name in names} | module)
