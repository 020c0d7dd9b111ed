"""What a measuring step finds out: each task's loss, and a sketch of its gradient."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..._precision import widest_dtype, without_autocast
from ..gradients.distributed import Collectives, is_sharded
from ..gradients.losses import Loss
from . import passes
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
        self.through_grad = False
        self._sketcher: Sketcher | None = None
        self._layout: tuple[int, torch.device] | None = None

    def read(
        self,
        losses: list[Loss],
        wanted: Sequence[Key],
        lengths: Mapping[Key, float],
        collectives: Collectives | None,
    ) -> Readings:
        """Measure the wanted tasks. A loss or gradient that is not finite reads as all zeros."""
        device = self.parameters[0].device
        if self._sketcher is None or self._layout != (len(self.parameters), device):
            self._sketcher = Sketcher(self.parameters, device)
            self._layout = len(self.parameters), device
        losses = [loss for loss in losses if loss.output is not None]
        self._choose_route(losses, collectives)
        self._reached = False
        with without_autocast(device):
            readings = {
                loss.key: self._read(loss, losses, lengths.get(loss.key, 0.0))
                for loss in losses
                if loss.key in wanted
            }
        if not (self._reached or lengths) and len(readings) == len(losses):
            raise ValueError(
                "None of the losses depends on the parameters. Pass the parameters of the model "
                "that computes them, after any wrapper such as fully_shard has replaced them."
            )
        return readings

    def _choose_route(self, losses: list[Loss], collectives: Collectives | None) -> None:
        sharded = any(map(is_sharded, self.parameters))
        reentrant = passes.has_reentrant_checkpoint([loss.node for loss in losses])
        if collectives is not None and reentrant and not sharded:
            raise RuntimeError(
                "Reentrant activation checkpointing cannot be combined with "
                "DistributedDataParallel here: each task's pass would set off the wrapper's "
                "averaging. Pass use_reentrant=False to torch.utils.checkpoint."
            )
        if collectives is not None and sharded:
            everyones = by_rank([loss.key for loss in losses], collectives)
            if any(keys != everyones[0] for keys in everyones):
                raise RuntimeError(
                    f"Under FSDP all ranks must give the same tasks, but they gave {everyones}. "
                    "For a task with no labels on a rank, give 0 * output.sum()."
                )
        self._sharded, self.through_grad = sharded, sharded or reentrant

    def _read(self, loss: Loss, losses: list[Loss], length: float) -> Tensor:
        assert loss.value is not None
        boost = 2.0 ** round(math.log2(_WANTED_LENGTH / length)) if length else _FIRST_BOOST
        boost = min(boost, _MOST_BOOST)
        for _ in range(3):
            sketch = self._sketch(loss, losses, boost)
            if sketch.isfinite().all():
                break
            boost *= _BOOST_CUT
        sketch = sketch.to(widest_dtype(sketch.device)) / boost
        reading = torch.cat([sketch.new_ones(1), loss.value.to(sketch).reshape(1), sketch])
        return reading if reading.isfinite().all() else torch.zeros_like(reading)

    def _sketch(self, loss: Loss, losses: list[Loss], boost: float) -> Tensor:
        assert self._sketcher is not None
        # FSDP expects every backward pass to visit every module that the forward pass did.
        passed = losses if self._sharded else [loss]
        cotangents = [other.cotangent * (boost * (other is loss)) for other in passed]  # type: ignore[operator]
        positions = [i for i, parameter in enumerate(self.parameters) if parameter.requires_grad]
        found = passes.gradients(
            [other.output for other in passed],
            cotangents,
            [self.parameters[position] for position in positions],
            retain=True,
            through_grad=self.through_grad,
        )
        reached = any(gradient is not None for gradient in found)
        if self._sharded and not reached:
            raise RuntimeError(
                "FSDP delivered no gradient. Balancer needs its gradient sync on for every "
                "microbatch: leave out set_requires_gradient_sync(False) and no_sync()."
            )
        self._reached |= reached
        return self._sketcher(passes.whole(positions, found))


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
