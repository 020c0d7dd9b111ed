"""What a subcommand answers: text for people, the same facts as JSON, and an exit code."""

import json
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any


class Exit(IntEnum):
    SUCCESS = 0
    ERROR = 1
    USAGE = 2
    NONE_CONVERGED = 3
    # As a shell reports the signals.
    INTERRUPTED = 130
    CLOSED_PIPE = 141


@dataclass
class Report:
    lines: list[str]
    facts: dict[str, Any]
    code: Exit = Exit.SUCCESS

    def print(self, *, as_json: bool) -> None:
        text = (
            json.dumps(_plain(self.facts), allow_nan=False, default=repr)
            if as_json
            else "\n".join(self.lines)
        )
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding))


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> list[str]:
    """Lay out rows in columns: words to the left, numbers to the right, and a dash for None."""
    columns = []
    for title, *values in zip(header, *rows, strict=True):
        cells = [title, *map(_cell, values)]
        align = str.ljust if any(isinstance(value, str) for value in values) else str.rjust
        width = max(map(len, cells))
        columns.append([align(cell, width) for cell in cells])
    return ["  ".join(row).rstrip() for row in zip(*columns, strict=True)]


def record_table(records: Sequence[Mapping[str, Any]]) -> list[str]:
    """Lay out records that have the same keys, under those keys."""
    header = [key.replace("_", " ") for key in records[0]]
    return table(header, [list(record.values()) for record in records])


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or value != value:
        return "-"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _plain(value: Any) -> Any:
    """Turn tensors and arrays into lists, and what JSON has no number for into None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
