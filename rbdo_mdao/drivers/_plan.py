"""What a driver freezes in one analysis, and how it refreshes that."""

from collections.abc import Collection, Iterator
from dataclasses import replace

from rbdo_mdao._arrays import Array
from rbdo_mdao.components._analysis import Analysis, Snapshot
from rbdo_mdao.components._mode import Entry, Mode
from rbdo_mdao.drivers._stand_ins import Extrapolated, ExtrapolatedEntry, TrackedEntry
from rbdo_mdao.drivers._trackers import TURN_TOL, Tracker
from rbdo_mdao.reliability._adaptive_form import AdaptiveFORM
from rbdo_mdao.reliability._estimate import Estimate, Status
from rbdo_mdao.reliability._form import FORM
from rbdo_mdao.reliability._limit_state import Response
from rbdo_mdao.reliability._moments import Moments
from rbdo_mdao.reliability._pma import PMA

#: Frozen margins are understated by this much, so that a converged design is on the safe side.
RESERVE = 5e-5
_FIRST_ORDER = (FORM, PMA, AdaptiveFORM)


class Plan:
    """Stands in for an analysis while a driver runs.

    A first-order target on a single output is tracked. Whatever else the driver sees, such as a
    system, a mode with a finer method or a mean, is analysed in full at each refresh and
    extrapolated between them. The rest waits for the final design.

    Parameters
    ----------
    used
        The outputs of the analysis that a constraint, the objective or another component takes.
    """

    def __init__(
        self,
        analysis: Analysis,
        used: Collection[str],
        tracker: type[Tracker],
        *,
        tracking: bool = True,
    ) -> None:
        self.analysis, self.used = analysis, used
        #: Whether the next run of the component refreshes, or checks the design in full.
        self.refreshing = self.checking = False
        #: The latest answers given, whether frozen or true.
        self.latest: Snapshot | None = None
        self._true = False
        #: Whether the analysis is the same at every design.
        self.fixed = False
        #: By how much each entry's working target exceeds its own, by label.
        self.offsets: dict[str, float] = {}
        #: Whether the probabilities of an entry's failure regions add up, as they do in truth.
        self.add_regions = False
        self._reserves: dict[str, float] = {}
        self.tracked: dict[str, TrackedEntry] = {}
        self._extrapolated: dict[str, ExtrapolatedEntry] = {}
        self._in_full: list[Mode] = []
        for mode in analysis.modes.values():
            needs = {suffix for suffix in mode.outputs if f"{mode.name}:{suffix}" in used}
            if tracking and needs == {"index"} and _can_track(mode):
                self.tracked |= {e.label: TrackedEntry(e, tracker) for e in mode.entries}
            else:
                self._extrapolated |= {e.label: ExtrapolatedEntry() for e in mode.entries}
                self._in_full += [mode] if needs else []
        self._moments = {
            name: [(Extrapolated(), Extrapolated()) for _ in moments.rows]
            for name, moments in analysis.moments.items()
        }
        self._used_moments = [n for n in self._moments if {f"{n}:mean", f"{n}:std"} & set(used)]

    @property
    def settled(self) -> bool:
        return all(entry.settled for entry in self.tracked.values())

    def __call__(self, p: Array) -> Snapshot:
        response = self.analysis.response(p)
        if self.refreshing:
            self._refresh(response)
        self.latest = self._checked(response) if self.checking else self._frozen(response)
        self._true, self.refreshing, self.checking = self.checking, False, False
        return self.latest

    def catch_up(self) -> None:
        """Answer a request that OpenMDAO skipped, as no design variable reaches the analysis."""
        if (self.refreshing or self.checking) and self.used and self.analysis.latest:
            self.fixed = True
            self(self.analysis.latest.response.p)

    def margins(self) -> dict[str, float]:
        """Return the margin in the latest answers of each entry that has a target, by label."""
        return {
            entry.label: estimate.index.value - entry.target
            for entry, estimate in self._answers()
            if entry.target is not None
        }

    def frozen_margin(self, entry: Entry) -> float:
        """Return an entry's margin as the optimizer sees it, at the latest design."""
        assert self.latest is not None and entry.target is not None
        return self._frozen_estimate(entry, self.latest.response).index.value - entry.target

    def follow(self, label: str, regions: list[Array]) -> bool:
        """Track an entry's failure regions around these points, and return whether one is new."""
        if self.latest is None or label not in self.tracked:
            return False
        response, tracked = self.latest.response, self.tracked[label]
        return sum(tracked.follow(response, u, relearn=False) for u in regions) > 0

    def unconverged(self) -> str | None:
        """Return the label of an entry with a target whose latest analysis did not converge."""
        unsure = (e for e, estimate in self._answers() if estimate.status is Status.UNCONVERGED)
        return next((entry.label for entry in unsure if entry.target is not None), None)

    def release(self) -> None:
        """Give the analysis back, leaving it the latest answers only if they are true ones."""
        self.analysis.stand_in = None
        if self.latest is not None:
            self.analysis.latest = self.analysis.keep(self.latest) if self._true else None

    def _answers(self) -> Iterator[tuple[Entry, Estimate]]:
        for name, estimates in self.latest.estimates.items() if self.latest else ():
            yield from zip(self.analysis.modes[name].entries, estimates, strict=True)

    def _working(self, mode: Mode) -> Mode:
        """Return a mode with its working targets."""
        entries = [
            replace(entry, target=entry.target + self.offsets[entry.label])
            if entry.target is not None and entry.label in self.offsets
            else entry
            for entry in mode.entries
        ]
        return replace(mode, entries=entries)

    def _refresh(self, response: Response) -> None:
        shared: list[Array] = []
        entries = [e for mode in self.analysis.modes.values() for e in self._working(mode).entries]
        tracked = [(self.tracked[e.label], e.target) for e in entries if e.label in self.tracked]
        # The most critical go first, so that the others can learn from their runs.
        for stand_in, target in sorted(tracked, key=lambda pair: pair[0].margin):
            assert target is not None
            stand_in.refresh(response, target, shared)

        for mode in self.analysis.modes.values():
            if any(e.label in self.tracked and self.tracked[e.label].lost for e in mode.entries):
                self._analyse_in_full(mode, response)

        modes = [self._working(mode) for mode in self._in_full]
        true = self.analysis.analyse(response, modes, self._used_moments)
        for mode in modes:
            for entry, estimate in zip(mode.entries, true.estimates[mode.name], strict=True):
                self._extrapolated[entry.label].learn(response.p, estimate)
        for name, moments in true.moments.items():
            for i, (mean, std) in enumerate(self._moments[name]):
                mean.learn(response.p, moments.mean[i])
                std.learn(response.p, moments.std[i])

    def _analyse_in_full(self, mode: Mode, response: Response) -> None:
        """Give up tracking a mode."""
        for entry in mode.entries:
            self.tracked.pop(entry.label).hand_over(response)
            self._extrapolated[entry.label] = ExtrapolatedEntry()
        self._in_full.append(mode)

    def _frozen(self, response: Response) -> Snapshot:
        p, modes = response.p, self.analysis.modes
        moments = {
            name: Moments([mean.at(p) for mean, _ in pairs], [std.at(p) for _, std in pairs])
            for name, pairs in self._moments.items()
        }
        estimates = {
            name: [self._frozen_estimate(e, response) for e in mode.entries]
            for name, mode in modes.items()
        }
        return Snapshot(response, estimates, {}, moments)

    def _frozen_estimate(self, entry: Entry, response: Response) -> Estimate:
        if tracked := self.tracked.get(entry.label):
            estimate = tracked.estimate(response, add_regions=self.add_regions)
        else:
            estimate = self._extrapolated[entry.label].estimate(response)
        return self._with_reserve(entry, estimate)

    def _with_reserve(self, entry: Entry, estimate: Estimate) -> Estimate:
        return self._against_own_target(entry, estimate, self._reserves.get(entry.label, RESERVE))

    def _checked(self, response: Response) -> Snapshot:
        """Return the true analysis of everything, and track any worse point that it finds."""
        for tracked in self.tracked.values():
            tracked.hand_over(response)
        modes = [self._working(mode) for mode in self.analysis.modes.values()]
        true = self.analysis.analyse(response, map(self._no_finer_than_tracked, modes))
        for mode in modes:
            estimates = true.estimates[mode.name]
            for i, (entry, estimate) in enumerate(zip(mode.entries, estimates, strict=True)):
                if entry.target is not None and estimate.index.value < entry.target:
                    self._learn_from_miss(entry, estimate, response)
                estimates[i] = self._against_own_target(entry, estimate, 0.0)
        return true

    def _learn_from_miss(self, entry: Entry, true: Estimate, response: Response) -> None:
        """Track the point that misses the target; if that one is tracked, keep more in reserve."""
        assert entry.target is not None
        tracked = self.tracked.get(entry.label)
        if tracked and true.u is not None and tracked.follow(response, true.u, relearn=True):
            return
        shortfall = entry.target - true.index.value
        if shortfall < 0.05:
            self._reserves[entry.label] = self._reserves.get(entry.label, RESERVE) + shortfall

    def _no_finer_than_tracked(self, mode: Mode) -> Mode:
        method = mode.method
        if mode.entries[0].label not in self.tracked or not isinstance(method, _FIRST_ORDER):
            return mode
        return replace(mode, method=replace(method, tol=max(method.tol, TURN_TOL)))

    def _against_own_target(self, entry: Entry, estimate: Estimate, reserve: float) -> Estimate:
        """Shift an index so that the entry's own target judges it as the working target would."""
        shift = self.offsets.get(entry.label, 0.0) + reserve
        if not shift:
            return estimate
        return replace(estimate, index=estimate.index.affine(1, -shift), true_index=estimate.beta)


def _can_track(mode: Mode) -> bool:
    targets = [entry.target or 0.0 for entry in mode.entries]
    return type(mode.method) in _FIRST_ORDER and not mode.is_system and min(targets) >= 0.5
