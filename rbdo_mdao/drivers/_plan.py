"""What a driver freezes in one analysis, and how it refreshes that."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.components._analysis import Analysis
from rbdo_mdao.components._mode import Entry, Mode
from rbdo_mdao.components._nominal import Nominal, NominalRun
from rbdo_mdao.components._snapshot import Snapshot
from rbdo_mdao.drivers._crowd import Crowd
from rbdo_mdao.drivers._nominal_model import NominalModel
from rbdo_mdao.drivers._stand_ins import Extrapolated, ExtrapolatedEntry
from rbdo_mdao.drivers._tracked_case import SETTLED, move_in_intervals, move_to_confidence
from rbdo_mdao.drivers._tracked_entry import TrackedEntry
from rbdo_mdao.drivers._tracked_union import TrackedUnion
from rbdo_mdao.drivers._trackers import TURN_TOL, SharedRun, Tracker
from rbdo_mdao.drivers._usage import Usage
from rbdo_mdao.reliability._estimate import Estimate, Status, WorstCase
from rbdo_mdao.reliability._limit_state import Response
from rbdo_mdao.reliability.first_order._screening import FEW_ENTRIES
from rbdo_mdao.reliability.methods._quantile import FIRST_ORDER
from rbdo_mdao.reliability.moments._weighted import Moments
from rbdo_mdao.reliability.worst_case._cases import Cases

#: Frozen margins are understated by this much, so that a converged design is on the safe side.
RESERVE = 5e-5
_UNION_RESERVE = 5e-4  # A union's trackers are less exact, and a second check of it is costly.
_MOST_RESERVE = 0.05  # A greater shortfall is no inexactness of a tracker, but a fault of it.
_LEAST_TRACKED = 0.5  # Below this target the worst case is too near the centre to have a direction.
_NOTICED_FALL = 2e-3  # in the index, from a case that the check has found to be worse


class Plan:
    """Stands in for an analysis while a driver runs.

    A first-order target on a single output, or on a large union, is tracked. Whatever else the
    driver sees, such as a system, a mode with a finer method or a mean, is analysed in full at each
    refresh and extrapolated between them. The rest waits for the final design.

    The driver runs the model to a design, and then calls `refresh` or, after a run within
    `checking`, `learn_from_check`.

    Parameters
    ----------
    tracker
        None to track nothing.
    add_regions
        Whether the probabilities of an entry's failure regions add up, as they do in truth.
    """

    #: The statuses with which no design is a success.
    _voiding: ClassVar[tuple[Status, ...]] = (Status.UNCONVERGED,)

    def __init__(
        self,
        analysis: Analysis,
        usage: Usage,
        tracker: type[Tracker] | None,
        *,
        add_regions: bool = False,
    ) -> None:
        self.analysis, self.used, self._add_regions = analysis, usage.outputs, add_regions
        #: The latest answers given, whether frozen or true.
        self.latest: Snapshot | None = None
        #: Whether OpenMDAO ran the analysis beforehand, as no design variable reaches it.
        self.fixed = False
        #: By how much each entry's working target exceeds its own, by label.
        self.offsets: dict[str, float] = {}
        self.nominal_model = NominalModel(usage.nominal, usage.varied) if analysis.nominal else None
        self.tracked: dict[str, TrackedEntry | TrackedUnion] = {}
        self._by_label = {e.label: e for mode in analysis.modes.values() for e in mode.entries}
        self._cases_settled = True
        self._reserves: dict[str, float] = {}
        self._extrapolated: dict[str, ExtrapolatedEntry] = {}
        self._in_full: list[Mode] = []
        self._refreshes, self._holds_targets, self._searches = 0, False, False
        self._first_design: Response | None = None
        #: The centre of the last design at which the trackers found no run that works.
        self._broken: Array | None = None
        self._check: _Check | None = None
        for mode in analysis.modes.values():
            if not (tracker and self._only_target(mode) and _can_track(mode)):
                self._extrapolated |= {e.label: ExtrapolatedEntry(e) for e in mode.entries}
                self._in_full += [mode] if self._needs(mode) else []
            elif mode.is_system:
                self.tracked[mode.entries[0].label] = TrackedUnion(mode)
                self._reserves[mode.entries[0].label] = _UNION_RESERVE
            else:
                many = len(mode.entries) > FEW_ENTRIES and tracker is Tracker
                plain = not analysis.unknowns.concern(mode.entries[0].confidence)
                crowd = Crowd(mode.entries) if many and plain else None
                self.tracked |= {e.label: TrackedEntry(e, tracker, crowd) for e in mode.entries}
        self._moments = {
            name: [(Extrapolated(), Extrapolated()) for _ in moments.rows]
            for name, moments in analysis.moments.items()
        }
        self._used_moments = [n for n in self._moments if {f"{n}:mean", f"{n}:std"} & self.used]

    @property
    def settled(self) -> bool:
        tracked = self._cases_settled and all(entry.settled for entry in self.tracked.values())
        return self._holds_targets or tracked

    @property
    def entries(self) -> list[Entry]:
        return list(self._by_label.values())

    def answers(self, response: Response) -> Snapshot:
        """Return the frozen answers."""
        self._start(response)
        self.latest = self._frozen(response)
        return self.latest

    def nominal(self, response: Response) -> Nominal:
        assert self.nominal_model is not None
        self._start(response)
        return self.nominal_model.at(response)

    def refresh(self, *, targets: bool = True) -> None:
        """Learn from the true model at the design that was last asked about.

        Without `targets`, whatever serves only a target learns nothing, and costs no run.
        """
        first, self._first_design = self._first_design, None
        if self.latest is None and self.used and self.analysis.latest:
            self.latest, self.fixed = self.analysis.latest, True
        elif self.latest and not self.fixed and self.latest.response is not first:
            self._learn(self.latest.response, targets)

    def hold(self) -> None:
        """Learn nothing at the design that was last asked about, as noise would hide it."""
        self._holds_targets = True
        if self.latest and not self.fixed:
            self._retarget(self.latest.response)

    @property
    def noise(self) -> float:
        """The typical noise of the outputs that have any, as a share of their scatter."""
        gauge = self.analysis.evaluator.noise
        return gauge.ratio(np.flatnonzero(gauge.levels)) if gauge.is_noisy else 0.0

    @contextmanager
    def checking(self, measured: Collection[str] = ()) -> Iterator[None]:
        """Answer with the true analyses, judged against the working targets.

        The entries `measured` keep their frozen margins, which the true model has borne out. So do
        those that fall short by no more than their noise.
        """
        self._check = _Check(self, measured)
        with self.analysis.answered_by(self._check):
            yield

    def learn_from_check(self) -> None:
        """Track any point that misses its target; if that one is tracked, keep more in reserve."""
        for entry, estimate in () if self.fixed else self._answers():
            if entry.target is None or (shortfall := entry.target - estimate.index.value) <= 0:
                continue
            assert self.latest is not None
            tracked, u = self.tracked.get(entry.label), estimate.u
            seen = entry.seen(self.latest.response)
            if tracked and tracked.crowd:
                u = np.zeros(seen.size) if u is None else u
                shortfall = 0.0  # It has had no tracker to blame.
            if tracked and u is not None and tracked.follow(seen, u, relearn=True):
                continue
            shortfall -= estimate.worst.fall if estimate.worst else 0.0  # The case is now known.
            if 0 < shortfall < _MOST_RESERVE + estimate.blur:
                self._reserves[entry.label] = self._reserves.get(entry.label, RESERVE) + shortfall

    def follow_hidden(self) -> bool:
        """After a check, track the failing branches that its runs show; return whether any do."""
        if self.latest is None or self.fixed:
            return False
        response, found = self.latest.response, False
        runs = [(e.seen(response), each.u) for e, each in self._answers() if each.u is not None]
        for entry, tracked, _ in self._with_targets():
            if isinstance(tracked, TrackedEntry):
                seen = entry.seen(response)
                own = [] if seen.evaluator.row_by_row else [u for at, u in runs if at is seen]
                found |= tracked.follow_hidden(seen, [np.zeros(seen.size), *own])
        return found

    def finds_more_noise(self) -> bool:
        """Look for noise that has passed unseen, where the likeliest failure is tracked."""
        if self.latest is None or self.fixed:
            return False
        response, estimates = (
            self.latest.response,
            (e for _, e in self._answers() if e.u is not None),
        )
        worst = min(estimates, key=lambda estimate: estimate.index.value, default=None)
        u = np.zeros(response.size) if worst is None or worst.u is None else worst.u
        rows = [mode.limits.rows for mode in self.analysis.modes.values()]
        rows += [own for _, own in self.analysis.nominal.values()]
        return bool(rows) and response.finds_more_noise(u, np.concatenate(rows))

    def search_from_now_on(self) -> bool:
        """Have each refresh search for the worst cases, and return whether that is new."""
        new, self._searches = bool(self.tracked) and not self._searches, True
        for tracked in self.tracked.values():
            tracked.search_from_now_on()
        return new

    def release(self) -> None:
        """Leave the analysis the latest answers as its results, if they are true ones."""
        if self._check and self._check.snapshot and self._check.snapshot is self.latest:
            self.analysis.latest = self.latest

    def random_margin(self, entry: Entry) -> float:
        """Return an entry's margin as the optimizer sees it, leaving out what is deterministic."""
        assert self.latest is not None and entry.target is not None
        if self.fixed:
            return self.analysis.margins(self.latest)[entry.label]
        response, shift = self.latest.response, self.offsets.get(entry.label, 0.0)
        if tracked := self.tracked.get(entry.label):
            index = tracked.random_index(entry.seen(response), add_regions=self._add_regions)
            return index - shift - self._reserves.get(entry.label, RESERVE) - entry.target
        return self._frozen_estimate(entry, response).index.value - entry.target

    def rate_of(self, entry: Entry) -> float | None:
        """Return how fast a tracked entry's margin falls as its target rises."""
        if self.latest is None or not (tracked := self.tracked.get(entry.label)) or tracked.crowd:
            return None
        pairs = tracked.pairs(entry.seen(self.latest.response))
        return min((tracker for _, tracker in pairs), key=lambda tracker: tracker.margin).rate

    def follow(self, label: str, regions: list[Array]) -> bool:
        """Track an entry's failure regions around these points, and return whether one is new."""
        if self.latest is None or label not in self.tracked:
            return False
        response, tracked = self._by_label[label].seen(self.latest.response), self.tracked[label]
        regions = regions or [np.zeros(response.size)]  # It leaves its crowd in any case.
        return sum(tracked.follow(response, u, relearn=False) for u in regions) > 0

    def distrusted(self) -> str | None:
        """Describe an entry with a target whose latest analysis cannot back a success."""
        for entry, estimate in self._answers():
            status = estimate.status
            if entry.target is not None and status in self._voiding:
                return f"the analysis of {entry.label!r} is {status}: {estimate.message}."
        return None

    def plateau(self) -> str | None:
        """Describe an entry with a target whose latest analysis found its output clipped."""
        for entry, estimate in self._answers():
            if entry.target is not None and estimate.clipped:
                return f"for {entry.label!r}, {estimate.message}."
        return None

    def _start(self, response: Response) -> None:
        """Learn at the first design of all, as there is nothing to answer from before."""
        if not self._refreshes:
            earlier, self.analysis.approach = self.analysis.approach, []
            if self.nominal_model:
                for each in earlier:
                    self.nominal_model.refresh(each)
            self._learn(response)
            self._first_design = response

    def _learn(self, response: Response, targets: bool = True) -> None:
        if self.nominal_model:
            self.nominal_model.refresh(response)
        self._holds_targets = not targets
        if targets:
            self._refresh(response)
        else:
            self._retarget(response)
            self._refresh_in_full(response, [m for m in self._in_full if not self._only_target(m)])
        self._refreshes += 1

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

    def _with_targets(self) -> Iterator[tuple[Entry, TrackedEntry | TrackedUnion, float]]:
        """Yield whatever is tracked, with its working target."""
        for mode in self.analysis.modes.values():
            for entry in self._working(mode).entries:
                if entry.label in self.tracked and entry.target is not None:
                    yield entry, self.tracked[entry.label], entry.target

    def _retarget(self, response: Response) -> None:
        for entry, stand_in, target in self._with_targets():
            stand_in.retarget(entry.seen(response), target)
            move_to_confidence(entry, stand_in, response, target)

    def _refresh(self, response: Response) -> None:
        for entry, tracked, _ in self._with_targets():
            if self._broken is not None and isinstance(tracked, TrackedEntry):
                tracked.explain(entry.seen(response), self._broken)
        self._broken = response.model_inputs(np.zeros(response.size))
        self._refresh_tracked(response)
        self._broken = None
        self._refresh_in_full(response, self._in_full)

    def _refresh_tracked(self, response: Response) -> None:
        if response.evaluator.has_workers:
            response.evaluator.together(
                run
                for entry, own, target in self._with_targets()
                if isinstance(own, TrackedEntry)
                for run in own.runs_ahead(entry.seen(response), target)
            )
        shared: list[SharedRun] = []
        self._cases_settled = True
        # The most critical go first, so that the others can learn from their runs.
        crowds: set[Crowd] = set()
        ordered = sorted(self._with_targets(), key=lambda each: each[1].margin)
        for entry, own, target in sorted(ordered, key=lambda each: bool(each[1].crowd)):
            if own.crowd and own.crowd not in crowds:
                own.crowd.learn(response, [run for run in shared if run.response is response])
                crowds.add(own.crowd)
            seen = entry.seen(response)
            own.refresh(seen, target, shared)
            if response.unknowns.concern(entry.confidence):
                move_in_intervals(entry, own, response)
                own.retarget(entry.seen(response), target)
                move_to_confidence(entry, own, response, target)
                cases = (each.of_unknowns(each.p) for each in (seen, entry.seen(response)))
                self._cases_settled &= (
                    own.margin > 1 or response.unknowns.distance(*cases) < SETTLED
                )

        for mode in self.analysis.modes.values():
            if any(map(self._is_lost, mode.entries)):
                self._analyse_in_full(mode, response)

    def _is_lost(self, entry: Entry) -> bool:
        """Return whether single runs at a single case will not do for a tracked entry."""
        tracked = self.tracked.get(entry.label)
        if tracked is None or tracked.crowd:
            return False
        return bool(tracked.lost or entry.memory.state(Cases).values[1:])

    def _needs(self, mode: Mode) -> set[str]:
        return {suffix for suffix in mode.outputs if f"{mode.name}:{suffix}" in self.used}

    def _only_target(self, mode: Mode) -> bool:
        return self._needs(mode) - {"each:index"} == {"index"}

    def _refresh_in_full(self, response: Response, modes: list[Mode]) -> None:
        modes = [self._working(mode) for mode in modes]
        true = self.analysis.analyse(response, modes, self._used_moments)
        for mode in modes:
            for entry, estimate in zip(mode.entries, true.estimates[mode.name], strict=True):
                self._extrapolated[entry.label].learn(response, estimate)
        for name, moments in true.moments.items():
            for i, (mean, std) in enumerate(self._moments[name]):
                mean.learn(response.p, moments.mean[i])
                std.learn(response.p, moments.std[i])

    def _analyse_in_full(self, mode: Mode, response: Response) -> None:
        """Give up tracking a mode."""
        for entry in mode.entries:
            self.tracked.pop(entry.label).hand_over(entry.seen(response))
            self._extrapolated[entry.label] = ExtrapolatedEntry(entry)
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
        return Snapshot(response, estimates, moments)

    def _frozen_estimate(self, entry: Entry, response: Response) -> Estimate:
        tracked = self.tracked.get(entry.label)
        if tracked and tracked.crowd:  # It is far from its target, and needs no reserve.
            return tracked.estimate(response, add_regions=False)
        if tracked:
            estimate = tracked.estimate(entry.seen(response), add_regions=self._add_regions)
            if cases := entry.memory.state(Cases).values:
                estimate = replace(estimate, worst=WorstCase(cases[0]))
        else:
            estimate = self._extrapolated[entry.label].estimate(response)
        return self._with_reserve(entry, estimate)

    def _with_reserve(self, entry: Entry, estimate: Estimate) -> Estimate:
        reserve = 0.0 if estimate.constant else self._reserves.get(entry.label, RESERVE)
        return self._against_own_target(entry, estimate, reserve)

    def _checked(self, response: Response) -> Snapshot:
        """Return the true analysis of everything."""
        for entry, tracked, _ in self._with_targets():
            tracked.hand_over(entry.seen(response))
        modes = [self._working(mode) for mode in self._to_check()]
        true = self.analysis.analyse(response, map(self._no_finer_than_tracked, modes))
        for mode in modes:
            pairs = zip(mode.entries, true.estimates[mode.name], strict=True)
            true.estimates[mode.name] = [self._against_own_target(*pair, 0.0) for pair in pairs]
        return true

    def _to_check(self) -> list[Mode]:
        return list(self.analysis.modes.values())

    def _no_finer_than_tracked(self, mode: Mode) -> Mode:
        method = mode.method
        if mode.entries[0].label not in self.tracked or not isinstance(method, FIRST_ORDER):
            return mode
        return replace(mode, method=replace(method, tol=max(method.tol, TURN_TOL)))

    def _against_own_target(self, entry: Entry, estimate: Estimate, reserve: float) -> Estimate:
        """Shift an index so that the entry's own target judges it as the working target would."""
        shift = self.offsets.get(entry.label, 0.0) + reserve
        if not shift:
            return estimate
        members = tuple(member.affine(1, -shift) for member in estimate.members)
        index = estimate.index.affine(1, -shift)
        return replace(estimate, index=index, true_index=estimate.beta, members=members)


