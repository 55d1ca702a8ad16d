"""A driver's Problem, with approximations in place of its analyses, as the design loop sees it."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from types import SimpleNamespace

import numpy as np
import openmdao.api as om
from numpy.typing import NDArray
from openmdao.core.driver import Driver
from scipy import sparse

from rbdo_mdao._arrays import Array
from rbdo_mdao._errors import BudgetEndedError
from rbdo_mdao.components.systems._lookup import margin_constraints, reliability_comps
from rbdo_mdao.drivers._approximation import Approximation
from rbdo_mdao.drivers._chain import Chain
from rbdo_mdao.drivers._space import DesignSpace, scaler_of_objective
from rbdo_mdao.evaluation import _openmdao_private as private
from rbdo_mdao.optimization._scenario_set import RESERVE
from rbdo_mdao.optimization._subproblem import Rows, ScaledProblem, Step

# Noise feigns a fall of about this many roots of its ratio to the scatter, and of at most this.
_NOISY_FALL, _MOST_NOISY_FALL = 0.03, 3e-3


class DesignProblem:
    """A group's margin of a mode that has scenarios gives way to a constraint for each of them.

    `record` runs the model at a design as a recorded case, and is told whether that ends a cycle.
    """

    def __init__(
        self, driver: Driver, parts: list[Approximation], record: Callable[[Array, bool], None]
    ) -> None:
        prob, space = private.driver_problem(driver), DesignSpace(driver)
        chains = [Chain(driver, space, comp) for comp in reliability_comps(prob)]
        for part, chain in zip(parts, chains, strict=True):
            part.analysis.move_within(chain.ranges)
        space.run(space.box.start)
        #: Those that the design reaches.
        self.parts, self._record = [part for part in parts if part.response], record
        margins, tracked = margin_constraints(prob), {p.analysis: p.tracked for p in self.parts}
        replaced = {
            name: (analysis, mode)
            for name, (analysis, mode) in margins.items()
            if mode.name in tracked.get(analysis, ())
            and name.endswith((f"{mode.name}:margin", f"{mode.name}:each:margin"))
        }
        self.space, self._margins = DesignSpace(driver, replaced), [*margins]
        self._scaler = abs(scaler_of_objective(driver))
        own = reversed(replaced.items())
        self._names = {(a, e.label): name for name, (a, mode) in own for e in mode.entries}
        wanted = {analysis for analysis, _ in replaced.values()}
        self._chains = {p: c for p, c in zip(parts, chains, strict=True) if p.analysis in wanted}
        self.forget()

    def forget(self) -> None:
        """Say that the approximations have changed."""
        self._x: Array | None = None
        self._slopes: tuple[Array, sparse.csr_array] | None = None
        #: For each analysis, the name of the constraint that each row replaces, if any.
        self._taken: dict[Approximation, NDArray[np.str_]] = {}
        for part, own in ((part, part.exchange) for part in self._chains if part.exchange):
            names = [self._names.get((part.analysis, each.label), "") for each in own.targets]
            self._taken[part] = np.array(names)[own.set.targets]

    def rows(self) -> Rows:
        ordinary, exchanges = self.space.rows(), [p.exchange for p in self._taken if p.exchange]
        names = self._joined(ordinary.names, [*self._taken.values()])
        more = 0, names.size - ordinary.names.size
        return Rows(
            names,
            np.pad(ordinary.equality, more),
            np.pad(ordinary.linear, more),
            np.where(np.isin(names, self._margins), RESERVE / 2, np.inf),
            self._joined(ordinary.errors, [each.errors for each in exchanges]),
            self._joined(ordinary.rates, [each.set.rates for each in exchanges]),
        )

    def values(self, x: Array) -> tuple[float, Array] | None:
        if self._x is None or not np.array_equal(x, self._x):
            self._x, self._values, self._slopes = None, None, None
            with suppress(om.AnalysisError):
                self.space.run(x)
                objective, ordinary = self.space.values(x)
                found = self._joined(ordinary, [part.rows[0] for part in self._taken])
                self._values = (objective, found) if np.isfinite(objective + found.sum()) else None
            self._x = x.copy()
        return self._values

    def derivatives(self, x: Array) -> tuple[Array, sparse.csr_array] | None:
        if self.values(x) and self._slopes is None:
            with suppress(om.AnalysisError):
                gradient, ordinary = self.space.derivatives(x)
                own = [(self._chains[p], p.rows[1]()[n != ""]) for p, n in self._taken.items()]
                found = sparse.vstack([ordinary, *(c.applied(s) for c, s in own)], format="csr")
                if np.isfinite(gradient.sum() + found.sum()):
                    self._slopes = gradient, found
        return self._slopes

    def begin(self, x: Array) -> None:
        """Sample a design, where a failure is an error."""
        self.space.run(x)  # This shows each approximation its design.
        for part, response in [(part, part.response) for part in self.parts if part.response]:
            part.sample(response)
        self.forget()
        self._record(x, True)

    def sample(self, x: Array) -> bool:
        with suppress(om.AnalysisError):
            self.begin(x)
            return self.derivatives(x) is not None
        return False

    def restart(self) -> None:
        for part in self.parts:
            part.restart()
        self.forget()

    def noise(self) -> float:
        ratio = max((part.noise() for part in self.parts), default=0.0)
        return min(_NOISY_FALL * ratio**0.5, _MOST_NOISY_FALL)

    def check(self, x: Array, scaled: ScaledProblem | None) -> bool:
        """Run the true analyses at a design, and return whether every constraint holds there."""
        self.forget()
        with ExitStack() as stack:
            for part in self.parts:
                part.true = None
                truth = SimpleNamespace(answers=part.truth, nominal=part.nominal_model.checked)
                stack.enter_context(part.analysis.answered_by(truth))
            self._record(x, False)
        rows = self.space.values(x)[1]
        allowed = 2 * (scaled.tolerances * scaled.scales)[: rows.size] if scaled else 0.0
        targets = ((p.analysis, *each) for p in self._chains for each in p.targets())
        own = [margin for a, entry, margin, _ in targets if (a, entry.label) in self._names]
        shortfalls = np.where(self.space.rows().equality, abs(rows), -rows)
        return bool((shortfalls <= allowed).all()) and min(own, default=0.0) >= 0

    def note_worth_of_tests(self, at: ScaledProblem, solve: Callable[..., Step]) -> None:
        """Solve again as if each fit had twice the data, at no run, and note the gain."""
        for part, p in [(part, part.response.p) for part in self.parts if part.response]:
            part.analysis.worth_of_tests = p, (gains := dict[str, float]())
            for number, fit in enumerate(part.analysis.unknowns.fits):
                with ExitStack() as undo, suppress(BudgetEndedError, FloatingPointError):
                    for each in self.parts:
                        undo.enter_context(each.analysis.evaluator.allowing(0))
                    part.double_tests(number, undo)
                    self.forget()
                    own = ScaledProblem(self, at.x, at.size)
                    if (step := solve(own, self.space.box.around(at.x, 0.5))).optimal:
                        gain = max(at.objective - own.objective - own.unit * step.objective, 0.0)
                        gains |= dict.fromkeys(fit.variables, gain / self._scaler)

    def _joined(self, ordinary: np.ndarray, own: list[np.ndarray]) -> np.ndarray:
        taken = zip(own, self._taken.values(), strict=True)
        return np.concatenate([ordinary, *(rows[names != ""] for rows, names in taken)])
