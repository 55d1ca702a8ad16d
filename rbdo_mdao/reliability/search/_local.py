"""Local searches in u: the lowest g in a ball, and the nearest point of g = 0.

With no curvature known their steps are those of AMV and HL-RF. Learnt curvature makes them
superlinear, and a line search makes them converge where those two cycle.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.linalg import norm

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability._noise import CLEAN, WITHIN, Noise
from rbdo_mdao.reliability.search._curvature import SHORTEST_STEP, Curvature

LONGEST_STEP = 6.0
# A search that cannot improve on such a residual has met the model's noise or, once that is known,
# the bias of the long differences against it. The index errs by about the residual squared.
_NOISE_FLOOR, _BIAS_FLOOR = 2e-3, 2e-2
_PLAY, _MOST_PLAY = 1.5, 0.3
_ON_SURFACE = 0.01  # Of g at the centre. No slope, however steep, makes a greater g count as zero.


class Landscape(Protocol):
    """What a search needs of a limit state."""

    def value(self, u: Array) -> float:
        """Return g, or NaN if the model fails."""

    def gradient(self, u: Array) -> Array:
        """Return dg/du."""

    def noise(self, u: Array) -> Noise:
        """Return that of g near a point."""


@dataclass(frozen=True)
class Point:
    """A point at which g and its gradient are known."""

    u: Array
    g: float
    gradient: Array
    noise: Noise = CLEAN

    @property
    def blur(self) -> Noise:
        """The noise as a distance in u, and as an angle of the gradient."""
        return self.noise.over(self.slope)

    @property
    def gap(self) -> float:
        """By how much g differs from zero, beyond its noise."""
        return max(abs(self.g) - WITHIN * self.noise.value, 0.0)

    @property
    def play(self) -> float:
        """The angle by which noise, and the long steps against it, may have turned the gradient."""
        return min(_PLAY * max(self.blur.slope, np.sqrt(self.blur.value) / 4), _MOST_PLAY)

    @cached_property
    def radius(self) -> float:
        return float(norm(self.u))

    @cached_property
    def slope(self) -> float:
        return float(norm(self.gradient))

    @property
    def downhill(self) -> Array:
        """The unit vector along which g falls fastest; zero where g is flat."""
        return -self.gradient / (self.slope or 1.0)

    def flipped(self) -> "Point":
        return Point(self.u, -self.g, -self.gradient, self.noise)


def visit(limit: Landscape, u: Array) -> Point | None:
    """Return the value and gradient at `u`, or None if the model fails there.

    So it does where the slope has no finite length, as in the gap between a mixture's parts.
    """
    g = limit.value(u)
    if np.isnan(g):
        return None
    gradient = limit.gradient(u)
    with np.errstate(over="ignore"):
        finite = np.isfinite(norm(gradient))
    return Point(u, g, gradient, limit.noise(u)) if finite else None


class Stop(Enum):
    """Why a search ended."""

    CONVERGED = auto()
    STALLED = auto()
    MAXITER = auto()
    BLOCKED = auto()  # by failed model runs
    LEFT = auto()  # its domain: see `Goal.outside`


@dataclass(frozen=True)
class Search:
    """Where and why a search ended, with the curvature learnt on the way."""

    point: Point
    stop: Stop
    curvature: Curvature
    failed_at: Array | None = None
    hollow: bool = False  # The lowest g lies inside the ball, not on its sphere.


@dataclass(frozen=True)
class Step:
    """A path that leaves the current point at 0 and ends at 1, and the merit that judges it."""

    path: Callable[[float], Array]
    merit: Callable[[Array, float], float]
    descent: float  # Derivative of the merit along the path at 0; negative.


class Goal(Protocol):
    """What a search looks for."""

    def outside(self, here: Point) -> bool:
        """Return whether another kind of search should take over."""

    def residual(self, here: Point) -> float:
        """Return the dimensionless error of the optimality conditions, beyond the noise."""

    def is_met(self, here: Point) -> bool:
        """Return whether g itself, whatever its gradient says, allows the search to end."""

    def step(self, here: Point, curvature: Curvature) -> Step:
        """Return the step that the quadratic model proposes."""


def search(
    limit: Landscape, goal: Goal, here: Point, curvature: Curvature, tol: float, maxiter: int
) -> Search:
    """Descend from `here` until the goal's residual is below `tol`."""
    for iteration in range(maxiter + 1):
        if goal.outside(here):
            return Search(here, Stop.LEFT, curvature)
        residual = goal.residual(here)
        if residual <= tol and goal.is_met(here):
            return Search(here, Stop.CONVERGED, curvature)
        if iteration == maxiter:
            break
        close = residual <= (_BIAS_FLOOR + here.play if here.noise else _NOISE_FLOOR)
        there, failed_at = _backtrack(limit, here, goal.step(here, curvature), 3 if close else 10)
        moved = 0.0
        if there is not None:
            moved = float(norm(there.u - here.u))
            curvature, here = learn(curvature, here, there), there
        if moved > (0 if close else SHORTEST_STEP):
            continue
        if close and goal.is_met(here):
            return Search(here, Stop.CONVERGED, curvature)
        if curvature.weights.size:
            curvature = Curvature.zero(here.u.size)
        else:
            stop = Stop.STALLED if failed_at is None else Stop.BLOCKED
            return Search(here, stop, curvature, failed_at)
    return Search(here, Stop.MAXITER, curvature)


