"""Univariate decomposition at the design point (Wei and Rahman 2007; Rahman and Wei 2008)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.reliability.corrections._corrected import CorrectedMethod, Correction
from rbdo_mdao.reliability.corrections._shape_derivative import is_costly
from rbdo_mdao.reliability.corrections._tangent_plane import TangentPlane
from rbdo_mdao.reliability.corrections._univariate_cuts import Axes, crossing, gauss_hermite
from rbdo_mdao.reliability.corrections._univariate_integrals import (
    Approximation,
    Integral,
    by_quadrature,
    by_simulation,
    extrapolated_share,
)
from rbdo_mdao.reliability.sampling._points import REPLICATES, settle_count

_MAX_SAMPLES = 2**22


@dataclass(frozen=True, kw_only=True)
class Univariate(CorrectedMethod):
    """FORM's probability, corrected by cuts through the design point along its tangent plane.

    The limit state becomes a sum of functions of one variable each, so bends of any order count.
    Beyond the search it costs at most ``(points - 1) * N`` runs and no gradients. N is at most
    1000. It misses a second failure region, and most of the interaction between the cuts.

    Parameters
    ----------
    points : {3, 5, 7, 9, 11, 13, 15}
        Gauss-Hermite nodes on each cut, of which the design point is one. Five reach 2.9 standard
        deviations to each side, and seven 3.8.
    form : {"linear", "quadratic"}
        The shape of the output along the normal. A parabola costs two more runs.
    integration : {"interpolant", "direct", "simulation"}
        Integrate finely over the polynomial through each cut's nodes, or on the nodes alone, or
        sample the sum of the polynomials. The model runs are the same.
    samples : int
        Points of the simulation. None of them runs the model.
    tol, maxiter, seed
        As for `FORM`. The simulation uses `seed` too.
    """

    points: int = 5
    form: str = "linear"
    integration: str = "interpolant"
    samples: int = 2**14

    _max_size: ClassVar[int] = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_count("points", 3)
        self._require_choice("points", *range(3, 16, 2))
        self._require_choice("form", "linear", "quadratic")
        self._require_choice("integration", "interpolant", "direct", "simulation")
        settle_count(self, "samples", REPLICATES)
        self._require_between("samples", REPLICATES, _MAX_SAMPLES)

    def _correct(self, plane: TangentPlane) -> Correction:
        axes, rule, normal = Axes.of(plane), gauss_hermite(self.points), plane.normal
        cuts = (rule.nodes[:, None] * axes.directions[:, None]).reshape(-1, normal.size)
        heights = np.array([1.0, -1.0] if self.form == "quadratic" else [])
        steps = np.vstack([cuts, np.outer(heights, normal)])
        moved = steps.any(axis=1)
        measured = np.zeros(len(steps))
        measured[moved] = plane.offsets(steps[moved])

        on_cuts, on_normal = np.split(measured, [len(cuts)])
        sources = _sources(on_cuts.reshape(-1, self.points))
        bend = on_normal.sum() / 2
        model = Approximation(plane.beta, axes, rule, on_cuts[sources], float(np.nan_to_num(bend)))
        found = self._integrate(model, plane)

        def through_shape() -> Array:
            slopes = found.slopes()
            by_offsets = slopes.offsets
            if is_costly(plane):
                by_offsets = rule.folded(by_offsets, model.offsets)
            by_cuts = np.bincount(sources.ravel(), by_offsets.ravel(), len(cuts))
            by_heights = np.full(heights.size, 0.0 if np.isnan(bend) else slopes.bend / 2)

            def turning(by_steps: Array) -> Array:
                by_nodes = by_steps[: len(cuts)].reshape(-1, self.points, normal.size)
                by_directions = slopes.directions + rule.nodes @ by_nodes
                tilting = heights @ by_steps[len(cuts) :]
                return tilting + axes.by_normal(normal, by_directions, slopes.weights)

            return plane.derivative(steps, np.r_[by_cuts, by_heights] * moved, turning)

        # Each offset enters by its node's mass, as it does in the probability.
        shape = (model.offsets * np.exp(rule.log_mass / 2)).ravel()
        doubt = _doubt(model, found, int(np.isnan(measured).sum()))
        return Correction(
            found.index, found.by_beta, through_shape, shape, doubt, found.index_error
        )

    def _integrate(self, model: Approximation, plane: TangentPlane) -> Integral:
        if self.integration == "simulation":
            return by_simulation(model, plane.variable_axes(), self.samples, self.seed)
        return by_quadrature(model, direct=self.integration == "direct")


def _sources(offsets: Array) -> Indices:
    """Return the node whose offset each takes: its own or, if it failed, the lowest on its cut.

    The design point's offset is zero, so a failed run never lies on the safe side.
    """
    own = np.arange(offsets.size).reshape(offsets.shape)
    lowest = own[:, 0] + np.nanargmin(offsets, axis=1)
    return np.where(np.isnan(offsets), lowest[:, None], own)


def _doubt(model: Approximation, found: Integral, failures: int) -> str:
    if failures:
        return (
            f"the model failed at {failures} of the nodes; they count as failing, but how far that "
            "region reaches is unknown, so pf may be higher; check with verify"
        )
    beta = model.beta
    heights = np.maximum(np.sign(beta) * (beta + crossing(model.offsets, model.bend)[0]), 0.0)
    if np.hypot(model.rule.nodes, heights).min() < 0.9 * abs(beta):
        return "the limit state seems to come nearer than the design point; check with verify"
    if (share := extrapolated_share(model)) > 0.25:
        return (
            f"about {min(share, 1):.0%} of the probability lies beyond the last nodes; raise "
            "points, or check with verify"
        )
    if found.index_error and found.index_error * max(abs(found.index), 1.0) > 0.05:
        return "the simulation's standard error exceeds 5% of the probability; raise samples"
    return ""
