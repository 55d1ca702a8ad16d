"""An approximation that is corrected by measurements on the true model, and not by its methods.

A target needs only its level corrected. A value that the problem uses also steers by its slope, so
from the first optimum on it comes from a method that sees curvature and further failure regions.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

from rbdo_mdao.components.analysis._mode import Entry, Mode
from rbdo_mdao.components.analysis._snapshot import Snapshot
from rbdo_mdao.drivers._approximation import ACTIVE, Approximation
from rbdo_mdao.drivers._endings import NotSolvedError
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability._method import Method
from rbdo_mdao.reliability.first_order._estimates import SearchMethod
from rbdo_mdao.reliability.measurement._question import Effort
from rbdo_mdao.reliability.methods._anchored import AnchoredMethod
from rbdo_mdao.reliability.methods._kriging import Kriging, suits_kriging
from rbdo_mdao.reliability.methods._line_sampling import LineSampling
from rbdo_mdao.reliability.methods._monte_carlo import MonteCarlo
from rbdo_mdao.reliability.methods._quantile import Quantile
from rbdo_mdao.reliability.moments._quadrature import Quadrature
from rbdo_mdao.reliability.moments._rules import MOST_VARIABLES

_VALUES = {"pf", "beta", "quantile"}


class MeasuredApproximation(Approximation):
    _overruled = 1.0

    @cached_property
    def _read(self) -> dict[str, Mode]:
        """For each mode whose values are used, a copy with no target that gives them."""
        used = {name for name in self.modes for value in _VALUES if f"{name}:{value}" in self.used}
        return {name: _as_read(mode) for name, mode in self.analysis.modes.items() if name in used}

    def measured(self) -> Iterator[tuple[Mode, Entry, int]]:
        """Yield each entry that has a target or gives a value, with its mode and its number."""
        for name, mode in self.analysis.modes.items():
            for own in (mode if f"{name}:index" in self.used else None, self._read.get(name)):
                yield from ((mode, entry, i) for i, entry in enumerate(own.entries if own else ()))

    def refine(self, effort: Effort, runs: int) -> bool:
        """Turn to the finer methods, and return whether any value is used."""
        law, rtol, seed = self.analysis.law, effort.rtol, effort.seed
        learn = effort.learn and suits_kriging(law, self.analysis.evaluator)
        finer: Method = Kriging(rtol=rtol, seed=seed) if learn else LineSampling(seed=seed)
        for name, mode in self._read.items():
            by = mode.method.by if isinstance(mode.method, Quantile) else mode.method
            local = isinstance(by, SearchMethod) and not isinstance(by, AnchoredMethod)
            by = finer if local else by
            self._read[name] = replace(mode, method=Quantile(by) if mode.is_quantile else by)
        for name, of in self.used_moments.items():
            rule: Quadrature | Method = MonteCarlo(samples=int((2 / rtol) ** 2), seed=seed + 1)
            if law.smooth and law.size <= MOST_VARIABLES:
                rule = Quadrature(rtol, runs)
            own = replace(of.method, max_calls=runs) if isinstance(of.method, Quadrature) else rule
            self.moments[name] = replace(of, method=own)
        if changed := bool(self.response and (self._read or self.used_moments)):
            self.extrapolation.forget()
        return changed

    def require_moments(self) -> None:
        sampled = self.extrapolation.latest
        for name in (n for n in self.used_moments if sampled and sampled.moments[n].doubt):
            what = f"the moments {self.moments[name].title!r}"
            raise NotSolvedError(f"{what} could not be verified; raise max_calls or rtol.")

    def correct(self) -> bool:
        """Return whether the methods' own analyses found no worse case of the unknowns."""
        worse = [(e, x) for e, m, x in self.targets() if x.worst and x.worst.fall > m + ACTIVE]
        for entry, estimate in worse:
            self._follow(entry, estimate)
        return not worse

    def extrapolated(self) -> list[Mode]:
        """A quantile is corrected by taking it further out in the tail."""

        def shifted(e: Entry) -> Entry:
            return e if e.tail is None else replace(e, tail=e.tail + self.offsets[e.label])

        own = (replace(m, entries=[*map(shifted, m.entries)]) for m in self._read.values())
        return [*super().extrapolated(), *own]

    def _needs(self, mode: Mode) -> set[str]:
        return super()._needs(mode) - _VALUES

    def _corrected(self, snapshot: Snapshot) -> Snapshot:
        for name, mode in self._read.items():
            own = snapshot.estimates[name]
            for i, entry in enumerate(mode.entries):
                read = self.extrapolation.estimate(entry, snapshot.response)
                beta = read.beta.affine(1.0, -self.offsets[entry.label])
                own[i] = replace(own[i], worst=own[i].worst or read.worst, quantile=read.quantile)
                if not mode.is_quantile:
                    own[i] = replace(own[i], true_index=beta, exact_pf=None)
        return snapshot


def _as_read(mode: Mode) -> Mode:
    suffix, own = " (as used)" * mode.has_target, mode.entries
    entries = [replace(e, label=e.label + suffix, target=None, memory=Memory()) for e in own]
    if "quantile" in mode.outputs and not mode.is_quantile:
        entries = [replace(a, tail=b.target) for a, b in zip(entries, own, strict=True)]
        mode = replace(mode, method=Quantile(mode.method))
    return replace(mode, name=f"{mode.name} (as used)", entries=entries)
