"""An evaluator on which every start descends on its own mixtures of the objectives."""

import torch
from torch import Tensor

from ..._batch import where_true
from ..._constraints.sets import Box, Constraint
from ..._methods.evaluator import Evaluator, Objectives, Point
from ..._precision import widest_dtype
from ..._subproblem.steepest import Solution, solve_subproblem
from .region import Region


class _Mixed:
    """The objectives of ``x = z * units``, times the matrices of the ``starts`` now evaluated.

    ``penalty`` extends them beyond a set, as ``F(P(z)) + slope * distance``. The nearest feasible
    point is then better in every objective, so the penalty is exact for any positive slope.
    """

    starts: Tensor

    def __init__(
        self,
        objectives: Objectives,
        mixtures: Tensor,
        units: Tensor,
        penalty: Constraint | None,
        slope: float,
    ) -> None:
        self._objectives, self._mixtures, self._units = objectives, mixtures, units
        self._penalty, self._slope = penalty, slope

    def nearest(self, z: Tensor) -> Tensor:
        return z if self._penalty is None else self._penalty.project(z)

    def _mix(self, tensor: Tensor) -> Tensor:
        """Mix along the second dimension."""
        mixtures = self._mixtures.index_select(0, self.starts)
        flat = tensor.reshape(*tensor.shape[:2], -1).to(mixtures.dtype)
        return mixtures.bmm(flat).reshape(len(tensor), -1, *tensor.shape[2:]).to(tensor.dtype)

    def _penalized(self, f: Tensor, z: Tensor, nearest: Tensor) -> Tensor:
        if self._penalty is None:
            return self._mix(f)
        return self._mix(f) + self._slope * (z - nearest).norm(dim=-1, keepdim=True).to(f.dtype)

    def _chained(self, gradients: Tensor, z: Tensor, nearest: Tensor, shares: Tensor) -> Tensor:
        """Carry gradients ``(B, k, n)`` at the nearest points back to ``z``."""
        gradients = gradients * self._units
        if self._penalty is None or not (outside := (z != nearest).any(-1)).any():
            return gradients
        # A projection's derivative is symmetric, so a difference along a gradient weights it back.
        wide, tiny = widest_dtype(z.device), torch.finfo(z.dtype).tiny
        rows, start = gradients[outside].to(wide), z[outside].to(wide).unsqueeze(1)
        length = torch.finfo(wide).eps ** 0.5 * start.abs().amax(-1, keepdim=True).clamp_min(tiny)
        step = length / rows.norm(dim=-1, keepdim=True).clamp_min(tiny**0.5)
        probes = self._penalty.project(torch.cat([start, start + step * rows.nan_to_num()], 1))
        normal = torch.nn.functional.normalize(start - probes[:, :1], dim=-1, eps=tiny)
        push = self._slope * shares[outside].unsqueeze(-1) * normal
        gradients[outside] = ((probes[:, 1:] - probes[:, :1]) / step + push).to(gradients.dtype)
        return gradients

    def values(self, x: Tensor) -> Tensor:
        nearest = self.nearest(x)
        return self._penalized(self._objectives.values(nearest * self._units), x, nearest)

    def jacobian(self, x: Tensor) -> tuple[Tensor, Tensor]:
        nearest = self.nearest(x)
        f, jacobian = self._objectives.jacobian(nearest * self._units)
        f = self._penalized(f, x, nearest)
        return f, self._chained(self._mix(jacobian), x, nearest, torch.ones_like(f))

    def gradient(self, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        nearest = self.nearest(x)
        mixed = weights.unsqueeze(1).bmm(self._mixtures.index_select(0, self.starts)).squeeze(1)
        f, gradient = self._objectives.gradient(nearest * self._units, mixed)
        gradient = self._chained(gradient.unsqueeze(1), x, nearest, weights.sum(-1, keepdim=True))
        return self._penalized(f, x, nearest), gradient.squeeze(1)

    def hessians(self, x: Tensor) -> Tensor:
        hessians = self._mix(self._objectives.hessians(x * self._units))
        return hessians * self._units.outer(self._units)

    def representable(self, x: Tensor) -> Tensor:
        return x


class SteeredEvaluator(Evaluator):
    """Start b descends on ``mixtures[b] @ F``, in variables that are divided by the region's units.

    With a ``penalty`` slope the constraint is charged for, and not enforced. A start that goes
    beyond the ``max_distance``, a value of ``Region.box_distance``, ends there.
    """

    objectives: _Mixed

    def __init__(
        self,
        objectives: Objectives,
        region: Region,
        mixtures: Tensor,
        *,
        lr: float,
        penalty: float | None,
        max_distance: float,
    ) -> None:
        constraint = region.constraint
        if isinstance(constraint, Box) and (region.units != 1).any():
            units = region.units.cpu()
            constraint = Box(constraint.lower / units, constraint.upper / units)
        enforced, charged = (constraint, None) if penalty is None else (None, constraint)
        mixed = _Mixed(objectives, mixtures, region.units, charged, penalty or 0.0)
        super().__init__(mixed, mixtures, lr=lr, constraint=enforced, cone=None)
        self._region, self._horizon = region, max_distance

    def variables(self, z: Tensor) -> Tensor:
        """Return the feasible points that the iterates stand for."""
        return self.objectives.nearest(z) * self._region.units

    def values(self, x: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
        self.objectives.starts = starts
        return super().values(x, starts)

    def _jacobian(self, x: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
        self.objectives.starts = starts
        f, jacobian = super()._jacobian(x, starts)
        if not self._region.bounded:
            gone = self._region.box_distance(x * self._region.units) > self._horizon
            f = f.masked_fill(gone.unsqueeze(-1), torch.nan)
        return f, jacobian

    def subgradient(
        self, x: Tensor, starts: Tensor, objectives: Tensor, scale: Tensor
    ) -> tuple[Tensor, Tensor]:
        self.objectives.starts = starts
        return super().subgradient(x, starts, objectives, scale)

    def hessians(self, point: Point) -> Tensor:
        self.objectives.starts = point.starts
        return super().hessians(point)

    def subproblem(
        self, point: Point, jacobian: Tensor, sigma: float, start: Tensor | None
    ) -> Solution:
        """In a box, try the far cheaper unconstrained solve first. Near a front it mostly fits."""
        if not isinstance(self.constraint, Box):
            return super().subproblem(point, jacobian, sigma, start)
        x, lr = point.x, self.lr
        assert not isinstance(lr, Tensor)
        guess = 1 / jacobian.norm(dim=-1).clamp_min(1e-30) if start is None else start
        held = self._pressed(x, jacobian, guess)
        rows = jacobian.masked_fill(held.unsqueeze(1), 0)
        free = solve_subproblem(rows, lr=lr, sigma=sigma, start=start)
        # These are the optimality conditions of the subproblem in the box.
        target = x + free.direction
        fits = (self.constraint.project(target) == target) & (
            ~held | self._pressed(x, jacobian, free.weights)
        )
        rest = where_true(~fits.all(-1))
        if len(rest) == 0:
            return free
        exact = solve_subproblem(
            jacobian[rest],
            x=x[rest],
            constraint=self.constraint,
            lr=lr,
            sigma=sigma,
            start=free.weights[rest],
        )
        return Solution(*(a.index_copy(0, rest, b) for a, b in zip(free, exact, strict=True)))

    def _pressed(self, x: Tensor, jacobian: Tensor, weights: Tensor) -> Tensor:
        """Mark the variables that descent on a weighted sum would press against their bounds."""
        assert self.constraint is not None
        gradient = weights.to(jacobian.dtype).unsqueeze(1).bmm(jacobian).squeeze(1)
        return self.constraint.project(x - gradient) == x
