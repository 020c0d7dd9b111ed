"""What the end of a loss's graph shows of how it was written. It only chooses whom to warn."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from ..._torch_private import plainly_saved, saved_value

_REDUCTIONS = ("MeanBackward", "SumBackward")
_HINGES = ("ReluBackward", "ClampMinBackward", "ClampBackward")
_PASSED_OVER = ("NegBackward", "DivBackward", "ToCopyBackward", "ViewBackward", "SqueezeBackward")


class Written(NamedTuple):
    factor: float  # the product of the constants that it was last multiplied by
    hinge: bool  # whether it is a whole batch's loss cut off at zero


def written_form(loss: Tensor) -> Written:
    """A division is passed over, since it is usually by a count."""
    node: Any = loss.grad_fn
    factor, reduced = 1.0, False
    while node is not None:
        kind = type(node).__name__.rstrip("0123456789")
        below = [child for child, _ in node.next_functions if child is not None]
        if len(below) != 1:
            break
        if kind == "MulBackward" and 0 < abs(constant := _constant(node)) < math.inf:
            factor *= abs(constant)
        elif kind in _REDUCTIONS:
            reduced = True
        elif kind in _HINGES:
            return Written(factor, not reduced)
        elif kind not in _PASSED_OVER and (reduced or kind != "PowBackward"):
            break
        node = below[0]
    return Written(factor, False)


def _constant(node: Any) -> float:
    if len(node.next_functions) == 1:
        return saved_value(node, "other") or 0.0
    saved = plainly_saved(node, "self" if node.next_functions[0][0] is None else "other")
    return float(saved) if saved is not None and saved.dim() == 0 else 0.0
