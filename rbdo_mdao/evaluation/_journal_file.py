"""The journal's SQLite file. docs/journal.md describes the format."""

import hashlib
import json
import os
import sqlite3
import tempfile
import weakref
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from rbdo_mdao._arrays import Array

FORMAT_VERSION = 1
_APPLICATION_ID = b"RBDO"
_SCHEMA = """
CREATE TABLE variables (role TEXT NOT NULL, name TEXT NOT NULL, units TEXT, shape TEXT NOT NULL);
CREATE TABLE results (
    id INTEGER PRIMARY KEY,
    key BLOB NOT NULL UNIQUE,
    kind TEXT NOT NULL,
    question BLOB NOT NULL,
    answer BLOB NOT NULL,
    reason TEXT NOT NULL,
    crc INTEGER NOT NULL
);
"""

#: Role ("input" or "output"), name, units and shape.
Signature = tuple[str, str, str | None, tuple[int, ...]]


class JournalError(ValueError):
    """A journal cannot be used. The file has not been changed."""


class JournalFile:
    """An open journal, checked from end to end."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._check_header()
        with self._guarded():
            # The finalizer may run in any thread.
            self._db = sqlite3.connect(path, timeout=60, check_same_thread=False)
            weakref.finalize(self, self._db.close)
            self._check_contents()
            rows = self._db.execute("SELECT role, name, units, shape FROM variables ORDER BY rowid")
            self.variables: list[Signature] = [
                (role, name, units, tuple(json.loads(shape))) for role, name, units, shape in rows
            ]
            # Later rows are not replayed, so that processes that share the file stay in step.
            self._horizon = self._db.execute("SELECT max(id) FROM results").fetchone()[0] or 0

    @staticmethod
    def create(path: Path, variables: Sequence[Signature]) -> None:
        """Write an empty journal in one step, so that a kill cannot leave half of one."""
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=path.parent) as folder:
                draft = Path(folder, "journal")
                with closing(sqlite3.connect(draft)) as db, db:
                    db.execute(f"PRAGMA application_id = {int.from_bytes(_APPLICATION_ID)}")
                    db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
                    db.executescript(_SCHEMA)
                    rows = [(*each[:3], json.dumps(each[3])) for each in variables]
                    db.executemany("INSERT INTO variables VALUES (?, ?, ?, ?)", rows)
                _put_in_place(draft, path)
        except (OSError, sqlite3.Error) as error:
            raise JournalError(f"The journal {str(path)!r} cannot be created: {error}.") from None

    def find(self, kind: str, question: Array) -> tuple[Array, str] | None:
        """Return the stored answer, flat, and the reason if it is that of a failed run."""
        if not self._horizon:
            return None
        query = "SELECT answer, reason FROM results WHERE key = ? AND id <= ?"
        with self._guarded():
            row = self._db.execute(query, (_key(kind, _blob(question)), self._horizon)).fetchone()
        return row and (_numbers(row[0]), row[1])

    def add(self, kind: str, results: Iterable[tuple[Array, Array, str]]) -> None:
        """Store questions with their answers and reasons, durably, before returning."""

        def rows() -> Iterator[tuple[object, ...]]:
            for question, answer, reason in results:
                asked, given = _blob(question), _blob(answer)
                text = reason.encode(errors="replace").decode()
                yield _key(kind, asked), kind, asked, given, text, zlib.crc32(asked + given)

        with self._guarded(), self._db:
            self._db.executemany("INSERT OR IGNORE INTO results VALUES (NULL,?,?,?,?,?,?)", rows())

    def latest_runs(self, count: int) -> list[tuple[Array, Array]]:
        """Return the inputs and outputs of the last runs that did not fail, newest first."""
        query = (
            "SELECT question, answer FROM results WHERE kind = 'run' AND reason = '' AND id <= ? "
            "ORDER BY id DESC LIMIT ?"
        )
        with self._guarded():
            rows = self._db.execute(query, (self._horizon, count)).fetchall()
        return [(_numbers(x), _numbers(y)) for x, y in rows]

    def refusal(self, finding: str) -> JournalError:
        return JournalError(
            f"The journal {str(self.path)!r} {finding}. It has been left as it is; give another "
            "path, or move the file away to start afresh."
        )

    def _check_header(self) -> None:
        """Look before SQLite does, as it may write to a file that it opens."""
        try:
            with open(self.path, "rb") as file:
                header = file.read(100)
        except OSError as error:
            raise self.refusal(f"cannot be read ({error.strerror})") from None
        if not header.startswith(b"SQLite format 3\0") or header[68:72] != _APPLICATION_ID:
            raise self.refusal("is not a journal of rbdo_mdao, or its header is damaged")
        if (version := int.from_bytes(header[60:64])) != FORMAT_VERSION:
            raise self.refusal(f"has format {version}, which needs a later rbdo_mdao")

    def _check_contents(self) -> None:
        if (verdict := self._db.execute("PRAGMA integrity_check(1)").fetchone()[0]) != "ok":
            raise sqlite3.DatabaseError(" ".join(verdict.split()))
        for number, asked, given, crc in self._db.execute(
            "SELECT id, question, answer, crc FROM results"
        ):
            if zlib.crc32(asked + given) != crc:
                raise sqlite3.DatabaseError(f"result {number} does not match its checksum")

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            raise self.refusal(f"cannot be used ({error})") from None
        except (sqlite3.DatabaseError, json.JSONDecodeError, TypeError) as error:
            raise self.refusal(f"is damaged ({error})") from None


def _put_in_place(draft: Path, path: Path) -> None:
    """Give `draft` its name, unless another process has just done the same."""
    try:
        os.link(draft, path)
    except OSError:  # The name is taken, or the file system has no links.
        if not path.exists() or not path.stat().st_size:
            os.replace(draft, path)


def _blob(numbers: Array) -> bytes:
    return (np.ravel(numbers) + 0.0).astype("<f8").tobytes()  # Adding zero turns -0.0 into 0.0.


def _numbers(blob: bytes) -> Array:
    return np.frombuffer(blob, "<f8").astype(float)


def _key(kind: str, question: bytes) -> bytes:
    return hashlib.sha256(kind.encode() + question).digest()[:16]
