"""What a measuring step finds out: each task's loss, and a sketch of its gradient."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..._precision import widest_dtype, without_autocast
from ..._reads import truths
from ..gradients import passes
from ..gradients.distributed import Collectives, is_sharded, wrappers_of
from ..gradients.inventory import Inventory
from ..gradients.losses import Loss
from ..gradients.replay import recomputation_undone
from .sketch import BUCKETS, Sketcher
from .tasks import Key

# A reading is a vector of a count, a loss and a sketch, so that readings can be added.
Readings = dict[Key, Tensor]

# Like a GradScaler, a pass magnifies its gradient, lest float16 round it away.
_WANTED_LENGTH = 64.0
_FIRST_BOOST, _MOST_BOOST, _BOOST_CUT = 2.0**10, 2.0**15, 2.0**-10


class Meter:
    """Takes one task's gradient at a time, so that its memory does not grow with the tasks."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.parameters = parameters
        self._sketcher: Sketcher | None = None
        self._layout: tuple[int, torch.device] | None = None
        self._cuts: dict[Key, float] = {}

    def read(
        self,
        losses: list[Loss],
        wanted: Sequence[Key],
        lengths: Mapping[Key, float],
        in_step: bool,
    ) -> tuple[Readings, set[Key]]:
        """Measure the wanted tasks, and tell which of them read no gradient.

        A loss or gradient that is not finite reads as all zeros.

        With ``in_step``, every pass visits the whole graph, as on the other ranks, and there is one
        even for a task that this rank lacks.
        """
        device = self.parameters[0].device
        if self._sketcher is None or self._layout != (len(self.parameters), device):
            self._sketcher = Sketcher(self.parameters, device)
            self._layout = len(self.parameters), device
        graphs = {loss.key: loss for loss in losses if loss.output is not None}
        sharded = any(map(is_sharded, self.parameters))
        inventory = Inventory(loss.output for loss in graphs.values())  # type: ignore[misc]
        self._reached = False

        def sketch(key: Key, boost: float) -> Tensor:
            passed = list(graphs.values()) if in_step or sharded else [graphs[key]]
            found = self._sketch(key, passed, inventory, sharded, boost)
            return found.to(widest_dtype(found.device)) / boost

        boosts = {key: self._boost(key, lengths.get(key, 0.0)) for key in wanted if graphs}
        readings: Readings = {}
        flags: dict[tuple[str, Key], bool] = {}
        with without_autocast(device), recomputation_undone(p.device for p in self.parameters):
            # Only gathered gradients overflow on all ranks at once.
            for _ in range(1 if in_step and not sharded else 3):
                checks = {}
                for key, boost in boosts.items():
                    found = sketch(key, boost)
                    checks["finite", key] = found.isfinite().all()
                    if key in graphs:
                        readings[key] = _reading(graphs[key], found)
                        checks["some", key] = readings[key][2:].any()
                flags |= truths(checks)
                boosts = {k: b * _BOOST_CUT for k, b in boosts.items() if not flags["finite", k]}
        self._cuts |= dict.fromkeys(boosts, _BOOST_CUT)
        if graphs and not (self._reached or lengths) and len(readings) == len(graphs):
            raise ValueError(
                "None of the losses depends on the parameters. Pass the parameters of the model "
                "that computes them, after any wrapper such as fully_shard has replaced them."
            )
        return readings, {key for key in readings if not flags["some", key]}

    def _boost(self, key: Key, length: float) -> float:
        boost = 2.0 ** round(math.log2(_WANTED_LENGTH / length)) if length else _FIRST_BOOST
        return min(boost, _MOST_BOOST) * self._cuts.pop(key, 1.0)

    def _sketch(
        self, key: Key, passed: list[Loss], inventory: Inventory, sharded: bool, boost: float
    ) -> Tensor:
        assert self._sketcher is not None
        outputs = [loss.output for loss in passed]
        cotangents: list[Any] = [loss.cotangent * (boost * (loss.key == key)) for loss in passed]  # type: ignore[operator]
        positions = [i for i, parameter in enumerate(self.parameters) if parameter.requires_grad]
        parameters = [self.parameters[position] for position in positions]
        if sharded:
            modules = wrappers_of(self.parameters)
            found = passes.sharded_gradients(outputs, cotangents, parameters, inventory, modules)
        else:
            found = passes.gradients(outputs, cotangents, parameters, inventory, extra=True)
        self._reached |= any(gradient is not None for gradient in found)
        # Sharded gradients are gathered one at a time.
        return self._sketcher(
            (position, gradient.full_tensor() if is_sharded(gradient) else gradient)  # type: ignore[attr-defined]
            for position, gradient in zip(positions, found, strict=True)
            if gradient is not None
        )


def _reading(loss: Loss, sketch: Tensor) -> Tensor:
    assert loss.value is not None
    reading = torch.cat([sketch.new_ones(1), loss.value.to(sketch).reshape(1), sketch])
    return torch.where(reading.isfinite().all(), reading, 0.0)


def by_rank(own: Any, collectives: Collectives) -> list[Any]:
    gathered = [None] * dist.get_world_size(collectives.group)
    dist.all_gather_object(gathered, own, group=collectives.group)
    return gathered


def averaged(
    readings: Readings, keys: Sequence[Key], device: torch.device, collectives: Collectives | None
) -> tuple[Tensor, Tensor]:
    """Return the mean losses ``(m,)`` and sketches over the batches and ranks, or else zeros."""
    nothing = torch.zeros(2 + BUCKETS, dtype=widest_dtype(device), device=device)
    totals = torch.stack([readings.get(key, nothing).to(nothing) for key in keys])
    if collectives is not None:
        totals = collectives.sum(totals)
    means = totals[:, 1:] / totals[:, :1].clamp_min(1)
    return means[:, 0], means[:, 1:]
