"""Solve a problem from one start or many."""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._checks import check_integer, check_number
from .._functions.batching import is_problem
from .._functions.counting import Budget, OutOfEvaluations
from .._functions.oracle import Oracle
from .._functions.pymoo import as_problem
from .._functions.recognition import NeedsFloat32
from .._methods.evaluator import Evaluator
from .._methods.iterations.methods import METHODS
from .._methods.iterations.starts import feasible
from .._methods.sqp.iteration import Sqp
from .._status import Status
from .bounds import as_box
from .feasible_set import OWN, FeasibleSet, feasible_set
from .final_iterates import FinalIterate
from .inputs import as_starts, asks_to_stop, build_method, check_sqp, default_method
from .memory import check_memory
from .result import Progress, Result
from .run import run
from .salvage import attach, warn_if_unconfirmed


def minimize(
    fn: Any,
    x0: Any,
    method: str | None = None,
    *,
    tol: float | None = None,
    max_iter: int = 5000,
    callback: Callable[[Progress], Any] | None = None,
    progress: bool = False,
    differentiable: bool = False,
    batched: bool | None = None,
    bounds: Any = None,
    maximize: Any = None,
    jacobian: Callable[..., Any] | None = None,
    max_evaluations: int | None = None,
    cheap: bool | None = None,
    **options: Any,
) -> Result:
    """Descend from each start to a Pareto critical point, all starts at once.

    Args:
        fn: A problem, or a function from ``(..., n)`` to ``(..., m)`` or to a list or dict of m
            tensors. A function written for a single point works too, as do a NumPy function,
            a pymoo problem and an ``nn.Module``. One that needs float32 is run in float32.
        x0: One start ``(n,)`` or several ``(B, n)``. The run uses their device and dtype; lists
            become float64.
        method: ``"bb"``, ``"lbfgs"``, ``"newton"``, ``"cg"``, ``"steepest"`` or ``"sumopt"``. The
            default is ``"lbfgs"``, but ``"bb"`` with a constraint or ``sigma``, ``"sumopt"`` for a
            problem that is not smooth, and ``"steepest"`` with ``differentiable``. Constraints
            that are functions, and lists of constraints, have the one method ``"sqp"``.
        tol: A start has converged when its steepest direction is no longer than this. The default
            is 1e-5, or 1e-3 in float32. For ``"sumopt"`` it is ρ: 1e-3, or 1e-2 in float32.
        max_iter: The most steps that a start may take.
        callback: Called with a ``Progress`` at the starts and after every iteration. Returning
            ``True`` ends the run.
        progress: Show a bar that counts finished starts.
        differentiable: Let gradients flow from the result's ``x`` and ``f`` to ``x0`` and to the
            tensors that ``fn`` uses, with the step sizes held constant. Needs ``"steepest"``, and
            memory for every iteration.
        batched: True promises that ``fn`` takes ``(B, n)`` and treats each row by itself, which
            makes calls quickest. False says that it takes one point. By default it is mapped over
            the points by ``torch.vmap``; if that fails, the final values are checked one by one.
        bounds: A box to stay in besides any constraint, in a form that ``pareto_front`` takes.
        maximize: The objectives to maximize: True for all, a bool for each, or their names or
            positions from 0. Values are reported as the function gives them.
        jacobian: The derivatives of a NumPy function, in place of finite differences. It is called
            like ``fn``, and returns ``(m, n)`` for a point or ``(B, m, n)`` for a batch.
        max_evaluations: The most points at which to evaluate ``fn``, over all starts.
        cheap: True says that more points add little to the time of a call of ``fn``. Small batches
            then get several trial steps in one call, and their Jacobians in one backward pass.
            The steps and the counts per start stay the same. By default that is done for the
            built-in problems, and for a function of small tensors that ``torch.vmap`` maps.
        **options: The keywords of the method's optimizer class, such as ``lr``, ``step_rule``,
            ``constraint``, ``cone`` and ``normalize``. A problem's own constraint applies unless
            ``constraint`` is given. ``Inequalities``, ``Equalities`` and lists add to it.

    Warns:
        RuntimeWarning: If no start reached a feasible point. The warning names the worst limit.

    Raises:
        BaseException: Whatever ``fn`` raises during the run, and Ctrl-C, pass through with the
            ``Result`` so far as their attribute ``partial_result``.

    Example:
        >>> result = minimize(lambda x: [(x**2).sum(-1), ((x - 1) ** 2).sum(-1)], [3.0, -2.0])
        >>> bool(result.converged)
        True
    """
    fn = as_problem(fn)
    x0 = as_starts(fn, x0)
    where = _feasible_set(fn, bounds, options.pop("constraint", OWN))
    constraint = where.simple
    name = "steepest" if method is None and differentiable else method
    if where.limits:
        if differentiable:
            raise ValueError("differentiable=True takes one set as its constraint, no functions.")
        check_sqp(name, options)
        name = "sqp"
    elif name is None:
        name = default_method(getattr(fn, "smooth", True), constraint, options)
    # SQP is built when the limits are known. Until then another method checks the options.
    settings = build_method("bb" if where.limits else name, options)
    for part in where.sets:
        part.check_size(x0.shape[-1])
    settings.check_constraint(constraint)
    settings.check_size(x0.shape[-1])
    lr = check_number("lr", options.get("lr", 1.0), above=0)
    tol = None if tol is None else check_number("tol", tol, at_least=0)
    max_iter = check_integer("max_iter", max_iter)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one Progress, but got {callback!r}.")
    if differentiable and name != "steepest":
        others = ", ".join(repr(other) for other in METHODS if other != "steepest")
        raise ValueError(
            f"differentiable=True needs method='steepest'; {others} do not support it."
        )

    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.set_grad_enabled(differentiable))
        x = feasible(torch.atleast_2d(x0).clone(), constraint, "start" + "s" * (x0.dim() > 1), 2)
        check_memory(
            len(x), x.shape[-1], getattr(fn, "m", 1) if is_problem(fn) else 1, x.dtype, x.device
        )
        x, model = fitting_model(
            fn,
            x,
            where,
            maximize=maximize,
            batched=batched,
            jacobian=jacobian,
            max_evaluations=max_evaluations,
            differentiable=differentiable,
            cheap=cheap,
        )
        m, limits, cone = model.count, model.limits, settings.cone
        check_memory(len(x), x.shape[-1], model.width(x.shape[-1]), x.dtype, x.device)
        if limits is not None:
            settings, cone = Sqp(limits, m, cone=cone), None
            settings.check_size(x.shape[-1])
        if tol is None:
            in_float64, in_float32 = (1e-3, 1e-2) if name == "sumopt" else (1e-5, 1e-3)
            tol = in_float64 if x.dtype == torch.float64 else in_float32
        bar = stack.enter_context(_bar(name, len(x))) if progress else None

        names = None if model.names is None else tuple(model.names)
        cut_short: list[FinalIterate] = []

        def watcher(iteration: int, latest: FinalIterate, sizes: Tensor) -> bool:
            if bar is not None:
                bar.set_postfix(iteration=iteration, refresh=False)
                bar.update(int((latest.status != Status.STEPPED).sum()) - bar.n)
            if callback is None:
                return False
            latest = replace(latest, f=model.signed(latest.f[:, :m]))
            answer = callback(_progress(iteration, latest, sizes, evaluator, names))
            return asks_to_stop(answer)

        def result(end: FinalIterate) -> Result:
            violation = end.x.new_zeros(len(x))
            met = violation == 0
            if isinstance(settings, Sqp) and limits is not None:
                violation, met = limits.excess(end.f[:, m:]).amax(-1), settings.feasible
            per_start = {
                "x": end.x,
                "f": model.signed(end.f[:, :m]),
                "violation": violation,
                "feasible": met,
                "criticality": end.criticality.to(x.dtype),
                "status": end.status,
                "iterations": end.iterations,
                "function_evaluations": evaluator.function_evaluations.total(),
                "gradient_evaluations": evaluator.gradient_evaluations.total(),
                "direction_evaluations": evaluator.direction_evaluations.total(),
            }
            if x0.dim() == 1:
                per_start = {field: tensor[0] for field, tensor in per_start.items()}
            return Result(
                **per_start,
                method=name,
                names=names,
                maximize=model.maximize,
                evaluations=model.budget.spent,
            )

        def rescue(error: BaseException, end: FinalIterate) -> None:
            cut_short[:] = [end]
            attach(error, result(end))
            warn_if_unconfirmed(model.unverified)

        watching = watcher if progress or callback is not None else None
        while True:
            spare = model.spare_points
            evaluator = Evaluator(
                model.joint, x, lr=lr, constraint=constraint, cone=cone, spare_points=spare
            )
            try:
                end = run(
                    settings,
                    evaluator,
                    x,
                    tol=tol,
                    max_iter=max_iter,
                    watcher=watching,
                    rescue=rescue,
                )
                complaint = model.confirm(end.x, end.f[:, :m])
            except OutOfEvaluations:
                if not cut_short:
                    raise model.budget.too_small() from None
                end = cut_short[0]
                end.status[end.status == Status.STOPPED] = Status.MAX_EVALUATIONS
                break
            if complaint is None:
                break
            cut_short.clear()
            warnings.warn(complaint, stacklevel=2)
        if isinstance(settings, Sqp) and limits is not None and not settings.feasible.any():
            message = f"No start reached a feasible point. {limits.worst(end.f[:, m:])}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return result(end)


