"""Measurements, some of which may be known only to lie in a range."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rbdo_mdao._arrays import TINY, Array

_FEWEST, _MOST = 3, 100_000


@dataclass(frozen=True, eq=False)
class Data:
    """So many specimens lie in each range. One whose ends are equal is an exact value."""

    lower: Array
    upper: Array
    counts: Array

    @classmethod
    def of(cls, data: Any, censored: Any, counts: Any) -> "Data":
        """Take a column of values or SciPy's CensoredData, and refuse what is no such thing."""
        if type(data).__name__ == "CensoredData":
            if censored is not None or counts is not None:
                raise TypeError("fit: CensoredData says it all; leave out censored= and counts=.")
            # SciPy has no public way to read these.
            exact, left, right = data._uncensored, data._left, data._right
            lower = np.r_[exact, np.full(left.size, -np.inf), right, data._interval[:, 0]]
            upper = np.r_[exact, left, np.full(right.size, np.inf), data._interval[:, 1]]
            times = np.ones(lower.size)
        else:
            lower, labels = _column(data, "the data")
            flags = _beside(censored, "censored", labels, lower.size, 0.0)
            times = _beside(counts, "counts", labels, lower.size, 1.0)
            for name, own, valid, wanted in (
                ("censored", flags, np.isin(flags, (0, 1)), "True or False, or 1 or 0"),
                ("counts", times, (times >= 0) & (times % 1 == 0), "a whole number"),
            ):
                for row in np.flatnonzero(~valid):
                    raise ValueError(
                        f"fit: {name} is {own[row]:g} {_at(labels, row)}; give {wanted}."
                    )
            upper = np.where(flags, np.inf, lower)
        if times.sum() < _FEWEST or lower.size > _MOST:
            raise ValueError(
                f"fit: there are too {'many' if lower.size > _MOST else 'few'} values, "
                f"{times.sum():.0f}; give from {_FEWEST} to {_MOST:,}, or more with counts=."
            )
        ranges, rows = np.unique(np.c_[lower, upper][times > 0], axis=0, return_inverse=True)
        totals = np.bincount(rows.ravel(), times[times > 0]).astype(float)
        return cls(ranges[:, 0], ranges[:, 1], totals)

    @property
    def count(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def exact(self) -> np.ndarray:
        return self.lower == self.upper

    @cached_property
    def located(self) -> np.ndarray:
        """Which ranges have two ends."""
        return np.isfinite(self.lower) & np.isfinite(self.upper)

    @cached_property
    def values(self) -> Array:
        """The middle of each range, or its one end."""
        return np.nanmean(
            np.where(np.isinf(ends := [self.lower, self.upper]), np.nan, ends), axis=0
        )

    def why_no_maximum(self) -> str:
        """Return what in the data can leave a likelihood without one, if anything."""
        if np.isinf(self.upper).all() or np.isinf(self.lower).all():
            which = "no specimen has" if np.isinf(self.upper).all() else "every specimen had"
            return f"{which} failed by the end of its test, so nothing shows where the law lies"
        if (highest := self.lower.max()) > self.upper.min() + 1e-12 * abs(highest):
            rising = (
                "failures are no more frequent at the higher values, so the spread has no bound"
            )
            sides = (np.isinf(ends) * self.counts + TINY for ends in (self.lower, self.upper))
            broke, held = (np.average(self.values, weights=each) for each in sides)
            return "" if self.located.any() or broke > held else rising
        return (
            f"the values are identical, or might all be {highest:g}, so they show no scatter. Give "
            "them with more digits, fix the spread, or state a distribution"
        )


def _column(given: Any, name: str) -> tuple[Array, Any]:
    """Return the numbers of one column, however it is held, and the labels of its rows, if any."""
    labels = given.index if hasattr(given, "iloc") else None
    fields = [*(getattr(getattr(given, "dtype", None), "names", None) or ())]
    given = given[fields[0]] if len(fields) == 1 else given
    cells = np.asarray(given, dtype=None if hasattr(given, "dtype") else object)
    if fields[1:] or cells.ndim == 0 or sum(length > 1 for length in cells.shape) > 1:
        columns = [*map(str, fields or getattr(given, "columns", []))]
        found = f"the columns {', '.join(columns)}" if columns else f"shape {cells.shape}"
        raise ValueError(f"fit: {name} have {found}; give one list, array or Series of values.")
    if cells.dtype.kind not in "iuf":
        refused = (
            str,
            bytes,
            complex,
            np.datetime64,
            np.timedelta64,
            *[bool, np.bool_] * (name != "censored"),
        )
        for row, cell in enumerate(cells.flat):
            if isinstance(cell, refused):
                raise TypeError(
                    f"fit: in {name}, the value {_at(labels, row)} is {cell!r}, which is text, a "
                    "time or a flag. Make it a number, or drop it; mark run-outs with censored=."
                )
        cells = np.array([_number(cell) for cell in cells.flat])
    values = np.where(np.ravel(np.ma.getmask(given)), np.nan, cells.ravel()).astype(float)
    if (gaps := np.flatnonzero(~np.isfinite(values))).size:
        raise ValueError(
            f"fit: there are gaps in {name}, as {gaps.size} of {values.size} values are missing "
            f"(NaN) or infinite, the first {_at(labels, gaps[0])}. Drop them, as dropna() does."
        )
    return values, labels


def _beside(given: Any, name: str, labels: Any, size: int, usual: float) -> Array:
    """Return a column that goes with the data: by label if both have labels, else by position."""
    if given is None:
        return np.full(size, usual)
    values, own = _column(given, name)
    if own is not None and labels is not None and not own.equals(labels):
        if not (own.is_unique and labels.is_unique and labels.isin(own).all()):
            raise ValueError(
                f"fit: the rows of {name} and of the data have labels that repeat or differ. Take "
                "both from one table, or pass .to_numpy() of each to match them by position."
            )
        values = values[own.get_indexer(labels)]
    if values.size != size:
        raise ValueError(f"fit: {name} must hold an entry for each of the {size} values.")
    return values


def _at(labels: Any, row: Any) -> str:
    return f"at position {row}" if labels is None else f"at {labels.tolist()[row]!r}"


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return np.nan
