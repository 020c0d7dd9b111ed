"""A learnt front, and its stored form."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import check_format, check_integer
from .._constraints.sets import Box, Constraint
from .._files import atomic_write
from .._fronts.front import Front
from .._fronts.search import pareto_front
from .._solving.posing import pose
from .network import features, new_network
from .preferences import drawn, shares

FORMAT = 1
_KIND = "torchmoo.FrontModel"
# The arguments of pareto_front that describe the problem, and not the search.
PROBLEM_ARGUMENTS = (
    *("bounds", "x0", "constraint", "maximize", "names", "batched", "jacobian"),
    *("max_evaluations", "device", "dtype"),
)


class FrontModel(nn.Module):
    """A map from preferences ``(..., m)`` to points ``(..., n)`` on or near a Pareto front.

    ``learn_front`` makes one. A preference means what it does for ``Front.nearest``: each objective
    is scaled by its range on the front, and more weight brings it nearer to its best value. It may
    also be a dict by name. The map is differentiable, and its outputs respect the bounds and the
    constraint set, but ``Inequalities`` and ``Equalities`` only approximately.

    Attributes:
        names: The objectives' names.
    """

    center: Tensor
    spread: Tensor
    lower: Tensor
    upper: Tensor

    def __init__(self, names: Sequence[str], like: Tensor, seed: int = 0) -> None:
        super().__init__()
        self.names = tuple(names)
        generator = torch.Generator("cpu").manual_seed(seed)
        self.network = new_network(len(names), len(like), generator).to(like.device)
        values = {"center": 0.0, "spread": 1.0, "lower": -torch.inf, "upper": torch.inf}
        for name, value in values.items():
            self.register_buffer(name, torch.full_like(like, value))
        self._problem: tuple[Any, dict[str, Any]] | None = None
        self._set: Constraint | None = None

    def _bind(self, fn: Any, options: dict[str, Any], constraint: Constraint | None) -> None:
        # In a tuple, a problem that is a module does not become a part of this one.
        self._problem = fn, options
        self._set = None if isinstance(constraint, Box) else constraint

    def forward(self, preference: Any) -> Tensor:
        """Return the point for each preference."""
        x = self._unbounded(shares(preference, self.names, self.center))
        x = x.clamp(self.lower, self.upper)
        return x if self._set is None else self._set.snap(self._set.project(x))

    def _unbounded(self, preferences: Tensor) -> Tensor:
        outputs = self.network(features(preferences).to(next(self.network.parameters())))
        return self.center + self.spread * outputs.to(self.center.dtype)

    def front(self, points: int = 100, **options: Any) -> Front:
        """Polish the model's points by descent, and return feasible, nondominated ones.

        This is ``pareto_front`` started from them, so gaps in the front are left empty.

        Args:
            points: How many points to return.
            **options: For ``pareto_front``, in place of those that ``learn_front`` was given.
        """
        if self._problem is None:
            raise ValueError(
                "A saved model does not hold its problem. Pass that again, as in "
                "FrontModel.load(path, fn, bounds=...)."
            )
        generator = torch.Generator("cpu").manual_seed(0)
        with torch.no_grad():
            starts = self(
                drawn(check_integer("points", points, at_least=1), len(self.names), generator)
            )
        fn, given = self._problem
        return pareto_front(fn, points=points, **given | {"x0": starts} | options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as plain data, which ``torch.load`` opens with its defaults."""
        stored = {
            "kind": _KIND,
            "format": FORMAT,
            "names": list(self.names),
            "set": self._set and type(self._set).__name__,
            "state": {name: value.cpu() for name, value in self.state_dict().items()},
        }
        with atomic_write(path) as temporary:
            torch.save(stored, temporary)

    @classmethod
    def load(cls, path: str | os.PathLike[str], fn: Any = None, **options: Any) -> "FrontModel":
        """Read a saved model.

        Args:
            path: What ``save`` wrote.
            fn: The problem. It is needed for ``front``, and if there was a set other than a box.
            **options: The problem's other arguments, as ``learn_front`` got them.
        """
        stored = _read(path)
        model = cls(stored["names"], stored["state"]["center"])
        model.load_state_dict(stored["state"])
        if fn is not None:
            posed = pose(fn, **{k: v for k, v in options.items() if k in PROBLEM_ARGUMENTS})
            sizes = len(posed.names), len(posed.region.lower)
            if sizes != (len(model.names), len(model.center)):
                raise ValueError(
                    f"{path} is for {len(model.names)} objectives of {len(model.center)} "
                    f"variables, but this problem has {sizes[0]} of {sizes[1]}."
                )
            model.to(posed.region.lower.device)._bind(fn, options, posed.region.constraint)
        if stored["set"] != (model._set and type(model._set).__name__):
            raise ValueError(
                f"{path} was learnt within {stored['set'] or 'a box'}. Constraints are not stored: "
                "pass the same problem again, as in FrontModel.load(path, fn, constraint=...)."
            )
        return model.requires_grad_(False)


def _read(path: str | os.PathLike[str]) -> dict[str, Any]:
    advice = f"{path} is not a model that FrontModel.save wrote, or it is damaged."
    with Path(path).expanduser().open("rb") as file:
        try:
            stored = torch.load(file, "cpu", weights_only=True)
        except Exception as error:
            raise ValueError(advice) from error
    if not isinstance(stored, dict) or stored.get("kind") != _KIND:
        raise ValueError(advice)
    check_format(str(path), stored["format"], FORMAT)
    return stored
