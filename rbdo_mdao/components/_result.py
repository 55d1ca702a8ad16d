"""The record that `result` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from html import escape

from rbdo_mdao._arrays import Array
from rbdo_mdao._table import Table
from rbdo_mdao.evaluation._evaluator import Calls
from rbdo_mdao.reliability._estimate import Status
from rbdo_mdao.reliability._method import Method

_ROWS_SHOWN = 12


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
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

    def ranked_variables(self) -> list[tuple[str, float, float]]:
        """Return each variable's name, design point and importance, the most important first."""
        if not (self.design_point and self.importance):
            return []
        rows = [
            (name if x.size == 1 else f"{name}[{i}]", x.flat[i], self.importance[name].flat[i])
            for name, x in self.design_point.items()
            for i in range(x.size)
        ]
        return sorted(rows, key=lambda row: -round(row[2], 6))

    def __repr__(self) -> str:
        return "\n".join([*self._heading(), *map(str, self._tables())])

    def _repr_html_(self) -> str:
        heading = "".join(f"<p>{escape(line)}</p>" for line in self._heading())
        return heading + "".join(table.html() for table in self._tables())

    def _heading(self) -> list[str]:
        names = ("pf", "standard_error", "beta", "target_beta", "quantile", "margin")
        figures = [f"{n} {getattr(self, n):.6g}" for n in names if getattr(self, n) is not None]
        remark = f" ({self.message})" if self.message else ""
        return [
            f"{self.name}: {type(self.method).__name__}, {self.status}{remark}",
            ", ".join(figures),
        ]

    def _tables(self) -> list[Table]:
        ranked = self.ranked_variables()
        rows = [(name, f"{x:.6g}", f"{share:.1%}") for name, x, share in ranked[:_ROWS_SHOWN]]
        more = [f"and {len(ranked) - len(rows)} more"] if len(ranked) > len(rows) else []
        return [Table(("variable", "design point", "importance"), rows, more)] if rows else []
