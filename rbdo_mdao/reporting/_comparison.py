"""The result of `compare`."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao._errors import suggest
from rbdo_mdao._table import Table
from rbdo_mdao.components.results._verification import VerifiedMode

_WARNINGS_SHOWN = 3
_MODE_COLUMNS = ("pf", "pf_low", "pf_high", "target", "verdict")


@dataclass(frozen=True, kw_only=True, eq=False)
class ComparisonRow:
    """How one strategy fared.

    Attributes
    ----------
    success, message
        Whether the driver converged to a design that it holds feasible, and why it stopped.
    design, cost
        The design variables by name, and the objective, unscaled. If the strategy raised an
        exception, they are empty and None.
    points, gradients, seconds
        Runs of the model and of its derivatives, and the time, for the optimization alone.
    modes, verification_points
        What `verify` found for each mode with a target, and the runs that it added.
    warnings
        The distinct warnings that were given.
    """

    label: str
    success: bool = False
    message: str = ""
    design: dict[str, Array] = field(default_factory=dict)
    cost: float | None = None
    points: int = 0
    gradients: int = 0
    seconds: float = 0.0
    modes: dict[str, VerifiedMode] = field(default_factory=dict)
    verification_points: int = 0
    warnings: tuple[str, ...] = ()


class Comparison(Sequence[ComparisonRow]):
    """What `compare` returns: a `ComparisonRow` for each strategy, by position or by label."""

    def __init__(self, rows: Iterable[ComparisonRow], cost_label: str = "cost") -> None:
        self._rows, self.cost_label = tuple(rows), cost_label

    def __getitem__(self, key: int | slice | str) -> Any:
        if isinstance(key, slice):
            return Comparison(self._rows[key], self.cost_label)
        if not isinstance(key, str):
            return self._rows[key]
        by_label = {row.label: row for row in self}
        if key not in by_label:
            raise KeyError(f"There is no strategy {key!r}. {suggest(key, by_label)}")
        return by_label[key]

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return "\n\n".join(map(str, self._tables()))

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._tables())

    def to_csv(self, path: str | Path) -> None:
        """Write a line for each strategy, with numbers in full precision."""
        designs = [_entries(row.design) for row in self]
        variables = list(dict.fromkeys(name for design in designs for name in design))
        modes = list(dict.fromkeys(name for row in self for name in row.modes))
        fields = ["label", "success", "cost", "points", "gradients", "seconds"]
        fields += ["verification_points", "message"]
        heading = [*fields, "warnings", *(f"design:{name}" for name in variables)]
        heading += [f"{name}:{column}" for name in modes for column in _MODE_COLUMNS]
        lines = [
            [
                *(getattr(row, name) for name in fields),
                " | ".join(row.warnings),
                *map(design.get, variables),
                *(cell for name in modes for cell in _mode_cells(row.modes.get(name))),
            ]
            for row, design in zip(self, designs, strict=True)
        ]
        Table(heading, lines).write_csv(path)

    def _tables(self) -> list[Table]:
        cost = self.cost_label
        heading = ("strategy", "success", cost, "points", "gradients", "seconds", "design")
        lines = [
            (
                row.label,
                "yes" if row.success else "NO",
                "-" if row.cost is None else f"{row.cost:.6g}",
                row.points,
                row.gradients,
                f"{row.seconds:.2f}",
                _design_text(row.design),
            )
            for row in self
        ]
        tables = [Table(heading, lines, [note for row in self for note in _notes(row)])]
        checks = [
            (
                row.label,
                name,
                f"{mode.pf:.3e}",
                "{:.3e} to {:.3e}".format(*mode.interval),
                f"{mode.target:.3e}",
                mode.verdict,
                mode.calls,
            )
            for row in self
            for name, mode in row.modes.items()
        ]
        if checks:
            heading = ("strategy", "mode", "true pf", "95% interval", "target", "verdict", "runs")
            tables.append(Table(heading, checks))
        return tables


def _entries(design: dict[str, Array]) -> dict[str, float]:
    return {
        name if values.size == 1 else f"{name}[{i}]": float(value)
        for name, values in design.items()
        for i, value in enumerate(values.flat)
    }


def _mode_cells(mode: VerifiedMode | None) -> tuple[object, ...]:
    if mode is None:
        return (None,) * len(_MODE_COLUMNS)
    return mode.pf, *mode.interval, mode.target, mode.verdict


def _design_text(design: dict[str, Array]) -> str:
    def text(values: Array) -> str:
        shown = " ".join(f"{value:.4g}" for value in np.ravel(values)[:10])
        return shown if values.size == 1 else f"[{shown}{' ...' if values.size > 10 else ''}]"

    return ", ".join(f"{name}={text(values)}" for name, values in design.items()) or "-"


def _notes(row: ComparisonRow) -> list[str]:
    notes = [] if row.success else [row.message]
    others = [warning for warning in row.warnings if not (notes and row.message in warning)]
    notes += others[:_WARNINGS_SHOWN]
    if len(others) > _WARNINGS_SHOWN:
        notes.append(f"and {len(others) - _WARNINGS_SHOWN} more warnings.")
    return [f"{row.label}: {' '.join(note.split())}" for note in notes]
