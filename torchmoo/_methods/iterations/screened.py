"""Descent that solves for the steepest direction only at the points that may be critical.

If every slope along d is below ``-tol * |d|``, no convex combination of the gradients is as short
as ``tol``. So a direction that is found without the steepest one proves most points not critical.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..._batch import Batch, Memory, Rows, where_true
from ..._status import Status
from ..directions.base import steepest_line
from ..directions.lbfgs import LBFGSDirection
from ..evaluator import Evaluator, Point, Solved
from ..step_rules.base import Line
from .base import Iterate, Move
from .descent import Descent, judged


@dataclass
class Aimed(Batch):
    """Points with the rays to search. ``weights`` are those of the rays, up to a factor."""

    point: Point
    line: Line
    weights: Tensor

    @property
    def values(self) -> Tensor:
        return self.point.values


class ScreenedDescent(Descent):
    """For a direction that takes no constraint, and reads nothing of the steepest direction."""

    direction: LBFGSDirection

    def assess(
        self,
        evaluator: Evaluator,
        x: Tensor,
        starts: Tensor,
        memory: Memory,
        tol: float,
        known: list[Point] | None,
    ) -> tuple[Iterate, Aimed]:
        point = self._evaluated(evaluator, x, starts, memory, known)
        line = self.direction.propose(evaluator, point, memory)
        self.direction.remember(point, line, memory)
        aimed = Aimed(point, line, memory["direction.weights"])
        length = torch.linalg.vector_norm(line.direction, 2, -1, dtype=evaluator.wide)
        margin = line.curvature.sub(length, alpha=tol)
        status = evaluator.stepped(starts)
        iterate = Iterate(starts, point.x, point.f, margin, aimed.weights, status, rough=True)
        if margin.amin().item() > 0:
            iterate.all_stepped = True
            return iterate, aimed

        doubtful = Rows(where_true((margin > 0.0).logical_not_()))
        solved = _solved(evaluator, aimed, doubtful)
        verdict = judged(solved, tol)
        if not line.curvature.amin().item() > 0:
            spoilt = where_true(
                ~(doubtful.of(line.curvature) > 0.0) & (verdict.status == Status.STEPPED)
            )
            if spoilt.shape[0] > 0:
                steepest = steepest_line(evaluator, solved.take(spoilt))
                aimed.line = line.put(doubtful.positions[spoilt], steepest)
        if doubtful.count == starts.shape[0]:
            return verdict, aimed
        iterate.criticality = margin.index_copy(0, doubtful.positions, verdict.criticality)
        iterate.status = status.index_copy(0, doubtful.positions, verdict.status)
        return iterate, aimed

    def completed(self, evaluator: Evaluator, iterate: Iterate, point: Aimed) -> Iterate:
        if not iterate.rough:
            return iterate
        solved = evaluator.solve(point.point, start=point.weights)
        criticality = torch.where(iterate.status.bool(), iterate.criticality, solved.criticality)
        return replace(iterate, criticality=criticality, weights=solved.weights, rough=False)

    def stay(self, memory: Memory, before: Memory) -> None:
        for name in [name for name in memory if name.startswith("direction.")]:
            if name in ("direction.mark", "direction.idle"):
                continue
            if name in before:
                memory[name] = before[name]
            else:
                del memory[name]

    def advance(self, evaluator: Evaluator, point: Aimed, memory: Memory, iteration: int) -> Move:
        def steepest(rows: Tensor) -> Solved:
            return _solved(evaluator, point, Rows(rows))

        return self._along(evaluator, point.line, memory, iteration, steepest)[1]


def _solved(evaluator: Evaluator, aimed: Aimed, rows: Rows) -> Solved:
    return evaluator.solve(aimed.point.take(rows), start=rows.of(aimed.weights))
