"""Read the values that a user tells, and hold them to the shape of the first."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Columns:
    """The objectives or the constraints: how many there are once that is known, and their keys."""

    what: str
    count: int | None = None
    keys: tuple[str, ...] | None = None

    def read(self, value: Any) -> tuple["Columns", list[float] | None]:
        """Return what is known after one point's values, and those, or None for a failure."""
        keys = self.keys
        if isinstance(value, Mapping):
            named = {str(key): entry for key, entry in value.items()}
            keys = keys or tuple(named)
            if set(named) != set(keys):
                raise ValueError(f"The {self.what} are {list(keys)}, but got {list(named)}.")
            value = [named[key] for key in keys]
        value = plain(value)
        if value is None or (isinstance(value, float) and value != value):
            return self, None
        try:
            row = [_number(entry) for entry in (value if is_sequence(value) else [value])]
        except (TypeError, ValueError):
            raise TypeError(
                f"A point's {self.what} must be a number, or a list or dict of numbers, but got "
                f"{value!r}."
            ) from None
        if row and self.count is None and keys is None and np.isnan(row).all():
            return self, None
        if len(row) != (len(row) if self.count is None else self.count):
            raise ValueError(f"There are {self.count} {self.what}, but a point has {len(row)}.")
        return replace(self, count=len(row), keys=keys), row


def rows_of(values: Any, count: int, what: str) -> list[Any]:
    """Split a batch's values by point. A dict holds a column for each name."""
    if isinstance(values, Mapping):
        columns = [rows_of(column, count, what) for column in values.values()]
        return [dict(zip(values, row, strict=True)) for row in zip(*columns, strict=True)]
    if not is_sequence(rows := plain(values)) or len(rows) != count:
        raise ValueError(
            f"{what} needs an entry for each of the {count} points, in their order, but got "
            f"{len(rows) if is_sequence(rows) else repr(values)}."
        )
    return list(rows)


def plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def is_sequence(value: Any) -> bool:
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def _number(entry: Any) -> float:
    entry = plain(entry)
    (entry,) = entry if is_sequence(entry) else [entry]
    if isinstance(entry, str | bytes):
        raise TypeError
    return np.nan if entry is None else float(entry)
