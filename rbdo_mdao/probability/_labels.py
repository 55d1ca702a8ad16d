"""Data that is labelled with names: DataFrames, dicts of columns and record arrays."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao._errors import ReliabilityWarning


def columns_of(data: Any) -> dict[str, Any] | None:
    """Return each column by its label; None if the data has none, or only their numbers."""
    if isinstance(data, Mapping):
        labels = list(data)
    else:
        labels = list(
            getattr(data, "columns", getattr(getattr(data, "dtype", 0), "names", 0) or ())
        )
    if all(str(label).isdigit() for label in labels) and not isinstance(data, Mapping):
        return None
    if twice := [label for label in labels if labels.count(label) > 1]:
        raise ValueError(f"The data has two columns called {twice[0]!r}; rename or drop one.")
    if hasattr(data, "columns"):
        return {str(label): np.squeeze(data[[label]], axis=1) for label in labels}
    return {str(label): data[label] for label in labels}


def labels_for(name: str, labels: Sequence[str]) -> list[str]:
    """Return a variable's own label, or those of its entries in order: ``name[0]`` and so on."""
    if name in labels:
        return [name]
    entries = (re.fullmatch(rf"{re.escape(name)}\[(\d+)\]", label) for label in labels)
    return [each[0] for each in sorted(filter(None, entries), key=lambda each: int(each[1]))]


def as_column(values: Any, label: str, owner: str) -> Array:
    """Return a column as numbers, or name it as the cause."""
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError):
        text = next((each for each in np.ravel(values) if not _is_number(each)), values)
    mend = "Convert it to numbers, or leave it out."
    if _is_number(str(text).replace(",", ".")):
        mend = "It seems to have decimal commas; read it with decimal=','."
    shown = repr(str(text)) if isinstance(text, str) else repr(text)
    raise TypeError(f"{owner}: column {label!r} holds text, such as {shown}, not numbers. {mend}")


@dataclass(frozen=True)
class LabelledMatrix:
    """A square matrix whose rows and columns are in the order of `labels`, if it has any."""

    values: Any
    labels: tuple[str, ...] = ()

    @classmethod
    def of(cls, data: Any, owner: str) -> "LabelledMatrix":
        if not (columns := columns_of(data)):
            return cls(data)
        labels, ordered = tuple(columns), []
        for label, column in columns.items():
            if hasattr(column, "items"):  # A Series or a dict, whose rows are labelled too.
                rows = {str(row): value for row, value in column.items()}
                column = (
                    [rows[each] for each in labels]
                    if set(rows) >= set(labels)
                    else [*rows.values()]
                )
            ordered.append(as_column(column, label, owner))
        if any(column.shape != (len(labels),) for column in ordered):
            raise ValueError(f"{owner} must be square: give {len(labels)} rows in each column.")
        return cls(np.transpose(ordered), labels)

    def ordered(self, names: Sequence[str], owner: str) -> Any:
        """Return the matrix for these variables: by name if it names them all, or as it stands."""
        found = [labels_for(name, self.labels) for name in names]
        if all(found):
            order = [self.labels.index(label) for labels in found for label in labels]
            return np.asarray(self.values)[np.ix_(order, order)]
        if self.labels and len(names) > 1:
            warnings.warn(
                f"{owner} is labelled {list(self.labels)}, without {names[found.index([])]!r}, so "
                "it is taken by position. Label it with the variables' names, or give an array.",
                ReliabilityWarning,
                stacklevel=4,
            )
        return self.values


def _is_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True
