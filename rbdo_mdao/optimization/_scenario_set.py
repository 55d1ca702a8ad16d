"""The margins of some targets as constraints, one for each scenario and each union of them."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from numpy.linalg import norm
from numpy.typing import NDArray

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.optimization._local_model import LocalModels
from rbdo_mdao.optimization._scenario import Scenario, Target, direction
from rbdo_mdao.optimization._union_model import UnionModel
from rbdo_mdao.reliability._limit_state import Response
from rbdo_mdao.reliability.search._guesses import turned_aside

#: Margins are understated by this much, so that a converged design is on the safe side.
RESERVE = 5e-5
#: The error of a union's index. Half of it is kept in reserve, as a second analysis is costly.
UNION_ERROR = 1e-3
_MOST_STEPS = 50  # of the search on the local models


class ScenarioSet:
    """Scenarios, each frozen at the lowest g that its local model has at the design of `response`.

    It is a function of p, whose first rows are those of the scenarios. `working` is the index that
    each target is held to, after its correction. Making it runs nothing.

    Attributes
    ----------
    u, x : ndarray
        The worst-case points, and the model's inputs there.
    here, targets, random, rates : ndarray
        For each row: its margin, the number of its target, whether a random variable moves it,
        and how fast it falls as the target rises.
    shares, allowances, true : ndarray
        For each scenario: its weight in a union, by how much noise may flatter its index, and
        whether the model itself runs in place of its approximation.
    """

    random: NDArray[np.bool_]
    rates: Array

    def __init__(
        self, scenarios: list[Scenario], targets: Sequence[Target], working: Array, at: Response
    ) -> None:
        self.scenarios, self.response, self.true = scenarios, at, np.zeros(len(scenarios), bool)
        self.targets = own = np.array([each.side.target for each in scenarios])
        self._models = LocalModels([each.model for each in scenarios])
        self.cases = np.array([target.case(at) for target in targets])[own]
        cases, numbers = np.unique(self.cases, axis=0, return_inverse=True)
        self._groups = [(case, numbers.ravel() == i) for i, case in enumerate(cases)]
        # In a union, a scenario is followed toward its own index, since that is what counts there.
        united = (np.bincount(own) > 1) & [target.adds_up for target in targets]
        lifts = np.clip([each.index for each in scenarios] - working[own], 0.0, 2.0)
        indices = self._freeze(working[own] + lifts * united[own], united[own])
        # What does not scatter has only to hold, and what cannot move needs no reserve for that.
        pinned = np.array([not each.model.columns.size for each in scenarios])
        self._levels = np.where(self.random, working[own], self.radii) + RESERVE
        self._levels -= pinned & (indices >= self.radii)

        self._unions: list[tuple[Indices, UnionModel]] = []
        self.shares = np.zeros(own.size)
        for number in np.flatnonzero(united):
            rows = np.flatnonzero((own == number) & self.random[: own.size])
            if (rows := rows[indices[rows] < indices[rows].min(initial=np.inf) + 2])[1:].size:
                union = UnionModel(self.headings[rows], working[number])
                self._unions.append((rows, union))
                self.shares[rows] = union(indices[rows])[1]
                self._levels[rows] = level = working[number] + UNION_ERROR / 2
                self.targets, self.random = np.r_[self.targets, number], np.r_[self.random, True]
                self.rates = np.r_[self.rates, 1.0]
                self._levels = np.r_[self._levels, level]
        self.here = self.at(at)[0]

    def at(self, response: Response) -> tuple[Array, Callable[[], Array]]:
        """Return the rows at a design, and what gives their derivatives in p."""
        u, x = self.u.copy(), self.inputs(response, self.u)
        g, slopes = self._models.at(x)
        true = np.flatnonzero(self.true)
        limits = {i: self.scenarios[i].side.on(response.given(self.cases[i])) for i in true}
        response.evaluator.values(x[true])
        for i, limit in limits.items():
            g[i] = np.nan_to_num(limit.value(u[i]), nan=g[i])
        indices = self.radii + g / self.scales - self.allowances
        unions = [(rows, *union(indices[rows])) for rows, union in self._unions]

        def derivatives() -> Array:
            own = self._mapped(response, Response.to_inputs, u, slopes)
            for i, limit in limits.items():
                own[i] = np.where(np.isnan(true := limit.sensitivity(u[i])), own[i], true)
            own /= self.scales[:, None]
            return np.vstack([own, *(weights @ own[rows] for rows, _, weights in unions)])

        return np.r_[indices, [index for _, index, _ in unions]] - self._levels, cache(derivatives)

    def inputs(self, response: Response, u: Array) -> Array:
        """Return the model's inputs at a point for each scenario, each at its own case."""
        return self._mapped(response, Response.model_inputs, u)

    def doubts(self, centres: Array | None = None) -> Array:
        """Return each index's likely error after runs at these inputs, or after its last."""
        if centres is None:
            return self.doubts(np.array([each.anchor for each in self.scenarios])) + self._gaps
        return self._models.doubts(self.x, np.broadcast_to(centres, self.x.shape)) / self.scales

    def _mapped(self, response: Response, function: Callable[..., Array], *rows: Array) -> Array:
        parts = [function(response.given(c), *(r[own] for r in rows)) for c, own in self._groups]
        order = np.argsort(np.concatenate([np.flatnonzero(own) for _, own in self._groups]))
        return np.concatenate(parts)[order]

    def _freeze(self, radii: Array, united: NDArray[np.bool_]) -> Array:
        """Find the worst-case points within these radii, and return the indices there."""
        at, latest = self.response, [each.model.latest for each in self.scenarios]

        def in_u(u: Array, slopes: Array) -> Array:
            return self._mapped(at, lambda r, *a: r.transform.pullback(*a), u, slopes[:, : at.size])

        def g_and_slopes(u: Array) -> tuple[Array, Array]:
            g, slopes = self._models.at(self.inputs(at, u))
            return g, in_u(u, slopes)

        headings = np.array([each.heading for each in self.scenarios])
        centres, planes = self.inputs(at, 0 * headings), np.array([s.gradient for s in latest])
        self.random = np.count_nonzero(planes[:, : at.size], axis=1) > 0
        # The worst case of a design whose centre fails is flat, and shows no way out.
        intercepts = [each.value - each.gradient @ each.x for each in latest]
        weak = (np.sum(planes * centres, axis=1) + intercepts < 0) & self.random
        anew = weak | ~headings.any(axis=1)
        headings[anew] = -direction(in_u(0 * headings, planes))[anew]
        headings[~headings.any(axis=1)] = turned_aside(np.zeros(at.size))
        reach = radii * ~weak / np.maximum([each.model.roughness / 2 for each in self.scenarios], 1)
        for i, pin in enumerate(each.side.pin for each in self.scenarios):
            if pin is not None:
                headings[i], radii[i], reach[i] = direction(pin), norm(pin), 0.0
        u = _lowest_in_balls(g_and_slopes, radii[:, None] * headings, radii, reach)
        self.headings, self.u, self.radii = direction(u), u * ~weak[:, None], radii * ~weak
        self.x = self.inputs(at, self.u)
        g, slopes = self._models.at(self.x)
        # The tangent plane gives the fall of g, unless the worst case lies in a hollow.
        falls = np.sum(slopes * (centres - self.inputs(at, u)), axis=1)
        falls = np.max([falls, (self._models.at(centres)[0] - g) / 10, 0 * g], axis=0) * self.random
        self.scales = np.where(falls, falls / radii, [each.scale for each in self.scenarios])
        local = norm(own := in_u(self.u, slopes), axis=1)
        # In a union the index itself counts, and that goes by the local slope.
        self.scales *= np.where(united, np.clip(local / self.scales, 0.5, 2.0), 1.0)
        self.rates = local / self.scales
        #: The Frank-Wolfe gap: how much lower a point that its reach held back may yet go.
        self._gaps = (self.radii * local + np.sum(own * self.u, axis=1)) / self.scales * (reach > 0)
        #: How far each index lies above that of the tangent plane at its last run.
        self.rises = np.maximum(g - np.sum(planes * self.x, axis=1) - intercepts, 0) / self.scales
        errors = [np.broadcast_to(each.errors, each.x.shape)[: at.size] for each in latest]
        tilts = norm(errors * at.transform.spread, axis=1) / self.scales
        noises = 2 * np.array([each.noise for each in latest]) / self.scales
        # A difference as long as noise needs may straddle a kink, and hide a branch by its length.
        kinked = [len(each.side.scenarios) > 1 for each in self.scenarios]
        noises += np.sqrt(noises) * kinked * (tilts > 0)
        self.allowances = np.minimum(noises + self.radii * tilts**2, 0.25)
        indices = self.radii + g / self.scales - self.allowances
        for each, index, scale in zip(self.scenarios, indices, self.scales, strict=True):
            each.index, each.scale = index, scale
        return indices


