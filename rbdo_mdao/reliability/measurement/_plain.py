"""Sampling of the inputs' own law, where there is no surface to learn."""

import numpy as np
from scipy.special import betaincinv

from rbdo_mdao.reliability.measurement._prediction import CONFIDENCE
from rbdo_mdao.reliability.measurement._question import PLAIN, Question, Verified
from rbdo_mdao.reliability.sampling._points import sobol_normals

_FIRST = 256
_IN_VAIN = 10_000  # Runs without a failure after which it settles for a bound.


def plainly(question: Question, rtol: float, rng: np.random.Generator) -> Verified:
    """Count failures. The interval (Clopper and Pearson 1934) is conservative for Sobol points."""
    limit, law = question.limit, question.limit.response.law
    # A table of samples is drawn without replacement: a row seen twice is no new evidence.
    unseen = None if law.table_rows is None else rng.permutation(law.table_rows)
    n, k, broken, pf, interval, wanted = 0, 0, 0, 0.0, (0.0, 1.0), _FIRST
    while not question.is_answered(pf, interval, rtol):
        room = [limit.response.evaluator.runs_left, n + _FIRST, (law.table_rows or wanted) - n]
        if (count := min(wanted - n, *room)) <= 0:
            break
        u = (
            sobol_normals(count, limit.size, rng)
            if unseen is None
            else law.points_of(unseen[n : n + count])
        )
        g = limit.values(u, remember=False)
        n, k, broken = n + count, k + int(np.sum(~(g >= 0))), broken + int(np.isnan(g).sum())
        pf, lower = k / n, betaincinv(k, n - k + 1, 1 - CONFIDENCE) if k else 0.0
        interval = (float(lower), float(betaincinv(k + 1, n - k, CONFIDENCE)) if k < n else 1.0)
        wanted = int(n * (np.ptp(interval) / (2 * rtol * pf)) ** 2) + _FIRST if k else _IN_VAIN
    reached = question.is_answered(pf, interval, rtol)
    exhausted = n == law.table_rows and not reached
    notes = [f"the {n} samples of the inputs allow no finer interval"] * exhausted
    notes += [f"no failure was found in {n} random points"] * (n > k == 0)
    notes += failed_share(broken / (k or 1))
    wanting = 0 if reached or exhausted or n >= wanted else wanted
    return Verified(pf, interval, PLAIN, reached, "; ".join(notes), wanting=wanting)


def failed_share(share: float) -> list[str]:
    """Return the remark, if one is due, on the share of pf at which the model does not run."""
    size = f"about {share:.0%}" if round(share, 2) else "under 1%"
    return [f"failed model runs count as failures, and are {size} of pf"] * bool(share)
