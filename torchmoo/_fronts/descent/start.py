"""Find the first feasible points of a search under constraints that are functions."""

import numpy as np
import torch
from torch import Tensor

from .archive import FrontExtent, Points, usable
from .evolution import Evolution
from .local import LocalSolver
from .region import Region

_ATTEMPTS = 6
_ENOUGH = 10
_MEASURED = 12


def feasible_starts(
    solver: LocalSolver,
    region: Region,
    x: Tensor,
    evolution: Evolution,
    random: np.random.Generator,
) -> Points:
    """Return feasible points, or none if the objectives are nowhere finite.

    Newton steps repair the starts. If few get inside, evolution moves them on and they try again.
    """
    assert solver.limits is not None
    solver.measure_limits(x[:_MEASURED], region)
    tried = solver.evaluate(x)
    found = usable(tried)
    for attempt in range(_ATTEMPTS):
        if len(found) >= len(x) / 2:
            break
        outside = tried[tried.violation > 0]
        if attempt > 0 and len(finite := usable(tried, feasible=False)):
            extent = FrontExtent.of_starts(finite.values, 1.0)
            most = min(60, solver.objectives.affordable(1) // 25 + 1)
            bred = evolution.run(finite, extent, region, 20, most, lambda: None)
            found, outside = found + usable(bred), bred[bred.violation > 0]
        starts = torch.cat([outside.x, region.draw(len(x) * (attempt > 0), random)])
        steps = 8 if attempt == 0 else 20
        starts = starts[: max(solver.objectives.affordable(2 * steps), 1)]
        if len(starts):
            starts = solver.repaired(starts, region, steps)
            columns = solver.objectives.joint.values(starts)
            solver.limits.relax_if_flat(columns[:, solver.objectives.count :])
            repaired = solver.as_points(starts, columns)
            found += usable(repaired)
            tried = repaired + outside
        if len(found) >= _ENOUGH or (len(found) and solver.objectives.budget.cap):
            break
    if len(found) == 0 and len(usable(tried, feasible=False)):
        values = solver.objectives.joint.values(tried.x)[:, solver.objectives.count :]
        raise ValueError(
            f"No feasible point was found. {solver.limits.worst(values)} Check the limits' "
            "signs and the bounds, or pass a feasible start as x0."
        )
    return found
