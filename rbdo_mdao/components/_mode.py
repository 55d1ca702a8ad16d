"""A failure mode bound to a model: its limit states, and the outputs it gives a component."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from rbdo_mdao._arrays import Indices, Shape
from rbdo_mdao.components._checks import per_entry
from rbdo_mdao.components._statements import DeclaredMode, DeclaredSystem, SafeRange
from rbdo_mdao.evaluation._limits import Limits
from rbdo_mdao.evaluation._model import Variable
from rbdo_mdao.reliability._estimate import Estimate, Value
from rbdo_mdao.reliability._limit_state import LimitState, OutputLimit, Response, SystemLimit
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability._method import Method, Task
from rbdo_mdao.reliability.first_order._screening import FEW_ENTRIES
from rbdo_mdao.reliability.methods._form import FORM
from rbdo_mdao.reliability.methods._pma import PMA

_ROUND_OFF = 1e-13
MAX_PARALLEL_RANGES = 8  # Each doubles the number of corners in which the system can fail.


@dataclass(frozen=True)
class Entry:
    """One failure event: its limit state at any design, its target, and its past."""

    label: str
    limit: Callable[[Response], LimitState]
    target: float | None
    #: For an entry of an output, the row and the bound of each side of its range.
    sides: tuple[tuple[int, float], ...] = ()
    memory: Memory = field(default_factory=Memory)

    @property
    def two_sided(self) -> bool:
        return len(self.sides) == 2

    def task(self, response: Response) -> Task:
        return Task(self.limit(response), self.target, self.memory)


def _range_limit(
    row: int, bounds: list[tuple[float, float, float]], response: Response
) -> LimitState:
    sides = tuple(OutputLimit(response, row, *each) for each in bounds)
    return sides[0] if len(sides) == 1 else SystemLimit(response, sides, True, exclusive=True)


@dataclass(frozen=True)
class Mode:
    """A failure mode or system, as its method and its entries."""

    name: str
    title: str
    method: Method
    entries: list[Entry]
    shape: Shape = (1,)
    units: str | None = None
    #: The strictest target among the systems that this mode belongs to.
    system_target: float | None = None
    #: The series systems that it belongs to, if it belongs to no other kind.
    unions: tuple[str, ...] = ()
    #: For a system, the events of which it is the union (series) or the intersection.
    members: tuple[Entry, ...] = ()
    series: bool = False
    #: Whether it is made of the model's own constraints.
    required: bool = False

    @property
    def guarded(self) -> bool:
        """Whether each member of this union is held to its target too, which that implies.

        A union's index has a kink wherever two members govern. The optimizer can follow it only if
        it sees them one by one.
        """
        many = self.required or len(self.members) > FEW_ENTRIES
        return self.series and self.has_target and many

    @property
    def is_system(self) -> bool:
        return bool(self.members)

    @property
    def has_target(self) -> bool:
        return self.entries[0].target is not None

    @property
    def outputs(self) -> dict[str, tuple[Shape, str | None]]:
        """The shape and the units of each output, by the suffix of its name."""
        suffixes = (*self.method._outputs, *(("index",) if self.has_target else ()))
        outputs = {s: (self.shape, self.units if s == "quantile" else None) for s in suffixes}
        return outputs | ({"each:index": ((len(self.members),), None)} if self.guarded else {})

    @property
    def limits(self) -> Limits:
        rows, bounds = zip(*(s for e in self.members or self.entries for s in e.sides), strict=True)
        return Limits(np.array(rows), np.array(bounds))

    def values(self, suffix: str, estimates: list[Estimate]) -> list[Value]:
        """Return the entries of one of those outputs."""
        if suffix != "each:index":
            return [getattr(estimate, suffix) for estimate in estimates]
        [union] = estimates
        return [*union.members] or [union.index.affine(1.0, 1.0)] * len(self.members)

    def task(self, entry: Entry, response: Response) -> Task:
        in_union = bool(self.unions) and not self.has_target
        return replace(entry.task(response), system_target=self.system_target, in_union=in_union)


def bind_mode(
    declared: DeclaredMode,
    outputs: Sequence[tuple[Variable, Indices]],
    default: Method | None,
    systems: Iterable[DeclaredSystem],
) -> Mode:
    """Return the mode, given the model output of each of its ranges and the rows that it has."""
    entries: list[Entry] = []
    for safe, (output, rows) in zip(declared.ranges, outputs, strict=True):
        rows = _selected(rows.reshape(output.shape or 1), safe, str(declared))
        entries += _entries(safe, rows, str(declared))
    shape, units = (rows.shape, output.units) if len(outputs) == 1 else ((len(entries),), None)
    if declared.joint and len(entries) > 1:
        target = None if declared.target is None else declared.target.item()
        if declared.method and "pf" not in declared.method._outputs:
            raise ValueError(
                f"{declared}: {type(declared.method).__name__} gives no probability that any of "
                f"{len(entries)} entries fails; use FORM or sampling, or each=True."
            )
        whole = DeclaredSystem(declared.name, declared.title, (), True, target, declared.method)
        return replace(_system(whole, entries, default), required=declared.required)

    own = [system for system in systems if declared.name in system.modes]
    if declared.target is None and own and default and default._needs_target:
        default = None  # The target that such a method needs is the system's.
    method = declared.method or default or (FORM() if declared.target is None else PMA())
    if method._needs_target and declared.target is None:
        raise ValueError(
            f"{declared}: {type(method).__name__} needs a target. Give beta or pf, or use "
            "method=FORM() to analyse the mode without one."
        )
    if declared.target is not None:
        targets = per_entry(declared.target, shape, "the target", str(declared)).tolist()
        entries = [replace(e, target=target) for e, target in zip(entries, targets, strict=True)]
    strictest = max((each.target for each in own if each.target is not None), default=None)
    unions = tuple(each.name for each in own) if all(each.series for each in own) else ()
    mode = Mode(declared.name, declared.title, method, entries, shape, units, strictest, unions)
    return replace(mode, required=declared.required)


def bind_system(
    declared: DeclaredSystem, modes: Mapping[str, Mode], default: Method | None
) -> Mode:
    members: list[Entry] = []
    for mode in (modes[name] for name in declared.modes):
        if mode.is_system and not declared.series:
            raise ValueError(
                f"{declared}: {mode.title!r} is one probability over several entries, which a "
                "parallel system cannot take as a member; require its entries one by one."
            )
        members += mode.members or mode.entries
    return _system(declared, members, default)


def _system(declared: DeclaredSystem, members: list[Entry], default: Method | None) -> Mode:
    ranges = sum(member.two_sided for member in members)
    if not declared.series and ranges > MAX_PARALLEL_RANGES:
        raise ValueError(
            f"{declared}: {ranges} members have both a lower and an upper bound, and a parallel "
            f"system takes {MAX_PARALLEL_RANGES}. Drop the bounds that are never reached."
        )

    def limit(response: Response) -> LimitState:
        return SystemLimit(response, tuple(m.limit(response) for m in members), declared.series)

    method = declared.method or (default if default and "pf" in default._outputs else FORM())
    entry = Entry(declared.title, limit, declared.target)
    return Mode(
        declared.name, declared.title, method, [entry], members=(*members,), series=declared.series
    )


def _selected(rows: Indices, safe: SafeRange, owner: str) -> Indices:
    indices: Any = safe.indices
    if indices is None:
        return rows
    try:
        chosen = np.atleast_1d(rows[indices] if isinstance(indices, tuple) else rows.flat[indices])
    except (IndexError, TypeError, ValueError):
        chosen = rows[:0]
    if not chosen.size:
        raise ValueError(
            f"{owner}: indices={indices!r} do not select entries of {safe.output.name!r}, "
            f"which has shape {rows.shape}; give positions from 0 to {rows.size - 1}."
        )
    return chosen


def _eased(sign: float, bound: float, unit: float) -> tuple[float, float, float]:
    """Return one side of a range. A constraint's is eased, for an entry that is fixed on it."""
    size = (abs(bound) or unit) if unit else 0.0
    return sign, bound - sign * _ROUND_OFF * size, float(size)


def _entries(safe: SafeRange, rows: Indices, owner: str) -> list[Entry]:
    lower = per_entry(safe.lower, rows.shape, "lower", owner)
    upper = per_entry(safe.upper, rows.shape, "upper", owner)
    units = np.zeros(rows.size) if safe.unit is None else safe.unit
    entries = []
    for i, row in enumerate(rows.flat):
        bounds = ((1.0, float(lower[i])), (-1.0, float(upper[i])))
        finite = [(sign, bound) for sign, bound in bounds if abs(bound) < 1e30]
        sides = [_eased(sign, bound, units[i]) for sign, bound in finite]
        if lower[i] >= upper[i] or not sides:
            raise ValueError(
                f"{owner}: lower={lower[i]:g} and upper={upper[i]:g} bound no safe range; lower "
                "must be below upper, and one of them finite."
            )
        label = safe.label if rows.size == 1 else f"{safe.label}[{i}]"
        located = tuple((int(row), bound) for _, bound in finite)
        entries.append(Entry(label, partial(_range_limit, int(row), sides), None, located))
    return entries
