"""The running means that the weights are computed from."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._precision import widest_dtype
from .sketch import BUCKETS

_SIZE_DECAY, _COSINE_DECAY, _CHANGE_DECAY = 0.5, 0.8, 0.7
# One corrupt batch counts as no more than this multiple of the running mean.
_SPIKE = 10.0


@dataclass(frozen=True)
class TaskStatistics:
    """One entry per task. The field names are part of the checkpoint format."""

    count: Tensor  # of the measurements so far
    age: Tensor  # the number of updates since the last of them
    loss: Tensor  # its magnitude
    peak: Tensor  # the largest that `loss` has been
    last: Tensor  # the loss at the last measurement
    movement: Tensor  # how far the loss moves between measurements: a size that no constant affects
    late: Tensor  # 1 if the task joined after the start, and has been there ever since
    length: Tensor  # of the gradient
    persistence: Tensor  # the cosine between the gradients of successive measurements
    direction: Tensor  # the last sketch, of length one
    cosines: Tensor
    weight: Tensor  # before the priority

    @classmethod
    def empty(cls) -> "TaskStatistics":
        fields = dict.fromkeys(cls.__dataclass_fields__, torch.zeros(0, device="cpu"))
        shapes = {"direction": (0, BUCKETS), "cosines": (0, 0)}
        return cls(**{name: value.view(shapes.get(name, 0)) for name, value in fields.items()})

    def extended(self, tasks: int, device: torch.device) -> "TaskStatistics":
        """Return the statistics on a device, with room for this many tasks."""
        more, dtype = tasks - len(self.count), widest_dtype(device)
        if more == 0 and (self.count.device, self.count.dtype) == (device, dtype):
            return self
        sides = {"direction": (0, 0, 0, more), "cosines": (0, more, 0, more)}
        return TaskStatistics(
            **{
                name: pad(value, sides.get(name, (0, more)), value=name == "weight")
                .to(dtype)
                .to(device)
                for name, value in vars(self).items()
            }
        )

    def on_host(self) -> "TaskStatistics":
        """Return a copy on the CPU, made in one read."""
        if self.count.is_cpu:
            return self
        fields = vars(self).values()
        flat = torch.cat([value.flatten() for value in fields]).cpu()
        pieces = flat.split([value.numel() for value in fields])
        return TaskStatistics(*(p.view(v.shape) for p, v in zip(pieces, fields, strict=True)))

    def among(self, tasks: Tensor) -> "TaskStatistics":
        if len(tasks) == len(self.count):
            return self
        fields = {name: value[tasks] for name, value in vars(self).items()}
        return TaskStatistics(**fields | {"cosines": fields["cosines"][:, tasks]})

    def updated(self, losses: Tensor, sketches: Tensor) -> "TaskStatistics":
        """Take in a measurement. A gradient of zero tells nothing, and changes nothing."""
        lengths = torch.linalg.vector_norm(sketches, dim=-1)
        fresh, first = lengths > 0, self.count == 0
        directions = sketches / torch.where(fresh, lengths, 1.0)[:, None]

        def share(decay: float) -> Tensor:
            return fresh * first.to(lengths.dtype).clamp_min(1 - decay)

        def blend(mean: Tensor, value: Tensor, share: Tensor) -> Tensor:
            return mean.lerp(torch.where(mean > 0, value.minimum(_SPIKE * mean), value), share)

        # Scaling rows and columns alike keeps the matrix semidefinite when tasks are missing.
        new = share(_COSINE_DECAY)
        kept, scaled = (1 - new).sqrt(), directions * new.sqrt()[:, None]
        repeats = (directions * self.direction).sum(-1)
        even_share = (1 / self.count.clamp_min(1)).clamp_min(1 - _CHANGE_DECAY) * fresh
        loss = blend(self.loss, losses.abs(), share(_SIZE_DECAY))
        change = (losses - self.last).abs() * ~first
        return replace(
            self,
            count=self.count + fresh,
            age=(self.age + 1) * ~fresh,
            loss=loss,
            peak=self.peak.maximum(loss),
            last=torch.where(fresh, losses, self.last),
            movement=blend(self.movement, change, even_share.maximum(fresh & (self.movement == 0))),
            length=blend(self.length, lengths, share(_SIZE_DECAY)),
            persistence=self.persistence.lerp(repeats, even_share),
            direction=torch.where(fresh[:, None], directions, self.direction),
            cosines=torch.addmm(self.cosines * kept * kept[:, None], scaled, scaled.T),
        )

    def with_weights(self, tasks: Tensor, weights: Tensor) -> "TaskStatistics":
        tasks, weights = tasks.to(self.weight.device), weights.to(self.weight.device)
        return replace(self, weight=self.weight.index_copy(0, tasks, weights))

    def gramian(self) -> Tensor:
        return self.cosines * self.length * self.length[:, None]
