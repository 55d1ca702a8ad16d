"""A line on the terminal that says how far a long batch of runs has come."""

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from time import monotonic

from rbdo_mdao.evaluation._model import Piece

_DELAY = 3.0  # seconds before the line appears
_INTERVAL = 0.25  # seconds between its updates


class Progress:
    """Writes to standard error, and only if that is a terminal."""

    def __init__(self) -> None:
        self._total = self._done = self._failed = self._width = 0
        self._start = self._due = 0.0

    @property
    def visible(self) -> bool:
        return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()

    @contextmanager
    def expecting(self, total: int) -> Iterator[None]:
        """Treat the batches within as one of ``total`` runs. The outermost call decides."""
        if self._total:
            yield
            return
        self._total, self._done, self._failed = total, 0, 0
        self._start = monotonic()
        self._due = self._start + _DELAY
        try:
            yield
        finally:
            self._total = 0
            if self._width:
                self._write("")

    def follow(self, pieces: Iterable[Piece]) -> Iterator[Piece]:
        for piece in pieces:
            self._done += len(piece[0])
            self._failed += len(piece[2])
            if (now := monotonic()) >= self._due and self._done < self._total:
                self._due = now + _INTERVAL
                left = timedelta(
                    seconds=round((now - self._start) * (self._total / self._done - 1))
                )
                failed = f", {self._failed:,} failed" if self._failed else ""
                self._write(f"Model runs: {self._done:,} of {self._total:,}{failed}, {left} left")
            yield piece

    def _write(self, line: str) -> None:
        sys.stderr.write(f"\r{line:<{self._width}}\r")
        sys.stderr.flush()
        self._width = len(line)
