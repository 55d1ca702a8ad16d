"""Scenarios: the worst-case points of one bound of an output, each with a local model.

An output is often the greatest of several responses, or fails in more than one direction. Each
such branch is a constraint of its own, which is added once a run shows it (Blankenship and Falk
1976). A branch that another hides stays as a downshifted cut (Mifflin 1982).
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.linalg import norm

from rbdo_mdao._arrays import Array
from rbdo_mdao.optimization._local_model import VANISHED, LocalModel, Sample, Scales
from rbdo_mdao.reliability._limit_state import LimitState, OutputLimit, Response
from rbdo_mdao.reliability._memory import Memory
from rbdo_mdao.reliability._noise import WITHIN
from rbdo_mdao.reliability.surrogates._edges import edges_of, masked
from rbdo_mdao.reliability.worst_case._cases import Cases
from rbdo_mdao.reliability.worst_case._intervals import corner

# A smooth output is first taken to turn its gradient by 2 for a relative step of one. A turn that
# is slight, or complete, counts whatever the step.
_SLIGHT, _COMPLETE = 0.03, 0.6
_MOST_SCENARIOS = 24  # of one side
SEARCH_TOL, SEARCH_STEPS = 1e-3, 20  # of a local search for a most probable point


@dataclass(frozen=True, eq=False)
class Target:
    """The least index of one failure event, at the worst case numbered `rival` of the unknowns."""

    label: str
    index: float
    limit: Callable[[Response], LimitState]
    cases: Cases
    confidence: float | None
    #: Whether the probabilities of its scenarios add up. To first order only the worst counts.
    adds_up: bool
    rival: int = 0

    def case(self, response: Response) -> Array:
        return (self.cases.values[: self.rival + 1] or [response.of_unknowns(response.p)])[-1]

    def seen(self, response: Response) -> Response:
        return response.given(self.case(response))

    def move_case(self, response: Response, slopes: Array) -> None:
        """Follow the index's slopes to the confidence. Intervals start at a corner."""
        unknowns, cases, case = response.unknowns, self.cases, self.case(response)
        case = case if cases.values else corner(unknowns, case, slopes)
        if self.confidence and slopes.any():
            case = unknowns.at_confidence(case, slopes, max(cases.level, self.confidence))
        cases.values[self.rival : self.rival + 1] = [case]
        cases.slopes = cases.slopes if self.rival else slopes


@dataclass(eq=False)
class Scenario:
    """An iterate of the most probable point, in standard normal space."""

    side: "Side"
    model: LocalModel
    #: Its direction, or the last one while it is at the centre.
    heading: Array
    #: The model's inputs at the last run that it was compared with, and that run's point.
    anchor: Array
    run: Array | None = None
    #: The fall of g for each unit of the index, and the index itself.
    scale: float = 1.0
    index: float = 0.0

    def may_hide(self, sample: Sample) -> bool:
        """Return whether the output can be the least of this branch and one through a sample."""
        own, other, x = self.model, LocalModel(sample, self.model.scales), self.model.latest.x
        slack = other.doubt(x) / 2 + WITHIN * sample.noise
        below = sample.value < own.evaluated(sample.x) + slack
        return bool(below and other.evaluated(x) + slack > own.latest.value)

    def give_way(self, hiding: Sample) -> None:
        """Keep clear of the branch that hides this one, by what this one's model may be off."""
        clearance = min(self.model.doubt(hiding.x) / 4, self.scale / 2)
        self.model.lift(max(hiding.value + clearance - self.model.at(hiding.x).value, 0.0))


