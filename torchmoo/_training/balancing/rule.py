"""From the tasks' statistics to their weights. A gain is the logarithm of a weight."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._qp.simplex_qp import simplex_qp
from ..weighting import Weighting, checked_weights
from .statistics import TaskStatistics

# A task's size is length^a × movement^(1 - a). Below a = 1 the objective is concave, which suits
# independent tasks, but lets one of several coupled losses collapse to a trivial solution.
_CONCAVE, _CONVEX = 0.25, 1.35
_COUPLED = (0.05, 0.2)  # from the first to the second, minus a cosine makes the rule convex
_ALIGNED_SHARE = 0.5  # a positive cosine counts for this much of a negative one
_COUPLING_MEMORY = 500  # steps
_OPPOSED = (0.1, 0.4)  # from the first to the second, minus a cosine takes all trust away
_STEADY_POWER = 2
_QP_SHARE = 0.5
_LEAST_SIZE = 0.4  # of the plain sum's
_RATE = 0.02  # the share of the way to its target that a gain moves in a step


class Decision(NamedTuple):
    weights: Tensor  # before the priorities
    coupling: float
    withheld: Tensor  # the factors by which late tasks would have been raised


def next_weights(
    tasks: TaskStatistics,
    coupling: float,
    held: Tensor,
    priorities: Tensor,
    steps: int,
    weighting: Weighting | None,
) -> Decision:
    """Decide the weights for the next steps. Tasks that are ``held`` are not raised."""
    pairs = tasks.cosines - torch.diag(tasks.cosines.diagonal())
    strongest = _ramp(torch.maximum(-pairs, _ALIGNED_SHARE * pairs).max(), *_COUPLED)
    coupling = max(float(strongest), coupling * math.exp(-steps / _COUPLING_MEMORY))
    exponent = _CONCAVE + (_CONVEX - _CONCAVE) * coupling

    shares = _shares(tasks.cosines, weighting) * _QP_SHARE + (1 - _QP_SHARE) / len(pairs)
    gains = (shares / tasks.length).log() + (exponent - 1) * _movement_over_length(tasks).log()
    trust = _trust(tasks.persistence, pairs.amin(-1))
    # A gain of zero is the weight that the user wrote, beside the tasks that can be trusted.
    votes = trust * torch.where(held, 1e-9, 1.0)
    gains = gains - votes @ gains / votes.sum()
    withheld = (gains * held).clamp_min(0)
    weights = _moved(tasks, trust * (gains - withheld), steps)
    return Decision(normalized(weights, tasks, priorities), coupling, withheld.exp())


def normalized(weights: Tensor, tasks: TaskStatistics, priorities: Tensor) -> Tensor:
    """Scale the weights so that a rate which suits the plain sum suits them.

    Only weights of at most one are sure to, but those could leave next to no gradient. So they may
    be larger, while the gradient and its estimated curvature are well below the plain sum's.
    """
    sizes = torch.stack([tasks.length, tasks.length / _movement_over_length(tasks)])
    as_the_sum = (sizes.sum(-1) / (sizes @ (weights * priorities))).min()
    return weights * (1 / (weights * priorities).max()).clamp_min(_LEAST_SIZE * as_the_sum)


def _ramp(value: Tensor, start: float, end: float) -> Tensor:
    return ((value - start) / (end - start)).clamp(0, 1)


def _movement_over_length(tasks: TaskStatistics) -> Tensor:
    """A loss that has not moved yet is taken to be like the others."""
    known = tasks.movement > 0
    ratios = torch.where(known, tasks.movement / tasks.length, 1.0)
    return torch.where(known, ratios, (ratios.log().sum() / known.sum().clamp_min(1)).exp())


def _trust(persistence: Tensor, least_cosines: Tensor) -> Tensor:
    """Return how far each task is free of trade-offs, which only the user can settle.

    A trade-off shows as a negative cosine. If the other gradients are mostly noise, it shows only
    in that this one keeps its direction, as a regularizer's does.
    """
    steady = persistence.clamp(0, 0.999)
    others = (steady.sum() - steady) / max(len(steady) - 1, 1)
    opposed = _ramp(-least_cosines, *_OPPOSED).clamp_max(0.999)
    return (1 - steady**_STEADY_POWER * (1 - others)) * (1 - opposed)


def _moved(tasks: TaskStatistics, targets: Tensor, steps: int) -> Tensor:
    gains, known = tasks.weight.log(), tasks.count > 1
    gains = torch.where(known, gains, (gains * known).sum() / known.sum().clamp_min(1))
    gains = gains.lerp(targets, -math.expm1(-_RATE * steps))
    return (gains - gains.max()).exp()


def _shares(cosines: Tensor, weighting: Weighting | None) -> Tensor:
    if weighting is None:
        return simplex_qp(cosines[None])[0]
    shares = checked_weights(weighting(cosines.float()), len(cosines)).to(cosines)
    shares = shares.clamp_min(0) + torch.finfo(torch.float32).tiny
    return shares / shares.sum()
