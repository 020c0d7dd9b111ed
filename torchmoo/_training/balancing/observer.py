"""Which tasks to measure on a call, such that no rank is left waiting for another."""

import math
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

from torch import Tensor

from ..gradients.distributed import Collectives, is_sharded
from ..gradients.inventory import Inventory
from ..gradients.losses import read_parts
from .measurement import Meter, by_rank
from .roles import Roles
from .state import BalancerState
from .tasks import Key, label_of
from .written import Written, written_form

Named = Mapping[Key, Tensor | None]


class Observer:
    """Measures on a measuring step, and a task that missed that step when it next comes.

    Where a backward pass may communicate, as under FSDP2 or through ``SyncBatchNorm``, the ranks
    agree on a step's first call which passes all of them make. One observer lasts until an update.
    """

    # The statistics' lengths, if the host has them already. Older pickles lack the attribute.
    lengths: Sequence[float] = ()

    def __init__(self, meter: Meter) -> None:
        self._meter = meter
        self.forms: dict[Key, Written] = {}
        self._agreed: tuple[int, list[Key]] = -1, []

    def observe(
        self,
        state: BalancerState,
        losses: Any,
        named: Named,
        roles: Roles,
        collectives: Collectives | None,
        repeat: bool,
    ) -> None:
        """Add to the state's readings. ``repeat`` marks further parts of the same batch."""
        due = state.steps + 1 if state.measuring else state.last_measurement

        def is_due(key: Key) -> bool:
            measured = due <= state.measured_at.get(key, -1) < state.steps
            return not measured and label_of(key) not in roles.unbalanced

        graphs = {k: loss for k, loss in named.items() if loss is not None and loss.requires_grad}
        wanted = [
            key
            for key, loss in graphs.items()
            if is_due(key) and (state.measuring or not _is_placeholder(loss))
        ]
        if collectives is not None and (state.measuring or state.in_step):
            if self._agreed[0] != state.steps and (state.measuring or _awaited(state, roles)):
                self._agree(state, graphs, wanted, roles, collectives)
            if state.in_step:
                wanted = self._agreed[1] if self._agreed[0] == state.steps else []
        if wanted:
            self._read(state, losses, graphs, wanted, collectives is not None, repeat)

    def _agree(
        self,
        state: BalancerState,
        graphs: Mapping[Key, Tensor],
        wanted: list[Key],
        roles: Roles,
        collectives: Collectives,
    ) -> None:
        sharded = any(map(is_sharded, self._meter.parameters))
        communicates = state.in_step or sharded or Inventory(graphs.values()).communicates
        real = [key for key in wanted if not _is_placeholder(graphs[key])]
        message = list(graphs), wanted, real, communicates
        given, keys, reals, flags = zip(*by_rank(message, collectives), strict=True)
        if sharded and any(own != given[0] for own in given):
            raise RuntimeError(
                f"Under FSDP all ranks must give the same tasks, but they gave {list(given)}. "
                "For a task with no labels on a rank, give 0 * output.sum()."
            )
        state.in_step = any(flags)
        # A known task may come in a later microbatch of this step.
        known = _measurable(state, roles) if state.measuring else []
        self._agreed = state.steps, list(dict.fromkeys(chain(*keys, known)))
        if state.in_step:
            state.measured_at = state.measured_at | dict.fromkeys(chain(*reals), state.steps)

    def _read(
        self,
        state: BalancerState,
        losses: Any,
        graphs: Mapping[Key, Tensor],
        wanted: list[Key],
        with_ranks: bool,
        repeat: bool,
    ) -> None:
        (part,) = read_parts(losses)
        known = self.lengths or state.statistics.length.tolist()
        lengths = dict(zip(state.tasks, known, strict=True))
        in_step = with_ranks and state.in_step
        readings, measured_at = dict(state.readings), dict(state.measured_at)
        found, blank = self._meter.read(part, wanted, lengths, in_step)
        for key, reading in found.items():
            if key in blank and _is_placeholder(graphs[key]):
                continue
            if repeat and key in readings and measured_at.get(key) == state.steps:
                reading[0] = 0
            readings[key] = reading + readings[key].to(reading) if key in readings else reading
            self.forms[key] = written_form(graphs[key])
            if not in_step:
                measured_at[key] = state.steps
        state.readings, state.measured_at = readings, measured_at


def _measurable(state: BalancerState, roles: Roles) -> list[Key]:
    return [key for key in state.tasks if label_of(key) not in roles.unbalanced]


def _awaited(state: BalancerState, roles: Roles) -> bool:
    """Tell whether a task has missed the last measuring step. Ranks in step answer alike."""
    steps = (state.measured_at.get(key, -1) for key in _measurable(state, roles))
    return any(step < state.last_measurement for step in steps)


def _is_placeholder(loss: Tensor) -> bool:
    """A batch without a task's labels gives a zero, or the NaN of an empty mean."""
    value = float(loss.detach())
    return value == 0 or math.isnan(value)
