"""Functions that autograd cannot see into: NumPy's, and those that lose their gradient."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._constraints.sets import Box
from .counting import Budget
from .differences import differentiate


class ArrayFunction:
    """Evaluates a function on the host, with finite differences or the user's own Jacobian.

    Only ``batched=True`` gives it more than one point a call, so no point can affect another.
    With ``tensors`` it is given tensors like ``x0`` in place of float64 arrays.
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        x0: Tensor,
        box: Box | None,
        budget: Budget,
        *,
        batched: bool | None,
        jacobian: Callable[..., Any] | None = None,
        second_order: bool = False,
        tensors: bool = False,
    ) -> None:
        self._fn, self._jacobian, self._box, self._budget = fn, jacobian, box, budget
        self._like, self._second_order = x0[:0].detach() if tensors else None, second_order
        self._batched = self._wants_rows = bool(batched)
        self.names: tuple[str, ...] | None = None
        self.eps = float(torch.finfo(x0.dtype if tensors else torch.float64).eps)
        self.count, self._n = 0, x0.shape[-1]
        ends = host(x0[[0, -1]])
        try:
            self.count = self.on_host(ends).shape[1]
        except Exception as error:
            if batched is not None:
                raise
            self._wants_rows = True  # A function that indexes x[:, 0] takes batches only.
            try:
                self.count = self.on_host(ends).shape[1]
            except Exception:
                raise error from error.__cause__

    @property
    def gradient_cost(self) -> int:
        """The evaluations that one Jacobian takes, at the least."""
        return 1 if self._jacobian is not None else self._n + 1

    def on_host(self, x: np.ndarray) -> np.ndarray:
        self._budget.spend(len(x))
        with np.errstate(all="ignore"), torch.no_grad():
            if self._batched:
                return self._table(self._fn(self._given(x)), len(x))
            points = self._given(x[:, None] if self._wants_rows else x)
            return np.concatenate([self._table(self._fn(point), 1) for point in points])

    def _given(self, x: np.ndarray) -> Any:
        """Return a copy, which the function may change or keep."""
        return x.copy() if self._like is None else self._like.new_tensor(x)

    def _table(self, output: Any, rows: int) -> np.ndarray:
        if isinstance(output, Mapping):
            self.names = self.names or tuple(map(str, output))
            output = list(output.values())
        if isinstance(output, list | tuple) and output:
            columns = [self._numbers(entry) for entry in output]
            shape: object = [column.shape for column in columns]
            fits = all(column.size == rows for column in columns)
            table = np.array([column.ravel() for column in columns]).T if fits else None
        else:
            numbers = self._numbers(output)
            shape = numbers.shape
            # One number for one row is no list of objectives, and may be their sum.
            single = rows == 1 and (not self._wants_rows or numbers.size > 1)
            table = numbers[None] if numbers.ndim == 1 and single else numbers
        if table is None or table.ndim != 2 or table.shape != (rows, self.count or table.shape[1]):
            raise ValueError(
                "The function must return its m values as a list, or as an array of shape (m,) "
                f"for a point or (B, m) for a batch, but for {rows} point{'s' * (rows > 1)} it "
                f"returned shape {shape}. A single value is written [value]."
            )
        return table

    def _numbers(self, output: Any) -> np.ndarray:
        numbers = np.asarray(output.detach().cpu() if isinstance(output, Tensor) else output)
        if numbers.dtype.kind not in "fiu":
            raise TypeError(f"The function must return real numbers, but returned {output!r}.")
        if numbers.dtype == np.float32:
            self.eps = float(np.finfo(np.float32).eps)
        return numbers.astype(np.float64)

    def _own_jacobian(self, jacobian: Callable[..., Any], x: np.ndarray) -> np.ndarray:
        calls = [x] if self._batched else x[:, None] if self._wants_rows else x
        parts = []
        for points in calls:
            with np.errstate(all="ignore"):
                part = np.array(jacobian(self._given(points)), dtype=np.float64)
            shape = (*points.shape[:-1], self.count, x.shape[1])
            if part.shape != shape and (self.count > 1 or part.shape != points.shape):
                raise ValueError(
                    f"For x of shape {points.shape}, jacobian must return shape {shape}, with one "
                    f"row for each value, but it returned {part.shape}."
                )
            parts.append(part.reshape(-1, *shape[-2:]))
        return np.concatenate(parts)

    def values(self, x: Tensor) -> Tensor:
        if len(x) == 0:
            return x.new_zeros(0, self.count)
        return _like(self.on_host(host(x)), x)

    def jacobian(self, x: Tensor) -> tuple[Tensor, Tensor]:
        points = host(x)
        if self._jacobian is None:
            second_order = self._second_order or self.eps > 1e-10
            f, jacobian = differentiate(self.on_host, points, self._box, self.eps, second_order)
        else:
            f, jacobian = self.on_host(points), self._own_jacobian(self._jacobian, points)
        return _like(f, x), _like(jacobian, x)

    def gradient(self, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        f, jacobian = self.jacobian(x)
        weights = weights.to(x.dtype).unsqueeze(-1)
        return f, torch.where(weights != 0, weights * jacobian, 0.0).sum(1)

    def hessians(self, x: Tensor) -> Tensor:
        raise ValueError("method='newton' needs a function written in torch. Use 'lbfgs'.")


def host(x: Tensor) -> np.ndarray:
    return x.detach().cpu().double().numpy()


def _like(values: np.ndarray, x: Tensor) -> Tensor:
    return torch.from_numpy(np.ascontiguousarray(values)).to(x.dtype).to(x.device)
