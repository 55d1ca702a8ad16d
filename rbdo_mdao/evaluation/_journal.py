"""A model that writes every finished run to a journal, and replays those it already holds."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.evaluation._cache import point_key
from rbdo_mdao.evaluation._dispatcher import Calls
from rbdo_mdao.evaluation._journal_file import JournalFile, Signature
from rbdo_mdao.evaluation._model import WORKER_DIED, BoundModel, Piece, Runs, gather

_SAME = 1e-7  # Relative difference of an output that the order of a sum or a solver may explain.


class Journal(BoundModel):
    """Another bound model, behind a journal.

    Whoever asks cannot tell a replayed answer from a fresh one, so the same script takes the same
    path again. The counts say what was saved.
    """

    def __init__(self, model: BoundModel, path: str | os.PathLike[str]) -> None:
        super().__init__(model.inputs, model.outputs, model.derivatives, model.step)
        self.shapes_known, self.row_by_row = model.shapes_known, model.row_by_row
        self.points_per_run, self.advice = model.points_per_run, model.advice
        self._saved = Calls()
        self._replayed_at: set[bytes] = set()
        self._differentiated_at: set[bytes] = set()
        self._model, self._path = model, Path(path).absolute()
        self._checked = False
        is_new = not self._path.exists() or not self._path.stat().st_size
        self._opened = None if is_new else JournalFile(self._path)
        if self.shapes_known or self._opened:
            self._require_same_variables(self._file)

    @property
    def saved(self) -> Calls:
        """What was asked for and not run, less the run that checked the model."""
        return replace(self._saved, gradients=len(self._replayed_at - self._differentiated_at))

    def run(self, x: Array) -> Runs:
        return gather(self.stream(x), len(x), self.output_size)

    def stream(self, x: Array) -> Iterator[Piece]:
        self._check_model()
        stored = [self._file.find("run", point) for point in x]
        old = [each for each in stored if each]
        known = np.array([each is not None for each in stored], dtype=bool)
        if old:
            self._saved.values += len(old)
            self._saved.failures += sum(not np.isfinite(y).all() for y, _ in old)
            reasons = {place: reason for place, (_, reason) in enumerate(old) if reason}
            yield np.flatnonzero(known), np.array([y for y, _ in old]), reasons
        new = np.flatnonzero(~known)
        for rows, y, reasons in self._model.stream(x[new]) if new.size else ():
            self._store_runs(x[new[rows]], y, reasons)
            yield new[rows], y, reasons

    def probe(self, x: Array) -> Runs | None:
        latest = self._opened.latest_runs(1) if self._opened else []
        # The run that checks the model shows the shapes too.
        runs = self._model.probe(latest[0][0] if latest else x)
        self.outputs, self.shapes_known = self._model.outputs, True
        if runs is not None or not latest:
            self._require_same_variables(self._file)
        if not latest:
            if runs is not None:
                self._store_runs(x[None], *runs)
            return runs
        self._compare(runs or (np.full((1, latest[0][1].size), np.nan), {0: "it raised an error"}))
        stored = self._file.find("run", x)
        return stored and (stored[0][None], {0: stored[1]} if stored[1] else {})

    def jacobian(self, x: Array) -> Array:
        if (stored := self._stored_derivative("jacobian", x, x)) is None:
            stored = self._model.jacobian(x)
            self._file.add("jacobian", [(x, stored, "")])
        return stored

    def jacobians(self, x: Array) -> Iterator[tuple[int, Array | Exception]]:
        new = []
        for row, point in enumerate(x):
            if (stored := self._stored_derivative("jacobian", point, point)) is None:
                new.append(row)
            else:
                yield row, stored
        for place, found in self._model.jacobians(x[new]) if new else ():
            if not isinstance(found, Exception):
                self._file.add("jacobian", [(x[new[place]], found, "")])
            yield new[place], found

    def adjoint(self, x: Array, weights: Iterable[Array]) -> Array:
        weights = list(weights)
        question = np.concatenate([x, *weights])
        if (stored := self._stored_derivative("adjoint", x, question)) is None:
            stored = self._model.adjoint(x, weights)
            self._file.add("adjoint", [(question, stored, "")])
        return stored

    @property
    def _file(self) -> JournalFile:
        if self._opened is None:
            JournalFile.create(self._path, self._signatures())
            self._opened = JournalFile(self._path)
        return self._opened

    def _store_runs(self, x: Array, y: Array, reasons: dict[int, str]) -> None:
        results = ((x[i], y[i], reasons.get(i, "")) for i in range(len(x)))
        self._file.add("run", (each for each in results if not each[2].startswith(WORKER_DIED)))

    def _stored_derivative(self, kind: str, x: Array, question: Array) -> Array | None:
        stored = self._file.find(kind, question)
        (self._replayed_at if stored else self._differentiated_at).add(point_key(x))
        return stored[0].reshape(-1, x.size) if stored else None

    def _signatures(self) -> list[Signature]:
        roles = (("input", self.inputs), ("output", self.outputs))
        return [
            (role, v.name, v.units, tuple(map(int, v.shape))) for role, own in roles for v in own
        ]

    def _require_same_variables(self, file: JournalFile) -> None:
        for stored, own in zip_longest(file.variables, self._signatures()):
            unsettled = own and own[0] == "output" and not self.shapes_known
            if stored != own and not (unsettled and stored and stored[:3] == own[:3]):
                raise file.refusal(
                    f"is of a model with other variables: it has {_named(stored)} where this one "
                    f"has {_named(own)}"
                )

    def _check_model(self) -> None:
        if not self._checked and (latest := self._file.latest_runs(1)):
            runs = self._model.run(latest[0][0][None])
            self._saved.values -= 1
            self._compare(runs)
        self._checked = True

    def _compare(self, runs: Runs) -> None:
        """Refuse the journal unless `runs` repeats the newest one in it."""
        recent = self._file.latest_runs(20)
        (x, stored), fresh = recent[0], runs[0][0]
        # An output that is a margin may be zero at this point, and not at its neighbours.
        size = np.nan_to_num(abs(np.array([y for _, y in recent])), posinf=0).max(axis=0)
        with np.errstate(invalid="ignore"):
            same = (abs(fresh - stored) <= _SAME * size) | ~(
                np.isfinite(fresh) | np.isfinite(stored)
            )
        if not same.all():
            row = int(np.argmin(same))
            names = [v.name for v in self.outputs for _ in range(int(np.prod(v.shape)))]
            now = f"fails ({runs[1][0]})" if runs[1] else f"gives {fresh[row]:.10g}"
            raise self._file.refusal(
                f"is of a model that has since changed: at {self.layout.describe(x)} it holds "
                f"{names[min(row, len(names) - 1)]}={stored[row]:.10g}, and the model now {now}"
            )
        self._checked = True


def _named(variable: Signature | None) -> str:
    if variable is None:
        return "no variable"
    role, name, units, shape = variable
    return f"the {role} {name!r} (shape {shape}, units {units})"
