"""The training loop: fit, look, and run the model where a wrong sign would change pf most."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
from numpy.linalg import norm
from scipy.spatial import KDTree
from scipy.special import ndtri

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.evaluation._evaluator import Evaluator
from rbdo_mdao.evaluation._history import MOST_INPUTS_KEPT
from rbdo_mdao.gaussian_process._fit import Fit
from rbdo_mdao.probability._law import Law
from rbdo_mdao.reliability._limit_state import LimitState, sides_of
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability.learning._edges import Edge, edges_of
from rbdo_mdao.reliability.learning._evidence import Evidence
from rbdo_mdao.reliability.learning._learned import Learned
from rbdo_mdao.reliability.learning._outlook import Outlook, design_points
from rbdo_mdao.reliability.learning._probes import probes, standing_in
from rbdo_mdao.reliability.sampling._budget import Precision
from rbdo_mdao.reliability.surrogates._runs import Frame

_MOST_VARIABLES = 32  # With more, learning would take more runs than it saves.
_SAMPLE = 1536
_USUAL_RADIUS, _FARTHEST = 4.5, 8.5
# While the doubt is this share of pf, probes wait for a few rounds to learn how far they must go.
_ROUGH, _ROUGH_ROUNDS = 0.3, 3
_STRAY = 0.15  # The share of the aim that doubts away from the surface may take.
_LOOSEST = 0.25  # The relative error of a probability that need only be shown to be negligible.


@dataclass
class _Past:
    fits: dict[bytes, Fit] = field(default_factory=dict)
    points: Array | None = None


def can_learn(law: Law, evaluator: Evaluator) -> bool:
    few = 0 < law.size <= _MOST_VARIABLES and evaluator.inputs.size <= MOST_INPUTS_KEPT
    return law.smooth and few


class Learner:
    """Learns one limit state at one design. Runs made for any other purpose count too.

    Parameters
    ----------
    spread
        The standard deviation in v over which deterministic parameters are to be learnt as well.
    edges
        Whether the known edges, where the model stops running or jumps, are part of the limit.
    """

    def __init__(
        self,
        limit: LimitState,
        precision: Precision,
        memory: Memory,
        seed: int,
        rng: np.random.Generator,
        spread: float = 0.0,
        *,
        edges: bool = False,
    ) -> None:
        self._with_edges = edges
        self.limit, self.precision, self.rng = limit, precision, rng
        self.frame, self.rows = (
            Frame(limit.response, 0),
            np.unique([s.row for s in sides_of(limit)]),
        )
        self._past, self._seed, self._spread = memory.state(_Past), seed, spread
        self._first_run = limit.response.runs
        #: The radius to which probes have gone, and the v and the x of each.
        self.explored, self.probes = 0.0, np.zeros((2, 0, self.frame.size))
        self._aside = self._rounds = 0
        known = self._past.points
        self._radius = _USUAL_RADIUS if known is None else float(norm(known[0])) + 1

    @property
    def most_runs(self) -> int:
        """Those after which learning is unlikely to pay."""
        return 100 + 8 * self.limit.size

    @property
    def edges(self) -> list[Edge]:
        return edges_of(self.limit) if self._with_edges else []

    @property
    def spent(self) -> int:
        """The runs made since it began, other than probes. A bisection counts as one."""
        return self.limit.response.runs - self._first_run - self._aside

    def start(self) -> bool:
        """Fit what is known, and return False if there is no good run near the centre."""
        evidence, centre = self._evidence(), np.zeros((1, self.frame.size))
        good = ~np.isnan(evidence.y.sum(axis=1))
        near = norm(evidence.v, axis=1) < 1
        if not (good & near).any() and np.isnan(self.run(centre, sloped=False)).any():
            return False
        if evidence.tangent is None:
            self._differentiate(self.frame.inputs(centre)[0], self.rows)
        if np.isnan(self._evidence().y.sum(axis=1)).all():  # It ran too long ago to be kept.
            return False
        self.refit()
        return True

    def train(self, aim: float, most: int, *, probing: bool = True) -> bool:
        """Add runs until the doubt is within `aim` times what is allowed, or `most` are spent.

        Probes go out on the way, as far as the probability requires. Return whether it got there.
        """
        while True:
            count = (
                0 if self._is_blocked() else min(self._batch, most - max(self.spent, self._rounds))
            )
            rough = self.outlook.doubts.sum() > _ROUGH * self.outlook.pf > 0
            waits = rough and self._rounds < _ROUGH_ROUNDS and count > 0 and self.doubt > aim
            if probing and not waits and not self.is_explored:
                self._probe(self.radius())
            elif self.doubt <= aim or count <= 0:
                return self.doubt <= aim
            else:
                v = self.outlook.next_runs(count, self.rng)
                self.run(v[self.learned.edge_at(v) < 0])
                self.measure_edges(v)
                self.refit()
                self._rounds += 1

    @property
    def tolerance(self) -> float:
        """The error of pf that can be allowed."""
        pf, (rtol, negligible) = self.outlook.pf, (self.precision.rtol, self.precision.negligible)
        loose = min(_LOOSEST * pf, (negligible - pf) / 2)
        return max(rtol * min(pf, max(1 - pf, pf / 20)), loose, rtol * negligible, 1e-300)

    @property
    def doubt(self) -> float:
        """The probability expected on the wrong side, in units of the tolerance."""
        outlook = self.outlook
        if outlook.pf == 0 and not self.precision.negligible:
            return 0.0  # There is nothing to aim at.
        return max(float(outlook.doubts.sum()), outlook.stray_doubt / _STRAY) / self.tolerance

    @property
    def is_explored(self) -> bool:
        return self.radius() <= self.explored + 0.5

    def radius(self) -> float:
        """Return the distance beyond which a region is too unlikely to matter."""
        precision, pf = self.precision, self.outlook.pf
        least = max(pf * precision.rtol, precision.negligible, 1e-16) / 5
        wanted = float(np.clip(-ndtri(least), 2, _FARTHEST))
        # What seems safe before any probe may not be, and then nearer ones would have done.
        return wanted if self.explored or pf > 1e-5 else min(wanted, _USUAL_RADIUS + 1)

    def run(self, v: Array, *, sloped: bool = True) -> Array:
        """Return the outputs `rows` at each point, with derivatives if those take no more runs."""
        evaluator = self.limit.response.evaluator
        x = self.frame.inputs(v if v.shape[1] == self.frame.size else self.frame.padded(v))
        if sloped and not evaluator.differences:
            rows = self.rows if not evaluator.row_by_row else self.learned.rows
            evaluator.together(lambda each=each: self._differentiate(each, rows) for each in x)
        return evaluator.values(x, rows=self.rows)[:, self.rows]

    def measure_edges(self, v: Array) -> Array:
        """Return how far ahead of each point the edge lies that decides there; else NaN."""
        distances, numbers = np.full(len(v), np.nan), self.learned.edge_at(v)
        with self.aside():
            for number in np.unique(numbers[numbers >= 0]):
                own = numbers == number
                distances[own] = self.learned.edges[number].measure(self.frame, v[own])
        self._aside -= int(np.sum(numbers >= 0))
        return distances

    @contextmanager
    def aside(self) -> Iterator[None]:
        """Leave the runs within out of `spent`."""
        before = self.limit.response.runs
        yield
        self._aside += self.limit.response.runs - before

    def suggest(self, points: Sequence[Array]) -> None:
        """Let the search for design points start from these too."""
        self._past.points = np.vstack([*points, self.outlook.points])
        self.refit()

    def refit(self) -> None:
        self.learned = Learned(self.limit, self._evidence(), self._past.fits, self.edges)
        negligible, known = self.precision.negligible, self._past.points
        reach = float(np.clip(-ndtri(negligible / 10), 3, _FARTHEST))
        known = np.zeros((0, self.limit.size)) if known is None else known
        self._past.points = points = design_points(self.learned, known, reach, self.rng)
        self._radius = max(min(float(norm(points[0])) + 1, reach), 3.0)
        self.outlook = Outlook.around(self.learned, points, _SAMPLE, self._spread, self.rng)

    def _evidence(self) -> Evidence:
        farthest = 1.01 * norm(self.probes[0], axis=1).max(initial=0.0)
        return Evidence.gather(
            self.frame, self.rows, self._radius, farthest, self.edges, varied=self._spread > 0
        )

    def _differentiate(self, x: Array, rows: Indices) -> None:
        response = self.limit.response
        size = x.size if self._spread or not response.evaluator.differences else response.size
        response.evaluator.jacobian(x, rows, np.arange(size), response.stencil)

    @property
    def _batch(self) -> int:
        """An even number, for pairs of workers. It does not depend on how many there are."""
        per_run = self.limit.size if self.limit.response.evaluator.differences else 1
        return 2 * max(1, per_run // 4, self.spent // 12)

    def _probe(self, radius: float) -> None:
        response, evidence = self.limit.response, self.learned.evidence
        v = self.frame.padded(probes(response, radius, self._seed))
        x = self.frame.inputs(v)
        runs, _ = response.evaluator.past(self.rows)
        past = np.reshape([run.x for run in runs], (-1, self.frame.size))
        located = self.frame.locate(past)
        met = (others := standing_in(v, located)) >= 0
        v[met], x[met] = located[others[met]], past[others[met]]
        with self.aside():
            response.evaluator.values(x, rows=self.rows)
        self.explored, self.probes = radius, np.concatenate([self.probes, [v, x]], axis=1)
        self._radius = max(self._radius, radius - 1)
        if len(self._evidence().x) != len(evidence.x):
            self.refit()

    def _is_blocked(self) -> bool:
        """Return whether the model fails to run where the doubt lies, so that it must stay."""
        return self._lost(self.outlook.v) @ self.outlook.doubts > self.outlook.doubts.sum() / 4

    def _lost(self, v: Array) -> Array:
        """Return 1 for the points that are nearer to a failed run than to a good one, else 0."""
        evidence = self.learned.evidence
        failed = np.isnan(evidence.y.sum(axis=1))
        for edge in self.learned.edges:
            failed &= ~edge.explains(evidence.x)
        if not failed.any():
            return np.zeros(len(v))
        return failed[KDTree(evidence.v).query(v)[1]].astype(float)
