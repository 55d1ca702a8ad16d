"""The learning loop: fit all runs, look into those that do not fit, predict, and run afresh.

The fresh runs of a stage first correct the prediction that they were drawn from. If its interval is
still too wide, they train the next one.
"""

from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
from numpy.linalg import norm
from scipy.special import ndtri

from rbdo_mdao._arrays import TINY, Array
from rbdo_mdao.evaluation._evaluator import Evaluator
from rbdo_mdao.reliability._limit_state import SystemLimit, rows_of
from rbdo_mdao.reliability.measurement import _estimator as estimator
from rbdo_mdao.reliability.measurement._at_edges import (
    teach_edges,
    with_learned_edges,
    with_measured_edges,
)
from rbdo_mdao.reliability.measurement._leads import (
    VISIBLE,
    explained_probes,
    findings_of,
    follow_leads,
)
from rbdo_mdao.reliability.measurement._prediction import FAR, Aim, Prediction, aim_of, essence
from rbdo_mdao.reliability.measurement._probes import BEYOND, Probes, probes_for
from rbdo_mdao.reliability.measurement._question import BOUNDED, Effort, Question
from rbdo_mdao.reliability.sampling.importance._mixture import Mixture
from rbdo_mdao.reliability.search._regions import STEPS, find_regions
from rbdo_mdao.reliability.surrogates._edges import edges_of
from rbdo_mdao.reliability.surrogates._kriging import MOST_INPUTS
from rbdo_mdao.reliability.surrogates._learned import Learned, pruned
from rbdo_mdao.reliability.surrogates._past_runs import PastRuns
from rbdo_mdao.reliability.surrogates._runs import Frame
from rbdo_mdao.reliability.surrogates._selection import Selection

#: The fresh runs of a first stage. A bound takes half as many, and a count four times.
CHECKS = 8
_DECISIVE = 3.0  # A probability that is so many half-widths from its aim is known well enough.

_SELECTIONS: WeakKeyDictionary[Evaluator, dict[int, Selection]] = WeakKeyDictionary()