@dataclass(eq=False)
class Side:
    """One bound of one output, as a part of the target and the member with these numbers."""

    limit: OutputLimit
    target: int
    member: int = 0
    #: That of the mode's own search on this side. A validity boundary has none, and is never run.
    memory: Memory | None = None
    scenarios: list[Scenario] = field(default_factory=list)
    #: The greatest turn of the gradient, for a relative step of one, that is known to be smooth.
    bend: float = 2.0
    #: The point in u at which it is held, if its worst case is too rough to follow.
    pin: Array | None = None

    def on(self, response: Response) -> OutputLimit:
        return replace(self.limit, response=response)

    def add(self, sample: Sample, response: Response, heading: Array) -> Scenario:
        model, scale = LocalModel(sample, _scales(response)), self.limit.scale or abs(sample.value)
        return self.keep(Scenario(self, model, heading, sample.x, scale=scale or 1.0))

    def keep(self, new: Scenario) -> Scenario:
        """Return a new scenario. If there are too many, the slackest goes."""
        self.scenarios = [*sorted(self.scenarios, key=lambda s: s.index)[:_MOST_SCENARIOS], new]
        return new

    def is_smooth(self, scenario: Scenario, sample: Sample) -> bool:
        """Return whether a sample differs from a model by no more than the known bends."""
        own, distance = scenario.model, scenario.model.distance(sample.x)
        a, b = direction(np.array([own.latest.gradient, sample.gradient]) * own.unit)
        most = _COMPLETE if norm(a - b) > max(_COMPLETE, distance) else np.inf
        return bool(own.misfit(sample) <= np.clip(self.bend * distance, _SLIGHT, most))

    def learn(self, askers: list[Scenario], sample: Sample, response: Response) -> Scenario:
        """Give a run to the scenario whose branch it is of, which may be new, and return that."""
        ranked = [*self.scenarios]
        if ranked[1:]:
            ranked.sort(key=lambda each: (each not in askers, each.model.misfit(sample)))
        fitting = [each for each in ranked if self.is_smooth(each, sample)]
        owner = (fitting or ranked)[0]
        if not fitting and owner.may_hide(sample) and self.has_kink(owner, sample, response):
            owner = self.add(sample, response, owner.heading)
        else:
            owner.model.learn(sample, _scales(response))
        for each in askers:
            if each is not owner and each in fitting and each in self.scenarios:
                self.scenarios.remove(each)  # The two have met on one branch in one region.
            elif each is not owner:
                each.give_way(sample)
        owner.anchor = sample.x
        return owner

    def has_kink(self, scenario: Scenario, b: Sample, response: Response) -> bool:
        """Return whether a sample that differs too much lies on another branch. This takes a run.

        Where the tangents at the two ends meet, a kink touches them, and a parabola lies half-way
        to the chord.
        """
        a, row = scenario.model.latest, self.limit.row
        step, rise = b.x - a.x, b.value - a.value
        first, last = a.gradient @ step, b.gradient @ step
        misfit, distance = scenario.model.misfit(b), scenario.model.distance(b.x)
        if not first > rise > last or (misfit > _COMPLETE and distance > _SLIGHT):
            return bool(first > last)
        share = (rise - last) / (first - last)
        y = response.evaluator.values((a.x + share * step)[None], rows=np.array([row]))
        gap = a.value + share * first - self.limit.of_outputs(y).item()
        if gap < share * (first - rise) / 4 + WITHIN * b.noise:
            return True
        self.bend = max(self.bend, 2 * misfit / (distance or 1.0))
        return False


def samples_at(response: Response, u: Array, sides: list[Side]) -> list[Sample | None]:
    """Run the model at a point, and return each side's g and gradient.

    There is None where the model fails, and for the first side beyond a known jump.
    """
    evaluator, stencil, x = response.evaluator, response.stencil, response.model_inputs(u)
    rows, places = np.unique([side.limit.row for side in sides], return_inverse=True)
    y, first = response.values(u[None], rows=rows), sides[0].on(response)
    y[:, first.rows] = masked(edges_of(first), x[None], y[:, first.rows], first.rows)
    slopes = evaluator.jacobian(x, rows, np.arange(x.size), stencil)
    samples: list[Sample | None] = []
    for limit, place in zip((side.limit for side in sides), places, strict=True):
        g, gradient = limit.of_outputs(y).item(), limit.sign * slopes[place]
        noise = response.noise_level(limit.row, limit.bound)
        errors = evaluator.slope_errors(x, limit.row, noise, stencil) if noise else 0.0
        works = np.isfinite(g + gradient).all()
        samples.append(Sample(x, g, gradient, noise, errors) if works else None)
    return samples


def _scales(response: Response) -> Scales:
    """Return those of the model's inputs. A parameter that has all but vanished counts as zero."""
    vanished = VANISHED * response.sizes[response.passed]
    return np.r_[response.transform.spread, vanished], response.input_ranges


def direction(vector: Array) -> Array:
    """Return the unit vector of a vector, or of each row; zero for zero."""
    lengths = norm(vector, axis=-1, keepdims=True)
    return vector / np.where(lengths, lengths, 1.0)
