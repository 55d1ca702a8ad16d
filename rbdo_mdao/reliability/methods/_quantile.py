"""A quantile of an output, by any method."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.linalg import norm
from scipy.special import ndtr

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._estimate import Estimate, Status, Value
from rbdo_mdao.reliability._limit_state import LimitState, OutputLimit, SystemLimit, sides_of
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability._method import Method, Task
from rbdo_mdao.reliability.first_order._estimates import SearchMethod
from rbdo_mdao.reliability.methods._adaptive_form import AdaptiveFORM
from rbdo_mdao.reliability.methods._anchored import KnownRegions
from rbdo_mdao.reliability.methods._form import FORM
from rbdo_mdao.reliability.methods._monte_carlo import MonteCarlo
from rbdo_mdao.reliability.methods._pma import PMA
from rbdo_mdao.reliability.methods._surrogate_method import SurrogateMethod
from rbdo_mdao.reliability.sampling._count import FEW_FAILURES
from rbdo_mdao.reliability.sampling._estimate import noted, weighted_rows
from rbdo_mdao.reliability.sampling._limits import performance_at
from rbdo_mdao.reliability.sampling._points import normal_points, pick_points

FIRST_ORDER = (FORM, PMA, AdaptiveFORM)
_PILOT = 32
_MOST_STEPS, _TRAININGS = 12, 4
# In the index:
_TOL, _LONGEST = 2e-3, 2.0
_TRAINED_WITHIN = 0.3


@dataclass
class _Past:
    """Of g with a bound of 0: its fall for each unit of the index, and where a surrogate learnt."""

    scale: float = 0.0
    level: float | None = None


@dataclass(frozen=True)
class Quantile(Method):
    """The bound at which a limit state would have the target as its index, by another method.

    The estimate's `index` falls as the quantile moves toward failure, by about one for each unit.
    """

    by: Method

    _outputs = ("quantile",)

    @property
    def _needs_smooth_law(self) -> bool:  # type: ignore[override]
        return self.by._needs_smooth_law

    @property
    def tol(self) -> float:
        return getattr(self.by, "tol", _TOL)

    def _analyse_range(self, sides: SystemLimit, target: float | None, memory: Memory) -> Estimate:
        return self._analyse(nearer_side(sides), target, memory)

    def _analyse(self, limit: LimitState, target: float | None, memory: Memory) -> Estimate:
        assert target is not None
        side, past = replace(sides_of(limit)[0], bound=0.0), memory.state(_Past)
        own = side if target >= 0 else side.flipped()
        found = _level(self.by, own, abs(target), memory)
        level = found.index if target >= 0 else -found.index
        return replace(
            found,
            index=level.affine(1 / (past.scale or 1.0), 0.0),
            quantile=level.affine(side.sign, 0.0),
            true_index=level.affine(0.0, target),
            exact_pf=None,
            standard_error=None,
            gradient_error=None,
        )


def nearer_side(limit: LimitState) -> OutputLimit:
    return min(sides_of(limit), key=lambda side: side.value(np.zeros(side.size)))


def _level(method: Method, side: OutputLimit, target: float, memory: Memory) -> Estimate:
    """Return an estimate whose `index` is the value of g below which lies the target's tail."""
    past = memory.state(_Past)
    if isinstance(method, MonteCarlo):
        return _of_samples(method, side, target, past)
    if isinstance(method, SurrogateMethod):
        return _on_surrogate(method, side, target, memory)
    first = _first_order(method, side, target, memory)
    if isinstance(method, FIRST_ORDER) or first.constant:
        return first

    def at(level: float) -> Estimate:
        return method._analyse_all([Task(_at(side, level), target, memory.part("root"))])[0]

    return _root(at, first.index.value, target, past.scale)


def _at(side: OutputLimit, level: float) -> OutputLimit:
    return replace(side, bound=side.sign * level)


def _first_order(method: Method, side: OutputLimit, target: float, memory: Memory) -> Estimate:
    """The search is given a bound near the quantile, since noise is judged at the bound."""
    origin, past = np.zeros(side.size), memory.state(_Past)
    centre, slope = np.nan_to_num([side.value(origin), norm(side.gradient(origin))])
    near = _at(side, centre - (max(target, 1.0) * slope or abs(centre) or 1.0))
    own = PMA(tol=method.tol, seed=method.seed) if isinstance(method, SearchMethod) else PMA()
    found = own._analyse(near, target, memory)
    if found.status is Status.UNCONVERGED and found.quantile:  # A flat centre gave no scale.
        found = own._analyse(replace(near, bound=found.quantile.value), target, memory)
    assert found.quantile is not None
    level = found.quantile.affine(side.sign, 0.0)
    past.scale = past.scale or ((centre - level.value) / target if target else slope)
    return replace(found, index=level)