class Learner:
    """Some questions at one design, whose events are so alike that they can share every run.

    Attributes
    ----------
    found
        The intervals so far, if any.
    broken
        The share of each probability at which the model does not run, by the last stage.
    """

    def __init__(
        self, questions: list[Question], frame: Frame, probes: Probes, effort: Effort
    ) -> None:
        self.questions, self.frame, self.probes, self._effort = questions, frame, probes, effort
        self._limits, self._evaluator = [q.limit for q in questions], frame.response.evaluator
        self.rows = np.unique(np.asarray(rows_of(self._limits)))
        self._least = np.array([question.least for question in questions])
        self._reach = max(question.reach for question in questions)
        self._rng = np.random.default_rng([effort.seed, self._evaluator.runs, *self.rows[:1]])
        known = _SELECTIONS.setdefault(self._evaluator, {})
        self._selection = known.setdefault(id(effort.surrogate), Selection(effort.surrogate))
        self.stages: list[estimator.Stage] = []
        self.found: estimator.Interval | None = None
        self.prediction: Prediction | None = None
        self._own_aim: Aim | None = None
        #: The distance of the nearest rough feature, or failing run that the fit ignores.
        self._hazard = np.inf

    @property
    def index(self) -> float:
        """The predicted reliability index, as far as it matters."""
        assert self.prediction
        return float(np.clip(-ndtri(self.prediction.beyond.max()), 0.0, self._reach))

    @property
    def is_rough(self) -> bool:
        return min([np.inf, *findings_of(self._limits).rough]) < self.index + FAR

    @property
    def spent(self) -> int:
        return sum(len(stage.terms) for stage in self.stages)

    @property
    def is_done(self) -> bool:
        if (found := self.found) is None:
            return False
        narrow = (found.upper - found.lower <= 2 * self.tolerance(found.pf)) & (found.lower > 0)
        return bool((narrow | (found.upper <= self._least / BOUNDED)).all())

    def needed(self, found: estimator.Interval, tolerance: Array) -> int:
        """Return the runs that would bring the scatter within a tolerance (Stein 1945)."""
        excess = np.minimum(found.scatter / tolerance, 1 / self._effort.rtol).max()
        return int(found.runs * excess**2 / (1 - BOUNDED))

    def fit(self, *, whole: bool = False) -> Learned:
        """Return the events once all runs are explained; unless `whole`, less remote members."""
        learned = self._fitted(whole)
        # A first fit that misses most probes is mended more cheaply by gradients than by scans.
        poor = not self.prediction and 2 * explained_probes(learned) < len(self.probes.x)
        if poor and self._has_gradients and (lacking := STEPS - len(learned.runs.jacobians)) > 0:
            u = self._rng.standard_normal((lacking, self.frame.response.size))
            self._evaluator.at_each(self._jacobian, u)
            learned = self._fitted(whole)
        while follow_leads(learned, self.probes):
            learned = self._fitted(whole)
        return learned

    def predict(self) -> None:
        if self.stages:
            u = self._rng.permutation(self.stages[-1].sample.u)[: STEPS * self._has_gradients]
            self._evaluator.at_each(self._jacobian, u)
        learned, findings, size = self.fit(), findings_of(self._limits), self.frame.response.size
        basis = findings.basis(size)
        failed, against = self._failing_runs(learned)
        failing, ignored = self._places(failed, basis), self._places(against, basis)[:CHECKS]
        self._hazard = min([np.inf, *findings.rough, *norm(ignored, axis=1)])
        known = np.reshape([u for u in findings.regions if norm(u) <= self._reach], (-1, size))
        # No bound on a safer surface can stand for runs that have failed.
        known, least = np.vstack([known, ignored]), self._least * (not len(failing))
        aim = aim_of(learned, known, basis, least, self._reach, self._rng)
        if not self._is_guided:
            own = self._own_aim = self._aimed_by_runs(least, basis)
            aim = replace(own, mixture=own.mixture.joined(aim.mixture))
        proposal = aim.mixture.defended(self._reach, basis)
        # Failures far likelier than those aimed at come first, be they ignored or in a mere pocket.
        nearer = norm(aim.mixture.means[aim.mixture.shares.argmax()]) - BEYOND
        missed = failing[norm(failing, axis=1) < nearer][:CHECKS]
        missed = missed[[learned.values(u[None])[0].min() <= 2 * VISIBLE for u in missed]]
        self._hazard, known = min([self._hazard, *norm(missed, axis=1)]), np.vstack([known, missed])
        if self._hazard < nearer and len(ignored) + len(missed):
            proposal = proposal.joined(layers := Mixture.layered(known), 1 - BOUNDED)
            aim, self._own_aim = replace(aim, mixture=layers), None
        elif len(known):
            proposal = proposal.joined(Mixture.layered(known))
        against = np.vstack([against, failed[norm(failed, axis=1) < nearer]])
        self.prediction = Prediction(learned, aim, proposal, against, self._rng)

        index, effort = min(self.index, self._reach - FAR), self._effort
        if not (self.stages or self.probes.reaches(index)):
            self.probes = probes_for(
                self.frame, index, effort.seed, len(self.probes.x), effort.spread
            )
            self.predict()

    def wanted(self) -> int:
        """Return the size of the next stage. It grows with the runs so far, which bounds waste."""
        assert self.prediction
        counts, bounds = self._must_count(), (self.prediction.aim.levels > 0).all()
        firm = self.prediction.learned.firm  # Then half the runs start a bisection, which is dear.
        least = CHECKS * 2**2 if counts else CHECKS // 2 if bounds else CHECKS * (1 + firm)
        most = least + self.spent // (1 if counts else CHECKS if firm else 2)
        if self.found and self.stages[-1].counted == counts:
            needed = self.needed(self.found, self.tolerance(self.found.pf))
            most = min(most, needed - self.found.runs)
        return int(max(most, least))

    def propose(self, count: int) -> Array:
        """Return the places v of a stage's runs."""
        assert self.prediction
        if self._must_count():
            self._drawn = estimator.anywhere(self.prediction, count, self._is_guided, self._rng)
        else:
            self._drawn = estimator.on_surface(self.prediction, count, self._rng)
        others = self._rng.standard_normal((count, self.frame.size - self.frame.response.size))
        return np.c_[self._drawn.u, self._effort.spread * others]

    def absorb(self, v: Array, y: Array) -> None:
        """Take in the outputs of the runs that were proposed."""
        assert self.prediction
        learned, drawn = self.prediction.learned, self._drawn
        drawn = replace(drawn, g=learned.values(v)[0]) if self._effort.spread else drawn
        g = np.nan_to_num(learned.of_runs(y[:, self.rows], self.rows), nan=-np.inf)
        # Members that were too remote to learn count all the same.
        fails = ~(np.column_stack([limit.of_outputs(y) for limit in self._limits]) >= 0)
        g = np.where(fails & (g >= 0), -1.0, g)
        self.broken = drawn.weights @ np.isneginf(g) / (drawn.weights @ (g < 0) + TINY)
        if self._must_count():
            if learned.firm:
                teach_edges(learned, v, g, len(v) // CHECKS)
            g = with_learned_edges(learned, v, g) if learned.edges else g
            stage = estimator.counted(self.prediction, drawn, g, self._is_guided)
        else:
            if learned.firm:
                g, self.broken = with_measured_edges(learned, v, g), self.prediction.undefined
            stage = estimator.shifted(self.prediction, drawn, g)
        self.stages.append(stage)
        rough = stage.terms.mean(axis=0) + stage.helps * self.prediction.beyond
        self.found = estimator.interval(self.stages, self.tolerance(np.maximum(rough, self._least)))

    @property
    def _is_guided(self) -> bool:
        """Whether the learned model was of use in the last stage, and so may aim the next."""
        return not self.stages or self.stages[-1].helps

    def tolerance(self, pf: Array) -> Array:
        """Return the half-width of each interval that would answer its question."""
        aims = np.array([np.nan if q.aim is None else q.aim for q in self.questions])
        room = (self._least / BOUNDED - np.maximum(pf, self._least)) / 2
        return np.fmax(
            np.maximum(self._effort.rtol * pf, room),
            abs(pf - aims) / _DECISIVE * (pf > self._least),
        )

    def _must_count(self) -> bool:
        """Return whether anything speaks against the premise of shifted terms."""
        own = self.prediction
        assert own
        smooth = self._effort.learn and self.frame.response.law.smooth and self.index > 0
        astray = (own.stray + own.edged * (not own.learned.firm) > self.tolerance(own.pf) / 2).any()
        # A fit that was of no use for counting must be borne out twice running.
        sound = [False, *(stage.sound for stage in self.stages)][-1 if self._is_guided else -2 :]
        refuted = self.stages and not all(sound)
        return bool(not smooth or astray or refuted or self._hazard < self.index + BEYOND)

    def _fitted(self, whole: bool) -> Learned:
        self.probes.run(self.frame, self.rows)
        edges = list(dict.fromkeys(edge for limit in self._limits for edge in edges_of(limit)))
        radius = BEYOND + (self.index if self.prediction else self.probes.index)
        gather = partial(PastRuns.gather, self.frame, self.rows, radius, self.probes.x, edges)
        runs = gather()
        near = any(runs.remoteness[i] < 0.5 for i in runs.jacobians)
        if not (near or (self._evaluator.differences and runs.chart.size <= MOST_INPUTS)):
            self._jacobian(np.zeros(self.frame.response.size))
            runs = gather()
        limits = [limit if whole else pruned(limit, runs) for limit in self._limits]
        findings = findings_of(limits)
        runs = replace(runs, chart=replace(runs.chart, jumps=tuple(findings.jumps)))
        return Learned(limits, runs, self._selection, findings.directions, edges)

    def _failing_runs(self, learned: Learned) -> tuple[Array, Array]:
        """Return the u of all, and of those at which the fit is clearly safe."""
        runs, size = learned.runs, self.frame.response.size
        here = (abs(runs.v[:, size:]) <= FAR / STEPS + 2 * self._effort.spread).all(axis=1)
        fails = ~(learned.of_runs(runs.y, runs.rows) >= 0) & np.c_[here]
        ignored = (fails & (learned.values(runs.v)[0] > 2 * VISIBLE)).any(axis=1)
        return runs.v[fails.all(axis=1), :size], runs.v[ignored, :size]

    def _places(self, runs: Array, basis: Array) -> Array:
        """Return the points within reach that some runs suggest, likeliest first."""
        radii = norm(u := essence(runs, basis), axis=1)
        return u[np.argsort(radii)[: np.sum(radii < self._reach - FAR)]]

    @property
    def _has_gradients(self) -> bool:
        """The model's own cost no run, and each says as much as a run for every input."""
        return not (self._evaluator.differences or self._effort.spread)

    def _jacobian(self, u: Array) -> Array:
        response = self.frame.response
        x = response.model_inputs(u)
        columns = np.arange(response.size if self._evaluator.differences else self.frame.size)
        return self._evaluator.jacobian(x, self.rows, columns, response.stencil)[0, :1]

    def _aimed_by_runs(self, least: Array, basis: Array) -> Aim:
        """Return an aim that is adapted to the true failures, for want of a useful surrogate."""
        response = self.frame.response
        union = SystemLimit(response, tuple(self._limits), series=True)

        def tangents(u: Array) -> tuple[Array, Array]:
            return union.values(u), self._evaluator.at_each(union.gradient, u)

        def climb(starts: Array, known: Array) -> Array:
            cost = response.size if self._evaluator.differences else 0  # of a gradient
            affordable = self.spent // (STEPS * (1 + cost)) + (not cost)
            return find_regions(tangents, starts[:affordable], self._reach, known)

        stages = [stage.sample for stage in self.stages if stage.counted][-2:]
        sample = estimator.joined(stages)
        last = replace(self._own_aim or self.stages[-1].prediction.aim, basis=basis)
        return last.adapted(sample, least, climb)
