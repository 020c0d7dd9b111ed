"""From the flags to something to minimize: a function, where it starts and what confines it."""

import warnings
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import problems
from .._checks import suggestion
from .._constraints.functions import ConstraintFunction, Equalities, Inequalities
from .._constraints.sets import Box
from .._fronts.front import Front
from .._functions.batching import is_problem
from .._functions.pymoo import as_problem, is_pymoo
from .._precision import widest_dtype
from .._solving.feasible_set import FeasibleSet, is_compound
from .._solving.memory import check_memory
from .._solving.minimize import fitting_model
from ..problems._catalog import _BY_KEY, _key
from .inputs import read_starts
from .methods import check_fit, check_method
from .user_code import load_object, split_reference

Bounds = tuple[Tensor, Tensor]

_CHEAP_SIZE = 10**6


@dataclass(frozen=True)
class Target:
    label: str
    fn: Any
    names: tuple[str, ...]
    starts: Tensor
    bounds: Bounds | None
    constraint: Any
    smooth: bool

    @property
    def facts(self) -> dict[str, Any]:
        return {"problem": self.label, "n": self.starts.shape[1], "m": len(self.names)}

    def __str__(self) -> str:
        return "{problem} (n = {n}, m = {m})".format(**self.facts)

    def check_method(self, name: str | None, normalize: str | None) -> str | None:
        """Return the method to run, or None for the library's default, unless it refuses."""
        if is_compound(self.constraint):
            if name not in (None, "sqp") or normalize is not None:
                raise ValueError(
                    f"{self.label} has constraints that are functions, which only sqp takes. "
                    "Leave out --method and --normalize, or drop them with --unconstrained."
                )
            return None
        if name == "sqp":
            raise ValueError("sqp is for problems with constraints that are functions.")
        if name is None and self.smooth:
            return None
        name = "sumopt" if name is None else check_method(name)
        check_fit(name, self.starts.shape[1], self.constraint, normalize)
        return name

    def true_front(self) -> Tensor | None:
        """Return the problem's known front, unless the flags changed its constraint."""
        if hasattr(self.fn, "true_front") and self.constraint is self.fn.constraint:
            return self.fn.true_front()
        return None


class _StartBox(problems.Problem):
    """Draws starts for a function, as a problem does for itself."""

    def __init__(self, fn: Any, lower: Tensor, upper: Tensor) -> None:
        super().__init__(len(lower), 1, lower, upper)
        self._fn = fn

    def evaluate(self, x: Tensor) -> Tensor:
        return self._fn(x)


def find_function(word: str, n: int | None, m: int | None, also: Iterable[str] = ()) -> Any:
    """Return the problem or function that ``word`` names. ``also`` joins the suggestions."""
    if reference := split_reference(word):
        found = load_object(*reference)
        if not isinstance(found, type):
            return as_problem(found)
        if hasattr(found, "has_bounds") and is_pymoo(built := found()):
            return as_problem(built)
        if not hasattr(found, "sample"):
            raise TypeError(f"{word} is a class, but no Problem. Name an instance or a function.")
        return found(**{letter: size for letter, size in [("n", n), ("m", m)] if size is not None})
    if _key(word) not in _BY_KEY:
        hint = suggestion(word, [*problems.names(), *also]) or (
            " 'torchmoo list' shows them, and your own is written FILE.py:NAME."
        )
        raise ValueError(f"There is no problem named {word!r}.{hint}")
    return problems.get(word, n, m)


def check_request(args: Namespace, starts: int | Path) -> None:
    """Refuse sizes that cannot fit, before a problem of those sizes is even built."""
    n, m = args.n or 1, args.m or 1
    # A smaller problem costs little to build, and then gives the estimate its true sizes.
    if max(n, m) > _CHEAP_SIZE:
        device, dtype = _placement(args)
        check_memory(starts if isinstance(starts, int) else 1, n, m, dtype, device)


def source_file(word: str | None) -> Path | None:
    reference = split_reference(word or "")
    return reference[0] if reference else None


def check_sizes(label: str, found: dict[str, int], args: Namespace) -> None:
    for letter, size in found.items():
        if (wanted := getattr(args, letter)) not in (None, size):
            raise ValueError(f"{label} has {letter} = {size}, but -{letter} is {wanted}.")