def _root(at: Callable[[float], Estimate], level: float, target: float, scale: float) -> Estimate:
    """Solve for the level by the secant method, whose last step is short enough for a slope."""
    slope, found = -1 / scale, at(level)
    safe, failing = -np.inf, np.inf
    for _ in range(_MOST_STEPS):
        gap = found.beta.value - target
        safe, failing = (max(safe, level), failing) if gap > 0 else (safe, min(failing, level))
        step = np.copysign(np.clip(abs(gap), _TOL / 10, _LONGEST), gap) / -slope
        if abs(gap) > _TOL and not safe < level + step < failing:
            step = (safe + failing) / 2 - level
        level, before, found = level + step, found, at(level + step)
        secant = (found.beta.value - before.beta.value) / step
        slope = secant if secant < 0 and found.exact_pf is None is before.exact_pf else slope
        if abs(gap) < _TOL:
            break
    else:
        found = noted(found, Status.DOUBTFUL, "no bound was found that has this probability")
    beta = found.beta
    root = level - np.clip(beta.value - target, -_TOL, _TOL) / slope
    return replace(found, index=Value(float(root), lambda: -beta.derivative() / slope))


def _of_samples(method: MonteCarlo, side: OutputLimit, target: float, past: _Past) -> Estimate:
    """Weigh the order statistics about as Harrell and Davis (1982) do, so that it is smooth."""
    with side.response.evaluator.progress.expecting(method.samples):
        g = np.concatenate(
            [performance_at(side, u, remember=False) for u in method._points(side.size)]
        )
    order, beyond = np.argsort(g), g.size * ndtr(-target)
    distances = (np.arange(g.size) + 0.5 - beyond) / max(np.sqrt(beyond) / 4, 0.5)
    chosen, weights = order[abs(distances) < 4], np.exp(-(distances[abs(distances) < 4] ** 2) / 2)
    weights, failed = weights / weights.sum(), np.flatnonzero(np.isinf(g))
    example = pick_points(method._points(side.size), failed[:1])[0] if failed.size else None
    if example is not None and np.isinf(g[chosen]).any():
        raise side.response.failure(example)
    past.scale = past.scale or float(np.std(g[np.isfinite(g)]))

    def derivative() -> Array:
        u = pick_points(method._points(side.size), chosen)
        return weighted_rows(side, side.sensitivity, u, weights).sum(axis=0)

    found = Estimate(Value(float(weights @ g[chosen]), derivative))
    if failed.size:
        message = f"{failed.size} of {g.size} model runs failed, and count as beyond the quantile"
        found = noted(found, Status.DOUBTFUL, message)
    if beyond < FEW_FAILURES:
        message = f"too few samples lie beyond it; give about {100 / ndtr(-target):.0e}"
        found = noted(found, Status.DOUBTFUL, message)
    return found


def _on_surrogate(
    method: SurrogateMethod, side: OutputLimit, target: float, memory: Memory
) -> Estimate:
    """Train near a guess of the quantile, and again if it turns out to lie far from that."""
    past = memory.state(_Past)
    if past.level is None or not method._serves(memory.part("surrogate"), side.response):
        past.level = _guess(side, target, memory)
        memory.forget("surrogate")
    for _ in range(_TRAININGS):
        task = Task(_at(side, past.level), target, memory.part("surrogate"))
        [trained] = method._analyse_all([task])
        found = _level_on(method, task, target, past)
        if abs(trained.beta.value - target) < _TRAINED_WITHIN or not side.response.law.smooth:
            break
        past.level = found.index.value
        memory.forget("surrogate")
    return found if trained.status.trusted else noted(found, trained.status, trained.message)


def _level_on(method: SurrogateMethod, task: Task, target: float, past: _Past) -> Estimate:
    [side], trained = sides_of(method._on_surrogate(task)), method._trained(task.memory)
    estimator = method._estimator(task)
    if isinstance(estimator, MonteCarlo):
        return _of_samples(estimator, replace(side, bound=0.0), target, past)
    memory = task.memory.part("root")
    memory.state(KnownRegions).points = trained.regions

    def at(level: float) -> Estimate:
        return estimator._analyse_all([Task(_at(side, level), target, memory)])[0]

    return _root(at, side.sign * side.bound, target, past.scale or 1.0)


def _guess(side: OutputLimit, target: float, memory: Memory) -> float:
    if side.response.law.smooth:
        return _first_order(PMA(tol=1e-2), side, target, memory).index.value
    g = side.values(np.vstack(list(normal_points(_PILOT, side.size, 0))))
    return float(np.nanmean(g) - target * np.nanstd(g))
