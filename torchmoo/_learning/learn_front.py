"""Learn a whole Pareto front as one model."""

from collections.abc import Callable
from contextlib import closing
from itertools import chain
from typing import Any

import torch
from tqdm.auto import tqdm

from .._checks import check_choice, check_integer
from .._constraints.sets import Box
from .._fronts.front import Front
from .._fronts.search import pareto_front
from .._precision import without_autocast
from .._solving.posing import PosedProblem, pose
from .._solving.salvage import attach
from ..metrics import nondominated
from .fitting import Fitting
from .front_model import PROBLEM_ARGUMENTS, FrontModel
from .preferences import drawn

_ANCHORS, _REPORTS, _QUIET_SECONDS = 200, 10, 2.0


def learn_front(
    fn: Any,
    *,
    steps: int = 1200,
    seed: int | None = None,
    callback: Callable[[Front], Any] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> FrontModel:
    """Learn a map from preferences to the points of a Pareto front.

    ``pareto_front`` finds 200 points, and a small network learns to choose among them. It is then
    refined on the objectives themselves, by smooth Tchebycheff scalarization. That stage takes 256
    Jacobians a step, and is left out under ``max_evaluations`` or any constraint but a box.

    Args:
        fn: Whatever ``pareto_front`` takes.
        steps: Of training, in both stages together.
        seed: The same seed gives the same model, and leaves torch's global generator alone.
        callback: Called ten times with the ``Front`` of the model's nondominated points so far, so
            a ``TensorBoardLogger`` fits. Returning ``True`` ends the training.
        progress: Whether to show bars on stderr. By default they appear after two seconds.
        **options: For ``pareto_front``: ``bounds``, ``constraint``, ``maximize`` and the rest.

    Raises:
        Exception: Whatever interrupts the training, Ctrl-C included, passes through with the model
            so far as its attribute ``partial_result``.

    Example:
        >>> def distances(x):
        ...     return {"left": x.square().sum(-1), "right": (x - 1).square().sum(-1)}
        >>> model = learn_front(distances, bounds=([-2, -2], [2, 2]), steps=200, seed=0)
        >>> model({"left": 1, "right": 1}).round(decimals=1).tolist()
        [0.5, 0.5]
    """
    steps = check_integer("steps", steps, at_least=2)
    check_choice("progress", progress, [None, True, False])
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one Front, but got {callback!r}.")
    seed = int(torch.randint(2**62, (), device="cpu")) if seed is None else seed
    points = options.pop("points", _ANCHORS)
    options |= {"seed": seed, "progress": progress}
    anchors = pareto_front(fn, points=points, **options)
    if anchors.interrupted:
        attach(error := KeyboardInterrupt("The search was cut short."), anchors)
        raise error
    if len(anchors) == 0:
        raise ValueError("The search found no feasible point, so there is no front to learn.")

    with torch.inference_mode(False), torch.enable_grad(), without_autocast(anchors.x.device):
        with torch.no_grad():
            posed = pose(fn, **{k: v for k, v in options.items() if k in PROBLEM_ARGUMENTS})
        model = FrontModel(anchors.names, anchors.x[0], seed)
        model._bind(fn, options, posed.region.constraint)
        fitting = Fitting(model, posed, anchors, seed)
        refines = isinstance(posed.region.constraint, Box | None) and not posed.model.limits
        refinement = steps // 2 if refines and options.get("max_evaluations") is None else 0
        stages = [
            fitting.imitate(steps - refinement),
            *[fitting.refine(refinement)] * bool(refinement),
        ]
        delay = 0.0 if progress else _QUIET_SECONDS
        bar = tqdm(chain(*stages), "learn_front", steps, disable=progress is False, delay=delay)
        try:
            with closing(bar):
                for step, _ in enumerate(bar, 1):
                    due = step * _REPORTS // steps > (step - 1) * _REPORTS // steps
                    if callback and due and callback(_sampled(model, posed)) is True:
                        break
        except BaseException as error:
            attach(error, model)
            raise
    return model.requires_grad_(False)


@torch.no_grad()
def _sampled(model: FrontModel, posed: PosedProblem) -> Front:
    x = model(drawn(256, len(model.names), torch.Generator("cpu").manual_seed(0)))
    values = posed.model.values(x)
    rows = torch.as_tensor(nondominated(values))
    return posed.front(x[rows], values[rows])
