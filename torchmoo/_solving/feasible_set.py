"""Combine bounds, constraints and a problem's own into one feasible set."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._constraints.functions import ConstraintFunction, Equalities, Inequalities
from .._constraints.polyhedron import Polyhedron
from .._constraints.sets import Ball, Box, Constraint, Simplex
from .._functions.batching import is_problem


class _Own:
    """The default constraint, which None cannot stand for."""

    def __repr__(self) -> str:
        return "<the box of bounds, or the problem's own>"


OWN: Any = _Own()


class FeasibleSet(NamedTuple):
    """A set to project on, which is a box or None if there are limits, and those limits."""

    simple: Constraint | None
    limits: tuple[ConstraintFunction, ...] = ()
    sets: tuple[Constraint, ...] = ()  # those that were intersected

    @property
    def box(self) -> Box | None:
        """The bounds that finite differences keep to."""
        if isinstance(self.simple, Simplex):
            return Box(0, 1)
        return self.simple if isinstance(self.simple, Box) else None


def is_compound(constraint: object) -> bool:
    return isinstance(constraint, ConstraintFunction | list | tuple)


def feasible_set(fn: Any, box: Box | None, constraint: Any) -> FeasibleSet:
    """Functions and lists add to all else that is given. A single set replaces it."""
    own = getattr(fn, "constraint", None)
    if constraint is None:
        return FeasibleSet(None)
    if not is_compound(constraint) and not is_compound(own):
        if constraint is OWN and box is not None and not isinstance(own, Box | None):
            raise ValueError(
                f"bounds would replace the problem's constraint, {own!r}. To keep both, pass "
                "constraint=[problem.constraint] too."
            )
        single = (box or own) if constraint is OWN else constraint
        _members(single)
        return FeasibleSet(single)
    members = _members([box, own, None if constraint is OWN else constraint])
    if is_problem(fn) and is_compound(own) and not any(isinstance(m, Box) for m in _members(own)):
        members.append(Box(fn.lower, fn.upper))
    members = list({id(member): member for member in members}.values())
    sets = [member for member in members if isinstance(member, Constraint)]
    if len(members) == len(sets) == 1:
        return FeasibleSet(sets[0])
    boxes = [member for member in sets if isinstance(member, Box)]
    boxes += [Box(0, math.inf) for member in sets if isinstance(member, Simplex)]
    limits = tuple(limit for member in members for limit in _as_limits(member))
    return FeasibleSet(_overlap(boxes), limits, tuple(sets))


def _members(constraint: Any) -> list[Any]:
    if isinstance(constraint, list | tuple):
        return [member for entry in constraint for member in _members(entry)]
    if isinstance(constraint, Constraint | ConstraintFunction | None):
        return [] if constraint is None else [constraint]
    hint = " For g(x) <= 0, write Inequalities(g)." if callable(constraint) else ""
    raise TypeError(
        "constraint must be a Box, Ball, Simplex, Polyhedron, Projection, Inequalities, "
        f"Equalities, a list of them or None, but got {constraint!r}.{hint}"
    )


def _overlap(boxes: list[Box]) -> Box | None:
    if not boxes:
        return None
    box = boxes[0]
    for other in boxes[1:]:
        box = Box(box.lower.maximum(other.lower), box.upper.minimum(other.upper))
    return box


def _as_limits(member: Any) -> list[ConstraintFunction]:
    """Restate a set as functions. Each returns a dict, so that messages can name it."""
    if isinstance(member, ConstraintFunction):
        return [member]
    if isinstance(member, Box):
        return []
    if isinstance(member, Simplex):
        return [Equalities(lambda x: {"Simplex": x.sum(-1) - 1}, batched=True)]
    if isinstance(member, Ball):

        def excess(x: Tensor) -> dict[str, Tensor]:
            return {"Ball": (x - member._like(x)[0]).square().sum(-1) - member.radius**2}

        return [Inequalities(excess, batched=True)]
    if isinstance(member, Polyhedron):
        systems = [(Inequalities, member.A, member.b), (Equalities, member.A_eq, member.b_eq)]
        return [kind(_linear(A, b), batched=True) for kind, A, b in systems if A is not None]
    return [Inequalities(_distance(member), batched=True)]


def _linear(matrix: Tensor, levels: Any) -> Callable[[Tensor], Tensor]:
    return lambda x: x @ matrix.to(x).mT - levels.to(x)


def _distance(member: Constraint) -> Callable[[Tensor], dict[str, Tensor]]:
    """A projection tells the normal only from outside, so the set gets a thin rim."""

    def distance(x: Tensor) -> dict[str, Tensor]:
        fixed = x.detach()
        rim = 8 * torch.finfo(x.dtype).eps ** 0.5 * (1 + fixed.abs().amax(-1))
        return {repr(member): torch.linalg.vector_norm(x - member.project(fixed), dim=-1) - rim}

    return distance
