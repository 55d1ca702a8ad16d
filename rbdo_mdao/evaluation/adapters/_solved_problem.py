"""A Problem in which some design variables are solved for, so that some equalities hold."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np
from openmdao.utils.units import unit_conversion
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.evaluation import _openmdao_private as private
from rbdo_mdao.evaluation._failures import failure_reason
from rbdo_mdao.evaluation._model import DEFAULT_STEP, BoundModel, Request, Solve
from rbdo_mdao.evaluation.adapters._inner_problem import InnerProblem, Options, State
from rbdo_mdao.evaluation.adapters._newton import (
    NotSolvedError,
    Root,
    SparseJacobian,
    factorized,
    newton,
)
from rbdo_mdao.evaluation.adapters._openmdao_factory import Built
from rbdo_mdao.evaluation.adapters._optimization import Quantity

_SOLUTIONS_KEPT = 16
_MET = 1e-4  # of a residual's size; loose, since the corrections decide the accuracy


@dataclass(frozen=True)
class _Solution:
    inputs: Array
    state: State
    root: Root
    #: Where its build began. The state of another build may hold other constants.
    start: State


class SolvedProblem(InnerProblem):
    """With the unknowns s and the residuals r, each run solves r(x, s) = 0 and returns y(x, s)."""

    def __init__(
        self,
        built: Built,
        options: Options,
        inputs: Sequence[Request],
        outputs: Sequence[Request],
        solve: Solve,
    ) -> None:
        super().__init__(built, options, inputs, outputs)
        self._unknowns, self._equations = self._optimization.solved(solve)
        self._s, self._r = self._positions(self._unknowns), self._positions(self._equations)
        # Of an array that is random in part, the solve may set the other entries.
        own = self.layout.unpack(self._in.positions[0]).values()
        taken = np.concatenate([self._s[:0], *map(Request.meant, inputs, own)])
        for unknown in self._unknowns:
            if np.isin(self._positions([unknown]), taken).any():
                raise ValueError(
                    f"{unknown.name!r} is solved for, so it cannot also be random or a parameter."
                )
        self._wanted = np.concatenate([self._as_stored(q, q.lower) for q in self._equations])
        ends = [self._as_stored(q, q.lower + 1 / abs(q.scaler)) for q in self._equations]
        #: The size of each residual: its unit in the driver's scaling, or more at the guess.
        self._units = abs(np.concatenate(ends) - self._wanted)
        self._guess = self._vector[self._s].copy()
        self._starts = np.cumsum([0] + [each.entries.size for each in self._unknowns])
        self._solutions: deque[_Solution] = deque(maxlen=_SOLUTIONS_KEPT)
        self._differencing = self.derivatives == "fd"
        self._from_products, self._from_differences = SparseJacobian(1e-7), SparseJacobian(1e-3)

    def carry_on_from(self, other: BoundModel) -> None:
        super().carry_on_from(other)
        if isinstance(other, SolvedProblem):
            self._solutions, self._units = other._solutions, other._units

    def _solve(self, values: Array) -> None:
        try:
            self._solutions.append(self._solution(values[0]))
        except NotSolvedError as error:
            names = ", ".join(repr(each.name) for each in self._equations[:5])
            raise NotSolvedError(f"solve_for could not meet {names}: {error}") from None

    def _solution(self, inputs: Array) -> _Solution:
        """Start from the nearest solution, or failing that from the user's guess."""
        if self._solutions:
            known = np.array([each.inputs for each in self._solutions])
            spread = np.ptp(np.vstack([known, inputs]), axis=0)
            distances = np.sum(((known - inputs) / np.where(spread, spread, 1.0)) ** 2, axis=1)
            nearest = self._solutions[int(np.argmin(distances))]
            state = nearest.state if nearest.start is self._initial else self._initial
            try:
                return self._newton(inputs, state, nearest.root.s, nearest.root.factors)
            except NotSolvedError:
                pass
        try:
            return self._newton(inputs, self._initial, self._guess, None)
        except NotSolvedError:
            if self._solutions or self._differencing or self.derivatives == "model":
                raise
        # No solve has yet succeeded, so it may be the model's derivatives that are at fault.
        self._differencing = True
        try:
            return self._newton(inputs, self._initial, self._guess, None)
        except NotSolvedError:
            self._differencing = False
            raise

    def _newton(self, inputs: Array, state: State, s: Array, factors: SuperLU | None) -> _Solution:
        residual = partial(self._residual, inputs, state)

        def factorize(s: Array) -> SuperLU:
            if self._differencing:
                return factorized(self._differences(residual, s))
            with InnerProblem._linearized(self) as product:
                return factorized(self._slopes(product))

        root = newton(residual, factorize, self._size, s, factors)
        if not np.array_equal(self._vector[self._s], root.s):
            residual(root.s)
        # A wrong derivative can make a correction look small, so the residuals have a say too.
        if not (abs(self._vector[self._r] - self._wanted) <= _MET * self._units).all():
            raise NotSolvedError("Newton's method stops where they do not hold")
        return _Solution(inputs, self._state(), root, self._initial)

    def _residual(self, inputs: Array, state: State, s: Array) -> Array:
        self.passes += 1
        try:
            self._execute(state, np.r_[self._in.positions[0], self._s], np.r_[inputs, s])
        except Exception as error:
            if failure_reason(error) is None:
                raise
            return np.full(s.size, np.nan)
        r = self._vector[self._r] - self._wanted
        if np.array_equal(s, self._guess):
            self._units = np.fmax(self._units, abs(r))
        return r

    def _size(self, s: Array) -> Array:
        """Return the greatest size within each array, here or in the guess; else of them all."""
        sizes = np.maximum.reduceat(np.maximum(abs(s), abs(self._guess)), self._starts[:-1])
        # An unknown whose solution is zero would never look converged by its own size.
        unguessed = ~np.logical_or.reduceat(self._guess != 0, self._starts[:-1])
        least = 1e-3 * (sizes.max() or 1.0) * unguessed
        return np.repeat(np.maximum(sizes, least), np.diff(self._starts))

    def _slopes(self, product: private.Product) -> sparse.csc_array:
        """Return dr/ds from the model's own derivatives."""
        if self._mode == "rev":
            transposed = self._from_products(
                lambda seeds: product("rev", self._r, seeds, self._s), np.ones(self._r.size)
            )
            return sparse.csc_array(transposed.T)
        size = self._size(self._vector[self._s])
        return self._from_products(lambda seeds: product("fwd", self._s, seeds, self._r), size)

    def _differences(self, residual: Callable[[Array], Array], s: Array) -> sparse.csc_array:
        here, step = self._vector[self._r] - self._wanted, self.step or DEFAULT_STEP

        def product(seeds: Array) -> Array:
            return np.array([residual(s + step * seed) - here for seed in seeds]) / step

        return self._from_differences(product, self._size(s))

    @contextmanager
    def _linearized(self) -> Iterator[private.Product]:
        """Yield products of dy/dx - dy/ds (dr/ds)^-1 dr/dx, by two linear solves each."""
        if self._differencing:
            raise RuntimeError("they do not solve the equalities, though differences do")

        def through(mode: str, seeded: Indices, seeds: Iterable[Array], read: Indices) -> Array:
            first, then = (self._r, self._s) if mode == "fwd" else (self._s, self._r)
            direct = product(mode, seeded, seeds, np.r_[read, first])
            moves = -factors.solve(direct[:, read.size :].T, "N" if mode == "fwd" else "T")
            return direct[:, : read.size] + product(mode, then, moves.T, read)

        with super()._linearized() as product:
            factors = factorized(self._slopes(product))
            yield through

    def _as_stored(self, quantity: Quantity, values: Array) -> Array:
        held = (private.source_metadata(self._model, quantity.source) or {})["units"]
        factor, offset = unit_conversion(quantity.units, held) if quantity.units else (1.0, 0.0)
        return (values + offset) * factor
