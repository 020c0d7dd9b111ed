"""Tasks by name: the losses of one call."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..gradients.losses import read_parts

Key = int | str


def label_of(key: object) -> str:
    """Return what arguments know a loss by: 3, "3" and "task_3" all mean the same one."""
    name = str(key)
    return name[5:] if name.startswith("task_") and name[5:].isdigit() else name


def scalars(losses: Any) -> dict[Key, Tensor | None]:
    """Return the losses by key, with their graphs. This runs at every step, so it does little."""
    if isinstance(losses, Mapping):
        named = {str(key): loss for key, loss in losses.items()}
    elif isinstance(losses, list | tuple) or (isinstance(losses, Tensor) and losses.dim() == 1):
        named = dict(enumerate(losses))  # type: ignore[arg-type]
    elif isinstance(losses, Iterator) or callable(losses):
        raise TypeError(
            "Pass the losses themselves, as a list or a dict, and not a closure or a generator. "
            "To accumulate gradients, call the balancer on each microbatch's losses."
        )
    else:
        named = {}
    if named and all(isinstance(v, Tensor) and v.dim() == 0 for v in named.values()):
        return dict(named.items())
    (checked,) = read_parts(losses)
    given = zip(checked, named.values(), strict=True)
    return {c.key: loss.reshape(()) if isinstance(loss, Tensor) else c.value for c, loss in given}


def stacked(losses: Sequence[Tensor], device: torch.device) -> Tensor:
    if not losses:
        raise ValueError("Every loss is None, so there is nothing to train on. Skip this batch.")
    return torch.stack([loss if loss.device == device else loss.to(device) for loss in losses])
