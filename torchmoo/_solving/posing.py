"""From the arguments of ``pareto_front`` to a problem that is ready to be searched."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._constraints.sets import Box
from .._fronts.descent.region import Region, build_region
from .._fronts.front import Front
from .._functions.counting import Budget, OutOfEvaluations
from .._functions.oracle import Oracle
from .._functions.pymoo import as_problem
from .._functions.recognition import NeedsFloat32
from .bounds import as_box
from .feasible_set import OWN, feasible_set


@dataclass(frozen=True)
class PosedProblem:
    """A problem of any kind, in one form.

    Attributes:
        fn: What the user passed, or the wrapper of a pymoo problem.
        model: The objectives on batches ``(B, n)``, all to be minimized. ``model.values`` has no
            graph; ``model.jacobian`` and ``model.gradient`` give derivatives. ``model.limits`` is
            None unless there are constraints that ``region`` does not project on.
        region: The start box, the user's starts, the set to project on, the dtype and the device.
        names: The objectives' names.
        bounds: The box that the user gave as ``bounds``.
    """

    fn: Any
    model: Oracle
    region: Region
    names: tuple[str, ...]
    bounds: Box | None

    def front(
        self, x: Tensor, f: Tensor, interrupted: bool = False, violation: Tensor | None = None
    ) -> Front:
        """Return points with minimized values ``f`` as the user sees them."""
        model = self.model
        return Front(
            x,
            model.signed(f),
            self.names,
            interrupted,
            maximize=model.maximize,
            violation=violation,
            evaluations=model.budget.spent,
        )


def pose(
    fn: Any,
    *,
    bounds: Any = None,
    x0: Any = None,
    constraint: Any = OWN,
    maximize: Any = None,
    names: Sequence[str] | None = None,
    batched: bool | None = None,
    jacobian: Callable[..., Any] | None = None,
    max_evaluations: int | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
) -> PosedProblem:
    """Read and check the arguments that describe the problem. They are ``pareto_front``'s."""
    fn, box = as_problem(fn), as_box(bounds)
    if device is None and not isinstance(x0, Tensor):
        device = _device_of(bounds, fn)
    where = feasible_set(fn, box, constraint)
    for attempt in (dtype, torch.float32):
        region = build_region(fn, box, x0, where, device, attempt)
        trial = region.given if len(region.given) else region.draw(8, np.random.default_rng(0))
        try:
            model = Oracle(
                fn,
                trial,
                where,
                maximize=maximize,
                names=names,
                batched=batched,
                jacobian=jacobian,
                max_evaluations=max_evaluations,
            )
            break
        except NeedsFloat32:
            if dtype is not None:
                raise
        except OutOfEvaluations:
            raise Budget(max_evaluations).too_small() from None
    if model.count < 2:
        raise ValueError(
            f"A front needs at least 2 objectives, but fn has {model.count}. Use minimize."
        )
    # What Front would refuse after the work is refused now.
    names = Front(trial[:0], trial.new_zeros(0, model.count), model.names).names
    return PosedProblem(fn, model, region, names, box)


def _device_of(bounds: Any, fn: Any) -> torch.device | None:
    corners = list(bounds) if isinstance(bounds, list | tuple) else [bounds]
    weights = fn.parameters() if isinstance(fn, torch.nn.Module) else []
    return next((t.device for t in [*corners, *weights] if isinstance(t, Tensor)), None)
