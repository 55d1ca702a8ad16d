"""What each active constraint costs: its Lagrange multiplier, from slopes that are known."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from rbdo_mdao._arrays import Array

_ACTIVE = 1e-3  # The relative step of the design within which a constraint counts as reached.
_UNBALANCED = 0.15  # Of the objective's slope. With more left over, the design is no optimum.


@dataclass(frozen=True)
class Balance:
    """An optimization at one design, in the driver's scaling.

    `slopes` has a row for the objective and then one for each row of the constraints, and
    `values`, `least` and `most` have an entry for each of those rows and then for each variable.
    """

    x: Array
    slopes: Array
    values: Array
    least: Array
    most: Array
    size: Array

    def multipliers(self) -> Array | None:
        """Return by how much the objective rises as each entry's bound is tightened by 1.

        It is 0 for an entry that is not on a bound, and NaN for an equality. The whole is None if
        the slopes do not balance.
        """
        wanted = self.slopes[0] * self.size
        rows = np.vstack([self.slopes[1:], np.eye(self.x.size)]) * self.size
        lengths = np.linalg.norm(rows, axis=1)
        if not (np.isfinite(rows).all() and np.isfinite(wanted).all() and wanted.any()):
            return None
        equal = self.least == self.most
        below, above = (
            np.flatnonzero(((gap < _ACTIVE * lengths) | equal) & (lengths > 0))
            for gap in (self.values - self.least, self.most - self.values)
        )
        if not (active := np.r_[below, above]).size:
            return None
        normals = np.vstack([rows[below], -rows[above]]) / lengths[active, None]
        weights, left = nnls(normals.T, wanted, maxiter=30 * active.size)
        if left > _UNBALANCED * np.linalg.norm(wanted):
            return None
        found = np.bincount(active, weights / lengths[active], minlength=len(rows))
        return np.where(equal, np.nan, found)