def _feasible_set(fn: Any, bounds: Any, constraint: Any) -> FeasibleSet:
    box = as_box(bounds)
    if box is None:
        return feasible_set(fn, None, constraint)
    if constraint is None:
        return FeasibleSet(box)
    return feasible_set(fn, box, [] if constraint is OWN else [constraint])


def fitting_model(fn: Any, x: Tensor, where: FeasibleSet, **options: Any) -> tuple[Tensor, Oracle]:
    """Also return the starts, in the dtype that the function takes."""
    try:
        return x, Oracle(fn, x, where, second_order=True, **options)
    except NeedsFloat32:
        x = x.float() if where.simple is None else where.simple.snap(x.float())
        return x, Oracle(fn, x, where, second_order=True, **options)
    except OutOfEvaluations:
        raise Budget(options["max_evaluations"]).too_small() from None


def _progress(
    iteration: int,
    latest: FinalIterate,
    sizes: Tensor,
    evaluator: Evaluator,
    names: tuple[str, ...] | None,
) -> Progress:
    tensors = {
        **{name: getattr(latest, name) for name in ("x", "f", "criticality", "weights", "status")},
        "step_size": sizes,
        "function_evaluations": evaluator.function_evaluations.total(),
        "gradient_evaluations": evaluator.gradient_evaluations.total(),
    }
    copies = {name: tensor.detach().clone() for name, tensor in tensors.items()}
    return Progress(iteration=iteration, names=names, **copies)


def _bar(method: str, starts: int) -> Any:
    from tqdm.auto import tqdm

    return tqdm(total=starts, desc=method, unit="start", miniters=0)
