"""Statements of dependence, and the independent groups of variables that they define."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from rbdo_mdao._arrays import Array, Layout
from rbdo_mdao._errors import suggest
from rbdo_mdao.probability._labels import LabelledMatrix
from rbdo_mdao.probability.dependence._copulas import Copula
from rbdo_mdao.probability.dependence._correlation import CONTRADICTION, as_correlation, as_matrix
from rbdo_mdao.probability.dependence._fields import MAX_MATRIX
from rbdo_mdao.probability.dependence._rosenblatt import cholesky
from rbdo_mdao.probability.joint._batches import entry_name

# Dependent entries share dense matrices, whose cost grows with the cube of their number.
MAX_DEPENDENT = 1000


class Correlation:
    """The Pearson correlation of physical variables: one number for every pair, or a matrix."""

    def __init__(self, names: Iterable[str], rho: ArrayLike) -> None:
        self.names = as_names(names)
        label = f"The correlation of {listing(self.names)}"
        ordered = LabelledMatrix.of(rho, label).ordered(self.names, label)
        if np.ndim(ordered) and len(ordered) > MAX_MATRIX:
            raise ValueError(
                f"{label} has {len(ordered):,} rows, but the limit is {MAX_MATRIX:,}. State it by "
                "coordinates and a length, with add_random_field."
            )
        self.rho = as_correlation(ordered, label, definite=False)


class Coupling:
    """A copula over the entries of some variables, conditioned in the order named."""

    def __init__(self, names: Iterable[str], copula: Copula) -> None:
        self.names = as_names(names)
        if not isinstance(copula, Copula):
            raise TypeError(
                f"{listing(self.names)} must be coupled by a copula such as "
                f"ClaytonCopula(theta=2), not {copula!r}."
            )
        self.copula = copula._for(self.names)


def dependent_groups(
    dependence: Sequence[Correlation | Coupling], variables: Layout
) -> list[Coupling | Correlation]:
    """Return statements with no variable in common, having merged overlapping correlations."""
    for statement in dependence:
        for name in statement.names:
            if name not in variables.shapes:
                raise ValueError(
                    f"{name!r} is not a random variable, so it cannot depend on others. "
                    + suggest(name, variables)
                )
        if _size(statement.names, variables) < 2:
            raise ValueError(
                f"Dependence needs two or more entries, but {listing(statement.names)} has one."
            )

    groups: list[tuple[set[str], list[Correlation | Coupling]]] = []
    for statement in dependence:
        names, members = set(statement.names), [statement]
        for group in [group for group in groups if not names.isdisjoint(group[0])]:
            if isinstance(statement, Coupling) or isinstance(group[1][0], Coupling):
                raise ValueError(
                    f"{min(names & group[0])!r} is coupled by a copula, so it cannot be in "
                    "another correlation or copula. Use one copula for all that depend on it."
                )
            groups.remove(group)
            names, members = names | group[0], group[1] + members
        groups.append((names, members))

    merged: list[Coupling | Correlation] = []
    for names, members in groups:
        # The variables' own order makes the map independent of the order of the statements.
        ordered = sorted(names, key=lambda name: variables.slices[name].start)
        if (size := _size(ordered, variables)) > MAX_DEPENDENT:
            raise ValueError(
                f"{size} entries of {listing(ordered)} depend on one another, but the limit is "
                f"{MAX_DEPENDENT}. Describe them by fewer independent variables, as "
                "add_random_field does with the leading terms of a Karhunen-Loeve expansion."
            )
        correlations = [member for member in members if isinstance(member, Correlation)]
        if correlations:
            layout = Layout({name: variables.shapes[name] for name in ordered})
            merged.append(Correlation(ordered, _joint_matrix(correlations, layout)))
        else:
            merged += members
    return merged


def listing(names: Iterable[str]) -> str:
    """Return some names for a message."""
    names = list(names)
    return ", ".join(map(repr, names[:6])) + (", ..." if len(names) > 6 else "")


def _joint_matrix(correlations: list[Correlation], layout: Layout) -> Array:
    joint = np.full((layout.size, layout.size), np.nan)
    for correlation in correlations:
        entries = np.concatenate([layout.indices(name) for name in correlation.names])
        label = f"The correlation of {listing(correlation.names)}"
        stated = as_matrix(correlation.rho, entries.size, label)
        earlier = joint[np.ix_(entries, entries)]
        for i, j in np.argwhere(np.abs(earlier - stated) > 1e-12)[:1]:
            raise ValueError(
                f"The correlation of {entry_name(layout, entries[i])!r} and "
                f"{entry_name(layout, entries[j])!r} is given twice, as {earlier[i, j]:.10g} "
                f"and as {stated[i, j]:.10g}. State each pair once, or give one matrix."
            )
        joint[np.ix_(entries, entries)] = stated
    joint = np.nan_to_num(joint)
    subject = f"The correlation matrix of {listing(layout)}, with zero for pairs not stated,"
    cholesky(joint, subject, CONTRADICTION)
    return joint


def _size(names: Iterable[str], variables: Layout) -> int:
    return sum(variables.slices[name].stop - variables.slices[name].start for name in names)


def as_names(names: Iterable[str]) -> tuple[str, ...]:
    result = (
        tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    )
    if not result or not all(isinstance(name, str) for name in result):
        raise TypeError(f"Dependence needs a list of names of random variables, not {names!r}.")
    if isinstance(names, set | frozenset):
        raise TypeError(f"The order of {listing(sorted(names))} matters: give a list, not a set.")
    if len(set(result)) < len(result):
        twice = next(name for name in result if result.count(name) > 1)
        raise ValueError(f"{twice!r} is named twice in {listing(result)}.")
    return result
