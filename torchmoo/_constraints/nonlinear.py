"""The values of all the constraint functions, and when they count as met."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._functions.counting import Budget
from .._functions.pymoo import OnArrays
from .._functions.recognition import Adapted
from .functions import ConstraintFunction, Equalities
from .sets import Box


class NonlinearConstraints:
    """One column for each value of the ``Inequalities`` and ``Equalities``.

    Attributes:
        parts: The functions.
        names: What messages call each column.
        equal: Marks the equalities, ``(p,)``.
        given: The user's tolerances ``(p,)``, and zero where there is none.
    """

    def __init__(
        self, limits: Sequence[ConstraintFunction], x: Tensor, box: Box | None, second_order: bool
    ) -> None:
        self.parts: list[Adapted] = []
        self.names: list[str] = []
        equal: list[bool] = []
        given: list[float] = []
        for limit in limits:
            options: dict[str, Any] = {"batched": limit.batched, "jacobian": limit.jacobian}
            part = Adapted(
                _listed(limit.fn), x, box, Budget(), second_order=second_order, **options
            )
            count, is_equal = part.source.count, isinstance(limit, Equalities)
            first = equal.count(is_equal) + 1
            numbered = [f"{'gh'[is_equal]}{first + i}" for i in range(count)]
            names = limit.names or part.source.names or numbered
            if len(names) != count:
                raise ValueError(f"{limit!r} returns {count} values, but has {len(names)} names.")
            self.parts.append(part)
            self.names += names
            equal += [is_equal] * count
            given += [limit.tolerance or 0.0] * count
        self.equal = torch.tensor(equal, device=x.device)
        self._allowed = self._loose = self.given = x.new_tensor(given)

    def __len__(self) -> int:
        return len(self.names)

    def excess(self, values: Tensor) -> Tensor:
        """Return by how much each limit is broken, in its own units. NaN breaks it infinitely."""
        excess = torch.where(self.equal, values.abs(), values.clamp_min(0))
        return excess.nan_to_num(torch.inf, torch.inf)

    def resolution(self, gradients: Tensor, sizes: Tensor, dtype: torch.dtype) -> Tensor:
        """Return the default tolerances ``(B, p)``, given gradients and the variables' sizes."""
        share = 1e-8 if dtype == torch.float64 else 1e-5
        return share * (gradients.abs() * sizes.unsqueeze(1)).sum(-1)

    def settle(self, resolution: Tensor) -> None:
        """Fix the tolerances of ``met``, under which inequalities hold exactly."""
        self._loose = torch.where(self.given > 0, self.given, resolution.to(self.given.dtype))
        self._allowed = torch.where(self.equal, self._loose, self.given)

    def relax_if_flat(self, repaired: Tensor) -> None:
        """Give inequalities a tolerance too, if many repairs came to the set and none into it."""
        close = (self.excess(repaired) <= self._loose).all(-1)
        inside = close & ((repaired < 0) | self.equal).all(-1)
        if not inside.any() and (close & ~self.met(repaired)).sum() > len(repaired) / 5:
            self._allowed = self._loose

    def met(self, values: Tensor) -> Tensor:
        return (self.excess(values) <= self._allowed).all(-1)

    def worst(self, values: Tensor) -> str:
        """Name the limit that the least infeasible of these points breaks most."""
        excess = self.excess(values)
        typical = values.abs().nan_to_num(0.0, 0.0).median(0).values
        shares = torch.where(excess > self.given, excess / torch.where(typical > 0, typical, 1), 0)
        row = int(shares.sum(-1).argmin())
        column = int(shares[row].argmax())
        wanted = "0" if self.equal[column] else "at most 0"
        return (
            f"At the closest point the worst limit is {self.names[column]!r}, which is "
            f"{float(values[row, column]):.4g} and must be {wanted}."
        )


def _listed(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Let a function return a single limit as it is, and not in a list."""
    if isinstance(fn, OnArrays):
        return fn

    def listed(x: Any) -> Any:
        output = fn(x)
        if isinstance(output, Tensor | np.ndarray | np.floating | float):
            return [output] if np.ndim(output) == x.ndim - 1 else output
        return output

    return listed
