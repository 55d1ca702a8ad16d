"""Moments to a stated tolerance, for the methods that do not give them."""

from dataclasses import dataclass, replace
from math import prod

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.reliability._limit_state import Response
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability.moments._rules import (
    FIRST_NODES,
    MOST_VARIABLES,
    REPLICATES,
    Grid,
    error_of_pairs,
    error_of_replicates,
    paired,
    replicates,
    sobol_set,
)
from rbdo_mdao.reliability.moments._weighted import Moments, outputs_at, weighted_moments

_FIRST_LENGTH = 64  # of each Sobol sequence
_MOST_NODES = 32  # on an axis; farther out in u they would only break the model
_GRID_SHARE = 0.4  # of the budget; an output that needs a larger grid is rough, and is sampled


@dataclass
class _Refinement:
    """The rule that was last needed. It never shrinks, so that an optimizer sees no jumps back."""

    counts: tuple[int, ...] = ()
    spent: int = 0  # on the first rules
    length: int = 0  # of the Sobol sequences, once the first rules have not sufficed


@dataclass(frozen=True)
class Quadrature:
    """Refines a rule until each mean and standard deviation is within `rtol` of the latter."""

    rtol: float
    max_calls: int

    def _moments(self, response: Response, rows: Indices, memory: Memory) -> Moments:
        if response.size > MOST_VARIABLES:
            raise ValueError(
                f"The default rule of add_moments takes at most {MOST_VARIABLES} random "
                f"variables, not {response.size}. Give it method=MonteCarlo()."
            )
        state = memory.state(_Refinement)
        if not state.length:
            first = self._on_grids if response.size in FIRST_NODES else self._on_pairs
            rule, error, state.spent = first(response, rows, state)
            if error <= self.rtol or self.max_calls - state.spent < REPLICATES * _FIRST_LENGTH:
                return self._judged(response, rows, rule, error)
            state.length = _FIRST_LENGTH
        return self._judged(response, rows, *self._on_sequences(response, rows, state))

    def _on_grids(
        self, response: Response, rows: Indices, state: _Refinement
    ) -> tuple[tuple[Array, Array], float, int]:
        spent, state.counts = 0, state.counts or (FIRST_NODES[response.size],) * response.size
        while True:
            grid = Grid(response, state.counts)
            rule, spent = grid.rule(), spent + prod(state.counts)
            errors = grid.errors(outputs_at(response, rows, rule[0], remember=True))
            pairs = zip(state.counts, errors > self.rtol / errors.size, strict=True)
            finer = tuple(count * 3 // 2 if coarse else count for count, coarse in pairs)
            affordable = spent + prod(finer) <= _GRID_SHARE * self.max_calls
            if errors.sum() <= self.rtol or max(finer) > _MOST_NODES or not affordable:
                return rule, float(errors.sum()), spent
            state.counts = finer

    def _on_pairs(
        self, response: Response, rows: Indices, state: _Refinement
    ) -> tuple[tuple[Array, Array], float, int]:
        rule = paired(half := sobol_set(response.size))
        y = outputs_at(response, rows, rule[0], remember=True)
        return rule, error_of_pairs(half, y), len(y)

    def _on_sequences(
        self, response: Response, rows: Indices, state: _Refinement
    ) -> tuple[tuple[Array, Array], float]:
        while True:
            rule = replicates(response.size, state.length)
            error = error_of_replicates(outputs_at(response, rows, rule[0], remember=True))
            if error <= self.rtol or 2 * len(rule[0]) > self.max_calls - state.spent:
                return rule, error
            state.length *= 2

    def _judged(
        self, response: Response, rows: Indices, rule: tuple[Array, Array], error: float
    ) -> Moments:
        moments = weighted_moments(response, rows, *rule)
        if error <= self.rtol:
            return moments
        return replace(
            moments,
            doubt=f"they may be off by {error:.1%} of the standard deviation, not rtol="
            f"{self.rtol:g}; raise max_calls or rtol of add_moments, or use GPCE",
        )
