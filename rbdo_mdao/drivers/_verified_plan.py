"""The plan of `VerifiedDriver`: failure regions add up, and the values that are used are true."""

from rbdo_mdao.components._analysis import Analysis
from rbdo_mdao.components._mode import Entry, Mode
from rbdo_mdao.components._snapshot import Snapshot
from rbdo_mdao.drivers._plan import Plan
from rbdo_mdao.drivers._readings import MomentReading, Reading
from rbdo_mdao.drivers._trackers import Tracker
from rbdo_mdao.drivers._usage import Usage
from rbdo_mdao.evaluation._dispatcher import Calls
from rbdo_mdao.reliability._estimate import Estimate
from rbdo_mdao.reliability._limit_state import Response
from rbdo_mdao.reliability._method import Method

_VALUES = ("pf", "beta", "quantile")


class VerifiedPlan(Plan):
    """`finer` is the method for values whose own is of first or second order."""

    def __init__(self, analysis: Analysis, usage: Usage, finer: Method) -> None:
        values = {name: {f"{name}:{s}" for s in _VALUES} & usage.outputs for name in analysis.modes}
        super().__init__(analysis, usage, Tracker, add_regions=True)
        self.readings = {n: Reading(analysis.modes[n], finer) for n in values if values[n]}
        self.moment_readings = {n: MomentReading(analysis.moments[n]) for n in self._used_moments}
        self._spent: dict[str, Calls] = {}

    @property
    def entries(self) -> list[Entry]:
        return [*super().entries, *(e for each in self.readings.values() for e in each.entries)]

    @property
    def settled(self) -> bool:
        return super().settled and self.is_fine

    @property
    def is_fine(self) -> bool:
        """Whether every value is read by its final method."""
        return self.fixed or all(reading.is_fine for reading in self.readings.values())

    def hold(self) -> None:
        super().hold()
        if self.latest and not self.fixed:
            self._read(self.latest.response)

    def read_anew(self) -> None:
        """Take up the corrections, before anything is asked of the plan."""
        assert self.latest is not None
        self._read(self.latest.response)

    def _needs(self, mode: Mode) -> set[str]:
        return super()._needs(mode) - set(_VALUES)

    def _learn(self, response: Response, targets: bool = True) -> None:
        super()._learn(response, targets)
        self._read(response)

    def _read(self, response: Response) -> None:
        def analyse(response: Response, mode: Mode) -> list[Estimate]:
            return self.analysis.analyse(response, [mode], ()).estimates[mode.name]

        for name, reading in self.readings.items():
            before = response.evaluator.calls
            reading.learn(response, analyse)
            self._spent[name] = response.evaluator.calls - before

    def _frozen(self, response: Response) -> Snapshot:
        return self._as_read(super()._frozen(response))

    def _to_check(self) -> list[Mode]:
        return [m for m in super()._to_check() if m.has_target or m.name not in self.readings]

    def _checked(self, response: Response) -> Snapshot:
        true = super()._checked(response)
        for name, reading in self.readings.items():
            if name not in true.estimates:
                own = range(len(reading.entries))
                true.estimates[name] = [reading.applied(i, response) for i in own]
                true.calls[name], true.methods[name] = self._spent[name], reading.method
        return self._as_read(true)

    def _as_read(self, snapshot: Snapshot) -> Snapshot:
        for name, reading in self.readings.items():
            own = enumerate(snapshot.estimates[name])
            snapshot.estimates[name] = [reading.applied(i, snapshot.response, e) for i, e in own]
        for name, moments in self.moment_readings.items():
            snapshot.moments[name] = moments.applied(snapshot.moments[name])
        return snapshot
