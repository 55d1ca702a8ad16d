"""How far a long piece of work has come: on a terminal, in a notebook, or in a log."""

import logging
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from time import monotonic

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.evaluation._model import BoundModel, Piece, Runs, gather

# Seconds:
_DELAY = 3.0  # before anything appears on a screen
_REDRAW = 0.25  # between its updates
_LOG_EVERY = 60.0
_OVERRUN = 0.25  # A stage that has outlasted its forecast is taken to need this share of it more.
_LOG = logging.getLogger("rbdo_mdao")


class Progress:
    """Counts the runs of one piece of work, such as an optimization, and says where it stands.

    Attributes
    ----------
    best : str
        The best result so far, in words.
    """

    def __init__(self, title: str, *, quiet: bool = False) -> None:
        self._title, self._quiet, self._stage, self.best = title, quiet, "", ""
        self._runs = self._failed = 0
        #: The runs at which the present stage and batch began, and how many they are to take.
        self._forecast, self._batch = (0, 0), (0, 0)
        self._later, self._most = 0, sys.maxsize
        self._start = monotonic()
        self._seconds_per_run = float("inf")
        self._drawn_at = self._start + _DELAY - _REDRAW
        self._logged_at = self._start
        self._width = 0
        #: Whether some work owns it. If not, it is on the screen only during a batch.
        self.owned = False

    def enter(self, stage: str) -> None:
        """Name what is being done now."""
        new, self._stage = stage != self._stage, stage
        self._show(news=new)

    def foresee(self, runs: int, later: int = 0, most: int = sys.maxsize) -> None:
        """Expect these runs for the stages now beginning, more later, and at `most` so many."""
        self._forecast, self._later, self._most = (self._runs, runs), later, self._runs + most

    @contextmanager
    def expecting(self, total: int) -> Iterator[None]:
        """Treat the batches within as one of ``total`` runs. The outermost call decides."""
        if self._batch[1]:
            yield
            return
        self._batch = self._runs, total
        try:
            yield
        finally:
            self._batch = 0, 0
            if not self.owned:
                self.clear()

    def run(self, model: BoundModel, x: Array) -> Runs:
        """Run a batch, piece by piece if that takes long enough to be worth watching."""
        with self.expecting(len(x)):
            self._show()
            began = monotonic()
            if len(x) > 1 and len(x) * self._seconds_per_run > _REDRAW:
                return gather(self._pieces(model, x, began), len(x), model.output_size)
            runs = model.run(x)
            self._count(runs[0], (monotonic() - began) / max(len(x), 1))
            return runs

    def clear(self) -> None:
        """Take it off the screen, to make way for other output."""
        if self._width:
            self._draw([])

    def finish(self) -> None:
        self.clear()
        _LOG.info("%s: ended after %s", self._title, "; ".join(self._lines(ended=True)))

    def _pieces(self, model: BoundModel, x: Array, began: float) -> Iterator[Piece]:
        done = 0
        for piece in model.stream(x):
            done += len(piece[0])
            self._count(piece[1], (monotonic() - began) / max(done, 1))
            yield piece

    def _count(self, y: Array, seconds_per_run: float) -> None:
        self._runs += len(y)
        if not (finite := np.isfinite(y)).all():
            self._failed += int(np.sum(~finite.all(axis=1)))
        self._seconds_per_run = seconds_per_run
        self._show()

    def _show(self, news: bool = False) -> None:
        now = monotonic()
        if (due := now >= self._logged_at + _LOG_EVERY) or news:
            if _LOG.isEnabledFor(logging.INFO):
                _LOG.info("%s", "; ".join(self._lines()))
            elif due and not (self._quiet or _on_terminal() or _in_notebook()):
                print("; ".join(self._lines()), file=sys.stderr, flush=True)
            self._logged_at = now if due else self._logged_at
        if now >= self._drawn_at + _REDRAW or ((news or not self._width) and self._is_slow(now)):
            self._drawn_at = now
            if not self._quiet and (_on_terminal() or _in_notebook()):
                self._draw(self._lines())

    def _is_slow(self, now: float) -> bool:
        """Return whether whatever is on the screen now would stand there for long."""
        return now >= self._start + _DELAY and self._seconds_per_run > _REDRAW

    def _lines(self, ended: bool = False) -> list[str]:
        elapsed = monotonic() - self._start
        counts = f"{self._runs:,} runs" + f", {self._failed:,} failed" * bool(self._failed)
        if ended:
            return [f"{counts}, in {clock(elapsed)}", *filter(None, [self.best])]
        first, size = self._batch
        in_batch = max(first + size - self._runs, 0)
        began, foreseen = self._forecast
        in_stage = max(began + foreseen - self._runs, round(_OVERRUN * foreseen), in_batch)
        left = min(in_stage + self._later, self._most - self._runs)
        # A study also waits for derivatives and for other disciplines.
        pace = elapsed / max(self._runs, 1) if self.owned else self._seconds_per_run
        if self._runs and left > 0:
            scope = "" if foreseen else " in this batch"
            counts += f"; about {left:,} more{scope}, {clock(left * pace)}"
        return [f"{self._stage or self._title}: {counts}", *filter(None, [self.best])]

    def _draw(self, lines: list[str]) -> None:
        line = "; ".join(lines)
        if _in_notebook():
            print(f"\r{line:<{self._width}}\r", end="", flush=True)
        else:  # Erase downward, write, and go back up. A line that wrapped would be left behind.
            width = shutil.get_terminal_size().columns - 1
            text = "\n".join(each[:width] for each in lines) + "\x1b[A" * (len(lines) - 1)
            print(f"\r\x1b[J{text}\r", end="", file=sys.stderr, flush=True)
        self._width = len(line)


def clock(seconds: float) -> str:
    return str(timedelta(seconds=round(min(seconds, 1e9))))


def _on_terminal() -> bool:
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()


def _in_notebook() -> bool:
    return type(sys.stdout).__module__.startswith("ipykernel")
