"""The record that `result` returns."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from html import escape

import numpy as np

from rbdo_mdao._arrays import Array, Layout
from rbdo_mdao._table import Table
from rbdo_mdao.evaluation._evaluator import Calls
from rbdo_mdao.protocols import Method
from rbdo_mdao.reliability._estimate import Status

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
    safety_factors
        By variable, the design point over the mean for a load, and the mean over it for a
        resistance. NaN where the two differ in sign.
    worst_case
        The values of the intervals and of the fitted parameters to which all the figures belong.
    confidence, pf_at_confidence, pf_best_estimate
        With a confidence: pf with it, and with every fit at its best estimate. Both rest on the
        verified probability if there is one, and the second on the model as learnt from past runs.
    worth_of_tests
        By fitted variable, how much the objective would gain from twice as many tests with the
        same outcome. Only this package's drivers give it.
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
    safety_factors: dict[str, Array] | None = None
    worst_case: dict[str, Array] | None = None
    confidence: float | None = None
    pf_at_confidence: float | None = None
    worth_of_tests: dict[str, float] | None = None
    entries: tuple["ReliabilityResult", ...] = field(default=(), repr=False)
    _best_estimate: Callable[[], float | None] = field(default=lambda: None, repr=False)
    _gradient_error: Callable[[], dict[str, Array]] | None = field(default=None, repr=False)

    def gradient_error(self) -> dict[str, Array] | None:
        """Return the sampling error of the partials of `pf`, by input, for a sampling method.

        This computes the partials, which may run the model.
        """
        return self._gradient_error() if self._gradient_error else None

    @property
    def pf_best_estimate(self) -> float | None:
        return self._best_estimate()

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
            *self._of_unknowns(),
        ]

    def _of_unknowns(self) -> Iterator[str]:
        if self.confidence and self.pf_at_confidence is not None:
            best = self.pf_best_estimate
            yield (
                f"pf is {self.pf_at_confidence:.3g} with {100 * self.confidence:g}% confidence"
                + ("" if best is None else f", and about {best:.2g} at the best estimate")
            )
        if self.worst_case:
            layout = Layout({name: value.shape for name, value in self.worst_case.items()})
            yield f"worst case: {layout.describe(layout.pack(self.worst_case), digits=6)}"
        for name, gain in (self.worth_of_tests or {}).items():
            yield f"twice the tests of {name!r} would gain about {gain:.3g} in the objective"

    def _tables(self) -> list[Table]:
        ranked = self.ranked_variables()
        factors = {
            name if own.size == 1 else f"{name}[{i}]": "-" if np.isnan(factor) else f"{factor:.3f}"
            for name, own in (self.safety_factors or {}).items()
            for i, factor in enumerate(own.flat)
        }
        rows = [
            (name, f"{x:.6g}", f"{share:.1%}", factors.get(name, "-"))
            for name, x, share in ranked[:_ROWS_SHOWN]
        ]
        more = [f"and {len(ranked) - len(rows)} more"] if len(ranked) > len(rows) else []
        return (
            [Table(("variable", "design point", "importance", "safety factor"), rows, more)]
            if rows
            else []
        )
