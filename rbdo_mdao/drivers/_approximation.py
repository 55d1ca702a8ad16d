"""What answers in place of one analysis while a driver runs."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import numpy as np
import openmdao.api as om

from rbdo_mdao.components.analysis._analysis import BoundMoments
from rbdo_mdao.components.analysis._mode import Entry, Mode
from rbdo_mdao.components.analysis._nominal import Nominal
from rbdo_mdao.components.analysis._snapshot import Snapshot
from rbdo_mdao.components.analysis._worst_cases import with_rivals
from rbdo_mdao.components.systems._reliability_comp import ReliabilityComp
from rbdo_mdao.drivers._extrapolation import Extrapolation
from rbdo_mdao.drivers._tracking import can_track, estimate_of, exchange_for, hand_over
from rbdo_mdao.drivers._usage import usage_of
from rbdo_mdao.optimization._audit import follows_hidden
from rbdo_mdao.optimization._exchange import Exchange, Strategy
from rbdo_mdao.optimization._scenario_set import RESERVE, least
from rbdo_mdao.reliability._estimate import Estimate
from rbdo_mdao.reliability._limit_state import Response
from rbdo_mdao.reliability.first_order._screening import FEW_ENTRIES
from rbdo_mdao.reliability.methods._quantile import FIRST_ORDER
from rbdo_mdao.reliability.worst_case._cases import Cases

#: A target with a margin below this limits the design.
ACTIVE = 2e-3
_FITTED = 2e-5  # The noise that a fitted validity boundary, or a sampled union, amounts to.


class Approximation:
    """A first-order target has a scenario set, and a study's nominal outputs have local models.

    Whatever else the driver sees, such as a mode with a finer method or a mean, is analysed in full
    at each design and extrapolated. The rest waits for the final design.
    """

    #: A method's own margin below this gives way to the approximate one.
    _overruled = -np.inf

    def __init__(self, comp: ReliabilityComp, prob: om.Problem, strategy: Strategy) -> None:
        self.analysis = analysis = comp._current_analysis()
        (self.used, self.nominal_model), self._strategy = usage_of(comp, prob), strategy
        #: The latest answers given, whether approximate or true, and the latest true ones.
        self.latest: Snapshot | None = analysis.latest if self.used else None
        self.true: Snapshot | None = None
        #: The correction of each target: by how much its working index exceeds its own.
        self.offsets: dict[str, float] = defaultdict(float)
        self.exchange: Exchange | None = None
        self.extrapolation = Extrapolation(analysis)
        only_target = (m for m in analysis.modes.values() if self._needs(m) == {"index"})
        self.tracked = {mode.name: mode for mode in only_target if can_track(mode)}
        #: As they are analysed, which may be by other methods than their own.
        self.modes = analysis.modes | {n: _loosened(m) for n, m in self.tracked.items()}
        self.moments = dict(analysis.moments)
        #: The design that was last asked about. There is none if OpenMDAO runs the analysis
        #: outside the optimization, as no design variable reaches it.
        self.response: Response | None = None

    @property
    def used_moments(self) -> dict[str, BoundMoments]:
        return {n: of for n, of in self.moments.items() if {f"{n}:mean", f"{n}:std"} & self.used}

    def extrapolated(self) -> list[Mode]:
        return [m for n, m in self.modes.items() if self._needs(m) and n not in self.tracked]

    def answers(self, response: Response) -> Snapshot:
        self._move_to(response)
        found, own = Snapshot(response), self.extrapolation
        if exchange := self.exchange:
            self.rows = values, slopes = exchange.set.at(response)
            rows = values, slopes, least(values, exchange.set.targets)
        for name, mode in self.modes.items():
            found.estimates[name] = [
                estimate_of(exchange, mode, entry.label, rows)
                if exchange and name in self.tracked
                else own.estimate(entry, response).lowered(self.offsets[entry.label] + RESERVE)
                for entry in mode.entries
            ]
        found.moments.update({name: own.moments(name, response) for name in self.moments})
        self.latest = self._corrected(found)
        return self.latest

    def nominal(self, response: Response) -> Nominal:
        self._move_to(response)
        return self.nominal_model.at(response)

    def sample(self, response: Response) -> None:
        own = (each for each in (self.nominal_model, self.exchange) if each)
        response.evaluator.together(partial(each.sample, response) for each in own)
        self.extrapolation.sample(response, self.extrapolated(), self.used_moments)

    def restart(self) -> None:
        assert self.response is not None
        own, models = self.exchange and self.exchange.set, [*self.extrapolation.models.values()]
        for each in own.scenarios if own else ():
            models.append(each.model)
            if (each.anchor != each.model.latest.x).any() and each.side.scenarios[1:]:
                each.side.scenarios.remove(each)  # No run can refute a branch that is hidden.
        for model in models:
            model.restart()
        u = own.u[np.argmin(own.here[: len(own.u)])] if own else np.zeros(self.response.size)
        rows = [o for _, o in self.analysis.nominal.values()]
        rows += [mode.limits.rows for mode in self.modes.values()]
        _ = rows and self.response.finds_more_noise(u, np.concatenate(rows))

    def noise(self) -> float:
        """Return the typical noise of the outputs that have any, as a share of their scatter."""
        gauge, own = self.analysis.evaluator.noise, self.exchange
        ratio = gauge.ratio(np.flatnonzero(gauge.levels)) if gauge.is_noisy else 0.0
        fitted = own is not None and (own.set.shares.any() or not all(s.memory for s in own.sides))
        return max(ratio, self.extrapolation.noise**2, _FITTED * bool(fitted))

    def random_margin(self, label: str, otherwise: float) -> float:
        """Return the margin of an entry's scenarios, if any, but for those that do not scatter."""
        if (own := self.exchange) is None or label not in own.numbers:
            return otherwise
        return float(own.set.here[own.rows_of(label) & own.set.random].min(initial=np.inf))

    def targets(self) -> Iterator[tuple[Entry, float, Estimate]]:
        """Yield each entry that has a target, with its latest margin and estimate."""
        for name, estimates in self.latest.estimates.items() if self.latest else ():
            for entry, estimate in zip(self.analysis.modes[name].entries, estimates, strict=True):
                if entry.target is not None:
                    yield entry, estimate.index.value - entry.target, estimate

    def truth(self, response: Response) -> Snapshot:
        """Return every mode's own analysis, with the approximate margin where that is better."""
        if self.true and self.true.response is response:
            return self.true
        before = self.answers(response).estimates  # First, as the analyses may move the cases.
        if self.exchange:
            hand_over(self.exchange)
        true = self.extrapolation.analysed(response, [*self.modes.values()], self.moments)
        for name, estimates in true.estimates.items():
            for i, (entry, own) in enumerate(zip(self.modes[name].entries, estimates, strict=True)):
                if entry.target is not None and own.index.value - entry.target < self._overruled:
                    better = before[name][i].lowered(-RESERVE / 2)
                    own = replace(own, index=better.index, true_index=own.beta)
                    estimates[i] = replace(own, members=better.members)
        self.latest = self.true = self._corrected(true)
        return true

    def correct(self) -> bool:
        """Take up what the true analyses show, and return whether they agreed as it was."""
        if (exchange := self.exchange) is None:
            return True
        agreed, targets = True, [t for t in self.targets() if t[0].label in exchange.numbers]
        for entry, margin, estimate in targets:
            # Noise makes a search overstate the index. A scenario keeps the whole blur in reserve.
            if (true := margin - estimate.blur / 2) < 0:
                self._follow(entry, estimate)
            own, rows = self.random_margin(entry.label, true), exchange.rows_of(entry.label)
            wasteful = rows[len(exchange.set.u) :].any() and own < ACTIVE < margin - estimate.blur
            if (true < 0 and exchange.set.here[rows].min() > -RESERVE) or wasteful:
                self.offsets[entry.label] += min(own - true, 1) + RESERVE
            agreed &= not (true < 0 or wasteful)
        runs = [each.u for _, _, each in targets[:FEW_ENTRIES] if each.u is not None]
        return agreed and not follows_hidden(exchange, runs)

    def double_tests(self, number: int, undo: ExitStack) -> None:
        """Take every case to its confidence as if one fit had twice the data, until undone."""
        unknowns, exchange = self.analysis.unknowns, self.exchange
        _ = exchange and undo.callback(exchange.place, exchange.set.response)
        for entry in (e for m in (*self.tracked.values(), *self.extrapolated()) for e in m.entries):
            if entry.confidence and (cases := entry.memory.state(Cases)).slopes is not None:
                undo.callback(cases.values.__setitem__, 0, case := cases.values[0])
                level = max(cases.level, entry.confidence)
                cases.values[0] = unknowns.at_confidence(case, cases.slopes, level, number)
        if exchange:
            exchange.place(exchange.set.response)

    def _follow(self, entry: Entry, estimate: Estimate) -> None:
        for rival, each in enumerate(with_rivals(estimate)):
            if self.exchange:
                self.exchange.follow(entry.label, each.u, rival)

    def _move_to(self, response: Response) -> None:
        """At the first design of all there is nothing to answer from, so the model runs."""
        if self.response is None:
            while self.analysis.approach:
                self.nominal_model.sample(self.analysis.approach.pop(0))
            self.sample(response)
            if self.tracked:
                modes = [*self.tracked.values()]
                self.exchange = exchange_for(modes, response, self.offsets, self._strategy)
        self.response = response

    def _needs(self, mode: Mode) -> set[str]:
        return {s.removeprefix("each:") for s in mode.outputs if f"{mode.name}:{s}" in self.used}

    def _corrected(self, snapshot: Snapshot) -> Snapshot:
        return snapshot


def _loosened(mode: Mode) -> Mode:
    """The margin errs by about the square of a search's tolerance, less if it starts at its end."""
    assert isinstance(mode.method, FIRST_ORDER)
    tol = ACTIVE * (10 if len(mode.entries) > FEW_ENTRIES else 1)
    return replace(mode, method=replace(mode.method, tol=max(mode.method.tol, tol)))
