"""Sampling of the inputs' own law, until a precision is reached."""

import numpy as np
from scipy.special import betaincinv

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability.sampling._budget import Metered, Precision, Tally, fails
from rbdo_mdao.reliability.sampling._points import sobol_normals

IN_VAIN = 10_000  # Runs without a failure after which plain sampling settles for a bound.


class PlainSampler:
    """Counts failures. The binomial interval is on the safe side for Sobol points."""

    def __init__(self, limit: Metered, rng: np.random.Generator) -> None:
        self.limit, self.rng = limit, rng
        self.count = self.failed = self.broken = 0
        # A table of samples is drawn without replacement: a row seen twice is no new evidence.
        rows = limit.response.law.table_rows
        self._unseen = None if rows is None else rng.permutation(rows)

    @property
    def exhausted(self) -> bool:
        return self._unseen is not None and not self._unseen.size

    def _draw(self, count: int) -> Array:
        if self._unseen is None:
            return sobol_normals(count, self.limit.size, self.rng)
        rows, self._unseen = self._unseen[:count], self._unseen[count:]
        return self.limit.response.law.points_of(rows)

    def add(self, count: int) -> Tally:
        count = self.limit.batch(count)
        self.limit.require(max(count, 1))
        g = self.limit.values(self._draw(count), remember=False)
        self.count += g.size
        self.failed += int(fails(g).sum())
        self.broken += int(np.isnan(g).sum())
        k, n = self.failed, self.count
        lower = betaincinv(k, n - k + 1, 0.025) if k else 0.0  # Clopper and Pearson (1934)
        upper = betaincinv(k + 1, n - k, 0.975) if k < n else 1.0
        return Tally("plain sampling", k / n, lower, upper, failed_runs=self.broken / (k or 1))

    def finish(self, tally: Tally, precision: Precision) -> Tally:
        while self.limit.left > 0 and not (precision.reached(tally) or self.exhausted):
            if self.count >= IN_VAIN and not self.failed:
                break
            excess = ((tally.upper - tally.lower) / (2 * precision.rtol * (tally.pf or 1e-9))) ** 2
            more = int(self.count * min(excess - 1, 3)) + 32
            tally = self.add(more if self.failed else min(more, IN_VAIN - self.count))
        return tally
