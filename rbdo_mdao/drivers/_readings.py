"""Probabilities, quantiles and moments that an optimization uses as values, kept true.

A target needs only its level corrected. A value also steers by its slope, so a method that sees
curvature and further failure regions gives it, and a measurement then corrects that.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from rbdo_mdao._arrays import Array
from rbdo_mdao.components._analysis import BoundMoments
from rbdo_mdao.components._mode import Entry, Mode
from rbdo_mdao.components._verification import VerifiedMode
from rbdo_mdao.drivers._stand_ins import ExtrapolatedEntry
from rbdo_mdao.reliability._estimate import MAX_INDEX, Estimate
from rbdo_mdao.reliability._limit_state import LimitState, Response
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability._method import Method
from rbdo_mdao.reliability.first_order._estimates import SearchMethod
from rbdo_mdao.reliability.first_order._screening import FEW_ENTRIES
from rbdo_mdao.reliability.methods._anchored import AnchoredMethod
from rbdo_mdao.reliability.methods._monte_carlo import MonteCarlo
from rbdo_mdao.reliability.methods._quantile import Quantile
from rbdo_mdao.reliability.moments._quadrature import Quadrature
from rbdo_mdao.reliability.moments._rules import MOST_VARIABLES
from rbdo_mdao.reliability.moments._weighted import Moments
from rbdo_mdao.reliability.verification._sampled import Verified
from rbdo_mdao.verification._cases import limits_to_measure
from rbdo_mdao.verification._verdicts import judged

_NEARLY_THERE = 0.1  # At a design this near an earlier one, the finer method takes over.
NEGLIGIBLE = 1e-10  # A probability below this is only bounded.

Analyse = Callable[[Response, Mode], list[Estimate]]
Measure = Callable[[list[LimitState], Memory], Verified]


class Reading:
    """The probabilities of a mode or, if it outputs those, its quantiles.

    It analyses a copy of the mode that has no target: by the mode's own method while the design is
    far from its optimum, and then by `finer` unless that method is as good.
    """

    def __init__(self, mode: Mode, finer: Method) -> None:
        self.mode, self.of_quantiles = mode, "quantile" in mode.outputs
        entries = [
            replace(e, target=None, memory=Memory(), tail=_tail(e) if self.of_quantiles else None)
            for e in mode.entries
        ]
        own = mode.method.by if isinstance(mode.method, Quantile) else mode.method
        self._rough, self._fine = own, finer if _is_local(own) else own
        self._copy = replace(mode, name=f"{mode.name} (read)", entries=entries)
        self._stand_ins = [ExtrapolatedEntry(entry) for entry in entries]
        #: By how much each entry's true index exceeds its method's.
        self._offsets = np.zeros(len(entries))
        self._designs: list[Array] = []
        self._latest: list[Estimate] = []
        self.is_fine = self._fine is own
        self.records: list[VerifiedMode] = []

    @property
    def entries(self) -> list[Entry]:
        return self._copy.entries

    @property
    def method(self) -> Method:
        by = self._fine if self.is_fine else self._rough
        return Quantile(by) if self.of_quantiles else by

    def learn(self, response: Response, analyse: Analyse) -> None:
        near = any(response.moved_from(p) < _NEARLY_THERE for p in self._designs)
        self._designs.append(response.p)
        if not self.is_fine and near:
            self.is_fine, self._stand_ins = True, [*map(ExtrapolatedEntry, self.entries)]
        entries = [
            entry if entry.tail is None else replace(entry, tail=entry.tail - offset)
            for entry, offset in zip(self.entries, self._offsets.tolist(), strict=True)
        ]
        self._latest = analyse(response, replace(self._copy, method=self.method, entries=entries))
        for stand_in, estimate in zip(self._stand_ins, self._latest, strict=True):
            stand_in.learn(response, estimate)

    def applied(self, number: int, response: Response, to: Estimate | None = None) -> Estimate:
        """Return an entry's estimate with the value as it is read; by default its own last one."""
        own, to = self._stand_ins[number].estimate(response), to or self._latest[number]
        if self.of_quantiles:
            tail = self.entries[number].tail or 0.0
            beta = to.index.affine(0.0, tail) if self.mode.is_quantile else to.true_index
            return replace(to, quantile=own.quantile, true_index=beta)
        return replace(to, true_index=own.beta.affine(1.0, self._offsets[number]), exact_pf=None)

    def check(self, response: Response, measure: Measure, rtol: float) -> bool:
        """Measure the entries that matter most, and return whether they hold; if not, correct."""
        own = [stand_in.estimate(response) for stand_in in self._stand_ins]
        hold, self.records = True, []
        for i in np.argsort([estimate.index.value for estimate in own])[:FEW_ENTRIES].tolist():
            entry, before = self.entries[i], response.runs
            found = measure(limits_to_measure(entry, own[i], response), entry.memory.part("check"))
            self.records.append(judged(entry, found, response.runs - before))
            index = own[i].beta.value + self._offsets[i] if entry.tail is None else entry.tail
            read = float(ndtr(-index))
            agrees = found.reached and abs(found.pf - read) <= rtol * min(read, 1 - read)
            if agrees or max(found.pf, read) < NEGLIGIBLE:
                if entry.tail is not None:
                    self.records[-1] = replace(self.records[-1], verdict="meets")
                continue
            hold, true = False, np.clip(-ndtri(found.pf), -MAX_INDEX, MAX_INDEX)
            self._offsets[i] += true - index if entry.tail is None else np.clip(true - index, -1, 1)
        if not hold and self.of_quantiles:
            self._stand_ins = [*map(ExtrapolatedEntry, self.entries)]
        return hold


