"""The multi-point single-step method: one polynomial surrogate for each subregion of designs."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.components._analysis import Analysis
from rbdo_mdao.components._mode import Entry, Mode
from rbdo_mdao.components._snapshot import Snapshot
from rbdo_mdao.drivers._plan import Plan
from rbdo_mdao.drivers._sequential import SequentialDriver
from rbdo_mdao.drivers._space import Responses
from rbdo_mdao.drivers._subproblem import Solution, Subproblem
from rbdo_mdao.drivers._subregions import GOLDEN, Subregions
from rbdo_mdao.drivers._usage import Usage
from rbdo_mdao.reliability._estimate import Estimate, Status, Value
from rbdo_mdao.reliability._limit_state import Response
from rbdo_mdao.reliability.methods._gpce import GPCE
from rbdo_mdao.reliability.methods._quantile import Quantile
from rbdo_mdao.reliability.methods._surrogate_method import SurrogateMethod
from rbdo_mdao.reliability.surrogates._moments import surrogate_moments

_LOST = 2.0  # After a step that adds this to the shortfall, going back is better than going on.
_RETREATS = 3


class MPSSDriver(SequentialDriver):
    """Optimize on polynomial surrogates, without any derivative of the model.

    Each cycle fits a `GPCE` surrogate at the current design and optimizes on it, at no further run,
    inside a subregion that grows while the surrogates predict well and shrinks when they do not. A
    mode or moment whose method fits no surrogate is analysed by ``GPCE()`` while the driver runs,
    and so are the final outputs.

    It takes the options of `SAPDriver`; `move_limit` is the size of the first subregion.

    References
    ----------
    Lee and Rahman (2022), section 5.
    """

    _move_limits = Subregions
    _inner_tol = 0.1
    _limits: Subregions

    def __init__(self, move_limit: float = 0.5, **kwargs: Any) -> None:
        super().__init__(move_limit=move_limit, **kwargs)

    def _new_plan(self, analysis: Analysis, usage: Usage) -> Plan:
        return _SurrogatePlan(analysis, usage)

    def _solve(self) -> str:
        self._predicted: Solution | None = None
        self._before: tuple[Array, float] | None = None  # The last design, and its shortfall.
        return super()._solve()

    def _optimize(self, problem: Subproblem) -> Solution:
        self._predicted = super()._optimize(problem)
        return self._predicted

    def _refresh_or_retreat(self, runnable: Array | None) -> Responses:
        here = super()._refresh_or_retreat(runnable)
        if self._predicted is not None and np.array_equal(self._predicted.x, self._x):
            self._limits.resize(self._predicted.responses.inequalities, here.inequalities)
        for _ in range(_RETREATS):  # Step 8
            if self._before is None or self.history[-1].worst_margin > self._before[1] - _LOST:
                break
            self._limits.retreat(self._before[0], self._x)
            self._x = self._before[0] / GOLDEN + (1 - 1 / GOLDEN) * self._x
            here = super()._refresh_or_retreat(self._before[0])
        self._before = self._x, min(self.history[-1].worst_margin, 0.0)
        return here


class _SurrogatePlan(Plan):
    """Answers from the surrogates of the last refresh, under the law of the design asked for."""

    _voiding = (Status.UNCONVERGED, Status.DOUBTFUL)

    def __init__(self, analysis: Analysis, usage: Usage) -> None:
        super().__init__(analysis, usage, tracker=None)
        self._corrections: dict[str, tuple[Array, float, Array]] = {}
        self._entries = {e.label: (mode, e) for mode in self._in_full for e in mode.entries}

    def _working(self, mode: Mode) -> Mode:
        if isinstance(mode.method, Quantile):
            return replace(mode, method=Quantile(_fitted(mode.method.by)))
        return replace(mode, method=_fitted(mode.method))

    def _analysed(
        self, response: Response, modes: list[Mode], moments: Collection[str]
    ) -> Snapshot:
        snapshot = self.analysis.analyse(response, map(self._working, modes), ())
        for name in moments:
            of = self.analysis.moments[name]
            snapshot.moments[name] = _fitted(of.method)._moments(response, of.rows, of.memory)
        return snapshot

    def _refresh(self, response: Response) -> None:
        """Refit, and make each rough index agree in value and slope with the full estimate."""
        true = self._analysed(response, self._in_full, self._used_moments)
        for mode in self._in_full:
            for entry, estimate in zip(mode.entries, true.estimates[mode.name], strict=True):
                if mode.is_quantile:
                    self._extrapolated[entry.label].learn(response, estimate)
                    continue
                full, rough = estimate.index, _rough_indices(mode, entry, response)[0]
                tilt = np.zeros(response.p.size)
                near = entry.target is None or abs(full.value - entry.target) < 1
                if near and not mode.guarded:
                    tilt = np.nan_to_num(full.derivative() - rough.derivative())
                self._corrections[entry.label] = response.p, full.value - rough.value, tilt

    def _frozen(self, response: Response) -> Snapshot:
        snapshot = super()._frozen(response)
        for name in self._used_moments:
            of = self.analysis.moments[name]
            on_surrogate = _fitted(of.method)._response(response, of.memory)
            snapshot.moments[name] = surrogate_moments(on_surrogate, of.rows)
        return snapshot

    def _frozen_estimate(self, entry: Entry, response: Response) -> Estimate:
        if entry.label not in self._corrections:
            return super()._frozen_estimate(entry, response)
        mode, task = self._entries[entry.label][0], entry.task(response)
        method, (centre, offset, tilt) = _fitted(mode.method), self._corrections[entry.label]
        correction = Value(offset + float(tilt @ (response.p - centre)), lambda: tilt)
        index, *members = (each + correction for each in _rough_indices(mode, entry, response))
        wanted = f"{mode.name}:quantile" in self.used
        quantile = method._quantile(task) if wanted else index.affine(0.0, 0.0)
        return self._with_reserve(entry, Estimate(index, quantile=quantile, members=(*members,)))

    def _checked(self, response: Response) -> Snapshot:
        modes = list(self.analysis.modes.values())
        snapshot = self._analysed(response, modes, self.analysis.moments)
        for mode in modes:
            if "quantile" in mode.outputs and not mode.is_quantile:
                pairs = zip(mode.entries, snapshot.estimates[mode.name], strict=True)
                snapshot.estimates[mode.name] = [
                    replace(estimate, quantile=_fitted(mode.method)._quantile(entry.task(response)))
                    for entry, estimate in pairs
                ]
        return snapshot

    def learn_from_check(self) -> None:
        """The next refresh starts from the same surrogates, so there is nothing to learn."""


def _rough_indices(mode: Mode, entry: Entry, response: Response) -> list[Value]:
    """Return an entry's rough index, and after it those of the members that are held to its target.

    Such a union follows its worst member, so every member gets the same allowance for the others.
    """
    method, task = _fitted(mode.method), entry.task(response)
    if not mode.guarded or not (members := method._rough_members(task)):
        return [method._rough_index(task)]
    return [min(members, key=lambda member: member.value), *members]


def _fitted(method: object) -> SurrogateMethod:
    return method if isinstance(method, SurrogateMethod) else GPCE()
