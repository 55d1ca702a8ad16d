"""The private names of OpenMDAO that a comparison needs."""

from typing import Any

import openmdao.api as om
from openmdao.core.constants import _SetupStatus
from openmdao.core.driver import Driver


def setup_arguments(prob: om.Problem) -> dict[str, Any] | None:
    """Return the arguments that would repeat a Problem's setup, or None if it has had none."""
    meta = prob._metadata
    if not meta or meta["setup_status"] < _SetupStatus.POST_SETUP:
        return None
    return {
        "mode": prob._orig_mode,
        "force_alloc_complex": meta["force_alloc_complex"],
        "derivatives": meta["use_derivatives"],
    }


def scipy_result(driver: Driver) -> Any:
    """Return what SciPy gave a ScipyOptimizeDriver in its last run, or None."""
    return getattr(driver, "_scipy_optimize_result", None)
