"""What a driver remembers of its cycles: whether they get anywhere, and the feasible designs."""

from dataclasses import dataclass

from rbdo_mdao._arrays import Array

_PATIENCE = 6  # cycles
_PROGRESS = 0.5  # The error must fall below this share of the least so far to count as such.
_CHEAPER = 2e-3  # of the objective's range
_CANDIDATES = 2


class Stall:
    """Tells when an error has stopped falling."""

    def __init__(self) -> None:
        self._least, self._idle = float("inf"), 0

    def after(self, error: float) -> bool:
        """Take a cycle's error. Once it says True, it starts afresh."""
        self._idle += 1
        if error < _PROGRESS * self._least:
            self._least, self._idle = error, 0
        if stalled := self._idle >= _PATIENCE:
            self._least, self._idle = float("inf"), 0
        return stalled


@dataclass(frozen=True)
class _Seen:
    x: Array
    objective: float
    settled: bool
    cost: float


class FeasibleDesigns:
    """The designs that a cycle found feasible. Only the true analyses can confirm one."""

    def __init__(self) -> None:
        self._seen: list[_Seen] = []

    def add(self, x: Array, objective: float, cost: float, *, settled: bool) -> None:
        """`cost` is the objective unscaled; `settled`, whether the worst cases had converged."""
        self._seen.append(_Seen(x, objective, settled, cost))

    def best(self) -> tuple[Array, float] | None:
        """Return the cheapest, among the settled ones if there are any, and its cost."""
        best = min(self._seen, key=lambda each: (not each.settled, each.objective), default=None)
        return (best.x, best.cost) if best else None

    def clear(self) -> None:
        self._seen.clear()

    def take_cheaper(self, objective: float, unit: float) -> Array | None:
        """Return a settled one that is clearly cheaper than this, and forget all such."""
        cheaper = [e for e in self._seen if e.settled and e.objective < objective - _CHEAPER * unit]
        self._seen = [each for each in self._seen if all(each is not e for e in cheaper)]
        return min(cheaper, key=lambda each: each.objective).x if cheaper else None

    def candidates(self, objective: float) -> list[Array]:
        """Return a few that cost less than this: the cheapest, and lastly the likeliest to hold."""
        cheaper = (each for each in self._seen if each.objective < objective)
        ranked = [each.x for each in sorted(cheaper, key=lambda each: each.objective)]
        return ranked[:_CANDIDATES] + ranked[_CANDIDATES:][-1:]
