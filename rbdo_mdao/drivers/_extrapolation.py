"""Whatever is analysed by its own method at each design, and extrapolated between designs."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.components.analysis._analysis import Analysis, BoundMoments
from rbdo_mdao.components.analysis._mode import Entry, Mode
from rbdo_mdao.components.analysis._snapshot import Snapshot
from rbdo_mdao.components.analysis._worst_cases import seen_by, with_rivals
from rbdo_mdao.optimization._local_model import LocalModel, Sample
from rbdo_mdao.reliability._estimate import Estimate, Value, WorstCase
from rbdo_mdao.reliability._limit_state import Response
from rbdo_mdao.reliability.moments._weighted import Moments
from rbdo_mdao.reliability.worst_case._cases import Cases

_SHARPNESS = 4000.0  # Two equal indices give a least one that is lower by 2e-4.

Wanted = dict[str, BoundMoments]


class Extrapolation:
    """A local model in p of each value of some analyses. A value that was never sampled is 0."""

    def __init__(self, analysis: Analysis) -> None:
        self.analysis = analysis
        self.forget()

    def forget(self) -> None:
        self.models: dict[Hashable, LocalModel] = {}
        #: The latest analyses, and the greatest sampling error of an index among them.
        self.latest: Snapshot | None = None
        self.noise = 0.0

    def analysed(self, response: Response, modes: list[Mode], moments: Wanted) -> Snapshot:
        return self.analysis.analyse(response, modes, moments)

    def sample(self, response: Response, modes: list[Mode], moments: Wanted) -> None:
        if self.latest and np.array_equal(self.latest.response.p, response.p):
            return
        true, self.latest, self.noise = self.analysed(response, modes, moments), None, 0.0
        for mode in modes:
            for entry, estimate in zip(mode.entries, true.estimates[mode.name], strict=True):
                self.learn(mode, entry, estimate, response)
                error = estimate.standard_error
                if error and estimate.beta.value < (entry.target or np.inf) + 1:
                    density = np.exp(-(estimate.beta.value**2) / 2) / np.sqrt(2 * np.pi)
                    self.noise = max(self.noise, error / max(density, error))
        for name, own in true.moments.items():
            for i, value in enumerate([*own.mean, *own.std]):
                self._learn((name, i), response, value)
        self.latest = true

    def learn(self, mode: Mode, entry: Entry, estimate: Estimate, response: Response) -> None:
        for case, each in enumerate(with_rivals(estimate)):
            for kind in ("index", "beta", "quantile"):
                if value := getattr(each, kind):
                    self._learn((entry.label, case, kind), seen_by(each, response), value)

    def estimate(self, entry: Entry, response: Response) -> Estimate:
        """Return it at the worst of the entry's cases, the corners between them rounded off."""
        cases, found = entry.memory.state(Cases).values, []
        for number, case in enumerate(cases or [response.of_unknowns(response.p)]):
            own = number if (entry.label, number, "index") in self.models else 0
            keys = ((entry.label, own, kind) for kind in ("index", "beta", "quantile"))
            index, beta, quantile = (self._at(key, response.given(case).p) for key in keys)
            worst = WorstCase(case) if cases else None
            found.append(Estimate(index, true_index=beta, quantile=quantile, worst=worst))
        first, *rivals = found = sorted(found, key=lambda each: each.index.value)
        if not (rivals and first.worst):
            return first
        odds = np.exp([_SHARPNESS * (first.index.value - each.index.value) for each in found])
        index = Value(
            first.index.value - np.log(odds.sum()) / _SHARPNESS,
            lambda: odds @ np.array([each.index.derivative() for each in found]) / odds.sum(),
        )
        return replace(first, index=index, worst=WorstCase(first.worst.case, (*rivals,)))

    def moments(self, name: str, response: Response) -> Moments:
        count = self.analysis.moments[name].rows.size
        values = [self._at((name, i), response.p) for i in range(2 * count)]
        return Moments(values[:count], values[count:])

    def _learn(self, key: Hashable, at: Response, value: Value) -> None:
        sample = Sample(at.p, value.value, np.nan_to_num(value.derivative()))
        if key in self.models:
            self.models[key].learn(sample, (0 * at.p, at.ranges))
        else:
            self.models[key] = LocalModel(sample, (0 * at.p, at.ranges))

    def _at(self, key: Hashable, p: Array) -> Value:
        found = self.models[key].at(p) if key in self.models else Sample(p, 0.0, 0 * p)
        return Value(found.value, lambda: found.gradient)
