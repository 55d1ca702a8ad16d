"""Fresh runs of the true model, which measure how far a learned probability is from the truth.

The learned model is a control variate. Points are drawn on its failure surface in proportion to
their density, before any answer is seen. The true value at each says how far away the true surface
is, and so estimates without bias, to second order in that distance, what lies between the two.
"""

from dataclasses import dataclass

import numpy as np
from numpy.linalg import norm
from scipy.special import stdtrit

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._noise import WITHIN
from rbdo_mdao.reliability.learning._learner import Learner
from rbdo_mdao.reliability.learning._outlook import LAYER, Outlook, projected, resampled
from rbdo_mdao.reliability.sampling._budget import fails
from rbdo_mdao.reliability.sampling.lines._lines import Territories

_SAMPLE = 8192
_FARTHEST = 0.5  # A surface farther off than this is no small departure from the learned one.
_WORTH_CONFIRMING, _LEFT_OF_A_MISS = 0.03, 0.5  # a distance in u, and a share of g
_SLIGHT, _OUTLIER = 0.06, 5.0  # a distance that is never a surprise, and a factor that is one
_SMOOTH = 0.03  # of the fall of g from the centre
_ON_THE_WAY = np.array([0.75, 0.45, 0.9, 0.6])  # where audits lie, between centre and surface
_LEFT_BEYOND = (0.01, 0.3)  # the share of a line's probability beyond an audit of an edge
_KEPT_MARGIN = 0.4  # The share of its predicted distance from the limit that an audit must have.


@dataclass(frozen=True)
class Audit:
    """What runs away from the surface showed."""

    passed: bool
    #: Whether one within the rarer side was on the right side, but far from its prediction.
    uneven: bool
    #: Whether one between centre and surface missed by enough to be on the flank of a pole.
    rough: bool
    #: The share of those within failure at which the model did not run.
    failed_runs: float


