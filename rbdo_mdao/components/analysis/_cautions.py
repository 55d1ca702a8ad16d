"""The warnings of one analysis: each given once, and kept for the reports."""

import warnings

from rbdo_mdao._arrays import Array
from rbdo_mdao._errors import ConvergenceWarning, ReliabilityWarning
from rbdo_mdao.components.analysis._mode import Mode
from rbdo_mdao.components.analysis._variables import Variables
from rbdo_mdao.reliability._estimate import Estimate, Status


class Cautions:
    """Messages call the analysis by its `path`."""

    def __init__(self, path: str, variables: Variables) -> None:
        self._path, self._variables = path, variables
        #: What has been warned of as a likely mistake in the setup.
        self.mistakes: list[str] = []
        self._warnings: list[str] = []
        #: The warnings about single designs, which say nothing of a later one.
        self._passing: set[str] = set()
        self._warned: dict[str, Status] = {}
        self._doubted: set[str] = set()

    @property
    def lasting(self) -> list[str]:
        return [each for each in self._warnings if each not in self._passing]

    def warn(self, finding: str, category: type[Warning] = ReliabilityWarning) -> None:
        self._warnings.append(f"{self._path!r}: {finding}")
        warnings.warn(self._warnings[-1], category, stacklevel=2)

    def of_mistake(self, finding: str) -> None:
        self.mistakes.append(finding)
        self.warn(finding)

    def of_moments(self, title: str, doubt: str) -> None:
        if doubt and title not in self._doubted:
            self._doubted.add(title)
            self.warn(f"the moments {title!r} are doubtful: {doubt}.", ConvergenceWarning)

    def of_mode(self, mode: Mode, estimates: list[Estimate], p: Array) -> None:
        """Warn when a mode's result turns doubtful, not at every design while it stays so."""
        bad = [(e, x) for e, x in zip(mode.entries, estimates, strict=True) if not x.status.trusted]
        before = self._warned.pop(mode.name, None)
        if not bad:
            return
        entry, estimate = min(bad, key=lambda pair: pair[1].status is not Status.UNCONVERGED)
        self._warned[mode.name] = estimate.status
        if estimate.status is not before:
            others = f" (and {len(bad) - 1} more)" if len(bad) > 1 else ""
            design = f" at {self._variables.public.describe(p)}" if self._variables.inputs else ""
            self.warn(
                f"{entry.label!r}{others} is {estimate.status}{design}: {estimate.message}.",
                ConvergenceWarning if estimate.status is Status.UNCONVERGED else ReliabilityWarning,
            )
            self._passing.add(self._warnings[-1])
