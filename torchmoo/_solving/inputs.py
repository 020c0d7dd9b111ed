"""Read what a user passes to `minimize` and `pareto_front`."""

import inspect
from typing import Any

import torch
from torch import Tensor

from .._checks import check_choice, suggestion
from .._functions.batching import is_problem
from .._functions.pymoo import CONTINUOUS_ONLY
from .._methods.directions.conjugate import VARIANTS
from .._methods.iterations.base import Method
from .._methods.iterations.methods import METHODS

SHARED_OPTIONS = ("lr", "constraint")


def as_starts(fn: object, x0: Any, name: str = "x0") -> Tensor:
    """Return the starts as a floating-point tensor of shape ``(n,)`` or ``(B, n)``."""
    if not isinstance(x0, Tensor):
        try:
            if isinstance(x0, list | tuple) and x0 and isinstance(x0[0], Tensor):
                x0 = torch.stack(list(x0))
            else:
                x0 = torch.tensor(x0, dtype=None if hasattr(x0, "dtype") else torch.float64)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"{name} must be a tensor, an array or a list of numbers: {error}"
            ) from None
    if x0.is_complex() or x0.dtype in (torch.float16, torch.bfloat16):
        raise TypeError(f"{name} must be float32 or float64, but it is {x0.dtype}. Convert it.")
    if x0.dim() not in (1, 2) or x0.numel() == 0:
        raise ValueError(
            f"{name} must have shape (n,) for one start or (B, n) for several, "
            f"but it has shape {tuple(x0.shape)}."
        )
    if is_problem(fn) and x0.shape[-1] != (n := fn.n):  # type: ignore[attr-defined]
        raise ValueError(
            f"The problem has n = {n} variables, but {name} has shape {tuple(x0.shape)}. "
            "problem.sample(count) draws starts of the right shape."
        )
    return x0 if x0.is_floating_point() else x0.to(torch.float64)


def default_method(smooth: bool, constraint: object, options: dict[str, Any]) -> str:
    if not smooth:
        return "sumopt"
    return "lbfgs" if constraint is None and "sigma" not in options else "bb"


def asks_to_stop(answer: Any) -> bool:
    """Tell a callback's ``True``, from Python, NumPy or torch, from whatever else it returns."""
    answer = answer.tolist() if hasattr(answer, "tolist") else answer
    return (answer[0] if isinstance(answer, list) and len(answer) == 1 else answer) is True


def check_sqp(name: str | None, options: dict[str, Any]) -> None:
    """Refuse the methods and options that constraints as functions do not go with."""
    if "integrality" in options:
        raise TypeError(CONTINUOUS_ONLY)
    if name not in (None, "sqp"):
        raise ValueError(
            f"The method {name!r} cannot take Inequalities, Equalities or a list of constraints. "
            "Leave method out, and 'sqp' is used."
        )
    for option in options.keys() - {"cone"}:
        raise TypeError(f"The method 'sqp' has no option {option!r}. Its only option is cone.")


def build_method(name: str, options: dict[str, Any]) -> Method:
    if name in list(VARIANTS):
        raise ValueError(f"{name!r} is a variant of 'cg'. Write method='cg', variant={name!r}.")
    if name == "sqp":
        raise ValueError("method='sqp' is for Inequalities, Equalities and lists of constraints.")
    if "integrality" in options:
        raise TypeError(CONTINUOUS_ONLY)
    check_choice("method", name, METHODS)
    accepted = [*SHARED_OPTIONS, *inspect.signature(METHODS[name]).parameters]
    for option in options.keys() - accepted:
        raise TypeError(
            f"The method {name!r} has no option {option!r}. Its options are "
            f"{', '.join(accepted)}.{suggestion(option, accepted)}"
        )
    return METHODS[name](**{k: v for k, v in options.items() if k not in SHARED_OPTIONS})
