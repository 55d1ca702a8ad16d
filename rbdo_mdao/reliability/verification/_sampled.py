"""The probability of failure by sampling alone, with an interval that can be trusted.

The failure regions are found first. Then the cheapest estimator whose premises survive a check
is used: line sampling, importance sampling, and last subset simulation.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.linalg import norm
from scipy.special import ndtr
from scipy.stats import chi2

from rbdo_mdao._arrays import Array
from rbdo_mdao._errors import BudgetEndedError
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability.sampling._budget import FEW_VARIABLES, Metered, Precision, Tally
from rbdo_mdao.reliability.sampling._plain import IN_VAIN, PlainSampler
from rbdo_mdao.reliability.sampling._subset import SubsetSampler
from rbdo_mdao.reliability.sampling.importance._to_precision import importance_sampling
from rbdo_mdao.reliability.sampling.lines._lines import Territories
from rbdo_mdao.reliability.sampling.lines._pool import bundled
from rbdo_mdao.reliability.sampling.lines._to_precision import PooledLines
from rbdo_mdao.reliability.search._plateau import plateau
from rbdo_mdao.reliability.verification._regions import Survey

COMMON = 0.25  # From this probability up, nothing beats plain sampling by much.
_RARE = 0.02  # Below it, subset simulation does.
# Points of an audit, times rtol. With n / rtol, a flaw that holds rtol of pf is met n times.
_FIRST_AUDIT, _LATER_AUDIT = 1.5, 0.4
_AUDITS = (12, 100)
_ALL_ROUND = 0.05  # in u
_MOST_LINE_REGIONS = 12
_MOST_BUNDLES = 60  # The members of a large union are known, so more of them can be afforded.


@dataclass(frozen=True)
class Verified:
    """A probability of failure with its 95% interval, and how it was found."""

    pf: float
    interval: tuple[float, float]
    estimator: str
    #: The interval is as narrow as was asked, or lies below the negligible probability.
    reached: bool
    message: str
    #: A most probable point in u of each failure region found, likeliest first.
    regions: tuple[Array, ...] = ()
    #: Each region's share of pf.
    shares: tuple[float, ...] = ()
    #: Whether those were measured, and are not just first-order guesses.
    shares_known: bool = False
    #: About how many more runs would reach the precision, if that can be told.
    wanting: int = 0
    #: Whether nothing failed only because the output stops at its limit.
    clipped: bool = False


@dataclass
class _Past:
    verifications: int = 0
    lines_suit: bool = True


class Sampled:
    """One verification. It always holds its best answer so far, as the budget may end any time."""

    def __init__(self, limit: Metered, precision: Precision, seed: int, memory: Memory) -> None:
        self.limit, self.precision, self.memory = limit, precision, memory
        self.past = memory.state(_Past)
        self.past.verifications += 1
        # The fitted surface must not have seen the lines that test it.
        self.rng = np.random.default_rng([seed, self.past.verifications])
        self.survey = Survey(limit, precision, memory, seed)
        self.plain = PlainSampler(limit, self.rng)
        self.points = np.zeros((0, limit.size))
        self.tally: Tally | None = None
        self.clipped: str | None = None
        self.surveyed = True
        self.sporadic = self.may_be_constant = False

    def run(self, explore: bool, leads: Sequence[Array] = ()) -> None:
        """`leads` are points near which the model is known or believed to fail."""
        with suppress(BudgetEndedError):
            self.survey.suggest(leads)
            self._run(explore)
            self._check_failed_runs()
            if self.tally and not self.tally.pf:
                self.clipped = plateau(self.limit.inner)

    def _run(self, explore: bool) -> None:
        if self.limit.response.law.tabulated:  # There is no surface to search.
            self.tally = self.plain.finish(self.plain.add(256), self.precision)
            return
        g = self.limit.value(self.limit.centre())
        if not (g > 0 or (g == 0 and self.may_be_constant and self._is_flat())):
            self._try_plain_sampling()
            return
        survey = self.survey
        self.surveyed = False
        survey.search()
        if g > 0 and (clipped := plateau(self.limit.inner)):
            self.clipped = clipped
            return
        self.points, pf = survey.regions(), None
        # Probes go as far as pf requires. If it turns out smaller than thought, they go farther.
        while self.tally is None or (explore and pf and survey.radius(pf) > survey.explored + 0.5):
            self.surveyed = False
            if explore:
                survey.explore(survey.radius(pf))
                if survey.radius(pf) > survey.explored:
                    continue
            self.surveyed = True
            points = survey.regions(pf)
            survey.remember(pf)
            if self.tally is None or not np.array_equal(points, self.points):
                self.points, self.tally = points, None
                self._estimate(explore)
            pf = self.tally.pf if self.tally else None

    def _check_failed_runs(self) -> None:
        """Sample plainly if runs fail here and there, as those form no region to aim at."""
        if self.tally is None or self.tally.estimator == "plain sampling":
            return
        # A model that is singular just on an axis fails with no probability.
        broken = [u for u in self.limit.broken if u.all()]
        self.sporadic = fails_at_random(self.limit.values, broken, self.rng)
        while self.sporadic and self.plain.count < IN_VAIN:
            plain = self.plain.add(1024)
            if self.plain.broken:
                self.tally = self.plain.finish(plain, self.precision)
                return

    def _is_flat(self) -> bool:
        return not self.limit.gradient(self.limit.centre()).any()

    def _try_plain_sampling(self) -> None:
        self.tally = self.plain.add(128)
        if self.tally.pf >= COMMON:
            self.tally = self.plain.finish(self.tally, self.precision)
        elif not self.precision.reached(self.tally):
            self._count_failures()

    def _estimate(self, explore: bool) -> None:
        if not len(self.points):
            self._without_regions()
            return
        tally = None
        large = sum(len(member.parts) for member in self.survey.members) > _MOST_LINE_REGIONS
        planes = self.survey.planes() if large else None
        points = self.points if planes is None else bundled(planes)
        most = _MOST_LINE_REGIONS if planes is None else _MOST_BUNDLES
        if len(points) <= most and (explore or self.past.lines_suit):
            sampler = PooledLines(self.limit, points, planes, self.precision, self.rng)
            tally = sampler.run(self.memory, self._audits(explore))
            self.past.lines_suit = tally is not None
        if tally is not None:
            self.tally = tally if planes is None else replace(tally, masses=np.zeros(0))
        elif ndtr(-norm(self.points, axis=1)).sum() > COMMON:
            self._try_plain_sampling()
        else:
            self._count_failures()

    def _audits(self, explore: bool) -> int:
        """Return how many points are to test that each line crosses into failure just once."""
        wanted = (_FIRST_AUDIT if explore else _LATER_AUDIT) / self.precision.rtol
        few = explore and self.limit.size <= FEW_VARIABLES
        return int(np.clip(wanted, *_AUDITS)) * (3 if few else 1)

    def _count_failures(self) -> None:
        if tally := self._importance():
            self.tally = tally
        else:
            self._fall_back()

    def _importance(self, failures: Array | None = None) -> Tally | None:
        points = self.points if len(self.points) else np.zeros((1, self.limit.size))
        tally, u, weights = importance_sampling(
            self.limit, points, self.precision, self.rng, failures
        )
        if tally is None or not len(self.points):
            return tally
        masses = np.bincount(Territories.around(points).owner(u), weights, len(points))
        return replace(tally, masses=masses.astype(float))

    def _without_regions(self) -> None:
        cleared = [member.cleared for member in self.survey.members]
        constant = self.survey.rest_is_constant and (self.may_be_constant or any(cleared))
        if not (all(cleared) or constant):
            self._fall_back()
            return
        reach = self.survey.reach
        remark = (
            f"no failure was found within an index of {reach:.3g}, so pf may be 0; the upper end "
            "is the probability of all that lies farther out, and rests on that search"
        )
        upper = float(chi2.sf(reach**2, self.limit.size))
        self.tally = Tally("search", 0.0, 0.0, upper, remark=remark)

    def _fall_back(self) -> None:
        """Use subset simulation, or plain sampling if g gives it nothing to follow."""
        self.tally = plain = self.plain.add(1024)
        if self.precision.reached(plain):
            return
        subset = SubsetSampler(self.limit, self.precision, self.rng)
        rough = subset.start() if plain.pf < _RARE else None
        if rough is None or (plain.pf > 0 and rough.pf == 0):
            self.tally = self.plain.finish(plain, self.precision)
            return
        self.tally = rough
        if rough.pf > 0 and not self.precision.reached(rough):
            # Its failures show a mixture where to go. The two estimates must then agree.
            fine = self._importance(subset.runs[0].failed)
            agreed = fine is not None and rough.lower <= fine.pf <= rough.upper
            self.tally = fine if agreed else subset.finish()

    def report(self, max_calls: int) -> Verified:
        guess = float(min(ndtr(-norm(self.points, axis=1)).sum(), 1.0))
        if self.clipped:
            return Verified(0.0, (0.0, 1.0), "none", False, self.clipped, clipped=True)
        tally = self.tally or Tally("none", guess, 0.0, 1.0, remark="pf is a first-order guess")
        notes = [tally.remark] if tally.remark else []
        if tally.pf == 0 and tally.estimator == "plain sampling":
            notes.append(f"no failure was found in {self.plain.count} random points")
        if self.tally and not self.surveyed:
            tally = replace(tally, upper=1.0)
            notes.append("the hunt for other failure regions was cut short")
        reached = self.precision.reached(tally)
        if not reached and self.plain.exhausted:
            notes.insert(0, f"the {self.plain.count} samples of the inputs allow no finer interval")
        elif not reached and (tally.pf > 0 or tally.upper == 1 or self.limit.left < 100):
            notes.insert(0, f"the budget of {max_calls} runs was too small; raise max_calls")

        masses = tally.masses if tally.masses.any() else ndtr(-norm(self.points, axis=1))
        order = np.argsort(-masses)
        shares = tuple(float(masses[k] / (masses.sum() or 1.0)) for k in order)
        shares_known = bool(tally.masses.any())
        notes += remarks(shares if shares_known else (), tally.failed_runs)
        if self.sporadic and not self.plain.broken:
            notes.append(
                f"the model failed to run at isolated points, though at none of {self.plain.count} "
                "drawn from the inputs' own law; rarer faults of that kind are not in pf"
            )
        return Verified(
            pf=float(tally.pf),
            interval=(float(tally.lower), float(tally.upper)),
            estimator=tally.estimator,
            reached=reached,
            message="; ".join(notes),
            regions=tuple(self.points[order]),
            shares=shares,
            shares_known=shares_known,
        )


def fails_at_random(
    g_at: Callable[[Array], Array], broken: Iterable[Array], rng: np.random.Generator
) -> bool:
    """Return whether the model runs all round one of the nearest points at which it did not."""
    for u in sorted(broken, key=norm)[:3]:
        steps = _ALL_ROUND * rng.standard_normal((2, u.size))
        if not np.isnan(g_at(np.vstack([u + steps, u - steps]))).any():
            return True
    return False


def remarks(shares: tuple[float, ...], failed_runs: float) -> list[str]:
    """Return what a user should know of the regions' shares of pf, and of that of failed runs."""
    notes = []
    if (count := sum(share >= 0.01 for share in shares)) > 1:
        notes.append(f"{count} failure regions; the likeliest holds {shares[0]:.0%} of pf")
    if failed_runs:
        share = f"about {failed_runs:.0%}" if failed_runs > 0.01 else "under 1%"
        notes.append(f"failed model runs count as failures, and are {share} of pf")
    return notes
