"""Warning categories, and help with the wording of errors."""

from collections.abc import Iterable
from difflib import get_close_matches


class ReliabilityWarning(UserWarning):
    """A result is doubtful. Base class of every warning this package issues."""


class ConvergenceWarning(ReliabilityWarning):
    """An analysis stopped before it reached its tolerance."""


class DerivativeWarning(ReliabilityWarning):
    """The model's derivatives are missing or wrong, so finite differences replace them."""


class NoiseWarning(ReliabilityWarning):
    """An output is rounded or noisy, and steps and tolerances follow that."""


class BudgetEndedError(Exception):
    """The next model runs would exceed the budget."""


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the known name nearest to a mistyped one."""
    names = sorted(known)
    same_ending = [other for other in names if other.split(".")[-1] == name.split(".")[-1]]
    nearest = same_ending or get_close_matches(name, names, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    if not names:
        return "There are none to choose from."
    more = ", ..." if len(names) > 8 else ""
    return f"Choose from {', '.join(map(repr, names[:8]))}{more}."
