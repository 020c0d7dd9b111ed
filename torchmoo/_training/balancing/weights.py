"""The core of ``Balancer`` and ``BalancedDescent``: when to measure, and what the weights are."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._checks import check_integer
from ..._precision import full_precision, widest_dtype, working_dtype
from ..._qp.simplex_qp import simplex_qp
from ..._status import Status
from ..gradients.distributed import Collectives, ProcessGroupOption
from ..gradients.losses import task_names
from ..info import StepInfo
from ..weighting import Weighting, check_weighting
from . import rule
from .measurement import Meter, averaged, by_rank
from .notices import Notices
from .observer import Observer
from .roles import Roles
from .state import BalancerState
from .statistics import TaskStatistics
from .tasks import Key, label_of, scalars, stacked

# A measuring step costs a pass per task, so these keep its share of a run's time the same.
_STEPS_PER_TASK, _LEAST_INTERVAL = 5, 16
_RAMP = 50  # the intervals grow from one step to their full length over this many
_RETIRED = 5  # a task that misses more updates than this keeps its weight, and sways no other


class Weighed(NamedTuple):
    keys: list[Key]
    losses: Tensor
    weights: Tensor

    def total(self) -> Tensor:
        return (self.losses * self.weights).sum()


class TaskWeights:
    """The weights stay fixed within a step, and change when a measuring step ends."""

    def __init__(
        self,
        parameters: list[Tensor],
        roles: Roles,
        every: int | None,
        weighting: Weighting | None,
        process_group: Any,
    ) -> None:
        check_weighting(weighting)
        if hasattr(weighting, "for_losses"):
            raise TypeError(
                f"{weighting!r} steers each exact step, as in torchmoo.backward. To favour a task "
                "here, pass priorities={'name': 10}."
            )
        self.every = every if every is None else check_integer("every", every, at_least=1)
        self.roles, self.weighting, self.ranks = roles, weighting, ProcessGroupOption(process_group)
        self.meter, self.notices = Meter(parameters), Notices()
        self.restore(BalancerState())

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if "roles" in stored:
            vars(self).update(stored)
            return
        # A pickle from before states had format 2.
        roles = Roles.checked(stored["priorities"], None, stored["unbalanced"], ())
        options = stored["every"], stored["weighting"], stored["ranks"].group
        TaskWeights.__init__(self, stored["meter"].parameters, roles, *options)
        state = vars(stored["state"]) | {"statistics": vars(stored["state"].statistics)}
        self.restore(BalancerState.unpacked(state | {"format": 1}))

    def restore(self, state: BalancerState) -> None:
        if state.assigned:
            self.roles = Roles.checked(**vars(self.roles) | state.assigned)
        self.state = state
        self._vectors: dict[tuple[Any, ...], tuple[Tensor, Tensor]] = {}
        self._met: dict[Key, None] = {}
        self._observer = Observer(self.meter)
        self._levels: Tensor | None = None

    def assign(self, argument: str, value: Any) -> None:
        """Change one of the roles for the next call, and for checkpoints."""
        self.roles = Roles.checked(**vars(self.roles) | {argument: value})
        state = self.state
        state.assigned = state.assigned | {argument: getattr(self.roles, argument)}
        state.statistics = statistics = state.statistics.extended(len(state.tasks), self.device)
        if len(rows := self._task_rows(state.tasks, statistics)):
            active, priorities = statistics.among(rows), self._priorities(state.tasks, statistics)
            weights = rule.normalized(active.weight, active, priorities[rows])
            state.statistics = statistics.with_weights(rows, weights)
        self._vectors, self._levels = {}, None

    @property
    def device(self) -> torch.device:
        return self.meter.parameters[0].device

    @property
    def measuring(self) -> bool:
        return self.state.measuring

    def _collectives(self) -> Collectives | None:
        return self.ranks.joined(self.meter.parameters, averaging=False)

    def vector(self, keys: Sequence[Key], dtype: torch.dtype) -> Tensor:
        """Return these losses' weights. A task that is not measured yet has its priority."""
        weights, levels = self._fixed_weights(keys, dtype)
        if not self.roles.at_most:
            return weights
        self._current_levels()
        return weights + (self.state.multipliers.value * levels).sum(-1).to(weights.dtype)

    def _fixed_weights(self, keys: Sequence[Key], dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Also return a mask ``(keys, levels)`` of which loss each level is for."""
        label = (*keys, dtype, self.device)
        if label not in self._vectors:
            if len(self._vectors) > 256:
                self._vectors.clear()
            rows = {key: row for row, key in enumerate(self.state.tasks) if self.roles.is_task(key)}
            known = self.state.statistics.weight.to(working_dtype(dtype)).to(self.device)
            with torch.inference_mode(False):
                index = known.new_tensor([rows.get(key, -1) for key in keys], dtype=torch.int64)
                weights = torch.cat([known, known.new_ones(1)])[index]
                levels = [[label_of(key) == name for name in self.roles.at_most] for key in keys]
                mask = known.new_tensor(levels, dtype=torch.bool)
                weights = weights * known.new_tensor(self.roles.factors(keys)) * ~mask.any(-1)
                self._vectors[label] = weights, mask
        return self._vectors[label]

    def _priorities(self, tasks: Sequence[Key], statistics: TaskStatistics) -> Tensor:
        return statistics.weight.new_tensor(self.roles.factors(tasks))

    def _current_levels(self) -> Tensor:
        """Return the levels, and put the state's multipliers in their order and on their device."""
        if self._levels is None or self._levels.device != self.device:
            state, at_most = self.state, self.roles.at_most
            levels = torch.tensor(
                list(at_most.values()), dtype=widest_dtype(self.device), device=self.device
            )
            rows = [state.levels.index(name) if name in state.levels else -1 for name in at_most]
            kept = state.level_sums is not None and state.levels == tuple(at_most)
            state.level_sums = state.level_sums.to(levels) if kept else None  # type: ignore[union-attr]
            state.levels, state.multipliers = tuple(at_most), state.multipliers.chosen(rows, levels)
            self._levels = levels
        return self._levels

    def _add_to_levels(self, step: Weighed, repeat: bool) -> None:
        losses = step.losses.detach().to(self._current_levels().dtype)[:, None]
        present = self._fixed_weights(step.keys, step.losses.dtype)[1] & losses.isfinite()
        sums = torch.stack([torch.where(present, losses, 0), present.to(losses.dtype)]).sum(1)
        if self.state.level_sums is not None:
            sums += self.state.level_sums
        if repeat:
            sums[1].clamp_(max=1)
        self.state.level_sums = sums

    def weigh(self, losses: Any, *, repeat: bool = False) -> Weighed:
        """Return the losses that are present, stacked, with their weights."""
        named = scalars(losses)
        self._met.update(dict.fromkeys(named))
        self._observer.observe(self.state, losses, named, self.roles, self._collectives(), repeat)
        present = {key: loss for key, loss in named.items() if loss is not None}
        values = stacked(list(present.values()), self.device)
        step = Weighed(list(present), values, self.vector(list(present), values.dtype))
        if self.roles.at_most:
            self._add_to_levels(step, repeat)
        return step

    def end_step(self) -> None:
        if self.measuring:
            with torch.no_grad(), full_precision(self.device):
                self._update()
        if self.roles.at_most:
            self._update_multipliers()
        self.state.steps += 1

    def _update_multipliers(self) -> None:
        levels, state = self._current_levels(), self.state
        sums = levels.new_zeros(2, len(levels)) if state.level_sums is None else state.level_sums
        if (collectives := self._collectives()) is not None:
            sums = collectives.sum(sums.clone())
        state.multipliers, state.level_sums = state.multipliers.updated(sums, levels), None

    def _task_rows(self, keys: Sequence[Key], statistics: TaskStatistics) -> Tensor:
        tasks = statistics.count.new_tensor(list(map(self.roles.is_task, keys)), dtype=torch.bool)
        return (tasks & (statistics.count > 0) & (statistics.age <= _RETIRED)).nonzero()[:, 0]

    def _update(self) -> None:
        state, collectives = self.state, self._collectives()
        met = [*self._met, *state.readings]
        present = [key for key, step in state.measured_at.items() if step == state.steps]
        if collectives is not None:
            lists = zip(*by_rank((met, present), collectives), strict=True)
            met, present = ([key for keys in ranks for key in keys] for ranks in lists)
        tasks = tuple(dict.fromkeys([*state.tasks, *met]))
        if not tasks:
            return
        statistics = state.statistics.extended(len(tasks), self.device)
        # A late term is there at every step once it has joined, and a rare task is not.
        late = ((statistics.count == 0) & (state.steps >= _RAMP)) | (statistics.late > 0)
        late = late * statistics.late.new_tensor([key in present for key in tasks])
        statistics = statistics.updated(*averaged(state.readings, tasks, self.device, collectives))
        statistics = replace(statistics, late=late)
        # The rule takes many small steps and decisions, which cost least on the host.
        on_host = statistics.on_host()
        rows = self._task_rows(tasks, on_host)
        every = self.every or max(_LEAST_INTERVAL, _STEPS_PER_TASK * len(rows))
        state = replace(
            state,
            last_measurement=state.steps,
            next_measurement=state.steps + min(every, 1 + state.steps * every // _RAMP),
            tasks=tasks,
            statistics=statistics,
            readings={},
        )
        self.notices.check_names(self.roles, tasks, state.steps)
        if len(rows):
            self._reweigh(state, rows, on_host.among(rows))
        self.restore(state)
        self._observer.lengths = on_host.length.tolist()
        if self.roles.at_most:
            self._review_levels(rows)

    def _reweigh(self, state: BalancerState, rows: Tensor, active: TaskStatistics) -> None:
        keys, weighting = [state.tasks[row] for row in rows.tolist()], self.weighting
        declared = active.late.new_tensor(list(map(self.roles.is_declared_task, keys)))
        weights, state.coupling, withheld = rule.next_weights(
            active,
            state.coupling,
            active.late > declared,
            self._priorities(keys, active),
            state.next_measurement - state.steps,
            None if weighting is None else lambda gramian: weighting(gramian.to(self.device)),
        )
        state.statistics = state.statistics.with_weights(rows, weights)
        state.criticality = _criticality(active.gramian())
        by_key = dict(zip(keys, weights.tolist(), strict=True))
        self.notices.check_late(dict(zip(keys, withheld.tolist(), strict=True)))
        self.notices.check_written(self._observer.forms, by_key, self.roles, state.steps)

    def _review_levels(self, rows: Tensor) -> None:
        self._current_levels()
        state, lengths = self.state, self.state.statistics.length
        weights, mask = self._fixed_weights(state.tasks, lengths.dtype)
        own = (lengths[:, None] * mask).sum(0)
        parity = torch.where(own > 0, weights[rows] @ lengths[rows] / own, 0)
        state.multipliers = found = replace(state.multipliers, parity=parity)
        numbers = zip(found.mean.tolist(), found.violation.tolist(), strict=True)
        for (label, level), (mean, violation) in zip(self.roles.at_most.items(), numbers):  # noqa: B905
            self.notices.check_level(label, level, mean, violation, state.steps)

    def record(self, step: Weighed, size: float, evaluations: int) -> StepInfo:
        """Describe a step on these tasks. The other known tasks get NaN."""
        keys, losses, weights = step
        tasks = list(dict.fromkeys([*self.state.tasks, *self._met, *keys]))
        table = torch.stack([losses.to(weights.dtype), weights])
        if keys != tasks:
            columns = {key: column for column, key in enumerate(keys)}
            table = torch.nn.functional.pad(table, (0, 1), value=torch.nan)
            table = table[:, [columns.get(key, -1) for key in tasks]]
        gramian = self.state.statistics.extended(len(tasks), losses.device).gramian()
        names, at_most = task_names(tasks), self.roles.at_most
        levelled = [i for i, key in enumerate(tasks) if label_of(key) in at_most] if at_most else []
        return StepInfo(
            names=names,
            losses=table[0],
            weights=table[1],
            step_size=size,
            criticality=self.state.criticality,
            status=Status.STEPPED,
            evaluations=evaluations,
            gramian=gramian.to(weights.dtype),
            levels={names[i]: at_most[label_of(tasks[i])] for i in levelled},
            multipliers={names[i]: table[1, i] for i in levelled},
        )


def _criticality(gramian: Tensor) -> float:
    shares = simplex_qp(gramian[None])[0]
    return float((shares @ gramian @ shares).clamp_min(0).sqrt())
