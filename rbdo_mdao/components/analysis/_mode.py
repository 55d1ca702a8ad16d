"""A failure mode bound to a model: its limit states, and the outputs it gives a component."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations
from math import comb
from typing import Any

import numpy as np

from rbdo_mdao._arrays import Indices, Shape
from rbdo_mdao.components.declaring._checks import per_entry
from rbdo_mdao.components.declaring._statements import DeclaredMode, DeclaredSystem, SafeRange
from rbdo_mdao.evaluation._limits import Limits
from rbdo_mdao.evaluation._model import Request, Variable
from rbdo_mdao.reliability._estimate import Estimate, Value
from rbdo_mdao.reliability._limit_state import LimitState, OutputLimit, Response, SystemLimit
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability._method import Method, Task
from rbdo_mdao.reliability.first_order._screening import FEW_ENTRIES
from rbdo_mdao.reliability.methods._form import FORM
from rbdo_mdao.reliability.methods._pma import PMA
from rbdo_mdao.reliability.methods._quantile import Quantile
from rbdo_mdao.reliability.worst_case._cases import Cases

_ROUND_OFF = 1e-13
MAX_PARALLEL_RANGES = 8  # Each doubles the number of corners in which the system can fail.
MAX_CUT_SETS = 256

#: The variable and the rows of each output, and of its excess over each variable that limits it.
Located = Mapping[Request | tuple[Request, str], tuple[Variable, Indices]]


@dataclass(frozen=True)
class Entry:
    """One failure event: its limit state at any design, its target, and its past."""

    label: str
    limit: Callable[[Response], LimitState]
    target: float | None
    #: For an entry of an output, the row and the bound of each side of its range.
    sides: tuple[tuple[int, float], ...] = ()
    memory: Memory = field(default_factory=Memory)
    confidence: float | None = None
    #: For a quantile, the index at which it is taken.
    tail: float | None = None

    @property
    def two_sided(self) -> bool:
        return len(self.sides) == 2

    def seen(self, response: Response) -> Response:
        """Return a response at the worst case that was last found for this entry."""
        return self.memory.state(Cases).worst(response)

    def task(self, response: Response) -> Task:
        return Task(self.limit(self.seen(response)), self.target, self.memory)


def _range_limit(bounds: list[tuple[int, float, float, float]], response: Response) -> LimitState:
    sides = tuple(OutputLimit(response, *each) for each in bounds)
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
    #: For a system, the plain events of which it is made, and whether it is just their union.
    members: tuple[Entry, ...] = ()
    series: bool = False
    #: Whether it is made of the model's own constraints.
    required: bool = False
    #: Whether its entries are failures among the articles that pass some tests.
    is_conditional: bool = False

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
    def is_quantile(self) -> bool:
        return self.entries[0].tail is not None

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
            # A driver's stand-in leaves out a quantile that nothing uses.
            return [getattr(e, suffix) or e.index.affine(0.0, 0.0) for e in estimates]
        [union] = estimates
        return [*union.members] or [union.index.affine(1.0, 1.0)] * len(self.members)

    def task(self, entry: Entry, response: Response) -> Task:
        return self.task_on(entry, entry.seen(response), entry.memory)

    def task_on(self, entry: Entry, response: Response, memory: Memory) -> Task:
        """Return it at the very case of this response."""
        target = entry.target if entry.tail is None else entry.tail
        in_union = bool(self.unions) and not self.has_target
        return Task(entry.limit(response), target, memory, self.system_target, in_union)


def bind_mode(
    declared: DeclaredMode,
    located: Located,
    default: Method | None,
    systems: Iterable[DeclaredSystem],
) -> Mode:
    """Return the mode. Without a `default`, its method is one of first order."""
    entries: list[Entry] = []
    for safe in declared.ranges:
        output = located[safe.output][0]
        rows = [
            selected_rows(own.reshape(output.shape or 1), safe, str(declared))
            for _, own in (
                located[(safe.output, bound) if isinstance(bound, str) else safe.output]
                for bound in (safe.less or safe.lower, safe.less or safe.upper)
            )
        ]
        entries += _entries(safe, rows, str(declared))
    entries = [replace(e, confidence=declared.confidence, tail=declared.tail) for e in entries]
    shape, units = ((len(entries),), None) if declared.ranges[1:] else (rows[0].shape, output.units)
    if declared.tail is not None:
        by = Quantile(declared.method or default or PMA())
        return Mode(declared.name, declared.title, by, entries, shape, units)
    if declared.joint and len(entries) > 1:
        target = None if declared.target is None else declared.target.item()
        if declared.method and "pf" not in declared.method._outputs:
            raise ValueError(
                f"{declared}: {type(declared.method).__name__} gives no probability that any of "
                f"{len(entries)} entries fails; use FORM or sampling, or each=True."
            )
        whole = DeclaredSystem(
            declared.name, declared.title, (), 1, target, declared.method, declared.confidence
        )
        return replace(_system(whole, entries, entries, default), required=declared.required)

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
    leaves: list[Entry] = []
    for mode in (modes[name] for name in declared.modes):
        members += mode.members if mode.series and declared.series else mode.entries
        leaves += mode.members or mode.entries
    return _system(declared, members, leaves, default)


def _system(
    declared: DeclaredSystem, members: list[Entry], leaves: list[Entry], default: Method | None
) -> Mode:
    """`members` may be systems themselves, and `leaves` are the plain events within them."""
    needed, ranges = declared.at_least or len(members), sum(leaf.two_sided for leaf in leaves)
    if not declared.series and ranges > MAX_PARALLEL_RANGES:
        raise ValueError(
            f"{declared}: {ranges} members have both a lower and an upper bound, and a parallel "
            f"system takes {MAX_PARALLEL_RANGES}. Drop the bounds that are never reached."
        )
    if needed > len(members):
        raise ValueError(f"{declared}: at_least={needed}, but it has only {len(members)} members.")
    if needed > 1 and (ways := comb(len(members), needed)) > MAX_CUT_SETS:
        raise ValueError(
            f"{declared}: {needed} of {len(members)} members can fail in {ways:,} ways, and the "
            f"limit is {MAX_CUT_SETS}. Have the model return its margin number {needed}, counted "
            "from the least, and analyse that by sampling."
        )

    def limit(response: Response) -> LimitState:
        own = tuple(member.limit(response) for member in members)
        if declared.series or needed == len(own):
            return SystemLimit(response, own, declared.series)
        cuts = (SystemLimit(response, cut, False) for cut in combinations(own, needed))
        return SystemLimit(response, (*cuts,), True)

    method = declared.method or (default if default and "pf" in default._outputs else FORM())
    entry = Entry(declared.title, limit, declared.target, confidence=declared.confidence)
    union = declared.series and all(member.sides for member in members)
    return Mode(declared.name, declared.title, method, [entry], members=(*leaves,), series=union)


def selected_rows(rows: Indices, safe: SafeRange, owner: str) -> Indices:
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


def _entries(safe: SafeRange, rows: list[Indices], owner: str) -> list[Entry]:
    """`rows` are those of each side. With a variable as the bound, they hold the excess."""
    lower, upper = (
        per_entry(np.zeros(()) if isinstance(bound, str) else bound, rows[0].shape, side, owner)
        for side, bound in (("lower", safe.lower), ("upper", safe.upper))
    )
    units = np.zeros(lower.size) if safe.unit is None else safe.unit
    entries = []
    for i, (below, above) in enumerate(zip(*(each.ravel().tolist() for each in rows), strict=True)):
        bounds = ((below, 1.0, float(lower[i])), (above, -1.0, float(upper[i])))
        finite = [each for each in bounds if abs(each[2]) < 1e30]
        sides = [(row, *_eased(sign, bound, units[i])) for row, sign, bound in finite]
        if (lower[i] >= upper[i] and below == above) or not sides:
            raise ValueError(
                f"{owner}: lower={lower[i]:g} and upper={upper[i]:g} bound no safe range; lower "
                "must be below upper, and one of them finite."
            )
        label = safe.label if lower.size == 1 else f"{safe.label}[{i}]"
        located = tuple((row, bound) for row, _, bound in finite)
        entries.append(Entry(label, partial(_range_limit, sides), None, located))
    return entries
