"""Steps on weights of any precision."""

import torch
from torch import Tensor


def descend(
    weight: Tensor, move: Tensor, rate: float, decay: float, remainder: Tensor | None
) -> None:
    """Shrink a weight by ``decay``, and subtract ``rate`` times the move.

    A half-precision weight has a ``remainder``, which carries what rounding drops to the next step.
    """
    exact = weight if remainder is None else remainder.add_(weight)
    if decay:
        exact.mul_(1 - decay)
    exact.add_(move, alpha=-rate)
    if remainder is not None:
        remainder.sub_(weight.copy_(exact))


def needs_remainder(weight: Tensor) -> bool:
    return torch.finfo(weight.dtype).bits < 32
