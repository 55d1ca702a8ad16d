"""A failure mode bound to a model: its limit states, and the outputs it gives a component."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from rbdo_mdao._arrays import Indices, Shape
from rbdo_mdao.components._checks import per_entry
from rbdo_mdao.components._declarations import DeclaredMode
from rbdo_mdao.evaluation._model import Variable
from rbdo_mdao.reliability._estimate import Estimate, Value
from rbdo_mdao.reliability._form import FORM
from rbdo_mdao.reliability._limit_state import LimitState, OutputLimit, Response, SystemLimit
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability._method import Method, Task
from rbdo_mdao.reliability._pma import PMA


@dataclass(frozen=True)
class Entry:
    """One failure event: its limit state at any design, its target, and its past."""

    label: str
    limit: Callable[[Response], LimitState]
    target: float | None
    memory: Memory = field(default_factory=Memory)

    def task(self, response: Response) -> Task:
        return Task(self.limit(response), self.target, self.memory)


def _range_limit(row: int, bounds: list[tuple[float, float]], response: Response) -> LimitState:
    sides = tuple(OutputLimit(response, row, sign, bound) for sign, bound in bounds)
    return sides[0] if len(sides) == 1 else SystemLimit(response, sides, True, exclusive=True)


class Mode:
    """The entries of one declared failure mode."""

    def __init__(
        self, declared: DeclaredMode, output: Variable, rows: Indices, method: Method | None
    ) -> None:
        self.name = declared.name
        self.units = output.units
        self.has_target = declared.target is not None
        self.method = declared.method or method or (PMA() if self.has_target else FORM())
        if self.method._needs_target and not self.has_target:
            raise ValueError(
                f"{declared}: {type(self.method).__name__} needs a target. Give beta or pf, or "
                "use method=FORM() to analyse the mode without one."
            )
        rows = _selected(rows.reshape(output.shape or 1), declared)
        self.shape: Shape = rows.shape
        self.entries = _entries(declared, rows)

    @property
    def outputs(self) -> dict[str, str | None]:
        """The units of each output, by the suffix of its name."""
        suffixes = (*self.method._outputs, *(("index",) if self.has_target else ()))
        return {suffix: self.units if suffix == "quantile" else None for suffix in suffixes}

    def values(self, suffix: str, estimates: list[Estimate]) -> list[Value]:
        """Return the entries of one output."""
        return [getattr(estimate, suffix) for estimate in estimates]


def _selected(rows: Indices, declared: DeclaredMode) -> Indices:
    indices: Any = declared.indices
    if indices is None:
        return rows
    try:
        chosen = np.atleast_1d(rows[indices] if isinstance(indices, tuple) else rows.flat[indices])
    except (IndexError, TypeError, ValueError):
        chosen = rows[:0]
    if not chosen.size:
        raise ValueError(
            f"{declared}: indices={indices!r} do not select entries of {declared.output.name!r}, "
            f"which has shape {rows.shape}; give positions from 0 to {rows.size - 1}."
        )
    return chosen


def _entries(declared: DeclaredMode, rows: Indices) -> list[Entry]:
    owner = str(declared)
    lower = per_entry(declared.lower, rows.shape, "lower", owner)
    upper = per_entry(declared.upper, rows.shape, "upper", owner)
    targets = (
        [None] * rows.size
        if declared.target is None
        else per_entry(declared.target, rows.shape, "the target", owner).tolist()
    )
    entries = []
    for i, row in enumerate(rows.flat):
        bounds = ((1.0, float(lower[i])), (-1.0, float(upper[i])))
        sides = [(sign, bound) for sign, bound in bounds if abs(bound) < 1e30]
        if lower[i] >= upper[i] or not sides:
            raise ValueError(
                f"{owner}: lower={lower[i]:g} and upper={upper[i]:g} bound no safe range; lower "
                "must be below upper, and one of them finite."
            )
        label = declared.name if rows.size == 1 else f"{declared.name}[{i}]"
        entries.append(Entry(label, partial(_range_limit, int(row), sides), targets[i]))
    return entries
