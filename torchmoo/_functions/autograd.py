"""Objectives given as a function of x."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._batch import plain
from .._methods.derivatives import Sparsity, column_gradients, pull_back
from .batching import Caller, Output, is_builtin, is_problem, stacked

# Up to about this many points, and this many entries, most of a call's time is its fixed cost.
_SPARE_POINTS, _SPARE_ENTRIES = 1000, 2**15
# A function is taken to be cheap if it uses no larger tensor than this for a point.
_SMALL_TENSOR = 512


class TorchFunction:
    """Evaluates and differentiates a problem, or a user's function."""

    def __init__(
        self,
        fn: Callable[..., Any],
        x0: Tensor,
        differentiable: bool = False,
        batched: bool | None = None,
        cheap: bool | None = None,
    ) -> None:
        self.caller = Caller(fn, x0, batched)
        self._fn, self._differentiable, self._device = fn, differentiable, x0.device
        self.spare_points = self._spare_points(x0.shape[-1], cheap)
        self._cotangents: Tensor | None = None

    def _spare_points(self, variables: int, cheap: bool | None) -> int:
        """Return for how many points a call costs about as much as for one."""
        largest = self.caller.largest
        if cheap is None:
            cheap = is_builtin(self._fn) or (largest is not None and largest <= _SMALL_TENSOR)
        if not (cheap and self.caller.takes_batches):
            return 0
        entries = max(variables + self.count, min(largest or 0, _SMALL_TENSOR))
        return min(_SPARE_POINTS, _SPARE_ENTRIES // entries)

    @property
    def count(self) -> int:
        return self.caller.count

    @property
    def names(self) -> tuple[str, ...] | None:
        return self.caller.names

    @cached_property
    def _sparsity(self) -> Sparsity | None:
        pattern = getattr(self._fn, "sparsity", None) if is_problem(self._fn) else None
        return None if pattern is None else Sparsity.of(pattern, self._device)

    def _traced(self, x: Tensor) -> tuple[Tensor, Output]:
        if not (self._differentiable and x.requires_grad):
            x = x.detach().requires_grad_()
        elif x.is_leaf:
            x = x.clone()
        return x, self.caller.call(x)

    def _reported(self, output: Output) -> Tensor:
        return stacked(output) if self._differentiable else stacked(output).detach()

    def values(self, x: Tensor) -> Tensor:
        if self.caller.needs_graph:
            with torch.enable_grad():
                return stacked(self.caller.call(x.detach().requires_grad_())).detach()
        with torch.no_grad():
            f = stacked(self.caller.call(x))
        return f.detach() if f.requires_grad else f

    def jacobian(self, x: Tensor) -> tuple[Tensor, Tensor]:
        passes = self.count if self._sparsity is None else self._sparsity.sums.shape[0]
        with torch.enable_grad():
            if 1 < passes <= self.spare_points // max(x.shape[0], 1) and not self._differentiable:
                return self._jacobian_by_copies(x, passes)
            return self._jacobian_by_passes(x)

    def _jacobian_by_copies(self, x: Tensor, passes: int) -> tuple[Tensor, Tensor]:
        """Give each backward pass its own copy of the points, so that they all run as one."""
        rows, variables = x.shape
        copies = torch.cat([plain(x)] * passes, 1).view(-1, variables).requires_grad_()
        output = stacked(self.caller.call(copies))
        if output.requires_grad:
            (gradients,) = pull_back(output, [copies], self._cotangents_like(output, passes))
        else:
            gradients = torch.zeros_like(copies)
        jacobian = gradients.reshape(rows, passes, variables)
        if self._sparsity is not None:
            jacobian = self._sparsity.apart(jacobian)
        return output.detach()[::passes], jacobian

    def _cotangents_like(self, output: Tensor, passes: int) -> Tensor:
        rows, known = output.shape[0], self._cotangents
        if known is None or known.shape[0] < rows or known.dtype != output.dtype:
            units = torch.eye(passes, device=output.device)
            units = units if self._sparsity is None else self._sparsity.sums
            known = self._cotangents = units.to(output.dtype).repeat(rows // passes, 1)
        return known if known.shape[0] == rows else known[:rows]

    def _jacobian_by_passes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        x, output = self._traced(x)
        if self._sparsity is not None:
            jacobian = self._sparsity.jacobian(stacked(output), x, self._differentiable)
        else:
            jacobian = _jacobian(output, x, self._differentiable)
        return self._reported(output), jacobian

    @torch.enable_grad()
    def gradient(self, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        x, output = self._traced(x)
        if isinstance(output, Tensor):
            (gradient,) = pull_back(output, [x], weights.to(output.dtype))
        else:
            wanted = weights.any(0).tolist()
            used = [i for i, entry in enumerate(output) if wanted[i] and entry.requires_grad]
            cotangents = [weights[:, i].to(output[i].dtype) for i in used]
            (gradient,) = pull_back([output[i] for i in used], [x], cotangents) if used else [x * 0]
        return self._reported(output), gradient.detach()

    @torch.enable_grad()
    def hessians(self, x: Tensor) -> Tensor:
        x, output = self._traced(x)
        columns = output.unbind(-1) if isinstance(output, Tensor) else output
        gradients = (_jacobian([column], x, True)[:, 0] for column in columns)
        return torch.stack([column_gradients(gradient, [x], False) for gradient in gradients], 1)

    def representable(self, x: Tensor) -> Tensor:
        return x


def _jacobian(output: Output, x: Tensor, create_graph: bool) -> Tensor:
    if isinstance(output, Tensor):
        return column_gradients(output, [x], create_graph)
    # A stack would send every pass through the graphs of all the entries.
    return torch.cat([column_gradients(entry[:, None], [x], create_graph) for entry in output], 1)
