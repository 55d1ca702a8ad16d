"""Plain functions that take turns, so that what they all wait for can be done at once.

Each function has a thread, but only one thread ever runs and the order of turns is fixed. The
threads are there to hold the functions' stacks, as coroutines would, and add no races.
"""

import contextvars
import functools
import sys
import threading
import traceback
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

Result = TypeVar("Result")

_WIDTH = 128  # functions under way at one time


class _Cancelled(BaseException):
    """Unwinds a function whose result is no longer wanted."""


class _Turn(threading.Thread):
    """One function, which runs only while the thread that started it waits."""

    def __init__(self, owner: "Lockstep", function: Callable[[], Any]) -> None:
        super().__init__(daemon=True)
        self.owner = owner
        self.result: Any = None
        self.error: BaseException | None = None
        self.finished = self.cancelled = False
        #: A call that the function wants made for it before it goes on.
        self.errand: Callable[[], None] | None = None
        self._function = np.errstate(**np.geterr())(function)
        self._variables = contextvars.copy_context()
        self._go, self._halted = threading.Semaphore(0), threading.Semaphore(0)

    def run(self) -> None:
        try:
            self.result = self._variables.run(self._function)
        except BaseException as error:
            self.error = error
        self.finished = True
        self._halted.release()

    def halt(self) -> None:
        """From within: wait for the next turn."""
        if not self.cancelled:
            self._halted.release()
            self._go.acquire()
        if self.cancelled:
            raise _Cancelled

    def advance(self) -> None:
        """From without: let the function run until it halts or ends."""
        if self.ident is None:
            self.start()
        else:
            self._go.release()
        self._halted.acquire()

    def cancel(self) -> None:
        self.cancelled = True
        self._go.release()
        if self.is_alive():
            self.join()


class Lockstep:
    """Runs functions in turns, and calls ``serve`` whenever all of them have paused."""

    def __init__(self, serve: Callable[[], None]) -> None:
        self._serve = serve

    def may_pause(self) -> bool:
        return self._turn() is not None and not _holds_hidden_lock()

    def pause(self) -> None:
        """Let the other functions have their turns, and return once ``serve`` has been called."""
        if turn := self._turn():
            turn.halt()
        else:
            self._serve()

    def outside(self, function: Callable[[], Result]) -> Result:
        """Call a function at once, in the thread that began it all and that Ctrl-C reaches."""
        turn = self._turn()
        if turn is None:
            return function()
        results, errors = [], []

        def errand() -> None:
            try:
                results.append(function())
            except Exception as error:
                errors.append(error)

        turn.errand = errand
        turn.halt()
        if errors:
            raise errors.pop()
        return results.pop()

    def run(
        self, functions: Sequence[Callable[[], Result]], pause: Callable[[], None]
    ) -> list[Result]:
        """Return the results, or raise the error that a plain loop would have met first.

        ``pause`` must lead to `pause`. Calls may be nested; their functions all share the rounds.
        """
        if len(functions) < 2 or _holds_hidden_lock():
            return [function() for function in functions]
        turns: list[_Turn] = []
        waiting, live = deque(functions), deque[_Turn]()
        try:
            while waiting or live:
                while waiting and len(live) < _WIDTH:
                    turns.append(_Turn(self, waiting.popleft()))
                    live.append(turns[-1])
                for turn in list(live):
                    self._advance(turn)
                    if turn.error is not None:
                        waiting.clear()
                        while (later := live.pop()) is not turn:
                            later.cancel()
                        break
                    if turn.finished:
                        live.remove(turn)
                if live:
                    pause()
        finally:
            for turn in turns:
                turn.cancel()
        for turn in turns:
            if turn.error is not None:
                raise turn.error
        return [turn.result for turn in turns]

    def _advance(self, turn: _Turn) -> None:
        turn.advance()
        while errand := turn.errand:
            turn.errand = None
            self.outside(errand)
            turn.advance()

    def _turn(self) -> _Turn | None:
        thread = threading.current_thread()
        return thread if isinstance(thread, _Turn) and thread.owner is self else None


def _holds_hidden_lock() -> bool:
    """Return whether this thread is computing a ``cached_property`` in Python 3.11.

    That holds one lock for all instances of the class, on which another turn would wait for ever.
    """
    getter = functools.cached_property.__get__.__code__
    return sys.version_info < (3, 12) and any(
        frame.f_code is getter for frame, _ in traceback.walk_stack(sys._getframe())
    )
