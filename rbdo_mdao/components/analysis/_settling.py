"""What statements mean once the model has said which variables it computes, and their shapes."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from rbdo_mdao._arrays import Indices
from rbdo_mdao.components.declaring._statements import Statements
from rbdo_mdao.evaluation._model import Part, Variable
from rbdo_mdao.probability.distributions._parameters import Stated
from rbdo_mdao.probability.joint._given import Given


def settled(declared: Statements, variables: Sequence[Variable]) -> Statements:
    """Return statements whose laws are those of what the model is really given.

    For a computed variable, that is a factor about 1 or an offset about 0. Where the law of some
    entries names their array, it means those entries. Anything else that names it means all that
    are random.
    """
    new = declared.copy()
    new.computed = {each.name for each in variables if each.computed}
    for name in new.computed & set(new.parameters):
        raise ValueError(f"{name!r} is computed, so it can scatter but cannot be a parameter.")
    for label, law in declared.distributions.items():
        array = declared.random[label].name if label in declared.random else label
        given = {k: _meant(v, array, label, declared) for k, v in law._given.items()}
        if array in new.computed:
            given["mean"] = np.array(float("cov" in given))
        new.distributions[label] = law._with(given)
    for label, each in declared.intervals.items():
        own = (k for k in ("shift", "scale") if getattr(each, k) == declared.random[label].name)
        new.intervals[label] = replace(each, **dict.fromkeys(own, label))  # type: ignore[arg-type]
    new.dependence = [*map(copy, declared.dependence)]
    for dependence in new.dependence:
        dependence.names = tuple(label for n in dependence.names for label in declared.labels(n))
    return new


def parts_of(declared: Statements, whole: Variable) -> Iterator[tuple[Variable, Indices]]:
    """Yield each random part of an array with its entries, and last any that they leave."""
    left = np.ones(whole.default.size, dtype=bool)
    for label in declared.labels(whole.name):
        entries = (declared.random[label].parts or [Part()])[0].of(whole.name, whole.shape)
        if np.count_nonzero(left[np.unique(entries)]) < entries.size:
            raise ValueError(f"{label!r} has an entry that is already random; declare each once.")
        left[entries] = False
        yield _part(whole, label, entries), entries
    if left.any():
        yield _part(whole, f"{whole.name}[others]", np.flatnonzero(left)), np.flatnonzero(left)


def _part(whole: Variable, label: str, entries: Indices) -> Variable:
    return replace(whole, name=label, shape=entries.shape, default=whole.default.ravel()[entries])


def _meant(value: Stated, array: str, label: str, declared: Statements) -> Stated:
    if isinstance(value, str):
        return label if value == array else value
    if isinstance(value, Given) and len(labels := declared.labels(value.name)) == 1:
        return Given(labels[0], value.function)
    return value
