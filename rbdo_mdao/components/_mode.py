"""A failure mode bound to a model: its limit states, and the outputs it gives a component."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from rbdo_mdao._arrays import Indices, Shape
from rbdo_mdao.components._checks import per_entry
from rbdo_mdao.components._declarations import DeclaredMode, DeclaredSystem
from rbdo_mdao.evaluation._model import Variable
from rbdo_mdao.reliability._form import FORM
from rbdo_mdao.reliability._limit_state import LimitState, OutputLimit, Response, SystemLimit
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability._method import Method, Task
from rbdo_mdao.reliability._pma import PMA

MAX_PARALLEL_RANGES = 8  # Each doubles the number of corners in which the system can fail.


@dataclass(frozen=True)
class Entry:
    """One failure event: its limit state at any design, its target, and its past."""

    label: str
    limit: Callable[[Response], LimitState]
    target: float | None
    two_sided: bool = False
    memory: Memory = field(default_factory=Memory)

    def task(self, response: Response) -> Task:
        return Task(self.limit(response), self.target, self.memory)


def _range_limit(row: int, bounds: list[tuple[float, float]], response: Response) -> LimitState:
    sides = tuple(OutputLimit(response, row, sign, bound) for sign, bound in bounds)
    return sides[0] if len(sides) == 1 else SystemLimit(response, sides, True, exclusive=True)


@dataclass(frozen=True)
class Mode:
    """A failure mode or system, as its method and its entries."""

    name: str
    method: Method
    entries: list[Entry]
    shape: Shape = (1,)
    units: str | None = None
    #: The strictest target among the systems that this mode belongs to.
    system_target: float | None = None
    is_system: bool = False

    @property
    def has_target(self) -> bool:
        return self.entries[0].target is not None

    @property
    def outputs(self) -> dict[str, str | None]:
        """The units of each output, by the suffix of its name."""
        suffixes = (*self.method._outputs, *(("index",) if self.has_target else ()))
        return {suffix: self.units if suffix == "quantile" else None for suffix in suffixes}


def bind_mode(
    declared: DeclaredMode,
    output: Variable,
    rows: Indices,
    default: Method | None,
    systems: Iterable[DeclaredSystem],
) -> Mode:
    """Return the mode on the model output that occupies `rows`."""
    targets = [system.target for system in systems if declared.name in system.modes]
    if declared.target is None and targets and default and default._needs_target:
        default = None  # The target that such a method needs is the system's.
    method = declared.method or default or (FORM() if declared.target is None else PMA())
    if method._needs_target and declared.target is None:
        raise ValueError(
            f"{declared}: {type(method).__name__} needs a target. Give beta or pf, or use "
            "method=FORM() to analyse the mode without one."
        )
    rows = _selected(rows.reshape(output.shape or 1), declared)
    strictest = max((target for target in targets if target is not None), default=None)
    return Mode(
        declared.name, method, _entries(declared, rows), rows.shape, output.units, strictest
    )


def bind_system(
    declared: DeclaredSystem, modes: Mapping[str, Mode], default: Method | None
) -> Mode:
    members = [entry for name in declared.modes for entry in modes[name].entries]
    ranges = sum(member.two_sided for member in members)
    if not declared.series and ranges > MAX_PARALLEL_RANGES:
        raise ValueError(
            f"{declared}: {ranges} members have both a lower and an upper bound, and a parallel "
            f"system takes {MAX_PARALLEL_RANGES}. Drop the bounds that are never reached."
        )

    def limit(response: Response) -> LimitState:
        return SystemLimit(response, tuple(m.limit(response) for m in members), declared.series)

    method = declared.method or (default if default and "pf" in default._outputs else FORM())
    return Mode(
        declared.name, method, [Entry(declared.name, limit, declared.target)], is_system=True
    )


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
        entries.append(
            Entry(label, partial(_range_limit, int(row), sides), targets[i], len(sides) == 2)
        )
    return entries