class MomentReading:
    """Moments that a surrogate or a small sample gives are measured by a rule on the true model."""

    def __init__(self, of: BoundMoments) -> None:
        self.of, self._memory = of, Memory()
        self._shifts, self._factors = np.zeros(of.rows.size), np.ones(of.rows.size)
        #: Why the measurement could not be made as precisely as was asked.
        self.doubt = ""

    def applied(self, own: Moments) -> Moments:
        return Moments(
            [mean.affine(1.0, shift) for mean, shift in zip(own.mean, self._shifts, strict=True)],
            [std.affine(factor, 0.0) for std, factor in zip(own.std, self._factors, strict=True)],
        )

    def check(self, response: Response, read: Moments, rtol: float, runs: int) -> bool:
        """Return whether both are within `rtol` of the standard deviation; if not, correct."""
        own, enough = self.of.method, int(4 / rtol**2)
        if isinstance(own, MonteCarlo) and own.samples >= enough / 4:
            return True
        rule: Quadrature | MonteCarlo = MonteCarlo(samples=enough, seed=1)
        if isinstance(own, Quadrature):
            if not own._moments(response, self.of.rows, self.of.memory).doubt:
                return True
            rule = replace(own, max_calls=runs)
        elif response.law.smooth and response.size <= MOST_VARIABLES:
            rule = Quadrature(rtol, runs)
        true = rule._moments(response, self.of.rows, self._memory)
        means, stds, own_means, own_stds = (
            np.array([value.value for value in values])
            for values in (true.mean, true.std, read.mean, read.std)
        )
        self.doubt, allowed = true.doubt, rtol * stds + 1e-9 * abs(means)
        if (np.maximum(abs(means - own_means), abs(stds - own_stds)) <= allowed).all():
            return True
        self._shifts += means - own_means
        self._factors *= np.divide(stds, own_stds, out=np.ones(stds.size), where=own_stds > 0)
        return False


def _tail(entry: Entry) -> float | None:
    return entry.target if entry.tail is None else entry.tail


def _is_local(method: Method) -> bool:
    """Return whether a method knows a limit state only at, or around, one design point."""
    return isinstance(method, SearchMethod) and not isinstance(method, AnchoredMethod)
