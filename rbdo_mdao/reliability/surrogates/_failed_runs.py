"""Telling a crash, which has no place, from a region in which the model does not run.

A lost licence or a mesher's whim spoils one run, and close neighbours work. Such a run is left
out, which assumes that crashes have nothing to do with failure. A region counts as failure.
"""

from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao.evaluation._evaluator import Evaluator
from rbdo_mdao.reliability.surrogates._runs import Frame

_CLOSE, _NEIGHBOURS = 1e-3, 4  # in u; and those that must fail too, in a region


@dataclass
class FailedRuns:
    """The inputs of those that have been looked into."""

    crashes: set[bytes] = field(default_factory=set)
    in_regions: set[bytes] = field(default_factory=set)
    #: Those toward which an edge has been sought.
    followed: set[bytes] = field(default_factory=set)


_FAILED: WeakKeyDictionary[Evaluator, FailedRuns] = WeakKeyDictionary()


def failed_runs(evaluator: Evaluator) -> FailedRuns:
    return _FAILED.setdefault(evaluator, FailedRuns())


def outputs_at(frame: Frame, v: Array, rows: Indices) -> Array:
    """Run the model at each row of `v`. A close neighbour stands in for a run that crashes."""
    x = frame.inputs(v)
    return without_crashes(frame, x, v, frame.response.evaluator.values(x, rows=rows), rows)


def without_crashes(frame: Frame, x: Array, v: Array, y: Array, rows: Indices) -> Array:
    """Return the outputs `y` of some runs, with those of a neighbour for each crash.

    While no crash is known, only the first two failures are tested, to spare runs in a region.
    """
    known, y = failed_runs(frame.response.evaluator), y.copy()
    failed = np.flatnonzero(np.isnan(y[:, rows]).any(axis=1))
    untested = np.array([i for i in failed if x[i].tobytes() not in known.in_regions], dtype=int)
    for part in np.split(untested, [2]):
        tried = {i: [x[i].tobytes()] for i in part.tolist()}
        for attempt in range(_NEIGHBOURS):
            if not (left := [i for i in tried if np.isnan(y[i, rows]).any()]):
                break
            step = np.random.default_rng(attempt).standard_normal(frame.response.size)
            for sign in (1, -1):  # Just inside a region, a neighbour works on one side only.
                beside = frame.inputs(v[left] + sign * _CLOSE * frame.padded(step))
                y[left] = frame.response.evaluator.values(beside, rows=rows)
                for i, point in zip(left, beside, strict=True):
                    tried[i] += [point.tobytes()] * bool(np.isnan(y[i, rows]).any())
                if not (left := [i for i in left if not np.isnan(y[i, rows]).any()]):
                    break
        for i, keys in tried.items():
            (known.in_regions if np.isnan(y[i, rows]).any() else known.crashes).update(keys)
        if not known.crashes:
            break
    return y
