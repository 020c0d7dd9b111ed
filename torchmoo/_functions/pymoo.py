"""pymoo's problems as problems of ours. They are known by their attributes, not by an import."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._constraints.functions import Equalities, Inequalities
from .._constraints.sets import Box
from ..problems._base import Problem

CONTINUOUS_ONLY = (
    "torchmoo follows gradients, so it takes real variables only, and no integer, binary or "
    "categorical ones. Solve once for each value of such a variable, or use a solver for mixed "
    "variables, such as pymoo's."
)


class OnArrays:
    """Marks a function as one from arrays ``(B, n)`` to arrays, which needs no trial."""

    def __init__(self, fn: Callable[[np.ndarray], np.ndarray], name: str) -> None:
        self._fn, self.__name__ = fn, name

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self._fn(x)


class PymooProblem:
    """The objectives and constraints share one evaluation of each batch."""

    smooth = True

    def __init__(self, problem: Any) -> None:
        self.name = type(problem).__name__
        _check_variables(problem, self.name)
        self._problem, self.n, self.m = problem, int(problem.n_var), int(problem.n_obj)
        self._latest: tuple[np.ndarray, dict[str, np.ndarray]] | None = None
        sides = zip((problem.xl, problem.xu), (-np.inf, np.inf), strict=True)
        box = Box(*(np.full(self.n, far if side is None else side, float) for side, far in sides))
        self.lower, self.upper = box.lower, box.upper
        self.evaluate = self._output("F")
        kinds = [(Inequalities, "G", problem.n_ieq_constr), (Equalities, "H", problem.n_eq_constr)]
        limits = [kind(self._output(key)) for kind, key, count in kinds if count > 0]
        bounded = problem.xl is not None or problem.xu is not None
        self.constraint: Any = [box, *limits] if limits else box if bounded else None

    def __call__(self, x: Any) -> Tensor:
        x = torch.as_tensor(x).detach()
        f = self.evaluate(x.reshape(-1, self.n).cpu().double().numpy())
        return torch.tensor(f).to(x).reshape(*x.shape[:-1], self.m)

    def sample(self, count: int, **options: Any) -> Tensor:
        if not (self.upper - self.lower).isfinite().all():
            raise ValueError(f"{self.name} has no finite bounds to draw starts from. Give starts.")
        return Problem.sample(self, count, **options)  # type: ignore[arg-type]

    def _output(self, key: str) -> OnArrays:
        def output(x: np.ndarray) -> np.ndarray:
            if self._latest is None or not np.array_equal(x, self._latest[0]):
                self._latest = x, self._problem.evaluate(x.copy(), return_as_dictionary=True)
            return self._latest[1][key]

        return OnArrays(output, f"{self.name}.{key}")


def is_pymoo(fn: object) -> bool:
    return all(hasattr(fn, name) for name in ("n_var", "n_obj", "xl", "xu", "evaluate"))


def as_problem(fn: Any) -> Any:
    """Wrap a pymoo problem, or the one whose ``evaluate`` this is. Return all else as it is."""
    if getattr(fn, "__name__", None) == "evaluate" and is_pymoo(getattr(fn, "__self__", None)):
        fn = fn.__self__
    return PymooProblem(fn) if is_pymoo(fn) else fn


def _check_variables(problem: Any, name: str) -> None:
    variables = getattr(problem, "vars", None) or {}
    types = [getattr(variable, "vtype", object) for variable in variables.values()]
    for kind in [getattr(problem, "vtype", None), *types]:
        if kind is not None and np.dtype(kind).kind != "f":
            raise TypeError(f"{name} has variables of type {np.dtype(kind)}. {CONTINUOUS_ONLY}")
    if variables or problem.n_var < 1:
        raise TypeError(f"{name} must take its variables as an array, and state n_var, xl and xu.")
