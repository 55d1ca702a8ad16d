"""`verify`: each mode's probability of failure on the true model."""

import sys
import warnings

import openmdao.api as om

from rbdo_mdao._errors import ConvergenceWarning
from rbdo_mdao.components.declaring._checks import check_sampling_options
from rbdo_mdao.components.results._verification import Verification
from rbdo_mdao.components.systems._following import following
from rbdo_mdao.components.systems._lookup import analyses_of, current_analyses, named_modes
from rbdo_mdao.protocols import Surrogate
from rbdo_mdao.reliability.measurement._question import Effort
from rbdo_mdao.verification._modes import check_size, verify_modes


def verify(
    prob: om.Problem,
    rtol: float = 0.05,
    *,
    max_calls: int = 100_000,
    seed: int = 0,
    learn: bool = True,
    batch: int = 1,
    surrogate: Surrogate | None = None,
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
    learn : bool
        Whether to learn the model from all its runs so far, and check that with a few fresh ones.
        False takes four times the probes and counts failures, which costs more and assumes less.
    batch : int
        Runs are proposed in multiples of this, so that as many workers stay busy.
    surrogate : Surrogate, optional
        What learns the model. By default the best of a paraboloid and a Gaussian process.

    Returns
    -------
    Verification
        By mode name. A name used in several groups is prefixed with the path of its group.
    """
    check_sampling_options("verify", rtol, max_calls)
    effort = Effort(rtol, seed, bool(learn), batch, surrogate)
    for analysis in analyses_of(prob):
        check_size(analysis, "verify")
    with following(analyses_of(prob), "verify"):
        analyses = current_analyses(prob)
        for analysis in analyses:
            verify_modes(analysis, effort, int(min(max_calls, sys.maxsize)))
    verified = {}
    for analysis, mode, name in named_modes(analyses):
        assert analysis.latest is not None
        verified[name] = analysis.latest.verified[mode.name]
        if not verified[name].converged:
            message = f"verify: {name!r} did not reach rtol={rtol:g}: {verified[name].message}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return Verification(verified)