class SurfaceCheck:
    """Runs on the surface where a learned limit state has the value `level`."""

    def __init__(self, learner: Learner, below: float = 0.0) -> None:
        """With `below`, the level is raised until about that probability lies under it."""
        self._learner, self._learned, self._rng = learner, learner.learned, learner.rng
        points, size = learner.outlook.points, learner.limit.size
        self._outlook = outlook = Outlook.around(self._learned, points, _SAMPLE, 0.0, self._rng)
        u = outlook.v[:, :size]
        self._g, slopes = self._learned.tangents(u)
        self._centre = self._learned.values(np.zeros((1, size))).item()
        self.level = 0.0
        if below:
            order = np.argsort(self._g)
            self.level = self._g[order[np.argmax(np.cumsum(outlook.weights[order]) > below)]]
        gaps = abs(self._g - self.level) / (norm(slopes, axis=1) + 1e-300)
        layer = gaps <= max(LAYER, gaps.min()) if below else gaps < LAYER
        self._u = projected(self._learned, u[layer], 3, self.level)
        denser = np.exp(np.sum(u[layer] ** 2 - self._u**2, axis=1) / 2)
        #: The probability for each unit of distance by which the surface moves at each point.
        self._areas = outlook.weights[layer] * np.minimum(denser, 10.0) / (2 * LAYER)
        #: Each run's estimate of the true probability less the learned one, and its distance.
        self.misses, self.distances, self._blurs = np.zeros((3, 0))
        self._on_edge = np.zeros(0, dtype=bool)
        self._noise = self._learned.noise(points[0])
        #: The noise of a run's distance, and whether runs beyond an edge have all failed.
        self.blur = self._noise / (float(norm(self._learned.tangents(points[:1])[1])) + 1e-300)
        self.edges_hold = True
        self.true, self._roots, self._confirmed = np.zeros(0), np.zeros((0, size)), 0

    @property
    def has_surface(self) -> bool:
        return bool(self._areas.sum() > 0)

    @property
    def is_as_expected(self) -> bool:
        """Whether no miss is large, or far beyond both the others and the error expected there.

        Such a one shows a part that has not been learnt, and may stand for far more than its share.
        """
        sizes, medians = abs(self.distances), np.zeros(self.distances.size)
        for kind in np.unique(self._on_edge):
            medians[self._on_edge == kind] = np.median(sizes[self._on_edge == kind])
        usual = _OUTLIER * np.maximum(self._blurs, medians)
        return bool((sizes < np.clip(usual, _SLIGHT, _FARTHEST) + _OUTLIER * self.blur).all())

    def add(self, count: int) -> None:
        """Half the runs go by probability alone, and half by the errors that are expected."""
        blur = np.minimum(self._learned.belief(self._u).blur, 1.0)
        chances = self._areas * (1 + blur / (np.average(blur, weights=self._areas) or 1.0))
        territories = Territories.around(self._outlook.points + 1e-9)
        region, radii = territories.owner(self._u), territories.radii
        # A region that has been learnt far too small gets runs by its distance all the same.
        own = np.bincount(region, chances, radii.size) / chances.sum()
        due = np.exp((radii.min() ** 2 - radii**2) / 4) * (own > 0)
        chances *= np.maximum(due / due.sum() / (2 * own + 1e-300), 1.0)[region]
        order = np.lexsort((blur, region))
        chosen = order[resampled(chances[order], count, self._rng)]
        u = self._u[chosen]
        g, slopes = self._learned.tangents(u)
        slope, on_edge = norm(slopes, axis=1) + 1e-300, self._learned.edge_at(u) >= 0
        on_edge &= not self.level
        true = np.empty(count)
        true[~on_edge], self._on_edge = self._true(u[~on_edge]), np.r_[self._on_edge, on_edge]
        if on_edge.any():
            true[on_edge] = slope[on_edge] * self._edge_distances(u[on_edge], slopes[on_edge])
        distances = (true - g) / slope
        thinning = np.exp(np.clip(distances * np.sum(u * slopes, axis=1) / slope / 2, -5, 5))
        misses = -distances * thinning * self._areas[chosen] * chances.sum() / chances[chosen]
        self.misses, self.distances = np.r_[self.misses, misses], np.r_[self.distances, distances]
        self.true, self._blurs = np.r_[self.true, true], np.r_[self._blurs, blur[chosen]]
        self._roots = np.vstack([self._roots, u - (distances / slope)[:, None] * slopes])

    def confirm(self, most: int) -> bool:
        """Return whether g is near zero where the runs with the greatest misses put the surface.

        It is not where the learned slope is wrong, as across a jump.
        """
        sizes = np.where(self._confirmed < np.arange(self.true.size) + 1, abs(self.distances), 0)
        self._confirmed = self.true.size
        sizes = np.where(self._on_edge, 0.0, sizes - 2 * WITHIN * self.blur)
        worst = [i for i in np.argsort(-sizes)[: min(most, 2)] if sizes[i] > _WORTH_CONFIRMING]
        left = abs(self._true(self._roots[worst])) if worst else np.zeros(0)
        return bool((left < _LEFT_OF_A_MISS * abs(self.true[worst]) + WITHIN * self._noise).all())

    @property
    def half_width(self) -> float:
        """Of the 95% interval of the mean miss."""
        count, squares = self.misses.size, (self.misses - self.misses.mean()) ** 2
        # The largest counts twice: a skewed sample has more often too few of those than too many.
        variance = (squares.sum() + squares.max()) / (count * (count - 1))
        return float(stdtrit(count - 1, 0.975) * np.sqrt(variance))

    def audit(self, deep: int, short: int) -> Audit:
        """Test `deep` points of the rarer side, and `short` ones on the way there."""
        if not deep + short:
            return Audit(True, False, False, 0.0)
        outlook, size, order = self._outlook, self._u.shape[1], np.argsort(self._g * self._centre)
        beyond = np.cumsum((outlook.weights * (self._g * self._centre < 0))[order]) + 1e-300
        # From the surface down to where little probability is left, and more densely there.
        left = ((np.arange(deep) + self._rng.random(deep)) / max(deep, 1)) ** 2
        inner = outlook.v[order[np.searchsorted(beyond / beyond[-1], left)], :size]
        ends = self._u[resampled(self._areas, short, self._rng)]
        u = np.vstack([inner, np.resize(_ON_THE_WAY, short)[:, None] * ends])
        (g, slopes), true = self._learned.tangents(u), self._true(u)
        slope, misses = norm(slopes, axis=1), np.nan_to_num(abs(true - g)) - WITHIN * self._noise
        least = _KEPT_MARGIN * abs(g) - LAYER * slope - WITHIN * self._noise
        agrees = np.where(np.isnan(true), g < 0, np.sign(g) * true > least)
        undefined = float(np.isnan(true[:deep]) @ np.sqrt(left) / (np.sqrt(left).sum() or 1))
        return Audit(
            passed=bool(agrees.all()),
            uneven=bool((misses > _KEPT_MARGIN * abs(g) + _SLIGHT * slope)[:deep].any()),
            rough=bool((misses[deep:] > _SMOOTH * max(abs(self._centre), slope.max())).any()),
            failed_runs=max(undefined, self._beyond_edges()),
        )

    @property
    def is_rough(self) -> bool:
        """Whether a run at a raised level missed by enough to be on the flank of a pole."""
        return bool((abs(self.true - self.level) > _SMOOTH * abs(self._centre - self.level)).any())

    def _beyond_edges(self) -> float:
        """Return the share of the learned pf at which the model does not run."""
        outlook, edges = self._outlook, [e for e in self._learned.edges if not e.is_jump]
        if not (edges and outlook.pf):
            return 0.0
        x = self._learner.frame.inputs(outlook.v)
        return float(outlook.weights @ np.any([e.heights(x) < 0 for e in edges], 0)) / outlook.pf

    def _edge_distances(self, u: Array, slopes: Array) -> Array:
        """Bisect for the edges. Beyond one, signs alone show that nothing is safe again."""
        learner, ways = self._learner, -slopes / norm(slopes, axis=1, keepdims=True)
        distances = learner.measure_edges(learner.frame.padded(u))
        depths = -np.log(self._rng.uniform(*_LEFT_BEYOND, len(u))) / np.maximum(norm(u, axis=1), 1)
        with learner.aside():
            beyond = u + (np.nan_to_num(distances) + depths)[:, None] * ways
            self.edges_hold &= bool(fails(learner.limit.values(beyond)).all())
        return distances

    def _true(self, u: Array) -> Array:
        """Return the true g; NaN where the model fails, or a member that was not learnt does."""
        response = self._learner.limit.response
        y = response.values(u, rows=self._learner.rows)
        g = self._learned.of_runs(response.model_inputs(u), y[:, self._learned.rows])
        return np.where(fails(self._learner.limit.of_outputs(y)) & (g >= 0), np.nan, g)
