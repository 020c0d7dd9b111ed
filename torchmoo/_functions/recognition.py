"""Find out how a user's function can be evaluated and differentiated."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import check_choice
from .._constraints.sets import Box, Constraint
from .._quiet import ignoring
from .._solving.salvage import COUPLED_ROWS
from .arrays import ArrayFunction, host
from .autograd import TorchFunction
from .batching import is_builtin, is_problem
from .counting import Budget
from .differences import wrong_gradients
from .pymoo import OnArrays

_CHECKED_POINTS = 16
_LOST_GRADIENT = (
    "Autograd misses some of the derivative of {}, as it does after NumPy, math, float() or "
    "torch.tensor(). Finite differences are used instead. They take many more evaluations, so "
    "write it with torch operations if you can."
)


class NeedsFloat32(TypeError):
    """The function fails in float64 and works in float32, as a default ``nn.Module`` does."""


class Adapted:
    """A function with the best derivatives that it allows: the user's, autograd's or differences.

    Attributes:
        source: What evaluates it now. ``confirm`` may replace it.
    """

    source: TorchFunction | ArrayFunction

    def __init__(
        self,
        fn: Any,
        x: Tensor,
        box: Box | None,
        budget: Budget,
        *,
        batched: bool | None,
        jacobian: Callable[..., Any] | None,
        second_order: bool,
        differentiable: bool = False,
        within: Constraint | None = None,
        cheap: bool | None = None,
    ) -> None:
        check_choice("batched", batched, [None, True, False])
        check_choice("cheap", cheap, [None, True, False])
        if jacobian is not None and not callable(jacobian):
            raise TypeError(f"jacobian must be a function of x, but got {jacobian!r}.")
        self._fn, self._box, self._budget, self._cheap = fn, box, budget, cheap
        self._within = None if isinstance(within, Box) else within
        self._first: tuple[Tensor, tuple[Tensor, Tensor]] | None = None
        self._differentiable, self._second_order = differentiable, second_order
        self._plain = getattr(fn, "evaluate", fn) if is_problem(fn) else fn
        self._batched = batched is not False if is_problem(fn) else batched
        if isinstance(self._plain, OnArrays):
            self._batched = True
        if isinstance(self._plain, OnArrays) or jacobian is not None:
            self.source = self._on_host(x, jacobian=jacobian)
            return
        try:
            with ignoring("Converting a tensor with requires_grad"):
                self.source = self._by_autograd(x, batched)
        except Exception as error:
            self.source = self._fallback(x, batched, error)
        if (complaint := self._mend_gradient(x)) is not None:
            warnings.warn(complaint, stacklevel=5)

    @property
    def unverified(self) -> bool:
        return isinstance(self.source, TorchFunction) and self.source.caller.unverified

    def confirm(self, x: Tensor, values: Tensor | None = None) -> str | None:
        """Check what a trial could not prove. If it was wrong, mend it and return a warning."""
        if isinstance(self.source, TorchFunction) and self.unverified:
            values = self.source.values(x) if values is None else values
            if not self.source.caller.confirm(x, values):
                return COUPLED_ROWS
        return self._mend_gradient(x)

    def charge(self, x: Tensor) -> None:
        if not isinstance(self.source, ArrayFunction):  # That counts its own differences.
            self._budget.spend(x.shape[0])

    def jacobian(self, x: Tensor) -> tuple[Tensor, Tensor]:
        first, self._first = self._first, None
        return first[1] if first is not None and first[0] is x else self.source.jacobian(x)

    def _by_autograd(self, x: Tensor, batched: bool | None) -> TorchFunction:
        source = TorchFunction(self._fn, x, self._differentiable, batched, self._cheap)
        if is_problem(self._fn) and not is_builtin(self._fn):
            # This shows whether it is written in torch, and is what a run begins with anyway.
            self._first = x, source.jacobian(x)
        return source

    def _on_host(self, x: Tensor, **options: Any) -> ArrayFunction:
        if self._differentiable:
            raise ValueError("differentiable=True needs a function written wholly in torch.")
        options |= {"batched": self._batched, "second_order": self._second_order}
        return ArrayFunction(self._plain, x, self._box, self._budget, **options)

    def _fallback(self, x: Tensor, batched: bool | None, error: Exception) -> ArrayFunction:
        """Try what else the function may take, and raise its first error if nothing works."""
        if not callable(self._fn) or is_builtin(self._fn) or self._differentiable:
            raise error
        if x.dtype == torch.float64 and isinstance(error, RuntimeError):
            single = None
            with suppress(Exception):
                single = self._by_autograd(x.float(), batched)
            if single is not None:
                raise NeedsFloat32(
                    "The function works in float32 only. Pass dtype=torch.float32, or convert "
                    "its modules with .double()."
                ) from error
        self._budget.spend(2)  # the failed trial
        try:
            return self._on_host(x)
        except Exception as failure:
            note = f"Given a NumPy array in place of a tensor, it fails too: {failure!r}"
        with suppress(Exception):
            source = self._on_host(x, tensors=True)
            note = ""
        if note:
            error.__notes__ = [*getattr(error, "__notes__", []), note]
            raise error
        warnings.warn(_LOST_GRADIENT.format("the function"), stacklevel=6)
        return source

    def _mend_gradient(self, x: Tensor) -> str | None:
        source = self.source
        if not isinstance(source, TorchFunction) or not source.caller.reads_numbers:
            return None
        x = x.detach()[x.isfinite().all(-1)]
        x = x[:: len(x) // _CHECKED_POINTS + 1]
        if len(x) == 0:
            return None

        def batches(points: np.ndarray) -> tuple[Tensor, ...]:
            # Rows that affect each other are another fault, which has its own check.
            return x.new_tensor(points).split(1 if self.unverified else len(points))

        within = self._within
        with ignoring("Converting a tensor with requires_grad"):
            lost = wrong_gradients(
                lambda points: host(torch.cat([source.values(b) for b in batches(points)])),
                lambda points: host(torch.cat([source.jacobian(b)[1] for b in batches(points)])),
                host(x),
                self._box,
                torch.finfo(x.dtype).eps,
                (lambda points: host(within.project(x.new_tensor(points)))) if within else None,
            )
        if not lost.any():
            return None
        self.source, self._first = self._on_host(x, tensors=True), None
        names = source.names or [f"value {i + 1}" for i in range(source.count)]
        return _LOST_GRADIENT.format(" and ".join(names[i] for i in np.flatnonzero(lost)))
