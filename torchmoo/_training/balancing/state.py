"""All that a balancer remembers, and its stored form."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..._checks import check_format
from .levels import Multipliers
from .measurement import Readings
from .statistics import TaskStatistics
from .tasks import Key

FORMAT = 2


@dataclass
class BalancerState:
    """Fields are replaced and never changed in place, so a shallow copy is a snapshot."""

    steps: int = 0
    last_measurement: int = 0
    next_measurement: int = 0
    tasks: tuple[Key, ...] = ()  # those that all ranks know, in the order of `statistics`
    statistics: TaskStatistics = field(default_factory=TaskStatistics.empty)
    readings: Readings = field(default_factory=dict)  # since the last update
    measured_at: dict[Key, int] = field(default_factory=dict)  # the step, for each task
    criticality: float = float("nan")
    coupling: float = 1.0  # from 0 for independent tasks to 1
    levels: tuple[str, ...] = ()  # the labels, in the order of `multipliers`
    multipliers: Multipliers = field(default_factory=Multipliers.empty)
    level_sums: Tensor | None = None  # this step's totals and counts, (2, levels)
    assigned: dict[str, Any] = field(default_factory=dict)  # arguments set mid-run
    in_step: bool = False  # whether the ranks have to make the same backward passes

    @property
    def measuring(self) -> bool:
        return self.steps >= self.next_measurement

    def packed(self) -> dict[str, Any]:
        tables = {name: dict(vars(vars(self)[name])) for name in ("statistics", "multipliers")}
        return vars(self) | tables | {"format": FORMAT}

    @classmethod
    def unpacked(cls, stored: Any) -> "BalancerState":
        if not isinstance(stored, dict) or not {"format", "statistics"} <= set(stored):
            raise ValueError("This is not a Balancer's state. Pass what its state_dict() returned.")
        check_format("This state", stored["format"], FORMAT)
        if stored["format"] == 1:
            stored = cls().packed() | stored | {"statistics": _from_format_1(stored["statistics"])}
        fields = {name: stored[name] for name in cls.__dataclass_fields__}
        fields["statistics"] = TaskStatistics(**stored["statistics"])
        fields["multipliers"] = Multipliers(**stored["multipliers"])
        return cls(**fields)


def _from_format_1(statistics: dict[str, Tensor]) -> dict[str, Tensor]:
    """Format 1 had the magnitude of each loss and whether it had been negative, but no movement."""
    kept = dict(statistics)
    last = kept["loss"] * (1 - 2 * kept.pop("signed"))
    return kept | {"last": last, "movement": torch.zeros_like(last), "late": torch.zeros_like(last)}
