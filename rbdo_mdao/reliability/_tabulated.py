"""What it means for a probability that the law of the inputs is only a table of samples."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from rbdo_mdao.reliability._estimate import Estimate, Status

_FEW = 10


def with_data_error(estimate: Estimate, rows: int, target: float | None) -> Estimate:
    """Return the estimate with the error that comes from having only `rows` samples of the law."""
    pf = estimate.pf.value
    error = np.hypot(estimate.standard_error or 0.0, np.sqrt(max(pf * (1 - pf), 1 / rows) / rows))
    estimate = replace(estimate, standard_error=float(error))
    judged = pf if target is None else max(pf, float(ndtr(-target)))
    if rows * judged >= _FEW or not estimate.status.trusted:
        return estimate
    message = (
        f"{rows} samples of the inputs cannot resolve a probability below {_FEW / rows:.2g}; "
        "give more, or fit distributions to them"
    )
    return replace(estimate, status=Status.DOUBTFUL, message=message)
