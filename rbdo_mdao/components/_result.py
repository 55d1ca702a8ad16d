"""The record that `result` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.evaluation._evaluator import Calls
from rbdo_mdao.reliability._estimate import Status
from rbdo_mdao.reliability._method import Method

_ROWS_SHOWN = 12


@dataclass(frozen=True, kw_only=True, eq=False)
class ReliabilityResult:
    """The latest analysis of a failure mode. What the method does not give is None.

    For an array mode this describes the entry with the least margin, or the greatest probability
    if there is no target, and `entries` holds them all.

    Attributes
    ----------
    status, message
        How far the result can be trusted, and why.
    pf, beta, quantile, margin
        As the outputs of the same names.
    target_beta
        The target as a reliability index.
    design_point
        The most probable failure point, or PMA's worst case, by variable and in its units.
    design_point_u
        The same point in standard normal space, in the order of declaration.
    importance
        Each variable's share of the scatter of the output at the design point; they sum to 1.
    standard_error
        Sampling error of `pf`.
    calls
        Model runs that this mode added in its latest analysis.
    """

    name: str
    method: Method
    status: Status
    message: str
    pf: float | None
    beta: float | None
    quantile: float | None
    margin: float | None
    target_beta: float | None
    design_point: dict[str, Array] | None
    design_point_u: Array | None
    importance: dict[str, Array] | None
    standard_error: float | None
    calls: Calls
    entries: tuple["ReliabilityResult", ...] = field(default=(), repr=False)
    _gradient_error: Callable[[], dict[str, Array]] | None = field(default=None, repr=False)

    def gradient_error(self) -> dict[str, Array] | None:
        """Return the sampling error of the partials of `pf`, by input, for a sampling method.

        This computes the partials, which may run the model.
        """
        return self._gradient_error() if self._gradient_error else None

    @property
    def converged(self) -> bool:
        """Whether the numbers can be used as they are."""
        return self.status.trusted

    def __str__(self) -> str:
        heading = f"{self.name}: {type(self.method).__name__}, {self.status}"
        names = ("pf", "standard_error", "beta", "target_beta", "quantile", "margin")
        figures = [f"{n} {getattr(self, n):.6g}" for n in names if getattr(self, n) is not None]
        lines = [
            heading + (f" ({self.message})" if self.message else ""),
            "  " + ", ".join(figures),
        ]
        if self.design_point and self.importance:
            rows = [
                (name if x.size == 1 else f"{name}[{i}]", x.flat[i], self.importance[name].flat[i])
                for name, x in self.design_point.items()
                for i in range(x.size)
            ]
            rows = sorted(rows, key=lambda row: -np.round(row[2], 6))[:_ROWS_SHOWN]
            width = max(len("variable"), *(len(row[0]) for row in rows))
            lines.append(f"  {'variable':<{width}}  design point  importance")
            lines += [f"  {name:<{width}}  {x:12.6g}  {share:10.1%}" for name, x, share in rows]
        return "\n".join(lines)
