"""`verify`: each mode's probability of failure on the true model."""

import warnings
from numbers import Real

import numpy as np
import openmdao.api as om

from rbdo_mdao._errors import ConvergenceWarning
from rbdo_mdao.components._lookup import current_analyses, named_modes
from rbdo_mdao.components._verification import Verification
from rbdo_mdao.verification._modes import Sampling, verify_modes


def verify(
    prob: om.Problem, rtol: float = 0.05, *, max_calls: int = 100_000, seed: int = 0
) -> Verification:
    """Measure every mode's probability of failure on the true model, at the current design.

    It does not rely on the method that the mode uses: it looks for other failure regions, and
    samples the model itself. The Problem's outputs are left as they are.

    Parameters
    ----------
    prob : om.Problem
        A Problem with one or more reliability groups or components.
    rtol : float
        The half-width of the 95% interval to reach, relative to the probability.
    max_calls : int
        Most model runs for each mode, however many entries it has. If they run out, the result
        says so and a warning is given.
    seed : int
        Another seed gives an independent check.

    Returns
    -------
    Verification
        By mode name. A name used in several groups is prefixed with the path of its group.
    """
    check_sampling_options("verify", rtol, max_calls)
    analyses = current_analyses(prob)
    for analysis in analyses:
        verify_modes(analysis, Sampling(rtol, int(max_calls), seed))
    verified = {}
    for analysis, mode, name in named_modes(analyses):
        assert analysis.latest is not None
        verified[name] = analysis.latest.verified[mode.name]
        if not verified[name].converged:
            message = f"verify: {name!r} did not reach rtol={rtol:g}: {verified[name].message}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return Verification(verified)


def check_sampling_options(owner: str, rtol: float, max_calls: int) -> None:
    if not isinstance(rtol, Real) or not 0 < rtol < 1:
        raise ValueError(f"{owner}: rtol={rtol!r} must lie between 0 and 1, such as 0.05.")
    if not isinstance(max_calls, Real) or not 1 <= max_calls < np.inf:
        raise ValueError(f"{owner}: max_calls={max_calls!r} must be at least 1, such as 10000.")
