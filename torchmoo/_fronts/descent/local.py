"""Evaluate batches of points for a front search, and bring them down to the front."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import check_choice, check_integer, check_number
from ..._methods.sqp.iteration import Sqp
from ..._methods.sqp.restoration import restored
from ..._methods.step_rules.nonmonotone import Armijo
from ..._precision import widest_dtype
from ..._solving.inputs import build_method, check_sqp, default_method
from ..._solving.posing import PosedProblem
from ..._solving.run import run
from ..._status import Status
from .archive import FrontExtent, Points
from .region import Region
from .steering import SteeredEvaluator

_FIRST_ITERATIONS = 8
# Most of SUMOPT's iterations only gather subgradients.
_FIRST_NONSMOOTH_ITERATIONS = 12
# Barzilai-Borwein finds its own step lengths. Short gradients keep its test of criticality clear
# of the bounds that are not active, which is both stricter and cheaper. At full length, steepest
# descent would jump to and fro across a round bowl.
_GRADIENT_LENGTHS = {"bb": 0.01, "steepest": 0.3}
# An iteration costs about the same for any number of starts, so a round does not wait for the last
# few. Those that matter go on in the next.
_STRAGGLERS = 0.15
# SUMOPT's loose tolerance hardly shows in the objectives, except that it stops short of a flat end.
_EXTREME_WEIGHT = 0.995
_END_STRICTNESS = 30
_SQP_TRIALS, _REPAIRS = 5, 3


class LocalSolver:
    """One of the methods of ``minimize``, run on objectives from which the extent takes the units.

    A start with the scalarization weights w descends on ``(1 - Σw) f_i + w·f`` for every scaled
    objective ``f_i``. Zero weights give common descent, and weights that sum to 1 a weighted sum.
    Faint weights pass by points that are only weakly critical.
    """

    def __init__(
        self,
        posed: PosedProblem,
        smooth: bool | None,
        method: str | None,
        **options: Any,
    ) -> None:
        fn, region = posed.fn, posed.region
        check_choice("smooth", smooth, [None, True, False])
        # None until the search has looked.
        self.kinks = None if smooth is None else not smooth
        if method == "sumopt" or (smooth is None and not getattr(fn, "smooth", True)):
            self.kinks = True
        tol, max_iter = options.pop("tol", None), options.pop("max_iter", 400)
        self._tol = None if tol is None else check_number("tol", tol, above=0)
        self._max_iter = check_integer("max_iter", max_iter, at_least=1)
        self._lr = check_number("lr", options.get("lr", 1.0), above=0)
        self.limits = posed.model.limits
        if self.limits is not None:
            check_sqp(method, options)
            Sqp(self.limits, posed.model.count).check_size(len(region.lower))
            method = None
        self._name = method or default_method(not self.kinks, region.constraint, options)

        settings = build_method(self._name, options)
        # SUMOPT gets any real constraint as a penalty.
        (build_method("bb", {}) if self._nonsmooth else settings).check_constraint(
            region.constraint
        )
        settings.check_size(len(region.lower))
        self._cone, self._options = settings.cone, {**options, "cone": None}
        self.prescribed = method is not None or tol is not None or bool(options.keys() - {"cone"})
        if self.kinks is None and (method is not None or options.keys() - {"lr", "cone"}):
            self.kinks = False  # The method, or options meant for a smooth one, must stay.
        self.objectives = posed.model
        self.compared = posed.model.count if self._cone is None else len(self._cone.dual_generators)
        if self.limits is not None:
            self._name = "sqp"
        self._typical: Tensor | float = 1.0  # the size of each limit's values, once it is known

    @property
    def _nonsmooth(self) -> bool:
        return self._name == "sumopt"

    def expect_kinks(self) -> None:
        # A BFGS metric copes with kinks well enough to finish what evolution has found.
        self.kinks, self._name = True, "sumopt" if self.limits is None else "sqp"

    def slopes(self, x: Tensor, weights: np.ndarray) -> Tensor:
        """Return the gradient of one weighted sum of the compared objectives for each point."""
        if self._cone is not None:
            weights = weights @ self._cone.dual_generators.cpu().numpy()
        return self.objectives.gradient(x, torch.from_numpy(weights).to(x.dtype).to(x.device))[1]

    def evaluate(self, x: Tensor, weights: np.ndarray | float = 0.0) -> Points:
        """Return the points as not yet settled. Their objectives may be NaN."""
        return self.as_points(x, self.objectives.joint.values(x), weights)

    def as_points(self, x: Tensor, columns: Tensor, weights: np.ndarray | float = 0.0) -> Points:
        f = columns
        violation = largest = np.zeros(len(x))
        if self.limits is not None:
            f, rest = columns[:, : self.objectives.count], columns[:, self.objectives.count :]
            excess = self.limits.excess(rest).double()
            largest = excess.amax(-1).cpu().numpy()
            shares = (excess / self._typical).sum(-1).clamp_min(1e-300)
            violation = shares.masked_fill(self.limits.met(rest), 0).cpu().numpy()
        values = f.cpu().double()
        host = (values if self._cone is None else self._cone.apply(values, -1)).numpy()
        status = np.full(len(x), int(Status.MAX_ITERATIONS))
        return Points(x, f, host, np.broadcast_to(weights, host.shape), status, violation, largest)

    def measure_limits(self, x: Tensor, region: Region) -> None:
        """Take the limits' sizes and tolerances from some typical points."""
        assert self.limits is not None
        values, jacobian = (
            t[:, self.objectives.count :] for t in self.objectives.joint.jacobian(x)
        )
        typical = values.double().abs().nan_to_num(0.0, 0.0).median(0).values
        self._typical = torch.where(typical > 0, typical, 1.0)
        sizes = x.abs() + region.radius / 100
        resolution = self.limits.resolution(jacobian.nan_to_num(0.0, 0.0, 0.0), sizes, x.dtype)
        self.limits.settle(resolution.median(0).values)

    def repaired(self, x: Tensor, region: Region, steps: int) -> Tensor:
        """Move infeasible points toward the nearest feasible ones."""
        assert self.limits is not None
        width = self.objectives.count + len(self.limits)
        identity = torch.eye(width, dtype=widest_dtype(x.device), device=x.device)
        evaluator = SteeredEvaluator(
            self.objectives.joint,
            region,
            identity.expand(len(x), -1, -1),
            lr=1.0,
            penalty=None,
            max_distance=np.inf,
        )
        length = float((region.radius / region.units).norm()) / 4
        return evaluator.variables(
            restored(evaluator, self.limits, x / region.units, length, steps)
        )

    def descend(
        self,
        x: Tensor,
        weights: np.ndarray,
        extent: FrontExtent,
        region: Region,
        iteration_factor: float,
        max_distance: float,
        tick: Callable[[], object],
    ) -> Points:
        """Run all the starts as one batch. The factor multiplies the first round's iterations."""
        precise = x.dtype == torch.float64 and not self._nonsmooth
        tol = self._tol or (1e-4 if precise else 1e-3)
        gain = _GRADIENT_LENGTHS.get(self._name, 1.0)
        # With this factor a gradient is about as long as the Pareto set, and so is a good step.
        mixtures = self._mixtures(weights, extent.detail) * (gain * extent.length**2 / extent.span)
        if self._cone is not None:
            mixtures = mixtures @ self._cone.dual_generators.cpu().numpy()
        k = mixtures.shape[1]
        if self.limits is not None:
            mixtures = _beside_identity(mixtures, len(self.limits))
        evaluator = SteeredEvaluator(
            self.objectives.joint,
            region,
            torch.from_numpy(mixtures).to(widest_dtype(x.device)).to(x.device),
            lr=self._lr,
            penalty=extent.length if self._nonsmooth else None,
            max_distance=max_distance,
        )
        first = _FIRST_NONSMOOTH_ITERATIONS if self._nonsmooth else _FIRST_ITERATIONS

        def few_are_left(iteration: int, running: int) -> bool:
            tick()
            return iteration >= first * iteration_factor / 3 and running <= _STRAGGLERS * len(x)

        method = (
            build_method(self._name, self._defaults(tol, extent.length) | self._options)
            if self.limits is None
            else Sqp(self.limits, k, length=extent.length, trials=_SQP_TRIALS)
        )
        end = run(
            method,
            evaluator,
            x / region.units,
            tol=tol * gain * extent.length,
            max_iter=min(round(first * iteration_factor), self._max_iter),
            enough=few_are_left,
        )
        z = end.x
        if self.limits is not None:
            z = restored(evaluator, self.limits, z, extent.length, _REPAIRS)
        reached = self.evaluate(evaluator.variables(z), weights)
        return replace(reached, status=end.status.cpu().numpy())

    def _mixtures(self, weights: np.ndarray, detail: np.ndarray) -> np.ndarray:
        own = np.maximum(1 - weights.sum(1), 0)
        mixtures = own[:, None, None] * np.eye(weights.shape[1]) + weights[:, None, :]
        ends = weights.max(1) > _EXTREME_WEIGHT
        strictness = (_END_STRICTNESS if self._nonsmooth else 1) / detail[weights[ends].argmax(1)]
        mixtures[ends] *= strictness[:, None, None]
        return mixtures

    def _defaults(self, tol: float, length: float) -> dict[str, Any]:
        if self._name == "cg":
            return {}
        if not self._nonsmooth:
            # The whole batch waits for the longest search, so cut steps fast.
            return {"step_rule": Armijo(shrink=0.25, max_trials=30)}
        # One stage is enough, since most starts are already near the front.
        radius = tol * length
        return {
            "epsilon": radius / 4,
            "delta": radius * 0.9,
            "first_step": length / 8,
            "shrink": 0.1,
        }


def _beside_identity(mixtures: np.ndarray, count: int) -> np.ndarray:
    """Extend the mixtures so that ``count`` further columns pass unchanged."""
    extended = np.pad(mixtures, [(0, 0), (0, count), (0, count)])
    extended[:, -count:, -count:] = np.eye(count)
    return extended
