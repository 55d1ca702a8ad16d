"""The second-order reliability method."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability.corrections._axis_integral import GRID, GRID_LOG_MASS, axis_integral
from rbdo_mdao.reliability.corrections._corrected import CorrectedMethod, Correction
from rbdo_mdao.reliability.corrections._sorm_formulas import FORMULAS
from rbdo_mdao.reliability.corrections._tangent_plane import TangentPlane

# Steps in u. Each further order of differences needs a longer one to stay above the model's noise.
_GRADIENT_STEP, _VALUE_STEP, _THIRD_ORDER_STEP = 1e-3, 0.02, 0.05
_NOISY_STEP = 4.0  # times the fourth root of a measured noise
# Ratios between a formula's probability and the paraboloid's: where doubt begins, and between
# which the paraboloid's takes over.
_DOUBTED, _FADING, _REPLACED = np.log([1.25, 1.5, 2.25])


@dataclass(frozen=True, kw_only=True)
class SORM(CorrectedMethod):
    """FORM's probability, corrected for the principal curvatures at the design point.

    Beyond the search it costs N - 1 gradients or, if the model has none, (N - 1)(N + 2) / 2 runs.
    N is at most 200. It misses a second failure region, and any bend that has no curvature at the
    design point. A formula outside its range gives the status "doubtful", and gives way to
    numerical integration over the paraboloid.

    Parameters
    ----------
    formula : {"hohenbichler", "breitung", "tvedt", "cai-elishakoff"}
        The first three are asymptotic in the index, and Breitung's needs the largest. Cai and
        Elishakoff's is a series that suits small curvatures at any index.
    tol, maxiter, seed
        As for `FORM`.
    """

    formula: str = "hohenbichler"

    _max_size: ClassVar[int] = 200

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_choice("formula", *FORMULAS)

    def _correct(self, plane: TangentPlane) -> Correction:
        basis = plane.basis()
        matrix = _curvature_matrix(plane, basis)
        if not np.isfinite(matrix).all():
            doubt = "the model fails next to the design point, so the probability is FORM's"
            unchanged = np.zeros(plane.limit.response.p.size)
            return Correction(plane.beta, 1.0, lambda: unchanged, np.zeros(0), doubt)
        curvatures, rotation = np.linalg.eigh(matrix)

        side = 1.0 if plane.beta >= 0 else -1.0  # If the origin fails, treat the complement.
        index, slopes, doubt = self._index(side * np.r_[plane.beta, curvatures])
        return Correction(
            side * index,
            slopes[0],
            lambda: _through_curvatures(plane, rotation.T @ basis, slopes[1:]),
            curvatures,
            doubt,
        )

    def _index(self, geometry: Array) -> tuple[float, Array, str]:
        """Return the index, its gradient and any doubt; `geometry` is beta, then the curvatures."""
        beta, curvatures = geometry[0], geometry[1:]
        parabola = GRID**2 / 2
        exact = axis_integral(
            beta, np.outer(curvatures, parabola), GRID_LOG_MASS, np.ones(curvatures.size)
        )
        exact_slopes = np.r_[exact.by_beta, exact.by_offsets @ parabola]

        def formula(at: Array) -> float:
            with np.errstate(over="ignore", invalid="ignore"):
                log_pf = log_ndtr(-at[0]) + FORMULAS[self.formula](at[0], at[1:])
            return float(-ndtri_exp(log_pf)) if log_pf < 0 else np.nan

        index = formula(geometry)
        moves = 1e-6 * np.eye(geometry.size)
        slopes = np.array([formula(geometry + m) - formula(geometry - m) for m in moves]) / 2e-6
        found = (
            f"at an index of {beta:.3g} with curvatures from {curvatures.min():.3g} to "
            f"{curvatures.max():.3g}, the formula {self.formula!r}"
        )
        advice = "check with verify, or use Univariate or LineSampling"
        if not np.isfinite(slopes).all():
            doubt = f"{found} gives no probability, so the paraboloid was integrated; {advice}"
            return exact.index, exact_slopes, doubt

        # The odds, not the probability, so that an error near pf = 1 counts too.
        (odds, rate), (exact_odds, exact_rate) = _log_odds(index), _log_odds(exact.index)
        gap = odds - exact_odds
        doubt = ""
        if abs(gap) > _DOUBTED or beta * curvatures.min() <= -1:
            doubt = f"{found} is outside its range"
            doubt += " and gives way to integration of the paraboloid" * bool(abs(gap) > _FADING)
            doubt += f"; {advice}"
        # Blending, where a switch would be simpler, keeps the index smooth for an optimizer.
        phase = np.clip((abs(gap) - _FADING) / (_REPLACED - _FADING), 0.0, 1.0)
        weight = phase**2 * (3 - 2 * phase)
        growth = 6 * phase * (1 - phase) * np.sign(gap) / (_REPLACED - _FADING)
        weight_slopes = growth * (rate * slopes - exact_rate * exact_slopes)
        change = exact.index - index
        slopes = slopes + weight * (exact_slopes - slopes) + change * weight_slopes
        return float(index + weight * change), slopes, doubt


def _log_odds(index: float) -> tuple[float, float]:
    """Return the logarithm of pf / (1 - pf), and its derivative in the index."""
    failing, safe = log_ndtr(-index), log_ndtr(index)
    return failing - safe, -np.exp(-(index**2) / 2 - failing - safe) / np.sqrt(2 * np.pi)


def _curvature_matrix(plane: TangentPlane, basis: Array) -> Array:
    """Return the Hessian of g over its slope, in this basis; NaN if the model fails."""
    limit, point = plane.limit, plane.point
    if not limit.response.evaluator.differences:
        near = point.u + _GRADIENT_STEP * basis
        changes = limit.response.evaluator.at_each(limit.gradient, near) - point.gradient
        matrix = changes @ basis.T / (_GRADIENT_STEP * point.slope)
        return (matrix + matrix.T) / 2

    size = len(basis)
    i, j = np.triu_indices(size, 1)
    step = max(_VALUE_STEP, _NOISY_STEP * point.blur.value**0.25)
    offsets = plane.offsets(step * np.vstack([basis, -basis, basis[i] + basis[j]]))
    ahead, behind, across = np.split(offsets / step**2, [size, 2 * size])
    matrix = np.diag(ahead + behind)
    matrix[i, j] = matrix[j, i] = across - ahead[i] - ahead[j]
    return matrix


def _through_curvatures(plane: TangentPlane, axes: Array, weights: Array) -> Array:
    """Return the derivative in p of the weighted sum of the curvatures along the principal axes.

    An eigenvalue is stationary in its vector, so the axes need only tilt with the plane.
    """
    steps = _THIRD_ORDER_STEP * np.vstack([axes, -axes])
    return plane.derivative(
        steps,
        np.tile(weights, 2) / _THIRD_ORDER_STEP**2,
        lambda by_steps: -(by_steps @ plane.normal) @ steps,
    )
