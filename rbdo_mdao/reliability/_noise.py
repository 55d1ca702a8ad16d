"""The noise of a limit state, as searches and samplers allow for it."""

from dataclasses import dataclass

#: Standard deviations of a noise within which two numbers count as equal.
WITHIN = 3.0


@dataclass(frozen=True)
class Noise:
    """The standard deviation of g's noise, and the length of the error of its gradient in u."""

    value: float = 0.0
    slope: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.value > 0)

    def over(self, size: float) -> "Noise":
        """Return that of g divided by `size`. Over g's slope, it is a distance and an angle."""
        return Noise(self.value / size, self.slope / size) if self and size else self


CLEAN = Noise()
