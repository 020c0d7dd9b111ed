"""The occasional search that keeps ``lr`` from being too large.

A minibatch flatters a step that was computed from it, so a fall of the loss proves little. The
test is on the second-order term instead: how far the loss ends above its tangent. That is the
nonmonotone rule of Pinheiro and Grapiglia with ρ near one. It sees the weighted sum alone, so no
task has a veto.
"""

import math
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from ..._methods.evaluator import Evaluator
from ..._methods.step_rules.base import Line
from ..._methods.step_rules.nonmonotone import Nonmonotone
from ..gradients.replay import Replay
from .batch import WeightedBatch
from .moves import Move

_RHO, _SHRINK, _GROWTH, _MAX_TRIALS = 0.99, 0.7, 1.25, 24
# The slack is this share of the geometric mean of the loss and its peak. A loss near zero says
# nothing of its own scale if it can be negative, so a share of the slope is always allowed too.
_SLACK, _OF_THE_SLOPE = 0.03, 0.1
_LEAST_SHARE, _LEAST_SIZE = 0.1, 1e-6
_LONGEST_INTERVAL = 20


def next_search(steps: int) -> int:
    return steps + min(1 + steps // 4, _LONGEST_INTERVAL)


class _AlongTheMove:
    """The weighted loss as an objective of one variable, the step size."""

    def __init__(self, loss_at: Callable[[float], float]) -> None:
        self.loss_at = loss_at

    def values(self, x: Tensor) -> Tensor:
        return torch.full_like(x, self.loss_at(float(x)))

    def representable(self, x: Tensor) -> Tensor:
        return x


def searched_size(
    moves: list[Move], batch: WeightedBatch, replay: Replay, share: float, last_size: float
) -> float:
    """Return the part of each move to take from now on, and leave the parameters as they were.

    ``share`` is how far the schedules have brought lr down. The second-order term goes with its
    square, and so does the slack, or the search would undo the schedules.
    """
    origins = [move.parameter.clone() for move in moves]

    def go(size: float) -> None:
        for move, origin in zip(moves, origins, strict=True):
            move.parameter.copy_(origin)
        for move in moves if size else ():
            move.take(size)
        torch.clear_autocast_cache()

    def loss_at(size: float) -> float:
        go(size)
        with replay.trial():
            return float(batch.loss_now())

    gradients = (gradient for gradient in batch.gradients if gradient is not None)
    falls = map(partial(_fall, device=batch.total.device), moves, gradients)
    fall = sum(falls, torch.zeros_like(batch.total))
    loss, slope, usual, peak = torch.stack([batch.total, -fall, *batch.loss_sizes()]).tolist()
    size = max(abs(loss), usual)
    rounding = 2 * max(replay.resolution, torch.finfo(batch.losses.losses.dtype).eps) * size
    allowed = _SLACK * max(share, _LEAST_SHARE) ** 2 * math.sqrt(size * max(size, peak))
    slack = max(allowed, rounding, _OF_THE_SLOPE * abs(slope) * last_size)
    loss_at, first = cache(loss_at), min(1.0, _GROWTH * last_size)
    try:
        if not loss_at(first) <= loss + _RHO * first * slope + slack:
            slope = _slope_of_the_values(loss_at, loss, slope, first)
        return _backtrack(loss_at, loss, slope, slack, first, last_size)
    finally:
        go(0.0)


def _slope_of_the_values(
    loss_at: Callable[[float], float], loss: float, slope: float, size: float
) -> float:
    """A surrogate's value does not follow its gradient: it hardly rises on a step back."""
    behind = loss_at(-size)
    if behind - loss < -slope * size / 2 and math.isfinite(ahead := loss_at(size)):
        return min((ahead - behind) / (2 * size), 0.0)
    return slope


def _fall(move: Move, gradient: Tensor, device: torch.device) -> Tensor:
    fall = move.rate * (gradient * move.direction).sum()
    return (fall + move.decay * (gradient * move.parameter).sum() if move.decay else fall).to(
        device
    )


def _backtrack(
    loss_at: Callable[[float], float],
    loss: float,
    slope: float,
    slack: float,
    first: float,
    last_size: float,
) -> float:
    one = torch.ones(1, 1, dtype=torch.float64, device="cpu")
    line = Line(
        starts=torch.zeros(1, dtype=torch.int64, device="cpu"),
        x=0 * one,
        values=loss * one,
        resolution=0.0,
        scale=one,
        direction=one,
        slopes=slope * one,
        curvature=one[0],
        first=first * one[0],
    )
    objectives: Any = _AlongTheMove(loss_at)
    evaluator = Evaluator(objectives, line.x, lr=1.0, constraint=None, cone=None)
    rule = Nonmonotone(slack, rho=_RHO, shrink=_SHRINK, max_trials=_MAX_TRIALS)
    memory: dict[str, Tensor] = {}
    rule.remember(line.values, memory, 0)
    size = float(rule.search(evaluator, line, memory, 0).size)
    if size < first and not abs(loss_at(0.0) - loss) <= slack / 2:
        warnings.warn(
            "The closure gives other losses each time that it is called, so the search cannot "
            "tell whether lr is too large. Fetch the batch and draw from your own generators "
            "outside the closure.",
            RuntimeWarning,
            stacklevel=2,
        )
        return last_size
    return max(size or first * _SHRINK**_MAX_TRIALS, _LEAST_SIZE)