@dataclass
class _Check:
    """A plan's true answers, for one run of the model."""

    plan: Plan
    measured: Collection[str]
    snapshot: Snapshot | None = None

    def answers(self, response: Response) -> Snapshot:
        if self.snapshot is None or self.snapshot.response is not response:
            # First, as the check may move the cases. A budget may have ended before any refresh.
            before = self.plan._frozen(response).estimates if self.plan._refreshes else {}
            true = self.plan._checked(response)
            for name, estimates in true.estimates.items() if before else ():
                for i, entry in enumerate(self.plan.analysis.modes[name].entries):
                    shortfall = (entry.target or -np.inf) - estimates[i].index.value
                    if entry.label in self.measured or 0 < shortfall < estimates[i].blur:
                        frozen, own = before[name][i], estimates[i]
                        fall = own.worst.fall if own.worst else 0.0
                        estimates[i] = replace(
                            own,
                            index=frozen.index.affine(
                                1, RESERVE / 2 - fall * (fall > _NOTICED_FALL)
                            ),
                            true_index=own.beta,
                            members=frozen.members,
                        )
            self.plan.latest = self.snapshot = true
        return self.snapshot

    def nominal(self, response: Response) -> Nominal:
        model = self.plan.nominal_model
        return model.checked(response) if model else NominalRun(response)


def _can_track(mode: Mode) -> bool:
    target = min(entry.target or 0.0 for entry in mode.entries)
    simple = mode.guarded or not mode.is_system
    return type(mode.method) in FIRST_ORDER and simple and target >= _LEAST_TRACKED
