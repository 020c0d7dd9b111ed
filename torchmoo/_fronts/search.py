"""Find a whole Pareto front."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from tqdm.auto import tqdm

from .._checks import check_choice, check_integer
from .._functions.counting import OutOfEvaluations
from .._precision import without_autocast
from .._solving.feasible_set import OWN
from .._solving.inputs import asks_to_stop
from .._solving.memory import check_memory
from .._solving.posing import PosedProblem, pose
from .._solving.salvage import attach, warn_if_unconfirmed
from .._status import Status
from .descent.archive import Points
from .descent.local import LocalSolver
from .descent.rounds import SURPLUS, Search, search_size
from .front import Front

_MAX_ROUNDS = 30
_QUIET_SECONDS = 2.0


def pareto_front(
    fn: Any,
    *,
    points: int = 100,
    seed: int | None = None,
    bounds: Any = None,
    x0: Any = None,
    constraint: Any = OWN,
    maximize: Any = None,
    smooth: bool | None = None,
    method: str | None = None,
    batched: bool | None = None,
    names: Sequence[str] | None = None,
    jacobian: Callable[..., Any] | None = None,
    max_evaluations: int | None = None,
    max_rounds: int | None = None,
    callback: Callable[[Front], Any] | None = None,
    progress: bool | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
    **options: Any,
) -> Front:
    """Find points that spread evenly over the Pareto front, from end to end.

    The search descends from random starts. Then, in rounds of one batch each, it pushes the ends
    out and fills the gaps, until a round finds nothing new. Where descents disagree or meet kinks,
    evolutionary generations run between them. Units and loose bounds do not matter.

    Args:
        fn: A problem, or a function as for ``minimize``, with at least two objectives. A function
            needs ``bounds`` or ``x0``. It may be written in torch or NumPy, and a problem may be
            pymoo's.
        points: How many points to return. There are fewer only if the front has no more, or if
            the search is cut short.
        seed: The same seed gives the same front, and leaves torch's global generator alone.
            Without one, a seed is drawn from that generator.
        bounds: ``(lower, upper)``: the box to draw starts from and, unless ``constraint`` is given,
            to stay in. Each is one number per variable, or a single number if a problem or ``x0``
            tells how many variables there are. A ``Box``, SciPy's ``Bounds`` and a list of pairs
            ``(low, high)`` serve too.
        x0: Starts of your own, ``(n,)`` or ``(B, n)``. Too few are joined by random ones.
        constraint: The feasible set, or None for none. By default it is the box of ``bounds`` or,
            without them, a problem's own. ``Inequalities``, ``Equalities`` and lists hold together
            with both.
        maximize: The objectives to maximize, as in ``minimize``.
        smooth: False if an objective has kinks, True if none has. By default the search looks
            for them, unless a problem declares them.
        method: The local solver, as in ``minimize``. Here ``"sumopt"`` takes a constraint too.
        batched: Whether ``fn`` takes batches, as in ``minimize``.
        names: The objectives' names. By default the keys of a dict that ``fn`` returns.
        jacobian: The derivatives of a NumPy function, as in ``minimize``.
        max_evaluations: The most points at which to evaluate ``fn``. The search then returns the
            best so far, with a warning and with ``interrupted`` set.
        max_rounds: The most rounds, by default 30. Most searches end within 10.
        callback: Called with the ``Front`` so far after every round. Returning ``True`` ends the
            search.
        progress: Whether to show a bar on stderr. By default it appears after two seconds.
        device: By default that of ``x0`` or ``bounds``, or the CPU.
        dtype: By default that of ``x0``, or float64 where the device has it.
        **options: For the local solver, as in ``minimize``. But ``tol`` is relative to the size of
            the front, and ``max_iter`` limits each round.

    Returns:
        Feasible, mutually nondominated points, from best to worst in the first objective.
        After Ctrl-C or a
        callback's stop they are the best so far, and ``interrupted`` is set.

    Warns:
        RuntimeWarning: If the front has no end and was cut off, was still improving, has fewer
            points than asked for, or has points that did not converge.

    Raises:
        ValueError: If no feasible point is found. The message names the worst limit.
        Exception: Whatever ``fn`` raises during the search passes through, with the ``Front`` so
            far as its attribute ``partial_result``.

    Example:
        >>> def distances(x):
        ...     return {"left": x.square().sum(-1), "right": (x - 1).square().sum(-1)}
        >>> front = pareto_front(distances, bounds=([-2, -2], [2, 2]), points=21, seed=0)
        >>> len(front), front.knee().x.round(decimals=1).tolist()
        (21, [0.5, 0.5])
    """
    points = check_integer("points", points, at_least=1)
    rounds = _MAX_ROUNDS if max_rounds is None else max_rounds
    rounds = check_integer("max_rounds", rounds, at_least=1)
    check_choice("progress", progress, [None, True, False])
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one Front, but got {callback!r}.")
    if seed is None:
        seed = int(torch.randint(2**62, (), device="cpu"))
    random = np.random.default_rng(check_integer("seed", seed))

    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        posed = pose(
            fn,
            bounds=bounds,
            x0=x0,
            constraint=constraint,
            maximize=maximize,
            names=names,
            batched=batched,
            jacobian=jacobian,
            max_evaluations=max_evaluations,
            device=device,
            dtype=dtype,
        )
        region, model = posed.region, posed.model
        stack.enter_context(without_autocast(region.lower.device))
        solver = LocalSolver(posed, smooth, method, **options)
        batch = max(SURPLUS * search_size(points), len(region.given))
        like = region.lower
        check_memory(batch, len(like), model.width(len(like)), like.dtype, like.device)
        bar = stack.enter_context(_bar(progress))
        while True:
            model.joint.log = None if max_evaluations is None else []
            try:
                search = Search(solver, region, points, random)
            except OutOfEvaluations:
                raise model.budget.too_small() from None
            try:
                interrupted = _run(search, rounds, posed, callback, bar)
                best = search.best()
                if (complaint := model.confirm(best.x, best.f)) is None:
                    break
            except BaseException as error:
                if isinstance(error, OutOfEvaluations):
                    _recover(search, solver)
                so_far = _front(posed, search.best(), interrupted=True)
                warn_if_unconfirmed(model.unverified)
                if isinstance(error, KeyboardInterrupt | OutOfEvaluations):
                    return so_far
                attach(error, so_far)
                raise
            warnings.warn(complaint, stacklevel=2)
    for doubt in [] if interrupted else _shortcomings(search, best, points, solver):
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    _warn_if_outside(posed, best)
    return _front(posed, best, interrupted)


def _front(posed: PosedProblem, best: Points, interrupted: bool = False) -> Front:
    violation = None if posed.model.limits is None else best.x.new_tensor(best.excess)
    return posed.front(best.x, best.f, interrupted, violation)


def _recover(search: Search, solver: LocalSolver) -> None:
    if log := solver.objectives.joint.log:
        x, columns = (torch.cat(part) for part in zip(*log, strict=True))
        search.recover(solver.as_points(x, columns))
    warnings.warn(
        f"The search stopped at max_evaluations={solver.objectives.budget.cap}. These are the "
        "best points so far, and they may not have converged.",
        RuntimeWarning,
        stacklevel=3,
    )


def _warn_if_outside(posed: PosedProblem, best: Points) -> None:
    constraint = posed.region.constraint
    if posed.bounds is None or constraint is None:
        return
    if outside := int((~posed.bounds.contains(best.x)).sum()):
        warnings.warn(
            f"{outside} of the front's {len(best)} points lie outside bounds, which beside a "
            "single set only say where to start. To make them hold as well, pass a list: "
            f"constraint=[{constraint!r}].",
            RuntimeWarning,
            stacklevel=3,
        )


def _run(
    search: Search,
    rounds: int,
    posed: PosedProblem,
    callback: Callable[[Front], Any] | None,
    bar: Any,
) -> bool:
    """Run the rounds, and return whether the callback cut them short."""
    for _ in range(rounds):
        search.advance(tick=lambda: bar.update(0))
        bar.update()
        if posed.model.joint.log:
            posed.model.joint.log.clear()
        stop = False
        if callback is not None:
            stop = asks_to_stop(callback(_front(posed, search.best())))
        if search.finished or stop:
            return not search.finished
    return False


def _bar(progress: bool | None) -> Any:
    delay = _QUIET_SECONDS if progress is None else 0
    return tqdm(desc="front", unit="round", disable=progress is False, delay=delay, miniters=0)


def _shortcomings(search: Search, best: Points, points: int, solver: LocalSolver) -> list[str]:
    kinks, limited = solver.kinks, solver.limits is not None
    doubts = []
    if search.unbounded:
        doubts.append(
            "An objective keeps falling far from the starts, so the front seems to have no end. "
            "This is its part near the starts. Pass bounds to choose the part yourself."
        )
    if search.improving:
        doubts.append("The front was still improving when the rounds ran out. Raise max_rounds.")
    if len(best) < points:
        cause = "the search was cut short" if not search.finished else "it found no more"
        hint = " The objectives seem not to conflict." if len(best) == 1 and search.finished else ""
        doubts.append(f"The front has {len(best)} of the {points} points asked for: {cause}.{hint}")
    if kinks:
        # Such a search ends when it stops gaining, and claims no criticality.
        return doubts
    if unfinished := int((~best.settled).sum()):
        advice = "Raise max_rounds or max_iter or, if an objective has kinks, pass smooth=False."
        if limited and search.finished:
            advice = (
                "They are feasible and have stopped gaining. At a cusp of the constraints, or at a "
                "kink, no point meets the KKT conditions; pass smooth=False to accept that."
            )
        doubts.append(
            f"{unfinished} of the front's {len(best)} points have not converged. {advice}"
        )
    stuck = best.settled & ~np.isin(best.status, [Status.CONVERGED, Status.PRECISION_EXHAUSTED])
    # A few are normal: a root has no gradient at an end of its front, for one.
    if stuck.sum() > max(len(best) / 10, best.values.shape[1]):
        status = Status(int(np.bincount(best.status[stuck]).argmax()))
        doubts.append(
            f"{stuck.sum()} of the front's {len(best)} points stopped short of convergence. "
            f"{status.message} If an objective has kinks, pass smooth=False."
        )
    return doubts
