"""What is kept of one limit state's worst cases from one design to the next."""

from dataclasses import dataclass, field

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._limit_state import Response
from rbdo_mdao.reliability._memory import Memory


@dataclass
class Cases:
    #: Values of the unknowns, each the worst in its own neighbourhood, and the worst of all first.
    values: list[Array] = field(default_factory=list)
    #: The derivative of the index in the unknowns, at the first.
    slopes: Array | None = None
    #: The level at which the case is taken, if a system needs more than the confidence itself.
    level: float = 0.0
    #: The design, the case and the design point at which the last search ended.
    ended_at: tuple[Array, Array, Array] | None = None
    #: The design of the last scan of the intervals, and whether that found all as was expected.
    scanned_at: Array | None = None
    plain: bool = False

    def first(self, response: Response) -> Array:
        """Return the worst of them, which is the usual one until there is any."""
        self.values = self.values or [response.unknowns.usual]
        return self.values[0]

    def worst(self, response: Response) -> Response:
        return response.given(self.values[0]) if self.values else response


def memory_of(memory: Memory, number: int) -> Memory:
    """Return the memory of the searches at one of the cases."""
    return memory.part(("case", number)) if number else memory
