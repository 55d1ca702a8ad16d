"""Where outputs cross from safe to failed, as far as the running of a model needs to know."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rbdo_mdao._arrays import Array, Indices


@dataclass(frozen=True)
class Limits:
    """Bounds, each on a row of the outputs."""

    rows: Indices
    bounds: Array

    @classmethod
    def joined(cls, parts: Sequence["Limits"]) -> "Limits":
        rows, bounds = zip(*((part.rows, part.bounds) for part in parts), strict=True)
        return cls(np.concatenate(rows), np.concatenate(bounds))
