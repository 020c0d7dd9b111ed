"""Call a user's function on a batch, so that no point's values depend on the other points."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._checks import check_choice
from .._quiet import ignoring
from .tracing import Tracer, trace_of

Output = Tensor | list[Tensor]
Call = Callable[[Tensor], Output]

_EXPECTED = (
    "The function must return one value per objective: a tensor of shape (..., m), or a list of "
    "m tensors, computed from x with torch operations"
)


class Caller:
    """Chooses how to call a function, given what the user has said with ``batched``.

    Attributes:
        call: Maps points ``(B, n)`` to objectives.
        count: The number of objectives.
        names: The keys, if the function returns a dict.
        needs_graph: Whether the function might itself differentiate with respect to x.
        reads_numbers: Whether it takes numbers out of tensors, and so may lose some gradient.
        unverified: Whether it gets whole batches on the evidence of a trial alone. No trial proves
            that rows are independent, so whatever is reported must then pass ``confirm``.
        largest: The entries of the largest tensor for one point, if the function is mapped over
            the points and so cannot tell how many there are.
    """

    def __init__(self, fn: Callable[..., Any], x0: Tensor, batched: bool | None) -> None:
        if not callable(fn):
            raise TypeError(
                f"fn must be a problem or a function of x, but got {fn!r}. "
                "For a problem by name, pass torchmoo.problems.get(name)."
            )
        check_choice("batched", batched, [None, True, False])
        self._fn = fn
        self._wants_rows = self.unverified = self.needs_graph = self.reads_numbers = False
        self.names: tuple[str, ...] | None = None
        self.largest: int | None = None
        self.count: int = getattr(fn, "m", 0)
        self.call: Call = self._whole
        if not is_problem(fn) or batched is False:
            with torch.enable_grad():
                self._choose(x0.detach()[[0, -1]].requires_grad_(), batched)
        elif not is_builtin(fn):
            self.call = self._watched

    @property
    def takes_batches(self) -> bool:
        """Whether one call serves many points, beyond any doubt."""
        return self.call != self._looped and not self.unverified

    def _watched(self, x: Tensor) -> Output:
        """A problem has no trial, so its first real call has to tell."""
        with Tracer() as watch:
            output = self._whole(x)
        self.call, self.reads_numbers = self._whole, watch.reads
        return output

    def confirm(self, x: Tensor, f: Tensor) -> bool:
        """Check values point by point. If they were wrong, call in a loop from now on."""
        if not self.unverified:
            return True
        with torch.enable_grad():
            expected = torch.stack([self._joined(p.detach().requires_grad_()).detach() for p in x])
        if _agree(f.detach(), expected):
            return True
        self.call, self.unverified = self._looped, False
        return False

    def _raw(self, x: Tensor) -> Output:
        output = self._fn(x)
        if isinstance(output, Tensor):
            return output
        if isinstance(output, Mapping):
            self.names = self.names or tuple(map(str, output))
            output = list(output.values())
        if isinstance(output, list | tuple) and output:
            if all(isinstance(entry, Tensor) for entry in output):
                return list(output)
            raise TypeError(f"{_EXPECTED}, but it returned {[type(v).__name__ for v in output]}.")
        raise TypeError(f"{_EXPECTED}, but it returned {type(output).__name__}.")

    def _whole(self, x: Tensor) -> Output:
        """Pass the batch as it is. A ``squeeze()`` may have taken a batch of one for no batch."""
        output, rows = self._raw(x), x.shape[0]
        if isinstance(output, list):
            if all(entry.numel() == rows for entry in output):
                return [entry if entry.dim() == 1 else entry.reshape(rows) for entry in output]
            shape: object = [tuple(entry.shape) for entry in output]
        elif output.dim() == 2 and output.shape[0] == rows:
            return output
        elif output.dim() == 1 and rows == 1:
            return output[None]
        else:
            shape = tuple(output.shape)
        raise ValueError(f"{_EXPECTED}, but for a batch of {rows} points it returned {shape}.")

    def _single(self, point: Tensor) -> Output:
        if self._wants_rows:
            output = self._whole(point[None])
            return output[0] if isinstance(output, Tensor) else [entry[0] for entry in output]
        output = self._raw(point)
        if isinstance(output, list):
            if any(entry.numel() != 1 for entry in output):
                shapes = [tuple(entry.shape) for entry in output]
                raise ValueError(f"{_EXPECTED}, but for one point it returned shapes {shapes}.")
            return [entry.reshape(()) if entry.dim() else entry for entry in output]
        if output.dim() != 1:
            raise ValueError(
                f"{_EXPECTED}, but for one point it returned shape {tuple(output.shape)}. "
                "Do not sum the objectives; a single objective is written [value]."
            )
        return output

    def _joined(self, point: Tensor) -> Tensor:
        return stacked(self._single(point))

    def _looped(self, x: Tensor) -> Tensor:
        return torch.stack([self._joined(point) for point in x])

    def _mapped(self, x: Tensor) -> Output:
        with ignoring("There is a performance drop"):
            return torch.vmap(self._single)(x)

    def _choose(self, ends: Tensor, batched: bool | None) -> None:
        expected = self._first_values(ends, batched)
        if not expected.requires_grad:
            raise ValueError(f"{_EXPECTED}, but its result has no gradient with respect to x.")
        self.count = expected.shape[-1]
        # With a batch size that matches no other dimension, x[0] cannot pass for x[..., 0].
        picks = [0] + [1] * (min({3, 4, 5} - {ends.shape[-1], self.count}) - 1)
        probe, expected = ends[picks], expected[picks].detach()
        trace = trace_of(self._whole, probe) if batched else trace_of(self._single, ends[0])
        self.reads_numbers = trace.reads
        if batched:
            self.call = self._whole
            self._whole(probe)
        # A tensor that outlives vmap is of no use to the function that kept it.
        elif not trace.keeps and _reproduces(self._mapped, probe, expected):
            self.call, self.reads_numbers, self.largest = self._mapped, False, trace.largest
            return
        elif batched is None and _reproduces(self._whole, probe, expected):
            self.call, self.unverified = self._whole, True
        else:
            self.call = self._looped
        self.needs_graph = True

    def _first_values(self, ends: Tensor, batched: bool | None) -> Tensor:
        try:
            return stacked(self._whole(ends)) if batched else self._looped(ends)
        except Exception as error:
            if batched is not None:
                raise
            # A function that indexes x[:, 0] takes batches only.
            self._wants_rows = True
            try:
                return torch.cat([self._as_row(point) for point in ends])
            except Exception:
                raise error from error.__cause__

    def _as_row(self, point: Tensor) -> Tensor:
        row = stacked(self._raw(point[None]))
        return row.reshape(1, row.shape[1])


def is_problem(fn: object) -> bool:
    """Tell a problem, which knows its sizes and takes batches, from a plain function."""
    return all(hasattr(fn, name) for name in ("n", "m", "constraint", "smooth", "sample"))


def is_builtin(fn: object) -> bool:
    return type(fn).__module__.startswith("torchmoo.problems.")


def stacked(output: Output) -> Tensor:
    return output if isinstance(output, Tensor) else torch.stack(output, -1)


def _reproduces(call: Call, x: Tensor, expected: Tensor) -> bool:
    try:
        values = stacked(call(x))
    except Exception:
        return False
    return values.requires_grad and values.shape == expected.shape and _agree(values, expected)


def _agree(values: Tensor, expected: Tensor) -> bool:
    sizes = expected.abs().nan_to_num(0.0, 0.0)
    floor = torch.finfo(expected.dtype).eps ** 0.5 * (sizes + sizes.median(0).values)
    return bool((((values - expected).abs() <= floor) | ~expected.isfinite()).all())
