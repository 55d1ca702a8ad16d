"""Where to run the model, so that a surrogate is right where the probability is decided."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.linalg import norm
from scipy.optimize import nnls
from scipy.special import ndtr

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.reliability._limit_state import LimitState, Response, SystemLimit, sides_of
from rbdo_mdao.reliability._method import Task
from rbdo_mdao.reliability.sampling._points import normal_points
from rbdo_mdao.reliability.surrogates._carried import CarriedResponse, TightVariables
from rbdo_mdao.reliability.surrogates._rays import (
    Key,
    Ray,
    find_rays,
    joined,
    key_of,
    ray_indices,
    reach_of,
)
from rbdo_mdao.reliability.surrogates._runs import Frame, Runs, closeness, rms
from rbdo_mdao.reliability.surrogates._surrogate import Fitter, Piece, Pieces, SurrogateResponse

_ROUNDS = 8
_AIM = 0.01  # The error in the index at which no more points are added: 3% of pf at an index of 3.
#: The error in the index, at single runs, beyond which a probability is doubtful.
TOLERATED = 0.04
_MOST_EFFORT = 4  # Times the usual runs that a region can get; twice that to avoid a doubt.
# As wide as the failures themselves are spread. A narrower cloud underrates curvature.
LOCAL_SPREAD = 1.05
_BULK_WEIGHT = 0.02  # Of a run near the centre, in a fit that is aimed at a failure region.
_LEAST_WEIGHT = 2e-3
_MOST_AXES = 100
_CANDIDATES = 2**14
_STOCKED = 0.75  # A place that holds this share of its runs gets no more.
_SAME_SITE = 1.2  # Places this near one another share their runs.
_FARTHEST_JUDGED = 4.5  # Without a target, other failures are sought as if the index were this.
# Twice the logarithm of how much less a region adds to pf, up to which it gets all runs, or any.
_MAJOR, _MINOR = 7, 14


@dataclass
class Trained:
    """A surrogate, and the evidence by which it is judged."""

    frame: Frame
    surrogate: Pieces
    #: The runs near the design, failed ones included: their inputs, places and outputs.
    x: Array
    v: Array
    y: Array
    #: Leave-one-out residuals at those runs, NaN where a run took no part in the fit.
    residuals: Array
    #: Each run's weight around the centre, and in the error of each output.
    bulk: Array
    focus: Array
    rays: dict[Key, list[Ray]] = field(default_factory=dict)
    #: Design points that training has found, and any doubt that it has left.
    regions: tuple[Array, ...] = ()
    doubt: str = ""
    #: Whether fresh runs on the failure surface have tested it, which says more than `residuals`.
    checked: bool = False

    @cached_property
    def _tight(self) -> TightVariables:
        rays = sorted(
            ((own[0], key[0]) for key, own in self.rays.items()), key=lambda r: r[0].index
        )
        near = {row: ray.point for ray, row in rays[::-1] if abs(ray.index) < _FARTHEST_JUDGED + 1}
        return TightVariables(self.frame.response, near)

    def at(self, response: Response, rows: set[int]) -> SurrogateResponse:
        """Return some outputs at any design, as the surrogate gives them."""
        surrogate = self.surrogate.only(rows)
        if self._tight.columns.size:
            return CarriedResponse(response, surrogate, self._tight)
        return SurrogateResponse(response, surrogate)

    def error(self, row: int) -> float:
        """Return the error of an output at runs that its fit has not seen, where it matters."""
        known = ~np.isnan(self.residuals[:, row])
        return float(rms(self.residuals[known, row], self.focus[known, row] + 1e-12))


@dataclass
class _Site:
    """A place on a failure surface, the outputs that fail there, and the runs it is to get."""

    centre: Array
    points: int
    #: The least slope of each of those outputs in u, which turns its error into one of the index.
    slopes: dict[int, float] = field(default_factory=dict)


@dataclass
class Trainer:
    """Adds runs around one design and fits them. Runs made earlier count wherever they lie."""

    frame: Frame
    runs: Runs
    fitter: Fitter
    #: The runs wanted around the centre.
    points: int
    adaptive: bool

    def train(self, tasks: Sequence[Task], rows: Indices) -> Trained:
        """Return a surrogate of the outputs `rows`, refined for the failure events of `tasks`."""
        law = self.frame.response.law
        widened = self.adaptive and not law.tabulated
        self._spread = 1 + 0.7 / np.sqrt(self.frame.size) if widened else 1.0
        # The fit around the centre need only show where the limits are, if there are any.
        self._rows, self._enough = rows, 0.1 if tasks and self.adaptive else _AIM / 2
        if self._fill(np.zeros(self.frame.size), self._spread, self.points) and law.stepped:
            self._run(self._along_steps(self.frame.draw(self.points, len(self.runs.x))))
        trained = self._fit({})
        if not tasks:
            return self._refined_everywhere(trained)
        if not law.smooth:
            return self._refined_on_samples(trained, tasks) if self.adaptive else trained
        self._look(trained, tasks)
        for number in range(_ROUNDS if self.adaptive else 0):
            sites, radius = self._sites(trained, tasks)
            added = sum(self._supply(site, trained if number else None) for site in sites)
            added += self._surround(radius) if radius and not number else 0
            if not added and (number or not any(site.slopes for site in sites)):
                break
            v = self.frame.locate(self.runs.x)
            focus: dict[int, Array] = {}
            for site in sites:
                near = closeness(v, site.centre, LOCAL_SPREAD)
                focus |= {row: np.maximum(focus.get(row, near), near) for row in site.slopes}
            trained = self._fit(focus)
            self._look(trained, tasks)
        return trained

    def _run(self, v: Array) -> int:
        return self.runs.add(self.frame.response.evaluator, self.frame.inputs(v))

    def _along_steps(self, v: Array) -> Array:
        """Return points spread widely in the variables with steps, to meet their rare values."""
        law, v = self.frame.response.law, v.copy()
        for name in law.stepped:
            own = v[:, law.variables.slices[name]]
            own[:] = _FARTHEST_JUDGED * (2 * ndtr(own) - 1)
        return v

    def _held(self, centre: Array, spread: float) -> float:
        return float(closeness(self.frame.locate(self.runs.x), centre, spread).sum())

    def _fill(self, centre: Array, spread: float, wanted: int) -> int:
        """Make up the runs around a point to about the number wanted, and return how many ran."""
        held = self._held(centre, spread)
        if held >= _STOCKED * wanted:
            return 0
        v = centre + spread * self.frame.draw(int(np.ceil(wanted - held)), len(self.runs.x))
        if self.adaptive:
            v[0] = centre
        return self._run(v)

    def _supply(self, site: _Site, fitted: Trained | None) -> int:
        """Give a site its runs, and more while the fit there is short of the aim."""
        if added := self._fill(site.centre, LOCAL_SPREAD, site.points):
            return added
        if fitted is None or site.points < self._local_points:
            return 0
        error = max(fitted.error(row) / (slope or np.inf) for row, slope in site.slopes.items())
        held = self._held(site.centre, LOCAL_SPREAD)
        if error <= _AIM or held >= _MOST_EFFORT * site.points * (2 if error > TOLERATED else 1):
            return 0
        v = self.frame.draw(int(held / 2), len(self.runs.x))
        return self._run(site.centre + LOCAL_SPREAD * v)

    def _surround(self, radius: float) -> int:
        """Run the ends of the axes that no run has passed, to meet unforeseen failures."""
        size = self.frame.response.size
        axes = np.eye(min(size, _MOST_AXES), size)
        ways = self.frame.padded(np.vstack([axes, -axes]))
        v = self.frame.locate(self.runs.x)
        reached = (v[norm(v, axis=1) < radius + 1.5] @ ways.T).max(axis=0, initial=0.0)
        ways = ways[reached < radius - 0.4]
        return self._run(radius * ways) if len(ways) else 0

    @property
    def _local_points(self) -> int:
        return 3 * (self.frame.size + 1)

    def _fit(self, focus: dict[int, Array]) -> Trained:
        """Fit every output: around the centre, or with the weights that `focus` has for it."""
        x, y, v = self.runs.x, self.runs.y, self.frame.locate(self.runs.x)
        bulk = closeness(v, 0.0, self._spread) if self.adaptive else np.ones(len(x))
        groups: dict[bytes, list[int]] = {}
        for row in self._rows.tolist():
            groups.setdefault(focus[row].tobytes() if row in focus else b"", []).append(row)

        pieces: list[Piece] = []
        residuals, stress = np.full(y.shape, np.nan), np.zeros(y.shape)
        near = bulk > _LEAST_WEIGHT
        for rows in map(np.array, groups.values()):
            weights = focus[rows[0]] + _BULK_WEIGHT * bulk if rows[0] in focus else bulk
            wanted, failed = weights > _LEAST_WEIGHT, np.isnan(y[:, rows]).any(axis=1)
            used = np.flatnonzero(wanted & ~failed)
            if used.size < 0.5 * wanted.sum():
                raise self.frame.response.failure_at(x[wanted & failed][0])
            enough = _AIM / 2 if rows[0] in focus else self._enough
            found, part = self.fitter(x[used], y[np.ix_(used, rows)], rows, weights[used], enough)
            pieces += found
            residuals[np.ix_(used, rows)] = part
            stress[:, rows] = focus.get(rows[0], bulk)[:, None]
            near |= wanted
        surrogate = Pieces(pieces, y.shape[1])
        x, v, y, residuals, bulk, stress = (a[near] for a in (x, v, y, residuals, bulk, stress))
        return Trained(self.frame, surrogate, x, v, y, residuals, bulk, stress)

    def _look(self, trained: Trained, tasks: Sequence[Task]) -> None:
        keys = list(dict.fromkeys(key_of(side) for task in tasks for side in sides_of(task.limit)))
        response = SurrogateResponse(self.frame.response, trained.surrogate)
        trained.rays = find_rays(response, keys, max(reach_of(task.target) for task in tasks))

    def _sites(self, trained: Trained, tasks: Sequence[Task]) -> tuple[list[_Site], float]:
        """Return the places that need runs, and the radius within which other failures matter.

        A place gets many runs where digits count, and otherwise a few to confirm it.
        """
        radius = 0.0
        response = SurrogateResponse(self.frame.response, trained.surrogate)
        sites: list[_Site] = []

        def ask(u: Array, points: int, row: int | None) -> None:
            centre = self.frame.padded(u)
            site = next((s for s in sites if norm(s.centre - centre) < _SAME_SITE), None)
            if site is None:
                sites.append(site := _Site(centre, points))
            elif points > site.points:
                site.centre, site.points = centre, points
            if row is not None:
                slope = float(norm(response.gradient(u, row)))
                site.slopes[row] = min(site.slopes.get(row, slope), slope)

        for task in tasks:
            reach, keys = reach_of(task.target), [key_of(side) for side in sides_of(task.limit)]
            index = joined(task.limit, ray_indices(response, trained.rays, keys, reach)).value
            judged_at = min(index, _FARTHEST_JUDGED) if task.target is None else task.target
            if index > judged_at - 1 and judged_at > 0:
                radius = max(radius, judged_at + 0.8)
            if abs(index) >= reach:
                if index < 2 * reach and index > 0:  # One run tests the claim that all is safe.
                    ray = min((trained.rays[key][0] for key in keys), key=lambda ray: ray.index)
                    ask((reach - 2) * ray.way, 1, None)
                continue
            decisive = task.target is None or abs(index - task.target) < 1
            for key, u in _surface_points(task.limit, trained.rays, reach):
                share = u @ u - index**2
                if share < _MINOR:
                    ask(u, self._local_points if decisive and share < _MAJOR else 3, key[0])
        return sites, radius

    def _refined_everywhere(self, trained: Trained) -> Trained:
        """Add runs around the centre while that is likely to improve the moments."""
        for effort in range(2, _MOST_EFFORT + 1) if self.adaptive else ():
            if all(trained.error(row) <= _AIM * scatter(trained, row) for row in self._rows):
                break
            if self._fill(np.zeros(self.frame.size), self._spread, effort * self.points):
                trained = self._fit({})
        return trained

    def _refined_on_samples(self, trained: Trained, tasks: Sequence[Task]) -> Trained:
        """Run the samples that the surrogate puts nearest a limit, where no search is possible."""
        frame = self.frame
        u = np.vstack(list(normal_points(_CANDIDATES, frame.response.size, 0)))
        u = np.vstack([u, self._along_steps(u)]) if frame.response.law.stepped else u
        x = np.unique(frame.inputs(frame.padded(u)), axis=0)
        for _ in range(2):
            y = trained.surrogate.values(x)
            widths: dict[Key, float] = {}
            for side in (side for task in tasks for side in sides_of(task.limit)):
                g = side.of_outputs(y)
                if abs(g).min() < g.std():
                    nearest = np.argsort(abs(g))[: self._local_points]
                    widths[key_of(side)] = max(abs(g[nearest]).max(), g.std() / 2)
                    self.runs.add(frame.response.evaluator, x[nearest])
            close = closeness(frame.locate(self.runs.x), 0.0, 4.0)
            y = trained.surrogate.values(self.runs.x)
            focus: dict[int, Array] = {}
            for (row, _, bound), width in widths.items():
                near = close * closeness(y[:, [row]], bound, width)
                focus[row] = np.maximum(focus.get(row, near), near)
            trained = self._fit(focus)
        return trained


def scatter(trained: Trained, row: int) -> float:
    """Return about the standard deviation of an output, from its runs around the centre."""
    known = np.isfinite(trained.y[:, row])
    y, weights = trained.y[known, row], trained.bulk[known]
    return float(rms(y - np.average(y, weights=weights), weights) + 1e-12 * abs(y).max())


def _surface_points(
    limit: LimitState, rays: dict[Key, list[Ray]], reach: float
) -> list[tuple[Key, Array]]:
    """Return the likeliest points of an event's surface, each with a limit that passes there."""
    if not isinstance(limit, SystemLimit):
        key = key_of(sides_of(limit)[0])
        return [(key, ray.point) for ray in rays[key] if abs(ray.index) < reach]
    if limit.series:
        return [pair for member in limit.members for pair in _surface_points(member, rays, reach)]
    # The corner of a parallel system, with its members taken as planes (Lawson and Hanson 1974).
    keys = [min(map(key_of, sides_of(m)), key=lambda k: rays[k][0].index) for m in limit.members]
    indices = np.clip([rays[key][0].index for key in keys], -reach, reach)
    if indices.max() <= 0:
        return [pair for member in limit.members for pair in _surface_points(member, rays, reach)]
    planes = np.vstack([np.transpose([rays[key][0].way for key in keys]), indices])
    last = np.eye(len(planes))[-1]
    residual = planes @ nnls(planes, last)[0] - last
    if norm(residual[:-1]) >= -reach * residual[-1]:
        return []
    corner = -residual[:-1] / residual[-1]
    return [(key, corner) for key in keys if rays[key][0].way @ corner < rays[key][0].index + 2]