def least(values: Array, groups: Indices) -> Indices:
    """Return where each group has its least value."""
    order = np.lexsort((values, groups))
    return order[np.unique(groups[order], return_index=True)[1]]


def _lowest_in_balls(
    function: Callable[[Array], tuple[Array, Array]], start: Array, radii: Array, reach: Array
) -> Array:
    """Minimize a function of each row within its radius, and within its reach of the start.

    This is the spectral projected gradient method (Birgin, Martinez and Raydan 2000).
    """
    u, (g, slopes) = start.copy(), function(start)
    lengths = np.divide(reach / 10, sizes := norm(slopes, axis=1), out=0 * reach, where=sizes > 0)
    for _ in range(_MOST_STEPS):
        trial = u - lengths[:, None] * slopes
        trial *= (radii / np.maximum(norm(trial, axis=1), radii))[:, None]
        if (norm(step := trial - u, axis=1) <= RESERVE).all():
            break
        found, turned = function(trial)
        lower = (found < g) & (norm(trial - start, axis=1) <= reach)
        squares, bends = np.sum(step**2, axis=1), np.sum(step * (turned - slopes), axis=1)
        spectral = np.divide(squares, bends, out=np.full(g.size, np.inf), where=bends > 0)
        lengths = np.where(lower, np.minimum(spectral, 2 * lengths), lengths / 2)
        u[lower], g[lower], slopes[lower] = trial[lower], found[lower], turned[lower]
    return u
