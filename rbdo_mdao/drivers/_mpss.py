"""The multi-point single-step method: one polynomial surrogate for each subregion of designs."""

from dataclasses import replace
from typing import Any

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.components.analysis._analysis import Analysis
from rbdo_mdao.components.analysis._mode import Entry, Mode
from rbdo_mdao.components.analysis._snapshot import Snapshot
from rbdo_mdao.drivers._approximation import Approximation
from rbdo_mdao.drivers._extrapolation import Extrapolation, Wanted
from rbdo_mdao.drivers._sequential import SequentialDriver
from rbdo_mdao.reliability._estimate import Estimate, Status, Value
from rbdo_mdao.reliability._limit_state import Response
from rbdo_mdao.reliability._method import Method
from rbdo_mdao.reliability.methods._gpce import GPCE
from rbdo_mdao.reliability.methods._quantile import Quantile
from rbdo_mdao.reliability.methods._surrogate_method import SurrogateMethod
from rbdo_mdao.reliability.moments._weighted import Moments
from rbdo_mdao.reliability.surrogates._moments import surrogate_moments


class _Fitted(Approximation):
    """Every mode and moment is analysed on a surrogate."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.tracked, own = {}, self.analysis.modes
        self.modes = {name: replace(m, method=_fitted(m.method)) for name, m in own.items()}
        self.moments = {n: replace(m, method=_surrogate(m.method)) for n, m in self.moments.items()}
        self.extrapolation = _OnSurrogates(self.analysis, self.used)


class MPSSDriver(SequentialDriver):
    """Optimize on polynomial surrogates, without any derivative of the model.

    Each cycle fits a `GPCE` surrogate at the current design and optimizes on it, at no further run,
    inside a trust region. A mode or moment whose method fits no surrogate is analysed by ``GPCE()``
    while the driver runs, and so are the final outputs.

    It takes the options of `SAPDriver`; `move_limit` is the size of the first one.

    References
    ----------
    Lee and Rahman (2022), section 5.
    """

    _kind, _voiding = _Fitted, (Status.UNCONVERGED, Status.DOUBTFUL)

    def __init__(self, move_limit: float = 0.5, **kwargs: Any) -> None:
        super().__init__(move_limit=move_limit, **kwargs)


class _OnSurrogates(Extrapolation):
    """Answers from the surrogates of the last sample, under the law of the design asked for.

    A rough index there gets an additive correction of first order, which makes it agree with the
    full estimate in value and slope (Alexandrov and others 1998).
    """

    def __init__(self, analysis: Analysis, used: set[str]) -> None:
        super().__init__(analysis)
        self._used = used
        self._corrections: dict[str, tuple[Mode, Array, float, Array]] = {}

    def analysed(self, response: Response, modes: list[Mode], moments: Wanted) -> Snapshot:
        snapshot = super().analysed(response, modes, moments)
        for mode in (m for m in modes if not m.is_quantile):
            own, method = snapshot.estimates[mode.name], _surrogate(mode.method)
            if "quantile" in self.analysis.modes[mode.name].outputs:
                for i, entry in enumerate(mode.entries):
                    own[i] = replace(own[i], quantile=method._quantile(entry.task(response)))
        return snapshot

    def learn(self, mode: Mode, entry: Entry, estimate: Estimate, response: Response) -> None:
        if mode.is_quantile:
            return super().learn(mode, entry, estimate, response)
        full, rough = estimate.index, _rough_indices(mode, entry, response)[0]
        tilt = np.zeros(response.p.size)
        if (entry.target is None or abs(full.value - entry.target) < 1) and not mode.guarded:
            tilt = np.nan_to_num(full.derivative() - rough.derivative())
        self._corrections[entry.label] = mode, response.p, full.value - rough.value, tilt

    def estimate(self, entry: Entry, response: Response) -> Estimate:
        if entry.label not in self._corrections:
            return super().estimate(entry, response)
        mode, centre, offset, tilt = self._corrections[entry.label]
        correction = Value(offset + float(tilt @ (response.p - centre)), lambda: tilt)
        index, *members = (each + correction for each in _rough_indices(mode, entry, response))
        wanted = f"{mode.name}:quantile" in self._used
        quantile = _surrogate(mode.method)._quantile(entry.task(response)) if wanted else None
        return Estimate(index, quantile=quantile, members=(*members,))

    def moments(self, name: str, response: Response) -> Moments:
        if (name, 0) not in self.models:
            return super().moments(name, response)
        of = self.analysis.moments[name]
        return surrogate_moments(_surrogate(of.method)._response(response, of.memory), of.rows)


def _rough_indices(mode: Mode, entry: Entry, response: Response) -> list[Value]:
    """Return an entry's rough index, and after it those of the members that are held to its target.

    Such a union follows its worst member, so every member gets the same allowance for the others.
    """
    method, task = _surrogate(mode.method), entry.task(response)
    if not mode.guarded or not (members := method._rough_members(task)):
        return [method._rough_index(task)]
    return [min(members, key=lambda member: member.value), *members]


def _fitted(method: Method) -> Method:
    return Quantile(_surrogate(method.by)) if isinstance(method, Quantile) else _surrogate(method)


def _surrogate(method: object) -> SurrogateMethod:
    return method if isinstance(method, SurrogateMethod) else GPCE()
