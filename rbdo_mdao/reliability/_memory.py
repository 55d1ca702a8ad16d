"""What a method carries from one design to the next, for one limit state."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TypeVar

from rbdo_mdao.reliability.search._design_point import Finder
from rbdo_mdao.reliability.search._guesses import Footprint
from rbdo_mdao.reliability.search._local import Search

Kind = Literal["surface", "ball"]
State = TypeVar("State")


@dataclass
class Memory:
    footprints: dict[Kind, Footprint] = field(default_factory=dict)
    #: The size of g at the first centre: the only scale there is where the scatter gives none.
    first_size: float | None = None
    _states: dict[type, Any] = field(default_factory=dict)
    _parts: dict[Hashable, "Memory"] = field(default_factory=dict)

    def state(self, kind: type[State]) -> State:
        """Return the state of this type, which only the module that defines the type uses."""
        if kind not in self._states:
            self._states[kind] = kind()
        return self._states[kind]

    def part(self, key: Hashable) -> "Memory":
        """Return the memory of a related limit state, such as a member of a system."""
        return self._parts.setdefault(key, Memory())

    def forget(self, key: Hashable) -> None:
        self._parts.pop(key, None)

    @property
    def complement(self) -> "Memory":
        """The memory of the flipped limit state."""
        memory = self.part("complement")
        memory.first_size = self.first_size
        return memory

    def searches_only(self) -> "Memory":
        """Return a copy that holds only where the searches last ended."""
        parts = {key: part.searches_only() for key, part in self._parts.items()}
        return Memory(dict(self.footprints), self.first_size, _parts=parts)

    def resume(self, finder: Finder, kind: Kind) -> Finder:
        """Return a finder that starts from the last search of this kind, or else of the other."""
        other = next(iter(self.footprints.values()), None)
        return replace(finder, last=self.footprints.get(kind, other))

    def keep(self, finder: Finder, kind: Kind, found: Search) -> None:
        self.footprints[kind] = finder.footprint(found)
