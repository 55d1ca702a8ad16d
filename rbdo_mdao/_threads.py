"""One BLAS thread for our own small matrices, and the user's choice for the user's model.

NumPy and SciPy each bring a pool of threads that spin while they wait. Calls that alternate between
the two are then several times slower than on one thread, and round differently.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_USERS: ContextVar[dict[str, int] | None] = ContextVar("users_threads", default=None)


@cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    before = {each.prefix: each.num_threads for each in _libraries().lib_controllers}
    token = _USERS.set(_USERS.get() or before)
    try:
        with _libraries().limit(limits=1):
            yield
    finally:
        _USERS.reset(token)


@contextmanager
def users_threads() -> Iterator[None]:
    """Undo `one_thread`, if it is in force."""
    if not (limits := _USERS.get()):
        yield
        return
    with _libraries().limit(limits=limits):
        yield
