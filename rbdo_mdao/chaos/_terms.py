"""Sets of terms, each a row of exponents.

Every set here is graded (constant first, degrees rising) and closed: with a term it holds all
that divide it. A shift or a scaling of the variables then stays within the set's span.
"""

from itertools import combinations
from math import comb
from numbers import Integral

import numpy as np

from rbdo_mdao._arrays import Indices

MAX_TERMS = 25_000
MAX_ENTRIES = 50_000_000
SMALLER = "Lower the order, or set interaction=1 or 2 to limit the variables in each term."


def count_terms(size: int, order: int, interaction: int | None = None) -> int:
    """Return how many terms `terms` would give, without building them."""
    check_count("size", size, least=1)
    check_count("order", order, least=0)
    if interaction is not None:
        check_count("interaction", interaction, least=1)
    widest = min(size, order, interaction or order)
    return sum(comb(size, width) * comb(order, width) for width in range(widest + 1))


def can_build(size: int, order: int, interaction: int | None = None) -> bool:
    """Return whether these terms are within the limits on memory."""
    return count_terms(size, order, interaction) <= min(MAX_TERMS, MAX_ENTRIES // size)


def terms(size: int, order: int, interaction: int | None = None) -> Indices:
    """Return all exponents of degree up to `order` with at most `interaction` variables each."""
    count = count_terms(size, order, interaction)
    if not can_build(size, order, interaction):
        raise ValueError(
            f"A basis of order {order} in {size} variables has {count:,} terms, and at most "
            f"{min(MAX_TERMS, MAX_ENTRIES // size):,} fit in memory. {SMALLER}"
        )
    exponents = np.zeros((count, size), dtype=np.intp)
    start = 1
    for degree in range(1, order + 1):
        for width in range(1, min(size, degree, interaction or degree) + 1):
            variables = np.array(list(combinations(range(size), width)))
            for cuts in combinations(range(1, degree), width - 1):
                rows = start + np.arange(len(variables))
                exponents[rows[:, None], variables] = np.diff([0, *cuts, degree])
                start += len(variables)
    return exponents


def union(*sets: Indices) -> Indices:
    """Return the terms of several sets, graded."""
    distinct = np.array(list({row.tobytes(): row for each in sets for row in each}.values()))
    return distinct[np.argsort(distinct.sum(axis=1), kind="stable")]


def positions(wanted: Indices, among: Indices) -> Indices:
    """Return the row of each wanted term, or -1 where it is missing."""
    rows = {term.tobytes(): row for row, term in enumerate(among)}
    return np.array([rows.get(term.tobytes(), -1) for term in wanted], dtype=np.intp)


def lowered(exponents: Indices) -> Indices:
    """Return the row of each term divided by each variable, or -1 where that is no term."""
    rows, variables = np.nonzero(exponents)
    divided = exponents[rows]
    divided[np.arange(rows.size), variables] -= 1
    table = np.full(exponents.shape, -1, dtype=np.intp)
    table[rows, variables] = positions(divided, exponents)
    return table


def as_terms(given: Indices, size: int) -> Indices:
    """Return a set of terms in `size` variables, after checking that it is graded and closed."""
    exponents = np.asarray(given, dtype=np.intp)
    if exponents.ndim != 2 or exponents.shape[1] != size or not len(exponents):
        raise ValueError(f"The terms must have shape (L, {size}), not {exponents.shape}.")
    graded = (np.diff(exponents.sum(axis=1)) >= 0).all()
    if not graded or (lowered(exponents)[exponents != 0] < 0).any():
        raise ValueError("The terms must rise in degree and include every divisor of each term.")
    return exponents


def check_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
