"""Where a front search starts, and where it may go."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._constraints.sets import Ball, Box, Constraint, Simplex
from ..._functions.batching import is_problem
from ..._methods.iterations.starts import feasible
from ..._precision import widest_dtype
from ..._solving.feasible_set import FeasibleSet
from ..._solving.inputs import as_starts


@dataclass(frozen=True)
class Region:
    """A box to draw starts from, the user's own starts ``(B, n)``, if any, and the feasible set.

    ``guessed`` says that the box was only laid round the starts. ``radius`` holds the distance over
    which each variable matters near the front. It is at most the box's width.
    """

    lower: Tensor
    upper: Tensor
    given: Tensor
    constraint: Constraint | None
    guessed: bool
    radius: Tensor

    @cached_property
    def on_host(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return ``lower``, ``upper`` and ``radius`` as arrays."""
        lower, upper, radius = (
            t.cpu().double().numpy() for t in (self.lower, self.upper, self.radius)
        )
        return lower, upper, np.minimum(radius, upper - lower)

    @cached_property
    def units(self) -> Tensor:
        """Return powers of two that give every variable about the same radius."""
        width = self.upper - self.lower
        if not isinstance(self.constraint, Box | None) or not width.any():
            return torch.ones_like(width)
        shares = torch.where(width > 0, self.radius / width, 0.0)
        shares = shares / shares.max()
        # The radius is a rough measure, so small differences are left to the box.
        shares = torch.where((shares > 0) & (shares < 1 / 8), shares.log2().round().exp2(), 1.0)
        return self._box_units * shares

    @cached_property
    def _box_units(self) -> Tensor:
        """Return powers of two that make the box about as wide in each variable as in any other."""
        width = self.upper - self.lower
        if not isinstance(self.constraint, Box | None):
            return torch.ones_like(width)
        return torch.where(width > 0, (width / width.max()).log2().round().exp2(), 1.0)

    @cached_property
    def bounded(self) -> bool:
        """Whether the feasible set is known to be bounded."""
        if isinstance(self.constraint, Box):
            return bool((self.constraint.upper - self.constraint.lower).isfinite().all())
        return isinstance(self.constraint, Ball | Simplex)

    def tensor(self, values: np.ndarray) -> Tensor:
        """Return the values with the dtype and on the device of the variables."""
        return torch.from_numpy(values).to(self.lower.dtype).to(self.lower.device)

    def project(self, x: Tensor) -> Tensor:
        return x if self.constraint is None else self.constraint.snap(self.constraint.project(x))

    def uniform(self, count: int, random: np.random.Generator) -> Tensor:
        """Draw points from the box. They need not be feasible."""
        return self.lower.lerp(self.upper, self.tensor(random.random((count, len(self.lower)))))

    def draw(self, count: int, random: np.random.Generator) -> Tensor:
        """Draw feasible starts: from the box or, if that is a guess, near the user's own."""
        x = self.uniform(count, random)
        if self.guessed:
            near = self.given[random.integers(len(self.given), size=count).tolist()]
            x = near.lerp(x, self.tensor(10 ** random.uniform(-1.5, 0, (count, 1))))
        return self.project(x)

    def diameter(self, x: Tensor) -> float:
        """Return the diagonal of the smallest box round the points, measured in ``units``."""
        return float(((x.amax(0) - x.amin(0)) / self.units).norm())

    def box_distance(self, x: Tensor) -> Tensor:
        """Return the factor by which the box must grow about its center to hold each point."""
        radius = ((self.upper - self.lower) / 2 / self._box_units).max()
        offset = (x - (self.lower + self.upper) / 2) / self._box_units
        return offset.abs().amax(-1) / torch.where(radius > 0, radius, 1.0)


def build_region(
    fn: Any,
    box: Box | None,
    x0: Any,
    where: FeasibleSet,
    device: Any,
    dtype: torch.dtype | None,
) -> Region:
    """Read the arguments that say where to search."""
    given = None if x0 is None else torch.atleast_2d(as_starts(fn, x0)).detach()
    if given is not None and not given.isfinite().all():
        raise ValueError("x0 must be finite, but it holds NaN or an infinity. Drop those rows.")
    device, dtype = _placement(given, device, dtype)
    constraint = where.simple

    corners = _start_box(fn, box, constraint)
    if corners is not None and where.limits and isinstance(constraint, Box):
        sides = constraint.lower, constraint.upper
        corners = corners[0].clamp(*sides), corners[1].clamp(*sides)
    if given is None:
        if corners is None:
            raise ValueError(
                "A function needs somewhere to start. Pass finite bounds=(lower, upper), or "
                "starts x0 of shape (n,) or (B, n)."
            )
        given = torch.empty(0, _variable_count(fn, corners[0]), device="cpu")
    given, n = given.to(dtype).to(device).clone(), given.shape[-1]
    for part in (box, constraint, *where.sets):
        if isinstance(part, Constraint):
            part.check_size(n)
    if isinstance(constraint, Constraint) and len(given):
        given = feasible(given, constraint, "start" + "s" * (len(given) > 1), 5)
    lower, upper = (c.to(dtype).to(device).expand(n) for c in corners or _box_round(given))
    return Region(lower, upper, given, constraint, corners is None, upper - lower)


def _placement(
    given: Tensor | None, device: Any, dtype: torch.dtype | None
) -> tuple[torch.device, torch.dtype]:
    if device is None:
        device = "cpu" if given is None else given.device
    device = torch.device(device)
    if dtype is None:
        single = given is not None and given.dtype == torch.float32
        dtype = torch.float32 if single else widest_dtype(device)
    if dtype not in (torch.float32, torch.float64):
        raise TypeError(f"dtype must be torch.float32 or torch.float64, but got {dtype!r}.")
    return device, dtype


def _start_box(fn: Any, box: Box | None, constraint: Any) -> tuple[Tensor, Tensor] | None:
    source: Any = box or (fn if is_problem(fn) and hasattr(fn, "lower") else constraint)
    if not hasattr(source, "lower") or not hasattr(source, "upper"):
        return None
    lower, upper = (torch.as_tensor(c, device="cpu") for c in (source.lower, source.upper))
    return (lower, upper) if (upper - lower).isfinite().all() else None


def _variable_count(fn: Any, corner: Tensor) -> int:
    if is_problem(fn):
        return int(fn.n)
    if corner.ndim == 0:
        raise ValueError(
            "Bounds that are single numbers do not tell how many variables there are. Give one "
            "per variable, as in bounds=([0.0] * n, [1.0] * n), or pass starts x0 too."
        )
    return len(corner)


def _box_round(starts: Tensor) -> tuple[Tensor, Tensor]:
    low, high = starts.aminmax(dim=0)
    radius = float(starts.abs().max()) or 1.0
    return (low + high) / 2 - radius, (low + high) / 2 + radius