def learn(curvature: Curvature, here: Point, there: Point) -> Curvature:
    """Return the curvature at `there`. It is kept per unit of slope, so it has no units of g."""
    if there.slope == 0 or here.slope == 0:
        return Curvature.zero(here.u.size)
    step = there.u - here.u
    if norm(there.gradient - here.gradient) < WITHIN * there.noise.slope:
        return curvature
    if here.downhill @ there.downhill < 0.7:  # Across a valley or a ridge: take g as quadratic.
        change = (there.gradient - here.gradient) / there.slope
        return curvature.scaled(here.slope / there.slope).updated(step, change)
    # Down a hillside g is more like an exponential, whose curvature per slope is constant.
    middle = here.downhill + there.downhill
    steepening = np.log(there.slope / here.slope) * middle / norm(middle)
    return curvature.updated(step, here.downhill - there.downhill - steepening)


def _backtrack(
    limit: Landscape, here: Point, step: Step, trials: int
) -> tuple[Point | None, Array | None]:
    """Return the first trial that lowers the merit enough, or else the last that failed to run."""
    start = step.merit(here.u, here.g)
    fraction, failed_at = 1.0, None
    for _ in range(trials):
        u = step.path(fraction)
        change = step.merit(u, limit.value(u)) - start
        expected = fraction * step.descent
        if change < 0 and change <= 1e-4 * expected:
            if there := visit(limit, u):
                return there, None
            change = np.nan
        if np.isnan(change):
            fraction, failed_at = fraction / 2, u
        else:  # The minimum of the parabola through what is known.
            fraction *= np.clip(expected / (2 * (expected - change) or -1.0), 0.1, 0.5)
    return None, failed_at


@dataclass(frozen=True)
class LowestInBall:
    """Minimize g subject to ``|u| <= radius``, or only until g is below `enough`."""

    radius: float
    g_centre: float
    enough: float = -np.inf

    def outside(self, here: Point) -> bool:
        return here.g < self.enough

    def residual(self, here: Point) -> float:
        free = here.gradient
        if self._on_sphere(here) and free @ here.u < 0:
            free = free - here.u * (free @ here.u) / here.radius**2
        scale = max(here.slope, (self.g_centre - here.g) / max(here.radius, min(self.radius, 1)))
        return max(float(norm(free) / (scale or 1.0)) - here.play, 0.0)

    def is_met(self, here: Point) -> bool:
        return True

    def step(self, here: Point, curvature: Curvature) -> Step:
        outward = float(here.downhill @ here.u) / self.radius
        if self._on_sphere(here) and outward > -0.3:
            turn = curvature.scaled(self.radius).newton_step(
                here.u / here.radius, max(outward, 0.0), here.downhill
            )
            move = self.radius * turn * min(1.0, 3 / float(norm(turn)))

            def path(fraction: float) -> Array:
                u = here.u + fraction * move
                return u * (self.radius / norm(u))
        else:
            move = self._move_inside(here, curvature)

            def path(fraction: float) -> Array:
                return here.u + fraction * move

        return Step(path, lambda u, g: g, float(here.gradient @ move))

    def _on_sphere(self, here: Point) -> bool:
        return here.radius >= self.radius * (1 - 1e-9)

    def _move_inside(self, here: Point, curvature: Curvature) -> Array:
        """Minimize the quadratic model by conjugate gradients, as far as the sphere (Steihaug)."""
        u, rest = here.u, here.downhill
        direction = rest
        for _ in range(curvature.weights.size + 1):
            a, b = float(direction @ direction), float(u @ direction)
            to_sphere = (np.sqrt(max(b * b + a * (self.radius**2 - float(u @ u)), 0.0)) - b) / a
            bend = curvature @ direction
            squared = rest @ rest
            if to_sphere * (direction @ bend) <= squared:
                return u + to_sphere * direction - here.u
            length = squared / (direction @ bend)
            u, rest = u + length * direction, rest - length * bend
            if norm(rest) < 0.1:
                break
            direction = rest + (rest @ rest) / squared * direction
        return u - here.u


