"""The multipliers that keep losses at or below their levels.

Each follows the νPI rule of Sohrabi et al. (2024): it rises with the violation and with the
violation's growth. The rule acts on log(1 + multiplier / unit), where the unit comes from the
gradients' lengths, so that one rate suits any scale and a multiplier can still reach zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

_INTEGRAL_GAIN, _PROPORTIONAL_GAIN = 0.04, 1.0
_MEAN_DECAY, _SIZE_DECAY, _SPIKE = 0.9, 0.999, 30.0
# As multiples of `parity`: where steps turn from additive to relative, and the largest multiplier.
_UNIT, _MOST = 0.05, 100.0
_UNMEASURED = 1e10  # bounds the parity if all the other losses are unbalanced


@dataclass(frozen=True)
class Multipliers:
    """One entry per level. The field names are part of the checkpoint format."""

    count: Tensor  # of the steps that had the loss
    mean: Tensor
    size: Tensor  # a slow mean of the magnitude
    least: Tensor  # the lowest loss so far, or zero
    violation: Tensor  # relative when it is small, and logarithmic when it is large
    parity: Tensor  # the multiplier that makes the gradient as long as the tasks', or else 0
    value: Tensor

    @classmethod
    def empty(cls) -> "Multipliers":
        return cls(**dict.fromkeys(cls.__dataclass_fields__, torch.zeros(0, device="cpu")))

    def chosen(self, rows: Sequence[int], like: Tensor) -> "Multipliers":
        """Return these rows, of which -1 is a new one."""
        fields = vars(self).items()
        return Multipliers(
            **{n: torch.cat([v.to(like), like.new_zeros(1)])[rows] for n, v in fields}
        )

    def updated(self, sums: Tensor, levels: Tensor) -> "Multipliers":
        """Take in a step's totals and counts. A loss that the step lacked keeps its multiplier."""
        totals, counts = sums
        seen, losses = counts > 0, totals / counts.clamp_min(1)
        even_share = seen / (self.count + 1)
        reach = _SPIKE * self.size.maximum(levels.abs())
        losses = torch.where(reach * self.count > 0, losses.clamp(-reach, reach), losses)
        mean = self.mean.lerp(losses, even_share.maximum(seen * (1 - _MEAN_DECAY)))
        size = self.size.lerp(losses.abs(), even_share.maximum(seen * (1 - _SIZE_DECAY)))
        # A level near zero says nothing of the scale of a loss that can be negative.
        least = self.least.minimum(losses)
        scale = torch.where((least < 0) | (levels <= 0), size.maximum(levels.abs()), levels)
        violation = ((mean - levels) / scale).nan_to_num(0.0).asinh()

        growth = (violation - self.violation) * (self.count > 0)
        push = _INTEGRAL_GAIN * violation + _PROPORTIONAL_GAIN * growth
        parity = torch.where(self.parity > 0, self.parity, 1.0)
        value = (self.value + _UNIT * parity) * push.exp() - _UNIT * parity
        value = value.clamp_min(0).minimum(
            _MOST * torch.where(self.parity > 0, parity, _UNMEASURED)
        )
        acting = seen & ((self.value > 0) | (violation > 0))
        return replace(
            self,
            count=self.count + seen,
            mean=mean,
            size=size,
            least=least,
            violation=violation,
            value=torch.where(acting, value, self.value),
        )
