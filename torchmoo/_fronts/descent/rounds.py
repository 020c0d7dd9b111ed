"""The rounds of a front search: breed, propose starts, descend from all at once, keep the best."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from ..._constraints.polyhedron import Polyhedron
from ..._constraints.sets import Box, Projection
from ..._status import Status
from ..spread import even_subset
from . import probes, proposals
from .archive import LEAST_TRADE_OFF, Points, usable
from .choice import choose
from .evolution import Evolution
from .local import LocalSolver
from .proposals import FAINT_WEIGHT, Starts
from .region import Region
from .review import Review, dominance_margins, gain
from .scales import Scales
from .start import feasible_starts

# A search for fewer points than this would miss parts of the front.
_LEAST_SIZE = 50
# The archive holds this many points for each one that is wanted, to choose even ones from.
SURPLUS = 4
# The weight of the other objectives at an end, round by round. Going straight to the last would
# stop at a weakly efficient point.
_END_TRADES = (1e-2, 1e-3, 2 * LEAST_TRADE_OFF)
# A descent that gets this many start boxes away is taken to go on for ever.
_HORIZON = 1e5
_DRAWS = 20
# The scales are fitted again at once if a point lies this many ranges out.
_OUTGROWN = 5
# A round that moves the front forward by less than this share of its range is a quiet one.
_QUIET_GAIN, _QUIET_GAIN_WITH_KINKS = 5e-4, 2e-3
# Beside evolution, a descent earns its cost if it gains this much.
_WORTH_A_DESCENT = 5e-3
# With so few variables, evolution alone places the points of a surface finely enough.
_FEW_VARIABLES = 8
_CALM_ROUNDS_WITH_LIMITS, _MOST_EFFORT_WITH_LIMITS = 3, 3
_ITERATIONS_BUDGETED = 10
# The probe for kinks takes about this many gradients.
_PROBED = 10_000

Tick = Callable[[], object]


def search_size(points: int) -> int:
    return max(points, _LEAST_SIZE)


class Search:
    """The state of a search. It can be read at any time, even after an interrupted round."""

    def __init__(
        self, solver: LocalSolver, region: Region, points: int, random: np.random.Generator
    ) -> None:
        if region.guessed and isinstance(region.constraint, Box | None):
            region = probes.with_balanced_box(solver.objectives, region, random)
        self._solver, self._box, self._random = solver, region, random
        self._points, self._size = points, search_size(points)
        self._m = solver.compared
        if solver.limits is not None:
            self._evolution = Evolution(solver, self._m, random)
        self._starts = self._finite_starts()
        self._few_variables = len(region.lower) <= _FEW_VARIABLES
        self._horizon = np.inf if region.bounded else _HORIZON
        self._begin()
        self.unbounded = False
        self.finished = False

    def _begin(self) -> None:
        self._scales = Scales(self._solver, self._box, self._starts, self._random)
        self._archive = self._starts[self._scales.extent.efficient(self._starts)]
        self._review = Review(self._points, self._size)
        if self._solver.limits is None:  # Else it has helped to find the starts, and goes on.
            self._evolution = Evolution(self._solver, self._m, self._random)
        self._beaten = self._starts
        self._round = self._descents = self._quiet = self._calm_rounds = 0
        self._effort, self._calm = 1.0, False
        self._descent_pays = not self._few_variables
        self._ends: dict[int, tuple[np.ndarray, np.ndarray, float]] = {}

    def _finite_starts(self) -> Points:
        given = self._box.given
        missing = max(self._size - len(given), 0)
        x = torch.cat([given, self._box.draw(missing, self._random)]) if missing else given
        limited = self._solver.limits is not None
        if limited:
            starts = feasible_starts(self._solver, self._box, x, self._evolution, self._random)
        else:
            starts = usable(self._solver.evaluate(x))
        for _ in range(0 if limited else _DRAWS):
            if len(starts) >= self._size / 2:
                break
            starts += usable(self._solver.evaluate(self._box.draw(self._size, self._random)))
        if len(starts) == 0:
            raise ValueError(
                "The objectives are NaN or infinite at every start that was tried. Pass bounds "
                "inside their domain, or starts x0 at which they are finite."
            )
        return starts

    @property
    def improving(self) -> bool:
        """Whether the latest round still moved the front, or found more of it."""
        return self._quiet == 0 and not self.finished

    def best(self) -> Points:
        """Return the points wanted, or as many as there are, by their first objective."""
        front = self._archive
        if self._review.complete and front.settled.sum() >= self._points:
            front = front[front.settled]
        front = choose(front, self._scales.extent, self._points)
        return front[np.lexsort(front.f.cpu().numpy().T[::-1])]

    def recover(self, evaluated: Points) -> None:
        """Keep what a round had evaluated before it was cut short."""
        self._archive = usable(self._archive + evaluated[self._is_near(evaluated.x)])
        self._archive = self._archive[self._scales.extent.efficient(self._archive)]
        self._review.complete = False

    def advance(self, tick: Tick) -> None:
        """Run one round, calling ``tick`` at every iteration and generation."""
        before = self._archive
        self._evolve(tick)
        self._look_for_kinks()
        bred, descends = self._archive, self._should_descend()
        ends = bred[np.arange(0)]
        if descends:
            reached = self._descend(tick)
            if reached is None:
                return
            arrivals, ends = reached
            # Arrivals replace unsettled points, unless a descent is too weak to finish them.
            weak = bool(self._solver.kinks) and not self._few_variables
            # Under limits an arrival may have ended outside, and so have been lost.
            weak |= self._solver.limits is not None
            self._absorb(bred[bred.settled | weak] + arrivals)
            self._beaten = self._review.beaten(arrivals, self._archive, self._scales.extent)
            self._evolution.learn_jumps(self._beaten, self._archive, self._scales.region)
            extent = self._scales.extent
            bar = max(gain(before, bred, extent), _WORTH_A_DESCENT)
            self._descent_pays = gain(bred, self._archive, extent) > bar
        else:
            self._absorb(bred + self._sample())
        self._round += 1
        self._review.update(before, self._archive, ends, self._scales.extent, self._round)
        self._plan(descends)
        if self.finished and self._solver.limits is not None and not self._solver.kinks:
            self._polish(tick)

    def _polish(self, tick: Tick) -> None:
        """Give the points that will be returned one long descent, if they have not converged."""
        chosen, extent = self.best(), self._scales.extent
        rest = chosen[~chosen.settled]
        if len(rest) == 0 or len(rest) > self._solver.objectives.affordable(_ITERATIONS_BUDGETED):
            return
        x, weights = rest.x, np.zeros_like(rest.values)
        region, iteration_factor = self._scales.region, 2 * _MOST_EFFORT_WITH_LIMITS
        reached = self._solver.descend(
            x, weights, extent, region, iteration_factor, self._horizon, tick
        )
        good = (reached.status == Status.CONVERGED) & (reached.violation == 0)
        polished = chosen[chosen.settled] + reached[good] + rest[~good]
        if len(extent.efficient(polished)) < len(chosen):
            polished += self._archive[self._archive.settled]
        polished = polished[extent.efficient(polished)]
        if len(polished) >= len(chosen):
            self._archive = polished

    def _evolve(self, tick: Tick) -> None:
        review, scales = self._review, self._scales
        if self._solver.kinks:
            patience = 10 if self._few_variables and not review.rugged else 30
            most = 10 if self._descent_pays else 5 * patience
        elif review.disagree:
            patience, most = 25 if review.rugged else 8, 100
        elif isinstance(self._box.constraint, Polyhedron | Projection):
            return  # Projecting a litter can cost more than a descent.
        elif self._m > 2 and self._round > 0 and not review.familiar:
            # The links between neighbors go round a hole in a surface, but niches cover it.
            patience, most = 6, 30
        elif self._round == 0 and not self._needs_descent:
            patience, most = 10, 30
        elif self._round < 2:
            patience, most = 3, 6
        else:
            return
        known = self._archive + self._beaten
        born = self._evolution.run(known, scales.extent, scales.region, patience, most, tick)
        born = replace(born, weights=np.full_like(born.values, FAINT_WEIGHT / self._m))
        merged = usable(self._archive + born[self._is_near(born.x)])
        self._archive = merged[scales.extent.efficient(merged)]
        if scales.extent.scaled(self._archive).max() > _OUTGROWN:
            self._archive = scales.front_of(self._archive, zoom=False)

    def _look_for_kinks(self) -> None:
        solver, scales, front = self._solver, self._scales, self._archive
        stuck = front[front.status != Status.CONVERGED]
        if solver.kinks is not None or len(stuck) <= len(front) / 10:
            return
        # A kink can hide in a corner. Where evolution can finish alone, slow descents tell enough.
        failing = self._round > len(_END_TRADES) and not (
            self._needs_descent or self._review.complete
        )
        # Under limits the answer changes little, so it is not worth finite differences.
        model = solver.objectives
        probed = model.affordable(_PROBED) > 0 and not (model.limits and model.gradient_cost > 1)
        if failing or (
            probed and probes.is_nonsmooth(model, scales.region, stuck, scales.extent, self._random)
        ):
            solver.expect_kinks()

    @property
    def _needs_descent(self) -> bool:
        """Whether a search with kinks must end on descents, which cost far more than evolution."""
        return self._m == 2 or not self._few_variables or not self._box.bounded

    @property
    def _polished(self) -> bool:
        """Whether such a search has descended enough. With few variables that is every round."""
        return not (self._few_variables or self._descent_pays) and self._descents >= 2

    @property
    def _is_a_trial(self) -> bool:
        """Whether a descent only has to show if evolution has stalled short of the front."""
        optional = self._box.bounded and not self._solver.prescribed
        return optional and not (self._few_variables or self._descent_pays)

    def _should_descend(self) -> bool:
        if not self._solver.kinks or self._solver.prescribed or not self._box.bounded:
            return True
        stalled = self._review.gain < 2 * _QUIET_GAIN_WITH_KINKS
        return self._descent_pays or (stalled and self._needs_descent and not self._polished)

    def _descend(self, tick: Tick) -> tuple[Points, Points] | None:
        """Return all arrivals and those bound for the ends, or None if the search began again."""
        batches = self._exploration() if self._round == 0 else self._refinement()
        x = torch.cat([batch.x for batch in batches])
        weights = np.concatenate([batch.weights for batch in batches])
        most = self._solver.objectives.affordable(round(_ITERATIONS_BUDGETED * self._effort))
        if self._solver.limits is not None:  # Each start then costs a QP an iteration.
            most = min(most, self._size * (3 if self._few_variables else 2))
        rim = len(batches[0].x)
        if len(x) > rim + most:
            kept = np.append(np.arange(rim), rim + self._random.permutation(len(x) - rim)[:most])
            x, weights = x[kept.tolist()], weights[kept]
        scales, front = self._scales, self._archive
        reached = self._solver.descend(
            x, weights, scales.extent, scales.region, self._effort, self._horizon, tick
        )
        gone = ~self._is_near(reached.x) | (reached.status == Status.UNBOUNDED)
        if not (self.unbounded or self._box.bounded) and (gone.any() or self._recedes(reached)):
            self._draw_in(front[front.settled] + reached[~gone])
            return None
        self._descents += 1
        return usable(reached[~gone], front), usable(
            reached[np.flatnonzero(~gone[: self._m])], front
        )

    def _exploration(self) -> list[Starts]:
        weights = proposals.random_weights(len(self._starts), self._m, self._random)
        front = self._archive
        bred = front[even_subset(self._scales.extent.scaled(front), self._size // 4)]
        return [
            self._rim(0),
            Starts(self._starts.x, weights),
            proposals.resumed(bred),
            *self._from_outside(),
        ]

    def _refinement(self) -> list[Starts]:
        front, review, random = self._archive, self._review, self._random
        extent, region = self._scales.extent, self._scales.region
        unsettled = front[~front.settled]
        if self._solver.kinks and self._is_a_trial:
            some = even_subset(extent.scaled(unsettled), self._size // 2)
            return [self._rim(0), proposals.resumed(unsettled[some])]
        if self._solver.kinks and len(unsettled) > 2 * self._size:
            unsettled = unsettled[even_subset(extent.scaled(unsettled), 2 * self._size)]
        guesses = self._tried(proposals.guesses(front, extent, region, self._size, random))
        hops = self._size * (review.disagree + review.rugged) * (not self._solver.kinks)
        edges = self._size * (self._m - 2) // 2 if self._round < 3 else 0
        return [
            self._rim(min(edges, 2 * self._size)),
            proposals.resumed(unsettled),
            self._gaps(),
            proposals.novel(guesses, front, extent, self._size, review.spacing / 3),
            proposals.hops(front, region, hops, random),
            *self._from_outside(),
        ]

    def _from_outside(self) -> list[Starts]:
        """Start from the infeasible points that no feasible one beats."""
        outlaws, extent = self._evolution.outlaws, self._scales.extent
        if outlaws is None or len(outlaws) == 0:
            return []
        outlaws = outlaws[
            dominance_margins(extent.scaled(self._archive), extent.scaled(outlaws)) == 0
        ]
        return [proposals.resumed(outlaws[self._random.permutation(len(outlaws))[: self._size]])]

    def _sample(self) -> Points:
        """Evaluate what a descent would start from, and single steps toward the rim."""
        extent, region, rim = self._scales.extent, self._scales.region, self._rim(self._size // 4)
        slopes = self._solver.slopes(rim.x, rim.weights / extent.span)
        guesses = proposals.guesses(self._archive, extent, region, self._size // 2, self._random)
        steps = proposals.downhill(rim.x, slopes, region, self._random)
        return self._tried(torch.cat([steps, self._gaps().x, guesses]))

    def _rim(self, edges: int) -> Starts:
        trade_off = _END_TRADES[min(self._round, len(_END_TRADES) - 1)]
        extent = self._scales.extent
        return proposals.toward_extremes(self._archive, extent, trade_off, edges, self._random)

    def _gaps(self) -> Starts:
        scales, curve = self._scales, self._m == 2
        width, budget = self._review.spacing / (3 if curve else 1), (2 + curve) * self._size
        return proposals.across_gaps(
            self._archive, scales.extent, scales.region, width, budget, self._random
        )

    def _tried(self, x: torch.Tensor) -> Points:
        near = self._box.box_distance(x) <= self._horizon
        x = torch.where(near[:, None], x, self._archive.x[:1])
        if self._solver.limits is not None and self._solver.limits.equal.any():
            x = self._solver.repaired(x, self._scales.region, 6)  # No guess meets an equality.
        return usable(self._solver.evaluate(x, FAINT_WEIGHT / self._m), self._archive)

    def _is_near(self, x: torch.Tensor) -> np.ndarray:
        return (self._box.box_distance(x) <= self._horizon).cpu().numpy()

    def _recedes(self, reached: Points) -> bool:
        """Tell whether an end keeps moving outward for next to no gain, as along an asymptote."""
        if self._round == 0:
            return False
        ends, extent = reached[np.arange(self._m)], self._scales.extent
        distances = self._box.box_distance(ends.x).tolist()
        for i in np.flatnonzero(ends.status == Status.CONVERGED).tolist():
            latest = (
                ends.values[i],
                np.maximum(extent.span, ends.values[i] - extent.low),
                distances[i],
            )
            values, span, distance = self._ends.setdefault(i, latest)
            change = (ends.values[i] - values) / span
            if distances[i] > max(distance, 1) and change.max() > 1 and change[i] > -0.02:
                return True
        return False

    def _draw_in(self, found: Points) -> None:
        """Begin again within a max_distance, since the front has no end."""
        critical = found[found.status == Status.CONVERGED]
        nearest = float(self._box.box_distance(critical.x).min()) if len(critical) else 0.0
        given = self._box.box_distance(self._starts.x)
        self._horizon, self.unbounded = max(2 * nearest, float(given.max()), 1.0), True
        self._begin()

    def _absorb(self, found: Points) -> None:
        found = usable(found)
        if len(found) == 0:
            raise ValueError(
                "The objectives seem to fall without bound all together, so there is no front. "
                "Check their signs, since all are minimized, or pass bounds or a constraint."
            )
        self._archive = self._scales.front_of(found, zoom=self._round > 0)

    def _plan(self, descended: bool) -> None:
        """Decide whether to go on and how hard to try, and thin the archive out."""
        front, review, kinks = self._archive, self._review, self._solver.kinks
        calm = review.gain < (_QUIET_GAIN_WITH_KINKS if kinks else _QUIET_GAIN)
        # Evolution keeps adding stray points beside a surface, which is no reason to go on.
        quiet = calm and (review.familiar or (self._calm and not descended and not review.grew))
        self._calm = calm
        self._quiet = self._quiet + 1 if quiet else 0
        converged = review.complete and not review.moving
        if kinks:
            polished = self._polished or (descended and self._descents >= 2)
            done = quiet and (polished or not self._needs_descent)
            slow = descended and self._descent_pays and not quiet
        else:
            done = converged and self._quiet >= (3 if review.rugged else 1)
            slow = not converged and (self._descent_pays or calm)
        if self._solver.limits is not None:
            # At a cusp of the feasible set no point meets the KKT conditions, however long we try.
            self._calm_rounds = self._calm_rounds + 1 if calm else 0
            done |= self._calm_rounds >= _CALM_ROUNDS_WITH_LIMITS
            slow &= self._effort < _MOST_EFFORT_WITH_LIMITS
        if self._round >= len(_END_TRADES):
            self._effort *= 1.5 if slow else 1
            self.finished = done and (len(front) > 1 or self._scales.seen_closely)
        if len(front) > 1.5 * SURPLUS * self._size:
            places = self._scales.extent.unfolded(front)
            self._archive = front[even_subset(places, SURPLUS * self._size)]
