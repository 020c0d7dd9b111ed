"""A user's objectives and limits, as the solvers evaluate them."""

import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._constraints.nonlinear import NonlinearConstraints
from .._senses import as_senses
from .._solving.feasible_set import FeasibleSet
from .counting import Budget
from .recognition import Adapted


class Oracle:
    """The objectives, with every maximized one negated, so that all are minimized.

    It is an ``Objectives``, as is ``joint``.

    Attributes:
        count: The number of objectives.
        names: Their names, if the user or the function gave any.
        maximize: Which of them the user maximizes.
        limits: The constraints that are functions, or None.
        joint: The objectives, followed by the limits' values.
        budget: The count of the points evaluated.
    """

    def __init__(
        self,
        fn: Any,
        x: Tensor,
        where: FeasibleSet,
        *,
        maximize: Any = None,
        names: Sequence[str] | None = None,
        batched: bool | None = None,
        jacobian: Callable[..., Any] | None = None,
        max_evaluations: int | None = None,
        second_order: bool = False,
        differentiable: bool = False,
        cheap: bool | None = None,
    ) -> None:
        _warn_if_training(fn)
        self.budget = Budget(max_evaluations)
        self._own = Adapted(
            fn,
            x,
            where.box,
            self.budget,
            batched=batched,
            jacobian=jacobian,
            second_order=second_order,
            differentiable=differentiable,
            within=where.simple,
            cheap=cheap,
        )
        self.count = self._own.source.count
        self.names = self._own.source.names if names is None else names
        self.maximize = as_senses(maximize, self.names, self.count)
        signs = [-1.0 if maximized else 1.0 for maximized in self.maximize]
        self._signs = x.new_tensor(signs) if any(self.maximize) else None
        self.limits = (
            NonlinearConstraints(where.limits, x, where.box, second_order) if where.limits else None
        )
        self._others = self.limits.parts if self.limits else []
        self.joint = Joint(self, self._others)

    @property
    def unverified(self) -> bool:
        """Whether a function gets whole batches on the evidence of a trial alone."""
        return any(part.unverified for part in [self._own, *self._others])

    @property
    def gradient_cost(self) -> int:
        """The evaluations that a Jacobian counts as."""
        return getattr(self._own.source, "gradient_cost", 1)

    @property
    def spare_points(self) -> int:
        """How many points a search may try in one call, some of them in vain."""
        return getattr(self._own.source, "spare_points", 0) if self.budget.cap is None else 0

    def affordable(self, gradients: int) -> int:
        """Return how many points can have that many gradients, for a third of what is left."""
        cap = self.budget.cap or sys.maxsize
        return (cap - self.budget.spent) // (3 * gradients * (self.gradient_cost + 1))

    def width(self, n: int) -> int:
        """Return how many vectors of n numbers a start needs, counted as objectives."""
        return self.count if self.limits is None else self.count + len(self.limits) + 3 * n

    def confirm(self, x: Tensor, f: Tensor) -> str | None:
        """Check a run's last points. Return a warning if it must be repeated, as it now can be."""
        complaints = [self._own.confirm(x, self.signed(f)), *(p.confirm(x) for p in self._others)]
        return next(filter(None, complaints), None)

    def signed(self, f: Tensor, trailing: int = 0) -> Tensor:
        """Turn the user's values into minimized ones, or back."""
        return f if self._signs is None else f * self._signs.to(f.dtype).view(-1, *[1] * trailing)

    def values(self, x: Tensor) -> Tensor:
        self._own.charge(x)
        return self.signed(self._own.source.values(x))

    def jacobian(self, x: Tensor) -> tuple[Tensor, Tensor]:
        self._own.charge(x)
        f, jacobian = self._own.jacobian(x)
        return self.signed(f), self.signed(jacobian, 1)

    def gradient(self, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        self._own.charge(x)
        f, gradient = self._own.source.gradient(x, self.signed(weights))
        return self.signed(f), gradient

    def hessians(self, x: Tensor) -> Tensor:
        self._own.charge(x)
        return self.signed(self._own.source.hessians(x), 2)

    def representable(self, x: Tensor) -> Tensor:
        return x


class Joint:
    """The objectives and then the limits, as the columns of one function.

    Attributes:
        log: If it is a list, every batch of points is added to it with its values.
    """

    def __init__(self, model: Oracle, parts: Sequence[Adapted]) -> None:
        self._model, self._parts = model, parts
        self.log: list[tuple[Tensor, Tensor]] | None = None
        # Only methods that take no limits ask for these.
        self.gradient, self.hessians = model.gradient, model.hessians
        self.representable = model.representable

    def values(self, x: Tensor) -> Tensor:
        values = self._model.values(x)
        if self._parts:
            values = torch.cat([values, *(part.source.values(x) for part in self._parts)], 1)
        return self._logged(x, values)

    def jacobian(self, x: Tensor) -> tuple[Tensor, Tensor]:
        values, jacobian = self._model.jacobian(x)
        if self._parts:
            pieces = [(values, jacobian), *(part.source.jacobian(x) for part in self._parts)]
            values, jacobian = (torch.cat(column, 1) for column in zip(*pieces, strict=True))
        return self._logged(x, values), jacobian

    def _logged(self, x: Tensor, values: Tensor) -> Tensor:
        if self.log is not None:
            self.log.append((x, values))
        return values


def _warn_if_training(fn: Any) -> None:
    for module in fn.modules() if isinstance(fn, nn.Module) else []:
        kind = type(module).__name__
        if module.training and ("Dropout" in kind or "BatchNorm" in kind):
            message = f"The module's {kind} is in training mode, so its values vary. Call .eval()."
            warnings.warn(message, stacklevel=5)
            return
