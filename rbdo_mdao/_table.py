"""A small table that prints as text, HTML or CSV."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

FEW = 4  # An array with more entries is shown by its range.


class Markup(str):
    """HTML of our own making, which a table does not escape."""


@dataclass(frozen=True)
class Table:
    heading: Sequence[str]
    rows: Sequence[Sequence[object]]
    notes: Sequence[str] = ()

    def __str__(self) -> str:
        cells = [[str(cell) for cell in row] for row in (self.heading, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
        return "\n".join([*lines, *self.notes])

    def html(self) -> str:
        def line(tag: str, row: Sequence[object]) -> str:
            cells = (c if isinstance(c, Markup) else escape(str(c)) for c in row)
            return "<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in cells) + "</tr>"

        body = "".join(line("td", row) for row in self.rows)
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return (
            f"<table><thead>{line('th', self.heading)}</thead><tbody>{body}</tbody></table>{notes}"
        )

    def write_csv(self, path: str | Path) -> None:
        with open(path, "w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows(map(_inert, row) for row in (self.heading, *self.rows))


def _inert(cell: object) -> object:
    """Keep a spreadsheet from taking a user's text for a formula."""
    risky = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if risky else cell


def rounded(number: float) -> str:
    """Return three digits of a number, with no exponent below a million: 5330, and not 5.33e+03."""
    return f"{float(f'{number:.3g}') + 0.0:g}"


def figures(values: ArrayLike | None, digits: int = 6) -> str:
    """Return a number, a few numbers, or the range of many. Nothing, or no bound, is a dash."""
    flat = np.ravel(np.asarray(values, dtype=float)) + 0.0
    known = flat[np.isfinite(flat)]
    if not known.size:
        return "-"
    if known.size == flat.size and (flat == flat[0]).all():
        return f"{flat[0]:.{digits}g}"
    if flat.size <= FEW:
        return ", ".join(f"{each:.{digits}g}" if np.isfinite(each) else "-" for each in flat)
    return f"{known.min():.{digits}g} to {known.max():.{digits}g}"