def build_target(word: str, fn: Any, args: Namespace, starts: int | Path) -> Target:
    """Apply the flags to what ``word`` named, and try it out on one start."""
    device, dtype = _placement(args)
    known = is_problem(fn)
    label = word if source_file(word) else fn.name
    pairs = _bound_pairs(args.bounds or [])
    n = fn.n if known else args.n or (len(pairs) if len(pairs) > 1 else None)
    given = torch.from_numpy(read_starts(starts, n)) if isinstance(starts, Path) else None
    if given is not None:
        count, n = given.shape
    elif isinstance(starts, int) and n is not None and (known or pairs):
        count = starts
    else:
        raise ValueError(f"{word} needs --bounds LOW HIGH and -n, or else --starts FILE.")
    check_memory(count, n, fn.m if known else 1, dtype, device)
    bounds = _bounds(pairs, n) if pairs else None
    if given is None:
        sampler = _StartBox(fn, *bounds) if bounds else fn
        given = sampler.sample(count, seed=args.seed, dtype=dtype)
    constraint = _constraint(fn, bounds, label, args)
    x, names = _try_out(fn, given.to(dtype).to(device), bounds)
    check_sizes(label, {"n": n, "m": len(names)}, args)
    check_memory(count, n, len(names), dtype, device)
    smooth = getattr(fn, "smooth", True) and not args.nonsmooth
    return Target(label, fn, names, x, bounds, constraint, smooth)


def load_target(args: Namespace, starts: int | Path) -> Target:
    """Return the one target of ``solve`` or ``front``."""
    check_request(args, starts)
    torch.manual_seed(args.seed)
    target = build_target(args.problem, find_function(args.problem, args.n, args.m), args, starts)
    if args.plot and len(target.names) < 2:
        raise ValueError(f"--plot needs at least 2 objectives, but {target.label} has 1.")
    return target


def _placement(args: Namespace) -> tuple[torch.device, torch.dtype]:
    try:
        device = torch.device(args.device)
    except RuntimeError:
        message = f"There is no device {args.device!r}. Try cpu, cuda, cuda:1 or mps."
        raise ValueError(message) from None
    dtype = getattr(torch, args.dtype) if args.dtype else widest_dtype(device)
    try:
        torch.zeros(1, dtype=dtype, device=device).item()
    except Exception as error:  # Each backend has its own kind.
        cause = str(error).split("\n")[0].split(". ")[0].rstrip(".")
        raise ValueError(
            f"The device {args.device!r} is not available: {cause}. Use --device cpu."
        ) from None
    return device, dtype


def _bound_pairs(numbers: list[float]) -> list[tuple[float, float]]:
    if len(numbers) % 2:
        raise ValueError(f"--bounds needs pairs LOW HIGH, but got an odd count, {len(numbers)}.")
    pairs = list(zip(numbers[::2], numbers[1::2], strict=True))
    for low, high in pairs:
        if low > high:
            raise ValueError(f"--bounds needs pairs LOW HIGH, but {low:g} is above {high:g}.")
    return pairs


def _bounds(pairs: list[tuple[float, float]], n: int) -> Bounds:
    if len(pairs) not in (1, n):
        raise ValueError(
            f"--bounds needs one pair, or one for each of n = {n} variables, but got {len(pairs)}."
        )
    lower, upper = torch.tensor(pairs, dtype=torch.float64, device="cpu").expand(n, 2).unbind(1)
    return lower.clone(), upper.clone()


def limit_references(args: Namespace) -> list[tuple[type[ConstraintFunction], str]]:
    kinds = {"inequalities": Inequalities, "equalities": Equalities}
    return [(kinds[flag], word) for flag in kinds for word in getattr(args, flag, None) or []]


def source_files(args: Namespace) -> list[Path | None]:
    return [source_file(word) for word in [args.problem, *(w for _, w in limit_references(args))]]


def _limit(kind: type[ConstraintFunction], word: str) -> ConstraintFunction:
    if not (reference := split_reference(word)):
        raise ValueError(f"--{kind.__name__.lower()} takes FILE.py:NAME, but got {word!r}.")
    found = load_object(*reference)
    return found if isinstance(found, kind) else kind(found)


def _constraint(fn: Any, bounds: Bounds | None, label: str, args: Namespace) -> Any:
    own = getattr(fn, "constraint", None)
    limits = [_limit(*reference) for reference in limit_references(args)]
    if args.unconstrained:
        if limits:
            raise ValueError("--unconstrained contradicts --inequalities and --equalities.")
        return None
    if limits or (is_compound(own) and bounds is not None):
        # The library adds the problem's own.
        return [*limits, *([] if bounds is None else [Box(*bounds)])]
    if bounds is None:
        return own
    if own is not None and not isinstance(own, Box):
        raise ValueError(f"--bounds would replace the constraint of {label}, {own!r}. Omit it.")
    return Box(*bounds)


def _try_out(fn: Any, x: Tensor, bounds: Bounds | None) -> tuple[Tensor, tuple[str, ...]]:
    """Return the starts in the dtype that the function takes, and the objectives' names."""
    corners = bounds or ((fn.lower, fn.upper) if hasattr(fn, "lower") else None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The run itself will tell.
        trial, model = fitting_model(fn, x[:2], FeasibleSet(Box(*corners) if corners else None))
    f = model.values(trial[:1])
    # A name that no file can hold is refused now, and not after the work.
    return x.to(trial.dtype), Front(x[:0], f[:0], model.names).names
