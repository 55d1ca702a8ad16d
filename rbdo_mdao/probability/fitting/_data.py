"""Measurements, some of which may be known only to lie beyond a value."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rbdo_mdao._arrays import Array

_FEWEST, _MOST = 3, 100_000


@dataclass(frozen=True)
class Data:
    """The values that were observed, and the range in which each of the others lies."""

    exact: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, data: Any, censored: Any) -> "Data":
        """Take an array, a Series or SciPy's CensoredData, and refuse what cannot be fitted."""
        if type(data).__name__ == "CensoredData":
            if censored is not None:
                raise TypeError("fit: CensoredData says what is censored; leave out censored=.")
            found = cls._of_scipy(data)
        else:
            values = _numbers(data)
            flags = _flags(censored, values.size)
            found = cls(values[~flags], values[flags], np.full(flags.sum(), np.inf))
        found._check()
        return found

    @classmethod
    def _of_scipy(cls, data: Any) -> "Data":
        # SciPy has no public way to read these.
        left, right, between = data._left, data._right, data._interval
        lower = np.r_[np.full(left.size, -np.inf), right, between[:, 0]]
        return cls(data._uncensored, lower, np.r_[left, np.full(right.size, np.inf), between[:, 1]])

    @property
    def count(self) -> int:
        return self.exact.size + self.lower.size

    @property
    def located(self) -> Array:
        """The values that say where the law lies: exact ones, and the middles of finite ranges."""
        finite = np.isfinite(self.lower) & np.isfinite(self.upper)
        return np.r_[self.exact, (self.lower[finite] + self.upper[finite]) / 2]

    @property
    def is_positive(self) -> bool:
        return bool((np.r_[self.exact, self.upper] > 0).all())

    def for_scipy(self, unit: float) -> Any:
        from scipy.stats import CensoredData

        if not self.lower.size:
            return self.exact / unit
        return CensoredData(self.exact / unit, interval=np.c_[self.lower, self.upper] / unit)

    def _check(self) -> None:
        located = self.located
        if not _FEWEST <= self.count <= _MOST:
            raise ValueError(
                f"fit: there are too {'few' if self.count < _FEWEST else 'many'} values, "
                f"{self.count}; give from {_FEWEST} to {_MOST:,}."
            )
        if located.size < 2:
            raise ValueError(
                f"fit: {self.lower.size} of the {self.count} values are censored, which leaves too "
                "few to show a scatter; at least two specimens must have failed."
            )
        if np.ptp(located) <= 1e-12 * abs(located).max():
            raise ValueError(
                f"fit: the values are identical, all {located[0]:g}, so they show no scatter. Give "
                "them with more digits, or state a distribution."
            )


def _numbers(data: Any) -> Array:
    cells = np.asarray(np.ma.filled(data.astype(float), np.nan) if np.ma.isMA(data) else data)
    if cells.ndim == 0 or sum(length > 1 for length in cells.shape) > 1:
        raise ValueError(
            f"fit: the data have shape {cells.shape}; give one list, array or Series of values."
        )
    if cells.dtype.kind not in "iuf":
        cells = np.array(data, dtype=object)
        labels = list(getattr(data, "index", ())) if hasattr(data, "iloc") else range(cells.size)
        for label, cell in zip(labels, cells.flat, strict=True):
            if isinstance(cell, str | bytes | bool | complex):
                raise TypeError(
                    f"fit: the value at {label!r} is {cell!r}, which is text or a flag and no "
                    "number. Convert it, or drop it; mark run-outs with censored=."
                )
        cells = np.array([_number(cell) for cell in cells.flat])
    values = cells.astype(float).ravel()
    if (gaps := np.flatnonzero(~np.isfinite(values))).size:
        raise ValueError(
            f"fit: the data have gaps, as {gaps.size} of {values.size} values are missing (NaN) "
            f"or infinite, the first at position {gaps[0]}. Drop them, as dropna() does."
        )
    return values


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return np.nan


def _flags(censored: Any, count: int) -> np.ndarray:
    flags = np.zeros(count, dtype=bool) if censored is None else np.ravel(censored)
    if flags.size != count or not np.isin(flags, (0, 1)).all():
        raise ValueError(f"fit: censored must hold True or False for each of the {count} values.")
    return flags.astype(bool)
