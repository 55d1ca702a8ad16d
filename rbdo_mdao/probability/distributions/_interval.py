"""A value that is known only to lie between two others."""

import numpy as np
from numpy.typing import ArrayLike

from rbdo_mdao._arrays import Array
from rbdo_mdao.probability.distributions._parameters import Deferred, as_numbers, show


class Interval(Deferred):
    """A parameter of a distribution, or an input of the model, from `lower` to `upper`.

    No value in it is likelier than another. Each failure mode is judged at the one that is worst.

    Examples
    --------
    >>> strength = Normal(mean=Interval(9, 11), std=1)
    """

    lower: Array
    upper: Array

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        ends = as_numbers(lower, "Interval: lower"), as_numbers(upper, "Interval: upper")
        try:
            low, high = np.broadcast_arrays(*ends)
        except ValueError:
            raise ValueError(f"Interval: {lower!r} and {upper!r} do not broadcast.") from None
        if not (np.isfinite(high - low) & (low <= high)).all():
            raise ValueError(
                f"Interval: lower={lower!r} and upper={upper!r} must be finite, and in that order."
            )
        vars(self).update(lower=low, upper=high, _extremes=(low, high))

    def __repr__(self) -> str:
        return f"Interval({show(self.lower)}, {show(self.upper)})"