@dataclass(frozen=True)
class NearestOnSurface:
    """Minimize ``|u|`` subject to g = 0, for a safe centre, no farther out than `reach`."""

    reach: float
    g_centre: float = field(default=np.inf, kw_only=True)
    #: A size of g that is as good as zero.
    round_off: float = field(default=0.0, kw_only=True)

    def outside(self, here: Point) -> bool:
        if here.g > 0 and here.radius >= self.reach:
            return True
        return abs(here.g) >= 10 * self.reach * here.slope  # Too flat to say where to go.

    def residual(self, here: Point) -> float:
        aligned = here.radius * here.downhill
        askew = norm(here.u - aligned) / max(here.radius, 1) - here.play
        return float(max(here.gap / here.slope, askew, 0.0))

    def is_met(self, here: Point) -> bool:
        """On a cliff, or with an absurd gradient, g over its slope is small though g is not."""
        return here.gap <= max(_ON_SURFACE * self.g_centre, self.round_off)

    def step(self, here: Point, curvature: Curvature) -> Step:
        normal, gap = here.downhill, here.g / here.slope
        beta = float(normal @ here.u + gap)
        if beta <= 0 and here.radius > 0:
            # The tangent plane would have the centre fail, which it does not: this is the far
            # side of a failure region or of a valley, and the surface wanted lies farther in.
            return Step(
                lambda f: here.u * (1 - f / 2), lambda u, g: float(u @ u), -(here.radius**2)
            )

        # How far the surface is if the slope changes exponentially on the way.
        bending = curvature @ normal
        flattening = float(np.clip(gap * (normal @ bending), -3, 0.9))
        stretch = -np.log1p(-flattening) / flattening if flattening else 1.0
        advance = stretch * gap
        force = -here.u - beta * advance * bending
        if force @ here.u > (force @ normal) * (normal @ here.u):
            force = -here.u  # The coupling term would turn the step uphill.
        slide = curvature.scaled(beta + advance - gap).newton_step(normal, 1.0, force)
        move = advance * normal + slide
        length = float(norm(move))
        rise = slide @ (curvature @ slide) / 2 + advance * slide @ bending
        bend = np.clip(rise, -length / 3, length / 3) * normal
        longest = min(1.0, max(LONGEST_STEP, here.radius) / length)

        def path(fraction: float) -> Array:
            u = here.u + fraction * longest * move + (fraction * longest) ** 2 * bend
            return u * min(1.0, 1.001 * self.reach / (float(norm(u)) or 1.0))

        # The penalty must outweigh the error of the linear estimate, or a perfect step would fail.
        penalty = 2 + 2 * abs((beta - gap) * (stretch - 1) / (gap or 1.0)) + stretch**2

        def augmented_lagrangian(u: Array, g: float) -> float:
            distance = min(abs(g / here.slope), 1e100) * np.sign(g)
            return float(u @ u / 2 + beta * distance + penalty * distance**2)

        descent = (here.u - (beta + 2 * penalty * gap) * normal) @ move
        return Step(path, augmented_lagrangian, float(longest * descent))
