"""A model that writes every finished run to a journal, and replays those it already holds."""

import os
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from itertools import zip_longest
from math import prod
from pathlib import Path

import numpy as np

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.evaluation._cache import point_key
from rbdo_mdao.evaluation._dispatcher import Calls
from rbdo_mdao.evaluation._limits import Limits
from rbdo_mdao.evaluation._model import (
    TIMED_OUT,
    WORKER_DIED,
    BoundModel,
    Derived,
    Layer,
    Piece,
    Runs,
    Variable,
)
from rbdo_mdao.evaluation.journal._check import ModelCheck
from rbdo_mdao.evaluation.journal._file import JournalFile, Shelf, Signature

_MOST_TAKEN_OVER = 1024  # runs at a time, lest they crowd out the study's own


class Journal(Layer):
    """Another bound model, behind a journal.

    Whoever asks cannot tell a replayed answer from a fresh one, so the same script takes the same
    path again. The counts say what was saved.

    Attributes
    ----------
    limits : sequence of Limits
        Those of the failure modes, near which the model is checked before anything is replayed.
    """

    def __init__(self, model: BoundModel, path: str | os.PathLike[str]) -> None:
        super().__init__(model, model.inputs)
        self.limits: Sequence[Limits] = ()
        self._path = Path(path).absolute()
        self._replayed, self._check = Calls(), ModelCheck(model)
        self._replayed_at: set[bytes] = set()
        self._differentiated_at: set[bytes] = set()
        self._recalled: set[bytes] = set()
        self._shelves: list[Shelf] | None = None
        is_new = not self._path.exists() or not self._path.stat().st_size
        self._opened = None if is_new else JournalFile(self._path)
        if self.shapes_known or self._opened:
            self._require_same_inputs()

    @property
    def saved(self) -> Calls:
        """What was asked for and not run, less what checked the model."""
        gradients = len(self._replayed_at - self._differentiated_at)
        return self._replayed + Calls(gradients=gradients) - self._check.calls

    def stream(self, x: Array) -> Iterator[Piece]:
        stored = [self._stored_run(point, slice(None)) for point in x]
        old = [each for each in stored if each]
        known = np.array([each is not None for each in stored], dtype=bool)
        if old:
            self._replayed += Calls(len(old), 0, sum(not np.isfinite(y).all() for y, _ in old))
            reasons = {place: reason for place, (_, reason) in enumerate(old) if reason}
            yield np.flatnonzero(known), np.array([y for y, _ in old]), reasons
        new = np.flatnonzero(~known)
        for rows, y, reasons in self._model.stream(x[new]) if new.size else ():
            self._store_runs(x[new[rows]], y, reasons)
            yield new[rows], y, reasons

    def has_gaps(self) -> bool:
        return not all(shelf.holds(slice(None)) for shelf in self._check_model())

    def recall(self, x: Array, rows: Indices) -> tuple[Array, bool] | None:
        if self._stored_run(x, slice(None)):
            return None
        if (stored := self._stored_run(x, rows)) is None:
            return None
        first = point_key(x) not in self._recalled
        self._recalled.add(point_key(x))
        self._replayed += Calls(values=first)
        return stored[0], first

    def recall_jacobian(self, x: Array, rows: Indices) -> Array | None:
        if not self.has_gaps() or self._stored_jacobian(x) is not None:
            return None
        stored = self._stored_jacobian(x, rows)
        return None if stored is None else stored[rows]

    def passed_over(self) -> tuple[Array, Array]:
        runs = [
            (x, shelf.ours(y))
            for shelf in self._check_model()
            if shelf.holds(slice(None))
            for x, y in self._file.passed_over(shelf.number, _MOST_TAKEN_OVER)
        ]
        x, y = zip(*runs, strict=True) if runs else super().passed_over()
        return np.array(x), np.array(y)

    def probe(self, x: Array) -> Runs | None:
        file = self._opened
        runs_of = (file.latest("run", n, 100) for n in range(len(file.output_sets))) if file else ()
        good = next((q for runs in runs_of for q, y in runs if np.isfinite(y).any()), None)
        # A run that checks the model shows the shapes too.
        runs = self._model.probe(x if good is None else good)
        self.outputs, self.shapes_known = self._model.outputs, True
        if good is None:
            self._check_model()
            if runs is not None:
                self._store_runs(x[None], *runs)
            return runs
        if runs is not None:
            self._check.adopt(good, runs)
        # It is replayed before the check, which comes with the next request and may still refuse.
        stored = next(
            filter(None, (self._find_run(s, x) for s in self._matched() if s.holds(slice(None)))),
            None,
        )
        return (stored[0][None], {}) if stored and np.isfinite(stored[0]).all() else None

    def jacobians(self, x: Array, weights: Sequence[Array | None]) -> Derived:
        new = []
        for row, (at, own) in enumerate(zip(x, weights, strict=True)):
            stored = self._stored_jacobian(at) if own is None else self._stored_adjoint(at, own)
            (self._differentiated_at if stored is None else self._replayed_at).add(point_key(at))
            if stored is None:
                new.append(row)
            else:
                yield row, stored
        for place, found in self._model.jacobians(x[new], [weights[i] for i in new]) if new else ():
            if not isinstance(found, Exception):
                point, own = x[new[place]], weights[new[place]]
                kind = "jacobian" if own is None else "adjoint"
                question = point if own is None else np.r_[point, own.ravel()]
                self._file.add(kind, self._number, [(question, found, "")])
            yield new[place], found

    @property
    def _file(self) -> JournalFile:
        if self._opened is None:
            variables = _signatures("input", self.inputs) + _signatures("output", self.outputs)
            JournalFile.create(self._path, variables)
            self._opened = JournalFile(self._path)
        return self._opened

    @cached_property
    def _number(self) -> int:
        return self._file.number_of(_signatures("output", self.outputs))

    def _store_runs(self, x: Array, y: Array, reasons: dict[int, str]) -> None:
        def reason(i: int) -> str:
            return reasons.get(i, "") or self.undefined(y[i])

        results = ((x[i], y[i], reason(i)) for i in range(len(x)))
        self._file.add(
            "run",
            self._number,
            (r for r in results if not r[2].startswith((WORKER_DIED, TIMED_OUT))),
        )

    def _stored_run(self, x: Array, rows: Indices | slice) -> tuple[Array, str] | None:
        found = (self._find_run(shelf, x) for shelf in self._check_model() if shelf.holds(rows))
        return next(filter(None, found), None)

    def _find_run(self, shelf: Shelf, x: Array) -> tuple[Array, str] | None:
        stored = self._file.find("run", shelf.number, x)
        if stored is None:
            return None
        y = shelf.ours(stored[0])
        return y, "" if np.isfinite(y).all() else stored[1]

    def _stored_jacobian(self, x: Array, rows: Indices | slice = slice(None)) -> Array | None:
        for shelf in self._check_model():
            if shelf.holds(rows) and (stored := self._file.find("jacobian", shelf.number, x)):
                return shelf.ours(stored[0].reshape(-1, x.size))
        return None

    def _stored_adjoint(self, x: Array, weights: Array) -> Array | None:
        rows = np.flatnonzero(weights.any(axis=0))
        for shelf in (each for each in self._check_model() if each.holds(rows)):
            theirs = np.zeros((len(weights), shelf.size))
            np.add.at(theirs.T, shelf.columns[rows], weights.T[rows])
            if stored := self._file.find("adjoint", shelf.number, np.r_[x, theirs.ravel()]):
                return stored[0].reshape(-1, x.size)
        return None

    def _require_same_inputs(self) -> None:
        for stored, own in zip_longest(self._file.inputs, _signatures("input", self.inputs)):
            if stored != own:
                raise self._other_variables(stored, own)

    def _other_variables(self, stored: Signature | None, own: Signature | None) -> Exception:
        return self._file.refusal(
            f"is of a model with other variables: it has {_named(stored)} where this one has "
            f"{_named(own)}"
        )

    def _matched(self) -> Iterator[Shelf]:
        """Yield each shelf that has any of the model's outputs."""
        outputs = _signatures("output", self.outputs)
        for number, stored in enumerate(self._file.output_sets):
            for each, own in ((a, b) for a in stored for b in outputs if a[1] == b[1]):
                if each[3] != own[3]:
                    raise self._other_variables(each, own)
            starts = np.cumsum([0] + [prod(each[3]) for each in stored])
            places = [
                starts[stored.index(own)] + np.arange(prod(own[3]))
                if own in stored
                else np.full(prod(own[3]), -1)
                for own in outputs
            ]
            columns = np.arange(starts[-1]) if stored == outputs else np.concatenate(places)
            if (columns >= 0).any():
                yield Shelf(number, int(starts[-1]), columns)

    def _check_model(self) -> list[Shelf]:
        """Return the shelves that can be replayed; refuse the file if the model has changed."""
        if self._shelves is None:
            shelves = list(self._matched())
            outdated = [
                (shelf, kind)
                for shelf in shelves
                for kind in self._check.outdated(self._file, shelf, self.limits)
            ]
            for shelf, kind in outdated:  # Only now, as a refusal must leave the file as it is.
                self._file.discard(kind, shelf.number, only_failed=kind == "run")
            self._shelves = shelves
        return self._shelves


def _signatures(role: str, variables: Iterable[Variable]) -> list[Signature]:
    return [(role, v.name, v.units, tuple(map(int, v.shape))) for v in variables]


def _named(variable: Signature | None) -> str:
    if variable is None:
        return "no variable"
    role, name, units, shape = variable
    return f"the {role} {name!r} (shape {shape}, units {units})"
